"""Products with the Hessian of a large problem, each by a difference of gradients."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._linalg.blas import median, norm
from .._linalg.box import Box
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.operators import Operator
from .._linalg.types import EPS, Array, Index
from .calls import Calls
from .from_gradients import BOTH_SIDES, ONE_SIDE
from .step_sizes import Reading, StepSizes, movable, moved, nodes

_RETRIES = 6  # how often a step is shortened where it leaves the domain of f
_TUNE_EVERY = 16  # iterates between two checks of the steps; empirical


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


class JointSteps:
    """Steps for `difference_products`, tuned by moving all of the variables at once.

    Each variable answers for its own row of the gradient, so a check takes a few
    gradients whatever n is.
    """

    def __init__(self, calls: Calls, x: Array, box: Box | None) -> None:
        self._calls, self._box = calls, box
        self._h, self._age = np.zeros(0), 0

    @quiet
    def at(self, x: Array, g: Array, careful: bool, parts: int) -> Array:
        """The steps. A check in more `parts` takes more gradients and less memory."""
        relative = self._calls.g_eps**0.5
        if careful or self._age % _TUNE_EVERY == 0:
            # Others' moves would mask a step that is too short, so start long.
            typical = median(np.abs(x[x != 0])) if x.any() else 1.0
            self._h = np.full(x.size, relative * typical)
            for index in np.array_split(movable(self._box, x), parts):
                steps = StepSizes(np.maximum(np.abs(x[index]), typical), relative, 1)
                rows = np.arange(index.size)
                measure = partial(self._measure, x, g, index)
                if index.size:
                    steps.tune(
                        x[index], rows, measure(rows, steps.h), measure, relative**0.4
                    )
                self._h[index] = steps.h
        self._age += 1
        h: Array = np.maximum(self._h, relative * 1e-6 * np.abs(x))
        return h

    def _measure(
        self, x: Array, g: Array, part: Index, rows: Index, h: Array
    ) -> Reading:
        index = part[rows]
        # Uneven steps, since equal ones are a null vector of many Hessians.
        uneven = h * (0.5 + index * 0.6180339887498949 % 1)
        at = nodes(x, index, uneven, self._box, BOTH_SIDES, ONE_SIDE)
        points = (moved(x, index, column) for column in at.T)
        near, far = (
            (each - g)[index] / (column - x[index])
            for each, column in zip(self._calls.gradients(points), at.T, strict=True)
        )
        # A product's move is rounded as it is added to x.
        rounding = self._calls.g_eps * np.abs(g[index]) + EPS * np.abs(near * x[index])
        rounding *= 2 / h
        silent = (near == 0) & (far == 0)
        return Reading(near, g[index], np.abs(far - near), rounding, silent, h.copy())
