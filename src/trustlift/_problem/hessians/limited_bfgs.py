"""The BFGS matrix of the latest steps, in the compact form of Byrd, Nocedal and
Schnabel (1994). It serves as a model, and its inverse as a norm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from ..._linalg.blas import dot
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.types import Array, Index

# Both empirical.
_LEAST_COSINE = 1e-6  # between s and y, for the pair to be used
_DEPENDENT = 1e-12  # steps count as dependent below this share of a squared pivot


class CompactForm(NamedTuple):
    """B = D + UᵀU − AᵀA, where U = diag(`of_y`)·Y and A = `P`·S·D + `Q`·Y."""

    D: Array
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
        self._S, self._Y = np.empty((capacity, n)), np.empty((capacity, n))
        # sᵢᵀyⱼ on the latest face, wherever pair i is no newer than pair j.
        self._gram = np.zeros((capacity, capacity))
        self._squares = np.zeros((2, capacity))
        self.capacity, self._added, self._measured = capacity, 0, 0
        self._frame: Frame | None = None

    @property
    def count(self) -> int:
        return min(self._added, self.capacity)

    def pairs(self) -> tuple[Array, Array]:
        """Copies of S and Y, with the oldest pair in their first rows."""
        order = self._by_age()
        return self._S[order], self._Y[order]

    def add(self, s: Array, y: Array) -> None:
        if dot(s, y) > 0:
            row = self._added % self.capacity
            self._S[row], self._Y[row] = s, y
            self._added += 1

    def clear(self) -> None:
        self._added = self._measured = 0

    @quiet
    def inverse(self, frame: Frame) -> Callable[[Array], Array] | None:
        """The inverse BFGS matrix of the pairs as `frame` sees them, if any will do.

        With R the upper triangle of SᵀY, D its diagonal and Γ the initial matrix, it is
        VᵀΓV + SR⁻ᵀDR⁻¹Sᵀ for V = I − YR⁻¹Sᵀ (Byrd, Nocedal and Schnabel, 1994).
        """
        if not (order := self._usable(frame)).size:
            return None
        count, gram = self.count, self._gram
        S, Y, initial = self._S[:count], self._Y[:count], self._initial(frame, order)
        R = np.asfortranarray(gram.take(order, 0).take(order, 1))
        curvature = R.diagonal()
        if initial is None:
            return None

        def apply(w: Array) -> Array:
            v, weights = frame.gradient_out(w), np.zeros(count)
            weights[order] = a = dtrsv(R, S.dot(v)[order])
            r: Array = v - weights.dot(Y)
            r *= initial
            weights[order] = dtrsv(R, curvature * a - Y.dot(r)[order], trans=1)
            r += weights.dot(S)
            return frame.step_in(r)

        return apply

    @quiet
    def matrix_from(self, D: Array) -> CompactForm | None:
        """From any positive diagonal."""
        return _compact(D, *self.pairs())

    def _by_age(self) -> Index:
        return np.arange(self._added - self.count, self._added) % self.capacity

    def _initial(self, frame: Frame, order: Index) -> Array | float | None:
        """Γ: the geometric mean of sᵀy/yᵀy, times the identity of `frame`."""
        ratios = self._gram.diagonal()[order] / self._squares[1, order]
        gamma: float = math.prod((ratios ** (1 / ratios.size)).tolist())
        if not math.isfinite(gamma):
            return None
        if frame.unit is None and frame.index is None:
            return gamma
        return gamma * frame.step_out(frame.gradient_in(np.ones(frame.n)))

    def _usable(self, frame: Frame) -> Index:
        """The pairs with clearly positive curvature, oldest first."""
        count, order, old = self.count, self._by_age(), self._frame
        same = bool(old and old.units is frame.units and old.free is frame.free)
        fresh = self._added - self._measured if same else count
        self._measured, self._frame = self._added, frame
        for j in order[max(count - fresh, 0) :].tolist():
            s, y = frame.step_in(self._S[j]), frame.gradient_in(self._Y[j])
            self._squares[:, j] = dot(s, s), dot(y, y)
            self._gram[:count, j] = self._S[:count].dot(frame.gradient_out(y))
        curvature, (ss, yy) = self._gram.diagonal()[:count], self._squares[:, :count]
        clear = curvature > _LEAST_COSINE * np.sqrt(ss) * np.sqrt(yy)
        usable: Index = order[clear[order]]
        return usable


def _compact(D: Array, S: Array, Y: Array) -> CompactForm | None:
    """The oldest pairs come first, and go if rounding has made the steps dependent."""
    cross, steps, order = S @ Y.T, (S * D) @ S.T, np.arange(len(S))
    lower, curvature = np.tril(cross, -1), cross.diagonal()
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
