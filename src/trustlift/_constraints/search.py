"""How much of a step to take.

A trial must lower f or the violation, and keep the violation within a funnel that
narrows (Gould and Toint, 2010). Near feasibility a step that promises descent must
deliver it, as in the filter of Wächter and Biegler (2006).
"""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.types import EPS, Array
from .barrier import Barrier
from .model import Model
from .problem import Sample
from .slopes import Slopes
from .step import FaceStep, Step

_ARMIJO, _NEARLY_FEASIBLE = 1e-4, 1e-4  # theirs
_FIRST_FUNNEL = 0.3  # of each row's unit
_LONGEST = 10.0  # no variable moves further, in its unit
_STEEPEST = 100.0  # f may rise so many times more than the model expects
_TRIALS, _SHORTEST = 20, 1e-9


@dataclass(slots=True)
class Trial:
    """A `share` of a step, which ends at w.

    Attributes
    ----------
    rise, slope
        Of f with the barrier, and what a whole step would add to first order.
    violation, worst
        The norm of c − s, and its largest entry.
    capped
        The share that the longest step allows.
    cut, kept
        `share` over the first that was tried, and over what the limits allow.
    """

    sample: Sample
    w: Array
    share: float
    rise: float
    violation: float
    worst: float = math.inf
    slope: float = math.nan
    capped: float = 1.0
    cut: float = 1.0
    kept: float = 1.0


class Search:
    """Attributes
    ----------
    radius
        The longest step, in the user's units.
    ratio
        The latest decrease, over that which its slope promised.
    latest
        A move whose span holds whatever cut the latest step short, and that cut.
    """

    def __init__(self, slopes: Slopes, radius: float) -> None:
        self._slopes, self.radius = slopes, radius
        self._funnel = self.ratio = math.nan
        self.latest: tuple[Array, float] | None = None
        self._paid = math.inf, math.inf  # f, and the violation, at the last such step

    def open(self, model: Model, residual: Array) -> None:
        """Let the funnel hold this residual."""
        if math.isnan(self._funnel):
            self._funnel = _FIRST_FUNNEL * model.r.size**0.5
        self._funnel = max(self._funnel, 1.5 * norm(residual / model.r))
        self._units = model.r

    def along(
        self, step: Step, barrier: Barrier | None, whole: bool = False
    ) -> Trial | None:
        """The first acceptable point, or None. Only the `whole` step may be tried."""
        model, p, n = step.system.model, step.p, step.system.model.n
        test = _Test(step, barrier)
        # New units of the rows leave as much room as there was.
        least, self._units, old = 0.01 * self._funnel, model.r, self._units
        self._funnel *= (test.violation + least) / (norm(test.residual / old) + least)
        ceiling = max(self._funnel, test.floor)
        capped = min(
            _LONGEST / max(np.abs(p[:n]).max(), 1e-300),
            self.radius / max(norm(p[:n] * model.d), 1e-300),
        )
        longest = barrier.longest(model, p) if barrier else 1.0
        share = first = min(longest, capped)
        for count in range(_TRIALS):
            trial = _trial(step, barrier, share * p, share)
            good = trial.violation <= ceiling and test.accepts(trial)
            if not (good or count) and test.violation <= trial.violation < math.inf:
                other = _corrected(step, barrier, trial)
                if other and other.violation <= ceiling and test.accepts(other):
                    trial, good = other, True
            good = good and not (whole and trial.sample.is_repelled)
            if good and self._slopes.can_add_to(trial.sample):
                self._narrow(test, trial)
                trial.slope, trial.capped = test.slope, capped
                trial.cut, trial.kept = share / first, share / longest
                span = min(first, 10 * share) * p[:n] * model.d
                self.latest = span * (1 if count else 2), trial.cut
                self.ratio = trial.rise / (share * test.slope or math.nan)
                return trial
            share *= _cut(trial, share * test.slope, ceiling)
            if whole or share < _SHORTEST * first or share * np.abs(p).max() < EPS:
                break
        if not whole:
            self.latest = min(first, 1e3 * share) * p[:n] * model.d, 0.0
        return None

    def _narrow(self, test: "_Test", trial: Trial) -> None:
        """A step that f had to pay for cannot be undone, least of all in a cycle."""
        before, after = test.violation, trial.violation
        if trial.rise <= 0 or before <= max(after, test.floor):
            return
        f, violation = self._paid
        if before > 0.01 * self._funnel:
            self._funnel = max(0.7 * self._funnel, after + 0.1 * (before - after))
        elif trial.sample.f >= f and before >= violation:
            self._funnel *= 0.3
        self._paid = trial.sample.f, 0.9 * before


