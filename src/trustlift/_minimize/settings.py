"""The checked options of the loop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """None stands for a default that depends on no unit."""

    gtol: float | None
    curvature_tol: float | None
    maxiter: float
    initial_radius: float | None
    max_radius: float
    eta: float
