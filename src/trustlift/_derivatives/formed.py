"""A Hessian that was formed entry by entry, and how far it can be trusted."""

from typing import NamedTuple

import numpy as np

from .._linalg.types import Array


class Formed(NamedTuple):
    """A dense symmetric `matrix`. The true one lies within ±diag(`error`) of it."""

    matrix: Array
    error: Array

    def blurred(self) -> bool:
        """Whether the error hides the sign of an eigenvalue."""
        size = np.sqrt(np.maximum(np.abs(self.matrix.diagonal()), self.error))
        size[size == 0] = 1.0
        with np.errstate(all="ignore"):
            scaled, error = self.matrix / size / size[:, None], self.error / size / size
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
            return bool((np.abs(values) < error @ vectors**2).any())


def spread_over_diagonal(errors: Array, matrix: Array, floor: Array) -> Array:
    """A diagonal that dominates the entrywise `errors`, in any units (Gershgorin)."""
    root = np.sqrt(np.abs(matrix.diagonal()) + floor)
    root = np.where(root > 0, root, np.sqrt(np.abs(matrix).max(axis=1)))
    inverse = np.divide(1.0, root, out=np.zeros(root.size), where=root > 0)
    error: Array = floor + root * (np.abs(errors) @ inverse)
    return error


def from_columns(columns: Array, error: Array) -> Formed:
    """Average the two triangles, and take what they differ by for an error."""
    matrix = np.asfortranarray(0.5 * columns + 0.5 * columns.T)
    return Formed(
        matrix, spread_over_diagonal(2 * (columns - columns.T), matrix, error)
    )
