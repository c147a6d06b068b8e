"""The vector operations of the inner loops.

SciPy's BLAS wrappers cost a fifth of a NumPy call, work in place, and raise no
floating-point warnings. But the wheels of SciPy and NumPy each have a pool of threads
that spins after a call, and the user's functions run on NumPy's. So SciPy's must never
wake: long vectors go to it in pieces, and large matrices go to NumPy.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, dcopy, ddot, dgemm, dgemv, dnrm2, drot, dscal

from .types import Array

# Optional arguments go by position, which is quicker, though the stubs forbid it.
_axpy: Callable[..., Array] = daxpy
_dot: Callable[..., float] = ddot
_gemm: Callable[..., Array] = dgemm
_gemv: Callable[..., Array] = dgemv
_rot: Callable[..., object] = drot
# OpenBLAS starts threads beyond these sizes: of a vector, of a matrix, and of a square
# matrix that is factorised or symmetric.
_PIECE, _THREADED_ENTRIES, THREADED_ORDER = 10_000, 9000, 128


def dot(a: Array, b: Array) -> float:
    if 0 < (n := a.size) <= _PIECE:
        return _dot(a, b)
    total = 0.0
    for i in range(0, n, _PIECE):
        total += _dot(a[i : i + _PIECE], b[i : i + _PIECE])
    return total


def norm(a: Array) -> float:
    """The Euclidean norm, by the slower scaled sum only if squares leave the range."""
    square = _dot(a, a) if 0 < a.size <= _PIECE else dot(a, a)
    return math.sqrt(square) if 1e-280 < square < 1e280 or not a.size else dnrm2(a)


def add_scaled(target: Array, factor: float, a: Array) -> None:
    """target += factor * a, for a contiguous `target`."""
    if (n := a.size) <= _PIECE:
        _axpy(a, target, n, factor)
        return
    a = np.ascontiguousarray(a)
    for i in range(0, n, _PIECE):
        _axpy(a, target, min(_PIECE, n - i), factor, i, 1, i, 1)


def add_then_dot(target: Array, factor: float, a: Array, b: Array) -> float:
    """`add_scaled`, and then targetᵀb, in one pass over contiguous vectors."""
    if (n := a.size) <= _PIECE:
        return _dot(b, _axpy(a, target, n, factor))
    total = 0.0
    for i in range(0, n, _PIECE):
        size = min(_PIECE, n - i)
        total += _dot(b, _axpy(a, target, size, factor, i, 1, i, 1), size, i, 1, i, 1)
    return total


def rotate(a: Array, b: Array, cosine: float, sine: float) -> None:
    """(a, b) ← (cosine·a + sine·b, cosine·b − sine·a), for contiguous vectors."""
    for i in range(0, a.size, _PIECE):
        _rot(a, b, cosine, sine, min(_PIECE, a.size - i), i, 1, i, 1, 1, 1)


def add_columns(target: Array, factor: float, block: Array, weights: Array) -> None:
    """target += factor * block @ weights, for a `block` in column order."""
    if block.size <= _THREADED_ENTRIES:
        _gemv(factor, block, weights, 1.0, target, 0, 1, 0, 1, 0, 1)
        return
    with np.errstate(all="ignore"):
        add_scaled(target, factor, block.dot(weights))


def add_outer(matrix: Array, factor: float, a: Array, kept: float = 1.0) -> None:
    """matrix ← kept·matrix + factor·aaᵀ, for a small `matrix` in column order."""
    _gemm(factor, a, a, kept, matrix, 0, 1, 1)


def overlaps(block: Array, v: Array) -> Array:
    """blockᵀv."""
    if block.size <= _THREADED_ENTRIES:
        return _gemv(1.0, block, v, 0.0, None, 0, 1, 0, 1, 1)
    with np.errstate(all="ignore"):
        products: Array = v.dot(block)
    return products


def divide(a: Array, divisor: float, out: Array | None = None) -> Array:
    """a/divisor, written to `out`, or else over a contiguous `a`."""
    if divisor < 1e-300:  # its reciprocal may overflow
        return np.divide(a, divisor, a if out is None else out)
    if a.size <= _PIECE:
        return dscal(1.0 / divisor, a if out is None else dcopy(a, out))
    return np.multiply(a, 1.0 / divisor, a if out is None else out)


def median(values: Array) -> float:
    """Of an even sample, which is enough and far quicker."""
    sample = values[:: 2 * (values.size // 2000) + 1]
    middle = (sample.size - 1) // 2
    return float(np.partition(sample, middle)[middle])


def irregular(n: int) -> Array:
    """Weights in [0.5, 1.5) with no pattern that a function could share."""
    weights: Array = 0.5 + np.arange(1.0, n + 1) * 0.6180339887498949 % 1
    return weights
