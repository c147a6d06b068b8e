"""The trust-region loop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .acceptance import Referee
from .curvature import Curvature
from .examination import Examiner, Way
from .memory import Memory
from .model import Model
from .radius import Radius
from .settings import Settings
from .steps import Move
from .stop_by_default import NewtonTest
from .stop_on_gtol import GradientTest
from .stopping import FirstOrderTest, Stop
from .valleys import Valleys

# All empirical. f counts as unbounded once it has fallen, or x has grown, this far.
_UNBOUNDED_FALL = 1e100
_UNBOUNDED_GROWTH = 1e30
# Rounding can stop a runaway sooner, so less will do where the run ends anyway.
_RAN_AWAY = 1e10
_SETTLING = 4  # a saddle this few iterations after another keeps its radius


class Iterate(NamedTuple):
    x: Array
    f: float
    g: Array


class Loop:
    """One minimisation. `watch` sees it after each iteration, and may end it.

    `other_steps`, if given, takes the place of ours, except away from a saddle.

    Attributes
    ----------
    model
        The model at the latest accepted point.
    iterate
        That point, or the one before it if something there was NaN.
    ratio, accepted
        The verdict on the latest step.
    lowest
        The lowest curvature found at the point, if it was checked.
    checked
        The Hessian that the final test read, if there was one.
    fault
        What was not finite, if that ended the run.
    """

    def __init__(
        self,
        point: Point,
        memory: Memory,
        settings: Settings,
        other_steps: Callable[[Model, float], Move] | None,
        watch: Callable[["Loop"], bool],
    ) -> None:
        self._objective, self._memory = point.objective, memory
        self._settings = settings
        self._other_steps, self._watch = other_steps, watch
        gtol = settings.gtol
        self._test: FirstOrderTest = (
            NewtonTest(point.x, not other_steps) if gtol is None else GradientTest(gtol)
        )
        self._examiner = Examiner(self._test, memory, gtol, settings.curvature_tol)
        self.model = Model(point, memory, gtol)
        self._valleys = Valleys(memory, gtol)
        self.iterate = Iterate(
            point.x, point.f, np.broadcast_to(math.nan, point.x.size)
        )
        self._before: Iterate | None = None
        self._referee = Referee(point.f, settings.eta)
        self._origin, self._first_slope = (point.f, norm(point.x)), math.nan
        self._way: Array | Point | None = None  # out of a point that is no minimum
        self._fresh = True  # whether the units have yet to see this model
        self.radius = Radius(settings.initial_radius)
        self.nit = self._reopen_at = 0
        self.ratio, self.accepted, self.lowest = math.nan, False, math.nan
        self.fault, self.factorized = "", False
        self.checked: Curvature | None = None

    def run(self) -> Stop:
        try:
            if not math.isfinite(self.iterate.f):
                raise NonFiniteError("the value of fun")
            self._stay(self.model.point)
            self._first_slope = self.model.g_norm
            while (stop := self._stop_reason() or self._step()) is None:
                if self._watch(self):
                    return Stop.CALLBACK
        except NonFiniteError as error:
            self.fault = str(error)
            self.iterate, self.lowest = self._before or self.iterate, math.nan
            return Stop.NON_FINITE
        return stop

    def _stay(self, point: Point) -> None:
        """Model the current point anew."""
        self.iterate = Iterate(point.x, point.f, point.g)
        self.model = self.model.at(point)
        self._fresh = True

    def _stop_reason(self) -> Stop | None:
        stalled = self._referee.stalled or self.radius.value == 0
        if stalled and self._improve_derivatives(True):
            stalled = False
        spent = self.nit >= self._settings.maxiter
        if self._unbounded(ending := stalled or spent):
            return Stop.UNBOUNDED
        if self._way is None or ending:
            if self._test.near(self.model.point, self.model.g_norm, stalled, ending):
                way = self._examine(stalled, ending)
            else:
                way = self._test.shortcut(self.model.point)
            if isinstance(way, Stop):
                # Far enough out, the rounding of x hides any slope.
                steep = self.model.g_norm > 1e-6 * self._first_slope > 0
                level = way in (Stop.CONVERGED, Stop.DRIFT)
                hidden = level and steep and self._unbounded(True)
                return Stop.UNBOUNDED if hidden else way
            self._way = way
        if stalled and self._way is None:
            return Stop.STALLED
        return Stop.MAXITER if spent else None

    def _examine(self, stalled: bool, ending: bool) -> Way:
        self._improve_derivatives(False)
        self._memory.release()
        self.model = model = self.model.at(self.model.point)  # without its solver
        point, refuted = model.point, stalled and self._way is not None
        way, self.lowest, self.checked = self._examiner.examine(
            point, model.g_norm, stalled, ending, refuted
        )
        self.factorized |= self._memory.is_small(point)
        if isinstance(way, np.ndarray):
            if refuted:
                return Stop.STALLED
            self._memory.follow(way)
            self._referee.restart(point.f)
            # Soon after another escape, the radius already suits this one.
            if stalled or self.nit >= self._reopen_at:
                self.radius.reopen(model.length_of(way) / norm(way), widest=True)
                self.radius.reopen(model.least_radius)
        return way

    def _improve_derivatives(self, stalled: bool) -> bool:
        """Before stopping on approximate derivatives, try again with better ones."""
        objective, point = self._objective, self.model.point
        dropped = stalled and objective.drop_models()
        if objective.exact or (point.careful and not dropped):
            return False
        objective.take_care(for_good=stalled)
        self._stay(point := point.afresh())
        if stalled:
            point.measure_noise()
        self._referee.forget_gradients()
        self.radius.reopen()
        return True

    def _unbounded(self, ending: bool) -> bool:
        (f0, x0_norm), (x, f, _) = self._origin, self.iterate
        fall, growth = (f0 - f) / max(1.0, abs(f0)), norm(x) / max(1.0, x0_norm)
        if ending and min(fall, growth) > _RAN_AWAY:
            return True
        return fall > _UNBOUNDED_FALL or growth > _UNBOUNDED_GROWTH

    def _step(self) -> Stop | None:
        way, point, longest = self._way, self.model.point, self._settings.max_radius
        if isinstance(way, Point):
            self._way = None
            if norm(way.x - point.x) <= longest:
                self._jump(way)
                return None
            way = way.x - point.x
        if self.radius.untried:
            longest = min(longest, self._settings.initial_radius or math.inf)
        if way is not None:
            self.radius.start(self.model.length_of(way) / norm(way))
            move = self.model.escape(way, self.radius.value, longest)
            self._reopen_at = self.nit + _SETTLING
        elif self._other_steps:
            self.radius.start(1.0)
            try:
                move = self._other_steps(self.model, min(self.radius.value, longest))
            except np.linalg.LinAlgError:
                return Stop.LINALG
        else:
            move = self._propose(longest)
        self._before = None
        self._judge(move)
        return None

    def _propose(self, longest: float) -> Move:
        model, radius, given = self.model, self.radius, self._settings.initial_radius
        if self._fresh and not (given and radius.untried):
            self._fresh, before = False, self._before
            radius.rescale(model.review_units(before and model.point.x - before.x))
        if not self.nit or math.isnan(radius.value):
            radius.value = model.first_radius(None if self.nit else given)
        move = model.step(radius.value, longest)
        return self._valleys.amend(model, move, self.nit, longest)

    def _judge(self, move: Move) -> None:
        model, step, objective = self.model, move.step, self._objective
        point, unit = model.point, self._memory.unit
        objective.advance()
        trial = model.at(move.point or Point(objective, move.x))
        self.ratio, self.accepted = self._referee.judge(model, trial, step)
        self.nit, self.factorized = self.nit + 1, self.factorized or step.factorized
        self._memory.note(step, self.ratio)
        renewed = not self.accepted and objective.reconsider(
            point, self._referee.rejections
        )
        if not renewed:  # else the derivatives were at fault, and not the radius
            plain = step.length if unit is None else norm(step.x)
            slope = dot(point.g, step.x)
            self.radius.update(step, self.ratio, slope, plain, self._memory.by_size)
        if self.accepted:
            slope = model.scaled_g_norm(unit)
            del model, point
            self._arrive(
                trial, step.x if move.point is None else move.x - self.iterate.x
            )
            slowing = min(trial.scaled_g_norm(unit) / slope, 1.0) if slope else 1.0
            self._test.record(trial.point, step, -self.ratio * step.value, slowing)
            return
        self._test.record(point, step, 0.0, 1.0)
        if trial.point.f == point.f and np.array_equal(move.x, point.x):
            self.radius.value = 0.0
        elif renewed:
            self._stay(point.afresh() if objective.careful > point.careful else point)

    def _jump(self, lower: Point) -> None:
        """Move to a point that a look at f has found."""
        step = Step(lower.x - self.iterate.x, lower.f - self.iterate.f, 0.0, 0.0, False)
        self._objective.drop_secant()
        self._arrive(self.model.at(lower), step.x)
        self._test.record(lower, step, -step.value, 1.0)
        self._referee.restart(lower.f)
        self.radius.reopen(self.model.length_of(step.x))
        self.nit, self.ratio, self.accepted = self.nit + 1, math.nan, True

    def _arrive(self, model: Model, step: Array) -> None:
        point = model.point
        self._before, self.iterate = self.iterate, Iterate(point.x, point.f, point.g)
        self.model, self._fresh, self._way, self.lowest = model, True, None, math.nan
        self._memory.arrive(step, point.g, self._before.g)
