"""The inverse of the true Hessian, for standard errors."""

import numpy as np

from .._constraints.merit import MeritPoint
from .._derivatives.point import Point
from .._linalg.checks import quiet
from .._linalg.types import Array
from .._minimize.stop.curvature import UNSURE, Curvature, DenseCurvature
from .constrained import lagrangian_at

_INVOLVED = 1e-4  # the part in a singular direction that spoils a variable; empirical
_OFF_FLOOR, _MOST_OFF = 8, 1e-5


@quiet
def inverse_hessian(point: Point, checked: Curvature | None) -> Array:
    """On the variables that are off their bounds; zero for the others. With
    constraints, it is that of the Lagrangian along the active ones.

    A variable that takes part in a direction without positive curvature has no finite
    variance: its diagonal entry is inf, and the rest of its row and column NaN.
    What the final test `checked` is used again, if it is this Hessian.
    """
    box, n = point.objective.box, point.x.size
    normals = None
    if isinstance(point, MeritPoint):
        point, normals = lagrangian_at(point)
    if not (isinstance(checked, DenseCurvature) and checked.point is point):
        checked = DenseCurvature(point, box.inside(point.x) if box else None)
    if normals is not None:
        checked.confine(normals)
    frame, values, vectors = checked.frame, checked.values, checked.vectors
    assert frame.unit is not None
    # A rounding off a curved valley of minima, the slope gives the floor a curvature.
    slope = np.abs(point.g) / np.maximum(
        np.abs(point.x), 1e-3 * point.objective.sizes.lengths(point.x)
    )
    off_floor = _OFF_FLOOR * frame.restrict(slope * checked.unit**2) @ vectors**2
    positive = values > UNSURE * checked.doubts + np.minimum(off_floor, _MOST_OFF)
    root = frame.unit[:, None] * vectors[:, positive] / np.sqrt(values[positive])
    part: Array = root @ root.T
    lost = np.flatnonzero(np.linalg.norm(vectors[:, ~positive], axis=1) > _INVOLVED)
    part[lost, :] = part[:, lost] = np.nan
    part[lost, lost] = np.inf
    if frame.index is None:
        return part
    whole = np.zeros((n, n))
    whole[np.ix_(frame.index, frame.index)] = part
    return whole
