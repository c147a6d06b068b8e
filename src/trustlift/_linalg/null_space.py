"""A basis for the null space of some rows, by variable reduction."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from .matrices import compressed, unit_rows
from .types import EPS, Array, Index, Mask

DEPENDENT = 1e-9  # exact rows of length 1 are dependent below this pivot; empirical


class NullSpace(NamedTuple):
    """Each row of `basis` moves one of the `independent` variables by 1, and no other.

    So variables of unlike scales stay apart, which an orthonormal basis would mix
    (Nocedal and Wright, section 15.3).
    """

    basis: Array
    independent: Index

    def unscaled(self, d: Array) -> "NullSpace":
        """In x, for a space that was found in x/d."""
        return self._replace(basis=self.basis * d / d[self.independent, None])


def null_space(rows: Any, free: Mask, error: float = DEPENDENT) -> NullSpace:
    """The steps in the `free` variables that change none of the `rows`, which have
    this relative `error`.
    """
    index = np.flatnonzero(free)
    normals = compressed(unit_rows(rows[:, index], EPS))
    R: Any = normals
    order: Any = np.arange(index.size)
    rank = 0
    if normals.size:
        R, order = qr(normals, mode="r", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > error))
    dependent, independent = index[order[:rank]], index[order[rank:]]
    basis = np.zeros((independent.size, free.size))
    basis[np.arange(independent.size), independent] = 1.0
    if rank and independent.size:
        shares = solve_triangular(R[:rank, :rank], R[:rank, rank:], check_finite=False)
        basis[:, dependent] = -shares.T
    ascending = np.argsort(independent)
    return NullSpace(basis[ascending], independent[ascending])
