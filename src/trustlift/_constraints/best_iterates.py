"""The iterates that a run may return if a budget or the callback ends it."""

from typing import NamedTuple

import numpy as np

from .._linalg.types import Array
from .problem import Problem, Sample
from .verdict import ON_LIMITS

# So many iterates are kept at least, or else so many of their n + m entries in all.
_MIN_KEPT, _MAX_ENTRIES = 8, 2**21


class SavedIterate(NamedTuple):
    """What a result reports. It leaves out the Jacobian and Hessians, which are large.

    `violation` is the largest, or 0 if each constraint is met to its own rounding.
    """

    f: float
    violation: float
    x: Array
    c: Array
    g: Array
    y: Array
    side: Array
    lagrangian_gradient: Array

    def as_sample(self, problem: Problem) -> Sample:
        sample = Sample(problem, self.x)
        sample.point.f, sample.c, sample.g = self.f, self.c, self.g
        return sample


class BestIterates:
    """Those that no other beats in both f and the violation, as in a filter.

    Which of them is the best depends on the violation at the end of the run.
    """

    def __init__(self, problem: Problem) -> None:
        self._capacity = max(_MIN_KEPT, _MAX_ENTRIES // (problem.n + problem.m))
        self._saved: list[SavedIterate] = []  # by rising violation, and so falling f
        self._latest: SavedIterate | None = None

    def add(self, sample: Sample, y: Array, side: Array) -> None:
        # An estimate may pull on a limit that is not there, which means nothing.
        lower, upper = sample.problem.row_limits
        y = np.where(np.isfinite(np.where(y > 0, upper, lower)), y, 0.0)
        met = sample.meets(sample.problem.eps**ON_LIMITS)
        violation = 0.0 if met else float(np.abs(sample.excess).max())
        self._latest = new = SavedIterate(
            sample.f, violation, sample.x, sample.c, sample.g, y, side, sample.slope(y)
        )
        if any(old.f < new.f and old.violation <= violation for old in self._saved):
            return
        closer = [old for old in self._saved if old.violation < violation]
        further = [old for old in self._saved if old.f < new.f]
        self._saved = [*closer, new, *further][: self._capacity]

    def best(self) -> SavedIterate | None:
        """The lowest of those that violate the constraints no more than the latest."""
        if (latest := self._latest) is None:
            return None
        allowed = (old for old in self._saved if old.violation <= latest.violation)
        return min([latest, *allowed], key=lambda each: each.f)
