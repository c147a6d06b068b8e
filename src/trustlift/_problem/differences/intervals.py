"""A difference interval for each variable, found by one bisection.

Two stencils give two estimates of a variable's curvature. If they disagree by more
than the noise explains, the interval is too long; if the noise alone makes them
unclear, it is too short (after Shi, Xie, Xuan and Nocedal, 2022).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._linalg.box import Box
from ..._linalg.types import EPS, Array, Index, Mask

V = TypeVar("V", bound=NDArray[Any])
# All empirical.
_ROUNDS, _MAX_STRIDE = 10, 1024.0  # the most trials, and the widest stride between two
_LONGEST, _SHORTEST = 0.1, 64 * EPS  # shares of a variable's reach, and of its value
_FIRST_TRIAL = (
    1e-9  # the share of its reach that a variable is moved by if f ignores less
)
_BESIDE_ZERO = 1e-3  # a share of a variable that is nearer to 0 than its interval
_EXPLAINED = 4  # noise explains a disagreement of up to this many times its own effect
_UNCLEAR = 0.03  # the relative error that calls for a stencil on one side
_STALE = 30.0  # an interval is checked again once x or the curvature changes this much


class MinimumStep(NamedTuple):
    """What the user says that a difference needs, until an interval is checked."""

    absolute: Array | float
    relative: Array | float

    def applied(self, h: Array, x: Array, lengths: Array) -> Array:
        """h, or that step; which stays within the `lengths` of the variables."""
        least = np.maximum(self.absolute, self.relative * np.where(x, abs(x), lengths))
        raised: Array = np.maximum(h, np.minimum(least, lengths))
        return raised


class Estimate(NamedTuple):
    """What two stencils show of each variable. `samples` has a row for each."""

    h: Array
    side: Array  # ±1 for a stencil on that side alone, else 0
    curvature: Array
    slope: Array
    disagreement: Array
    rounding: Array  # of the function that is differenced
    samples: NDArray[Any]

    def adopt(self, other: "Estimate", rows: Index, chosen: Mask | slice) -> None:
        """Take the `chosen` rows of `other`, which is an estimate of our `rows`."""
        for ours, theirs in zip(self, other, strict=True):
            ours[rows[chosen]] = theirs[chosen]


class IntervalSearch:
    """Finds intervals at which the curvatures are clear, or as clear as they can be.

    `estimate(rows, h, side)` evaluates a stencil, and `measure(rows)` the noise, which
    reaches a curvature as h to the minus `order`.
    """

    def __init__(
        self,
        estimate: Callable[[Index, Array, Array], Estimate],
        measure: Callable[[Index], Array | float],
        size: Array,
        reach: Array,
        order: int,
    ) -> None:
        self._estimate, self._measure, self._order = estimate, measure, order
        self._size, self._reach = size, reach
        self._noise, self._measured = np.zeros(size.size), np.zeros(size.size, bool)

    def noise_error(self, estimate: Estimate) -> Array:
        """The error that noise causes in each curvature."""
        noise = np.maximum(estimate.rounding, self._noise)
        noise_error: Array = 2 * self._order * noise / estimate.h**self._order
        return noise_error

    def error(self, estimate: Estimate) -> Array:
        error = estimate.disagreement + self.noise_error(estimate)
        return np.where(error < math.inf, error, math.inf)

    def improve(self, best: Estimate, tolerance: float) -> Mask:
        """Improve each variable's estimate in place, and say which ended up clear."""
        if (clear := self.clear(best, tolerance)).all():
            return clear
        first, broken = best.h.copy(), self._despite_noise(best, ~clear)
        self._bisect(best, tolerance)
        # No interval helps where a wall or a kink passes through x itself.
        for side in (1.0, -1.0):
            if not (rows := np.flatnonzero(broken & ~self.clear(best, _UNCLEAR))).size:
                break
            trial = Estimate(*(each.copy() for each in best))
            new = self._estimate(rows, first[rows], np.full(rows.size, side))
            trial.adopt(new, rows, slice(None))
            best.adopt(new, rows, self.clear(trial, _UNCLEAR)[rows])
        return self.clear(best, _UNCLEAR)

    def _signal(self, estimate: Estimate) -> Array:
        """A curvature far below slope/reach does not matter."""
        signal: Array = np.maximum(
            np.abs(estimate.curvature), np.abs(estimate.slope) / self._reach * _UNCLEAR
        )
        return signal

    def clear(self, estimate: Estimate, tolerance: float) -> Mask:
        return self.error(estimate) < tolerance * self._signal(estimate)

    def _too_long(self, estimate: Estimate) -> Mask:
        return ~(estimate.disagreement <= _EXPLAINED * self.noise_error(estimate))

    def _despite_noise(self, estimate: Estimate, asked: Mask) -> Mask:
        """Which intervals are too long, once the noise has been measured for them."""
        rows = np.flatnonzero(asked & ~self._measured & self._too_long(estimate))
        if rows.size:
            self._noise[rows], self._measured[rows] = self._measure(rows), True
        return asked & self._too_long(estimate)

    def _bisect(self, best: Estimate, tolerance: float) -> None:
        shortest, longest = _SHORTEST * self._size + 1e-150, _LONGEST * self._reach
        low, high = np.zeros(shortest.size), np.full(shortest.size, math.inf)
        first, seen = best.h.copy(), np.zeros(shortest.size)
        shape = np.full(shortest.size, math.nan)
        for _ in range(_ROUNDS):
            down = self._despite_noise(best, ~self.clear(best, tolerance))
            h, error, signal = best.h, self.error(best), self._signal(best)
            # A curvature that vanishes with the interval is zero, and never clear.
            shape, before = np.abs(best.curvature) / error, shape
            vanishes = down & (np.abs(shape - before) < 0.1 * (before + 0.01))
            seen = np.where(vanishes, seen, error)
            excess = error / (tolerance * np.fmax(signal, seen * vanishes))
            low, high = np.where(down, low, h), np.where(down, h, high)
            stride = np.fmin(2 * excess ** (1 / self._order), _MAX_STRIDE)
            trial = np.where(down, h / stride, h * stride)
            # A function often has a pole at 0, so its own size is the next to try.
            own = _BESIDE_ZERO * self._size
            trial = np.where(
                down & (own > 0) & (h > self._size), np.fmin(trial, own), trial
            )
            ignored = (best.curvature == 0) & (best.slope == 0) & ~down
            trial = np.where(
                ignored, np.maximum(trial, _FIRST_TRIAL * self._reach), trial
            )
            inside = (trial > 2 * low) & (2 * trial < high)
            trial = np.where(inside, trial, low * np.sqrt(high / low))
            trial = np.fmax(np.fmin(trial, np.maximum(longest, first)), shortest)
            going = ~(excess < 1) & (np.maximum(trial / h, h / trial) > 2)
            if not (rows := np.flatnonzero(going)).size:
                return
            new = self._estimate(rows, trial[rows], best.side[rows])
            best.adopt(new, rows, slice(None))


