"""The checked options of the loop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """None stands for a default that depends on no unit.

    Without `gtol`, a Newton step is also negligible if it promises under `ftol` of f,
    or moves no variable by over `xtol` of its size, nor by over `xtol`.
    """

    gtol: float | None
    curvature_tol: float | None
    maxiter: float
    initial_radius: float | None
    max_radius: float
    eta: float
    ftol: float = 0.0
    xtol: float = 0.0
