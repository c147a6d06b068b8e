"""The history of a run. It says when to test, and never what the answer is."""

import math
from collections import deque
from enum import Enum, auto

import numpy as np

from ..._engines.interface import Step
from ..._linalg.types import Array
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from ..settings import Settings
from ..stop import Stop
from .optimality.tolerance import TIGHT, UNSEEN, has_underflowed, is_enough
from .probes import prolong, towards_zero, within_reach
from .units import Units

# All empirical.
_LATE = 1e-6  # a run is late once its steps gain under this share of its fall
_SHORT = 1e-3  # a move is short below this share of the reach
# The next step looks negligible within these powers of the precision, without a
# gradient and with one. A Hessian from gradients has to last over that step.
_NEAR = 0.45, 0.6
_LINGER = 5  # so many verdicts with no real gain between show that the run is slow
_WINDOW, _LINEAR = 4, 1e-5  # Newton's method cuts its gains by more in so many steps
# f has run away once it has fallen, or x has grown, this many times.
_RUNAWAY_FALL, _RUNAWAY_GROWTH = 1e100, 1e30
_RAN_AWAY = 1e10  # rounding can stop it sooner, so less will do where it stops anyway


class Occasion(Enum):
    """Why the verdict is asked for."""

    NEAR = auto()  # the next step looks negligible
    SLOW = auto()  # the steps have long gained next to nothing, or none are left
    STALLED = auto()  # f refuses them


class History:
    """`fall` is the sum of the gains, which counts those below the noise of f too."""

    def __init__(self, point: Point, settings: Settings, units: Units) -> None:
        self._f0, self.settings, self.fall = point.f, settings, 0.0
        self._first_size, self._eps = max(abs(point.f), 1.0), point.objective.eps
        self._units = units
        self._gains: deque[float] = deque(maxlen=2 * _WINDOW)
        self._near = self._late = False
        self._wait, self._patience, self._verdicts = 0, 1, 0
        self._heading: Array | None = None  # kept when a shortcut is to be tried
        self._until_shortcut = self._shortcut_every = _WINDOW

    def record(self, here: Point, there: Point, step: Step, gain: float) -> None:
        """Note a step. If it was rejected, `there` is `here`."""
        self._wait -= 1
        self._late, self._heading = -step.value <= _LATE * self.fall, None
        if gain:
            self.fall += gain
            (gains := self._gains).append(gain)
            earlier = gains[-1 - _WINDOW] if len(gains) > _WINDOW else math.inf
            if gain > (_LINEAR if self._late else 1.0) * earlier:
                self._until_shortcut -= 1
                self._heading = step.x if self._until_shortcut <= 0 else None
            self._verdicts *= self._late
        if self.settings.gtol is None:
            self._near = self._foresee(here, there, step, gain)

    def _foresee(self, here: Point, point: Point, step: Step, gain: float) -> bool:
        """Whether the next step looks negligible: shorter, as the gradient is."""
        settings, slowing = self.settings, 1.0
        if self._late or point.objective.has_hessian:  # secants end gradually
            before = self._units.slope_of(here.projected_gradient)
            after = self._units.slope_of(point.projected_gradient)
            slowing = after / before if after < before else 1.0
        eps, ahead = self._eps, -step.value * slowing * slowing
        if ahead <= UNSEEN * eps * abs(point.f):
            return True
        given = gain and (settings.ftol or settings.xtol)
        if given and is_enough(point, slowing * step.x, ahead, settings):
            return True
        if ahead > eps**TIGHT * self.fall > 0:
            return False
        # Along a flat direction the steps stay as long as the radius allows.
        if -step.value <= eps**TIGHT * self.fall and (step.hits_boundary or not gain):
            return True
        share = (np.abs(step.x) / (np.abs(point.x) + _SHORT * point.reach)).max()
        return bool(share * slowing <= eps ** _NEAR[point.objective.has_gradient])

    def jumped(self, gain: float) -> None:
        self.fall += gain
        self._gains.append(gain)
        self._verdicts *= gain <= _LATE * self.fall

    @property
    def slow(self) -> bool:
        return self._verdicts > _LINGER

    def occasion(self, point: Point, stalled: bool, spent: bool) -> Occasion | None:
        """None unless a verdict is worth its price. If `spent`, it is now or never."""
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
        """After a short move, another verdict is due. Else each wait is longer."""
        if (gtol := self.settings.gtol) is not None:
            self._near = here.g_norm >= gtol
        else:
            short = within_reach(here, there.x - here.x) * _SHORT > 1
            self._near = short and there is not here
        self._verdicts += 1
        if self._near:
            self._wait = 0
        else:
            self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1

    def resume(self, settings: Settings) -> None:
        self.settings, self._near, self._wait = settings, True, 0

    def shortcut(self, point: Point) -> Point | None:
        """Extrapolate steps whose gains hardly fall: late ones, as towards a singular
        minimum or along a tail, and short ones, as away from a pole.
        """
        if (heading := self._heading) is None:
            return None
        self._heading = None
        if not (self._late or within_reach(point, heading) * _SHORT > 1):
            self._until_shortcut = _WINDOW
            return None
        least = NOISE_MARGIN * point.rounding
        found = towards_zero(point, heading, least) or prolong(point, heading, least)
        if found and point.f - found.f < 0.1 * self._gains[-1]:
            found = None
        self._shortcut_every = 1 if found else max(2 * self._shortcut_every, _WINDOW)
        self._until_shortcut = self._shortcut_every
        return found

    def runaway(self, point: Point, ending: bool) -> Stop | None:
        """Whether x has left all scale behind, with f falling for good or fading."""
        fall = (self._f0 - point.f) / self._first_size
        if fall > _RUNAWAY_FALL:
            return Stop.UNBOUNDED
        growth = point.problem.scaling.growth(point.x)
        if not (growth > _RUNAWAY_GROWTH or (ending and min(fall, growth) > _RAN_AWAY)):
            return None
        gains = list(self._gains)
        fades = sum(gains[_WINDOW:]) < 0.5 * sum(gains[:_WINDOW]) and fall < _RAN_AWAY
        return Stop.DRIFT if fades else Stop.UNBOUNDED
