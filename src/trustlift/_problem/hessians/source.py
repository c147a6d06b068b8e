"""What every source of second derivatives offers."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.matrices import as_dense, finite_outside
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from ..vector_function import VectorFunction
from .dense import DenseHessian, from_columns

if TYPE_CHECKING:
    from ..point import Point


class ReducedHessian(NamedTuple):
    """ZWZᵀ, for some directions in the rows of Z.

    The true matrix lies within ±diag(`error`) of it. `images` is ZW, if that is known.
    """

    matrix: Array
    error: Array
    images: Array | None


class HessianSource(ABC):
    """The Hessian of some terms of the Lagrangian f + yᵀc, in three forms.

    Attributes
    ----------
    takes_differences
        Whether each product or entry costs calls to F or its first derivatives.
    gradient_noise
        Of each entry, if those differences have shown more than rounding.
    """

    takes_differences = False
    gradient_noise: Array | None = None

    @abstractmethod
    def contributes(self, y: Array) -> bool:
        """Whether any of its terms has a weight."""

    @abstractmethod
    def operator(self, point: "Point", y: Array) -> Operator: ...

    def dense(self, point: "Point") -> DenseHessian:
        """For a problem without constraints."""
        H, box = point.hessian, point.problem.box
        if H.matrix is not None:
            matrix = as_dense(H.matrix)
            return DenseHessian(matrix, 2 * H.eps * np.abs(matrix.diagonal()))
        columns = np.array([H(axis) for axis in np.eye(H.n)])
        if box and not (finite := np.isfinite(columns)).all():
            # One infinite entry spoils its place in every product, as inf·0 is NaN.
            columns = np.where(finite, columns, columns.T)
            columns = finite_outside(columns, box.inside(point.x))
        if not np.isfinite(columns).all():
            raise NonFiniteError(f"the product with {H.name}")
        H.check_symmetry(np.abs(columns - columns.T).max(), np.abs(columns).max())
        return from_columns(columns, 2 * H.eps * np.abs(columns.diagonal()))

    def reduced(self, point: "Point", y: Array, Z: Array) -> ReducedHessian:
        return reduce_operator(self.operator(point, y), Z)


def reduce_operator(H: Operator, Z: Array) -> ReducedHessian:
    if H.matrix is not None:
        images = np.asarray(H.matrix @ Z.T).T
    else:
        images = np.array([H(z) for z in Z])
    if not np.isfinite(columns := images @ Z.T).all():
        raise NonFiniteError(f"the product with {H.name}")
    if not H.trusted:
        H.check_symmetry(np.abs(columns - columns.T).max(), np.abs(columns).max())
    rounding = 2 * H.eps * (np.abs(images) * np.abs(Z)).sum(axis=1)
    return ReducedHessian(*from_columns(columns, rounding)[:2], images)


class DifferencedHessian(HessianSource):
    """A source for the components of one `function`, which are called together."""

    takes_differences = True

    def __init__(self, function: VectorFunction) -> None:
        self.function = function

    def contributes(self, y: Array) -> bool:
        return bool(self.function.weights(y).any())
