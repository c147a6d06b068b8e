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
from .barrier import Barrier
from .model import ScaledModel
from .step import ActiveSetStep, KKTStep

_ARMIJO, _NEARLY_FEASIBLE = 1e-4, 1e-4  # theirs
_FIRST_FUNNEL = 0.3  # of each row's unit
_LONGEST = 10.0  # no variable moves further, in its unit
_STEEPEST = 100.0  # f may rise so many times more than the model expects
_TRIALS, _SHORTEST = 20, 1e-9


class TrialPoint(NamedTuple):
    """A `share` of a step, which ends at w.

    Attributes
    ----------
    rise
        Of f with the barrier.
    violation, worst
        The norm of c − s, and its largest entry.
    """

    point: Point
    w: Array
    share: float
    rise: float
    violation: float
    worst: float = math.inf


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
        self._paid = math.inf, math.inf  # f, and the violation, at the last such step

    def open(self, model: ScaledModel, residual: Array) -> None:
        """Let the funnel hold this residual."""
        if math.isnan(self._funnel):
            self._funnel = _FIRST_FUNNEL * model.r.size**0.5
        self._funnel = max(self._funnel, 1.5 * norm(residual / model.r))
        self._units = model.r

    def along(
        self,
        step: KKTStep,
        barrier: Barrier | None,
        radius: float,
        accuracy: Accuracy,
        whole: bool = False,
    ) -> SearchResult:
        """Backtrack to an acceptable point, unless only the `whole` step will do.

        `radius` limits the step in the user's units.
        """
        model, p, n = step.model, step.p, step.model.n
        test = _Test(step, barrier)
        # New units of the constraints leave as much room as there was.
        least, self._units, old = 0.01 * self._funnel, model.r, self._units
        self._funnel *= (test.violation + least) / (norm(test.residual / old) + least)
        ceiling, move = max(self._funnel, test.floor), p[:n] * model.d
        capped = min(
            _LONGEST / max(np.abs(p[:n]).max(), 1e-300),
            radius / max(norm(move), 1e-300),
        )
        longest = barrier.longest(model, p) if barrier else 1.0
        share = first = min(longest, capped)
        for count in range(_TRIALS):
            trial = _trial(step, barrier, share * p, share, accuracy)
            good = trial.violation <= ceiling and test.accepts(trial)
            if not (good or count) and test.violation <= trial.violation < math.inf:
                other = _corrected(step, barrier, trial)
                if other and other.violation <= ceiling and test.accepts(other):
                    trial, good = other, True
            good = good and not (whole and _is_repelled(trial.point))
            if good and trial.point.is_differentiable:
                self._narrow(test, trial)
                span = min(first, 10 * share) * move * (1 if count else 2)
                shares = capped, share / first, share / longest
                return SearchResult(trial, test.slope, *shares, span)
            share *= _cut(trial, share * test.slope, ceiling)
            if whole or share < _SHORTEST * first or share * np.abs(p).max() < EPS:
                break
        span = min(first, 1e3 * share) * move
        return SearchResult(None, test.slope, capped, 0.0, 0.0, span)

    def _narrow(self, test: "_Test", trial: TrialPoint) -> None:
        """A step that f had to pay for cannot be undone, least of all in a cycle."""
        before, after = test.violation, trial.violation
        if trial.rise <= 0 or before <= max(after, test.floor):
            return
        f, violation = self._paid
        if before > 0.01 * self._funnel:
            self._funnel = max(0.7 * self._funnel, after + 0.1 * (before - after))
        elif trial.point.f >= f and before >= violation:
            self._funnel *= 0.3
        self._paid = trial.point.f, 0.9 * before


