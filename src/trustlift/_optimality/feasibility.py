"""How closely a constraint has to be met."""

import numpy as np

from .._linalg.matrices import largest_entries
from .._linalg.types import Array
from .._problem.differences.intervals import moved
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .active_set import whole_size
from .inputs import Tolerances


def terms(point: Point) -> Array:
    """The size of each constraint's terms. A variable that is exactly 0, or on a bound,
    has no error from the others.
    """
    x, box = point.x, point.problem.box
    inexact = (x != 0) & (box.inside(x) if box else True)
    size = np.where(inexact, whole_size(point), np.abs(x))
    sizes: Array = np.abs(point.c) + point.J_magnitudes @ size
    return sizes


def resolution(point: Point, sizes: Array | None = None) -> Array:
    """The distance within which each constraint is on its limit: thirteen digits of
    its terms, or of other `sizes`; or else its noise.
    """
    problem, sizes = point.problem, terms(point) if sizes is None else sizes
    error = point.expected_error
    if (stencil := point.known("stencil")) is not None:  # its Jacobian shows no less
        function, largest = problem.differences.function, abs(stencil.changes[0])
        rounding = function.eps * largest_entries(largest, np.ones(largest.shape[0]), 0)
        error = np.maximum(error, moved(0 * error, function.components, rounding))
    digits = problem.precisions[1:] ** const.FEASIBLE * sizes
    distance: Array = np.maximum(digits, NOISE_MARGIN * error[1:] + const.UNDERFLOW)
    return distance


def allowed_violation(point: Point, tolerances: Tolerances) -> Array:
    if tolerances.gtol is not None:
        return np.full(point.c.size, tolerances.gtol)
    by_x = point.J_magnitudes @ np.minimum(point.reach, 1.0)
    given = np.maximum(tolerances.ftol * terms(point), tolerances.xtol * by_x)
    allowed: Array = np.maximum(resolution(point), given)
    return allowed


def violated_row(point: Point, tolerances: Tolerances) -> int | None:
    """The constraint that exceeds its tolerance by the largest factor, if any does."""
    if not point.problem.m or not (violation := np.abs(point.violation)).any():
        return None
    if (violation > allowed_violation(point, tolerances)).any():
        point.problem.noise.exceeds_expectation(point)
    excess = violation / (allowed_violation(point, tolerances) + const.UNDERFLOW)
    return int(excess.argmax()) if excess.max() > 1 else None
