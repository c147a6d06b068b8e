"""The status and the message of each way in which a run can end."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .._minimize.iterate import Iterate
from .._minimize.stop import Stop
from .._problem.constraints import Constraint
from .._problem.derivative_check import find_mismatch
from .._problem.objective import Objective, OutOfCalls
from .._problem.point import Point
from .._problem.problem import Problem

_LONG_RUN = 200  # after so many iterations, a check of the derivatives costs little
# The codes 0 to 3 and 99 are those of `trust-exact`, and so is each first sentence.
_OUTCOMES = {
    Stop.CONVERGED: (0, "Optimization terminated successfully."),
    Stop.ON_KINK: (
        0,
        "Optimization terminated successfully. Near x, {kink}, so x has fewer digits "
        "than usual and the curvature is unchecked. To avoid that, {cure}.",
    ),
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
    if waived and stop is Stop.CONVERGED:
        message += _WAIVED.format(waived)
    kink, cure = iterate.kink, _CURES[iterate.kink.endswith("jump")]
    long_run = stop is Stop.MAXITER and iterate.nit >= _LONG_RUN
    blame = kink and f" It may be because {kink}: {cure}."
    if not kink and (long_run or stop in (Stop.STALLED, Stop.INFEASIBLE)):
        blame = _blame(iterate.point, problem)
    given = ["jac"] * objective.has_gradient + ["hess"] * objective.has_hess
    given += ["hessp"] * objective.has_hessp
    or_gtol = "" if not has_gtol else ", or raise gtol"
    check = f"Check {' and '.join(given)} against fun" if given else "Pass jac"
    advice = blame or (
        " There may be a wall, a kink or noise in fun at this point: state a wall or a "
        f"kink as bounds or constraints. {check}{or_gtol}."
    )
    words = {"advice": advice, "blame": blame, "or_gtol": or_gtol}
    return status, message.format(fault=iterate.fault, kink=kink, cure=cure, **words)


def _blame(point: Point, problem: Problem) -> str:
    with suppress(OutOfCalls, NonFiniteError):
        for name, term in _functions(point, problem):
            if found := find_mismatch(term):
                return (
                    f" {found.given}{name} disagrees with differences of "
                    f"{found.differenced}{name} in variable {found.variable}. "
                    "Correct it, or leave it out."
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
