"""The checked options of a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """When to stop, and the limits on a step. None is a default that needs no unit.

    Without `gtol`, a Newton step is also negligible if it promises under `ftol` of f,
    or moves no variable by over `xtol` of its size, nor by over `xtol`. A `gtol` that
    is not `strict` is dropped if the derivatives cannot resolve it.
    """

    gtol: float | None
    curvature_tol: float | None
    maxiter: float
    initial_radius: float | None
    max_radius: float
    eta: float
    ftol: float = 0.0
    xtol: float = 0.0
    strict: bool = True
