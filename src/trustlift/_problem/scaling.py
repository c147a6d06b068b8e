"""How large each variable is. Steps, differences and probes all ask here.

This is the only place where a variable is ever compared with 1, and only a start that
shows no size is.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.blas import norm
from .._linalg.checks import quiet
from .._linalg.matrices import largest_entries
from .._linalg.types import Array

if TYPE_CHECKING:
    from .point import Point

# All empirical.
UNSHOWN = 5e-7  # a start below this may stand for 0, unless f responds at its scale
_VANISHING = 1e3  # and so does one that is so many times shorter than its length
_FLOOR = 0.1  # as a rule, a unit is at least this share of the variable's first size
COLLAPSED = 1e-6  # a variable below this share of its start is all but 0
_LEANING = 0.25  # how far a unit leans from the size to the length, in their logarithms
_KEPT = 1000  # up to this n, time matters more than a vector of memory
_ZERO = 1e-150  # a size whose square would underflow


class Scaling:
    """A variable's size is |x|, but no less than that of its start.

    A start of 0 or 1e-9 may not be one. Derivatives show that, by the *length* over
    which the variable changes f as much as the best of them can.
    """

    def __init__(self, x0: Array) -> None:
        self.x0, self._first_norm = x0, max(norm(x0), 1.0)
        self.restart(x0)

    def restart(self, x: Array) -> None:
        """Take the sizes from x, as if the run had started there."""
        self.start = x
        self._first: Array | None = None  # the sizes of the start, once corrected
        self._least_reach: Array | None = None
        self._shrunk: Array | None = None

    def reach(self, x: Array) -> Array:
        """How far from x a difference or a probe may go."""
        if (start := self._least_reach) is None:
            start = np.abs(self.start)
            start[start < UNSHOWN] = 1.0
            self._least_reach = start if start.size <= _KEPT else None
        reach: Array = np.maximum(np.abs(x), start)
        return reach

    def growth(self, x: Array) -> float:
        """How many times further out x is than the start, or than 1."""
        return norm(x) / self._first_norm

    def lengths(self, x: Array) -> Array:
        """The distances over which f is expected to change."""
        least = self.typical() if self._shrunk is None else self._shrunk
        lengths: Array = np.maximum(np.abs(x), least)
        return lengths

    def shrink(self, lengths: Array) -> None:
        """The steps have shown that the variables now move on these scales."""
        self._shrunk = np.minimum(self.typical(), lengths)

    def local_lengths(self, x: Array) -> Array:
        """As `lengths`, but a start that x has left far behind counts for less.

        Unless all of x has collapsed to 0, where it has no size of its own.
        """
        size, start = np.abs(x), self.typical()
        shrunk = (size / start).max()
        share = min(shrunk, _FLOOR) if shrunk > COLLAPSED else _FLOOR
        lengths: Array = np.maximum(size, share * start)
        return lengths

    @quiet
    def units(self, x: Array, g: Array, curvature: Array | None) -> Array:
        """Relative changes keep a fit off its plateaus, and a floor lets x cross 0.

        Sizes may differ by chance, so each unit leans towards its variable's length.
        It is never above that: a variable may belong far below its start.
        """
        own, start = np.abs(x), self.typical()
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
    def correct(self, point: "Point", H: Any = None) -> None:
        """Replace each start that is not a size, by the first derivatives that can.

        H is the Hessian of f, if its entries are known.
        """
        x, m = point.x, point.problem.m
        g = point.projected_gradient if H is None and not m else point.g
        size, slope = np.maximum(np.abs(self.start), np.abs(x)), np.abs(g)
        size[size < _ZERO], most = 0.0, self.reach(x)
        if H is None:
            length = (slope * np.where(size > 0, size, 1.0)).max() / slope
        else:
            curvature = np.abs(H.diagonal())
            falls = slope * np.fmin(slope / curvature, np.where(size > 0, size, np.inf))
            fall = falls.max(where=falls < np.inf, initial=0.0) or slope.max()
            length = np.fmin(np.sqrt(fall / curvature), fall / slope)
        unsized = ~(size >= length / _VANISHING) if m else size < length / _VANISHING
        first = np.where(unsized, np.fmin(length, most), size)
        first = np.where(first > _ZERO, first, 1.0)
        if H is None:  # a step of 1 may change f by far more than its value
            length = np.abs(point.f / g)
            small = (size < UNSHOWN) & (length > _ZERO) & (length < first / _VANISHING)
            first = np.where(small, np.maximum(length, size), first)
        if m and (unsized := unsized & (size < UNSHOWN)).any():
            first = np.where(
                unsized, _from_constraints(point, size * ~unsized, first), first
            )
        self._first, self._shrunk = first, None

    def typical(self) -> Array:
        """The size of each variable at the start."""
        if self._first is not None:
            return self._first
        return np.where(np.abs(self.start) > _ZERO, np.abs(self.start), 1.0)


def _from_constraints(point: "Point", size: Array, default: Array) -> Array:
    """Sizes for the variables that have no `size`, from the constraints and bounds."""
    lower, upper = (limit[: size.size] for limit in point.problem.limits)
    bounds, width = np.abs([lower, upper]), np.where(lower < upper, upper - lower, 1.0)
    # A bound hints at the size of a variable, unless it stands for 0 or infinity.
    hint = np.where((bounds > 1e-6) & (bounds < 1e9), bounds, np.inf).min(axis=0)
    guess = np.minimum(np.where(hint < np.inf, hint, default), width)
    length = _constraint_lengths(point, size)
    if (unknown := (size == 0) & (length == np.inf)).any():
        guessed = _constraint_lengths(point, np.where(unknown, guess, size))
        length = np.where(length < np.inf, length, guessed)
    most = np.minimum(np.where(hint < np.inf, 10 * hint, _VANISHING), width)
    return np.where(length < np.inf, np.minimum(length, most), guess)


def _constraint_lengths(point: "Point", size: Array) -> Array:
    """Over which each variable changes some constraint by that one's largest term.

    The terms are those of the variables that have a `size`, and the distance that the
    others leave to the limits. Infinity stands for no constraint that has any.
    """
    J, unsized = point.J_magnitudes, point.x * (size == 0)
    rest = point.c - point.J @ unsized
    distance = np.abs(rest - point.problem.constraint_limits).min(axis=0)
    terms = np.maximum(largest_entries(J, size, 1), np.maximum(np.abs(rest), distance))
    # One that only holds a start near 0 against 0, as x ≥ 0 does, shows no size.
    shows = terms > 1e-4 * (J @ np.abs(unsized)) + _ZERO
    length: Array = 1 / largest_entries(J, np.where(shows, 1 / terms, 0.0), 0)
    return length
