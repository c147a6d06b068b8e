"""The default first-order test, which depends on no unit."""

import math

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import norm
from .._linalg.types import Array
from .curvature import Curvature
from .lookout import look_ahead, lower_along, nearer_zero, noise_along, rises_along
from .stopping import Stop

# All empirical. The first three are powers of the precision of the user's functions.
_STEP = 0.5  # of the Newton step over x: 1.5e-8 in double precision
_LOOSE_STEP = 0.3  # the same, once nothing better can be had
_SHARE = 0.75  # of the Newton decrement over the fall of f so far
# A last step is taken unless it is this far within the limit.
_POLISHED = 1e-4
_ROUNDINGS = 32
_LINGER = 20  # so many steps within that looser limit show that convergence is slow
_SLOW_GTOL, _SLOW_SHARE, _SLOW_ORDER = 1e-4, 1e-9, 50
_LOOK_EVERY = 4  # accepted steps


class NewtonTest:
    """The Newton step must be negligible beside x, or its decrease beside f.

    Neither comparison changes with the units. A large constant in f, or in x, would
    make one of them too loose, so the decrease must also be a small share of the fall
    of f so far. That share alone would be too loose after a far start.
    """

    def __init__(self, x0: Array, polish: bool) -> None:
        self._polishes, self._ending = polish, False
        self._extent = np.abs(x0)  # the largest that each variable has been
        self._fall = self._decrease = self._decrement = 0.0
        self._distance = math.inf  # of the next step from passing, as estimated
        self._lengths: list[float] = []
        self._step: Array | None = None
        self._wait, self._patience, self._lingering = 0, 1, 0
        self._slow_since = 0
        self._polished: Point | None = None

    def record(self, point: Point, step: Step, fall: float, slowing: float) -> None:
        self._fall += fall
        self._decrease, self._step, self._wait = -step.value, None, self._wait - 1
        if fall:
            np.maximum(self._extent, np.abs(point.x), out=self._extent)
            self._lengths.append(norm(step.x))
            if len(self._lengths) % _LOOK_EVERY == 0:
                self._step = step.x
        decrease = max(self._decrease, 0.0) * slowing * slowing
        self._distance = self._measure(point, step.x, slowing, decrease, None, False)
        small = self._decrease <= self._eps(point) ** _SHARE * self._fall
        if small and self._measure(point, step.x, 1.0, self._decrease, None, True) <= 1:
            self._lingering += 1

    def near(self, point: Point, g_norm: float, stalled: bool, ending: bool) -> bool:
        self._ending = ending
        if self._worn_out(point, g_norm) and self._wait <= 0:
            return True
        if g_norm == 0 or ending or point is self._polished:
            return True
        return self._wait <= 0 and (self._distance <= 1 or self._lingering > _LINGER)

    def verdict(
        self, point: Point, g_norm: float, curvature: Curvature, stalled: bool
    ) -> Stop | Point | None:
        self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1
        polished, self._polished = point is self._polished, None
        if not polished and self._unresolved(point):
            return Stop.UNRESOLVED
        if g_norm == 0 or polished:
            self._decrement *= polished
            return Stop.CONVERGED
        p, decrease = curvature.newton()
        self._decrement = decrease
        loose = stalled or self._lingering > _LINGER
        loose |= self._ending and decrease <= self._eps(point) ** _STEP * self._fall
        if self._worn_out(point, g_norm) and decrease <= _SLOW_SHARE * self._fall:
            return Stop.CONVERGED
        distance = self._measure(point, p, 1.0, decrease, curvature.unit, loose)
        if distance > 1 and not (stalled and self._lost_in_noise(point, p, decrease)):
            return None
        # f has settled. A variable that has not may be on its way to infinity.
        if (moving := self._moving(point, p)).any() and not self._shrinking():
            lower, level = look_ahead(point, moving)
            if level and rises_along(point, -moving):
                return Stop.DRIFT
            if lower and not loose:
                return lower
        if (
            p.any()
            and distance > _POLISHED
            and self._polishes
            and not (loose or self._ending)
        ):
            self._polished = _polish(point, p, g_norm)
        return self._polished or Stop.CONVERGED

    def shortcut(self, point: Point) -> Stop | Point | None:
        step, self._step = self._step, None
        if step is None or not 0 < self._decrease < 1e-6 * self._fall:
            return None
        if not self._shrinking() and self._decrease < 1e-9 * self._fall:
            for direction in (step := self._moving(point, step), point.x / 64):
                lower, level = look_ahead(point, direction)
                if (
                    level
                    and (direction is step or lower)
                    and rises_along(point, -direction)
                ):
                    return Stop.DRIFT
                if lower:
                    return lower
        return nearer_zero(point, self._extent)

    def lower_along(self, point: Point, v: Array) -> Point | None:
        lower = lower_along(point, v, self._extent)
        least = max(1e3 * self._decrement, self._eps(point) ** 2.5 * self._fall)
        return lower if lower and point.f - lower.f > least else None

    def negligible_dip(self, point: Point, v: Array) -> bool:
        eps = self._eps(point)
        with np.errstate(all="ignore"):
            step = v * (eps**_STEP / 16 * float(np.nanmin(self._extent / np.abs(v))))
        if not (rises_along(point, step) and rises_along(point, -step)):
            return False
        return self.lower_along(point, v) is None

    def negligible_slopes(self, point: Point, unit: Array | None) -> Array | float:
        """A share of the slope that would undo the fall of f over x's range."""
        eps, box = self._eps(point), point.objective.box
        assert box is not None
        unit = np.ones(1) if unit is None else unit
        with np.errstate(all="ignore"):
            size = np.maximum(self._extent, unit * norm(self._extent / unit))
            slope = np.where(size > 0, (self._fall + eps * abs(point.f)) / size, 0.0)
        if not point.objective.calls.has_gradient:
            stencil = point.stencil
            h = stencil.steps(point.x)
            slope[stencil.variables] += stencil.error * h / eps**_STEP
        return np.minimum(slope, 1e300) * math.pow(eps, _STEP)

    def _eps(self, point: Point) -> float:
        calls = point.objective.calls
        return calls.g_eps if calls.has_gradient else calls.f_eps

    def _measure(
        self,
        point: Point,
        p: Array,
        factor: float,
        decrease: float,
        unit: Array | None,
        loose: bool,
    ) -> float:
        """How many times too long the step `factor`·p is for the test to pass."""
        eps, f = self._eps(point), abs(point.f)
        # Differences of f cannot go on below its rounding, whatever its constant.
        seen = self._fall if point.objective.calls.has_gradient else math.inf
        by_f = math.sqrt(_ratio(decrease, eps * min(f, max(seen, 0.0))))
        by_share = math.sqrt(_ratio(decrease, eps**_SHARE * self._fall))
        if by_f <= 1 or (
            by_share > 1
            and factor * norm(p) > 1e3 * eps * norm(self._extent)
            and not loose
        ):
            return by_f
        size, length = np.abs(point.x), factor * np.abs(p)
        # The rounding of the larger variables reaches those that are at zero.
        floor = self._extent + (0.0 if unit is None else unit * norm(size / unit))
        floor *= _ROUNDINGS * eps if not loose else eps**_STEP
        floor += 1e-300
        with np.errstate(all="ignore"):
            by_x = float(
                (
                    length / (eps ** (_LOOSE_STEP if loose else _STEP) * size + floor)
                ).max()
            )
            if not loose:
                by_x = max(by_x, min(by_share, float((length / floor).max())))
        return min(by_f, by_x)

    def _worn_out(self, point: Point, g_norm: float) -> bool:
        """Whether a large singular problem has long been as good as SciPy asks.

        Its convergence is sublinear, and without a unit it cannot be told from a crawl
        after a far start. So this one test takes SciPy's gtol, in the user's units.
        """
        calls = point.objective.calls
        if not (g_norm < _SLOW_GTOL and self._decrease <= _SLOW_SHARE * self._fall):
            return False
        work = calls.nfev + calls.njev + calls.nhev
        self._slow_since = self._slow_since or work
        return point.x.size > _SLOW_ORDER and work > 3 * self._slow_since + 1000

    def _moving(self, point: Point, p: Array) -> Array:
        moving: Array = p * (np.abs(p) > self._eps(point) ** 0.25 * self._extent)
        return moving

    def _shrinking(self) -> bool:
        """Whether the steps have been getting shorter, as on the way to a point."""
        lengths = self._lengths[-5:]
        return len(lengths) == 5 and max(lengths[-2:]) < 0.8 * max(lengths[:2])

    def _lost_in_noise(self, point: Point, p: Array, decrease: float) -> bool:
        if (np.abs(p) > 1e-2 * np.maximum(self._extent, 1.0)).any():
            return False
        noise = max(point.objective.noise(point.f), noise_along(point, 1e-3 * p))
        return decrease <= _ROUNDINGS * noise or not rises_along(point, -p / 16)

    def _unresolved(self, point: Point) -> bool:
        """Whether a constant swamps f, so that its differences show almost nothing."""
        calls = point.objective.calls
        if calls.has_gradient or self._fall > 1e-4 * abs(point.f):
            return False
        index, at, rise, *_ = point.stencil
        h, change = np.abs(at[:, 0] - point.x[index]), np.abs(rise[:, :2]).max(axis=1)
        span = 0.03 * np.maximum(self._extent[index], 1.0)
        blurred = change * (span / h) ** 2 < calls.f_eps * abs(point.f)
        return bool((blurred & rise.any(axis=1)).any())


def _polish(point: Point, p: Array, g_norm: float) -> Point | None:
    """The point after a negligible Newton step, which still gains digits, if better."""
    objective, x = point.objective, point.x + p
    other = point.beside(x)
    if not other.f <= point.f + _ROUNDINGS * objective.noise(point.f):
        return None
    return other if norm(other.projected_gradient) < g_norm else None


def _ratio(a: float, b: float) -> float:
    return max(a, 0.0) / b if b > 0 else (math.inf if a > 0 else 0.0)
