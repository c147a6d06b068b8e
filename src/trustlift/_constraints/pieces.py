"""The model of the merit that sees the constraints ahead, through their slopes."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from .._linalg.blas import dot
from .._linalg.matrices import Matrix
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .curvature import with_penalty


class Pieces:
    """The merit with c replaced by c + Jp: a quadratic for each set of active rows.

    `g` is its gradient at p = 0, where the shifted rows have the values `w`.
    """

    def __init__(
        self,
        g: Array,
        W: Operator,
        J: Matrix,
        w: Array,
        limits: tuple[Array, Array],
        penalties: Array,
    ) -> None:
        self._g, self._W, self._penalties = g, W, penalties
        self._J: Any = J
        # Relative to the nearest feasible value, so that small steps keep their digits.
        nearest = np.clip(w, *limits)
        self._w, self._lower, self._upper = (
            w - nearest,
            limits[0] - nearest,
            limits[1] - nearest,
        )

    def active(self, p: Array) -> Mask:
        w = self._w + self._J @ p
        active: Mask = (w <= self._lower) | (w >= self._upper)
        return active

    def change(self, q: Array) -> Array:
        """Of each row's excess over its limits, where Jp = q."""
        change: Array = q - np.minimum(
            np.maximum(self._w + q, self._lower), self._upper
        )
        return change

    def value(self, p: Array) -> float:
        change = self.change(q := self._J @ p)
        penalty = dot(self._penalties, 0.5 * change * change + self._w * (change - q))
        return dot(p, self._g + 0.5 * self._W(p)) + penalty

    def gradient(self, p: Array) -> Array:
        pull = self._penalties * self.change(self._J @ p)
        gradient: Array = self._g + self._W(p) + pull @ self._J
        return gradient

    def hessian(self, p: Array) -> Operator:
        return with_penalty(self._W, self._J, self._penalties * self.active(p))

    def search(self, p: Array, d: Array, last: float) -> float:
        """A minimum along p + td, for t up to `last`."""
        image, q, along = self._W(d), self._J @ p, self._J @ d
        first, curvature = dot(self._g, d) + dot(image, p), dot(image, d)
        weights = self._penalties * along

        def slope(t: float) -> float:
            return first + t * curvature + dot(weights, self.change(q + t * along))

        if not slope(last) > 0:
            return last
        near = next((t for t in (0.0, 1e-6 * last, 1e-2 * last) if slope(t) < 0), None)
        return (
            0.0
            if near is None
            else float(brentq(slope, near, last, xtol=1e-14 * last, disp=False))
        )
