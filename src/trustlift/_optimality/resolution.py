"""What differences can resolve, beside the rounding of f or a kink."""

import math

import numpy as np
from scipy import sparse

from .._linalg.blas import irregular
from .._linalg.matrices import Matrix, as_dense
from .._linalg.types import Array
from .._problem.point import Point
from . import constants as const
from .findings import Finding, Verdict
from .local_model import LocalModel
from .nonsmooth.constants import NEAR_KINK
from .nonsmooth.kinks import kink_near, sampling_radius
from .nonsmooth.stationarity import is_stationary


def _of_f(matrix: Matrix) -> Array:
    """The column of a stencil's matrix that belongs to f."""
    if isinstance(matrix, np.ndarray):
        return matrix[:, 0]
    return as_dense(sparse.csr_array(matrix)[:, :1])[:, 0]


def slope_is_artefact(point: Point) -> bool:
    """Whether x is on the edge of a floor, as of a hinge; or f is smooth along each
    axis, with its minimum well inside the stencil.
    """
    if point.objective.has_gradient:
        return False
    stencil = point.stencil
    changes = np.array([_of_f(each) for each in stencil.changes])
    if (point.f == 0 or (changes == 0).any()) and (changes >= 0).all():
        return True
    if point.problem.m:
        return False
    slopes = np.abs(point.projected_gradient[point.problem.movable])
    most = const.INSIDE_STENCIL * stencil.steps * _of_f(stencil.curvature)
    return bool(((slopes == 0) | (stencil.clear & (slopes <= most))).all())


def unresolved(at: LocalModel) -> Verdict | None:
    return Verdict(Finding.UNRESOLVED) if _is_swamped(at) else None


def _is_swamped(at: LocalModel) -> bool:
    """Whether the rounding of f swamps its differences, so that they show nothing."""
    point, objective, x = at.point, at.point.objective, at.point.x
    if objective.has_gradient or not (index := point.problem.movable).size:
        return False
    rounding, stencil = objective.f_eps * abs(point.f), point.stencil
    if at.gtol is not None:
        h = stencil.steps
        h = h[point.problem.box.inside(x)[index]] if point.problem.box else h
        return bool(0.25 * rounding > at.gtol * h.min(initial=math.inf))
    # A constant function cannot be told from one that is all rounding. Only the size
    # of f is left to go by.
    if not (rounding > const.VISIBLE or any(_of_f(c).any() for c in stencil.changes)):
        return False
    span = const.VISIBLE * point.reach
    # A slope that multipliers bear has to be known to several digits.
    slopes, borne = np.abs(_of_f(stencil.slopes)), at.active.y.any()
    if borne:
        slopes = np.maximum(const.VISIBLE * slopes, np.abs(at.active.residual[index]))
    slopes += span[index] * np.abs(_of_f(stencil.curvature))
    if (span[index] * slopes).max() >= rounding:
        return False
    span *= irregular(x.size)
    return all(
        abs(point.at(x + t * span).f - point.f) <= 100 * rounding
        for t in (1, -1, 10, -10)
    )


def hidden_kink(at: LocalModel) -> Verdict | None:
    """One that the differences have crossed, unless x is stationary on it.

    A kink along one axis holds its variable, as a bound does. Along any other, f may
    fall although it rises along every axis.
    """
    point = at.point
    if _unclear_variables(at) < 2:
        return None
    kink = kink_near(point, at.active.y, NEAR_KINK * sampling_radius(point))
    if not kink or is_stationary(point, at.aids.options.random):
        return None
    return Verdict(Finding.NONSMOOTH, kink=kink)


def _unclear_variables(at: LocalModel) -> int:
    point, problem = at.point, at.point.problem
    if problem.has_hessians:
        return 0
    if not problem.has_gradients:
        stencil, index = point.stencil, problem.movable
        offsets = stencil.nodes - point.x[index, None]
        inside = problem.box.inside(point.x)[index] if problem.box else True
        unclear = ~stencil.clear | (offsets[:, 0] * offsets[:, 1] > 0) & inside
    elif hessian := point.known("dense_hessian"):
        unclear = (hessian.valid_within == 0) & (point.projected_gradient != 0)
    elif problem.m and at.gtol is None:  # a steep slope is left, and f is not about 0
        slopes, size = np.abs(at.H.gradient) * point.reach, abs(point.f)
        minor = at.decrease < const.MINOR * size
        unclear = (slopes > const.VISIBLE_TO_GRADIENT * size) & minor
    else:
        return 0
    return int(np.count_nonzero(unclear))