class _Test:
    """What the trials of one step are held to, apart from the funnel."""

    def __init__(self, step: KKTStep, barrier: Barrier | None) -> None:
        self._step, self._on_face = step, not barrier
        model, here = step.model, step.model.point
        self.residual = here.c - barrier.w[model.n :] if barrier else here.violation
        self.violation = norm(self.residual / model.r)
        self._worst = np.abs(self.residual / model.r).max()
        self.slope = dot(model.g, step.p[: model.n])
        self.slope += barrier.slope(model, step.p) if barrier else 0.0
        self._noise = (
            10 * here.lagrangian_error(model.multipliers_out(step.y)) / model.f_unit
        )
        self.floor = 10 * norm(here.expected_error[1:] / model.r)

    def accepts(self, trial: TrialPoint) -> bool:
        violation, promised = self.violation, -trial.share * self.slope
        if violation < _NEARLY_FEASIBLE and promised > violation * violation:
            return trial.rise <= self._noise - _ARMIJO * promised or (
                self._on_face and self._lagrangian_rise(trial) <= -0.1 * promised
            )
        if trial.rise <= -_ARMIJO * violation:
            return True
        closer = trial.violation <= (1 - _ARMIJO * trial.share) * violation + self.floor
        # Among many rows, mending a few may leave a little in each of the others.
        spread = violation > _NEARLY_FEASIBLE and trial.worst < 0.5 * self._worst
        closer = closer or (spread and self._worst > 0.3 * violation)
        # f may rise by what the violation is worth; far away, by what the model says.
        worth = trial.share * violation * max(np.abs(self._step.y).max(), 1.0)
        if violation >= _NEARLY_FEASIBLE:
            worth += abs(promised) + trial.share * self._step.decrement + 1 / _STEEPEST
        return closer and trial.rise <= _STEEPEST * worth + self._noise

    def _lagrangian_rise(self, trial: TrialPoint) -> float:
        """Unlike f, it is not misled by the curvature of the rows (Maratos, 1978)."""
        step, model = self._step, self._step.model
        if model.problem.region:  # which may have moved the trial far from the step
            return trial.rise
        moves = (trial.point.c - model.point.c) / model.r
        return trial.rise + dot(step.y, moves - trial.share * step.p[model.n :])


def _cut(trial: TrialPoint, slope: float, ceiling: float) -> float:
    """The minimum of a parabola for f, or where one for the violation fits in."""
    cut = 0.5
    if slope < 0 < trial.rise:
        cut = -0.5 * slope / (trial.rise - slope)
    elif trial.rise > _STEEPEST * (abs(slope) + 1):
        cut = 0.0
    if trial.violation > 4 * ceiling:
        cut = min(cut, (ceiling / trial.violation) ** 0.5)
    return min(max(cut, 0.1), 0.5)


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
    misses = np.abs(residual / model.r)
    return TrialPoint(point, w, share, rise / model.f_unit, norm(misses), misses.max())


def _is_repelled(point: Point) -> bool:
    """Whether f falls infinitely fast away from some bound, as −√x does."""
    if not (point.objective.has_gradient and (box := point.problem.box)):
        return False
    g = point.given_gradient
    return bool((np.isinf(g) & (point.x == np.where(g < 0, *box))).any())


def landing(model: ScaledModel, p: Array, active: Array) -> Array:
    """x + p, exactly on its active bounds, and exactly 0 where only rounding is left."""
    n, (lower, upper) = model.n, model.problem.limits
    p, active, size = p[:n], active[:n], np.abs(model.point.x)
    x = model.point.x + p * model.d
    cancelled = (np.abs(x) < 1e-6 * size) | (size == 0)
    terms = np.maximum(size, np.abs(p).max() * model.d * cancelled)
    x[np.abs(x) <= 64 * EPS * terms] = 0.0
    return np.where(active > 0, upper[:n], np.where(active < 0, lower[:n], x))


def _corrected(
    step: KKTStep, barrier: Barrier | None, trial: TrialPoint
) -> TrialPoint | None:
    """A second-order correction: undo what the curvature of the rows has added."""
    model, p, n = step.model, trial.share * step.p, step.model.n
    bent = (trial.point.c - model.point.c) / model.r - model.J @ p[:n]
    change, _ = step.system.solve(np.zeros(p.size), bent)
    if not 0 < norm(change[:n]) < norm(p[:n]):
        return None
    p = p + change
    if barrier:
        p *= barrier.longest(model, p)
    return _trial(step, barrier, p, trial.share, trial.point.accuracy)
