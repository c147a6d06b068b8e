"""A difference interval for each variable, found by one bisection.

Two stencils give two estimates of a variable's curvature. If they disagree by more
than the noise explains, the interval is too long; if the noise alone blurs them, it is
too short (after Shi, Xie, Xuan and Nocedal, 2022).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._linalg.box import Box
from .._linalg.types import EPS, Array, Index, Mask
from .calls import ANY_STEP, LeastStep

V = TypeVar("V", bound=NDArray[Any])
# All empirical.
_ROUNDS, _LEAP = 10, 1024.0  # the most trials, and the widest stride between two
_LONGEST, _SHORTEST = 0.1, 64 * EPS  # shares of a variable's reach, and of its value
_WAKING = 1e-9  # the share of its reach that a variable is moved by if f ignores less
_EXPLAINED = 4  # noise explains a disagreement of up to this many times its own effect
_ROUGH = 0.03  # the relative error that calls for a stencil on one side
_STALE = 30.0  # an interval is checked again once x or the curvature changes this much


class Reading(NamedTuple):
    """What two stencils show of each variable. `samples` has a row for each."""

    h: Array
    side: Array  # ±1 for a stencil on that side alone, else 0
    curvature: Array
    slope: Array
    disagreement: Array
    rounding: Array  # of the function that is differenced
    samples: Array

    def adopt(self, other: "Reading", rows: Index, chosen: Mask | slice) -> None:
        """Take the `chosen` rows of `other`, which is a reading of our `rows`."""
        for ours, theirs in zip(self, other, strict=True):
            ours[rows[chosen]] = theirs[chosen]


class Search:
    """Finds intervals at which the curvatures are clear, or as clear as they can be.

    `read(rows, h, side)` takes a reading, and `measure(rows)` the noise, which reaches
    a curvature as h to the minus `order`.
    """

    def __init__(
        self,
        read: Callable[[Index, Array, Array], Reading],
        measure: Callable[[Index], Array | float],
        size: Array,
        reach: Array,
        order: int,
    ) -> None:
        self._read, self._measure, self._order = read, measure, order
        self._size, self._reach = size, reach
        self._noise, self._measured = np.zeros(size.size), np.zeros(size.size, bool)

    def blur(self, reading: Reading) -> Array:
        """The error that noise causes in each curvature."""
        noise = np.maximum(reading.rounding, self._noise)
        blur: Array = 2 * self._order * noise / reading.h**self._order
        return blur

    def error(self, reading: Reading) -> Array:
        error = reading.disagreement + self.blur(reading)
        return np.where(error < math.inf, error, math.inf)

    def improve(self, best: Reading, tolerance: float) -> Mask:
        """Improve a reading of every row in place, and say where it ended up clear."""
        if (clear := self._clear(best, tolerance)).all():
            return clear
        first, broken = best.h.copy(), self._despite_noise(best, ~clear)
        self._bisect(best, tolerance)
        # No interval helps where a wall or a kink passes through x itself.
        for side in (1.0, -1.0):
            if not (rows := np.flatnonzero(broken & ~self._clear(best, _ROUGH))).size:
                break
            trial = Reading(*(each.copy() for each in best))
            new = self._read(rows, first[rows], np.full(rows.size, side))
            trial.adopt(new, rows, slice(None))
            best.adopt(new, rows, self._clear(trial, _ROUGH)[rows])
        return self._clear(best, _ROUGH)

    def _signal(self, reading: Reading) -> Array:
        """A curvature far below slope/reach does not matter."""
        signal: Array = np.maximum(
            np.abs(reading.curvature), np.abs(reading.slope) / self._reach * _ROUGH
        )
        return signal

    def _clear(self, reading: Reading, tolerance: float) -> Mask:
        return self.error(reading) < tolerance * self._signal(reading)

    def _too_long(self, reading: Reading) -> Mask:
        return ~(reading.disagreement <= _EXPLAINED * self.blur(reading))

    def _despite_noise(self, reading: Reading, asked: Mask) -> Mask:
        """Which intervals are too long, once the noise has been measured for them."""
        rows = np.flatnonzero(asked & ~self._measured & self._too_long(reading))
        if rows.size:
            self._noise[rows], self._measured[rows] = self._measure(rows), True
        return asked & self._too_long(reading)

    def _bisect(self, best: Reading, tolerance: float) -> None:
        shortest, longest = _SHORTEST * self._size + 1e-150, _LONGEST * self._reach
        low, high = np.zeros(shortest.size), np.full(shortest.size, math.inf)
        first, seen = best.h.copy(), np.zeros(shortest.size)
        shape = np.full(shortest.size, math.nan)
        for _ in range(_ROUNDS):
            down = self._despite_noise(best, ~self._clear(best, tolerance))
            h, error, signal = best.h, self.error(best), self._signal(best)
            # A curvature that vanishes with the interval is zero, and never clear.
            shape, before = np.abs(best.curvature) / error, shape
            vanishes = down & (np.abs(shape - before) < 0.1 * (before + 0.01))
            seen = np.where(vanishes, seen, error)
            excess = error / (tolerance * np.fmax(signal, seen * vanishes))
            low, high = np.where(down, low, h), np.where(down, h, high)
            stride = np.fmin(2 * excess ** (1 / self._order), _LEAP)
            trial = np.where(down, h / stride, h * stride)
            ignored = (best.curvature == 0) & (best.slope == 0) & ~down
            trial = np.where(ignored, np.maximum(trial, _WAKING * self._reach), trial)
            inside = (trial > 2 * low) & (2 * trial < high)
            trial = np.where(inside, trial, low * np.sqrt(high / low))
            trial = np.fmax(np.fmin(trial, np.maximum(longest, first)), shortest)
            going = ~(excess < 1) & (np.maximum(trial / h, h / trial) > 2)
            if not (rows := np.flatnonzero(going)).size:
                return
            new = self._read(rows, trial[rows], best.side[rows])
            best.adopt(new, rows, slice(None))


class Intervals:
    """The intervals of one run. Until one is checked, it follows the variable's length.

    Attributes
    ----------
    error
        Of each curvature, when it was last checked.
    """

    def __init__(self, n: int, relative: float, least: LeastStep = ANY_STEP) -> None:
        self.relative, self._least = relative, least
        self._h, self._size = np.zeros(n), np.zeros(n)
        self._curvature, self.error = np.full(n, math.nan), np.zeros(n)

    def at(self, x: Array, lengths: Array, afresh: bool = False) -> Array:
        """Seen from far enough, many a function is a line or a parabola. So a long
        interval has to show its need `afresh` now and then.
        """
        h = self._least.raised(self.relative * lengths, x, lengths)
        if afresh:
            np.minimum(self._h, 16 * h, out=self._h)
        h = np.where(self._h > 0, self._h, h)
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

    def keep(self, x: Array, index: Index, best: Reading, error: Array) -> None:
        """Record a search. A variable that f ignored has shown nothing."""
        silent = (best.curvature == 0) & (best.disagreement == 0)
        self._h[index] = np.where(silent, 0.0, best.h)
        self._size[index] = np.maximum(np.abs(x[index]), best.h / self.relative)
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


def movable(box: Box | None, x: Array) -> Index:
    """The variables whose box holds a stencil. The others count as fixed."""
    if box is None:
        return np.arange(x.size)
    return np.flatnonzero(box.upper - box.lower > 32 * EPS * np.abs(x) + 1e-150)


def moved(x: V, index: Any, values: Any) -> V:
    point = x.copy()
    point[index] = values
    return point
