"""Products with a Hessian, each by a difference of gradients."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import irregular, median, norm
from ..._linalg.box import Box
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array, Index
from ..differences.intervals import Estimate, IntervalSearch, Pattern, moved
from ..noise import measure_noise
from ..scaling import Scaling

# Not symmetric, so that the two nodes disagree about odd and even derivatives alike.
PATTERN = Pattern((1, -1.73), (1, 2.73))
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


class Gradient(NamedTuple):
    """A gradient to be differenced around x, where it is g and has the precision eps.

    `at` evaluates it at several points.
    """

    at: Callable[[Iterable[Array]], list[Array]]
    x: Array
    g: Array
    eps: float
    box: Box | None

    def products(self, h: Array, eps: float, central: bool = False) -> Operator:
        at, x, g, _, box = self
        return difference_products(lambda z: at([z])[0], x, g, h, box, central, eps)

    def noise(self, index: Index, h: Array) -> Array:
        """Of the entries `index`, where the variables have the intervals h."""

        def entries(points: Iterable[Array]) -> list[Array]:
            return [self.at([x])[0][index] for x in points]

        lengths = h * self.eps ** (-1 / 3)
        return measure_noise(
            entries, self.x, self.g[index], lengths, self.box, self.eps
        )


class JointIntervals:
    """Intervals for `difference_products`, checked by moving all variables at once.

    Each variable answers for its own entry of the gradient, so a check takes a few
    gradients whatever n is.

    Attributes
    ----------
    precision
        The relative error that a typical entry showed.
    """

    def __init__(self) -> None:
        self._h, self._age, self.precision = np.zeros(0), 0, 0.0

    @quiet
    def at(
        self, gradient: Gradient, scaling: Scaling, groups: Iterable[Index], check: bool
    ) -> Array:
        """More `groups` of variables take more gradients and less memory."""
        x, relative = gradient.x, gradient.eps**0.5
        if check or self._age % _TUNE_EVERY == 0:
            # Others' moves would mask an interval that is too short, so start long.
            typical = median(np.abs(x[x != 0])) if x.any() else 1.0
            self._h = relative * np.maximum(scaling.lengths(x), typical)
            self.precision = relative
            for index in groups:
                if index.size:
                    self._check(gradient, index, scaling.reach(x)[index], relative**0.4)
        self._age += 1
        h: Array = np.maximum(self._h, relative * 1e-6 * np.abs(x))
        return h

    def _check(
        self, gradient: Gradient, index: Index, reach: Array, tolerance: float
    ) -> None:
        search = IntervalSearch(
            lambda rows, h, side: _estimate(gradient, index[rows], h, side),
            lambda rows: gradient.noise(index[rows], self._h),
            np.abs(gradient.x[index]),
            reach,
            1,
        )
        best = _estimate(gradient, index, self._h[index], np.zeros(index.size))
        search.improve(best, tolerance)
        errors = np.fmin(search.error(best) / np.abs(best.curvature), tolerance)
        self.precision = max(self.precision, median(errors * (best.curvature != 0)))
        self._h[index] = np.where(best.curvature == 0, self._h[index], best.h)


def _estimate(gradient: Gradient, index: Index, h: Array, side: Array) -> Estimate:
    at, x, g, eps, box = gradient
    # Uneven intervals, since equal ones are a null vector of many Hessians.
    moves = h * irregular(index.size)
    nodes = PATTERN.nodes(x, index, moves, box, side)
    # The two points must lie on one line with x, or each entry of the gradient would
    # differ by its neighbours' moves. So if one variable keeps to one side, all do.
    if box and ((nodes[:, 0] > x[index]) == (nodes[:, 1] > x[index])).any():
        nodes = PATTERN.nodes(x, index, moves, box, np.where(side, side, 1.0))
    points = (moved(x, index, column) for column in nodes.T)
    near, far = (
        (each - g)[index] / (column - x[index])
        for each, column in zip(at(points), nodes.T, strict=True)
    )
    # A product's move is rounded as it is added to x.
    rounding = eps * np.abs(g[index]) + EPS * np.abs(near * x[index])
    nothing = np.zeros((index.size, 0))
    return Estimate(h, side, near, g[index], np.abs(far - near), rounding, nothing)
