"""The vector operations of the inner loops.

SciPy's BLAS wrappers cost a fifth of a NumPy call, work in place, and raise no
floating-point warnings.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dgemv, dnrm2, dscal

from .types import Array

# Optional arguments go by position, which is quicker, though the stubs forbid it.
_axpy: Callable[..., Array] = daxpy
gemv: Callable[..., Array] = dgemv


def dot(a: Array, b: Array) -> float:
    product: float = ddot(a, b)
    return product


def norm(a: Array) -> float:
    """The Euclidean norm, by the slower scaled sum only if squares leave the range."""
    square = ddot(a, a)
    return math.sqrt(square) if 1e-280 < square < 1e280 else dnrm2(a)


def add_scaled(target: Array, factor: float, a: Array) -> None:
    """target += factor * a, for a contiguous `target`."""
    _axpy(a, target, a.size, factor)


def divide(a: Array, divisor: float, out: Array | None = None) -> Array:
    """a/divisor, written to `out`, or else over a contiguous `a`."""
    if divisor < 1e-300:  # its reciprocal may overflow
        return np.divide(a, divisor, a if out is None else out)
    if out is None:
        dscal(1.0 / divisor, a)
        return a
    return np.multiply(a, 1.0 / divisor, out)


def median(values: Array) -> float:
    """Of an even sample, which is enough and far quicker."""
    sample = values[:: 2 * (values.size // 2000) + 1]
    middle = (sample.size - 1) // 2
    return float(np.partition(sample, middle)[middle])
