"""A Hessian that was formed entry by entry, and how far it can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.checks import quiet
from .._linalg.cholesky import factorize
from .._linalg.types import Array


class Formed(NamedTuple):
    """A dense symmetric `matrix`. The true one lies within ±diag(`error`) of it.

    It also serves the points that are within `holds` of its own.
    """

    matrix: Array
    error: Array
    holds: Array | float = 0.0

    @quiet
    def blurred(self, margin: float = 1.0) -> bool:
        """Whether `margin` times the error hides the sign of an eigenvalue."""
        error = margin * self.error
        if factorize(self.matrix - np.diag(error), overwrite=True):
            return False
        size = roots(np.maximum(np.abs(self.matrix.diagonal()), self.error))
        size[size == 0] = 1.0
        values, vectors = np.linalg.eigh(
            np.nan_to_num(self.matrix / size / size[:, None])
        )
        return bool((np.abs(values) < error / size / size @ vectors**2).any())


def spread_over_diagonal(errors: Array, matrix: Array, floor: Array) -> Array:
    """A diagonal that dominates the entrywise `errors`, in any units (Gershgorin)."""
    root = roots(np.abs(matrix.diagonal()) + floor)
    if not root.all():
        root = np.where(root > 0, root, roots(np.abs(matrix).max(axis=1)))
    inverse = np.divide(1.0, root, out=np.zeros(root.size), where=root > 0)
    error: Array = floor + root * (np.abs(errors) @ inverse)
    return error


def from_columns(columns: Array, error: Array, holds: Array | float = 0.0) -> Formed:
    """Average the two triangles, and take what they differ by for an error."""
    matrix = np.asfortranarray(0.5 * columns + 0.5 * columns.T)
    skew = 2 * (columns - columns.T)
    return Formed(matrix, spread_over_diagonal(skew, matrix, error), holds)


def roots(diagonal: Array) -> Array:
    """√diagonal, up to a power of two that keeps the unit of f out of the rounding."""
    first = float(diagonal[diagonal.astype(bool).argmax()]) if diagonal.size else 1.0
    return np.sqrt(diagonal * (1 + math.frexp(first)[1] % 2))
