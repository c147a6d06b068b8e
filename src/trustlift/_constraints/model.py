"""The quadratic model of the problem at one iterate, in the units of the run."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.lazy import lazy
from .._linalg.matrices import as_dense, scaled
from .._linalg.types import EPS, Array
from .problem import Sample
from .scale import Scale


@dataclass(frozen=True)
class Curvature:
    """W, the Hessian of the Lagrangian, as `matrix` + Vᵀdiag(`signs`)V.

    Attributes
    ----------
    sizes
        The magnitudes of its diagonal, or an estimate.
    matrix
        Dense or sparse; a vector stands for a diagonal.
    product
        The true W, if the entries only stand in for it.
    inverse
        A preconditioner for it that is better than the entries.
    """

    sizes: Array
    matrix: Any
    V: Array | None = None
    signs: Any = None
    product: Callable[[Array], Array] | None = None
    eps: float = 0.0
    inverse: Callable[[Array], Array] | None = None

    @staticmethod
    def of_diagonal(diagonal: Array) -> "Curvature":
        return Curvature(diagonal, diagonal)

    def times(self, p: Array) -> Array:
        """The product with the entries."""
        image: Array = self.matrix * p if self.matrix.ndim == 1 else self.matrix @ p
        return image if self.V is None else image + self.update_times(p)

    def update_times(self, p: Array) -> Array:
        assert self.V is not None
        image: Array = (self.V @ p * self.signs) @ self.V
        return image

    def dense(self) -> Array:
        matrix = (
            np.diag(self.matrix) if self.matrix.ndim == 1 else as_dense(self.matrix)
        )
        return matrix if self.V is None else matrix + (self.V.T * self.signs) @ self.V


class Model:
    """Steps p have n + m entries, which the rows tie together: J·p[:n] = p[n:].

    Everything but `sample` and `unscaled` is in units of `unit` and `force`.
    """

    softness = 0.0

    def __init__(self, sample: Sample, scale: Scale, W: Curvature) -> None:
        self.sample, self.problem, self.unscaled = sample, sample.problem, W
        self.n, self.unit, self.force = sample.x.size, scale.unit, scale.force
        self.d, self.r = d, r = self.unit[: self.n], self.unit[self.n :]
        e = d / self.force
        self.g, self.J = sample.g * e, scaled(sample.J, 1 / r, d)
        full = isinstance(W.matrix, np.ndarray) and W.matrix.ndim == 2
        self.dense = isinstance(self.J, np.ndarray) or (full and r.size <= 4 * d.size)
        matrix, V, signs, product, inverse = (
            W.matrix,
            W.V,
            W.signs,
            W.product,
            W.inverse,
        )
        if self.dense:
            self.J, matrix, V = as_dense(self.J), W.dense(), None
        self.JT = self.J.T
        self.W = Curvature(
            W.sizes * d * e,
            matrix * d * e if matrix.ndim == 1 else scaled(matrix, d, e),
            None if V is None else V * d,
            None if signs is None else signs / self.force,
            product and (lambda p: product(p * d) * e),
            W.eps,
            inverse and (lambda w: inverse(w / e) / d),
        )

    @lazy
    def below(self) -> Array:
        """The step that takes each entry of w to its lower limit."""
        below: Array = (self.problem.limits.lower - self.sample.w) / self.unit
        return below

    @lazy
    def above(self) -> Array:
        above: Array = (self.problem.limits.upper - self.sample.w) / self.unit
        return above

    @lazy
    def rounding(self) -> Array:
        """The error of each entry of w."""
        noise = np.concatenate([EPS * np.abs(self.sample.x), self.sample.noise[1:]])
        return noise / self.unit

    def with_identity(self) -> "Model":
        """The same rows, with I in the place of W."""
        other, ones = copy.copy(self), np.ones(self.n)
        other.W = Curvature(ones, np.diag(ones) if self.dense else ones)
        return other

    def gradient(self, y: Array) -> Array:
        """Of f + yᵀ(c − s) in x and the slacks s."""
        return np.concatenate([self.g + self.JT @ y, -y])

    def multipliers_in(self, y: Array) -> Array:
        return y * self.r / self.force

    def multipliers_out(self, y: Array) -> Array:
        return y * self.force / self.r
