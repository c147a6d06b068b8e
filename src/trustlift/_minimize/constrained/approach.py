"""When the steps of the constrained method call for the optimality test."""

import math

import numpy as np

from ..._linalg.blas import dot, norm
from ..._optimality.inputs import Tolerances
from ..._optimality.probes import within_reach
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from .. import constants as shared
from ..ending import Occasion
from . import constants as const
from .least_violation import is_feasible
from .step import ActiveSetStep


class Approach:
    """Attributes
    ----------
    length
        Of the latest Newton step.
    is_due
        Whether the next point is to be tested before a step is computed there.
    """

    def __init__(self) -> None:
        self._first_unit, self._patience = math.nan, 1
        self.reset(math.inf)

    def reset(self, length: float) -> None:
        self.length, self.is_due, self._wait, self._idle = length, False, 0, 0

    @property
    def is_precise(self) -> bool:
        """Whether the next step may be the last, and so must be found accurately."""
        return self.length < const.PRECISE_STEP

    @property
    def occasion(self) -> Occasion:
        return Occasion.SLOW if self._idle > shared.MAX_IDLE_TESTS else Occasion.NEAR

    def calls_for_test(
        self, step: ActiveSetStep, tolerances: Tolerances, is_quasi_newton: bool
    ) -> bool:
        """On a step, before it is taken. A short one on true curvature is taken first."""
        model, problem, eps = step.model, step.model.problem, step.model.problem.eps
        if math.isnan(self._first_unit):
            self._first_unit = model.f_unit
        slow, self.length = step.length > const.SLOW_STEP * self.length, step.length
        self._wait -= 1
        if self._wait > 0:
            return False
        change = max(step.decrement, abs(dot(model.g, step.p[: model.n])))
        spent = model.g.any() and change * model.f_unit < const.SPENT * self._first_unit
        near = eps ** const.NEAR_END[problem.has_gradients]
        if spent or _is_below_noise(step) or is_enough(step, tolerances):
            return True
        if not (step.length < near or _gains_little(step)):
            return False
        self.is_due = not (is_quasi_newton or slow or step.length < eps**0.75)
        return not self.is_due

    def tested(self, here: Point, there: Point | None, is_gain: bool) -> None:
        """After a short move, another test is due. Else each wait is longer."""
        self._idle = 0 if is_gain else self._idle + 1
        self.is_due = bool(there and is_short(here, there))
        if not self.length or (there and not self.is_due):
            self.length = math.inf
        if not there:
            self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1


def is_short(here: Point, there: Point) -> bool:
    return within_reach(here, there.x - here.x) * shared.SHORT_MOVE > 1


def is_enough(step: ActiveSetStep, tolerances: Tolerances) -> bool:
    """Whether the user's tolerances seem to be met where the step starts."""
    model, point, n = step.model, step.model.point, step.model.n
    if tolerances.gtol is not None:
        slope = point.lagrangian_gradient(model.multipliers_out(step.y))
        misses = np.where(step.y != 0, point.slack, np.abs(point.violation))
        error = max(norm(slope * (step.active[:n] == 0)), misses.max())
        return error < tolerances.gtol and not (step.p * step.active)[:n].any()
    if step.system.shift or not step.is_newton or step.length > const.MAX_STEP:
        return False
    decrease = 0.5 * step.decrement + float(np.abs(step.multipliers * step.p).sum())
    return tolerances.allow(point, step.p[:n] * model.d, decrease * model.f_unit)


def _is_below_noise(step: ActiveSetStep) -> bool:
    """Whether the errors of F hide all that the step would change."""
    model, point = step.model, step.model.point
    error = NOISE_MARGIN * point.lagrangian_error(model.multipliers_out(step.y))
    changes = step.decrement + float(np.abs(step.multipliers * step.p).sum())
    return changes * model.f_unit <= error and is_feasible(
        point, model.r, const.FEASIBLE
    )


def _gains_little(step: ActiveSetStep) -> bool:
    """Beside the terms of f. That tells nothing of a step that has limits to reach."""
    model, point = step.model, step.model.point
    if (
        np.abs(step.p * step.active).max() > const.PRECISE_STEP
        or step.length > const.MAX_STEP
    ):
        return False
    terms = max(dot(np.abs(point.g), np.abs(point.x)), min(abs(point.f), model.f_unit))
    return step.decrement * model.f_unit <= point.problem.eps**const.LITTLE_GAIN * terms
