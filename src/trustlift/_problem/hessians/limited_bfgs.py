"""The BFGS matrix of the latest steps, in the compact form of Byrd, Nocedal and
Schnabel (1994). It serves as a model, and its inverse as a norm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._linalg.blas import dot
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.types import Array, Index

# Both empirical.
_LEAST_COSINE = 1e-6  # between s and y, for the pair to be used
_DEPENDENT = 1e-12  # steps count as dependent below this share of a squared pivot


class CompactForm(NamedTuple):
    """B = D + UᵀU − AᵀA, where U = diag(`of_y`)·Y and A = `P`·S·D + `Q`·Y.

    It shares S and Y with its `LimitedBFGS`, and so holds until the next pair.
    """

    D: Array | float
    S: Array
    Y: Array
    of_y: Array
    P: Array
    Q: Array

    def times(self, v: Array) -> Array:
        D, S, Y, of_y, P, Q = self
        product: Array = D * v
        along_y = Y @ v
        a = P @ (S @ product) + Q @ along_y
        product -= D * (a @ P @ S)
        product += (of_y * of_y * along_y - a @ Q) @ Y
        return product

    def factors(self) -> tuple[Array, Array]:
        """U and A."""
        D, S, Y, of_y, P, Q = self
        return of_y[:, None] * Y, P @ (S * D) + Q @ Y


class LimitedBFGS:
    """The latest steps s and changes of gradient y, in the user's coordinates."""

    def __init__(self, n: int, capacity: int) -> None:
        self._lower, self._paired = np.zeros((2, capacity, capacity)), 0
        self._S, self._Y = np.empty((capacity, n)), np.empty((capacity, n))
        self._gram = np.zeros((capacity, capacity))
        self._squares = np.zeros((2, capacity))
        self.capacity, self._added, self._measured = capacity, 0, 0
        self._frame: Frame | None = None

    @property
    def count(self) -> int:
        return min(self._added, self.capacity)

    def pairs(self) -> tuple[Array, Array]:
        """Copies of S and Y, with the oldest pair in their first rows."""
        order = np.arange(self._added - self.count, self._added) % self.capacity
        return self._S[order], self._Y[order]

    def add(self, s: Array, y: Array) -> None:
        if dot(s, y) > 0:
            row = self._added % self.capacity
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
    def matrix(self, frame: Frame) -> CompactForm | None:
        """From a multiple of the identity in `frame`, which holds every variable.

        It takes no more memory, and a time that is linear in the number of pairs.
        """
        S, Y, order = self._usable(frame)
        if not order.size:
            return None
        count, last = S.shape[1], order[-1]
        for age in range(max(self._paired, self._added - count), self._added):
            j, (steps, lower) = age % self.capacity, self._lower
            s = frame.gradient_out(frame.step_in(S[:, j]))
            steps[:count, j] = steps[j, :count] = s @ S
            lower[j, :count], lower[:, j] = S[:, j] @ Y, 0.0
        self._paired = self._added
        first = self._squares[1, last] / self._gram[last, last]
        D = first if frame.unit is None else first / frame.unit**2
        steps, lower = self._lower[:, :count, :count]
        curvature = self._gram.diagonal()[:count]
        return _compact(D, S.T, Y.T, first * steps, lower, curvature, order)

    @quiet
    def matrix_from(self, D: Array) -> CompactForm | None:
        """From any positive diagonal."""
        S, Y = self.pairs()
        cross, order = S @ Y.T, np.arange(len(S))
        return _compact(
            D, S, Y, (S * D) @ S.T, np.tril(cross, -1), cross.diagonal(), order
        )

    def _usable(self, frame: Frame) -> tuple[Array, Array, Index]:
        """S, Y, and the columns with clearly positive curvature, oldest first."""
        capacity = self.capacity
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


def _compact(
    D: Array | float,
    S: Array,
    Y: Array,
    steps: Array,
    lower: Array,
    curvature: Array,
    order: Index,
) -> CompactForm | None:
    """`steps` is SDSᵀ, and SYᵀ has the diagonal `curvature`, with `lower` below it when
    the pairs are in `order`. The oldest go if rounding has made them dependent.
    """
    while order.size:
        root = np.sqrt(curvature[order])
        L = lower.take(order, 0).take(order, 1) / root
        R, failed = dpotrf(steps.take(order, 0).take(order, 1) + L @ L.T, lower=1)
        if not failed and (R.diagonal() ** 2 > _DEPENDENT * (R * R).sum(axis=1)).all():
            (P, Q), of_y = np.zeros((2, order.size, len(S))), np.zeros(len(S))
            P[:, order] = inverse = dtrtri(R, lower=1)[0]
            Q[:, order], of_y[order] = inverse @ L / root, 1 / root
            return CompactForm(D, S, Y, of_y, P, Q)
        order = order[(order.size + 1) // 2 :]
    return None
