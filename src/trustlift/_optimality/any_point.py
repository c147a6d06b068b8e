"""The test of a point that comes from anywhere, and so without a run's sizes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.checks import NonFiniteError, quiet
from .._linalg.types import Array
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Accuracy, Point
from .._problem.scaling import UNSHOWN
from .._quadratic.options import StepOptions
from . import constants as const
from .active_constraints import ActiveConstraints
from .active_set import ActiveSet
from .curvature.krylov import KrylovCurvature
from .feasibility import violated_row
from .findings import Finding, Verdict
from .inputs import Aids, Tolerances
from .local_model import LocalModel, local_model, near_distance
from .nonsmooth import constants as on_kinks
from .nonsmooth.kinks import kink_near, sampling_radius
from .nonsmooth.stationarity import is_stationary
from .second_order import second_order
from .verdict import judge


class Examination(NamedTuple):
    """`decrease` is how much lower f is nearby, as found or else as predicted."""

    at: LocalModel
    verdict: Verdict
    decrease: float


def sizes_shown_by(x: Array) -> Array:
    """x, with 0 for each entry that may be only the error of a 0."""
    return np.where(np.abs(x) < min(UNSHOWN, const.RESIDUE * np.abs(x).max()), 0.0, x)


@quiet
def examine(point: Point, tolerances: Tolerances, options: StepOptions) -> Examination:
    """The verdict of a run that has arrived here, but with no steps left to take.

    As there, constraints that are far from active are left out, and a `gtol` that is
    not strict is waived at a point that passes without it.
    """
    if not math.isfinite(point.f):
        raise NonFiniteError("the value of fun")
    if (bad := np.flatnonzero(~np.isfinite(point.c))).size:
        raise NonFiniteError(f"the value of {point.problem.constraint_name(bad[0])}")
    aids, tolerances = Aids(options), replace(tolerances, f_size=1.0)
    at = _best_model(_without_far_constraints(point, tolerances), tolerances, aids)
    if at.point is not point and not at.is_stationary and at.newton_point.is_outside:
        at = _best_model(point, tolerances, aids)
    first = _judged(at)
    if first.verdict.finding is Finding.MINIMUM:
        return first
    if not tolerances.strict and (second := _in_any_other_way(first)):
        return second
    return _refutation(first.at, first.verdict)


def _judged(at: LocalModel) -> Examination:
    """Negative curvature does not count if limits very near x are in its way."""
    verdict = judge(at)
    if verdict.finding is Finding.NEGATIVE_CURVATURE and (near := _on_near_limits(at)):
        other = judge(near) if near.is_stationary else verdict
        if other.finding is Finding.MINIMUM:
            at, verdict = near, other
    excused = verdict.finding is Finding.MINIMUM and not at.is_stationary
    if not excused or at.decrease <= max(at.noise, const.MINOR * at.size):
        return Examination(at, verdict, at.decrease)
    # f has refuted its own model.
    return Examination(at, _on_a_kink(at) or verdict, math.nan)


def _in_any_other_way(failed: Examination) -> Examination | None:
    """If a point passes without `gtol`, at its zeros, or on a kink; or if the test
    without `gtol` can say more of what is wrong.
    """
    plain, at = failed, failed.at
    if at.gtol is not None:
        at = _best_model(at.point, replace(at.tolerances, gtol=None), at.aids)
        if (plain := _judged(at)).verdict.finding is Finding.MINIMUM:
            return plain
    if passed := _at_zero(at):
        return Examination(at, passed, at.decrease)
    if passed := _on_a_kink(at):
        return Examination(at, passed, math.nan)
    says_more = plain.verdict.lower or plain.verdict.finding is Finding.NO_MULTIPLIERS
    vague = (
        failed.verdict.finding is Finding.NOT_STATIONARY and not failed.verdict.lower
    )
    return _refutation(at, plain.verdict) if says_more and vague else None


def _refutation(at: LocalModel, verdict: Verdict) -> Examination:
    """Without any point that only the gradient or the Lagrangian shows as lower."""
    verdict = _with_curvature(at, verdict)
    if (gain := at.point.f - verdict.lower.f if verdict.lower else 0.0) <= 0:
        verdict = verdict._replace(lower=None)
    return Examination(at, verdict, max(gain, at.decrease))


def refuted_from_scratch(at: LocalModel) -> Verdict | None:
    """What `examine` finds wrong with a point that has passed in a run, if anything.

    A run's differences and probes take their lengths from its start too. That can
    change a verdict only where values of f decide it: if f is coarse, or if the
    Hessian is singular. And where limits turn the Newton step, the run's active set
    may hide a way between them.
    """
    point, unchecked = at.point, at.tolerances.curvature_tol == math.inf
    if at.gtol is not None or unchecked:
        return None
    if isinstance(at.H, KrylovCurvature) and point.objective.has_gradient:
        return None
    if abs(point.f) <= at.tolerance or at.last_digits:  # f is about 0
        return None
    error = NOISE_MARGIN * point.lagrangian_error(at.active.y)
    if not (error > const.MINOR * at.size or at.valley or at.meets_other_limits):
        return None
    problem = point.problem.starting_at(sizes_shown_by(point.x))
    again = Point(problem, point.x, Accuracy.CHECKED)
    try:
        verdict = examine(again, at.tolerances, at.aids.options).verdict
    except NonFiniteError:
        return None
    if verdict.finding is Finding.MINIMUM:
        return None
    lower = verdict.lower and point.at(verdict.lower.x, Accuracy.CHECKED)
    return verdict._replace(lower=lower)


def _without_far_constraints(point: Point, tolerances: Tolerances) -> Point:
    problem = point.problem
    if not problem.m or point.violation.any():
        return point
    if (point.slack <= near_distance(point, tolerances)[problem.n :]).any():
        return point
    return point.without_constraints(problem.without_constraints()).refined()


def _best_model(point: Point, tolerances: Tolerances, aids: Aids) -> LocalModel:
    """Many solvers stop short of their limits. So unless x is stationary on those that
    it has reached, it is tried on those that it is near as well.
    """
    reached = local_model(point, tolerances, aids)
    if not (near := _on_near_limits(reached)):
        return reached
    if reached.is_stationary and (tolerances.gtol or not reached.meets_other_limits):
        return reached
    if near.is_stationary:
        return near
    if reached.is_stationary:
        return reached
    lands = near.active.value(near.newton_point) <= near.active.f + near.noise
    return near if lands and near.decrease < reached.decrease else reached


def _on_near_limits(at: LocalModel) -> LocalModel | None:
    """None if they change nothing."""
    point, problem = at.point, at.point.problem
    if not (problem.m or problem.box):
        return None
    distance = near_distance(point, at.tolerances)
    active = (ActiveConstraints if problem.m else ActiveSet)(point, distance)
    same = np.all(active.free == at.active.free)
    return None if same else LocalModel(active, at.tolerances, at.aids)


def _at_zero(at: LocalModel) -> Verdict | None:
    """A variable at 0 has no digits of its own. So x passes if it is a minimum but for
    entries that are 0 to twelve digits of their reach, or to `xtol`.
    """
    point, size = at.point, np.abs(at.point.x)
    tiny = size <= point.problem.eps**const.X_DIGITS * point.reach
    tiny |= size <= at.tolerances.xtol * min(size.max(), 1.0)
    if not point.x[tiny].any():
        return None
    other = point.at(np.where(tiny, 0.0, point.x), Accuracy.CHECKED)
    if not other.is_differentiable:
        return None
    verdict = judge(_best_model(other, at.tolerances, at.aids))
    return verdict if verdict.finding is Finding.MINIMUM else None


def _on_a_kink(at: LocalModel) -> Verdict | None:
    """If x is stationary on one."""
    point, problem = at.point, at.point.problem
    if problem.n > on_kinks.MAX_ORDER:
        return None
    violated = violated_row(point, at.tolerances) is not None
    if violated and not point.is_feasible(problem.eps**on_kinks.FEASIBLE):
        return None
    # A kink holds a variable at 0 only to within the sampling radius.
    start, x = problem.scaling.start, point.x
    zero = np.abs(x) < on_kinks.AT_KINK * problem.eps**on_kinks.SAMPLING_RADIUS
    problem.scaling.restart(np.where(zero, 0.0, x))
    kink = kink_near(point, at.active.y, on_kinks.AT_KINK * sampling_radius(point))
    passes = kink and not kink.is_jump and is_stationary(point, at.aids.options.random)
    problem.scaling.restart(start)
    return Verdict(Finding.MINIMUM, kink=kink) if passes else None


def _with_curvature(at: LocalModel, verdict: Verdict) -> Verdict:
    """An inexact point may be beside a saddle, which matters more than its digits."""
    if verdict.finding not in (Finding.INFEASIBLE, Finding.NOT_STATIONARY):
        return verdict
    second, _ = second_order(at)
    verdict = verdict._replace(min_curvature=second.min_curvature)
    if not (lower := second.lower) or violated_row(lower, at.tolerances) is not None:
        return verdict
    rival = verdict.lower or at.point
    return second if lower.f < rival.f else verdict
