"""The history of a run. It says when to test, and never what the answer is."""

import math
from collections import deque

import numpy as np

from ..._engines.interface import Step
from ..._linalg.types import Array
from ..._optimality.active_set import ActiveSet
from ..._optimality.constants import X_DIGITS
from ..._optimality.probes import prolong, towards_zero
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from ..._quadratic.box.units import Units
from .. import constants as shared
from ..ending import Occasion
from ..refinement import has_underflowed, is_short_move
from ..settings import Settings
from ..stop import Stop
from . import constants as const


class History:
    """`fall` is the sum of the gains, which counts those below the noise of f too."""

    def __init__(self, point: Point, settings: Settings, units: Units) -> None:
        self._f0, self.settings, self.fall = point.f, settings, 0.0
        self._first_size, self._eps = max(abs(point.f), 1.0), point.objective.eps
        self._units = units
        self._gains: deque[float] = deque(maxlen=2 * const.WINDOW)
        self._near = self._late = False
        self._wait, self._patience, self._tests = 0, 1, 0
        self._direction: Array | None = None  # kept when it is to be extrapolated
        self._until_try = self._try_every = const.WINDOW

    def record(self, here: Point, there: Point, step: Step, gain: float) -> None:
        """Note a step. If it was rejected, `there` is `here`."""
        self._wait -= 1
        self._late, self._direction = -step.value <= shared.LATE_GAIN * self.fall, None
        if gain:
            self.fall += gain
            (gains := self._gains).append(gain)
            earlier = (
                gains[-1 - const.WINDOW] if len(gains) > const.WINDOW else math.inf
            )
            if gain > (const.LINEAR_DECAY if self._late else 1.0) * earlier:
                self._until_try -= 1
                self._direction = step.x if self._until_try <= 0 else None
            self._tests *= self._late
        if self.settings.gtol is None:
            self._near = self._next_step_is_negligible(here, there, step, gain)

    def _next_step_is_negligible(
        self, here: Point, point: Point, step: Step, gain: float
    ) -> bool:
        """Whether the next step looks negligible: shorter, as the gradient is."""
        settings, slowing = self.settings, 1.0
        if self._late or point.objective.has_hessian:  # secants end gradually
            before = self._units.slope_of(here.projected_gradient)
            after = self._units.slope_of(point.projected_gradient)
            slowing = after / before if after < before else 1.0
        eps, ahead = self._eps, -step.value * slowing * slowing
        if ahead <= shared.UNSEEN * eps * abs(point.f):
            return True
        given = gain and (settings.ftol or settings.xtol)
        if given and settings.allow(point, slowing * step.x, ahead):
            return True
        if ahead > eps**X_DIGITS * self.fall > 0:
            return False
        # Along a flat direction the steps stay as long as the radius allows.
        if -step.value <= eps**X_DIGITS * self.fall and (
            step.hits_boundary or not gain
        ):
            return True
        share = (
            np.abs(step.x) / (np.abs(point.x) + shared.SHORT_MOVE * point.reach)
        ).max()
        return bool(
            share * slowing
            <= eps ** const.NEGLIGIBLE_STEP[point.objective.has_gradient]
        )

    def jumped(self, gain: float) -> None:
        self.fall += gain
        self._gains.append(gain)
        self._tests *= gain <= shared.LATE_GAIN * self.fall

    @property
    def slow(self) -> bool:
        return self._tests > shared.MAX_IDLE_TESTS

    def occasion(self, point: Point, stalled: bool, spent: bool) -> Occasion | None:
        """None unless a test is worth its cost. If `spent`, no iteration is left."""
        if stalled and not spent:
            return Occasion.STALLED
        slow, gtol = self.slow, self.settings.gtol
        if gtol is not None:
            due = point.g_norm < gtol and (self._wait <= 0 or spent)
        elif has_underflowed(point, self.fall):
            due = True
        elif spent:
            due = self._near or self._late
        else:
            due = (self._near or slow) and self._wait <= 0
        if due or point.g_norm == 0:
            return Occasion.SLOW if slow or spent else Occasion.NEAR
        return None

    def tested(self, here: Point, there: Point) -> None:
        """After a short move, another test is due. Else each wait is longer."""
        if (gtol := self.settings.gtol) is not None:
            self._near = here.g_norm >= gtol
        else:
            short = is_short_move(here, there.x - here.x)
            self._near = short and there is not here
        self._tests += 1
        if self._near:
            self._wait = 0
        else:
            self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1

    def resume(self, settings: Settings) -> None:
        self.settings, self._near, self._wait = settings, True, 0

    def extrapolate(self, point: Point) -> Point | None:
        """Extrapolate steps whose gains hardly fall: late ones, as towards a singular
        minimum or along a tail, and short ones, as away from a pole.
        """
        if (direction := self._direction) is None:
            return None
        self._direction = None
        if not (self._late or is_short_move(point, direction)):
            self._until_try = const.WINDOW
            return None
        least = NOISE_MARGIN * point.rounding
        active = ActiveSet(point)
        found = towards_zero(active, direction, least)
        found = found or prolong(active, point, direction, least)
        if found and point.f - found.f < const.MIN_EXTRAPOLATION_GAIN * self._gains[-1]:
            found = None
        self._try_every = 1 if found else max(2 * self._try_every, const.WINDOW)
        self._until_try = self._try_every
        return found

    def divergence(self, point: Point, ending: bool) -> Stop | None:
        """Whether x is going to infinity, with f unbounded or tending to a limit."""
        fall = (self._f0 - point.f) / self._first_size
        if fall > const.UNBOUNDED_FALL:
            return Stop.UNBOUNDED
        growth = point.problem.scaling.growth(point.x)
        if not (
            growth > const.UNBOUNDED_GROWTH
            or (ending and min(fall, growth) > const.UNBOUNDED_AT_END)
        ):
            return None
        gains = list(self._gains)
        fades = (
            sum(gains[const.WINDOW :]) < 0.5 * sum(gains[: const.WINDOW])
            and fall < const.UNBOUNDED_AT_END
        )
        return Stop.DRIFT if fades else Stop.UNBOUNDED
