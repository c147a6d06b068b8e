"""A remedy for a small problem that crawls along a curved valley."""

import math
from contextlib import suppress

import numpy as np

from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.blas import norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.frames import Frame
from ..._linalg.matrices import as_dense
from .model import Model

# All empirical.
_TIGHTEST = 300.0  # the curvature of a valley, where lengths are relative changes
_BENDS = 2  # the most corrections of one step
_GOOD = 0.9  # a step with this reduction ratio needs none


def bend(model: Model, best: Point, step: Step, longest: float) -> Point:
    """Bring the step back to the floor, for as long as that lowers f.

    The part of the gradient there that the model did not foresee is undone by a Newton
    step, damped so that only the stiff directions move.
    """
    here, H, box = model.point, model.H, best.objective.box
    expected = here.g + H(step.x)
    frame = Frame(H.n, box.inside(best.x) if box else None, model.units.unit)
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
            if (
                norm(z) <= _TIGHTEST * step.length * step.length
                or not model.units.by_size
            ):
                other = here.at(best.x - frame.step_out(z))
        if not (norm(other.x - here.x) <= longest and other.f < best.f):
            break
        best = other
    return best
