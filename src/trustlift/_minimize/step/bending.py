"""A remedy for a small problem that crawls along a curved valley."""

import math
from contextlib import suppress

import numpy as np

from ..._linalg.blas import norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.frames import Frame
from ..._linalg.matrices import as_dense
from .bounds import Move
from .model import Model

# All empirical.
_TIGHTEST = 300.0  # the curvature of a valley, where lengths are relative changes
_BENDS = 2  # the most corrections of one step
_GOOD = 0.9  # a step with this reduction ratio needs none


def bend(model: Model, move: Move, longest: float, careful: bool) -> Move:
    """Bring the step back to the floor, for as long as that lowers f.

    The part of the gradient there that the model did not foresee is undone by a Newton
    step, damped so that only the stiff directions move.
    """
    here, step, H = model.point, move.step, model.H
    objective, box = here.objective, here.objective.box
    best, expected = objective.at(move.x, careful), here.g + H(step.x)
    frame = Frame(H.n, box.inside(move.x) if box else None, model.unit)
    measurable = -step.value > 100 * here.rounding and frame.size > 0
    for _ in range(_BENDS * measurable):
        if not -math.inf < here.f - best.f < -_GOOD * step.value:
            break
        other = best
        with suppress(NonFiniteError):
            miss = frame.gradient_in(best.g - expected)
            assert H.matrix is not None
            values, vectors = np.linalg.eigh(as_dense(frame.matrix(H.matrix)))
            damping = step.multiplier + 2 * norm(miss) / step.length + 1e-300
            z = vectors @ (miss @ vectors / (np.abs(values) + damping))
            # A valley calls for a correction of second order, and a kink of first.
            if norm(z) <= _TIGHTEST * step.length * step.length or not model.relative:
                other = objective.at(best.x - frame.step_out(z))
        if not (norm(other.x - here.x) <= longest and other.f < best.f):
            break
        best = other
    return Move(best.x, step, best)
