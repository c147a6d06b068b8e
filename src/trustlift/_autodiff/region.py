"""Where f may be called: within the bounds, or else where it has been called before."""

from typing import Any

import numpy as np

from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import Array
from .backend import Result


class Region:
    """The bounds of the run, if it has given them.

    Otherwise, the smallest box around the points so far, which lies within them.
    """

    def __init__(self) -> None:
        self._box: Box | None = None
        self._given = False

    def reset(self, lower: Array | None, upper: Array | None) -> None:
        self._given = True
        self._box = None if lower is None or upper is None else Box(lower, upper)

    def visit(self, x: Array) -> None:
        """Note a point that the caller asks about."""
        box = self._box
        if box is not None and box.lower.shape != x.shape:
            self._given, box = False, None
        if self._given:
            if box is None or not _outside(x, box).any():
                return
            self._given, box = False, None  # those bounds were another run's
        lower, upper = box or (x, x)
        self._box = Box(np.fmin(lower, x), np.fmax(upper, x))

    @quiet
    def cast(self, x: Array, dtype: Any) -> Result:
        """Round to nearest, but inwards where that would leave the box."""
        box, near = self._box, x.astype(dtype, copy=False)
        if near is x or box is None or not (out := _outside(near, box)).any():
            return near
        other = np.nextafter(near, np.where(near > x, -np.inf, np.inf).astype(dtype))
        # A box may be too narrow to hold any number of this type.
        return np.where(out & ~_outside(other, box) & np.isfinite(near), other, near)

    def around(self, x: Array, h: Array) -> Box:
        """The box for steps of length `h` from x."""
        box, far = self._box, np.full(x.size, np.inf)
        if box is None:
            return Box(-far, far)
        if self._given:
            return box
        # A variable that has hardly moved shows nothing about its bounds.
        known = np.maximum(box.upper - x, x - box.lower) >= h
        return Box(np.where(known, box.lower, -far), np.where(known, box.upper, far))


def _outside(x: Result, box: Box) -> Result:
    return (x < box.lower) | (x > box.upper)
