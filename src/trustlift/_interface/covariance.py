"""The inverse of the true Hessian, for standard errors."""

import math

import numpy as np

from .._linalg.checks import quiet
from .._linalg.cholesky import is_definite
from .._linalg.matrices import scaled
from .._linalg.null_space import null_space
from .._linalg.types import Array
from .._minimize.iterate import Iterate
from .._optimality.active_set import ActiveSet
from .._optimality.constants import UNSURE
from .._optimality.curvature.dense import AxisCurvature, DenseCurvature
from .._optimality.curvature.reduced import MeasuredHessian, ReducedCurvature
from .._optimality.probes import within_reach
from .._problem.hessians.dense import DenseHessian
from .._problem.point import Point
from .._problem.reduced import reduced_point
from .._quadratic.box.constants import DENSE_ORDER

_INVOLVED = 1e-4  # the part in a singular direction that spoils a variable; empirical
_OFF_FLOOR, _MOST_OFF = 8, 1e-5
# Along constraints, a Hessian serves if its inverse has this estimated error, and if
# it was measured within this share of each variable's length, from values or
# from gradients.
_ACCURACY, _NEARBY = 1e-3, (1e-6, 1e-5)
# All empirical. An eigenvalue below so many times its error, without a gradient and
# with one, is measured again: by this multiple of the noise, or share of the reach.
_ROUGH, _RISE, _NEAR = (1e4, 10.0), 1e7, 1e-2


@quiet
def inverse_hessian(iterate: Iterate) -> Array:
    """Along the active bounds and constraints, and zero across them.

    A variable that takes part in a direction without positive curvature has no finite
    variance: its diagonal entry is inf, and the rest of its row and column NaN.
    What the optimality test has measured is used again.
    """
    point, known = iterate.point.refined(), iterate.hessian
    if point.problem.m:
        return _along_constraints(point, iterate)
    box = point.problem.box
    if not (isinstance(known, DenseCurvature) and known.point is point):
        known = AxisCurvature(ActiveSet(point), box.inside(point.x) if box else None)
    if box is None and _is_plain(known) and (unit := known.frame.unit) is not None:
        root = unit[:, None] * known.vectors / np.sqrt(known.values)
        return np.asarray(root.dot(root.T))
    return _inverse(known, None, not point.objective.has_hessian)


def _measure(point: Point, iterate: Iterate) -> MeasuredHessian:
    problem, d = point.problem, point.lengths
    held = (iterate.active != 0) | problem.fixed
    rows = point.J[np.flatnonzero(held[problem.n :])]
    free = problem.box.inside(point.x) if problem.box else np.ones(problem.n, bool)
    space = null_space(scaled(rows, np.ones(rows.shape[0]), d), free).unscaled(d)
    return MeasuredHessian.at(point, iterate.y, ~held, space)


def _along_constraints(point: Point, iterate: Iterate) -> Array:
    """The independent variables have the reduced Hessian, and the others follow.

    If its quick differences are too rough, it gets those of an unconstrained problem.
    """
    H, problem = iterate.hessian, point.problem
    if isinstance(H, ReducedCurvature) and _is_near(point, H.measured.x):
        known = H.measured
    else:
        known = _measure(point, iterate)
    (basis, index), (matrix, error, _) = known.space, known.reduced
    if not index.size:
        return np.zeros((problem.n, problem.n))
    reduced = reduced_point(point, iterate.y, known.space)
    can_improve = not problem.has_hessians and index.size <= DENSE_ORDER
    if can_improve and not is_definite(matrix - np.diag(error / _ACCURACY)):
        return _inverse(AxisCurvature(ActiveSet(reduced), None), basis, again=True)
    g = basis @ point.lagrangian_gradient(iterate.y)
    reduced = Point(reduced.problem, reduced.x, f=point.f, g=g)
    return _inverse(
        AxisCurvature(ActiveSet(reduced), None, DenseHessian(matrix, error)), basis
    )


def _is_near(point: Point, x: Array) -> bool:
    """Whether a Hessian from x serves. Beside a bound it may change fast."""
    scale = point.lengths
    if box := point.problem.box:
        scale = np.minimum(scale, box.distance(point.x))
    nearby = _NEARBY[point.problem.has_gradients] * scale
    return bool((np.abs(point.x - x) <= nearby).all())


def _inverse(H: DenseCurvature, basis: Array | None, again: bool = False) -> Array:
    """Each row of `basis` is the step that belongs to one of H's variables. The least
    eigenvalue may be measured `again`.
    """
    point, frame, vectors = H.point, H.frame, H.vectors
    assert frame.unit is not None
    values, errors = H.values.copy(), H.value_errors.copy()
    if again and values.size > 1:
        values[0], errors[0] = _least_eigenvalue(H)
    # A rounding off a curved valley of minima, the slope gives the floor a curvature.
    slope = np.abs(point.g) / np.maximum(np.abs(point.x), 1e-3 * point.lengths)
    off_floor = _OFF_FLOOR * (frame.restrict(slope) * frame.unit**2) @ vectors**2
    positive = values > UNSURE * errors + np.minimum(off_floor, _MOST_OFF)
    directions, size = frame.unit[:, None] * vectors, frame.unit
    if basis is not None:
        directions, size = basis.T @ directions, np.abs(basis.T) @ size
    root = directions[:, positive] / np.sqrt(values[positive])
    part: Array = root @ root.T
    flat = np.linalg.norm(directions[:, ~positive], axis=1)
    lost = np.flatnonzero(flat > _INVOLVED * size)
    part[lost, :] = part[:, lost] = np.nan
    part[lost, lost] = np.inf
    if frame.index is None:
        return part
    whole = np.zeros((frame.n, frame.n))
    whole[np.ix_(frame.index, frame.index)] = part
    return whole


def _is_plain(H: DenseCurvature) -> bool:
    """Whether every eigenvalue is positive beyond all of the errors below."""
    rough = _ROUGH[H.point.objective.has_gradient]
    return H.definite and H.values[0] > rough * H.value_errors.max() + _MOST_OFF


def _least_eigenvalue(H: DenseCurvature) -> tuple[float, float]:
    """With its error. Where variables are almost collinear, differences along the axes
    lose it by cancellation, and one along its own direction does not.
    """
    point, value, known_error = H.point, float(H.values[0]), float(H.value_errors[0])
    objective, gap = point.objective, H.values[1] - value
    if not (
        0 < value < _ROUGH[objective.has_gradient] * known_error and known_error < gap
    ):
        return value, known_error
    v, noise = H.frame.step_out(H.vectors[:, 0]), point.noise
    h = min(math.sqrt(_RISE * noise / value), _NEAR * within_reach(point, v))
    if box := point.problem.box:
        h = min(h, *(float(box.room(point.x, way).min()) / 2 for way in (v, -v)))
    near, far = (
        np.sum([point.at(point.x + way * v).f - point.f for way in (t, -t)]) / t**2
        for t in (h, 2 * h)
    )
    error = (
        4 * np.divide(noise, h * h)
        + abs(far - near) / 3
        + known_error * known_error / gap
    )
    return (
        (near + (near - far) / 3, error)
        if error < known_error
        else (value, known_error)
    )
