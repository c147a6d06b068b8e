"""The multipliers of least norm, from the gradients of the active limits."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg.blas import norm
from .._linalg.lazy import lazy
from .._linalg.least_norm import Pseudoinverse, pseudoinverse
from .._linalg.matrices import largest_entries, row_norms, scaled
from .._linalg.null_space import DEPENDENT
from .._linalg.signed_least_norm import signed_combination
from .._linalg.types import EPS, Array, Index, Mask
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const


class Doubts(NamedTuple):
    """The Jacobian has at least this relative `error`, and these rows `vanish`."""

    error: float
    vanish: Mask


class Normals:
    """The gradients of the entries `index` of w = (x, c).

    Each has length 1 in the units `d` of the variables, so the multipliers that they
    give do not depend on the units of the constraints.

    Attributes
    ----------
    lengths
        What each gradient was divided by.
    has_zero
        Whether any of them is zero.
    error
        They count as dependent if a change of this size would make them so.
    """

    def __init__(self, point: Point, index: Index, doubts: Doubts | None) -> None:
        n, self._point, self.index = point.x.size, point, index
        of_x, of_c = index[index < n], index[index >= n] - n
        self._rows = _stacked(of_x, point.J[of_c])
        self.error = _jacobian_error(point, of_c)
        if doubts:
            kept = np.ones(index.size)
            kept[of_x.size :] = ~doubts.vanish[of_c]
            self._rows = scaled(self._rows, kept, np.ones(n))
            self.error = max(self.error, doubts.error)
        self._use(point.lengths)
        # A variable with a large offset dwarfs the others, and makes rows look alike.
        # So does one whose derivatives all but vanish, as they do near a cusp.
        rank = self._inverse.rank
        if not doubts and rank is not None and rank < min(index.size, n):
            self._use(_balanced(abs(self._rows), self.d))
            if (self._inverse.rank or 0) <= rank:
                self._use(point.lengths)

    def _use(self, d: Array) -> None:
        ones = np.ones(self.index.size)
        lengths = row_norms(scaled(self._rows, ones, d))
        self.d, self.lengths = d, np.where(lengths > 0, lengths, 1.0)
        self.has_zero = not lengths.all()
        self._A = scaled(self._rows, 1 / self.lengths, d)
        self._inverse = pseudoinverse(self._A, self.error)
        self._parts: dict[bytes, Pseudoinverse] = {}

    @lazy
    def dependent_entry(self) -> int | None:
        """The constraint with the largest part in any combination that vanishes."""
        if self._inverse.rank == self.index.size:
            return None
        y = np.cos(np.arange(self.index.size) ** 2.0)
        y -= self._inverse.combination(self._A.T @ y)
        parts = np.abs(y) * (self.index >= self.d.size)
        return int(self.index[parts.argmax()]) if parts.max() > 1e-4 else None

    def multipliers(self, signs: Array, guess: Array) -> Array:
        """Those with these `signs` that leave the least of the gradient. Any that is
        lost in its rounding is 0.
        """
        b = -self._point.g * self.d
        found = signed_combination(
            self._A, b, signs, self._inverse, guess * self.lengths
        )
        rounding = NOISE_MARGIN * EPS * (abs(self._A) @ np.abs(b))
        return np.where(np.abs(found) > rounding, found, 0.0) / self.lengths

    def step_for(self, changes: Array, held: Mask) -> Array:
        """The shortest that makes these `changes` in the entries of w that are held."""
        wanted = (changes * held)[self.index] / self.lengths
        step: Array = self._of(held).preimage(wanted) * self.d
        return step

    def remainder(self, g: Array, held: Mask) -> Array:
        """What multipliers of the entries that are held leave of a gradient."""
        y = self._of(held).combination(g * self.d)
        left: Array = g - self._A.T @ y / self.d
        return left

    def _of(self, held: Mask) -> Pseudoinverse:
        used = held[self.index]
        if (key := used.tobytes()) not in self._parts:
            self._parts[key] = (
                self._inverse if used.all() else self._inverse.of_rows(used)
            )
        return self._parts[key]

    def can_leave(self, weak: Mask, signs: Array) -> Mask:
        """The `weak` limits that a step can leave, if it crosses none of them and keeps
        to all the others. The rest have positive multipliers in some other solution.

        The sum of their normals is projected on the cone of such steps.
        """
        signs, found = signs * weak, np.zeros(weak.size, bool)
        while self.dependent_entry is not None and (left := weak & ~found).any():
            b = self._A.T @ (-signs * left)
            y = signed_combination(self._A, b, signs, self._inverse)
            rates = -signs * (self._A @ (b - self._A.T @ y))
            if not (new := left & (rates > self.error**0.5)).any():
                return found
            found |= new
        return weak

    def shortest_like(self, multipliers: Array, signs: Array) -> Array:
        """Those that do the same, and have the least norm in the user's units."""
        if not multipliers.any() or self.dependent_entry is None:
            return multipliers
        weights = self.lengths / self.lengths.max()
        A = scaled(self._A, weights, np.ones(self.d.size))
        b = self._A.T @ (multipliers * self.lengths)
        error = self.error * weights.min()
        found = signed_combination(
            A, b, signs, pseudoinverse(A, error), multipliers * self.lengths.max()
        )
        found /= self.lengths.max()
        same = norm(self._A.T @ (found * self.lengths) - b) <= 1e4 * EPS * norm(b)
        return found if same and norm(found) < norm(multipliers) else multipliers


def _stacked(axes: Index, rows: Any) -> Any:
    """These rows of the identity, above the others and in their format."""
    n, count = rows.shape[1], axes.size
    if isinstance(rows, np.ndarray):
        return np.vstack([axes[:, None] == np.arange(n), rows])
    ones = sparse.csr_array((np.ones(count), axes, np.arange(count + 1)), (count, n))
    return sparse.vstack([ones, rows], "csr")


def _jacobian_error(point: Point, rows: Index) -> float:
    """The relative error of these rows."""
    problem, error = point.problem, DEPENDENT
    noise = point.expected_error[1:] / np.maximum(point.terms, const.UNDERFLOW)
    for each in problem.constraints:
        own = rows[(rows >= each.rows.start) & (rows < each.rows.stop)]
        if own.size and each.has_jacobian:
            error = max(error, NOISE_MARGIN * each.eps)
        elif own.size:
            error = max(error, max(noise[own].max(), each.eps) ** const.JACOBIAN_ERROR)
    return min(error, const.MAX_JACOBIAN_ERROR)


def _balanced(magnitudes: Any, d: Array) -> Array:
    """Units in which the columns are alike."""
    for _ in range(const.BALANCING_SWEEPS):
        rows = largest_entries(magnitudes, d, 1)
        columns = largest_entries(magnitudes, np.where(rows > 0, 1 / rows, 0.0), 0)
        d = np.where(columns > 0, np.minimum(1 / columns, 1e30 * d), d)
    return d
