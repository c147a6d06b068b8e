"""L-BFGS as the model of a large Hessian, with an initial matrix that it learns."""

import math

import numpy as np

from ..._linalg.blas import dot
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.types import Array, Index, Mask
from .limited_bfgs import LimitedBFGS

# All empirical.
# A pair is used on a face where it keeps these shares of sᵀy, and of Σ|sᵢyᵢ|. If it
# keeps less, its y is mostly the effect of variables that are now held.
_ON_FACE, _CANCELLED = 0.5, 1e-6
_ASYMMETRY = 0.05  # f counts as quadratic along two steps below this cosine
_CONJUGATED = 0.05  # the least share of sᵀy that making a pair conjugate may leave
_MAX_CHANGE = 1e3  # the factor by which one pair may change an entry of the diagonal


class ScaledBFGS(LimitedBFGS):
    """Its work for a step is linear in the number of pairs, even if the face changes.

    Attributes
    ----------
    diagonal
        Γ, the initial inverse matrix. Pairs change only its size, unless `adaptive`.
    """

    def __init__(self, diagonal: Array, capacity: int, adaptive: bool) -> None:
        super().__init__(diagonal.size, capacity)
        self.diagonal, self._adaptive = diagonal, adaptive
        self._least = np.zeros(capacity)  # of sᵀy on a face
        self._face: Mask | None = None

    @quiet
    def update(self, s: Array, y: Array, free: Mask | None) -> None:
        """Take in a step of the `free` variables, unless sᵀy ≤ 0."""
        if not 0 < dot(s, y) < math.inf:
            return
        s, y = self._conjugate(s, y)
        self.add(s, y)
        self._rescale(s, y if free is None else y * free)

    def add(self, s: Array, y: Array) -> None:
        if (curvature := dot(s, y)) > 0:
            least = max(_ON_FACE * curvature, _CANCELLED * dot(np.abs(s), np.abs(y)))
            self._least[self._added % self.capacity] = least
            super().add(s, y)

    def reshape(self, diagonal: Array) -> None:
        """Go on from a multiple of this `diagonal`."""
        last = (self._added - 1) % self.capacity
        y = self._Y[last] if self._face is None else self._Y[last] * self._face
        if self.count and 0 < (size := dot(y, diagonal * y)) < math.inf:
            self.diagonal = dot(self._S[last], self._Y[last]) / size * diagonal

    def _conjugate(self, s: Array, y: Array) -> tuple[Array, Array]:
        """The pair less its part along the one before, where f is about quadratic.

        This is the pair that an exact line search would have led to, at no cost in
        calls. The steps then converge as conjugate gradients do (Vlček and Lukšan,
        2013).
        """
        if not self.count:
            return s, y
        last = (self._added - 1) % self.capacity
        old_s, old_y = self._S[last], self._Y[last]
        old, new = dot(old_s, old_y), dot(s, y)
        ahead, behind = dot(s, old_y), dot(old_s, y)
        symmetric = abs(ahead - behind) <= _ASYMMETRY * math.sqrt(old) * math.sqrt(new)
        if not (symmetric and ahead / old * behind < (1 - _CONJUGATED) * new):
            return s, y
        return s - ahead / old * old_s, y - ahead / old * old_y

    def _rescale(self, s: Array, y: Array) -> None:
        """Size Γ so that yᵀΓy = sᵀy. Then Γ⁻¹ becomes the diagonal of its BFGS update
        (Gilbert and Lemaréchal, 1989, formula 4.9).
        """
        old = self.diagonal
        curvature, of_y = dot(s, y), old * y * y
        size = curvature / (total := of_y.sum())
        if not 0 < size < math.inf:
            return
        change: Array | float = 1.0
        if self._adaptive:
            of_s = s / old * s
            change = np.fmax(1 + of_y / total - of_s / of_s.sum(), 1 / _MAX_CHANGE)
        self.diagonal = size / change * old

    def _initial(self, frame: Frame, order: Index) -> Array:
        return self.diagonal if frame.free is None else self.diagonal * frame.free

    def _usable(self, frame: Frame) -> Index:
        count, order, free, old = self.count, self._by_age(), frame.free, self._face
        S, Y, gram = self._S[:count], self._Y[:count], self._gram[:count, :count]
        if free is not None and old is not None:
            changed = np.flatnonzero(free != old)
            gram += (S[:, changed] * np.where(free[changed], 1, -1)) @ Y[:, changed].T
        for j in order[max(count - self._added + self._measured, 0) :].tolist():
            gram[:, j] = S.dot(Y[j] if free is None else Y[j] * free)
        self._measured, self._face = self._added, free
        clear = gram.diagonal() > self._least[:count]
        usable: Index = order[clear[order]]
        return usable
