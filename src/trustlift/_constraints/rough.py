"""Steps for functions with kinks or jumps.

Newton's model fails there, but a full BFGS matrix learns a kink as a curvature without
bound, and so steps along it (Lewis and Overton, 2013). Steps are judged by the exact
penalty function f + Σ μᵢ·violationᵢ (Han, 1977).
"""

import math
from typing import NoReturn

import numpy as np

from .._derivatives.secant import damped
from .._linalg.blas import dot
from .._linalg.types import Array
from .._minimize.stop.outcomes import Stop
from .active import active_step
from .kinks import (
    Kink,
    has_collapsed,
    is_stationary,
    kink_along,
    kink_near,
    mend_slopes,
)
from .model import Curvature, Model
from .problem import Sample
from .program import by_barrier
from .search import landing
from .state import Ending, State
from .step import FaceStep
from .verdict import AT_A_PINCH, ON_LIMITS

_LARGEST = 300  # n, since the matrix is dense
# All empirical.
_SETBACKS = 32  # a kink is sought after so many, and then after twice as many
_SLIGHT, _AMONG_JUMPS = 1e-10, 1e-3  # a gain below this share of f is idle
_TRIALS, _FAILURES, _AROUND = 12, 3, 1e3
_NUDGE = 1e-4  # a descent starts so far off, at random, and so on no saddle's ridge


