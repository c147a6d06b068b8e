"""The trust-region loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._derivatives.calls import OutOfCalls
from .._derivatives.point import Point
from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .settings import Settings
from .step.acceptance import Referee
from .step.bounds import Move
from .step.stepper import StepFailed, Stepper
from .stop.curvature import Curvature
from .stop.outcomes import Continue, Escape, Finish, MoveTo, Outcome, Stop
from .stop.progress import Progress
from .stop.verdict import Circumstances, Verdict

_THOROUGH_ESCAPES = 12  # later ones need curvature beyond the tolerance; empirical
_CONTINUE = Continue()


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
        self,
        point: Point,
        stepper: Stepper,
        settings: Settings,
        watch: Callable[[], bool],
    ) -> None:
        self.point, self.stepper = point, stepper
        self._settings, self._watch = settings, watch
        unknown = np.broadcast_to(math.nan, point.x.size)
        self.iterate = Iterate(point.x, math.nan, unknown)
        self.nit, self.ratio, self.accepted = 0, math.nan, False
        self.lowest = math.nan
        self.checked: Curvature | None = None
        self.fault, self.factorized, self._escapes = "", False, 0
        self._before: Iterate | None = None
        self._escape: Escape | None = None  # kept until a step along it is accepted
        self._formed_at: Point | None = None

    def run(self, settings: Settings | None = None) -> Stop:
        """With new `settings`, go on from where the run has stopped."""
        try:
            if settings:
                self._resume(settings)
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

    def _iterate(self) -> Stop | None:
        match self._examine():
            case Finish(stop):
                return stop
            case _ if self.nit >= self._settings.maxiter:
                return Stop.MAXITER
            case MoveTo(point):
                self._jump(point)
            case Escape(direction):
                self._try(self.stepper.escape(self.point, direction))
            case Continue():
                self._try(self.stepper.propose(self.point))
        return None

    def _begin(self) -> None:
        point, settings = self.point, self._settings
        self.iterate = self.iterate._replace(f=point.f)
        if not math.isfinite(point.f):
            raise NonFiniteError("the value of fun")
        self._stand_at(point)
        # To meet the user's own gtol, f may have to end a rounding above its start.
        ceiling = point.f if settings.gtol is None else math.inf
        self._referee = Referee(point.f, settings.eta, ceiling, self.stepper.units)
        self._progress = Progress(point, settings)

    def _resume(self, settings: Settings) -> None:
        self._settings = self.stepper.settings = self._progress.settings = settings
        self.stepper.forget_model()
        self._progress.looked(again=True)

    def _examine(self) -> Outcome:
        """The verdict, if the history of the run says that it is time for one."""
        stalled = self._referee.stalled or self.stepper.radius.value == 0
        spent, progress = self.nit >= self._settings.maxiter, self._progress
        if stop := progress.runaway(self.point, stalled or spent):
            return Finish(stop)
        if self._escape and not (stalled or spent):
            return self._escape
        if (stalled and not spent) or progress.near(self.point, spent):
            outcome = self._verdict(stalled, spent)
        elif not spent and (lower := progress.shortcut(self.point)):
            outcome = MoveTo(lower)
        else:
            return _CONTINUE
        return self._limited(outcome, stalled)

    def _verdict(self, stalled: bool, spent: bool) -> Outcome:
        point, stepper, progress = self.point, self.stepper, self._progress
        hessians, old_unit = stepper.hessians, stepper.units.unit
        # A stall on lesser derivatives says nothing about f.
        excused = stalled and (hessians.approximate or not point.careful)
        hessians.renew(stalled)
        if stalled:
            stepper.units.doubt()
        self._before = None if point.objective.lean else self._before
        stepper.forget_model()
        self._stand_at(point := point.refined())
        if excused:
            self._reopen()
        why = Circumstances(
            stalled=stalled and not excused,
            refuted=stalled and self._escape is not None,
            slow=spent or stalled or progress.slow,
            thorough=not spent and self._escapes < _THOROUGH_ESCAPES,
            may_step=not spent,
            fall=progress.fall,
            ran_away=progress.runaway(point, ending=True),
        )
        verdict = Verdict(
            point, why, self._settings, stepper.subproblems, self._referee
        )
        if verdict.dense and point.objective.differenced:
            if self._formed_at and self._formed_at is not point:
                point.inherit(self._formed_at)
            self._formed_at = point if self._settings.gtol is None else None
        outcome = verdict.outcome()
        self.lowest, self.checked = verdict.lowest, None
        if (
            verdict.dense
            and isinstance(outcome, Finish)
            and not math.isnan(self.lowest)
        ):
            self.checked = verdict.inner
        self.factorized |= verdict.dense
        if not isinstance(outcome, Finish):
            stepper.restate(point, old_unit)
            self._escapes += not math.isnan(verdict.lowest)
            progress.looked(
                again=isinstance(outcome, MoveTo) and verdict.is_local(outcome.point)
            )
        return outcome

    def _limited(self, outcome: Outcome, stalled: bool) -> Outcome:
        """Turn a jump beyond `max_trust_radius` into steps, and prepare an escape."""
        self._escape = None
        if isinstance(outcome, MoveTo):
            way = outcome.point.x - self.point.x
            if norm(way) > self.stepper.longest:
                outcome = Finish(Stop.STALLED) if stalled else Escape(way)
        if isinstance(outcome, Escape):
            self._escape = outcome
            self._referee.restart(self.point.f)
            self.stepper.open_for(self.point, outcome.direction, stalled)
        return outcome

    def _try(self, move: Move) -> None:
        here, step, stepper = self.point, move.step, self.stepper
        self._before, self.factorized = None, self.factorized or step.factorized
        there = move.point or here.objective.point(move.x, stepper.hessians.careful)
        blurred = stepper.choose_order(here, step)
        self.ratio, self.accepted = self._referee.judge(here, there, step)
        if self.accepted:
            self._move_to(there)
            before = stepper.units.slope_of(here.projected_gradient)
            after = stepper.units.slope_of(there.projected_gradient)
            stepper.accept(here, there, step, self.ratio)
            slowing = min(after / before, 1.0) if before else 1.0
            sighted = here.objective.calls.has_gradient
            gain = -self.ratio * step.value if sighted else max(here.f - there.f, 0.0)
            self._progress.record(there, step, gain, slowing)
            return
        self._progress.record(here, step, 0.0, 1.0)
        point = stepper.reject(
            here, step, self.ratio, self._referee.rejections, blurred
        )
        if point is not here:
            self._stand_at(point)
        if there.f == here.f and np.array_equal(there.x, here.x):
            stepper.radius.value = 0.0

    def _jump(self, there: Point) -> None:
        """Move to a point that a look at f has found."""
        here, gain = self.point, max(self.point.f - there.f, 0.0)
        self._move_to(there)
        self.stepper.jump(here, there)
        self._progress.jumped(gain)
        self._referee.restart(there.f)
        self.ratio, self.accepted = math.nan, True

    def _move_to(self, point: Point) -> None:
        before = self.iterate
        self.lowest, self._escape, self._before = math.nan, None, None
        self._stand_at(point)
        self._before = before

    def _stand_at(self, point: Point) -> None:
        self.point, self.iterate = point, Iterate(point.x, point.f, point.g)

    def _reopen(self) -> None:
        self._referee.restart(self.point.f)
        self.stepper.radius.reopen()
