"""Least-squares solutions of least norm, with rows that may be dependent."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .blas import dot, norm
from .checks import NonFiniteError
from .ldl import OrderedPattern, dense_ldl
from .matrices import as_dense
from .types import EPS, Array, Mask

# All empirical.
_SVD_ORDER = 150  # the SVD is used if there are at most so many rows, or columns
_DELTA = 1e-11  # with less, a factor without pivoting has too few digits
_MAX_STEPS = 12  # of conjugate gradients, which remove δ
_MAX_SOLVES = 60  # for one set of signs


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
    def combination(self, b: Array) -> Array:
        """The shortest y that brings Aᵀy nearest to b."""

    @abstractmethod
    def preimage(self, b: Array) -> Array:
        """The shortest x that brings Ax nearest to b."""


def pseudoinverse(A: Any, error: float) -> Pseudoinverse:
    dense = isinstance(A, np.ndarray)
    if not min(A.shape) or (dense and min(A.shape) <= _SVD_ORDER):
        return _BySVD(as_dense(A), error)
    return _ByFactor(A, error)


class _BySVD(Pseudoinverse):
    def __init__(self, A: Array, error: float) -> None:
        U, values, V = np.linalg.svd(A, full_matrices=False)
        self.rank = rank = int(np.count_nonzero(values > error))
        self._A, self._U, self._V = A, U[:, :rank] / values[:rank], V[:rank]

    def combination(self, b: Array) -> Array:
        y: Array = self._U @ (self._V @ b)
        y += self._U @ (self._V @ (b - y @ self._A))
        return y

    def preimage(self, b: Array) -> Array:
        x: Array = b @ self._U @ self._V
        return x


class _ByFactor(Pseudoinverse):
    """Conjugate gradients on the normal equations, preconditioned by AAᵀ + δI."""

    def __init__(self, A: Any, error: float) -> None:
        self._A, self._AT, self._error = A, A.T, error
        self._solve = _regularised(A, max(_DELTA, error * error))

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


def _regularised(A: Any, delta: float) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The solve with [[I, Aᵀ], [A, −δI]]."""
    k, n = A.shape
    centre = np.repeat([1.0, -delta], [n, k])
    if isinstance(A, np.ndarray) and k < 2 * n:
        K = np.diag(centre)
        K[n:, :n] = A
        factor = dense_ldl(K)
    else:
        entries, each = sparse.coo_array(A), np.arange(n + k)
        rows = np.concatenate([each, entries.row + n, entries.col])
        columns = np.concatenate([each, entries.col, entries.row + n])
        pattern = OrderedPattern(rows, columns, n + k, None)
        values = np.concatenate([centre, entries.data, entries.data])
        factor = pattern.factorize(pattern.matrix(values))
    if factor is None:
        if delta > 1:
            raise NonFiniteError("the Jacobian of the active constraints")
        return _regularised(A, 100 * delta)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        v = factor.solve(np.concatenate([top, bottom]))
        return v[:n], v[n:]

    return solve


def signed_combination(
    A: Any, b: Array, signs: Array, whole: Pseudoinverse, error: float, guess: Array
) -> Array:
    """As `whole.combination`, with y·`signs` ≥ 0. A `guess` only shortens the search.

    This is the method of Lawson and Hanson (1974), with rows taken up and dropped in
    blocks while that makes progress. Each iterate has the right signs.
    """
    rounding, solves = 100 * EPS * norm(b), 0

    def on(used: Mask) -> tuple[Array, Pseudoinverse]:
        nonlocal solves
        inverse = whole if used.all() else pseudoinverse(A[np.flatnonzero(used)], error)
        y, solves = np.zeros(signs.size), solves + 1
        y[used] = inverse.combination(b)
        y[(y * signs < 0) & (np.abs(y) <= rounding)] = 0.0
        return y, inverse

    def settled(y: Array, used: Mask, boldly: bool) -> tuple[Array, Mask, Any]:
        """Drop rows until the signs are right: all wrong ones, or the first to turn."""
        while solves < _MAX_SOLVES:
            new, inverse = on(used)
            if not (wrong := new * signs < 0).any():
                return new, used, inverse
            if not boldly:
                shares = np.where(wrong, y / np.where(wrong, y - new, 1.0), np.inf)
                wrong = shares <= shares.min()
                y = (y + shares.min() * (new - y)) * ~wrong
            used = used & ~wrong
        return y, used, None

    def is_better(new: Array, old: Array) -> bool:
        gain = norm(b - A.T @ old) - norm(b - A.T @ new)
        shorter = norm(new) < (1 - 1e-9) * norm(old)
        return gain > rounding or (shorter and gain > -rounding)

    y, inverse = on(used := np.ones(signs.size, bool))
    if (y * signs >= 0).all():
        return y
    guess = guess * (guess * signs >= 0)
    used = (signs == 0) | ((guess != 0) if guess.any() else (y * signs > 0))
    y, used, inverse = settled(guess, used, not guess.any())
    while inverse:
        # A row is wanted if it lowers the residual; or else, if it lowers the norm.
        pull = signs * (A @ (b - A.T @ y))
        spare = signs * (A @ inverse.preimage(y[used]))
        level = pull >= -rounding
        wanted = ~used & (pull > rounding)
        wanted = wanted if wanted.any() else ~used & level & (spare > 1e-9 * norm(y))
        if not wanted.any():
            break
        found = settled(y, used | wanted, True)
        if not is_better(found[0], y):
            found = settled(y, used | wanted, False)
        if not is_better(found[0], y):
            break
        y, used, inverse = found
    return y
