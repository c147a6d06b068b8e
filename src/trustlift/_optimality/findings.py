"""What the test can find."""

import math
from enum import Enum, auto
from typing import NamedTuple

from .._problem.point import Point
from .nonsmooth.kinks import Kink


class Finding(Enum):
    MINIMUM = auto()
    INFEASIBLE = auto()
    NOT_STATIONARY = auto()  # the Newton step is not negligible, or `gtol` is not met
    NO_MULTIPLIERS = auto()  # likewise, and the active constraints are degenerate
    NEGATIVE_CURVATURE = auto()
    LOWER_NEARBY = auto()  # although the derivatives show no way down
    DRIFT = auto()  # f levels off, or falls gently, on the way to infinity
    UNCERTIFIED = auto()  # the test of the curvature was cut short
    UNRESOLVED = auto()  # the rounding of f hides its derivatives
    NONSMOOTH = auto()  # a kink, on which x is not stationary


class Verdict(NamedTuple):
    """Attributes
    ----------
    lower
        A feasible point with a lower f, which refutes x.
    min_curvature
        The lowest that was found, or NaN if the test ended before that.
    row
        The constraint that is at fault.
    noise
        That of f, if x is a minimum only to within that.
    is_level
        Whether f is level along some direction, so that x is one of many equal points.
    """

    finding: Finding
    lower: Point | None = None
    min_curvature: float = math.nan
    row: int | None = None
    kink: Kink | None = None
    noise: float = 0.0
    is_level: bool = False
