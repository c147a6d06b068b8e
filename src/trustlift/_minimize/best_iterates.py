"""The iterates that a run with constraints may return if it is cut short."""

from typing import NamedTuple

import numpy as np

from .._optimality.constants import FEASIBLE
from .._problem.point import Point
from .._problem.problem import Problem
from .iterate import Iterate

# So many iterates are kept at least, or else so many of their n + m entries in all.
_MIN_KEPT, _MAX_ENTRIES = 8, 2**21


class _Candidate(NamedTuple):
    """`violation` is the largest, or 0 if each constraint is met to its own rounding.

    The iterate has let go of its Jacobian and Hessians, which are large.
    """

    f: float
    violation: float
    iterate: Iterate


class BestIterates:
    """Those that no other beats in both f and the violation, as in a filter.

    Which of them is the best depends on the violation at the end of the run.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._capacity = max(_MIN_KEPT, _MAX_ENTRIES // (problem.n + problem.m))
        self._kept: list[_Candidate] = []  # by rising violation, and so falling f
        self._latest: _Candidate | None = None

    def add(self, iterate: Iterate) -> None:
        """Once for each `nit`."""
        seen = self._latest and self._latest.iterate.nit == iterate.nit
        if seen or iterate.point.known("g") is None:
            return
        self._latest = new = self._candidate(iterate)
        if any(old.f < new.f and old.violation <= new.violation for old in self._kept):
            return
        closer = [old for old in self._kept if old.violation < new.violation]
        further = [old for old in self._kept if old.f < new.f]
        self._kept = [*closer, new, *further][: self._capacity]

    def best(self, last: Iterate) -> Iterate:
        """The lowest of those that violate the constraints no more than the `last`."""
        self.add(last)
        if (latest := self._latest) is None:
            return last
        allowed = (old for old in self._kept if old.violation <= latest.violation)
        best = min([latest, *allowed], key=lambda each: each.f).iterate
        if best.point.x is last.point.x:
            return last._replace(y=best.y, active=best.active)
        return best._replace(nit=last.nit, stop=last.stop, kink=last.kink)

    def _candidate(self, iterate: Iterate) -> _Candidate:
        problem, point, y = self._problem, iterate.point, iterate.y
        violation, gradient = 0.0, point.g
        if point.problem is problem:
            # An estimate may have the sign of a limit that is not there.
            lower, upper = problem.constraint_limits
            y = np.where(np.isfinite(np.where(y > 0, upper, lower)), y, 0.0)
            gradient = point.lagrangian_gradient(y)
            if not point.is_feasible(problem.eps**FEASIBLE):
                violation = float(np.abs(point.violation).max())
        light = Point(
            problem, point.x, f=point.f, g=point.g, c=point.with_constraints().c
        )
        saved = iterate._replace(
            point=light, y=y, lagrangian_gradient=gradient, hessian=None, cut=None
        )
        return _Candidate(point.f, violation, saved)
