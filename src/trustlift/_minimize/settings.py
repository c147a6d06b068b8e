"""The checked options of a run."""

from dataclasses import dataclass

from .._optimality.inputs import Tolerances


@dataclass(frozen=True, kw_only=True)
class Settings(Tolerances):
    """The tolerances, with the limits on the steps."""

    maxiter: float
    initial_radius: float | None
    max_radius: float
    eta: float
