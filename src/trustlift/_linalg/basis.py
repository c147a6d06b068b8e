"""Storage for a growing set of vectors."""

import numpy as np

from .blas import add_columns, norm, overlaps
from .types import Array

# Slabs double from 2 MiB to 64 MiB. Memory first touched in small pieces costs more in
# page faults than a sparse product does; NumPy asks for huge pages for large ones.
_FIRST_SLAB, _LARGEST_SLAB = 2**18, 2**23


class Basis:
    """Up to `capacity` vectors of length `n`, as the rows of a few large slabs."""

    def __init__(self, n: int, capacity: int) -> None:
        self._n = n
        self._full: list[Array] = []
        self._slab = np.empty((0, n))
        self._used = 0
        self.capacity = capacity
        self.size = 0

    def new_row(self) -> Array | None:
        """Room for the next vector, or None once the basis is full."""
        if self.size == self.capacity:
            return None
        if self._used == len(self._slab):
            if self._used:
                self._full.append(self._slab.T)
            entries = min(max(2 * self._slab.size, _FIRST_SLAB), _LARGEST_SLAB)
            rows = min(max(entries // self._n, 2), self.capacity - self.size)
            self._slab, self._used = np.empty((rows, self._n)), 0
        self._used += 1
        self.size += 1
        row: Array = self._slab[self._used - 1]
        return row

    def combine(self, u: Array) -> Array:
        """The sum of the first vectors, weighted by as much of `u` as there are."""
        total = np.zeros(self._n)
        for block in (*self._full, self._slab[: self._used].T):
            count = min(block.shape[1], u.size)
            if count:
                add_columns(total, 1.0, block[:, :count], u[:count])
            u = u[count:]
        return total

    def project_out(self, w: Array, primal: Array) -> float:
        """Remove from `w` its part in the basis, and return that part's size."""
        removed = 0.0
        for block in (*self._full, self._slab[: self._used].T):
            overlap = overlaps(block, primal)
            add_columns(w, -1.0, block, overlap)
            removed += norm(overlap)
        return removed
