"""The quadratic program of a model, where the active set method alone falls short."""

import numpy as np

from ..._linalg.types import Array
from .active_set import Solvers, active_set_step, projection
from .barrier import FIRST, LAST, Barrier
from .model import ScaledModel
from .optimality.first_order import FirstOrder
from .step import ActiveSetStep
from .tall import tall_step

_STEPS, _SHORT_STEPS = 40, 4  # after more, the rows are taken to conflict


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
    """As `active_set_step`, with two more ways to find the face.

    The multipliers in hand may already serve. And the program of a `convex` model
    can be solved by a barrier of its own, which calls no function.
    """
    kkt, y = solvers.kkt, model.multipliers_in(y)
    if model.is_tall and (step := tall_step(solvers, model, y, active, precise, shift)):
        return step
    step = active_set_step(solvers, model, y, active, patient, precise, shift)
    if step or not model.problem.inequalities:
        return step
    stay = projection(kkt, model, np.zeros(active.size), y, active) if precise else None
    if stay and FirstOrder(stay).is_level:
        return stay
    if convex and not model.W.product:
        return by_barrier(solvers, model)
    return None


def by_barrier(solvers: Solvers, model: ScaledModel) -> ActiveSetStep | None:
    """The face is tried each time that μ has fallen by three digits."""
    kkt, barrier = solvers.kkt, Barrier(model, np.zeros(model.unit.size), FIRST)
    short, next_try = 0, 1e-3 * FIRST
    for _ in range(_STEPS):
        share = barrier.solve_step(kkt, model)
        if (short := short + (share < 0.01)) > _SHORT_STEPS:
            break
        if share > 0.5 and barrier.share < next_try:
            y, active = model.multipliers_in(barrier.y), barrier.active_set(model)
            step = active_set_step(solvers, model, y, active, False)
            if not step and barrier.share < 1e-9:
                target = (barrier.w - model.point.w) / model.unit
                step = projection(kkt, model, target, y, active)
            if step or barrier.share < 10 * LAST:
                return step
            next_try = 1e-3 * barrier.share
    return None
