"""A second-order correction, for a small problem in a curved valley."""

import math

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.frames import Frame
from ..._linalg.matrices import as_dense
from ..._problem.point import Point
from . import constants as const
from .model import Model


def second_order_correction(
    model: Model, there: Point, step: Step, longest: float
) -> Point:
    """Bring the step back to the valley's floor, if that lowers f.

    The part of the gradient there that the model did not foresee is undone by a Newton
    step, damped so that only the stiff directions move.
    """
    here, H, box = model.point, model.H, there.problem.box
    frame = Frame(H.n, box.inside(there.x) if box else None, model.units.unit)
    poor = -math.inf < here.f - there.f < -const.UNCORRECTED_RATIO * step.value
    if not (
        poor and -step.value > const.UNCORRECTED_GAIN * here.rounding and frame.size
    ):
        return there
    try:
        miss = frame.gradient_in(there.g - here.g - H(step.x))
    except NonFiniteError:
        return there
    assert H.matrix is not None
    values, vectors = np.linalg.eigh(as_dense(frame.matrix(H.matrix)))
    damping = step.multiplier + 2 * norm(miss) / step.length + 1e-300
    z = vectors @ (miss @ vectors / (np.abs(values) + damping))
    # A valley calls for a correction of second order, and a kink of first.
    if (
        model.units.by_size
        and not norm(z) <= const.MAX_VALLEY_CURVATURE * step.length * step.length
    ):
        return there
    other = here.at(there.x - frame.step_out(z))
    return other if norm(other.x - here.x) <= longest and other.f < there.f else there
