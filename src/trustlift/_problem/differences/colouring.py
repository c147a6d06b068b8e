"""Differences of sparse constraints, many variables at a time.

Variables of one colour share no row, so one call moves them all, and each row still
tells of a single variable (Curtis, Powell and Reid, 1974). Two colours together tell of
one entry in each row's Hessian.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._linalg.blas import irregular
from ..._linalg.types import Array, Index
from ..noise import NOISE_MARGIN
from .intervals import moved

Function: TypeAlias = Callable[[Array], Array]


class Colouring:
    """For constraints that depend only on the variables which a CSR `pattern` stores.

    Attributes
    ----------
    count
        Of the colours.
    """

    def __init__(self, pattern: Any) -> None:
        self._pattern, self._columns = pattern, pattern.indices
        self._rows = np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        self._of = _greedy(pattern.tocsc())
        self.count = int(self._of.max()) + 1

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether a Hessian takes no more calls than an accurate dense Jacobian."""
        return self.count * (self.count + 1) <= 4 * self._of.size

    def changes(
        self, c: Function, x: Array, here: Array, index: Index, to: Array
    ) -> Any:
        """Of c, as each variable of `index` alone goes `to` a value: a row each."""
        data, colour = np.zeros(self._columns.size), np.full(x.size, -1)
        colour[index] = self._of[index]
        of_entries = colour[self._columns]
        for k in np.unique(of_entries[of_entries >= 0]):
            chosen, entries = colour[index] == k, of_entries == k
            change = c(moved(x, index[chosen], to[chosen])) - here
            data[entries] = change[self._rows[entries]]
        places = self._columns, self._pattern.indptr
        return sparse.csr_array((data, *places), self._pattern.shape).T.tocsr()[index]

    def hessian(
        self, c: Function, x: Array, here: Array, h: Array, y: Array, noise: Array
    ) -> Any:
        """Σ yᵢ∇²cᵢ, by central differences over `h`. What `noise` explains is 0."""
        variables = np.full((self.count, y.size), -1)
        variables[self._of[self._columns], self._rows] = self._columns
        known = (variables >= 0) & (h[variables] > 0) & (y != 0)

        def second_difference(*colours: int) -> Array:
            move = h * np.isin(self._of, colours)
            second_difference: Array = c(x + move) + c(x - move) - 2 * here
            return second_difference

        used = np.flatnonzero(known.any(axis=1)).tolist()
        own = {a: second_difference(a) for a in used}
        differences = {(a, a): 0.5 * own[a] for a in used} | {
            (a, b): 0.5 * (second_difference(a, b) - own[a] - own[b])
            for a, b in combinations(used, 2)
            if (known[a] & known[b]).any()
        }
        half: Any = sparse.csr_array((x.size, x.size))
        for (a, b), each in differences.items():
            rows = known[a] & known[b] & ~(np.abs(each) <= 4 * noise)
            i, j = variables[a, rows], variables[b, rows]
            entries = (y * each)[rows] / h[i] / h[j]
            half = half + sparse.csr_array((entries, (i, j)), half.shape)
        return half + half.T

    def incomplete_row(
        self, c: Function, x: Array, here: Array, J: Any, step: Array, noise: Array
    ) -> int | None:
        """A constraint that proves to depend on a variable beyond its pattern, if any.

        Only the row that J explains least well along `step` is put to that proof.
        """
        step = step * irregular(x.size) / 1.5
        size = abs(J) @ np.abs(step)
        miss = np.abs(c(x + step) - here - J @ step) - NOISE_MARGIN * noise
        for row in np.argsort(-miss / (size + noise + 1e-300))[:3].tolist():
            if miss[row] > 1e-3 * size[row]:
                others = moved(step, self._columns[self._rows == row], 0.0)
                if abs(c(x + others)[row] - here[row]) > NOISE_MARGIN * noise[row]:
                    return int(row)
        return None


def _greedy(by_columns: Any) -> Index:
    """Each variable takes the first colour that none of its constraints has yet."""
    rows, ends = by_columns.indices.tolist(), by_columns.indptr.tolist()
    taken, colours = [0] * by_columns.shape[0], []
    for start, stop in pairwise(ends):
        bits = 0
        for row in rows[start:stop]:
            bits |= taken[row]
        first = ~bits & (bits + 1)
        for row in rows[start:stop]:
            taken[row] |= first
        colours.append(first.bit_length() - 1)
    return np.array(colours)
