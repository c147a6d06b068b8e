"""The quadratic model of the problem at one iterate, in the units of the run."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._linalg.lazy import lazy
from ..._linalg.matrices import as_dense, scaled
from ..._linalg.types import EPS, Array
from ..._problem.point import Point
from .units import ModelUnits


@dataclass(frozen=True)
class ModelHessian:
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
    def of_diagonal(diagonal: Array) -> "ModelHessian":
        return ModelHessian(diagonal, diagonal)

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


class ScaledModel:
    """Steps p have n + m entries, which the constraints tie: J·p[:n] = p[n:].

    Everything but `point` and `unscaled` is in units: `d` for the variables, `r` for
    the constraints, `unit` for both, and `f_unit`. Without its `objective`, g is 0.
    With `softness`, the constraints are a quadratic penalty of that inverse weight.
    """

    def __init__(
        self,
        point: Point,
        units: ModelUnits,
        W: ModelHessian,
        objective: bool = True,
        softness: float = 0.0,
    ) -> None:
        self.point, self.problem, self.unscaled = point, point.problem, W
        self.n, self.unit, self.f_unit = point.x.size, units.unit, units.f_unit
        self.d, self.r = d, r = self.unit[: self.n], self.unit[self.n :]
        self.size, self.softness, self.is_tall = units.size, softness, units.is_tall
        e = d / self.f_unit
        self.g, self.J = point.g * e * objective, scaled(point.J, 1 / r, d)
        full = isinstance(W.matrix, np.ndarray) and W.matrix.ndim == 2
        self.dense = isinstance(self.J, np.ndarray) or (full and r.size <= 4 * d.size)
        matrix, V, signs = W.matrix, W.V, W.signs
        product, inverse = W.product, W.inverse
        if self.dense:
            self.J, matrix, V = as_dense(self.J), W.dense(), None
        self.JT = self.J.T
        self.W = ModelHessian(
            W.sizes * d * e,
            matrix * d * e if matrix.ndim == 1 else scaled(matrix, d, e),
            None if V is None else V * d,
            None if signs is None else signs / self.f_unit,
            product and (lambda p: product(p * d) * e),
            W.eps,
            inverse and (lambda w: inverse(w / e) / d),
        )

    @lazy
    def below(self) -> Array:
        """The step that takes each entry of w to its lower limit."""
        below: Array = (self.problem.limits.lower - self.point.w) / self.unit
        return below

    @lazy
    def above(self) -> Array:
        above: Array = (self.problem.limits.upper - self.point.w) / self.unit
        return above

    @lazy
    def rounding(self) -> Array:
        """The error of each entry of w."""
        noise = np.concatenate(
            [EPS * np.abs(self.point.x), self.point.expected_error[1:]]
        )
        return noise / self.unit

    @lazy
    def horizon(self) -> Array:
        """How far a variable might belong from x, even if f is steep here."""
        return np.maximum(self.point.reach, self.problem.scaling.typical())

    def with_identity(self) -> "ScaledModel":
        """The same constraints, with I in the place of W."""
        ones = np.ones(self.n)
        return self._with(W=ModelHessian(ones, np.diag(ones) if self.dense else ones))

    def softened(self, softness: float) -> "ScaledModel":
        return self._with(softness=softness)

    def _with(self, **changes: Any) -> "ScaledModel":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def gradient(self, y: Array) -> Array:
        """Of f + yᵀ(c − s) in x and the slacks s."""
        return np.concatenate([self.g + self.JT @ y, -y])

    def to_limits(self, active: Array, otherwise: Array | float = 0.0) -> Array:
        """The step that takes the `active` entries of w to their limits."""
        lower = np.where(active < 0, self.below, otherwise)
        return np.where(active > 0, self.above, lower)

    def with_right_signs(self, y: Array, active: Array) -> Array:
        """y, with 0 for each inequality whose multiplier has the wrong sign."""
        wrong = ~self.problem.fixed[self.n :] & (y * active[self.n :] < 0)
        return np.where(wrong, 0.0, y)

    def multipliers_in(self, y: Array) -> Array:
        return y * self.r / self.f_unit

    def multipliers_out(self, y: Array) -> Array:
        return y * self.f_unit / self.r
