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
from .finish import Finish


class History:
    """`fall` is the sum of the gains, which counts those below the noise of f too.

    A large run has a `finish`, which knows better when it has come far enough.
    """

    def __init__(
        self, point: Point, settings: Settings, units: Units, finish: Finish | None
    ) -> None:
        self._finish = finish
        self._f0, self.settings, self.fall = point.f, settings, 0.0
        self._first_size, self._eps = max(abs(point.f), 1.0), point.objective.eps
        self._units = units
        self._gains: deque[float] = deque(maxlen=2 * const.WINDOW)
        self._near = self._late = False
        self._wait, self._patience, self._tests = 0, 1, 0
        self._direction: Array | None = None  # kept when it is to be extrapolated
        self._tested: Array | None = None  # the point of a test that led nowhere
        self._until_try = self._try_every = const.WINDOW

    def record(
        self, here: Point, there: Point, step: Step, gain: float, noise: float
    ) -> None:
        """Note a step. If it was rejected, `there` is `here`."""
        finish = self._finish
        self._wait -= 1
        self._late, self._direction = -step.value <= shared.LATE_GAIN * self.fall, None
        if gain:
            self.fall, self._tested = self.fall + gain, None
            (gains := self._gains).append(gain)
            earlier = (
                gains[-1 - const.WINDOW] if len(gains) > const.WINDOW else math.inf
            )
            decay = const.LINEAR_DECAY if self._late else 1.0
            # L-BFGS always ends linearly, which shows nothing unless f tends to 0.
            vanishes = abs(there.f) <= const.VANISHING * self.fall
            usual = self._is_linear and self._late and not vanishes
            if gain > decay * earlier and not usual:
                self._until_try -= 1
                self._direction = step.x if self._until_try <= 0 else None
            self._tests *= self._late
        if self.settings.gtol is not None:
            return
        slowing = self._slowing(here, there)
        if finish and gain:
            finish.record(there, step, gain, slowing)
        self._near = bool(
            finish and gain and finish.is_reached(there, step, self.fall, noise)
        ) or self._next_step_is_negligible(there, step, gain, slowing)

    @property
    def _is_linear(self) -> bool:
        return bool(self._finish and self._finish.is_linear)

    def _slowing(self, here: Point, there: Point) -> float:
        """The next step is expected to be shorter, as the gradient is."""
        if not (self._late or there.objective.has_hessian):  # secants end gradually
            return 1.0
        before = self._units.slope_of(here.projected_gradient)
        after = self._units.slope_of(there.projected_gradient)
        return after / before if after < before else 1.0

    def _next_step_is_negligible(
        self, point: Point, step: Step, gain: float, slowing: float
    ) -> bool:
        settings, eps = self.settings, self._eps
        ahead = -step.value * slowing * slowing
        # One step of L-BFGS says little of the decrease that is left.
        telling = not (self._is_linear and gain)
        finish = self._finish
        if telling:
            size = finish.size(point, step, self.fall) if finish else abs(point.f)
            if ahead <= shared.UNSEEN * eps * size:
                return True
        given = gain and (settings.ftol or settings.xtol)
        given = given and (not finish or finish.is_fast)
        if given and settings.allow(point, slowing * step.x, ahead):
            return True
        if ahead > eps**X_DIGITS * self.fall > 0:
            return False
        # Along a flat direction the steps stay as long as the radius allows.
        flat = -step.value <= eps**X_DIGITS * self.fall
        if telling and flat and (step.hits_boundary or not gain):
            return True
        share = (
            np.abs(step.x) / (np.abs(point.x) + shared.SHORT_MOVE * point.reach)
        ).max()
        return bool(
            share * slowing
            <= eps ** const.NEGLIGIBLE_STEP[point.objective.has_gradient]
        )

    def model_failed(self) -> None:
        """If L-BFGS fails late, noise in the gradient may have ended the run."""
        self._near |= self._late and self._is_linear

    def jumped(self, gain: float) -> None:
        self.fall, self._tested = self.fall + gain, None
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
        else:  # the Newton step of a large problem is too dear to solve for twice
            again = self._finish and point.x is self._tested
            due = (self._near or slow) and self._wait <= 0 and not again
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
        self._tested = here.x if there is here else None
        if self._near:
            self._wait = 0
        else:
            self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1

    def resume(self, settings: Settings) -> None:
        self.settings, self._near, self._wait = settings, True, 0
        self._tested = None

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
