"""A dense Hessian, and how far it can be trusted."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.checks import quiet
from ..._linalg.cholesky import is_definite
from ..._linalg.types import Array

# A row is known if its relative error is below this, and no other may make it more.
_KNOWN = 1e-4  # empirical


class DenseHessian(NamedTuple):
    """A dense symmetric `matrix`. The true one lies within ±diag(`error`) of it.

    It also serves the points that are `valid_within` this of its own.
    """

    matrix: Array
    error: Array
    valid_within: Array | float = 0.0

    @quiet
    def has_uncertain_sign(self, margin: float = 1.0) -> bool:
        """Whether `margin` times the error hides the sign of an eigenvalue."""
        error = margin * self.error
        if is_definite(self.matrix - np.diag(error)):
            return False
        size = roots(np.maximum(np.abs(self.matrix.diagonal()), self.error))
        size[size == 0] = 1.0
        values, vectors = np.linalg.eigh(
            np.nan_to_num(self.matrix / size / size[:, None])
        )
        return bool((np.abs(values) < error / size / size @ vectors**2).any())


def spread_over_diagonal(errors: Array, matrix: Array, floor: Array) -> Array:
    """A diagonal that dominates the entrywise `errors`, in any units (Gershgorin)."""
    errors, diagonal = np.abs(errors), np.abs(matrix.diagonal())
    root = roots(diagonal + floor)
    if (unknown := _KNOWN * diagonal <= floor).any():
        # A row that is not known would spoil the others, so it bears their share too.
        shared = errors[:, ~unknown] @ (1 / root[~unknown]) / _KNOWN
        root = np.where(unknown, np.maximum(root, shared), root)
        root = np.where(root > 0, root, roots(np.abs(matrix).max(axis=1)))
        root[root == 0] = 1.0
    error: Array = floor + root * (errors @ (1 / root))
    return error


def from_columns(
    columns: Array, error: Array, valid_within: Array | float = 0.0
) -> DenseHessian:
    """Average the two triangles, and take what they differ by for an error."""
    matrix = np.asfortranarray(0.5 * columns + 0.5 * columns.T)
    skew = 2 * (columns - columns.T)
    return DenseHessian(matrix, spread_over_diagonal(skew, matrix, error), valid_within)


def roots(diagonal: Array) -> Array:
    """√diagonal, up to a power of two that keeps the unit of f out of the rounding."""
    first = next(filter(None, diagonal.tolist()), 1.0)
    return np.sqrt(diagonal * (1 + math.frexp(first)[1] % 2))
