"""The step for many inequalities on few variables.

A step crosses thousands of them, so to hold all that it crosses never settles, and a
barrier takes more steps the more there are. The dual active set method suits them.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg.blas import dot
from ..._linalg.dual_active_set import solve_tall
from ..._linalg.types import Array
from ..._quadratic.kkt.model import ScaledModel
from . import constants as const
from .active_set import Solvers, active_set_step
from .step import ActiveSetStep


def tall_step(
    solvers: Solvers,
    model: ScaledModel,
    y: Array,
    active: Array,
    precise: bool,
    shift: float,
) -> ActiveSetStep | None:
    """From the guess `active`. None if the linearised constraints conflict."""
    n, fixed = model.n, model.problem.fixed

    def newton_step(active: Array) -> ActiveSetStep | None:
        return active_set_step(
            solvers, model, y, active, False, precise, shift, rounds=1
        )

    if np.count_nonzero(active[~fixed]) <= n and (step := newton_step(active)):
        return step
    product = model.W.product
    W = np.array([product(e) for e in np.eye(n)]) if product else model.W.dense()
    values, vectors = np.linalg.eigh(0.5 * (W + W.T))
    flat = const.MIN_CURVATURE * max(values[-1], 1.0)
    exact = not shift and bool(values[0] >= -flat)
    values = np.maximum(
        np.maximum(values, -const.REFLECTED_CURVATURE * values) + shift, flat
    )
    root = vectors / np.sqrt(values)
    stack: Any = np.vstack if model.dense else partial(sparse.vstack, format="csr")
    A = stack([np.eye(n) if model.dense else sparse.eye_array(n), model.J])
    limits, guess = (model.below, model.above), np.flatnonzero(active)
    if not (found := solve_tall(root, model.g, A, limits, model.rounding, guess)):
        return None
    p, active, multipliers = found
    active = np.where(fixed, -1.0, active)
    if step := newton_step(active):
        return step
    # W may be indefinite on this face. Or its normals are so nearly dependent, as
    # neighbours on a fine grid are, that only the dual method's QR factors resolve it.
    system = solvers.kkt.convex(model, np.zeros(active.size), active != 0, shift)
    decrement = dot(values, (p @ vectors) ** 2)
    whole = model.to_limits(active, A @ p)
    return ActiveSetStep(
        model, system, whole, multipliers[n:], decrement, active, multipliers, exact
    )