class _Test:
    """What the trials of one step are held to, apart from the funnel."""

    def __init__(self, step: Step, barrier: Barrier | None) -> None:
        self._step, self._on_face = step, not barrier
        model, here = step.system.model, step.system.model.sample
        self.residual = here.c - barrier.w[model.n :] if barrier else here.excess
        self.violation = norm(self.residual / model.r)
        self._worst = np.abs(self.residual / model.r).max()
        self.slope = dot(model.g, step.p[: model.n])
        self.slope += barrier.slope(model, step.p) if barrier else 0.0
        self._noise = 10 * here.noise_of(model.multipliers_out(step.y)) / model.force
        self.floor = 10 * norm(here.noise[1:] / model.r)

    def accepts(self, trial: Trial) -> bool:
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
            worth += abs(promised) + trial.share * self._step.energy + 1 / _STEEPEST
        return closer and trial.rise <= _STEEPEST * worth + self._noise

    def _lagrangian_rise(self, trial: Trial) -> float:
        """Unlike f, it is not misled by the curvature of the rows (Maratos, 1978)."""
        step, model = self._step, self._step.system.model
        if model.problem.fence:  # which may have moved the trial far from the step
            return trial.rise
        moves = (trial.sample.c - model.sample.c) / model.r
        return trial.rise + dot(step.y, moves - trial.share * step.p[model.n :])


def _cut(trial: Trial, slope: float, ceiling: float) -> float:
    """The minimum of a parabola for f, or where one for the violation fits in."""
    cut = 0.5
    if slope < 0 < trial.rise:
        cut = -0.5 * slope / (trial.rise - slope)
    elif trial.rise > _STEEPEST * (abs(slope) + 1):
        cut = 0.0
    if trial.violation > 4 * ceiling:
        cut = min(cut, (ceiling / trial.violation) ** 0.5)
    return min(max(cut, 0.1), 0.5)


def _trial(step: Step, barrier: Barrier | None, p: Array, share: float) -> Trial:
    model = step.system.model
    here, problem, n = model.sample, model.problem, model.n
    if barrier:
        w = barrier.moved(model, p)
        sample = problem.at(w[:n].copy())
        w[:n] = sample.x
    else:
        assert isinstance(step, FaceStep)
        sample = problem.at(landing(model, p, step.side * (share == 1)))
    if not sample.is_finite:
        return Trial(sample, sample.x, share, math.inf, math.inf)
    rise, residual = sample.f - here.f, sample.excess
    if barrier:
        w = barrier.with_slacks(w, sample)
        rise, residual = rise + barrier.value(model, w), sample.c - w[n:]
    else:
        w = sample.w
    misses = np.abs(residual / model.r)
    return Trial(sample, w, share, rise / model.force, norm(misses), misses.max())


def landing(model: Model, p: Array, side: Array) -> Array:
    """x + p, exactly on these sides, and exactly 0 where only rounding is left."""
    n, (lower, upper) = model.n, model.problem.limits
    p, side, size = p[:n], side[:n], np.abs(model.sample.x)
    x = model.sample.x + p * model.d
    cancelled = (np.abs(x) < 1e-6 * size) | (size == 0)
    terms = np.maximum(size, np.abs(p).max() * model.d * cancelled)
    x[np.abs(x) <= 64 * EPS * terms] = 0.0
    return np.where(side > 0, upper[:n], np.where(side < 0, lower[:n], x))


def _corrected(step: Step, barrier: Barrier | None, trial: Trial) -> Trial | None:
    """A second-order correction: undo what the curvature of the rows has added."""
    model, p, n = step.system.model, trial.share * step.p, step.system.model.n
    bent = (trial.sample.c - model.sample.c) / model.r - model.J @ p[:n]
    change, _ = step.system.solve(np.zeros(p.size), bent)
    if not 0 < norm(change[:n]) < norm(p[:n]):
        return None
    p = p + change
    if barrier:
        p *= barrier.longest(model, p)
    return _trial(step, barrier, p, trial.share)
