"""Products with the Hessian of a large problem, each by a difference of gradients."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._linalg.blas import irregular, median, norm
from .._linalg.box import Box
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.operators import Operator
from .._linalg.types import EPS, Array, Index
from .calls import Calls
from .from_gradients import PATTERN, gradient_noise
from .intervals import Reading, Search, movable, moved
from .sizes import Sizes

_RETRIES = 6  # how often a step is shortened where it leaves the domain of f
_TUNE_EVERY = 16  # iterates between two checks of the intervals; empirical


def difference_products(
    gradient: Callable[[Array], Array],
    x: Array,
    g: Array,
    h: Array,
    box: Box | None,
    central: bool,
    eps: float,
) -> Operator:
    """Products that move no variable by more than its step in `h`, nor out of `box`."""

    def quotient(v: Array, reach: Array, both_sides: bool) -> Array:
        size = float(np.abs(v / reach).max())
        if size == 0:
            return np.zeros(x.size)
        for _ in range(_RETRIES):
            with np.errstate(all="ignore"):
                change = at(v / size) - (at(v / -size) if both_sides else g)
            if norm(change) < math.inf:
                change *= size / (1 + both_sides)
                return change
            size *= 16
        raise NonFiniteError("the gradient beside the iterate")

    def at(move: Array) -> Array:
        move += x
        return gradient(box.clip(move) if box else move)

    def within_box(v: Array) -> Array:
        """Up to three parts of v: forwards, backwards, and where the box is narrow."""
        assert box is not None
        forwards, backwards = box.room(x, v), box.room(x, -v)
        if not v[np.minimum(forwards, backwards) < h].any():
            return quotient(v, h, central)
        room = np.maximum(forwards, backwards)
        ahead, product = forwards >= np.minimum(h, room), np.zeros(x.size)
        for part in (room >= h, (room < h) & (room > 1e-150)):
            reach = np.where(part, np.minimum(h, room), 1.0)
            product += quotient(v * (part & ahead), reach, False)
            product -= quotient(-v * (part & ~ahead), reach, False)
        return product

    product = within_box if box else partial(quotient, reach=h, both_sides=central)
    return Operator(product, x.size, "the differences of the gradient", eps)


class JointIntervals:
    """Intervals for `difference_products`, checked by moving all variables at once.

    Each variable answers for its own row of the gradient, so a check takes a few
    gradients whatever n is.

    Attributes
    ----------
    precision
        The relative error that a typical row showed.
    """

    def __init__(self, calls: Calls, sizes: Sizes, box: Box | None) -> None:
        self._calls, self._sizes, self._box = calls, sizes, box
        self._h, self._age, self.precision = np.zeros(0), 0, 0.0

    @quiet
    def at(self, x: Array, g: Array, careful: bool, parts: int) -> Array:
        """A check in more `parts` takes more gradients and less memory."""
        relative = self._calls.g_eps**0.5
        if careful or self._age % _TUNE_EVERY == 0:
            # Others' moves would mask an interval that is too short, so start long.
            typical = median(np.abs(x[x != 0])) if x.any() else 1.0
            self._h = relative * np.maximum(self._sizes.lengths(x), typical)
            self.precision = relative
            for index in np.array_split(movable(self._box, x), parts):
                if index.size:
                    self._check(x, g, index, relative**0.4)
        self._age += 1
        h: Array = np.maximum(self._h, relative * 1e-6 * np.abs(x))
        return h

    def _check(self, x: Array, g: Array, index: Index, tolerance: float) -> None:
        calls, box = self._calls, self._box
        search = Search(
            lambda rows, h, side: self._read(x, g, index[rows], h, side),
            lambda rows: gradient_noise(calls, x, g, index[rows], self._h, box),
            np.abs(x[index]),
            self._sizes.reach(x)[index],
            1,
        )
        best = self._read(x, g, index, self._h[index], np.zeros(index.size))
        search.improve(best, tolerance)
        errors = np.fmin(search.error(best) / np.abs(best.curvature), tolerance)
        self.precision = max(self.precision, median(errors * (best.curvature != 0)))
        self._h[index] = np.where(best.curvature == 0, self._h[index], best.h)

    def _read(self, x: Array, g: Array, index: Index, h: Array, side: Array) -> Reading:
        # Uneven intervals, since equal ones are a null vector of many Hessians.
        at = PATTERN.nodes(x, index, h * irregular(index.size), self._box, side)
        points = (moved(x, index, column) for column in at.T)
        near, far = (
            (each - g)[index] / (column - x[index])
            for each, column in zip(self._calls.gradients(points), at.T, strict=True)
        )
        # A product's move is rounded as it is added to x.
        rounding = self._calls.g_eps * np.abs(g[index]) + EPS * np.abs(near * x[index])
        nothing = np.zeros((index.size, 0))
        return Reading(h, side, near, g[index], np.abs(far - near), rounding, nothing)
