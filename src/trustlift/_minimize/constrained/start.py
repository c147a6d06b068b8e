"""The point and the multipliers that the constrained method starts from."""

import math

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.types import Array
from ..._problem.feasible_region import FeasibleRegion
from ..._problem.point import Point
from ..._quadratic.kkt.model import ScaledModel
from ..._quadratic.kkt.solver import KKTSolver
from . import constants as const


def finite_start(point: Point) -> Point:
    """A start on or beyond a limit moves inside, if nothing is finite there."""
    problem = point.problem
    if point.is_finite and problem.has_values_only:
        point = point.refined()  # which shows the diagonal of W as well
    if problem.inequalities and not point.is_differentiable:
        kept = [each.is_inequality for each in problem.constraints]
        region = FeasibleRegion(problem.constraints, kept, problem.box, problem.scaling)
        x = region.interior_point(point.x, const.START_DEPTH)
        if x is not None and (other := point.at(x, point.accuracy)).is_differentiable:
            problem.scaling.restart(other.x)
            return other
    if not math.isfinite(point.f):
        raise NonFiniteError("the value of fun")
    if (bad := np.flatnonzero(~np.isfinite(point.c))).size:
        raise NonFiniteError(f"the value of {problem.constraint_name(int(bad[0]))}")
    return point


def least_squares_multipliers(
    kkt: KKTSolver, model: ScaledModel, active: Array
) -> Array:
    """In the user's units; or 0 if they are huge (Wächter and Biegler, section 3.6)."""
    n, fixed, zeros = model.n, model.problem.fixed, np.zeros(model.problem.m)
    held = fixed | np.append(np.zeros(n, bool), active[n:] != 0)
    system = kkt.convex(model, np.zeros(held.size), held)
    y = model.with_right_signs(system.solve(model.gradient(zeros), 0.0)[1], active)
    moderate = np.abs(y).max() < const.MAX_FIRST_MULTIPLIER
    return model.multipliers_out(y) if moderate else zeros
