"""The default first-order test: the Newton step is negligible, in any units."""

import math

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import norm
from .._linalg.types import Array
from .curvature import Curvature, DenseCurvature
from .drift import along_valley, drift
from .lookout import lower_along, nearer_zero, noise_along, rises_along
from .progress import ROUNDINGS, STEP, Progress
from .stopping import Stop

# All empirical.
_POLISHED = 1e-4  # a last step is taken unless it is this far within the limit
_LINGER = 20  # so many steps within the loose limit show that convergence is slow
_LOOK_EVERY = 4  # accepted steps
# The shares of the fall of f below which a run may be singular, and has all but ended.
_LATE, _ENDED = 1e-6, 1e-9
_SCIPY_GTOL, _LARGE = 1e-4, 50


class NewtonTest:
    """Each step estimates the next. Once that is negligible, the true one is found.

    With `polish`, it may also take such a step itself.
    """

    def __init__(self, x0: Array, polish: bool) -> None:
        self._progress, self._polish = Progress(x0), polish
        self._decrease = 0.0  # what the latest step promised
        self._negligible = 0.0  # a decrease that the latest verdict showed to be so
        self._promising = self._ending = False
        self._step: Array | None = None  # kept when a look ahead is due
        self._wait, self._patience, self._lingering, self._slow_since = 0, 1, 0, 0
        self._passed: Point | None = None
        self._offered: Point | None = None

    def record(self, point: Point, step: Step, fall: float, slowing: float) -> None:
        progress, decrease = self._progress, -step.value
        self._decrease, self._step, self._wait = decrease, None, self._wait - 1
        if fall:
            progress.add(point.x, step.x, fall)
            if fall > _LATE * progress.fall:
                self._slow_since = 0
            self._step = None if len(progress.lengths) % _LOOK_EVERY else step.x
        self._promising = progress.excess(point, step.x, decrease, factor=slowing) <= 1
        self._promising |= not fall and point.too_fine(step.x)
        if progress.is_small_share(point, decrease):
            # Along a flat direction the steps stay as long as the radius allows.
            self._promising |= step.hits_boundary or not fall
            self._lingering += progress.excess(point, step.x, decrease, loose=True) <= 1

    def near(self, point: Point, g_norm: float, stalled: bool, ending: bool) -> bool:
        self._ending = ending
        if g_norm == 0 or ending or point in (self._passed, self._offered):
            return True
        slow = self._worn_out(point, g_norm) or self._lingering > _LINGER
        return self._wait <= 0 and (self._promising or slow)

    def verdict(
        self, point: Point, g_norm: float, curvature: Curvature, stalled: bool
    ) -> Stop | Point | None:
        passed, self._passed, self._offered = point is self._passed, None, None
        self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1
        if not passed and self._unresolved(point):
            return Stop.UNRESOLVED
        way: Stop | Point | None = Stop.CONVERGED
        if not passed:
            self._negligible = 0.0
            way = self._judge(point, g_norm, curvature, stalled) if g_norm else way
        if way is Stop.CONVERGED:
            self._patience, self._lingering = 1, 0  # in case this is a saddle
            if isinstance(curvature, DenseCurvature):
                self._negligible += curvature.grain
        return way

    def _judge(
        self, point: Point, g_norm: float, curvature: Curvature, stalled: bool
    ) -> Stop | Point | None:
        progress, (p, decrease) = self._progress, curvature.newton()
        self._negligible, ended = 1e3 * decrease, decrease <= _ENDED * progress.fall
        if ended and self._worn_out(point, g_norm):
            return Stop.CONVERGED
        loose = stalled or self._lingering > _LINGER or (self._ending and ended)
        excess = progress.excess(point, p, decrease, curvature.unit, loose)
        may_step = self._polish and not (loose or self._ending)
        if excess > 1 and (_refuted(point, p) or self._at_a_hinge(point, p)):
            return Stop.CONVERGED
        if excess > 1 and not (stalled and self._lost_in_noise(point, p, decrease)):
            # This step ignores the flat directions, in which the loop's own get lost.
            if may_step and excess < 1e4 and progress.is_small_share(point, decrease):
                self._offered = _better(point, p, 0.01 * g_norm, last=False)
            return self._offered
        way = drift(point, p, progress, outwards=loose)
        if way is Stop.DRIFT or (way and not loose):
            return way
        if may_step and excess > _POLISHED and p.any():  # it still gains digits
            self._passed = _better(point, p, g_norm, last=True)
        return self._passed or Stop.CONVERGED

    def shortcut(self, point: Point) -> Stop | Point | None:
        step, self._step, progress = self._step, None, self._progress
        if step is None or not 0 < self._decrease < _LATE * progress.fall:
            return None
        ended = self._decrease < _ENDED * progress.fall
        way = drift(point, step, progress, outwards=True) if ended else None
        return way or nearer_zero(point, progress.extent)

    def lower_along(self, point: Point, v: Array) -> Point | None:
        lower = lower_along(point, v, self._progress.extent)
        return lower if lower and point.f - lower.f > self._least(point) else None

    def last_look(self, point: Point, curvature: Curvature) -> Stop | Point | None:
        if not isinstance(curvature, DenseCurvature):
            return None
        return along_valley(curvature, self._progress.extent, self._least(point))

    def _least(self, point: Point) -> float:
        """The least decrease that matters."""
        return max(self._negligible, point.objective.eps**2.5 * self._progress.fall)

    def negligible_dip(self, point: Point, v: Array) -> bool:
        with np.errstate(all="ignore"):
            reach = float(np.fmin.reduce(self._progress.extent / np.abs(v)))
            step = v * (point.objective.eps**STEP / 16 * reach)
        if not 0 < reach < math.inf:
            return False
        walled = rises_along(point, step) and rises_along(point, -step)
        return walled and self.lower_along(point, v) is None

    def negligible_slopes(self, point: Point, unit: Array | None) -> Array | float:
        """A share of the slope that would undo the fall of f over x's range."""
        eps, extent = point.objective.eps, self._progress.extent
        unit = np.ones(1) if unit is None else unit
        with np.errstate(all="ignore"):
            size = np.maximum(extent, unit * norm(extent / unit))
            slope = eps**STEP * (self._progress.fall + eps * abs(point.f)) / size
        slopes: Array = np.where(size > 0, slope, 0.0)
        if not point.objective.calls.has_gradient:
            stencil = point.stencil
            slopes[stencil.variables] += stencil.error * stencil.steps(point.x)
        return slopes

    def _worn_out(self, point: Point, g_norm: float) -> bool:
        """Whether a large singular problem has long been as good as SciPy asks.

        Its convergence is sublinear, and without a unit it cannot be told from a crawl
        after a far start. So this one test takes SciPy's gtol, in the user's units.
        """
        calls = point.objective.calls
        ended = self._decrease <= _ENDED * self._progress.fall
        if not (ended and g_norm < _SCIPY_GTOL and point.x.size > _LARGE):
            return False
        work = calls.nfev + calls.njev + calls.nhev
        self._slow_since = self._slow_since or work
        return work > 3 * self._slow_since + 1000

    def _at_a_hinge(self, point: Point, p: Array) -> bool:
        """Whether the curvature jumps inside the stencil, and f refutes the slope.

        Differences across such a jump see a slope where there is none.
        """
        if point.objective.calls.has_gradient:
            return False
        stencil = point.stencil
        errors = stencil.error * stencil.steps(point.x) ** 2
        errors -= 8 * point.objective.calls.f_eps * abs(point.f)
        rises = np.abs(stencil.rise).max(axis=1)
        blur = float(rises.max(where=errors > 1e-4 * rises, initial=0.0))

        def negligible(gain: float) -> bool:
            return gain < blur and self._progress.is_small_share(point, gain)

        if not negligible(-float(stencil.rise.min(initial=0.0))):
            return False
        lower = lower_along(point, p, self._progress.extent)
        return lower is None or negligible(point.f - lower.f)

    def _lost_in_noise(self, point: Point, p: Array, decrease: float) -> bool:
        if (np.abs(p) > 1e-2 * np.maximum(self._progress.extent, 1.0)).any():
            return False
        noise = max(point.objective.noise(point.f), noise_along(point, 1e-3 * p))
        return decrease <= ROUNDINGS * noise or not rises_along(point, -p / 16)

    def _unresolved(self, point: Point) -> bool:
        """Whether a constant swamps f, so that its differences show almost nothing."""
        calls, progress = point.objective.calls, self._progress
        if calls.has_gradient or progress.fall > 1e-4 * abs(point.f):
            return False
        stencil = point.stencil
        span = 0.03 * np.maximum(progress.extent[stencil.variables], 1.0)
        offsets = stencil.at - point.x[stencil.variables, None]
        with np.errstate(all="ignore"):
            change = np.abs(stencil.rise * (span[:, None] / offsets) ** 2).max(axis=1)
        blurred = change < calls.f_eps * abs(point.f)
        return bool((blurred & stencil.rise.any(axis=1)).any())


def _better(point: Point, p: Array, goal: float, last: bool) -> Point | None:
    """The point after the step, if f is no higher there and ‖g‖ is below `goal`."""
    other = point.beside(point.x + p, predict=last)
    if not other.f <= point.f + ROUNDINGS * point.objective.noise(point.f):
        return None
    return other if norm(other.projected_gradient) < goal else None


def _refuted(point: Point, p: Array) -> bool:
    """Whether f shows a slope to be a mere error. At x = f = 0, nothing else can."""
    return point.too_fine(p) and point.objective.at(point.x + p).f >= point.f
