"""The checked options that concern subproblems."""

from collections.abc import Callable
from typing import NamedTuple

from .._engines.warm_start import RandomSource
from .._linalg.metrics import Metric
from .._linalg.types import Array
from .._subproblem.options import Options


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
