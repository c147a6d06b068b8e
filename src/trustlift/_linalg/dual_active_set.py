"""A convex quadratic program with many constraints on few variables.

The dual active set method (Goldfarb and Idnani, 1983) adds one violated constraint at
a time, and never holds more than n. It works on a sample of the constraints, which
grows by a few of the violated ones in each pass over all of them (Clarkson, 1995).
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from .blas import norm
from .matrices import as_dense, row_norms
from .types import EPS, Array, Index

# The method is for at least so many constraints a variable, and so many more. It holds
# n × n arrays, and takes a few times n steps.
_PER_VARIABLE, _MORE, _MAX_VARIABLES = 10, 100, 1000
_MAX_PASSES, _MAX_STEPS_PER_VARIABLE = 100, 100
_DEPENDENT = 1e-12  # a normal with a smaller share outside the span of the active ones


def is_tall(m: int, n: int) -> bool:
    """Whether m inequalities on n variables suit this method."""
    return m > _PER_VARIABLE * n + _MORE and n <= _MAX_VARIABLES


def solve_tall(
    root: Array,
    g: Array,
    A: Any,
    limits: tuple[Array, Array],
    tolerance: Array,
    guess: Index,
) -> tuple[Array, Array, Array] | None:
    """Minimise ½pᵀGp + gᵀp with Ap within `limits`, where G⁻¹ = `root`·`root`ᵀ.

    Returns p; for each constraint, −1 or 1 if it is active at its lower or upper limit,
    or else 0; and multipliers of those signs. None if the constraints conflict. Those
    in `guess` are tried first.
    """
    (lower, upper), n = limits, g.size
    active, sample = _ActiveSet(g @ root), _spread(guess, 2 * n)
    lengths = row_norms(A) + 1e-300
    for _ in range(_MAX_PASSES):
        rows = A[sample]
        while True:
            p = root @ active.u
            values = rows @ p
            distance = np.maximum(lower[sample] - values, values - upper[sample])
            distance = (distance - tolerance[sample]) / lengths[sample]
            distance[np.searchsorted(sample, active.index)] = -math.inf
            if not distance.max(initial=0.0) > (rounding := 8 * EPS * norm(p)):
                break
            i = sample[k := int(distance.argmax())]
            side, limit = (1.0, upper[i]) if values[k] > upper[i] else (-1.0, lower[i])
            normal = as_dense(rows[k : k + 1])[0] @ root
            if not active.add(i, side, -side * normal, -side * limit):
                return None
        values = A @ p
        distance = (np.maximum(lower - values, values - upper) - tolerance) / lengths
        distance[sample] = -math.inf
        if not (violated := np.flatnonzero(distance > rounding)).size:
            sides, multipliers = np.zeros((2, lower.size))
            sides[active.index] = active.sides
            multipliers[active.index] = active.sides * active.multipliers()
            return p, sides, multipliers
        new = np.append(_spread(violated, _PER_VARIABLE * n), distance.argmax())
        sample = np.union1d(sample, new)
    return None


def _spread(index: Index, count: int) -> Index:
    """At most `count` of them, evenly spaced."""
    return index[:: index.size // count + 1]


class _ActiveSet:
    """u minimises ½‖u‖² + aᵀu with Nᵀu ≥ b, all of which are active. N = QR."""

    def __init__(self, a: Array) -> None:
        self._a, self.u = a, -a
        self._Q: Any = np.eye(a.size)
        self._R: Any = np.zeros((a.size, 0))
        self.index: Index = np.zeros(0, np.intp)
        self.sides, self._b, self._multipliers = np.zeros((3, 0))
        self._steps_left = _MAX_STEPS_PER_VARIABLE * (a.size + 1)

    def add(self, index: int, side: float, normal: Array, limit: float) -> bool:
        """Reach normalᵀu = `limit`, and drop each constraint whose multiplier falls to
        0 on the way. False if it cannot be reached.
        """
        gap, multiplier = float(limit - normal @ self.u), 0.0
        while self._steps_left:
            self._steps_left -= 1
            k, parts = self.index.size, normal @ self._Q
            rates = self._divided(parts[:k], "N")
            square = float(parts[k:] @ parts[k:])
            independent = square > (_DEPENDENT * norm(normal)) ** 2
            full = max(gap, 0.0) / square if independent else math.inf
            falling = np.flatnonzero(rates > 0)
            ratios = self._multipliers[falling] / rates[falling]
            if not (t := min(full, ratios.min(initial=math.inf))) < math.inf:
                break
            self._multipliers = np.maximum(self._multipliers - t * rates, 0.0)
            multiplier, gap = multiplier + t, gap - t * square
            if t == full:
                self._insert(index, side, normal, limit, multiplier)
                return True
            self._delete(int(falling[ratios.argmin()]))
        return False

    def multipliers(self) -> Array:
        """Those of the active constraints, without the rounding of their updates."""
        parts = (self.u + self._a) @ self._Q[:, : self.index.size]
        return np.maximum(self._divided(parts, "N"), 0.0)

    def _insert(
        self, index: int, side: float, normal: Array, limit: float, multiplier: float
    ) -> None:
        k = self.index.size
        self._Q, self._R = qr_insert(
            self._Q, self._R, normal, k, "col", check_finite=False
        )
        self.index = np.append(self.index, index)
        self.sides = np.append(self.sides, side)
        self._b = np.append(self._b, limit)
        self._multipliers = np.append(self._multipliers, multiplier)
        # u is found afresh, since a flat G puts its first values far away.
        parts = -self._a @ self._Q
        parts[: k + 1] = self._divided(self._b, "T")
        self.u = self._Q @ parts

    def _delete(self, j: int) -> None:
        self._Q, self._R = qr_delete(self._Q, self._R, j, 1, "col", check_finite=False)
        kept = np.arange(self.index.size) != j
        self.index, self.sides = self.index[kept], self.sides[kept]
        self._b, self._multipliers = self._b[kept], self._multipliers[kept]

    def _divided(self, v: Array, transpose: Any) -> Array:
        """R⁻¹v or R⁻ᵀv."""
        R = self._R[: v.size]
        return np.asarray(solve_triangular(R, v, transpose, check_finite=False))
