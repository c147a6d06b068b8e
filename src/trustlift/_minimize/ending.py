"""How either smooth method ends: it refines x, asks for the test, and acts on that."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._linalg.checks import quiet
from .._linalg.heartbeat import TASK, using
from .._linalg.types import EPS, Array
from .._optimality import constants as tolerances
from .._optimality.any_point import refuted_from_scratch
from .._optimality.drift import along_valley, on_a_tail
from .._optimality.findings import Finding, Verdict
from .._optimality.first_order import disagreement, is_blocked
from .._optimality.local_model import LocalModel
from .._optimality.probes import towards_zero
from .._optimality.resolution import slope_is_artefact
from .._optimality.verdict import judge
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .iterate import Iterate
from .refinement import (
    Permit,
    across_valley,
    is_balanced,
    is_on_limits,
    is_refined,
    newton_step,
    onto_bounds,
    redraw,
    with_zeros,
)
from .stop import Stop

_STOPS = {
    Finding.MINIMUM: Stop.CONVERGED,
    Finding.NO_MULTIPLIERS: Stop.DEGENERATE,
    Finding.DRIFT: Stop.DRIFT,
    Finding.UNCERTIFIED: Stop.UNCERTIFIED,
    Finding.UNRESOLVED: Stop.UNRESOLVED,
    Finding.NEGATIVE_CURVATURE: Stop.STALLED,
    Finding.NONSMOOTH: Stop.STALLED,
}


class Occasion(Enum):
    """Why a method asks for the optimality test."""

    NEAR = auto()  # the next step looks negligible
    SLOW = auto()  # the steps have long gained next to nothing, or none are left
    STALLED = auto()  # no step reduces f


class Outcome(NamedTuple):
    """A reason to `stop`, or a `better` point. With neither, ordinary steps go on.

    There is a `verdict` if it came to the test. A `cut` is as in an `Iterate`.
    """

    stop: Stop | None = None
    better: Point | None = None
    verdict: Verdict | None = None
    cut: tuple[Array, float] | None = None


@quiet
@using(TASK, "testing optimality")
def conclude(
    at: LocalModel, occasion: Occasion, fall: float, permit: Permit
) -> Outcome:
    """`fall` is the decrease of f so far. The history of the run may put off the test,
    but only the test can end it in success.
    """
    outcome = _outcome(at, occasion, fall, permit)
    if occasion is Occasion.NEAR or not (better := outcome.better):
        return outcome
    # Newton's steps would have converged by now, unless a kink or a jump misleads them.
    gain = at.active.f - at.active.value(better)
    share = gain / at.decrease if 0 < gain < at.decrease else 1.0
    return outcome._replace(cut=(better.x - at.point.x, share))


def _outcome(
    at: LocalModel, occasion: Occasion, fall: float, permit: Permit
) -> Outcome:
    if at.gtol is None and (verdict := _after_fading(at, fall)):
        return _act_on(verdict, at, occasion, permit)
    if not is_refined(at, fall) and (outcome := _refine(at, occasion, fall, permit)):
        return outcome
    if (verdict := judge(at)).finding is Finding.MINIMUM:
        verdict = refuted_from_scratch(at) or verdict
    return _act_on(verdict, at, occasion, permit)


def recorded(iterate: Iterate, at: LocalModel, outcome: Outcome) -> Iterate:
    """The iterate, with the stop and with what the test has measured."""
    iterate = iterate._replace(point=at.point, stop=outcome.stop, cut=outcome.cut)
    if not (verdict := outcome.verdict):
        return iterate
    return iterate._replace(
        min_curvature=verdict.min_curvature,
        verdict=verdict._replace(lower=None),
        hessian=at.formed("inner") if outcome.stop else None,
    )


def _after_fading(at: LocalModel, fall: float) -> Verdict | None:
    """If x has come far and f is less than the rounding of its fall, its derivatives
    say little. It may be on a tail.
    """
    point, rounding = at.point, at.point.objective.eps * fall
    scaling = point.problem.scaling
    if not (abs(point.f) < rounding and scaling.growth(point.x) > const.FAR):
        return None
    return on_a_tail(at, point.x - scaling.x0, at.noise, rounding)


def _refine(
    at: LocalModel, occasion: Occasion, fall: float, permit: Permit
) -> Outcome | None:
    """Take one more step from an unfinished x. None if the test is to decide."""
    stalled, near = occasion is Occasion.STALLED, occasion is Occasion.NEAR
    if at.gtol is not None:
        if better := newton_step(at, permit) or (stalled and redraw(at)):
            return Outcome(better=better)
        return None if stalled or at.is_stationary else Outcome()
    landed = is_on_limits(at)
    if not landed and (zero := with_zeros(at)):
        return Outcome(better=zero)
    if not near and landed and is_balanced(at) and _will_pass(at):
        return None
    if better := _shrunk(at, stalled):
        return Outcome(better=better)
    if not near and (verdict := along_valley(at)):
        return _act_on(verdict, at, occasion, permit)
    if better := newton_step(at, permit):
        return Outcome(better=better)
    if stalled or (landed and is_blocked(at)):
        return None
    if near and not (is_balanced(at) and (landed or at.is_short)):
        return Outcome()
    return None if _is_test_due(at, near, fall) else Outcome()


def _shrunk(at: LocalModel, stalled: bool) -> Point | None:
    """A lower point, with the variables that are on their way to 0 much nearer it."""
    if stalled:  # the steps that follow may give the noise back
        least = 4 * at.noise
    else:  # at a kink, the predicted decrease has no bound
        gain = min(at.decrease, abs(at.point.f))
        least = max(NOISE_MARGIN * at.active.rounding, 0.5 * gain)
    if at.point.problem.m and at.decrease <= at.tolerance:
        return None
    return towards_zero(at.active, at.step, least)


def _is_test_due(at: LocalModel, near: bool, fall: float) -> bool:
    """After a Newton step that has failed, while ordinary steps may yet succeed."""
    point = at.point
    # A constant in f may hide a decrease that the steps of a large run can gain.
    worthwhile = at.decrease > max(at.tolerance, NOISE_MARGIN * at.forgone)
    if near and at.forgone and worthwhile and point.objective.has_gradient:
        return at.is_short or bool(disagreement(at))
    if at.is_stationary or at.is_short or disagreement(at):
        return True
    slight = at.decrease <= tolerances.MINOR * at.size
    if point.objective.has_gradient and near and not slight:
        return False  # the gradient may see what f cannot
    if (slight and point.problem.m) or at.decrease <= at.noise:
        return True
    vanished = abs(point.f) <= point.objective.eps * fall
    return (slight or vanished) and slope_is_artefact(point)


def _will_pass(at: LocalModel) -> bool:
    """To first order. A given gradient sees below the noise of f."""
    if at.point.objective.has_gradient:
        return at.is_stationary or at.decrease <= EPS * at.active.rounding
    return at.is_stationary or at.decrease <= const.SEEN * at.noise / NOISE_MARGIN


def _act_on(
    verdict: Verdict, at: LocalModel, occasion: Occasion, permit: Permit
) -> Outcome:
    finding, lower = verdict.finding, verdict.lower
    if finding is Finding.DRIFT and lower and _has_come_far(at.point, lower):
        return Outcome(Stop.DRIFT, None, verdict)
    off_floor = finding is Finding.NEGATIVE_CURVATURE and at.active.error
    # Beside a valley, a gain that f cannot show only leads along it.
    unseen = off_floor and lower and at.active.f - at.active.value(lower) <= at.noise
    if unseen and (closer := across_valley(at, permit)):
        return Outcome(None, closer, verdict)
    if lower and permit(lower, at.noise / NOISE_MARGIN):
        return Outcome(None, lower, verdict)
    if verdict.min_curvature < 0 and (snapped := onto_bounds(at, permit)):
        return Outcome(None, snapped, verdict)
    if off_floor and not unseen and (closer := across_valley(at, permit)):
        return Outcome(None, closer, verdict)
    if finding in _STOPS or occasion is not Occasion.STALLED:
        return Outcome(_STOPS.get(finding), None, verdict)
    finer = at.gtol is not None and at.is_short and finding is Finding.NOT_STATIONARY
    return Outcome(Stop.GTOL_TOO_SMALL if finer else Stop.STALLED, None, verdict)


def _has_come_far(point: Point, ahead: Point) -> bool:
    """In some variable that is still on the move."""
    moving = np.abs(ahead.x - point.x) > tolerances.VALLEY_STRIDE * np.abs(ahead.x)
    far = np.abs(ahead.x) > const.FAR * np.abs(point.problem.scaling.x0)
    return bool((far & moving).any())