class Rough:
    """Watches the other steps, and takes over from them at a kink.

    Attributes
    ----------
    kink
        The latest that was found.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.kink: Kink | None = None
        self._setbacks, self._due = 0.0, float(_SETBACKS)
        self._failures = _FAILURES * (state.problem.n > _LARGEST)
        self._best: tuple[Sample, Array] | None = None
        self._weights, self._hop = np.zeros(state.problem.m), np.zeros(state.problem.n)

    def takes_over(self, way: Array, cut: float) -> bool:
        """Hear of a step that was `cut` to this share. It may end the run.

        Beside a gradient by differences, a look costs little.
        """
        cheap = 1 if self._state.problem.sighted else 4
        self._setbacks += cheap * (0.5 - 2 * math.log10(max(cut, 1e-3)))
        if self._setbacks < self._due or not self._is_watching:
            return False
        self._due = 2 * self._setbacks
        state = self._state
        if (np.abs(way) < _NUDGE * state.scale.lengths(state.sample.x)).all():
            return self.takes_over_here()  # along so short a way, noise hides a kink
        found = kink_along(state, way)
        if not found and has_collapsed(state).any():
            found = kink_near(state, _AROUND)
        return self._takes_over(found)

    def takes_over_here(self) -> bool:
        return self._is_watching and self._takes_over(kink_near(self._state, _AROUND))

    @property
    def _is_watching(self) -> bool:
        """Once descents have failed, a look still serves to end at their best point."""
        return self._failures < _FAILURES or self._best is not None

    def _takes_over(self, kink: Kink | None) -> bool:
        """Descend until that gains nothing, or ends where all is smooth."""
        if not kink:
            return False
        state, slopes = self._state, self._state.slopes
        spent = self._failures >= _FAILURES and not self._keeps_best(kink)[1]
        careful, slopes.careful = slopes.careful, False
        slopes.plain, slopes.ending = True, False
        if spent:
            self._end_at(kink, tested=False)
        while kink:
            self.kink = kink
            settled = self._descends(kink)
            met, gained = self._keeps_best(kink)
            if kink := kink_near(state) if met else None:
                self.kink = kink
                if not kink.is_jump and is_stationary(state):
                    raise Ending(Stop.ON_KINK)
            state.check_budget()
            if met and not gained:
                self._end_if_near(kink)
            elif met and self.kink.is_jump and not settled:
                kink = self.kink  # Newton's steps would only creep up to the next jump
            self._failures += not gained
        slopes.plain, slopes.careful = False, careful
        self._setbacks, self._due = 0.0, _SETBACKS / 2
        return True

    def _end_if_near(self, tested: Kink | None) -> None:
        """A kink on the way is no reason to end a run that has left it behind."""
        state = self._state
        if kink := tested or kink_near(state, _AROUND) or kink_along(state, self._hop):
            self._end_at(kink, bool(tested))

    def _end_at(self, kink: Kink, tested: bool) -> NoReturn:
        self.kink = kink
        solved = not (tested or kink.is_jump) and is_stationary(self._state)
        raise Ending(Stop.ON_KINK if solved else Stop.ROUGH)

    def _descends(self, kink: Kink) -> bool:
        """Go to the best point on the way, and say whether it ended on whole steps."""
        state, problem, scale = self._state, self._state.problem, self._state.scale
        x, n = state.sample.x, problem.n
        way = scale.lengths(x) * state.hessians.noise.generator.standard_normal(n)
        if state.slopes.can_add_to(other := problem.at(x + _NUDGE * way)):
            state.sample = other
        scale.measure(state.sample, None)
        B = np.diag(scale.force / scale.unit[:n] ** 2)
        best, self._weights = (state.sample, state.y), 0 * state.y
        idle, whole, hops = 0, 0, kink.is_jump
        while state.nit < state.settings.maxiter:
            if idle >= (10 + n if hops == kink.is_jump else 2):
                if not hops or state.sample is best[0]:
                    break
                # The hops have not paid, so go up to the jump that the best point met.
                (state.sample, state.y), idle, whole, hops = best, 0, 0, False
            if not (step := self._step(B)):
                break
            here, y = state.sample, step.system.model.multipliers_out(step.y)
            # Powell's weights, with room for multipliers that a kink makes uneven.
            self._weights = np.maximum(3 * abs(y), self._weights + abs(y)) / 2
            there, share = self._along(step, hops)
            if not there:
                break
            if not kink.is_jump:
                mend_slopes(state, there)
            if share:
                B = _updated(B, there.x - here.x, there.slope(y) - here.slope(y))
            else:
                self._hop = there.x - best[0].x
            state.y, state.side, whole = y, step.side, (whole + 1) * (share == 1)
            state.move(there)
            scale.measure(there, None)
            if (gain := self._merit(best[0]) - self._merit(there)) > 0:
                best = there, y
            idle += 1 + 3 * (self._length(step) < 1e-7) + 2 * (not share)
            if gain > self._slight(there, kink):
                idle, self._hop = 0, 0 * self._hop
        state.sample, state.y = best
        self._meet_rows(B)
        self._try_zeros(kink)
        return whole > 2

    def _keeps_best(self, kink: Kink) -> tuple[bool, bool]:
        """Whether any point has met the rows, and whether this one is clearly best."""
        state, now, before = self._state, self._state.sample, self._best
        gain = before[0].f - now.f if before else math.inf
        if gain > 0 and now.meets(state.problem.eps**AT_A_PINCH):
            self._best = now, state.y
            return True, gain > 100 * self._slight(now, kink)
        state.sample, state.y = before or (now, state.y)
        return bool(before), False

    def _merit(self, sample: Sample) -> float:
        if not sample.is_finite:
            return math.inf
        return sample.f + dot(self._weights, np.abs(sample.excess))

    def _slight(self, sample: Sample, kink: Kink) -> float:
        terms = dot(np.abs(sample.g), np.abs(sample.x)) + dot(
            self._weights, sample.terms
        )
        share = _AMONG_JUMPS if kink.is_jump else _SLIGHT
        return share * min(terms, abs(sample.f)) + 10 * sample.noise_of(self._weights)

    def _length(self, step: FaceStep) -> float:
        """Not in the units, which a kink's curvature may have shrunk."""
        model = step.system.model
        lengths = self._state.scale.lengths(model.sample.x)
        return float(np.abs(step.p[: model.n] * model.d / lengths).max())

    def _step(self, B: Array, with_f: bool = True) -> FaceStep | None:
        state = self._state
        model = Model(state.sample, state.scale, Curvature(B.diagonal(), B))
        model.g, y = model.g * with_f, model.multipliers_in(state.y) * with_f
        step = active_step(state.systems, state.tangent, model, y, state.side, True)
        return (
            by_barrier(state, model)
            if not step and state.problem.has_interior
            else step
        )

    def _along(self, step: FaceStep, hops: bool) -> tuple[Sample | None, float]:
        """The next point, and its share of the step; or 0 for a hop uphill.

        Where a short step shows no curvature and a longer one was refused, a jump lies
        between them. Steps would only creep up to it.
        """
        state, model = self._state, step.system.model
        here, length = model.sample, self._length(step)
        first = 1 / max(length, 1.0)
        start, share, refused = self._merit(here), first, None
        slope = dot(model.g, step.p[: model.n]) * model.force - (start - here.f)
        for _ in range(_TRIALS):
            x = landing(model, share * step.p, step.side * (share == 1))
            there, promised = state.problem.at(x), -share * slope
            rise = self._merit(there) - start
            walled = rise <= -0.9 * promised and share < 0.05 * first
            if hops and walled and refused and state.slopes.can_add_to(refused):
                return refused, 0.0
            if rise <= -0.1 * promised and state.slopes.can_add_to(there):
                return there, share
            cut = 0.5 * promised / (rise + promised) if rise > -promised else 0.0
            refused, share = there, share * min(max(cut, 0.1), 0.5)
            if share * length < 1e-13:
                break
        return there if state.slopes.can_add_to(there) else None, share

    def _meet_rows(self, B: Array) -> None:
        """By the shortest steps in the norm of B, which keep to the kinks."""
        state = self._state
        for _ in range(10):
            if state.sample.meets(state.problem.eps**ON_LIMITS):
                break
            if not (step := self._step(B, with_f=False)):
                break
            other = state.problem.at(landing(step.system.model, step.p, step.side))
            if not state.slopes.can_add_to(other):
                break
            state.sample = other

    def _try_zeros(self, kink: Kink) -> None:
        """Steps only approach a kink at 0, where no row has digits of its own."""
        state, here, eps = self._state, self._state.sample, self._state.problem.eps
        if (tiny := np.abs(here.x) < eps**0.6 * state.scale.horizon(here.x)).any():
            other = state.problem.at(np.where(tiny, 0.0, here.x))
            level = self._merit(other) <= self._merit(here) + self._slight(here, kink)
            if (
                level
                and state.slopes.can_add_to(other)
                and other.meets(eps**AT_A_PINCH)
            ):
                state.sample = other


def _updated(B: Array, step: Array, change: Array) -> Array:
    image = B @ step
    if dot(step, change) < 0.2 * (expected := dot(step, image)):
        change = damped(step, change, image)
    if not (expected > 0 and (rise := dot(step, change)) > 0):
        return B
    new: Array = B + np.outer(change, change / rise) - np.outer(image, image / expected)
    return new if np.isfinite(new).all() else B
