"""A limited-memory BFGS preconditioner from the steps taken so far."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dtrtri

from .blas import dot, gemv
from .checks import quiet
from .frames import Frame
from .types import Array

_LEAST_COSINE = 1e-6  # between s and y, for the pair to be used; empirical


class Pairs:
    """The latest steps s and changes of gradient y, in the user's coordinates."""

    def __init__(self, n: int, capacity: int) -> None:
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
        self._added = self._measured = 0

    @quiet
    def inverse(self, frame: Frame) -> Callable[[Array], Array] | None:
        """The inverse BFGS matrix of the pairs as `frame` sees them, if any will do.

        With R the upper triangle of SᵀY and D its diagonal, it is VᵀγV + SR⁻ᵀDR⁻¹Sᵀ
        for V = I − YR⁻¹Sᵀ (Byrd, Nocedal and Schnabel, 1994).
        """
        capacity = len(self._S)
        count = min(self._added, capacity)
        S, Y = self._S[:count].T, self._Y[:count].T
        order = np.arange(self._added - count, self._added) % capacity
        fresh = self._added - self._measured if frame is self._frame else count
        self._measured, self._frame = self._added, frame
        for j in order[max(count - fresh, 0) :].tolist():
            s, y = frame.step_in(S[:, j]), frame.gradient_in(Y[:, j])
            self._squares[:, j] = dot(s, s), dot(y, y)
            self._gram[j] = 0.0  # so that, in order of age, it is upper triangular
            self._gram[:count, j] = frame.gradient_out(y) @ S
        curvature, (ss, yy) = self._gram.diagonal()[:count], self._squares[:, :count]
        order = order[(curvature > _LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy))[order]]
        if not order.size:
            return None
        inverse = np.zeros((count, count))
        inverse[order[:, None], order] = dtrtri(
            self._gram.take(order, 0).take(order, 1)
        )[0]
        gamma = math.prod(((curvature / yy)[order] ** (1 / order.size)).tolist())
        if not math.isfinite(inverse.sum() + gamma):
            return None
        weights: Array | float = gamma
        if frame.unit is not None or frame.index is not None:
            weights = gamma * frame.step_out(frame.gradient_in(np.ones(frame.n)))
        curvature = curvature.copy()

        def apply(w: Array) -> Array:
            v = frame.gradient_out(w)
            a = inverse.dot(v.dot(S))
            r: Array = gemv(-1.0, Y, a, 1.0, v)
            r *= weights
            b = (curvature * a - r.dot(Y)).dot(inverse)
            return frame.step_in(gemv(1.0, S, b, 1.0, r, 0, 1, 0, 1, 0, 1))

        return apply
