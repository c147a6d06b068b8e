"""Decide whether a point is a minimum, and if it is not, how to leave it."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._derivatives.point import Point
from .._linalg.blas import dot, norm
from .._linalg.types import Array, Mask
from .acceptance import fails_on_a_bound
from .curvature import Curvature, DenseCurvature, Finding, KrylovCurvature, Tolerance
from .memory import Memory
from .progress import ROUNDINGS
from .stopping import FirstOrderTest, Stop

# All empirical. By default λ₁ ≥ −_CERTIFIED·‖H‖ is certified, at a cost that can grow
# like 1/√_CERTIFIED. Shallower curvature is followed where it is found, so many times.
_CERTIFIED = 1e-5
_SHALLOW_ESCAPES = 12
_MOST_ESCAPES = 48  # after these, a lower point that only f can see ends the run
_SEARCHED_UP_TO = 100  # the n up to which it is searched for too
_CORNER_ROUNDS = 4
_DUST = 0.7  # x is beside a bound within this power of the precision

# A reason to stop, a direction of negative curvature, a lower point, or nothing yet.
Way: TypeAlias = Stop | Array | Point | None


class Outcome(NamedTuple):
    way: Way
    lowest: float = math.nan
    checked: Curvature | None = None  # at the end, on the variables off their bounds


class _Side(NamedTuple):
    """The feasible part of ±v, its curvature over that of v, and its squared length."""

    direction: Array
    curvature: float
    kept: float


class Examiner:
    """Runs the first-order test, then the second-order one, and counts the escapes."""

    def __init__(
        self,
        test: FirstOrderTest,
        memory: Memory,
        gtol: float | None,
        curvature_tol: float | None,
    ) -> None:
        self._test, self._memory = test, memory
        self._gtol, self._curvature_tol = gtol, curvature_tol
        self._escapes, self._landings, self._refuted = 0, 0, False

    def examine(
        self, point: Point, g_norm: float, stalled: bool, tired: bool, refuted: bool
    ) -> Outcome:
        """`tired` says that only curvature beyond the tolerance is worth a step.

        `refuted` says that steps along negative curvature have just failed here.
        """
        self._refuted = refuted
        box, memory = point.objective.box, self._memory
        free = point.free
        unchecked = self._curvature_tol == math.inf
        lazily = unchecked and (self._gtol is not None or g_norm == 0)
        curvature = (
            KrylovCurvature(point, free, memory)
            if lazily
            else self._on(point, free, True)
        )
        verdict = self._test.verdict(point, g_norm, curvature, stalled)
        if verdict is not Stop.CONVERGED or unchecked:
            return Outcome(verdict)
        tired |= self._escapes >= _SHALLOW_ESCAPES
        tolerance = self._tolerance(point, tired)
        inside = box.inside(point.x) if box else None
        if free is not None and not np.array_equal(free, inside):  # type: ignore[arg-type]
            curvature = self._on(point, inside)
        finding = Finding(math.inf)
        if inside is None or inside.any():
            finding = curvature.test(tolerance)
        way: Way = None
        if box and (finding.negative or finding.doubtful):
            way = self._onto_bounds(point, curvature.unit)
        way = way or self._way_down(point, finding, tired)
        self._escapes += way is not None
        if way is None and inside is not None and finding.settled:
            way = self._way_off_bounds(point, inside, curvature.unit, tolerance, tired)
        if way is None:
            way = self._test.last_look(point, curvature)
        if way is not None:
            return Outcome(way, finding.lowest)
        stop = Stop.CONVERGED if finding.settled else Stop.UNCERTIFIED
        return Outcome(stop, finding.lowest, curvature)

    def _on(self, point: Point, free: Mask | None, review: bool = False) -> Curvature:
        memory = self._memory
        if memory.metric is None and memory.is_small(point):
            return DenseCurvature(point, free)
        if review:
            memory.review_units(point, point.hessian, free, now=True)
        return KrylovCurvature(point, free, memory)

    def _tolerance(self, point: Point, tired: bool) -> Tolerance:
        if self._curvature_tol is not None:
            return Tolerance(self._curvature_tol, math.inf)
        if self._gtol is None:
            return Tolerance(math.inf, _CERTIFIED)
        absolute = math.sqrt(self._gtol) / 10
        if not tired and point.x.size <= _SEARCHED_UP_TO:
            absolute = min(absolute, self._gtol)
        return Tolerance(absolute, _CERTIFIED, by_rows=not tired)

    def _way_down(self, point: Point, finding: Finding, tired: bool) -> Way:
        objective, test = point.objective, self._test
        defaults = self._gtol is None and self._curvature_tol is None
        # Differences of f cannot know better than f, nor can steps that have failed.
        ask = not objective.calls.has_gradient
        ask |= self._refuted and (defaults or objective.differenced)
        for v in finding.negative:
            if ask and (lower := test.lower_along(point, v)):
                return lower
            if not (ask or (defaults and test.negligible_dip(point, v))):
                return v
        # Beside a minimum that is not isolated, a curvature of about −‖g‖ is usual.
        usual = self._gtol is not None and finding.lowest >= -self._gtol
        directions = () if usual or self._curvature_tol is not None else finding.shallow
        # Exact derivatives that meet the user's own tolerances leave nothing to ask.
        if objective.differenced or defaults:
            directions += finding.doubtful
        elif tired:
            return None
        for v in directions:
            if lower := test.lower_along(point, v):
                return lower if self._escapes < _MOST_ESCAPES else Stop.UNCERTIFIED
        return None

    def _onto_bounds(self, point: Point, unit: Array | None) -> Point | None:
        """Put on its bound each variable that only rounding has left beside it.

        Counted as free, it would offer curvature that no step can follow.
        """
        objective, x, box = point.objective, point.x, point.objective.box
        assert box is not None
        size = norm(x) if unit is None else unit * norm(x / unit)
        nearest = np.where(x - box.lower < box.upper - x, box.lower, box.upper)
        beside = np.abs(x - nearest) <= objective.eps**_DUST * size
        if self._landings >= _CORNER_ROUNDS or (x == nearest)[beside].all():
            return None
        self._landings += 1
        other = objective.at(np.where(beside, nearest, x))
        level = other.f <= point.f + ROUNDINGS * objective.noise(point.f)
        return other if level and not fails_on_a_bound(other) else None

    def _way_off_bounds(
        self,
        point: Point,
        inside: Mask,
        unit: Array | None,
        tolerance: Tolerance,
        tired: bool,
    ) -> Way:
        """Try the variables that sit on a bound with no gradient to hold them there.

        The full test is NP-hard. This one projects each direction of negative curvature
        on the feasible side, and then leaves out the variables that blocked it.
        """
        box, x = point.objective.box, point.x
        assert box is not None
        loose = np.abs(point.g) <= self._test.negligible_slopes(point, unit)
        loose = (loose | box.free(x, point.g)) & ~inside & (box.lower < box.upper)
        for _ in range(_CORNER_ROUNDS):
            if not loose.any():
                break
            finding = self._on(point, inside | loose).test(tolerance)
            if not finding.negative:
                self._escapes += 1
                return self._way_down(point, finding, tired)
            tried = [each for v in finding.negative for each in self._sides(point, v)]
            best = min(tried, key=lambda side: side.curvature)
            if best.curvature < -_CERTIFIED:
                way = self._way_down(point, Finding(0.0, (best.direction,)), tired)
                if way is not None:
                    return way
            loose &= max(tried[:2], key=lambda side: side.kept).direction != 0
        return None

    def _sides(self, point: Point, v: Array) -> Iterator[_Side]:
        box, small = point.objective.box, self._memory.is_small(point)
        assert box is not None
        H = point.formed.matrix.dot if small else point.hessian
        whole = abs(dot(v, H(v))) or math.inf
        for side in (v, -v):
            d = np.where(box.room(point.x, side) > 1e-12 * np.abs(point.x), side, 0.0)
            yield _Side(d, dot(d, H(d)) / whole, dot(d, side))