class Intervals:
    """The intervals of one run. Until one is checked, it follows the variable's length.

    Attributes
    ----------
    error
        Of each curvature, when it was last checked.
    """

    def __init__(
        self, n: int, relative: float, minimum: MinimumStep | None = None
    ) -> None:
        self.relative, self._minimum = relative, minimum
        self._h, self._size, self._lengths = np.zeros((3, n))
        self._curvature, self.error = np.full(n, math.nan), np.zeros(n)

    def at(self, x: Array, lengths: Array, recheck: bool = False) -> Array:
        """Seen from far enough, many a function is a line or a parabola. So a long
        interval is shortened for a `recheck`, and has to prove itself again.
        """
        h = self.relative * lengths
        if self._minimum:
            h = self._minimum.applied(h, x, lengths)
        if recheck:
            np.minimum(self._h, 16 * h, out=self._h)
        kept = (self._h > 0) & (_STALE * lengths > self._lengths)
        h = np.where(kept, self._h, h)
        return np.maximum(h, _SHORTEST * np.abs(x), out=h)

    def stale(self, x: Array, curvature: Array) -> Mask:
        """The variables that were checked in other circumstances, or never."""
        now, then = np.abs(curvature), np.abs(self._curvature)
        alike = np.maximum(now, then) <= _STALE * (np.minimum(now, then) + self.error)
        stale: Mask = ~alike | (np.abs(x) > _STALE * self._size)
        return stale

    def forget_stale(self, x: Array, curvature: Array) -> None:
        if self._h.any():
            self._h[self.stale(x, curvature)] = 0.0

    def keep(
        self, x: Array, lengths: Array, index: Index, best: Estimate, error: Array
    ) -> None:
        """Record a search. A variable that f ignored has shown nothing."""
        silent = (best.curvature == 0) & (best.disagreement == 0)
        self._h[index] = np.where(silent, 0.0, best.h)
        self._size[index] = np.maximum(np.abs(x[index]), best.h / self.relative)
        self._lengths[index] = lengths[index]
        self._curvature[index], self.error[index] = best.curvature, error


class Pattern(NamedTuple):
    """The nodes of a stencil in multiples of h: around x, and on one side of it."""

    around: tuple[float, ...]
    beside: tuple[float, ...]

    def nodes(
        self,
        x: Array,
        index: Index,
        h: Array,
        box: Box | None,
        side: Array | None = None,
    ) -> Array:
        """For each variable of `index`, a row of the values that it takes.

        Where the box has no room for them, they lie on its roomier side, as close
        together as it requires.
        """
        x, h = x[index, None], h[:, None]
        wanted = x + h * self.around
        if side is not None and side.any():
            side = side[:, None]
            wanted = np.where(side == 0, wanted, x + side * h * self.beside)
        if box is None:
            return wanted
        lower, upper = box.lower[index, None], box.upper[index, None]
        fits = ((wanted >= lower) & (wanted <= upper)).all(axis=1, keepdims=True)
        room = np.where(upper - x >= x - lower, upper - x, lower - x)
        h = np.copysign(np.minimum(h, np.abs(room) / max(self.beside)), room)
        return np.clip(np.where(fits, wanted, x + h * self.beside), lower, upper)


FORWARD = Pattern((1,), (1,))


def movable(box: Box | None, n: int) -> Index:
    """The variables whose box holds a stencil. The others count as fixed."""
    if box is None:
        return np.arange(n)
    size = np.minimum(np.abs(box.lower), np.abs(box.upper))
    return np.flatnonzero(box.upper - box.lower >= 32 * EPS * size + 1e-150)


def moved(x: V, index: Any, values: Any) -> V:
    point = x.copy()
    point[index] = values
    return point
