"""A difference step for each variable, checked against what the function does.

Two stencils give two estimates of a variable's curvature. Their disagreement falls
with the step while truncation dominates it, and rises once noise does. A step starts
from the size of its variable, and walks down that V until the curvature is clear
(after Gill, Murray, Saunders and Wright, 1983). No unit enters.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._linalg.box import Box
from .._linalg.types import EPS, Array, Index, Mask

V = TypeVar("V", bound=NDArray[Any])
# All empirical. The walk's stride, and its stride while no curvature is to be seen.
_STRIDE, _LEAP = 16.0, 1024.0
_MOST_STRIDES = 14
_ROUGH, _RUNGS = 0.03, 4  # above this relative error, so many other ranges are tried
_QUIETER = 1e-4
_LONGEST = 1e3  # no step exceeds this many times max(|x|, 1)
_STALE = 30.0  # a step is checked again once x or the curvature changes this much


class Reading(NamedTuple):
    """What two stencils show of each variable. `samples` has a row for each."""

    curvature: Array
    slope: Array
    disagreement: Array
    rounding: Array  # the part of the curvature's error that the type's precision gives
    silent: Mask  # whether nothing changed at all
    samples: Array

    @property
    def error(self) -> Array:
        error = self.disagreement + self.rounding
        return np.where(np.isfinite(error), error, math.inf)

    def adopt(self, other: "Reading", rows: Index, chosen: Mask) -> None:
        """Take the `chosen` rows of `other`, which is a reading of our `rows`."""
        for ours, theirs in zip(self, other, strict=True):
            ours[rows[chosen]] = theirs[chosen]


class StepSizes:
    """The steps `h`, which start at `relative` times `sizes`.

    Noise reaches the curvature as h to the minus `order`.
    """

    def __init__(self, sizes: Array, relative: float, order: int) -> None:
        self.h = relative * np.where(sizes > 1e-150, sizes, 1.0)
        self.relative, self._order = relative, order
        self._largest = sizes
        self._size = np.zeros(sizes.size)
        self._curvature = np.full(sizes.size, math.nan)
        self._error = np.zeros(sizes.size)

    def follow(self, x: Array, afresh: bool = False) -> Array:
        """The steps, none of them lost in the rounding of x.

        Seen from far enough, many a function is a line or a parabola. So a step that
        has grown long has to show its need `afresh` now and then.
        """
        size = np.abs(x)
        self._largest = largest = np.maximum(self._largest, size)
        if afresh:
            modest = np.where(largest > 1e-150, np.minimum(largest, 1.0), 1.0)
            np.minimum(
                self.h, 16 * self.relative * np.maximum(size, modest), out=self.h
            )
        return np.maximum(self.h, 64 * EPS * size, out=self.h)

    def stale(self, x: Array, curvature: Array) -> Index:
        """The variables whose steps were checked in other circumstances, or never."""
        now, then = np.abs(curvature), np.abs(self._curvature)
        alike = np.maximum(now, then) <= _STALE * (np.minimum(now, then) + self._error)
        return np.flatnonzero(~alike | (np.abs(x) > _STALE * self._size))

    def tune(
        self,
        x: Array,
        index: Index,
        best: Reading,
        measure: Callable[[Index, Array], Reading],
        tolerance: float,
    ) -> Reading:
        """Improve the steps of `index`, and in place their reading `best`."""
        h, size = self.h[index], np.abs(x[index])
        start, reach = h.copy(), np.maximum(size, 1.0)
        walk = partial(self._walk, index, h, size, best, measure, tolerance)
        noise = best.error * start**self._order
        rough = ~self._clear(best, h, reach, _ROUGH) & (
            best.error > _LEAP * best.rounding
        )
        walk(np.ones(index.size, bool))
        # A walk cannot leave a range where f looks like noise, a kink or a jump.
        unclear = ~best.silent & ~self._clear(best, h, reach, _ROUGH)
        suspect = rough & (h > start)
        lost = unclear | suspect
        for rung in range(_RUNGS):
            trial = self.relative * reach / _LEAP**rung
            worth = lost & (trial > 16 * EPS * size) & (np.abs(np.log(trial / h)) > 1)
            if (at := np.flatnonzero(worth)).size:
                new = measure(index[at], trial[at])
                # What it took for noise was detail, if a shorter step shows far less.
                quieter = new.error * trial[at] ** self._order < _QUIETER * noise[at]
                # Rounded values can agree by chance, but then on no curvature at all.
                quieter &= 3 * new.error < np.abs(new.curvature)
                quieter &= _STRIDE * trial[at] < start[at]
                clear = self._clear(new, trial[at], reach[at], _ROUGH)
                found = (unclear[at] & clear) | (suspect[at] & quieter)
                best.adopt(new, at, found)
                h[at[found]] = trial[at[found]]
                lost[at[found | (new.silent & (rung > 0))]] = False
                walk(moved(np.zeros(index.size, bool), at, found))
        self.h[index] = h = np.where(best.silent, start, h)
        self._size[index] = np.maximum(size, h / self.relative)
        self._curvature[index], self._error[index] = best.curvature, best.error
        return best

    def _clear(
        self, reading: Reading, h: Array, reach: Array, tolerance: float
    ) -> Mask:
        """With a step of ordinary size, curvature far below slope/x does not matter."""
        ordinary = _STRIDE * h >= self.relative * reach
        slope = ordinary * np.abs(reading.slope) / reach
        signal = np.maximum(
            np.abs(reading.curvature), slope * min(1e-5 / tolerance, 1.0)
        )
        return ~reading.silent & (reading.error < tolerance * signal)

    def _walk(
        self,
        index: Index,
        h: Array,
        size: Array,
        best: Reading,
        measure: Callable[[Index, Array], Reading],
        tolerance: float,
        walking: Mask,
    ) -> None:
        reach, walking = np.maximum(size, 1.0), walking.copy()
        up = best.silent | (8 * best.rounding > best.error)
        may_turn, may_leap = ~best.silent, up.copy()
        for _ in range(_MOST_STRIDES):
            walking &= ~self._clear(best, h, reach, tolerance)
            unseen = best.error > 0.3 * np.abs(best.curvature)
            leap = best.silent | (up & may_leap & unseen)
            trial = h * np.where(leap, _LEAP, _STRIDE) ** (2 * up - 1)
            trial = np.clip(trial, 16 * EPS * size, _LONGEST * reach)
            walking &= trial != h
            if not (at := np.flatnonzero(walking)).size:
                return
            new = measure(index[at], trial[at])
            old = best.error[at]
            silent = best.silent[at]
            # At a cusp the disagreement falls with a longer step too, but more slowly
            # than noise would, and no faster than the curvature.
            like_noise = new.error * (trial / h)[at] ** (0.65 * self._order) < old
            clearer = 2 * new.error / np.abs(new.curvature) < old / np.abs(
                best.curvature[at]
            )
            better = (2 * new.error < old) & (~up[at] | like_noise | clearer)
            better = (better | (old == math.inf)) & ~new.silent
            # A slope that an ordinary step would have shown lies beyond a flat stretch.
            ordinary = h[at] >= self.relative * reach[at] / _STRIDE
            beyond = np.abs(new.slope) > 1e3 * best.rounding[at] * h[at]
            beyond &= ordinary & (self._order == 2)
            better = np.where(silent, (new.error < math.inf) & ~beyond, better)
            best.adopt(new, at, better & ~new.silent)
            h[at[better]] = trial[at[better]]
            # A leap that overshot is tried again as a stride; a first stride, reversed.
            again = ~better & leap[at] & ~silent
            walking[at] = better | again | may_turn[at]
            up[at[~better & ~again]] ^= True
            may_turn[at] = may_turn[at] & again | silent & ~new.silent
            may_leap[at] &= better


def nodes(
    x: Array,
    index: Index,
    h: Array,
    box: Box | None,
    both_sides: tuple[float, ...],
    one_side: tuple[float, ...],
) -> Array:
    """For each variable of `index`, a row of the values that it takes in a stencil.

    They are multiples of h from x: `both_sides` if the box has room for them, and
    otherwise `one_side` on the roomier side, as close together as it requires.
    """
    x, h = x[index, None], h[:, None]
    wanted = x + h * both_sides
    if box is None:
        return wanted
    lower, upper = box.lower[index, None], box.upper[index, None]
    fits = ((wanted >= lower) & (wanted <= upper)).all(axis=1, keepdims=True)
    room = np.where(upper - x >= x - lower, upper - x, lower - x)
    h = np.copysign(np.minimum(h, np.abs(room) / max(one_side)), room)
    return np.clip(np.where(fits, wanted, x + h * one_side), lower, upper)


def movable(box: Box | None, x: Array) -> Index:
    """The variables whose box holds a stencil. The others count as fixed."""
    if box is None:
        return np.arange(x.size)
    return np.flatnonzero(box.upper - box.lower > 32 * EPS * np.abs(x) + 1e-150)


def moved(x: V, index: Any, values: Any) -> V:
    point = x.copy()
    point[index] = values
    return point
