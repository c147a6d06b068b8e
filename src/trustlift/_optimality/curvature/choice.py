"""Which form of the Hessian suits a point."""

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.types import EPS
from ..._problem.hessians.from_values import ValueDifferences
from ..._problem.hessians.lagrangian import lagrangian_hessian, takes_differences
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._quadratic.box.subproblems import Subproblems
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.preconditioner import Preconditioner
from ..._quadratic.kkt.solver import KKTSolver
from ..._quadratic.kkt.units import ModelUnits
from ..._quadratic.options import StepOptions
from .. import constants as const
from ..active_constraints import ActiveConstraints
from ..active_set import ActiveSet
from ..inputs import Aids
from .dense import AxisCurvature
from .interface import Curvature
from .krylov import KrylovCurvature
from .projected import ProjectedCurvature
from .reduced import MeasuredHessian, ReducedCurvature


def curvature_on(active: ActiveSet, aids: Aids) -> Curvature:
    """On the face that the multipliers leave free."""
    if isinstance(active, ActiveConstraints):
        return _along_constraints(active, aids)
    point, free = active.point, active.free
    subproblems = aids.subproblems or Subproblems(point.x.size, aids.options)
    if subproblems.metric is None and subproblems.is_small(point):
        known = aids.earlier and aids.earlier.moved_to(active)
        return known or AxisCurvature(active, free)
    if subproblems.units.automatic:
        subproblems.units.from_rows(point, point.hessian, free, for_certificate=True)
    return KrylovCurvature(active, free, subproblems)


def most_directions(problem: Problem, options: StepOptions) -> int:
    """Along which W is worth forming from products or differences."""
    slow = options.solver.acceleration is None
    if slow or any(
        isinstance(each, ValueDifferences) for each in problem.hessian_sources
    ):
        return const.MAX_DENSE_ORDER
    return (
        const.DENSE_ORDER if problem.n <= const.DENSE_ORDER else const.DENSE_DIRECTIONS
    )


def just_inside(point: Point) -> Point:
    """For a Hessian that is not finite on a bound, or on a `keep_feasible` limit."""
    problem, x = point.problem, point.x
    if problem.region:
        inside = problem.region.interior_point(x, EPS**0.5)
        return point if inside is None or inside is x else point.at(inside)
    assert problem.box is not None
    lower, upper = problem.box
    room = np.minimum(EPS**0.5 * point.lengths, (upper - lower) / 2)
    return point.at(x + room * (1.0 * (x == lower) - (x == upper)))


def _along_constraints(active: ActiveConstraints, aids: Aids) -> Curvature:
    if known := aids.earlier and aids.earlier.moved_to(active):
        return known
    point = active.point
    try:
        return _measured_at(point, active, aids)
    except NonFiniteError:
        if not (point.problem.box or point.problem.region):
            raise
    return _measured_at(just_inside(point), active, aids)


def _measured_at(where: Point, active: ActiveConstraints, aids: Aids) -> Curvature:
    point, problem, y = active.point, active.point.problem, active.y
    W = None if takes_differences(problem) else lagrangian_hessian(where, y)
    most = most_directions(problem, aids.options)
    small = problem.n <= most
    if W and W.storage:
        small, most = problem.n <= const.DECOMPOSED_ORDER, const.DECOMPOSED_ORDER
    widest = active.free | active.weak(0.0, None)
    few = problem.n - np.count_nonzero(~widest) <= most and not (W and W.storage)
    if small or (few and isinstance(point.J, np.ndarray)):
        space = active.tangent_space(widest)
        if len(space.basis) <= most:
            measured = MeasuredHessian.at(where, y, widest, space, W)
            return ReducedCurvature(active, active.free, measured)
    if not (units := aids.units):
        (units := ModelUnits(problem, aids.options)).start_at(point)
    if W and W.matrix is not None:
        entries = ModelHessian(np.abs(W.matrix.diagonal()), W.matrix, eps=W.eps)
    else:
        preconditioner = Preconditioner(units, aids.options)
        W = W or lagrangian_hessian(where, y)
        entries = preconditioner.of(W, point, aids.preconditioner)
    if not aids.units or units.are_wrong_for(point, entries.sizes):
        units.measure(point, entries.sizes, y)
    units.correct_f_unit(point, entries.sizes, y)
    model, kkt = ScaledModel(point, units, entries), aids.kkt or KKTSolver()
    return ProjectedCurvature(active, active.free, model, kkt, aids.options)
