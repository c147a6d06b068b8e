"""How large each variable is. The region, the differences and the probes all ask here.

This is the only place where a variable is ever compared with 1, and only a start that
shows no size is.
"""

import numpy as np

from .._linalg.blas import norm
from .._linalg.checks import quiet
from .._linalg.types import Array

# All empirical.
_KEPT = 1000  # up to this n, time matters more than one vector of memory
UNSHOWN = 5e-7  # a start below this may stand for 0, unless f responds at its scale
_FLOOR = 0.1  # as a rule, a unit is at least this share of the variable's first size
# A start below 1/_VANISHING of a variable's length, or above _OFFSET, is not its size.
_VANISHING, _OFFSET = 1e3, 100.0


class Sizes:
    """Neither a start of 0 or 1e-9 nor an offset of 1e8 is a variable's size.

    Derivatives show both, by the *length* over which each variable changes f as much as
    the best of them can.
    """

    def __init__(self, x0: Array) -> None:
        self.x0, self._first_norm = x0, max(norm(x0), 1.0)
        self._first: Array | None = None  # the sizes of the start, once corrected
        self._lowered: Array | None = None
        self._least_reach: Array | None = None
        self._share: Array | None = None  # the part of |x| that is no offset

    def reach(self, x: Array) -> Array:
        """How far from x a difference or a probe may go."""
        if (start := self._least_reach) is None:
            start = np.abs(self.x0)
            start[start < UNSHOWN] = 1.0
            self._least_reach = start if start.size <= _KEPT else None
        reach: Array = np.maximum(np.abs(x), start)
        return reach

    def growth(self, x: Array) -> float:
        """How many times further out x is than the start, or than 1."""
        return norm(x) / self._first_norm

    def typical(self, x: Array, least: Array | float = 1.0) -> Array:
        """The size of each variable, but at `least` this share of that of its start."""
        typical: Array = np.maximum(self._own(x), least * self._start())
        return typical

    def lengths(self, x: Array) -> Array:
        """The distances over which f is expected to change."""
        floor = self._start() if self._lowered is None else self._lowered / _FLOOR
        lengths: Array = np.maximum(self._own(x), floor)
        return lengths

    def units(self, x: Array, g: Array, curvature: Array | None) -> Array:
        """Relative changes, with a floor that lets a variable cross 0."""
        own, floor = self._own(x), _FLOOR * self._start()
        self._lowered = None
        if curvature is not None and np.count_nonzero(own < floor):
            self._lowered = floor = _lowered(floor, own, np.abs(curvature), np.abs(g))
        if (
            curvature is not None
            and (growth := (own / self._start()).max()) > 1 / _FLOOR
        ):
            floor = _raised(floor, own, np.abs(curvature), growth)
        unit: Array = np.maximum(own, floor)
        return unit

    @quiet
    def guess(self, x: Array, f: float, g: Array) -> None:
        """Correct the start by the slopes. A variable that shows no size is taken as
        small if a step of 1 would change f by far more than its value.
        """
        self.correct(x, g, None)
        assert self._first is not None
        length = np.abs(f / g)
        small = (
            (np.abs(self.x0) < UNSHOWN)
            & (length > 0)
            & (length < self._first / _VANISHING)
        )
        self._first = np.where(small, np.maximum(length, np.abs(self.x0)), self._first)

    @quiet
    def correct(self, x: Array, g: Array, curvature: Array | None) -> None:
        """Correct the start by the slopes, and by true curvatures if there are any."""
        size, slope = np.maximum(np.abs(self.x0), np.abs(x)), np.abs(g)
        if curvature is None:
            fall = (slope * np.where(size > 0, size, 1.0)).max()
            length, most = fall / slope, self.reach(x)
        else:
            newton = slope / np.abs(curvature)
            falls = slope * np.fmin(newton, np.where(size > 0, size, np.inf))
            fall = falls.max(where=falls < np.inf, initial=0.0) or slope.max()
            length = np.fmin(np.sqrt(fall / np.abs(curvature)), fall / slope)
            # A variable on a plateau has a great length too, but a short Newton step.
            most = np.fmax(self.reach(x), np.fmin(newton, _OFFSET * size))
            most[(size == 0) & (length < np.inf)] = np.inf
            share = np.fmin(_OFFSET * np.fmax(length, np.abs(x - self.x0)) / size, 1.0)
            self._share = share if (share < 1).any() else None
        raised = np.maximum(size, np.fmin(length, most))
        first = np.where(size < length / _VANISHING, raised, size)
        first *= 1.0 if self._share is None else self._share
        self._first, self._lowered = np.where(first > 1e-150, first, 1.0), None

    def _own(self, x: Array) -> Array:
        """|x| without its offset. Beside a saddle every length is short, so the way
        that x has come since has its say too.
        """
        size: Array = np.abs(x)
        if self._share is not None:
            way = np.minimum(_OFFSET * np.abs(x - self.x0), size)
            size = np.maximum(self._share * size, way)
        return size

    def _start(self) -> Array:
        if self._first is not None:
            return self._first
        return np.where(np.abs(self.x0) > 1e-150, np.abs(self.x0), 1.0)


@quiet
def _lowered(floor: Array, own: Array, curvature: Array, slope: Array) -> Array:
    """No floor changes f by more than some variable's own size, or own step, does.

    That tells a variable which belongs far below its start from one that crosses 0.
    """
    falls = slope * np.fmin(slope / curvature, np.maximum(own, floor))
    change = np.fmax(falls, curvature * own * own).max()
    if not change > 0:
        return floor
    lower: Array = np.fmin(floor, np.maximum(np.sqrt(change / curvature), 1e-140))
    return lower


@quiet
def _raised(floor: Array, own: Array, curvature: Array, growth: float) -> Array:
    """A start that one variable has outgrown may be as small for the others.

    So their floors follow it, for as long as they change f far less than it does.
    """
    length = _FLOOR * np.sqrt((curvature * own * own).max() / curvature)
    raised: Array = np.fmax(floor, np.fmin(length, growth * floor))
    return raised
