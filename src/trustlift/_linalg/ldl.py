"""LDLᵀ factors of symmetric matrices, dense or sparse, definite or not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .types import Array, Index, Mask

_PANEL = 32  # columns of LAPACK's workspace


class LDL(NamedTuple):
    """`solve` takes a vector or columns. `negatives` counts negative eigenvalues."""

    solve: Callable[[Array], Array]
    negatives: int


def dense_ldl(matrix: Array) -> LDL | None:
    """By the method of Bunch and Kaufman, or None if the matrix is singular."""
    if not matrix.size:
        return LDL(np.copy, 0)
    factor, pivots, singular = lapack.dsytrf(
        matrix, lower=1, lwork=_PANEL * len(matrix)
    )
    diagonal = factor.diagonal()
    if singular or not np.isfinite(diagonal).all():
        return None
    # A block of order two has one eigenvalue of each sign.
    negatives = np.count_nonzero(diagonal[pivots > 0] < 0)
    negatives += np.count_nonzero(pivots < 0) // 2
    return LDL(lambda b: lapack.dsytrs(factor, pivots, b, lower=1)[0], int(negatives))


def sparse_ldl(
    matrix: Any, reorder: bool = False, supernodes: bool = False
) -> tuple[Any, Array] | None:
    """SuperLU's factor of a CSC matrix, and D; or None if a pivot is zero.

    SciPy has no sparse LDLᵀ, but LU with every pivot on the diagonal is one. `reorder`
    asks for the minimum degree order. `supernodes` pay where there is much fill.
    """
    blocking: Any = {} if supernodes else {"relax": 1, "panel_size": 1}
    try:
        lu = splu(
            matrix,
            "MMD_AT_PLUS_A" if reorder else "NATURAL",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True, "Equil": False},
            **blocking,
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()
    symmetric = (lu.perm_r == lu.perm_c).all()
    return (lu, pivots) if symmetric and np.isfinite(pivots).all() else None


def dense_rows(entries: Index) -> Mask:
    """The rows with over 10√n `entries`, which is the rule of Davis's AMD."""
    dense: Mask = entries > 10 * entries.size**0.5
    return dense


def minimum_degree(rows: Index, columns: Index, dense: Mask) -> Index:
    """The place of each row. `dense` ones would take quadratic time, so they go last.

    The pattern must hold the diagonal.
    """
    n = dense.size
    kept = ~(dense[rows] | dense[columns]) | (rows == columns)
    rows, columns = rows[kept], columns[kept]
    dominant = np.where(rows == columns, 4.0 * n, -1.0)
    factor = sparse_ldl(sparse.csc_array((dominant, (rows, columns)), (n, n)), True)
    assert factor is not None
    return np.argsort(np.argsort(factor[0].perm_c + n * dense))


class OrderedPattern:
    """A symmetric pattern with its diagonal, in an order that keeps the fill low.

    Entries are given as a list, in which a place may be repeated. Vectors that meet
    the matrix are in the new order: `v[order]` leads there, and `v[place]` back.
    """

    def __init__(
        self, rows: Index, columns: Index, n: int, place: Index | None
    ) -> None:
        self._n = n
        dense = dense_rows(np.bincount(rows, minlength=n))
        # An old order will not do if a row has become dense, and is not among the last.
        if place is None or (place[dense] < n - dense.sum()).any():
            place = minimum_degree(rows, columns, dense)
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

    def factorize(self, matrix: Any) -> LDL | None:
        """The factor of a `matrix`. Its solves are in the original order."""
        if not (factor := sparse_ldl(matrix)):
            return None
        (lu, pivots), order, place = factor, self.order, self.place
        return LDL(
            lambda b: lu.solve(b[order])[place], int(np.count_nonzero(pivots < 0))
        )
