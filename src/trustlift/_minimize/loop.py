"""The trust-region loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._derivatives.objective import Objective
from .._engines.interface import Step
from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError
from .._linalg.types import EPS, Array
from .._subproblem.model import Model
from .acceptance import Referee
from .curvature import Curvature, Verdict, check_curvature
from .radius import Radius

# All empirical. f counts as unbounded once it has fallen, or x has grown, this far.
_UNBOUNDED_FALL = 1e100
_UNBOUNDED_GROWTH = 1e30
# Rounding can stop a runaway sooner, so less will do where the run ends anyway.
_RAN_AWAY = 1e10
# Steps that may be spent on curvature which is already within the tolerance.
_SHALLOW_STEPS = 12


class Stop(Enum):
    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    ROUNDED_GRADIENT = 3
    LINALG = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    UNCERTIFIED = 7
    CALLBACK = 8


@dataclass(frozen=True)
class Settings:
    gtol: float
    curvature_tol: float | None
    maxiter: float
    initial_radius: float
    max_radius: float
    eta: float


class Iterate(NamedTuple):
    x: Array
    f: float
    g: Array


class Loop:
    """One minimisation. `watch` sees it after each iteration, and may end it.

    Attributes
    ----------
    point
        The latest accepted point at which nothing was NaN.
    ratio, accepted
        The verdict on the latest step.
    curvature
        The second-order test at `point`, if it was made.
    fault
        What was not finite, if that ended the run.
    """

    def __init__(
        self,
        model: Model,
        objective: Objective,
        settings: Settings,
        take_step: Callable[[Model, float], Step],
        watch: Callable[["Loop"], bool],
    ) -> None:
        self._model, self._objective, self._settings = model, objective, settings
        self._take_step, self._watch = take_step, watch
        self.point = Iterate(model.x, model.f, np.full(model.x.size, math.nan))
        self._before: Iterate | None = None
        self._referee = Referee(model.f, settings.eta)
        self._origin = (model.f, norm(model.x))
        self._shallow_steps = 0
        self.radius = Radius(settings.initial_radius, settings.max_radius)
        self.nit = 0
        self.ratio, self.accepted = math.nan, False
        self.curvature: Curvature | None = None
        self.fault = ""
        self.factorized = False

    def run(self) -> Stop:
        try:
            if not math.isfinite(self._model.f):
                raise NonFiniteError("the value of fun")
            self._move_to(self._model)
            self._before = None
            while (stop := self._stop_reason() or self._iterate()) is None:
                if self._watch(self):
                    return Stop.CALLBACK
        except NonFiniteError as error:
            self.fault = str(error)
            self.point, self.curvature = self._before or self.point, None
            return Stop.NON_FINITE
        return stop

    def _move_to(self, model: Model) -> None:
        self._before, self.point = self.point, Iterate(model.x, model.f, model.g)
        self._model, self.curvature = model, None

    def _stop_reason(self) -> Stop | None:
        model, settings, objective = self._model, self._settings, self._objective
        stationary = model.g_norm < settings.gtol or model.g_norm == 0
        stalled = self._referee.stalled or self.radius.value == 0
        if (stationary or stalled) and self._improve_derivatives(stalled):
            return self._stop_reason()
        out_of_steps = self.nit >= settings.maxiter
        if stationary:
            if objective.gradient_error(model.f) > settings.gtol:
                return Stop.ROUNDED_GRADIENT
            verdict = self._check_curvature()
            self._shallow_steps += verdict is Verdict.SHALLOW
            tired = stalled or out_of_steps or self._shallow_steps > _SHALLOW_STEPS
            if verdict is Verdict.MINIMUM or (verdict is Verdict.SHALLOW and tired):
                return Stop.CONVERGED
            if verdict is Verdict.UNKNOWN:
                return Stop.UNCERTIFIED
        if self._unbounded(stalled or out_of_steps):
            return Stop.UNBOUNDED
        if stalled:
            return Stop.STALLED
        return Stop.MAXITER if out_of_steps else None

    def _improve_derivatives(self, stalled: bool) -> bool:
        """Before stopping on approximate derivatives, try again with better ones."""
        model, objective = self._model, self._objective
        refined = objective.refine_gradient(model.f, self._settings.gtol)
        if not ((stalled and objective.drop_quasi_newton()) or refined):
            return False
        self._move_to(Model(model.chain, model.x))
        self._referee.forget_gradients()
        self.radius.reopen(EPS**0.5 * max(1.0, norm(model.x)))
        return True

    def _unbounded(self, ending: bool) -> bool:
        f0, x0_norm = self._origin
        fall = (f0 - self._model.f) / max(1.0, abs(f0))
        growth = norm(self._model.x) / max(1.0, x0_norm)
        if ending and min(fall, growth) > _RAN_AWAY:
            return True
        return fall > _UNBOUNDED_FALL or growth > _UNBOUNDED_GROWTH

    def _check_curvature(self) -> Verdict:
        if self.curvature is None:
            settings = self._settings
            self.curvature = check_curvature(
                self._model, self._objective, settings.gtol, settings.curvature_tol
            )
        return self.curvature.verdict

    def _iterate(self) -> Stop | None:
        model = self._model
        # Other classes cannot be relied on to leave a saddle.
        take_step = self._take_step if self.curvature is None else Model.step
        try:
            step = take_step(model, self.radius.value)
        except np.linalg.LinAlgError:
            if take_step is Model.step:  # then it is the user's own
                raise
            return Stop.LINALG
        self._before = None
        self.factorized |= step.factorized
        trial = Model(model.chain, model.x + step.x)
        self.ratio, self.accepted = self._referee.judge(
            model, trial, step, self._objective.f_eps
        )
        self.radius.update(step, self.ratio, dot(model.g, step.x))
        self.nit += 1
        if self.accepted:
            self._move_to(trial)
        elif trial.f == model.f and np.array_equal(trial.x, model.x):
            self.radius.value = 0.0
        return None
