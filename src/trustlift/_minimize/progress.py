"""How far a run has come, which gives the measures that need no unit.

A step is negligible beside x, or its decrease beside f. A large constant in f, or in x,
would make one of those too loose, so the decrease must also be a small share of the
fall of f so far. That share alone would be too loose after a far start.
"""

import math

import numpy as np

from .._derivatives.point import Point
from .._linalg.blas import norm
from .._linalg.types import Array

# All empirical, and powers of the precision of the user's functions.
STEP = 0.5  # of a step over x: 1.5e-8 in double precision
_LOOSE_STEP = 0.3  # the same, once nothing better can be had
_SHARE = 0.75  # of a decrease over the fall of f
ROUNDINGS = 32


class Progress:
    """The record of the accepted steps.

    Attributes
    ----------
    extent
        The largest that each variable has been.
    fall
        The sum of the decreases, which counts those below the rounding of f too.
    """

    def __init__(self, x0: Array) -> None:
        self.extent, self.fall = np.abs(x0), 0.0
        self.lengths: list[float] = []

    def add(self, x: Array, step: Array, fall: float) -> None:
        self.fall += fall
        np.maximum(self.extent, np.abs(x), out=self.extent)
        self.lengths.append(norm(step))

    @property
    def shrinking(self) -> bool:
        """Whether the steps have been getting shorter, as on the way to a point."""
        lengths = self.lengths[-5:]
        return len(lengths) == 5 and max(lengths[-2:]) < 0.8 * max(lengths[:2])

    def is_small_share(self, point: Point, decrease: float) -> bool:
        return decrease <= math.pow(point.objective.eps, _SHARE) * self.fall

    def excess(
        self,
        point: Point,
        p: Array,
        decrease: float,
        unit: Array | None = None,
        loose: bool = False,
        factor: float = 1.0,
    ) -> float:
        """How many times too long the step `factor`·p is to be negligible."""
        objective, eps = point.objective, point.objective.eps
        # Differences of f cannot go on below its rounding, whatever its constant.
        seen = self.fall if objective.calls.has_gradient else math.inf
        by_f = factor * _root_ratio(decrease, eps * min(abs(point.f), seen))
        by_share = (
            0.0 if loose else factor * _root_ratio(decrease, eps**_SHARE * self.fall)
        )
        if by_f <= 1 or (
            by_share > 1 and factor * norm(p) > 1e3 * eps * norm(self.extent)
        ):
            return by_f
        size, length = np.abs(point.x), factor * np.abs(p)
        # The rounding of the larger variables reaches those that are at zero, and that
        # of their whole way reaches those that have never left it.
        floor = self.extent
        if unit is not None:
            now, ever = (unit * norm(each / unit) for each in (size, floor))
            floor = floor + np.where(floor < ROUNDINGS * eps * ever, ever, now)
        floor = floor * (eps**STEP if loose else ROUNDINGS * eps) + 1e-300
        size *= eps ** (_LOOSE_STEP if loose else STEP)
        with np.errstate(all="ignore"):
            by_x = float((length / (size + floor)).max())
            by_rounding = float((length / floor).max())
        return min(by_f, max(by_x, min(by_share, by_rounding)))


def _root_ratio(a: float, b: float) -> float:
    return math.sqrt(max(a, 0.0) / b) if b > 0 else (math.inf if a > 0 else 0.0)
