"""How much of a step to take.

A trial must lower f or the violation, and keep the violation within a funnel that
narrows (Gould and Toint, 2010). Near feasibility a step that promises descent must
deliver it, as in the filter of Wächter and Biegler (2006).
"""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import dot, norm
from ..._linalg.types import EPS, Array
from ..._problem.point import Accuracy, Point
from ..._quadratic.kkt.model import ScaledModel
from . import constants as const
from .barrier import Barrier
from .step import ActiveSetStep, KKTStep


class TrialPoint(NamedTuple):
    """A `share` of a step, which ends at w.

    Attributes
    ----------
    rise
        Of f with the barrier.
    violation
        The norm of c − s.
    """

    point: Point
    w: Array
    share: float
    rise: float
    violation: float


class SearchResult(NamedTuple):
    """The `trial` that was accepted, if any.

    Attributes
    ----------
    slope
        What a whole step would add to f with the barrier, to first order.
    capped
        The share of the step that the limit on its length allows.
    cut, kept
        The accepted share over the first that was tried, and over what the limits
        allow.
    span
        A move that spans whatever cut the step short.
    """

    trial: TrialPoint | None
    slope: float
    capped: float
    cut: float
    kept: float
    span: Array


class LineSearch:
    def __init__(self) -> None:
        self._funnel = math.nan

    def open(self, model: ScaledModel, residual: Array) -> None:
        """Let the funnel hold this residual."""
        if math.isnan(self._funnel):
            self._funnel = const.FIRST_FUNNEL * model.r.size**0.5
        self._funnel = max(self._funnel, const.FUNNEL_ROOM * norm(residual / model.r))
        self._units = model.r

    def along(
        self,
        step: KKTStep,
        barrier: Barrier | None,
        radius: float,
        accuracy: Accuracy,
        whole: bool = False,
        guess: bool = False,
    ) -> SearchResult:
        """Backtrack to an acceptable point, unless only the `whole` step will do.

        `radius` limits the step in the user's units. If W is a `guess`, a step that
        promises descent must deliver it, or it might end on any plateau of f.
        """
        model, p, n = step.model, step.p, step.model.n
        test = _Acceptance(step, barrier, guess)
        # New units of the constraints leave as much room as there was.
        least, self._units, old = (
            const.FUNNEL_FLOOR * self._funnel,
            model.r,
            self._units,
        )
        self._funnel *= (test.violation + least) / (norm(test.residual / old) + least)
        ceiling, move = max(self._funnel, test.floor), p[:n] * model.d
        capped = min(
            const.MAX_STEP / max(np.abs(p[:n]).max(), 1e-300),
            radius / max(norm(move), 1e-300),
        )
        longest = barrier.longest(model, p) if barrier else 1.0
        share = first = min(longest, capped)
        for count in range(const.MAX_BACKTRACKS):
            trial = _trial(step, barrier, share * p, share, accuracy)
            good = trial.violation <= ceiling and test.accepts(trial)
            if not (good or count) and test.violation <= trial.violation < math.inf:
                other = _corrected(step, barrier, trial)
                if other and other.violation <= ceiling and test.accepts(other):
                    trial, good = other, True
            good = good and not (whole and _is_repelled(trial.point))
            if good and trial.point.is_differentiable:
                self._narrow(test, trial)
                span = min(first, const.ACCEPTED_SPAN * share) * move
                span *= 1 if count else 2
                shares = capped, share / first, share / longest
                return SearchResult(trial, test.slope, *shares, span)
            share *= _cut(trial.rise, share * test.slope)
            if (
                whole
                or share < const.MIN_SHARE * first
                or share * np.abs(p).max() < EPS
            ):
                break
        span = min(first, const.REJECTED_SPAN * share) * move
        return SearchResult(None, test.slope, capped, 0.0, 0.0, span)

    def _narrow(self, test: "_Acceptance", trial: TrialPoint) -> None:
        """After a step that raised f to lower the violation, so that none undoes it."""
        before, after = test.violation, trial.violation
        least = max(after, test.floor, const.FUNNEL_FLOOR * self._funnel)
        if trial.rise > 0 and before > least:
            margin = const.FUNNEL_MARGIN * (before - after)
            self._funnel = max(const.FUNNEL_DECAY * self._funnel, after + margin)


