"""The checked options of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._engines.warm_start import RandomSource
from .._linalg.metrics import Metric
from .._linalg.types import Array
from .._subproblem.options import Options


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


class StepOptions(NamedTuple):
    """How subproblems are posed and solved.

    Attributes
    ----------
    x_scale, automatic
        The user's units, with None for 1; and whether the run finds them instead.
    metric
        The user's norm as a function of x, if one was given.
    """

    solver: Options
    random: RandomSource
    warm_start: bool
    x_scale: Array | None
    automatic: bool
    metric: Callable[[Array], Metric] | None
