"""The quadratic program of a model, where the active set method alone falls short."""

import numpy as np

from ..._linalg.types import Array
from ..._quadratic.kkt.model import ScaledModel
from . import constants as const
from .active_set import Solvers, active_set_step, projection
from .barrier import Barrier
from .step import ActiveSetStep
from .tall import tall_step


def solve_qp(
    solvers: Solvers,
    model: ScaledModel,
    y: Array,
    active: Array,
    patient: bool,
    precise: bool,
    convex: bool,
    shift: float = 0.0,
) -> ActiveSetStep | None:
    """As `active_set_step`, with more ways to find the active set.

    A tall program has the dual method. At a degenerate solution, the multipliers in
    hand may already serve. The program of a `convex` model can be solved by a barrier
    of its own, which calls no function.
    """
    y = model.multipliers_in(y)
    if model.is_tall and (step := tall_step(solvers, model, y, active, precise, shift)):
        return step
    step = active_set_step(solvers, model, y, active, patient, precise, shift)
    if step or not model.problem.inequalities:
        return step
    if precise and (step := stationary_projection(solvers, model, y, active)):
        return step
    if convex and not model.W.product:
        return by_barrier(solvers, model)
    return None


def stationary_projection(
    solvers: Solvers, model: ScaledModel, y: Array, active: Array
) -> ActiveSetStep | None:
    """The shortest step to the `active` limits, if y accounts for the slope there."""
    step = projection(solvers.kkt, model, np.zeros(active.size), y, active)
    return step if step and _is_level(step) else None


def _is_level(step: ActiveSetStep) -> bool:
    """Whether each entry of the Lagrangian's gradient cancels, beside its own terms or
    the largest term.
    """
    model, point, n = step.model, step.model.point, step.model.n
    eps, y = model.problem.eps, model.multipliers_out(step.y)
    slope = point.lagrangian_gradient(y)
    slope[model.problem.fixed[:n] | (slope * step.active[:n] < 0)] = 0.0
    terms = np.abs(point.g) + np.abs(point.J.T @ y)
    terms += eps**0.25 * model.unscaled.sizes * np.abs(point.x)
    terms += (terms * np.minimum(np.abs(point.x), model.d)).max() / model.horizon
    return bool((np.abs(slope) <= eps**const.LEVEL * terms).all())


def by_barrier(solvers: Solvers, model: ScaledModel) -> ActiveSetStep | None:
    """The active set is tried each time that μ has fallen by three digits."""
    barrier = Barrier(model, np.zeros(model.unit.size), const.FIRST_MU)
    short, next_try = 0, const.CROSSOVER_MU * const.FIRST_MU
    for _ in range(const.MAX_QP_STEPS):
        share = barrier.solve_step(solvers.kkt, model)
        if (short := short + (share < const.SHORT_SHARE)) > const.MAX_SHORT_QP_STEPS:
            break
        if share > 0.5 and barrier.share < next_try:
            y, active = model.multipliers_in(barrier.y), barrier.active_set(model)
            step = active_set_step(solvers, model, y, active, False)
            if not step and barrier.share < const.LATE_MU:
                target = (barrier.w - model.point.w) / model.unit
                step = projection(solvers.kkt, model, target, y, active)
            if step or barrier.share < 10 * const.LAST_MU:
                return step
            next_try = const.CROSSOVER_MU * barrier.share
    return None
