"""The history of a run. It says when to look, and never what the answer is."""

import math
from collections import deque

import numpy as np

from ..._derivatives.noise import MARGIN
from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.types import Array
from ..settings import Settings
from .outcomes import Stop
from .probe import probe, ray, towards_zero, within_reach
from .tolerance import LOOSE, TIGHT, UNSEEN, has_underflowed, is_enough

# All empirical. Below these shares of the fall of f, a run is late, and all but ended.
_LATE, _ENDED = 1e-6, 1e-9
# The next step is negligible within these powers of the precision, without a gradient
# and with one. Without, its decrease may also be so many times larger.
_NEAR, _SOONER = (0.45, 0.6), 1e3
_LINGER = 20  # so many steps within the loose tolerance show that convergence is slow
_WINDOW, _LINEAR = (
    4,
    1e-5,
)  # so many steps that cut their gains by less are not Newton's
# f has run away once it has fallen, or x has grown, this many times.
_RUNAWAY_FALL, _RUNAWAY_GROWTH = 1e100, 1e30
_RAN_AWAY = 1e10  # rounding can stop it sooner, so less will do where it stops anyway


class Progress:
    """Attributes
    ----------
    fall
        The sum of the decreases, which counts those below the noise of f too.
    """

    def __init__(self, point: Point, settings: Settings) -> None:
        self._f0, self.settings, self.fall = point.f, settings, 0.0
        self._gains: deque[float] = deque(maxlen=2 * _WINDOW)
        self._decrease = math.inf  # what the latest step promised
        self._promising = False
        self._heading: Array | None = None  # kept when a look ahead is due
        self._wait, self._patience, self._lingering = 0, 1, 0
        self._until_look = self._look_every = _WINDOW
        self._work = self._ended_at = 0

    def record(self, point: Point, step: Step, gain: float, slowing: float) -> None:
        """Note a step that led to `point`, and multiplied the gradient by `slowing`."""
        self._decrease = decrease = -step.value
        self._wait, self._heading = self._wait - 1, None
        if gain:
            self.fall += gain
            self._gains.append(gain)
        self._promising, settings = False, self.settings
        if gain and settings.gtol is None and (settings.ftol or settings.xtol):
            ahead = slowing * step.x, slowing * slowing * decrease
            if is_enough(point, *ahead, settings):
                self._promising = True
                return
        if decrease * slowing * slowing > _LATE * self.fall:
            self._ended_at = 0
            self._lingering *= not gain
            if gain or self.fall:
                return
        if gain and decrease <= _LATE * self.fall:
            self._until_look -= 1
            gains = self._gains
            linear = len(gains) > _WINDOW and gain > _LINEAR * gains[-1 - _WINDOW]
            self._heading = step.x if linear and self._until_look <= 0 else None
        if settings.gtol is None:
            self._foresee(point, step, gain, slowing)

    def jumped(self, gain: float) -> None:
        self.fall += gain
        self._gains.append(gain)
        if gain > _LATE * self.fall:
            self._ended_at = self._lingering = 0

    def _foresee(self, point: Point, step: Step, gain: float, slowing: float) -> None:
        """Each step estimates the next. Once that looks negligible, it is time."""
        objective, decrease = point.objective, -step.value
        eps, calls = objective.eps, objective.calls
        self._work = calls.nfev + calls.njev + calls.nhev
        if decrease <= _ENDED * self.fall:
            self._ended_at = self._ended_at or self._work
        # A differenced gradient is dear, and the verdict's own step goes the last way.
        sooner = 1.0 if calls.has_gradient else _SOONER
        seen = min(abs(point.f), self.fall if calls.has_gradient else math.inf)
        self._promising = decrease * slowing * slowing <= sooner * UNSEEN * eps * seen
        if self._promising or decrease * slowing * slowing > eps**TIGHT * self.fall > 0:
            return
        reach = objective.sizes.reach(point.x)
        share = float((np.abs(step.x) / (np.abs(point.x) + 1e-3 * reach)).max())
        self._promising = share * slowing <= eps ** (_NEAR[calls.has_gradient])
        if decrease <= eps**TIGHT * self.fall:
            # Along a flat direction the steps stay as long as the radius allows.
            self._promising |= step.hits_boundary or not gain
            self._lingering += share <= eps**LOOSE or decrease <= eps**0.7 * seen

    @property
    def slow(self) -> bool:
        """Whether the run has long been all but over, as at a singular minimum."""
        worn = self._ended_at and self._work > 3 * self._ended_at + 1000
        return self._lingering > _LINGER or bool(worn)

    def near(self, point: Point, spent: bool) -> bool:
        """Whether a verdict is worth its price. If `spent`, it is now or never."""
        if (gtol := self.settings.gtol) is not None:
            return point.g_norm < gtol or point.g_norm == 0
        if has_underflowed(point, self.fall):
            return True
        if point.g_norm == 0 or (spent and self._decrease <= _ENDED * self.fall):
            return True
        return (self._promising or self.slow) and (self._wait <= 0 or spent)

    def looked(self, again: bool) -> None:
        """Unless it is to be looked at `again` at once, each wait is longer."""
        self._wait = 0 if again else self._patience
        self._patience = self._patience if again else self._patience * 3 // 2 + 1
        self._promising = again
        self._lingering += _WINDOW * again

    def shortcut(self, point: Point) -> Point | None:
        """A point far down the way that a late, slow run is going."""
        heading, self._heading = self._heading, None
        if heading is None:
            return None
        least, enough = MARGIN * point.rounding, point.f - 0.1 * self._gains[-1]
        found = towards_zero(point, heading, least)
        # Outwards along x is where a separated classifier goes.
        for direction in (2 * heading, point.x / 4):
            if (found is None or found.f > enough) and direction.any():
                last = within_reach(point, direction, outwards=True)
                found = probe(point, ray(point, direction), 1.0, last, least, 2.0).lower
        found = found if found and found.f <= enough else None
        self._look_every = 1 if found else max(2 * self._look_every, _WINDOW)
        self._until_look = self._look_every
        return found

    def runaway(self, point: Point, ending: bool) -> Stop | None:
        """Whether x has left all scale behind, with f falling for good or fading."""
        fall = (self._f0 - point.f) / max(1.0, abs(self._f0))
        if fall > _RUNAWAY_FALL:
            return Stop.UNBOUNDED
        growth = point.objective.sizes.growth(point.x)
        if not (growth > _RUNAWAY_GROWTH or (ending and min(fall, growth) > _RAN_AWAY)):
            return None
        gains = list(self._gains)
        fades = sum(gains[_WINDOW:]) < 0.5 * sum(gains[:_WINDOW]) and fall < _RAN_AWAY
        return Stop.DRIFT if fades else Stop.UNBOUNDED
