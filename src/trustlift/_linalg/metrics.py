"""The norm of the trust region: Euclidean, or √(xᵀMx).

The iterations hold every vector in its dual form w = Mx, where gradients and
products with H already live. They then need M only through `primal`, x = M⁻¹w,
and ‖x‖² = wᵀx. In the Euclidean norm the two forms are one array.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .blas import divide, dot, norm
from .checks import NonFiniteError, finite_vector, numeric
from .cholesky import factorize
from .matrices import Matrix, product_with, submatrix, symmetric_matrix
from .operators import as_operator, is_matrix_free
from .types import EPS, Array, Index


class NotDefiniteError(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(f"{name} is not positive definite, so it defines no norm")


class Metric:
    """The Euclidean norm, and the interface of the others."""

    euclidean = True
    explicit = True  # whether `entries` can be had

    def primal(self, w: Array) -> Array:
        return w

    def length(self, w: Array, x: Array) -> float:
        """The norm of the vector whose dual and primal forms are `w` and `x`."""
        return norm(w)

    def dual_norm(self, w: Array) -> float:
        """`length`, where only the dual form is at hand."""
        return self.length(w, self.primal(w))

    def normalize(self, w: Array) -> tuple[float, Array]:
        """Scale `w` to unit norm in place; return its old norm and its primal form."""
        x = self.primal(w)
        length = self.length(w, x)
        if 0 < length < math.inf:
            divide(w, length)
            if x is not w:
                x = divide(x, length) if length > 1e-140 else self.primal(w)
        return length, x

    def whiten(self, gaussian: Array) -> tuple[Array, float]:
        """Make a dual vector from standard normal draws.

        Also returns a lower bound on the standard deviation of its component along
        any unit vector, which is what the certificate rests on.
        """
        return gaussian, 1.0

    def entries(self) -> "Matrix | None":
        """M itself, or None for the identity."""
        return None

    def on(self, index: Index) -> "Metric":
        """The norm for these variables alone: by their block of M, or else of M⁻¹."""
        return self


class _Ellipsoid(Metric):
    euclidean = False

    def __init__(
        self,
        name: str,
        n: int,
        inverse: Callable[[Array], Array],
        root: Callable[[Array], Array] | None = None,
        entries: "Callable[[], Matrix] | None" = None,
    ) -> None:
        self._name, self._n = name, n
        self._inverse = inverse
        self._root = root
        self._entries = entries
        self.explicit = entries is not None

    def primal(self, w: Array) -> Array:
        return self._inverse(w)

    def length(self, w: Array, x: Array) -> float:
        square = dot(w, x)
        if 1e-280 < square < 1e280:
            return math.sqrt(square)
        size = norm(w)
        if not 0 < size < math.inf:
            return size
        # x may have lost its digits to underflow, so it is taken afresh.
        rows = (w / size).reshape(-1, self._n)
        square = sum(dot(row, self._inverse(row)) for row in rows)
        if not math.isfinite(square):
            raise NonFiniteError(f"the product with {self._name}")
        if square <= 0:
            raise NotDefiniteError(self._name)
        return size * math.sqrt(square)

    def whiten(self, gaussian: Array) -> tuple[Array, float]:
        if self._root is not None:
            return self._root(gaussian), 1.0
        # Along a unit vector v the deviation is ‖v‖₂ ≥ λmin(M⁻¹)^½. Products cannot
        # bound that from below, so assume only that cond(M) ≤ 1/EPS.
        typical = self.dual_norm(gaussian) / norm(gaussian)
        return gaussian / typical, math.sqrt(EPS)

    def entries(self) -> Matrix:
        assert self._entries is not None
        return self._entries()

    def on(self, index: Index) -> Metric:
        if self._entries is not None:
            return as_metric(submatrix(self._entries(), index), None, index.size)

        def inverse(w: Array) -> Array:
            whole = np.zeros(self._n)
            whole[index] = w
            return self._inverse(whole)[index]

        return _Ellipsoid(self._name, index.size, inverse)


EUCLIDEAN = Metric()


def as_metric(M: Any, Minv: Any, n: int) -> Metric:
    """Check `M` or `Minv`. Given both, as `eigsh` allows, `Minv` does the work."""
    if M is None and Minv is None:
        return EUCLIDEAN
    name, value = ("M", M) if Minv is None else ("Minv", Minv)
    if is_matrix_free(value):
        if name == "M":
            raise ValueError("M must have entries; pass an operator's inverse as Minv")
        return _Ellipsoid(name, n, as_operator(value, name, n))
    value = value if sparse.issparse(value) else numeric(value, name, real_part=True)
    if not sparse.issparse(value) and value.ndim <= 1:
        return _diagonal(finite_vector(value, name, n), name)
    matrix = symmetric_matrix(value, name, n)
    diagonal = matrix.diagonal()
    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if np.count_nonzero(stored) == np.count_nonzero(diagonal):
        return _diagonal(diagonal, name)
    factor = factorize(matrix)
    if factor is None:
        raise NotDefiniteError(name)
    if name == "M":
        return _Ellipsoid(name, n, factor.solve, factor.root, lambda: matrix)
    return _Ellipsoid(
        name,
        n,
        product_with(matrix),
        lambda v: factor.solve(factor.root(v)),
        (lambda: np.asfortranarray(np.linalg.inv(matrix), np.float64))
        if isinstance(matrix, np.ndarray)
        else None,
    )


def metric_source(M: Any, Minv: Any, n: int) -> Callable[[Array], Metric]:
    """The metric as a function of x. A fixed one is checked, and factorised, once."""
    if callable(Minv) and not is_matrix_free(Minv):
        return lambda x: as_metric(M, Minv(x.copy()), n)
    metric = as_metric(M, Minv, n)
    return lambda x: metric


def preconditioner(
    n: int,
    inverse: Callable[[Array], Array],
    root: Callable[[Array], Array] | None = None,
) -> Metric:
    """The norm of a positive definite matrix of our own making."""
    return _Ellipsoid("the preconditioner", n, inverse, root)


def _diagonal(diagonal: Array, name: str) -> Metric:
    if not (diagonal > 0).all():
        raise NotDefiniteError(name)
    inverse = 1 / diagonal if name == "M" else diagonal.copy()
    return _Ellipsoid(
        name,
        diagonal.size,
        inverse.__mul__,
        lambda v: v / np.sqrt(inverse),
        lambda: sparse.diags_array(1 / inverse, format="csr"),
    )
