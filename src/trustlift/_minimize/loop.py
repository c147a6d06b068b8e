"""The trust-region loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._derivatives.calls import OutOfCalls
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .settings import Settings
from .step.acceptance import Referee
from .step.stepper import StepFailed, Stepper
from .stop.dense import DenseCurvature
from .stop.evidence import Evidence, Outcome
from .stop.outcomes import Stop
from .stop.progress import Occasion, Progress
from .stop.verdict import verdict


class Iterate(NamedTuple):
    x: Array
    f: float
    g: Array


class Loop:
    """One minimisation. `watch` is called after each iteration, and may end it.

    Attributes
    ----------
    point
        The latest accepted point.
    iterate
        What is known of it; or of the one before, if something there was NaN.
    ratio, accepted
        What became of the latest step.
    lowest, checked
        The lowest curvature found here, and the dense Hessian that ended the run.
    fault
        What was not finite, if that ended the run.
    """

    def __init__(
        self, point: Point, stepper: Stepper, watch: Callable[[], bool]
    ) -> None:
        self.point, self.stepper, self._watch = point, stepper, watch
        self.iterate = Iterate(point.x, math.nan, math.nan * point.x)
        self.nit, self.ratio, self.accepted = 0, math.nan, False
        self.lowest, self.fault, self.factorized = math.nan, "", False
        self.checked: DenseCurvature | None = None
        self._formed: DenseCurvature | None = None
        self._before: Iterate | None = None

    def run(self, settings: Settings | None = None) -> Stop:
        """With new `settings`, go on from where the run has stopped."""
        try:
            if settings:
                self.stepper.settings = settings
                self._progress.resume(settings)
            else:
                self._begin()
            while (stop := self._iterate()) is None:
                self.nit += 1
                if self._watch():
                    return Stop.CALLBACK
            return stop
        except OutOfCalls:
            return Stop.MAXFUN
        except StepFailed:
            return Stop.LINALG
        except NonFiniteError as error:
            self.fault, self.lowest = str(error), math.nan
            self.iterate = self._before or self.iterate
            return Stop.NON_FINITE

    def _begin(self) -> None:
        point, settings = self.point, self.stepper.settings
        self.iterate = Iterate(point.x, point.f, self.iterate.g)
        if not math.isfinite(point.f):
            raise NonFiniteError("the value of fun")
        self._stand_at(point)
        self._referee = Referee(point, settings, self.stepper.units)
        self._progress = Progress(point, settings, self.stepper.units)

    def _iterate(self) -> Stop | None:
        """Ask for a verdict if it is time; then step, or jump to what a look found."""
        progress, stalled = self._progress, self._referee.stalled
        spent = self.nit >= self.stepper.settings.maxiter
        if stop := progress.runaway(self.point, stalled or spent):
            return stop
        if occasion := progress.occasion(self.point, stalled, spent):
            outcome = self._verdict(occasion)
            if isinstance(outcome, Stop):
                return outcome
        else:
            outcome = (not spent and progress.shortcut(self.point)) or self.point
        if spent:
            return Stop.MAXITER
        if outcome is not self.point and self._jump(outcome):
            return None
        if stalled and self._referee.stalled:
            return Stop.STALLED
        self._step()
        return None

    def _verdict(self, occasion: Occasion) -> Outcome:
        stepper, stalled = self.stepper, occasion is Occasion.STALLED
        if stalled and (stepper.approximate or not self.point.careful):
            occasion = Occasion.SLOW  # a stall on lesser derivatives says nothing of f
            self._referee.restart(self.point.f)
            stepper.radius.reopen()
        stepper.climb(to_the_top=stalled)
        if self.point.objective.lean:
            self._before = None
        self._stand_at(point := self.point.refined())
        shared = self._progress, stepper.subproblems, self._referee
        outcome = verdict(at := Evidence(point, occasion, *shared, self._formed))
        self.lowest, self.checked, self._formed = at.lowest, None, at.formed
        self.factorized |= at.dense
        if isinstance(outcome, Point):
            # Only the first question's moves may call for another verdict at once.
            self._progress.looked(point, outcome if math.isnan(at.lowest) else point)
        elif not math.isnan(at.lowest) and isinstance(at.inner, DenseCurvature):
            self.checked = at.inner
        return outcome

    def _step(self) -> None:
        here, stepper, referee = self.point, self.stepper, self._referee
        there, step = stepper.propose(here)
        self._before = None
        self.factorized |= step.factorized
        self.ratio, self.accepted = referee.judge(here, there, step)
        if self.accepted:
            self._move_to(there)
            self._progress.record(here, there, step, referee.gain)
            stepper.accept(here, there, step, self.ratio)
        else:
            self._progress.record(here, here, step, 0.0)
            self._stand_at(stepper.reject(here, step, self.ratio, referee.rejections))

    def _jump(self, there: Point) -> bool:
        """As far as `max_trust_radius` allows, unless f rises there."""
        here = self.point
        if (share := self.stepper.share_allowed(here, there)) < 1:
            there = here.at(here.x + share * (there.x - here.x))
            if not self._referee.allows(here, there, here.noise):
                return False
        self._move_to(there)
        self.stepper.jump(here, there)
        self._progress.jumped(max(here.f - there.f, 0.0))
        self._referee.restart(there.f)
        self.ratio, self.accepted = math.nan, True
        return True

    def _move_to(self, point: Point) -> None:
        before, self.lowest, self._before = self.iterate, math.nan, None
        self._stand_at(point)
        self._before = before

    def _stand_at(self, point: Point) -> None:
        self.point, self.iterate = point, Iterate(point.x, point.f, point.g)
