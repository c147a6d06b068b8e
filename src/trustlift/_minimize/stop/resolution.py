"""What rounding leaves to be resolved, by differences of f or by the gradient."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.blas import irregular
from ..._linalg.checks import quiet
from ..curvature.dense import DenseCurvature

# All empirical.
_VISIBLE = 0.03  # over this share of its reach, some variable has to change f
_DRAWS = 500
_INSIDE = 1e-3  # a share of an interval
_SLIGHT = 1e-4  # a fall of this share of f is too slight to show that f can be seen


def slope_is_artefact(point: Point) -> bool:
    """Whether x is on the edge of a floor, as of a hinge; or f is smooth along each
    axis, with its minimum well inside the stencil.
    """
    if point.objective.calls.has_gradient:
        return False
    stencil = point.stencil
    if (point.f == 0 or (stencil.rise == 0).any()) and (stencil.rise >= 0).all():
        return True
    slopes = np.abs(point.projected_gradient[stencil.variables])
    most = _INSIDE * stencil.steps(point.x) * stencil.curvature
    return bool(((slopes == 0) | (stencil.clear & (slopes <= most))).all())


@quiet
def redraw(H: DenseCurvature, gtol: float, noise: float) -> Point | None:
    """Newton steps that differ by a part of gtol, each of which is rounded anew."""
    point = other = H.point
    frame, waves = H.frame, np.arange(1, point.x.size + 1)
    for k in range(1, _DRAWS * point.objective.calls.has_gradient):
        g = other.g + 0.1 * gtol / waves.size * np.sin(k * waves)
        z = frame.gradient_in(g) @ H.vectors / np.maximum(np.abs(H.values), H.doubts)
        other = point.at(other.x - frame.step_out(H.vectors @ z))
        if not other.f <= point.f + noise:
            other = point
        elif other.g_norm < gtol:
            return other
    return None


def is_swamped(point: Point, gtol: float | None, fall: float) -> bool:
    """Whether the rounding of f swamps its differences, so that they show nothing."""
    objective, x = point.objective, point.x
    if objective.calls.has_gradient or not (stencil := point.stencil).variables.size:
        return False
    rounding, index = objective.calls.f_eps * abs(point.f), stencil.variables
    if gtol is not None:
        h = stencil.steps(x)
        h = h[objective.box.inside(x)[index]] if objective.box else h
        return bool(0.25 * rounding > gtol * h.min(initial=math.inf))
    span = _VISIBLE * point.reach
    slopes = np.abs(stencil.gradient[index]) + span[index] * np.abs(stencil.curvature)
    if (span[index] * slopes).max() >= rounding or fall >= _SLIGHT * abs(point.f):
        return False
    # A constant function cannot be told from one that is all rounding. Only the size
    # of f is left to go by.
    if not (stencil.rise.any() or rounding > _VISIBLE):
        return False
    span *= irregular(x.size)
    return all(
        abs(point.at(x + d).f - point.f) <= 100 * rounding for d in (span, -span)
    )
