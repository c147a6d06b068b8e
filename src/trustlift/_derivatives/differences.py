"""Gradients from differences of f, and Hessian products from differences of ∇f."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError
from .._linalg.operators import Operator
from .._linalg.types import Array

SCHEMES = ("2-point", "3-point", "cs")
# How often a step is shortened where it leaves the domain of f.
_RETRIES = 6


def difference_gradient(
    f: Callable[[Array], float], x: Array, step: float, fourth_order: bool
) -> Array:
    """Central differences with the relative `step`: 2n values of f, or 4n."""
    point = x.copy()

    def slope(i: int, h: float) -> float:
        point[i] = right = x[i] + h
        above = f(point)
        point[i] = left = x[i] - h
        below = f(point)
        point[i] = x[i]
        return (above - below) / float(right - left) if right > left else math.nan

    gradient = np.empty(x.size)
    for i in range(x.size):
        h = step * max(1.0, abs(float(x[i])))
        for _ in range(_RETRIES):
            estimate = slope(i, h)
            if fourth_order:  # Richardson: the h² terms cancel
                estimate += (estimate - slope(i, 2 * h)) / 3
            if math.isfinite(estimate):
                break
            h /= 16
        gradient[i] = estimate
    return gradient


def difference_hessian(
    gradient: Callable[[Any], Any], x: Array, g: Array, scheme: str, noise: float
) -> Operator:
    """Products by `scheme`, for a gradient whose relative error is `noise`.

    The step balances that error against the truncation error (Nocedal and Wright,
    Numerical Optimization, section 8.1), and their sum is the operator's `eps`.
    """
    relative = {"2-point": noise ** (1 / 2), "3-point": noise ** (1 / 3), "cs": 1e-20}
    step = relative[scheme] * max(1.0, norm(x))

    def change(move: Array) -> Any:
        if scheme == "cs":
            return gradient(x + 1j * move).imag
        if scheme == "3-point":
            return (gradient(x + move) - gradient(x - move)) / 2
        return gradient(x + move) - g

    def product(v: Array) -> Array:
        size, h = norm(v) or 1.0, step
        for _ in range(_RETRIES):
            with suppress(NonFiniteError):
                return np.asarray(change(h * (v / size)) / h * size, dtype=np.float64)
            h /= 16
        raise NonFiniteError("the gradient beside the iterate")

    eps = noise if scheme == "cs" else noise / relative[scheme]
    return Operator(product, x.size, "the differences of the gradient", eps)
