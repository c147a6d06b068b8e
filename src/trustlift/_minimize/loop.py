"""The trust-region loop."""

import math
from collections.abc import Callable

from .._derivatives.calls import OutOfCalls
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .curvature.dense import DenseCurvature
from .settings import Settings
from .step.acceptance import Referee
from .step.descent import Descent
from .step.newton import Newton, OtherSteps, StepFailed
from .step.region import REJECTIONS, Region
from .step.secant import secant_descent
from .step.subproblems import Subproblems
from .stop.evidence import Evidence, Outcome
from .stop.looks import off_a_pole
from .stop.outcomes import Stop
from .stop.progress import Occasion, Progress
from .stop.verdict import verdict


class Loop:
    """One minimisation. `watch` is called after each iteration, and may end it.

    Attributes
    ----------
    point
        The latest accepted point.
    iterate
        Its x, f and g; or those of the one before, if something there was NaN.
    ratio, accepted
        What became of the latest step.
    lowest, checked
        The lowest curvature found here, and the dense Hessian that ended the run.
    fault
        What was not finite, if that ended the run.
    """

    def __init__(
        self,
        point: Point,
        subproblems: Subproblems,
        settings: Settings,
        other_steps: OtherSteps | None,
        watch: Callable[[], bool],
    ) -> None:
        self.point, self.subproblems, self._watch = point, subproblems, watch
        self._settings, subproblems.gtol = settings, settings.gtol or 0.0
        self.region = region = Region(subproblems.units, settings)
        self._newton = Newton(point, subproblems, region, other_steps)
        maxiter = 0 if other_steps else settings.maxiter
        secant = secant_descent(point, subproblems, region, maxiter)
        self._descent: Descent = secant or self._newton
        self.iterate = point.x, math.nan, math.nan * point.x
        self.nit, self.ratio, self.accepted = 0, math.nan, False
        self.lowest, self.fault = math.nan, ""
        self.checked: DenseCurvature | None = None
        self._formed: DenseCurvature | None = None
        self._before: tuple[Array, float, Array] | None = None

    def run(self, settings: Settings | None = None) -> Stop:
        """With new `settings`, go on from where the run has stopped."""
        try:
            if settings:
                self._settings, self.subproblems.gtol = settings, settings.gtol or 0.0
                self._progress.resume(settings)
            else:
                self._begin()
            while (stop := self._iterate_or_escape()) is None:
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
        point, units = self.point, self.subproblems.units
        self.iterate = point.x, point.f, self.iterate[2]
        if not math.isfinite(point.f):
            raise NonFiniteError("the value of fun")
        self._stand_at(point)
        self._referee = Referee(point, self._settings, units)
        self._progress = Progress(point, self._settings, units)

    def _iterate_or_escape(self) -> Stop | None:
        """Beside a pole the Hessian overflows long before the gradient does."""
        try:
            return self._iterate()
        except NonFiniteError:
            lower = self.nit < self._settings.maxiter and off_a_pole(self.point)
            if not (lower and self._jump(lower)):
                raise
            return None

    def _iterate(self) -> Stop | None:
        """Ask for a verdict if it is time; then step, or jump to what a look found."""
        progress, stalled = self._progress, self._referee.stalled
        spent = self.nit >= self._settings.maxiter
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

    def _step(self) -> None:
        here, descent, referee = self.point, self._descent, self._referee
        there, step = descent.propose(here)
        self._before = None
        self.ratio, self.accepted = ratio, accepted = referee.judge(here, there, step)
        if accepted:
            self._move_to(there)
            self._progress.record(here, there, step, referee.gain)
            if not descent.accept(here, there, step, ratio):
                self._climb()
            return
        self._progress.record(here, here, step, 0.0)
        if not descent.reject(here, step, ratio, referee.rejections):
            self._climb()
            if referee.rejections >= REJECTIONS - 1:  # the gradient is in doubt too
                self._stand_at(here.refined())

    def _verdict(self, occasion: Occasion) -> Outcome:
        newton, stalled = self._newton, occasion is Occasion.STALLED
        best = self._descent is newton and not newton.approximate and self.point.careful
        if stalled and not best:
            occasion = Occasion.SLOW  # a stall on lesser derivatives says nothing of f
            self._referee.restart(self.point.f)
            self.region.reopen()
        self._climb()
        if stalled:
            newton.take_care()
        if self.point.objective.lean:
            self._before = None
        self._stand_at(point := self.point.refined())
        shared = self._progress, self.subproblems, self._referee
        outcome = verdict(at := Evidence(point, occasion, *shared, self._formed))
        self.lowest, self.checked, self._formed = at.lowest, None, at.formed
        self.subproblems.factorized |= at.dense
        if isinstance(outcome, Point):
            # Only the first question's moves may call for another verdict at once.
            self._progress.looked(point, outcome if math.isnan(at.lowest) else point)
        elif not math.isnan(at.lowest) and isinstance(at.inner, DenseCurvature):
            self.checked = at.inner
        return outcome

    def _jump(self, there: Point) -> bool:
        """As far as `max_trust_radius` allows, unless f rises there."""
        here, subproblems, region = self.point, self.subproblems, self.region
        if region.longest < math.inf:
            length = subproblems.plain_length(here.x, step := there.x - here.x)
            if length > region.longest:
                there = here.at(here.x + region.longest / length * step)
                if not self._referee.allows(here, there, here.noise):
                    return False
        self._move_to(there)
        if not self._descent.arrive(here, there):
            self._climb()
        length = subproblems.units.length_of(there.x - here.x)
        region.jump(0.0 if subproblems.metric else length)
        self._progress.jumped(max(here.f - there.f, 0.0))
        self._referee.restart(there.f)
        self.ratio, self.accepted = math.nan, True
        return True

    def _climb(self) -> None:
        """Go on from true curvature."""
        self.subproblems.release()
        self._descent.leave()
        self._descent = self._newton

    def _move_to(self, point: Point) -> None:
        before, self.lowest, self._before = self.iterate, math.nan, None
        self._stand_at(point)
        self._before = before

    def _stand_at(self, point: Point) -> None:
        self.point, self.iterate = point, (point.x, point.f, point.g)
