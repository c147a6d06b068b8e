"""Factorise a symmetric indefinite matrix, and count its negative eigenvalues."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .cholesky import dense_rows
from .types import Array, Index, Mask

_PANEL = 32  # columns of LAPACK's workspace


class Indefinite(NamedTuple):
    """`solve` takes a vector or columns."""

    solve: Callable[[Array], Array]
    negatives: int


def factorize_dense(matrix: Array) -> Indefinite | None:
    """By the method of Bunch and Kaufman, or None if it is singular."""
    if not matrix.size:
        return Indefinite(np.copy, 0)
    factor, pivots, singular = lapack.dsytrf(
        matrix, lower=1, lwork=_PANEL * len(matrix)
    )
    diagonal = factor.diagonal()
    if singular or not np.isfinite(diagonal).all():
        return None
    # A block of order two has one eigenvalue of each sign.
    negatives = np.count_nonzero(diagonal[pivots > 0] < 0)
    negatives += np.count_nonzero(pivots < 0) // 2
    return Indefinite(
        lambda b: lapack.dsytrs(factor, pivots, b, lower=1)[0], int(negatives)
    )


class Layout:
    """A symmetric pattern with its diagonal, in an order that keeps the fill low.

    Entries are given as a list, in which a place may be repeated. Vectors that meet
    the matrix are in the new order: `v[order]` leads there, and `v[place]` back.
    """

    def __init__(
        self, rows: Index, columns: Index, n: int, place: Index | None
    ) -> None:
        self._n = n
        border = dense_rows(np.bincount(rows, minlength=n))
        # An old order will not do if a row has become dense, and is not among the last.
        if place is None or (place[border] < n - border.sum()).any():
            place = _minimum_degree(rows, columns, border)
        self.place: Index = place
        self.order = np.argsort(self.place)
        keys, self._slots = np.unique(
            self.place[columns] * n + self.place[rows], return_inverse=True
        )
        self._indices = (keys % n).astype(np.int32)
        self._starts = np.searchsorted(keys, n * np.arange(n + 1)).astype(np.int32)

    def matrix(self, entries: Array) -> Any:
        data = np.bincount(self._slots, entries)
        return sparse.csc_array((data, self._indices, self._starts), (self._n,) * 2)


def factorize_sparse(matrix: Any) -> Indefinite | None:
    """In the given order. With every pivot on the diagonal, LU is LDLᵀ."""
    try:
        lu = _on_diagonal(matrix, "NATURAL")
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()
    if (lu.perm_r != lu.perm_c).any() or not np.isfinite(pivots).all():
        return None
    return Indefinite(lu.solve, int(np.count_nonzero(pivots < 0)))


def _on_diagonal(matrix: Any, ordering: Any) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, ordering, 0.0, relax=1, panel_size=1, options=options)


def _minimum_degree(rows: Index, columns: Index, border: Mask) -> Index:
    """The place of each row. Dense ones would take quadratic time, so they go last."""
    n = border.size
    kept = ~(border[rows] | border[columns]) | (rows == columns)
    rows, columns = rows[kept], columns[kept]
    dominant = np.where(rows == columns, 4.0 * n, -1.0)
    pattern = sparse.csc_array((dominant, (rows, columns)), (n, n))
    rank = _on_diagonal(pattern, "MMD_AT_PLUS_A").perm_c + n * border
    return np.argsort(np.argsort(rank))
