"""A Krylov space, built by the Lanczos recurrence within a memory limit."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpttrf

from .basis import Basis
from .blas import add_scaled, add_then_dot, divide, dot
from .checks import NonFiniteError
from .metrics import Metric
from .operators import WATCHED_STEPS, Operator
from .tridiagonal import Tridiagonal
from .types import EPS, Array

# The loss of orthogonality that an orthogonal space tolerates: well under the √EPS
# that keeps T accurate (Simon, 1984), since x has to be accurate too.
_DRIFT = 1e-10


class Lanczos:
    """HQ = QT + βq eₖᵀ, with Q orthonormal in the metric and held in dual form.

    The first `keep` vectors of Q are stored, and `combine` regenerates the others.
    An `orthogonal` space stores them all and reorthogonalises where needed, so it
    ends after at most n steps.

    Attributes
    ----------
    alpha, beta
        The diagonal of T, and the norms that follow each entry of it.
    exhausted
        Whether the space is invariant, so that it cannot grow.
    companion
        A space that takes a step whenever this one does, by a block product.
    """

    def __init__(
        self, H: Operator, metric: Metric, start: Array, keep: int, orthogonal: bool
    ) -> None:
        self.H = H
        self.metric = metric
        self._keep = keep
        self.companion: Lanczos | None = None
        self.start = start
        self.restart(orthogonal)

    def restart(self, orthogonal: bool) -> None:
        n = self.H.n
        self.orthogonal = orthogonal
        self.basis = Basis(n, n if orthogonal else self._keep)
        self.alpha: list[float] = []
        self.beta: list[float] = []
        self.size = 0
        self._lowest = (0, math.inf)
        self._entries: tuple[Array, Array] | None = None
        self._previous = self.start
        self._columns: dict[int, int] = {}  # the steps that came from a block product
        self._resume: tuple[Array, Array, Array] | None = None
        self._drift, self._clean_next = self.H.eps, False
        self._watched: Array | None = None
        w = self.start.copy()
        primal = w if self.metric.euclidean else self.metric.primal(self.start)
        self.start_norm = self.metric.length(w, primal)
        self._advance(w, primal, self.start_norm)

    @property
    def coverage(self) -> float:
        """The share of all dimensions that the space is known to span."""
        return self.size / self.H.n if self.orthogonal else 0.0

    def step(self) -> None:
        other = self.companion
        if other is None or other.exhausted or other.size > self.size + 1:
            self._absorb(self.H(self.next_primal))
        else:
            ours, theirs = self.H.pair(self.next_primal, other.next_primal)
            self._columns[self.size], other._columns[other.size] = 0, 1
            self._absorb(ours)
            other._absorb(theirs)

    def grow(self, size: int) -> None:
        while self.size < size and not self.exhausted:
            self.step()

    def _absorb(self, w: Array) -> None:
        """Turn w = Hqₖ into qₖ₊₁ = (w − αqₖ − βqₖ₋₁)/β′."""
        H, k, metric = self.H, self.size, self.metric
        if k:
            alpha = add_then_dot(w, -self.beta[-1], self._previous, self.next_primal)
        else:
            alpha = dot(self.next_primal, w)
        skew = 0.0 if self._watched is None else dot(self._watched, w)
        square = add_then_dot(w, -alpha, self._next, w)
        self._previous = self._next
        if metric.euclidean and 1e-280 < square < 1e280:
            primal, beta = w, math.sqrt(square)
        else:
            primal = metric.primal(w)
            beta = metric.length(w, primal)
        scale = math.hypot(alpha, beta)
        if not scale < math.inf:
            raise NonFiniteError(f"the product with {H.name}")
        H.reaches(scale)
        if skew:
            H.check_symmetry(abs(skew), H.norm)
        if self.orthogonal:
            primal, beta = self._reorthogonalize(w, primal, beta)
        # After a near breakdown the new vector is noise, and proves nothing.
        watch = k < WATCHED_STEPS and not H.trusted and beta > 1e-3 * H.norm
        self._watched = self.next_primal if watch else None
        self.alpha.append(alpha)
        self.beta.append(beta)
        self.size = k + 1
        self._advance(w, primal, beta)

    def _advance(self, w: Array, primal: Array, length: float) -> None:
        """Make w/length the next vector, scaling it as it is stored."""
        self.exhausted = length == 0
        row = None if self.exhausted else self.basis.new_row()
        self._next = w if self.exhausted else divide(w, length, row)
        if primal is w or self.exhausted:
            self.next_primal = self._next
        else:
            self.next_primal = divide(primal, length)
        if row is not None:
            self._resume = self._previous, row, self.next_primal

    def _reorthogonalize(
        self, w: Array, primal: Array, beta: float
    ) -> tuple[Array, float]:
        """Clean w if it may have drifted; return its new primal form and norm."""
        if self.size + 1 == self.H.n or beta == 0:
            return w, 0.0
        # One step multiplies the loss of orthogonality by at most about 4‖H‖/β. Since
        # the recurrence has three terms, two vectors in a row must be cleaned.
        self._drift *= 4 * self.H.norm / beta
        if self._drift < _DRIFT and not self._clean_next:
            return primal, beta
        self._clean_next, self._drift = not self._clean_next, self.H.eps
        for _ in range(2):  # twice is enough (Kahan); else w lies in the space
            removed = self.basis.project_out(w, primal)
            primal = self.metric.primal(w)
            beta = self.metric.length(w, primal)
            if not removed > beta:
                return primal, beta
        return w, 0.0

    def tridiagonal(self, size: int | None = None) -> Tridiagonal:
        k = size or self.size
        if self._entries is None or self._entries[0].size < k:
            self._entries = np.array(self.alpha), np.array(self.beta)
        alpha, beta = self._entries
        return Tridiagonal(alpha[:k], beta[: k - 1 or 1], self.H.norm)

    def combine(self, u: Array) -> Array:
        """Qu in dual form. Each vector that was not stored costs a product."""
        total = self.basis.combine(u)
        rest = u[self.basis.size :].tolist()
        for weight, vector in zip(rest, self._regenerate(), strict=False):
            add_scaled(total, weight, vector)
        return total

    def _regenerate(self) -> Iterator[Array]:
        """The vectors after the stored ones, from a twin that repeats our steps.

        The recurrence amplifies any difference in rounding, so the twin runs the same
        code, and takes each product from the same column of the same kind of call.
        """
        twin, stored = copy.copy(self), self.basis.size
        twin._keep = 0
        if self._resume is None:
            twin.restart(orthogonal=False)
            yield twin._next
        else:
            twin.basis, twin.size = Basis(self.H.n, 0), stored - 1
            twin.alpha, twin.beta = self.alpha[: twin.size], self.beta[: twin.size]
            twin._previous, twin._next, twin.next_primal = self._resume
        while True:
            v, column = twin.next_primal, self._columns.get(twin.size)
            twin._watched = None
            twin._absorb(self.H(v) if column is None else self.H.pair(v, v)[column])
            del v
            yield twin._next

    def lowest(self) -> float:
        """The lowest Ritz value, an upper bound on λ₁; infinite for an empty space."""
        if self._lowest[0] != self.size:
            self._lowest = (self.size, self.tridiagonal().eigenvalue())
        return self._lowest[1]

    def lowest_vector(self, regenerate: bool = True) -> Array:
        """Its unit Ritz vector, in dual form; else the best that costs no product."""
        size = self.size
        if not self.orthogonal and size > 8:
            # Stop at the step where the value converged: later vectors lose their
            # orthogonality to it, and a second copy of it can cancel the first.
            T = self.tridiagonal()
            converged = self.lowest() + 4 * EPS * self.H.norm
            size = dpttrf(T.diagonal - converged, T.off)[2] or size
        if not regenerate:
            size = min(size, max(self.basis.size, 1))
        vector = self.combine(self.tridiagonal(size).lowest_vector())
        self.metric.normalize(vector)
        return vector

    def damping(self, shift: float, goal: float, limit: int) -> float:
        """Grow the space until `damping` reaches `goal`, or its size `limit`.

        The damping is 1/‖p(H + σI)q₁‖², for the best polynomial p with p(0) = 1 that
        the space holds. It is Σⱼ Πᵢ≤ⱼ (dᵢ/βᵢ)², where dᵢ are the pivots of T + σI,
        so it takes scalars only. It is reported as 0 unless T + σI ≻ 0.
        """
        alpha, beta = self.alpha, self.beta
        total = term = 1.0
        coupling, j = 0.0, 0
        while total < goal:
            if j == self.size:
                if self.exhausted:
                    return math.inf
                if j >= limit:
                    break
                self.step()
            pivot = alpha[j] + shift - coupling
            if pivot <= 0:
                self.grow(limit)
                return 0.0
            if beta[j] == 0:
                return math.inf
            ratio = pivot / beta[j]
            coupling = beta[j] * (beta[j] / pivot)
            term *= ratio * ratio
            total += term
            j += 1
        return total
