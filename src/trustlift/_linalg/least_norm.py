"""Least-squares solutions of least norm, with rows that may be dependent."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from .blas import dot, norm
from .checks import NonFiniteError
from .ldl import LDL, OrderedPattern, dense_ldl
from .matrices import as_dense, scaled
from .types import EPS, Array, Mask

# All empirical.
_SVD_ORDER = 150  # the SVD is used if there are at most so many rows, or columns
_DELTA = 1e-11  # with less, a factor without pivoting has too few digits
_MAX_INTERIOR_STEPS, _TO_BOUNDARY, _LAST_GAP = 40, 0.995, 1e-20
_MAX_STEPS = 12  # of conjugate gradients, which remove δ


class Pseudoinverse(ABC):
    """Of a matrix A whose rows have lengths of at most about 1. Singular values below
    a given error count as 0.

    Attributes
    ----------
    rank
        None if it is not known.
    """

    rank: int | None = None

    @abstractmethod
    def of_rows(self, used: Mask) -> "Pseudoinverse":
        """That of A, with zeros in the place of its other rows."""

    def likely_rows(self, b: Array, signs: Array) -> Mask | None:
        """Those that `combination` would use if y·`signs` had to be at least 0. None
        where trying rows in turn is the quicker way to find them.
        """
        return None

    @abstractmethod
    def combination(self, b: Array) -> Array:
        """The shortest y that brings Aᵀy nearest to b."""

    @abstractmethod
    def preimage(self, b: Array) -> Array:
        """The shortest x that brings Ax nearest to b."""


def pseudoinverse(
    A: Any, error: float, like: Pseudoinverse | None = None
) -> Pseudoinverse:
    """It is quicker if it is `like` one whose matrix had the same sparsity."""
    dense = isinstance(A, np.ndarray)
    if not min(A.shape) or (dense and min(A.shape) <= _SVD_ORDER):
        return _BySVD(as_dense(A), error)
    return _ByFactor(A, error, like.pattern if isinstance(like, _ByFactor) else None)


class _BySVD(Pseudoinverse):
    def __init__(self, A: Array, error: float) -> None:
        U, values, V = np.linalg.svd(A, full_matrices=False)
        self.rank = rank = int(np.count_nonzero(values > error))
        self._A, self._U, self._V = A, U[:, :rank] / values[:rank], V[:rank]
        self._error = error

    def of_rows(self, used: Mask) -> Pseudoinverse:
        return _BySVD(self._A * used[:, None], self._error)

    def combination(self, b: Array) -> Array:
        y: Array = self._U @ (self._V @ b)
        y += self._U @ (self._V @ (b - y @ self._A))
        return y

    def preimage(self, b: Array) -> Array:
        x: Array = b @ self._U @ self._V
        return x


class _ByFactor(Pseudoinverse):
    """Conjugate gradients on the normal equations, preconditioned by AAᵀ + δI."""

    def __init__(
        self, A: Any, error: float, pattern: OrderedPattern | None = None
    ) -> None:
        dense = isinstance(A, np.ndarray) and len(A) < 2 * A.shape[1]
        A = A if dense else sparse.csr_array(A)
        self._A, self._AT, self._error = A, A.T, error
        self.pattern = None if dense else pattern or _augmented_pattern(A)
        delta = max(_DELTA, error * error)
        while not (factor := _factorize(A, delta, self.pattern)):
            if (delta := 100 * delta) > 1:
                raise NonFiniteError("the Jacobian of the active constraints")
        self._factor = factor

    def of_rows(self, used: Mask) -> Pseudoinverse:
        A = scaled(self._A, used.astype(float), np.ones(self._A.shape[1]))
        return _ByFactor(A, self._error, self.pattern)

    def likely_rows(self, b: Array, signs: Array) -> Mask:
        """By the interior method of Mehrotra (1992), which degeneracy does not slow."""
        A, signed, b = self._A, signs != 0, b / norm(b)
        y, z, count = signs * 1.0, signs * 1.0, np.count_nonzero(signs)

        def direction(target: Array) -> tuple[Array, Array, float]:
            right = -(A @ (self._AT @ y - b) + _DELTA * y) + target * inverse
            dy = factor.solve(np.append(0 * b, -right))[b.size :]
            dz = (target - z * dy) * inverse - z
            shrinking = max((-dy * inverse).max(), (-dz[signed] / z[signed]).max())
            return dy, dz, 1 / max(shrinking / _TO_BOUNDARY, 1.0)

        for _ in range(_MAX_INTERIOR_STEPS):
            inverse = signed / np.where(signed, y, 1.0)
            found = _factorize(A, _DELTA + z * inverse, self.pattern)
            if not found or (gap := dot(y, z)) < _LAST_GAP * count:
                break
            factor = found
            dy, dz, share = direction(0 * y)
            centring = (dot(y + share * dy, z + share * dz) / gap) ** 3
            dy, dz, share = direction(
                (centring * gap / count - share * dy * dz) * signed
            )
            y, z = y + share * dy, z + share * dz
        used: Mask = ~signed | (_DELTA**0.5 * np.abs(y) > np.abs(z))
        return used

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        v = self._factor.solve(np.concatenate([top, bottom]))
        return v[: top.size], v[top.size :]

    def combination(self, b: Array) -> Array:
        """A step that gains less than it adds to (error·‖y‖)² is along a singular
        vector that counts as 0.
        """
        y, left = np.zeros(self._A.shape[0]), b
        way, before, least = y, 1.0, EPS * norm(b)
        for _ in range(_MAX_STEPS):
            z = self._solve(left, 0 * y)[1]
            if not (square := dot(z, self._A @ left)) > 0:
                break
            way, before = z + square / before * way, square
            image = self._AT @ way
            if not norm(image) > max(self._error * norm(way), least):
                break
            length = dot(image, left) / dot(image, image)
            y, left = y + length * way, left - length * image
        return y

    def preimage(self, b: Array) -> Array:
        zero = np.zeros(self._A.shape[1])
        x = self._solve(zero, b)[0]
        return x + self._solve(zero, b - self._A @ x)[0]


def _augmented_pattern(A: Any) -> OrderedPattern:
    (k, n), j = A.shape, A.indices
    i, each = n + np.arange(k).repeat(np.diff(A.indptr)), np.arange(n + k)
    rows, columns = np.concatenate([each, i, j]), np.concatenate([each, j, i])
    return OrderedPattern(rows, columns, n + k, None)


def _factorize(
    A: Any, delta: Array | float, pattern: OrderedPattern | None
) -> LDL | None:
    """[[I, Aᵀ], [A, −δI]], which is dense unless it has a `pattern`."""
    k, n = A.shape
    centre = np.append(np.ones(n), np.zeros(k) - delta)
    if pattern:
        return pattern.factorize(
            pattern.matrix(np.concatenate([centre, A.data, A.data]))
        )
    K = np.diag(centre)
    K[n:, :n] = A
    return dense_ldl(K)
