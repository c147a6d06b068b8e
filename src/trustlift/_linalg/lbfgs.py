"""A limited-memory BFGS matrix from the steps taken so far: a model, or a norm."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dtrtri

from .blas import dot
from .checks import quiet
from .frames import Frame
from .types import Array, Index

_LEAST_COSINE = 1e-6  # between s and y, for the pair to be used; empirical


class Pairs:
    """The latest steps s and changes of gradient y, in the user's coordinates."""

    def __init__(self, n: int, capacity: int) -> None:
        self._lower, self._paired = np.zeros((2, capacity, capacity)), 0
        self._S, self._Y = np.empty((capacity, n)), np.empty((capacity, n))
        self._gram = np.zeros((capacity, capacity))
        self._squares = np.zeros((2, capacity))
        self._added = self._measured = 0
        self._frame: Frame | None = None

    def add(self, s: Array, y: Array) -> None:
        if dot(s, y) > 0:
            row = self._added % len(self._S)
            self._S[row], self._Y[row] = s, y
            self._added += 1

    def clear(self) -> None:
        self._added = self._measured = self._paired = 0

    @quiet
    def inverse(
        self, frame: Frame, latest: bool = False
    ) -> Callable[[Array], Array] | None:
        """The inverse BFGS matrix of the pairs as `frame` sees them, if any will do.

        With R the upper triangle of SᵀY and D its diagonal, it is VᵀγV + SR⁻ᵀDR⁻¹Sᵀ
        for V = I − YR⁻¹Sᵀ (Byrd, Nocedal and Schnabel, 1994). γ is sᵀy/yᵀy for the
        `latest` pair, or else the mean of that.
        """
        S, Y, order = self._usable(frame)
        if not order.size:
            return None
        count, gram = S.shape[1], self._gram
        inverse, curvature = np.zeros((count, count)), gram.diagonal()[:count].copy()
        inverse[order[:, None], order] = dtrtri(gram.take(order, 0).take(order, 1))[0]
        ratios = (curvature / self._squares[1, :count])[order[-1:] if latest else order]
        gamma = math.prod((ratios ** (1 / ratios.size)).tolist())
        if not math.isfinite(inverse.sum() + gamma):
            return None
        weights: Array | float = gamma
        if frame.unit is not None or frame.index is not None:
            weights = gamma * frame.step_out(frame.gradient_in(np.ones(frame.n)))

        def apply(w: Array) -> Array:
            v = frame.gradient_out(w)
            a = inverse.dot(v.dot(S))
            r: Array = v - Y.dot(a)
            r *= weights
            r += S.dot((curvature * a - r.dot(Y)).dot(inverse))
            return frame.step_in(r)

        return apply

    @quiet
    def matrix(self, frame: Frame) -> Callable[[Array], Array] | None:
        """The product with the BFGS matrix itself, in the user's coordinates.

        It is B₀ − WN⁻¹Wᵀ for W = (B₀S, Y) and N = [[SᵀB₀S, L], [Lᵀ, −D]], where L is
        the strict lower triangle of SᵀY. `frame` holds every variable.
        """
        S, Y, order = self._usable(frame)
        if not order.size:
            return None
        count, last = S.shape[1], order[-1]
        for age in range(max(self._paired, self._added - count), self._added):
            j, (steps, lower) = age % len(self._S), self._lower
            s = frame.gradient_out(frame.step_in(S[:, j]))
            steps[:count, j] = steps[j, :count] = s @ S
            lower[j, :count], lower[:, j] = S[:, j] @ Y, 0.0
        self._paired = self._added
        first = self._squares[1, last] / self._gram[last, last]
        B0 = first if frame.unit is None else first / frame.unit**2
        steps, lower = (each.take(order, 0).take(order, 1) for each in self._lower)
        N = np.empty((2, order.size, 2, order.size))
        N[0, :, 0], N[0, :, 1], N[1, :, 0] = first * steps, lower, lower.T
        N[1, :, 1] = np.diag(-self._gram.diagonal()[order])
        lu, pivots, singular = dgetrf(N.reshape(2 * order.size, -1))
        if singular or not math.isfinite(lu.sum()):
            return None

        def apply(v: Array) -> Array:
            product: Array = B0 * v
            known = np.concatenate([product.dot(S)[order], v.dot(Y)[order]])
            weights = np.zeros((2, count))
            weights[:, order] = dgetrs(lu, pivots, known)[0].reshape(2, -1)
            product -= B0 * S.dot(weights[0])
            product -= Y.dot(weights[1])
            return product

        return apply

    def _usable(self, frame: Frame) -> tuple[Array, Array, Index]:
        """S, Y, and the columns with clearly positive curvature, oldest first."""
        capacity = len(self._S)
        count = min(self._added, capacity)
        S, Y = self._S[:count].T, self._Y[:count].T
        order = np.arange(self._added - count, self._added) % capacity
        old = self._frame
        same = bool(old and old.units is frame.units and old.free is frame.free)
        fresh = self._added - self._measured if same else count
        self._paired *= same
        self._measured, self._frame = self._added, frame
        for j in order[max(count - fresh, 0) :].tolist():
            s, y = frame.step_in(S[:, j]), frame.gradient_in(Y[:, j])
            self._squares[:, j] = dot(s, s), dot(y, y)
            self._gram[j] = 0.0  # so that, in order of age, it is upper triangular
            self._gram[:count, j] = frame.gradient_out(y) @ S
        curvature, (ss, yy) = self._gram.diagonal()[:count], self._squares[:, :count]
        clear = curvature > _LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy)
        return S, Y, order[clear[order]]
