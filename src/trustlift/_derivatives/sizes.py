"""How large each variable is. The region, the differences and the looks all ask here.

This is the only place where a variable is ever compared with 1, and only a start that
shows no size is.
"""

from typing import Any

import numpy as np

from .._linalg.blas import norm
from .._linalg.checks import quiet
from .._linalg.types import Array

# All empirical.
UNSHOWN = 5e-7  # a start below this may stand for 0, unless f responds at its scale
_VANISHING = 1e3  # and so does one that is so many times shorter than its length
_FLOOR = 0.1  # as a rule, a unit is at least this share of the variable's first size
_LEANING = 0.25  # how far a unit leans from the size to the length, in their logarithms
_KEPT = 1000  # up to this n, time matters more than a vector of memory
_ZERO = 1e-150  # a size whose square would underflow


class Sizes:
    """A variable's size is |x|, but no less than that of its start.

    A start of 0 or 1e-9 may not be one. Derivatives show that, by the *length* over
    which the variable changes f as much as the best of them can.
    """

    def __init__(self, x0: Array) -> None:
        self.x0, self._first_norm = x0, max(norm(x0), 1.0)
        self._first: Array | None = None  # the sizes of the start, once corrected
        self._least_reach: Array | None = None

    def reach(self, x: Array) -> Array:
        """How far from x a difference or a look may go."""
        if (start := self._least_reach) is None:
            start = np.abs(self.x0)
            start[start < UNSHOWN] = 1.0
            self._least_reach = start if start.size <= _KEPT else None
        reach: Array = np.maximum(np.abs(x), start)
        return reach

    def growth(self, x: Array) -> float:
        """How many times further out x is than the start, or than 1."""
        return norm(x) / self._first_norm

    def lengths(self, x: Array) -> Array:
        """The distances over which f is expected to change."""
        lengths: Array = np.maximum(np.abs(x), self._start())
        return lengths

    @quiet
    def units(self, x: Array, g: Array, curvature: Array | None) -> Array:
        """Relative changes keep a fit off its plateaus, and a floor lets x cross 0.

        Sizes may differ by chance, so each unit leans towards its variable's length.
        It is never above that: a variable may belong far below its start.
        """
        own, start = np.abs(x), self._start()
        floor = _FLOOR * start
        size: Array = np.maximum(own, floor)
        if curvature is None:
            return size
        curvature, slope = np.abs(curvature), np.abs(g)
        falls = slope * np.fmin(slope / curvature, size)
        if not (change := np.fmax(falls, curvature * own * own).max()) > 0:
            return size
        length = np.maximum(np.sqrt(change / curvature), 1e-140)
        # A start that one variable has outgrown may be as small for the others.
        size = np.maximum(own, floor * max((own / start).max(), 1.0))
        # A far greater length is that of a variable on a plateau.
        size *= np.where(length < _VANISHING * size, length / size, 1.0) ** _LEANING
        unit: Array = np.maximum(own, np.fmin(size, length))
        return unit

    @quiet
    def correct(self, x: Array, f: float, g: Array, H: Any = None) -> None:
        """Replace each start that is not a size, by the first derivatives that can."""
        size, slope = np.maximum(np.abs(self.x0), np.abs(x)), np.abs(g)
        size[size < _ZERO], most = 0.0, self.reach(x)
        if H is None:
            length = (slope * np.where(size > 0, size, 1.0)).max() / slope
        else:
            curvature = np.abs(H.diagonal())
            falls = slope * np.fmin(slope / curvature, np.where(size > 0, size, np.inf))
            fall = falls.max(where=falls < np.inf, initial=0.0) or slope.max()
            length = np.fmin(np.sqrt(fall / curvature), fall / slope)
            # A 0 may stand for far more than 1, unless f would change through the rest
            # of its row, as it does in a product of two small variables.
            coupled = fall / (abs(H) @ np.fmin(length, most))
            most = np.fmax(most, np.where((size == 0) & (length < np.inf), coupled, 0))
        first = np.where(size < length / _VANISHING, np.fmin(length, most), size)
        first = np.where(first > _ZERO, first, 1.0)
        if H is None:  # a step of 1 may change f by far more than its value
            length = np.abs(f / g)
            small = (size < UNSHOWN) & (length > _ZERO) & (length < first / _VANISHING)
            first = np.where(small, np.maximum(length, size), first)
        self._first = first

    def ignore_start(self) -> None:
        """It is only noise around 0."""
        self._first = np.maximum(np.abs(self.x0), 1.0)

    def _start(self) -> Array:
        if self._first is not None:
            return self._first
        return np.where(np.abs(self.x0) > _ZERO, np.abs(self.x0), 1.0)
