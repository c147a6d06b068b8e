"""Accept an explicit symmetric matrix, dense or sparse, without copying it."""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsymv

from .blas import THREADED_ORDER, norm, overlaps
from .checks import NonFiniteError, numeric
from .threads import one_thread
from .types import EPS, Array, Index, Mask

Matrix: TypeAlias = "Array | sparse.csr_array[np.float64]"

# Asymmetry above this share of the largest entry is a mistake, not rounding or
# the noise of finite differences. Empirical.
_ASYMMETRY = 1e-4
# Up to this order, comparing the entries is quicker than probing.
_COMPARE_ENTRIES = 100
_BLOCK_ENTRIES = 2**16  # of a sparse matrix are copied at a time


def always(size: float) -> bool:
    return True


def symmetric_matrix(
    value: Any, name: str, n: int, at_fault: Callable[[float], bool] = always
) -> Matrix:
    """`value` as a finite symmetric float64 matrix: CSR, or dense in column order.

    The result may share the user's memory: never write to it. A clear asymmetry is an
    error if the user's code is `at_fault`.
    """
    matrix = (
        _sparse(value, name, n) if sparse.issparse(value) else _dense(value, name, n)
    )
    return matrix if _is_symmetric(matrix) else _symmetrized(matrix, name, at_fault)


def product_with(matrix: Matrix) -> Callable[[Array], Array]:
    """The product with `matrix`.

    SciPy's symmetric product reads half of the entries, but would wake its pool.
    """
    if not isinstance(matrix, np.ndarray):
        return partial(operator.matmul, matrix)
    if len(matrix) < THREADED_ORDER or one_thread():
        return partial(dsymv, 1.0, matrix, lower=1)
    return partial(overlaps, matrix)


