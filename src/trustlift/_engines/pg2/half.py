"""One half of the lifted point, x or y, in the span of three orthonormal directions."""

import math

import numpy as np
from scipy.linalg.lapack import dsyev

from ..._linalg.blas import add_scaled, dot, norm, rotate
from ..._linalg.checks import NonFiniteError
from ..._linalg.metrics import Metric
from ..._linalg.operators import WATCHED_STEPS, Operator
from ..._linalg.types import Array

_DUAL, _IMAGE, _PRIMAL = 0, 1, -1
_FIRST_RESTART = 16  # empirical


class Half:
    """The half's own direction, its last move and its residual, with their products.

    `propose` and `absorb` add the residual, for one product. `move_to` then turns the
    three so that the first two span the new point and the old one. Turning keeps them
    orthonormal however short the moves become (Hetmaniuk and Lehoucq, 2006).

    Attributes
    ----------
    length
        The norm of the half, along its first direction.
    residual
        The norm of the direction that was proposed, before it was made a unit.
    """

    def __init__(self, H: Operator, metric: Metric, g: Array | None = None) -> None:
        self._H, self._metric, self._g = H, metric, g
        # In the Euclidean norm the primal form is the dual one, and takes no room.
        store = np.empty((3, 2 if metric.euclidean else 3, H.n))
        self._flat = list(store.reshape(3, -1))
        self._rows: list[list[Array]] = [
            [*row, row[0]] if metric.euclidean else [*row] for row in store
        ]
        self._A, self._b = np.zeros((3, 3)), np.zeros(3)
        self.size = self.steps = 0
        self.length = self.residual = 0.0
        self._review_at, self._reviewed = _FIRST_RESTART, 0.0

    @property
    def direction(self) -> Array:
        """In dual form. It is overwritten by the next move."""
        return self._rows[0][_DUAL]

    @property
    def image(self) -> Array:
        """The product of H with `direction`, by recurrence."""
        return self._rows[0][_IMAGE]

    @property
    def next_primal(self) -> Array:
        """What H is to multiply next."""
        return self._rows[self.size][_PRIMAL]

    def propose(self, w: Array) -> None:
        """Make the part of `w` that is not spanned yet the next direction."""
        np.copyto(self._rows[self.size][_DUAL], w)
        self._orthonormalize()

    def propose_residual(self, multiplier: float) -> None:
        """Propose (H + λI)z + g for this half z.

        Moves that were made for another λ spoil conjugacy for good. So each time
        the steps have doubled, the last move is dropped if λ has changed.
        """
        if self.steps >= self._review_at:
            if multiplier != self._reviewed:
                self.size = 1
            self._review_at, self._reviewed = 2 * self.steps, multiplier
        w = np.multiply(self.image, self.length, self._rows[self.size][_DUAL])
        add_scaled(w, multiplier * self.length, self.direction)
        if self._g is not None:
            add_scaled(w, 1.0, self._g)
        self._orthonormalize()

    def _orthonormalize(self) -> None:
        metric, held = self._metric, self._rows[: self.size]
        w, self.residual = self._rows[self.size][_DUAL], 0.0
        for _ in range(2 if self.size < self._H.n else 0):  # twice is enough (Kahan)
            removed = 0.0
            for dual, *_, primal in held:
                overlap = dot(primal, w)
                add_scaled(w, -overlap, dual)
                removed += abs(overlap)
            length, x = metric.normalize(w)
            if length > removed:
                self.residual = self.residual or length
                if x is not w:
                    np.copyto(self.next_primal, x)
                return
            if not 0 < length < math.inf:
                break
            self.residual = length
        self.residual = 0.0

    def absorb(self, product: Array) -> None:
        """Take in the product of H with `next_primal`."""
        H, A, k = self._H, self._A, self.size
        _, image, primal = self._rows[k]
        np.copyto(image, product)
        for i in range(k + 1):
            A[i, k] = A[k, i] = entry = dot(self._rows[i][_PRIMAL], image)
        if not math.isfinite(entry):
            raise NonFiniteError(f"the product with {H.name}")
        H.reaches(
            norm(A[k, : k + 1]) if self.steps else self._metric.dual_norm(product)
        )
        if k and self.steps <= WATCHED_STEPS and not H.trusted:
            H.check_symmetry(abs(A[0, k] - dot(primal, self.image)), H.norm)
        if self._g is not None:
            self._b[k] = -dot(primal, self._g)
        self.size, self.steps = k + 1, self.steps + 1

    def spectrum(self) -> tuple[Array, Array, Array]:
        """The Ritz values and vectors of H in the span, and −g along those vectors."""
        k = self.size
        values, vectors, _ = dsyev(self._A[:k, :k])
        return values, vectors, self._b[:k].dot(vectors)

    def move_to(self, u: Array) -> None:
        """Go to the point with the weights `u`, and keep two directions."""
        weights, A, b = u.tolist(), self._A.tolist(), self._b.tolist()
        length = weights.pop()
        if not weights and length < 0:
            np.negative(self._flat[0], self._flat[0])
            length, b[0] = -length, -b[0]
        for i in reversed(range(len(weights))):
            j, both = i + 1, math.hypot(weights[i], length)
            c, s = (weights[i] / both, length / both) if both else (1.0, 0.0)
            rotate(self._flat[i], self._flat[j], c, s)
            for row in (*A, b):
                row[i], row[j] = c * row[i] + s * row[j], c * row[j] - s * row[i]
            A[i], A[j] = (
                [c * p + s * q for p, q in zip(A[i], A[j], strict=True)],
                [c * q - s * p for p, q in zip(A[i], A[j], strict=True)],
            )
            length = both
        self._A, self._b = np.array(A), np.array(b)
        self.length, self.size = length, min(self.size, 2)
