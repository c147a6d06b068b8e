"""What rounding leaves to be resolved, by differences of f or by the gradient."""

import math

import numpy as np

from ...._linalg.blas import irregular
from ...._linalg.checks import quiet
from ...._problem.point import Point
from .dense_curvature import DenseCurvature

# All empirical.
_VISIBLE = 0.03  # over this share of its reach, some variable has to change f
_DRAWS = 500
_INSIDE = 1e-3  # a share of an interval
_SLIGHT = 1e-4  # a fall of this share of f is too slight to show that f can be seen


def slope_is_artefact(point: Point) -> bool:
    """Whether x is on the edge of a floor, as of a hinge; or f is smooth along each
    axis, with its minimum well inside the stencil.
    """
    if point.objective.has_gradient:
        return False
    stencil, changes = point.stencil, np.array(point.stencil.changes)
    if (point.f == 0 or (changes == 0).any()) and (changes >= 0).all():
        return True
    slopes = np.abs(point.projected_gradient[point.problem.movable])
    most = _INSIDE * stencil.steps * stencil.curvature[:, 0]
    return bool(((slopes == 0) | (stencil.clear & (slopes <= most))).all())


@quiet
def redraw(H: DenseCurvature, gtol: float, noise: float) -> Point | None:
    """Newton steps that differ by a part of gtol, each of which is rounded anew."""
    point = other = H.point
    frame, waves = H.frame, np.arange(1, point.x.size + 1)
    for k in range(1, _DRAWS * point.objective.has_gradient):
        g = other.g + 0.1 * gtol / waves.size * np.sin(k * waves)
        z = (
            frame.gradient_in(g)
            @ H.vectors
            / np.maximum(np.abs(H.values), H.value_errors)
        )
        other = point.at(other.x - frame.step_out(H.vectors @ z))
        if not other.f <= point.f + noise:
            other = point
        elif other.g_norm < gtol:
            return other
    return None


def is_swamped(point: Point, gtol: float | None, fall: float) -> bool:
    """Whether the rounding of f swamps its differences, so that they show nothing."""
    objective, x = point.objective, point.x
    if objective.has_gradient or not (index := point.problem.movable).size:
        return False
    rounding, stencil = objective.f_eps * abs(point.f), point.stencil
    if gtol is not None:
        h = stencil.steps
        h = h[point.problem.box.inside(x)[index]] if point.problem.box else h
        return bool(0.25 * rounding > gtol * h.min(initial=math.inf))
    span = _VISIBLE * point.reach
    slopes = np.abs(stencil.slopes[:, 0]) + span[index] * np.abs(
        stencil.curvature[:, 0]
    )
    if (span[index] * slopes).max() >= rounding or fall >= _SLIGHT * abs(point.f):
        return False
    # A constant function cannot be told from one that is all rounding. Only the size
    # of f is left to go by.
    if not (np.any(stencil.changes) or rounding > _VISIBLE):
        return False
    span *= irregular(x.size)
    return all(
        abs(point.at(x + d).f - point.f) <= 100 * rounding for d in (span, -span)
    )
