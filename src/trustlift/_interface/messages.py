"""The status and the message of each way in which a run or a check can end."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .._minimize.iterate import Iterate
from .._minimize.stop import Stop
from .._optimality.any_point import Examination
from .._optimality.findings import Finding, Verdict
from .._problem.constraints import Constraint
from .._problem.derivative_check import find_mismatch
from .._problem.objective import Objective, OutOfCalls
from .._problem.point import Point
from .._problem.problem import Problem

_LONG_RUN = 200  # after so many iterations, a check of the derivatives costs little
_ON_KINK = (
    " Near x, {kink}, so x has fewer digits than usual and the curvature is unchecked. "
    "To avoid that, {cure}."
)
_SUSPECTS = (
    "There may be a wall, a kink or noise in fun at this point: state a wall or a kink "
    "as bounds or constraints."
)
# The codes 0 to 3 and 99 are those of `trust-exact`, and so is each first sentence.
_OUTCOMES = {
    Stop.CONVERGED: (0, "Optimization terminated successfully."),
    Stop.ON_KINK: (0, "Optimization terminated successfully." + _ON_KINK),
    Stop.NONSMOOTH: (
        2,
        "A bad approximation caused failure to predict improvement. This is the best "
        "feasible iterate, but {kink} on the way. To get further, {cure}.",
    ),
    Stop.MAXITER: (1, "Maximum number of iterations has been exceeded.{blame}"),
    Stop.MAXFUN: (
        1,
        "Maximum number of function evaluations has been exceeded.{blame}",
    ),
    Stop.STALLED: (
        2,
        "A bad approximation caused failure to predict improvement.{advice}",
    ),
    Stop.UNRESOLVED: (
        2,
        "The rounding of fun hides its slope and curvature, so this point cannot be "
        "told from a minimum. Pass jac, or remove a large constant from fun{or_gtol}.",
    ),
    Stop.GTOL_TOO_SMALL: (
        2,
        "A bad approximation caused failure to predict improvement. gtol is finer than "
        "the derivatives can resolve. Raise gtol, or pass it as tol.",
    ),
    Stop.DEGENERATE: (
        2,
        "No multipliers balance the gradient of fun, because {constraint} is "
        "degenerate here: its gradient is zero, or depends on those of other active "
        "constraints. x may be a minimum, but that cannot be shown. Rewrite that "
        "constraint.",
    ),
    Stop.LINALG: (3, "A linalg error occurred, such as a non-psd Hessian."),
    Stop.NON_FINITE: (3, "Stopped at the last good point, because {fault}."),
    Stop.UNBOUNDED: (
        4,
        "The function appears to be unbounded below. If it cannot be, it falls for as "
        "long as x grows.",
    ),
    Stop.UNCERTIFIED: (
        5,
        "The gradient is small, but the curvature check could not tell a minimum from "
        "a saddle. Raise curvature_tol, or precondition with M or Minv.",
    ),
    Stop.DRIFT: (
        6,
        "The function levels off as x drifts away, so it appears to have an infimum "
        "and no minimum in that direction. Add bounds or a penalty, or start "
        "elsewhere.",
    ),
    Stop.INFEASIBLE: (
        7,
        "The constraints appear to be infeasible: no step that was tried helps. "
        "The worst is {fault}. Check them, or start elsewhere.{blame}",
    ),
    Stop.CALLBACK: (99, "`callback` raised `StopIteration`."),
}
_REFUTED = "x is not a minimum: "
_OF_POINTS = {
    Finding.INFEASIBLE: (
        7,
        "x is not feasible: it violates {constraint}, by {violation:.3g}.",
    ),
    Finding.NOT_STATIONARY: (
        8,
        _REFUTED + "f still has a slope there, and is lower by {gain:.3g} at better_x.",
    ),
    Finding.NEGATIVE_CURVATURE: (
        8,
        _REFUTED + "f has negative curvature there, as at a saddle, and is lower by "
        "{gain:.3g} at better_x.",
    ),
    Finding.LOWER_NEARBY: (
        8,
        _REFUTED + "its derivatives show no way down, but f is lower by {gain:.3g} at "
        "better_x.",
    ),
}
_UNCONFIRMED = {
    Finding.NOT_STATIONARY: "x is not stationary: its derivatives predict that f can "
    "fall by {decrease:.3g}, but no lower point was found.{advice}",
    Finding.NEGATIVE_CURVATURE: "The curvature at x is {curvature:.3g}, which is below "
    "what the tolerances allow, but no lower point was found.",
    Finding.NONSMOOTH: "x cannot be shown to be a minimum, because {kink} there. To "
    "avoid that, {cure}.",
}
_AS_IN_RUNS = {
    Finding.NO_MULTIPLIERS: Stop.DEGENERATE,
    Finding.UNRESOLVED: Stop.UNRESOLVED,
    Finding.UNCERTIFIED: Stop.UNCERTIFIED,
    Finding.DRIFT: Stop.DRIFT,
}
_ABOVE_GTOL = "x does not meet {name}: its error in optimality is {error:.3g}."
_MINIMUM = "x is a local minimum."
OUTSIDE = "x is not feasible: it violates {}."
NOT_FINITE = "x cannot be tested, because {}."
_NOISE = " It is a minimum to within the noise of fun, which is about {:.1e}."
_LEVEL = (
    " f is level along some direction, so x is one of many equal points, or on a "
    "plateau. hess_inv marks the variables that are not identified."
)
_CURES = (
    "split each variable under an abs into its two signs, or give each piece of a max "
    "its own row",
    "remove the jump, as by fixing the steps of any solver inside the function",
)
_WAIVED = " {} is finer than the derivatives can resolve, so it was left aside."


def describe(
    iterate: Iterate, problem: Problem, has_gtol: bool, waived: str
) -> tuple[int, str]:
    """The option that is `waived`, if any, could not be met."""
    stop, objective = iterate.stop, problem.objective
    assert stop is not None
    status, message = _OUTCOMES[stop]
    if stop is Stop.CONVERGED:
        message += _remarks(iterate.verdict, waived)
    kink, cure = iterate.kink, _CURES[iterate.kink.endswith("jump")]
    long_run = stop is Stop.MAXITER and iterate.nit >= _LONG_RUN
    blame = kink and f" It may be because {kink}: {cure}."
    if not kink and (long_run or stop in (Stop.STALLED, Stop.INFEASIBLE)):
        blame = _blame(iterate.point, problem)
    given = ["jac"] * objective.has_gradient + ["hess"] * objective.has_hess
    given += ["hessp"] * objective.has_hessp
    or_gtol = "" if not has_gtol else ", or raise gtol"
    check = f"Check {' and '.join(given)} against fun" if given else "Pass jac"
    advice = blame or f" {_SUSPECTS} {check}{or_gtol}."
    words = {"advice": advice, "blame": blame, "or_gtol": or_gtol}
    if iterate.verdict and iterate.verdict.row is not None:
        words["constraint"] = problem.constraint_name(iterate.verdict.row)
    return status, message.format(fault=iterate.fault, kink=kink, cure=cure, **words)


def describe_point(found: Examination, gtol_name: str) -> tuple[int, str]:
    """The status and message of `check_minimum`."""
    (at, verdict, decrease), point = found, found.at.point
    finding, problem = verdict.finding, point.problem
    words: dict[str, Any] = {"decrease": decrease, "curvature": verdict.min_curvature}
    words["or_gtol"] = "" if at.gtol is None else ", or raise gtol"
    if kink := verdict.kink:
        words |= {"kink": kink.describe(problem), "cure": _CURES[kink.is_jump]}
    if (row := verdict.row) is not None:
        words["constraint"] = problem.constraint_name(row)
        words["violation"] = abs(point.violation[row])
    if finding is Finding.MINIMUM:
        on_kink = _ON_KINK.format(**words) if kink else ""
        waived = gtol_name if at.gtol is None else ""
        return 0, _MINIMUM + on_kink + _remarks(verdict, waived)
    if finding in _AS_IN_RUNS:
        status, message = _OUTCOMES[_AS_IN_RUNS[finding]]
    elif verdict.lower or finding is Finding.INFEASIBLE:
        status, message = _OF_POINTS[finding]
        words["gain"] = verdict.lower and point.f - verdict.lower.f
    elif finding is Finding.NOT_STATIONARY and at.gtol is not None:
        status, message = 2, _ABOVE_GTOL
        words |= {"name": at.tolerances.gtol_name, "error": at.active.error}
    else:
        status, message = (
            2,
            _UNCONFIRMED.get(finding, _UNCONFIRMED[Finding.NOT_STATIONARY]),
        )
        words["advice"] = _blame(point, problem) or " " + _SUSPECTS
    return status, message.format(**words)


def _remarks(verdict: Verdict | None, waived: str) -> str:
    """On a success."""
    remarks = _WAIVED.format(waived) if waived else ""
    if verdict and verdict.noise:
        remarks += _NOISE.format(verdict.noise)
    return remarks + _LEVEL * bool(verdict and verdict.is_level)


def _blame(point: Point, problem: Problem) -> str:
    with suppress(OutOfCalls, NonFiniteError):
        for name, term in _functions(point, problem):
            if found := find_mismatch(term):
                return (
                    f" {found.given}{name} disagrees with differences of "
                    f"{found.differenced}{name} in variable {found.variable}. "
                    "Correct it, or leave it out. If it comes from an iterative "
                    "solver, tighten that solver's tolerance."
                )
    return ""


def _functions(point: Point, problem: Problem) -> Iterator[tuple[str, Point]]:
    """Those whose derivatives may be to blame, with the words that name each."""
    yield "", point
    for each in point.problem.constraints:
        if each.has_jacobian and not each.linear:
            signs = np.where(point.violation[each.rows] < 0, -1.0, 1.0)
            size = (
                point.J_magnitudes[each.rows] @ point.lengths + point.terms[each.rows]
            )
            weights = signs / np.where(size > 0, size, 1.0)
            objective = _weighted_sum(each, weights, problem.n)
            alone = Problem(objective, problem.scaling, problem.box)
            yield f" of {each.name}", Point(alone, point.x)


def _weighted_sum(constraint: Constraint, weights: Array, n: int) -> Objective:
    return Objective(
        lambda x: float(weights @ constraint.value(x)),
        n,
        jac=lambda x: weights @ constraint.jacobian(x),
        hess=partial(constraint.hessian, v=weights) if constraint.has_hessian else None,
        eps=constraint.eps,
    )
