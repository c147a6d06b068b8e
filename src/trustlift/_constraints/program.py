"""The quadratic program of a model, where the active set method alone falls short."""

import numpy as np

from .._linalg.types import Array
from .active import active_step, projection
from .barrier import FIRST, LAST, Barrier
from .model import Model
from .state import State
from .step import FaceStep
from .tall import tall_step
from .verdict import Verdict

_STEPS, _SHORT_STEPS = 40, 4  # after more, the rows are taken to conflict


def face_step(
    state: State,
    model: Model,
    side: Array,
    patient: bool,
    precise: bool,
    shift: float = 0.0,
) -> FaceStep | None:
    """As `active_step`, with two more ways to find the face.

    The multipliers in hand may already serve. And a secant model is convex, so its
    program can be solved by a barrier of its own, which calls no function.
    """
    systems, y = state.systems, model.multipliers_in(state.y)
    if model.problem.is_tall and (
        step := tall_step(state, model, side, precise, shift)
    ):
        return step
    step = active_step(systems, state.tangent, model, y, side, patient, precise, shift)
    if step or not model.problem.has_interior:
        return step
    stay = projection(systems, model, np.zeros(side.size), y, side) if precise else None
    if stay and Verdict(stay, state.scale).is_level:
        return stay
    if state.hessians.guessing and not model.W.product:
        return by_barrier(state, model)
    return None


def by_barrier(state: State, model: Model) -> FaceStep | None:
    """The face is tried each time that μ has fallen by three digits."""
    systems, barrier = state.systems, Barrier(model, np.zeros(model.unit.size), FIRST)
    short, next_try = 0, 1e-3 * FIRST
    for _ in range(_STEPS):
        share = barrier.solve_step(systems, model)
        if (short := short + (share < 0.01)) > _SHORT_STEPS:
            break
        if share > 0.5 and barrier.share < next_try:
            y, side = model.multipliers_in(barrier.y), barrier.sides(model)
            step = active_step(systems, state.tangent, model, y, side, False)
            if not step and barrier.share < 1e-9:
                target = (barrier.w - model.sample.w) / model.unit
                step = projection(systems, model, target, y, side)
            if step or barrier.share < 10 * LAST:
                return step
            next_try = 1e-3 * barrier.share
    return None
