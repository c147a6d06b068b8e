"""When the steps of the constrained method call for the optimality test."""

import math

import numpy as np

from ..._linalg.blas import dot, norm
from ..._optimality.active_constraints import ActiveConstraints
from ..._optimality.constants import X_DIGITS
from ..._optimality.feasibility import resolution
from ..._optimality.inputs import Tolerances
from ..._optimality.local_model import LocalModel
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Accuracy, Point
from .. import constants as shared
from ..ending import Occasion, Outcome
from ..refinement import is_short_move
from . import constants as const
from .least_violation import is_feasible
from .line_search import landing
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
        self._patience, self._decrease = 1, math.inf
        self.reset(math.inf)

    def reset(self, length: float) -> None:
        self.length, self.is_due, self._wait, self._idle = length, False, 0, 0

    @property
    def is_precise(self) -> bool:
        """Whether the next step may be the last, and so must be found accurately."""
        return self.length < const.PRECISE_STEP

    @property
    def is_futile(self) -> bool:
        """Whether the latest tests have led nowhere."""
        return self._idle >= const.FUTILE_TESTS

    @property
    def occasion(self) -> Occasion:
        return Occasion.SLOW if self._idle > shared.MAX_IDLE_TESTS else Occasion.NEAR

    def calls_for_test(
        self, step: ActiveSetStep, tolerances: Tolerances, is_guess: bool, fall: float
    ) -> bool:
        """On a step, before it is taken. A short one on true curvature is taken first,
        and one that `is_guess` is not. `fall` is the decrease of f so far.
        """
        slow, self.length = step.length > const.SLOW_STEP * self.length, step.length
        self._wait -= 1
        if self._wait > 0:
            return False
        if _is_spent(step, fall) or _is_below_noise(step):
            return True
        if is_enough(step, tolerances):
            return True
        if not _is_among_the_last(step, fall):
            return False
        tiny = step.length < step.model.problem.eps**X_DIGITS
        self.is_due = not (is_guess or slow or tiny)
        return not self.is_due

    def tested(self, moved: bool, is_slight: bool, decrease: float) -> None:
        """After a slight move another test is due. With no move, the wait grows."""
        quick, self._decrease = (
            moved and decrease < const.QUICK_FALL * self._decrease,
            decrease,
        )
        self._idle = self._idle + (not quick) if is_slight or not moved else 0
        self.is_due = moved and is_slight
        if not self.length or (moved and not is_slight):
            self.length = math.inf
        if not moved:
            self._wait, self._patience = self._patience, self._patience * 3 // 2 + 1


def gains_little(at: LocalModel, outcome: Outcome, fall: float) -> bool:
    """Whether the better point, if there is one, only refines x."""
    if not (better := outcome.better):
        return True
    point, active = at.point, at.active
    gain = active.f - active.value(better) - active.gap
    if not gain <= max(shared.LATE_GAIN * max(fall, at.size), at.tolerance):
        return False
    return is_short_move(point, better.x - point.x) or not outcome.verdict


def _is_spent(step: ActiveSetStep, fall: float) -> bool:
    """Whether the step changes f by nothing beside its `fall`."""
    model = step.model
    change = max(step.decrement, abs(dot(model.g, step.p[: model.n])))
    return bool(model.g.any() and change * model.f_unit < const.SPENT * fall)


def _is_among_the_last(step: ActiveSetStep, fall: float) -> bool:
    """Whether the step is very short, or gains very little on a settled active set."""
    model, problem, eps = step.model, step.model.problem, step.model.problem.eps
    gain, size = step.decrement * model.f_unit, max(abs(model.point.f), fall)
    # A variable with an offset has a long unit, in which any step looks short.
    short = step.length < eps ** const.NEAR_END[problem.has_gradients]
    if short and (gain <= eps**0.5 * size or step.length < eps**X_DIGITS):
        return True
    if np.abs(step.p * step.active).max() > const.PRECISE_STEP:
        return False
    terms = model.point.lagrangian_error(model.multipliers_out(step.y)) / eps
    terms = min(terms, const.MAX_TERMS * size, const.MAX_TERMS * model.f_unit)
    return gain <= eps**const.LITTLE_GAIN * terms and step.length < const.MAX_STEP


def is_enough(step: ActiveSetStep, tolerances: Tolerances) -> bool:
    """Whether the user's tolerances seem to be met where the step starts."""
    model, point, n = step.model, step.model.point, step.model.n
    if tolerances.gtol is not None:
        slope = point.lagrangian_gradient(model.multipliers_out(step.y))
        error = max(norm(slope * (step.active[:n] == 0)), point.misses(step.y).max())
        return error < tolerances.gtol and not (step.p * step.active)[:n].any()
    if step.system.shift or not step.is_newton or step.length > const.MAX_STEP:
        return False
    decrease = 0.5 * step.decrement + float(np.abs(step.multipliers * step.p).sum())
    return tolerances.allow(point, step.p[:n] * model.d, decrease * model.f_unit)


def last_point(step: ActiveSetStep, tolerances: Tolerances) -> Point | None:
    """If `ftol` or `xtol` is met short of the limits: the end of the step, exactly on
    them. The test then measures its Hessian only once.
    """
    model, here = step.model, step.model.point
    if tolerances.gtol is not None or not is_enough(step, tolerances):
        return None
    on_bounds = not (step.p * step.active)[: model.n].any()
    if on_bounds and (here.misses(step.y) <= resolution(here)).all():
        return None
    near = np.where(step.active != 0, 2 * np.abs(step.p) * model.unit, 0.0)
    active = ActiveConstraints(here, near, model.multipliers_out(step.y))
    other = active.at(landing(model, step.p, step.active), Accuracy.CHECKED)
    no_higher = active.value(other) <= active.f + active.gap
    return other if no_higher and other.is_differentiable else None


def _is_below_noise(step: ActiveSetStep) -> bool:
    """Whether the errors of F hide all that the step would change."""
    model, point = step.model, step.model.point
    error = NOISE_MARGIN * point.lagrangian_error(model.multipliers_out(step.y))
    changes = step.decrement + float(np.abs(step.multipliers * step.p).sum())
    unseen = changes * model.f_unit <= error
    return unseen and is_feasible(point, model.r, const.FEASIBLE)