class _Acceptance:
    """What the trials of one step are held to, apart from the funnel."""

    def __init__(self, step: KKTStep, barrier: Barrier | None, guess: bool) -> None:
        self._step, self._guess = step, guess
        model, here = step.model, step.model.point
        self.residual = here.c - barrier.w[model.n :] if barrier else here.violation
        self.violation = norm(self.residual / model.r)
        self.slope = dot(model.g, step.p[: model.n])
        self.slope += barrier.slope(model, step.p) if barrier else 0.0
        error = here.lagrangian_error(model.multipliers_out(step.y))
        self._noise = const.ERROR_MARGIN * error / model.f_unit
        self.floor = const.ERROR_MARGIN * norm(here.expected_error[1:] / model.r)

    def accepts(self, trial: TrialPoint) -> bool:
        violation, promised = self.violation, -trial.share * self.slope
        near = violation < const.NEARLY_FEASIBLE and promised > violation * violation
        # A value that is rounded for print stays level, while its gradient leads on.
        if near and not trial.rise and trial.point.objective.has_gradient:
            return True
        if near or (self._guess and promised > 0):
            return trial.rise <= self._noise - const.ARMIJO * promised
        if trial.rise <= -const.ARMIJO * violation:
            return True
        closer = (
            trial.violation <= (1 - const.ARMIJO * trial.share) * violation + self.floor
        )
        # f may rise by what the violation is worth; far away, by what the model says.
        worth = trial.share * violation * max(np.abs(self._step.y).max(), 1.0)
        if violation >= const.NEARLY_FEASIBLE:
            worth += (
                abs(promised) + trial.share * self._step.decrement + 1 / const.MAX_RISE
            )
        return closer and trial.rise <= const.MAX_RISE * worth + self._noise


def _cut(rise: float, slope: float) -> float:
    """The minimum of the parabola with this slope at 0, and this rise at 1."""
    cut = -0.5 * slope / (rise - slope) if slope < 0 < rise else const.MAX_CUT
    return min(max(cut, const.MIN_CUT), const.MAX_CUT)


def _trial(
    step: KKTStep, barrier: Barrier | None, p: Array, share: float, accuracy: Accuracy
) -> TrialPoint:
    model = step.model
    here, n = model.point, model.n
    if barrier:
        w = barrier.moved(model, p)
        point = here.at(w[:n].copy(), accuracy)
        w[:n] = point.x
    else:
        assert isinstance(step, ActiveSetStep)
        point = here.at(landing(model, p, step.active * (share == 1)), accuracy)
    if not point.is_finite:
        return TrialPoint(point, point.x, share, math.inf, math.inf)
    rise, residual = point.f - here.f, point.violation
    if barrier:
        w = barrier.with_slacks(w, point)
        rise, residual = rise + barrier.value(model, w), point.c - w[n:]
    else:
        w = point.w
    return TrialPoint(point, w, share, rise / model.f_unit, norm(residual / model.r))


def _is_repelled(point: Point) -> bool:
    """Whether f falls infinitely fast away from some bound, as −√x does."""
    if not (point.objective.has_gradient and (box := point.problem.box)):
        return False
    g = point.given_gradient
    return bool((np.isinf(g) & (point.x == np.where(g < 0, *box))).any())


def landing(model: ScaledModel, p: Array, active: Array) -> Array:
    """x + p, exactly on its active bounds, and 0 where only rounding is left."""
    n, (lower, upper) = model.n, model.problem.limits
    p, active, size = p[:n], active[:n], np.abs(model.point.x)
    x = model.point.x + p * model.d
    cancelled = (np.abs(x) < const.CANCELLED * size) | (size == 0)
    terms = np.maximum(size, np.abs(p).max() * model.d * cancelled)
    x[np.abs(x) <= 64 * EPS * terms] = 0.0
    return np.where(active > 0, upper[:n], np.where(active < 0, lower[:n], x))


def _corrected(
    step: KKTStep, barrier: Barrier | None, trial: TrialPoint
) -> TrialPoint | None:
    """A second-order correction: undo what the constraints' curvature has added."""
    model, p, n = step.model, trial.share * step.p, step.model.n
    bent = (trial.point.c - model.point.c) / model.r - model.J @ p[:n]
    change, _ = step.system.solve(np.zeros(p.size), bent)
    if not 0 < norm(change[:n]) < norm(p[:n]):
        return None
    p = p + change
    if barrier:
        p *= barrier.longest(model, p)
    return _trial(step, barrier, p, trial.share, trial.point.accuracy)
