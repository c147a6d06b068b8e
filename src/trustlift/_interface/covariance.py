"""The inverse of the true Hessian, for standard errors."""

import math
from typing import Any

import numpy as np
from scipy.linalg import null_space

from .._derivatives.point import Point
from .._linalg.checks import quiet
from .._linalg.frames import Frame
from .._linalg.matrices import compressed, scaled, unit_rows
from .._linalg.types import Array
from .._minimize.curvature.dense import UNSURE, DenseCurvature, eigh
from .._minimize.stop.looks import within_reach

_INVOLVED = 1e-4  # the part in a singular direction that spoils a variable; empirical
_DEPENDENT = 1e-9  # unit rows count as dependent below this singular value
_OFF_FLOOR, _MOST_OFF = 8, 1e-5
# All empirical. An eigenvalue below so many times its error, without a gradient and
# with one, is measured again: by this multiple of the noise, or share of the reach.
_ROUGH, _RISE, _NEAR = (1e4, 10.0), 1e7, 1e-2


@quiet
def inverse_hessian(
    point: Point, checked: DenseCurvature | None, normals: Any = None
) -> Array:
    """On the variables that are off their bounds; zero for the others. With
    the `normals` of active constraints, it is taken along those.

    A variable that takes part in a direction without positive curvature has no finite
    variance: its diagonal entry is inf, and the rest of its row and column NaN.
    What the final test `checked` is used again, if it is this Hessian.
    """
    box, n = point.objective.box, point.x.size
    if not (checked and checked.point is point):
        checked = DenseCurvature(point, box.inside(point.x) if box else None)
    if normals is None and point.objective.box is None and _is_plain(checked):
        root = checked.unit[:, None] * checked.vectors / np.sqrt(checked.values)
        return np.asarray(root.dot(root.T))
    frame, values, vectors = checked.frame, checked.values.copy(), checked.vectors
    doubts = checked.doubts.copy()
    if normals is not None and len(rows := _in_frame(normals, frame)):
        basis = null_space(rows, _DEPENDENT)
        values, vectors = eigh(basis.T @ checked.scaled @ basis)
        vectors = basis @ vectors
        doubts = checked.error @ vectors**2
    if normals is None and point.objective.differenced and values.size > 1:
        values[0], doubts[0] = _least_eigenvalue(checked)
    assert frame.unit is not None
    # A rounding off a curved valley of minima, the slope gives the floor a curvature.
    slope = np.abs(point.g) / np.maximum(
        np.abs(point.x), 1e-3 * point.objective.sizes.lengths(point.x)
    )
    off_floor = _OFF_FLOOR * frame.restrict(slope * checked.unit**2) @ vectors**2
    positive = values > UNSURE * doubts + np.minimum(off_floor, _MOST_OFF)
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


def _in_frame(normals: Any, frame: Frame) -> Array:
    """At most n rows with the same null space."""
    assert frame.unit is not None
    free = normals if frame.index is None else normals[:, frame.index]
    return compressed(unit_rows(scaled(free, np.ones(free.shape[0]), frame.unit)))


def _is_plain(H: DenseCurvature) -> bool:
    """Whether every eigenvalue is positive beyond all of the doubts below."""
    rough = _ROUGH[H.point.objective.calls.has_gradient]
    return H.definite and H.values[0] > rough * H.doubts.max() + _MOST_OFF


def _least_eigenvalue(H: DenseCurvature) -> tuple[float, float]:
    """With its error. Where variables are almost collinear, differences along the axes
    lose it by cancellation, and one along its own direction does not.
    """
    point, value, doubt = H.point, float(H.values[0]), float(H.doubts[0])
    objective, gap = point.objective, H.values[1] - value
    if not (0 < value < _ROUGH[objective.calls.has_gradient] * doubt and doubt < gap):
        return value, doubt
    v, noise = H.frame.step_out(H.vectors[:, 0]), point.noise
    h = min(math.sqrt(_RISE * noise / value), _NEAR * within_reach(point, v))
    if box := objective.box:
        h = min(h, *(float(box.room(point.x, way).min()) / 2 for way in (v, -v)))
    near, far = (
        np.sum([point.at(point.x + way * v).f - point.f for way in (t, -t)]) / t**2
        for t in (h, 2 * h)
    )
    error = 4 * np.divide(noise, h * h) + abs(far - near) / 3 + doubt * doubt / gap
    return (near + (near - far) / 3, error) if error < doubt else (value, doubt)