def gershgorin(matrix: Any) -> float:
    """A lower bound on the eigenvalues of a CSR matrix, less its own rounding."""
    n, starts = matrix.shape[0], matrix.indptr
    bounds, ones = np.maximum(matrix.diagonal(), 0.0), np.ones(n)
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], _BLOCK_ENTRIES))
    with np.errstate(all="ignore"):
        for i, j in pairwise([*np.unique(cuts[cuts < n]), n]):
            part, rows = slice(starts[i], starts[j]), starts[i : j + 1] - starts[i]
            block = np.abs(matrix.data[part]), matrix.indices[part], rows
            sums = sparse.csr_array(block, (j - i, n)) @ ones
            bounds[i:j] += bounds[i:j] - sums * (1 + EPS * np.diff(rows).max())
    return float(bounds.min())


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compressed(rows: Any) -> Array:
    """At most n dense rows with the singular values and right vectors of `rows`.

    More than n are replaced by the R of their QR factors, a block at a time.
    """
    m, n = rows.shape
    if m <= n or not n:
        return as_dense(rows[:n])
    R, height = np.zeros((0, n)), max(n, _BLOCK_ENTRIES // n)
    for i in range(0, m, height):
        R = np.asarray(
            np.linalg.qr(np.vstack([R, as_dense(rows[i : i + height])]), "r")
        )
    return R


def row_norms(matrix: Any) -> Array:
    """The Euclidean norm of each row, dense or sparse."""
    norms: Array = np.sqrt((matrix * matrix).sum(axis=1))
    return norms


def unit_rows(rows: Any, least: float = 0.0) -> Any:
    """Those that are longer than `least`, each divided by its length."""
    lengths = row_norms(rows)
    kept = np.flatnonzero(lengths > least)
    return scaled(rows[kept], 1 / lengths[kept], np.ones(rows.shape[1]))


def submatrix(matrix: Any, index: Index) -> Matrix:
    """These rows and columns of a symmetric matrix, in its own format."""
    dense = isinstance(matrix, np.ndarray)
    part: Matrix = matrix[np.ix_(index, index)].T if dense else matrix[index][:, index]
    return part


def finite_outside(matrix: Any, inside: Mask) -> Any:
    """A copy with 0 for what is not finite, except in the block `inside`."""
    if not sparse.issparse(matrix):
        matrix = numeric(matrix, "hess", real_part=True)
        return np.where(np.isfinite(matrix) | inside & inside[:, None], matrix, 0.0)
    entries = cast(Any, matrix).tocoo(copy=True)
    kept = np.isfinite(entries.data) | inside[entries.row] & inside[entries.col]
    entries.data[~kept] = 0.0
    return entries


def scaled(matrix: Any, left: Array, right: Array) -> Any:
    """diag(`left`)·`matrix`·diag(`right`), dense or CSR as it came."""
    if isinstance(matrix, np.ndarray):
        return matrix * left[:, None] * right
    matrix.sum_duplicates()  # before the indices are shared: see `canonical_csr`
    data = matrix.data * left.repeat(np.diff(matrix.indptr)) * right[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def canonical_csr(value: Any, name: str, copy: bool = False) -> Matrix:
    """A sparse matrix as real float64 CSR, with sorted indices and no duplicates.

    SciPy brings a matrix to that form in place, whenever an operation needs it. That
    would change the user's matrix, or corrupt one that shares its indices.
    """
    shared = not copy and value.format == "csr" and value.has_canonical_format
    wide = np.complex128 if value.dtype.kind == "c" else np.float64
    matrix: Any = sparse.csr_array(value, dtype=wide, copy=not shared)
    matrix.sum_duplicates()
    matrix.data = np.ascontiguousarray(numeric(matrix.data, name, real_part=True))
    return cast(Matrix, matrix)


def check_square(shape: tuple[int, ...], name: str, n: int) -> None:
    if shape != (n, n):
        raise ValueError(
            f"{name} must have shape ({n}, {n}) to match the gradient, "
            f"got shape {shape}"
        )


def _sparse(value: Any, name: str, n: int) -> Matrix:
    check_square(value.shape, name, n)
    return canonical_csr(value, name)


def _dense(value: Any, name: str, n: int) -> Matrix:
    array = numeric(value, name, real_part=True)
    if n == 1 and array.size == 1:
        array = array.reshape(1, 1)
    check_square(array.shape, name, n)
    return np.asfortranarray(array.T if array.flags.c_contiguous else array, np.float64)


def _is_symmetric(matrix: Matrix) -> bool:
    """Whether the matrix is finite and symmetric to rounding, in about one pass."""
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray) and n <= _COMPARE_ENTRIES:
        entries = matrix.ravel("F")
        return entries.tobytes() == matrix.tobytes("C") and norm(entries) < math.inf
    # The golden-ratio sequence has no zero and no period that a matrix could share.
    probe = np.arange(1.0, n + 1.0) * 0.6180339887498949
    probe -= np.floor(probe) - 0.5
    with np.errstate(all="ignore"):
        left, right = matrix.T @ probe, matrix @ probe
    size = norm(left) + norm(right)
    return size < math.inf and norm(left - right) <= 16 * EPS * size


def _symmetrized(matrix: Any, name: str, at_fault: Callable[[float], bool]) -> Matrix:
    dense = isinstance(matrix, np.ndarray)
    if not np.isfinite(matrix if dense else matrix.data).all():
        raise NonFiniteError(name)
    asymmetry, largest = abs(matrix - matrix.T).max(), abs(matrix).max()
    if asymmetry > _ASYMMETRY * largest and at_fault(largest):
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by "
            f"{asymmetry:.3g}, with entries up to {largest:.3g}. Pass both triangles."
        )
    mean = 0.5 * matrix + 0.5 * matrix.T
    return np.asfortranarray(mean) if dense else sparse.csr_array(mean)


def or_zero_matrix(value: Any, n: int) -> Any:
    """A Hessian as it is, unless it is one zero or a row of them.

    `trust-constr` takes those for that of a linear function.
    """
    if n == 1 or sparse.issparse(value) or callable(value):
        return value
    with suppress(ValueError):
        array = numeric(value, "hess", real_part=True)
        if array.shape in ((), (1,), (n,), (1, n)) and not array.any():
            return sparse.csr_array((n, n))
    return value


def largest_entries(magnitudes: Any, weights: Array, axis: int) -> Array:
    """The largest entry along an axis, with `weights` along that axis."""
    if isinstance(magnitudes, np.ndarray):
        weighted = magnitudes * (weights if axis else weights[:, None])
        largest: Array = weighted.max(axis=axis, initial=0.0)
        return largest
    m, columns = magnitudes.shape[0], magnitudes.indices
    rows = np.arange(m).repeat(np.diff(magnitudes.indptr))
    along, across = (columns, rows) if axis else (rows, columns)
    largest = np.zeros(magnitudes.shape[1 - axis])
    np.maximum.at(largest, across, magnitudes.data * weights[along])
    return largest
