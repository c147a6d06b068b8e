"""The small problem: a trust-region subproblem with a tridiagonal matrix T."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv, dpttrs, dstebz, dstein, dsterf, dstev

from .blas import dot, norm
from .types import EPS, Array

_MAX_NEWTON_STEPS = 200
_BY_QR = 12  # up to this order, finding all eigenvalues is quicker than bisecting one


class Tridiagonal(NamedTuple):
    """A symmetric tridiagonal matrix, and its norm to within a small factor.

    LAPACK's wrappers refuse an empty `off`, so at order 1 it has one unused entry.
    """

    diagonal: Array
    off: Array
    scale: float

    def eigenvalue(self, index: int = 0) -> float:
        """The eigenvalue of that rank, counted from the lowest."""
        if self.diagonal.size == 1 or self.scale == 0:
            return float(self.diagonal[0])
        if self.diagonal.size <= _BY_QR:
            return float(dsterf(self.diagonal, self.off)[0][index])
        return float(self._bisect(index)[2][0]) * self.scale

    def lowest_vector(self) -> Array:
        if self.diagonal.size == 1 or self.scale == 0:
            return np.eye(1, self.diagonal.size).ravel()
        if self.diagonal.size <= _BY_QR:
            vectors: Array = dstev(self.diagonal, self.off)[1]
        else:
            diagonal, off, values, blocks, splits = self._bisect(0)
            vectors = dstein(diagonal, off, values[:1], blocks, splits)[0]
        return vectors[:, 0]

    def _bisect(self, index: int) -> tuple[Any, ...]:
        # Bisection squares the entries, so bring them near 1 first.
        diagonal, off = self.diagonal / self.scale, self.off / self.scale
        found = dstebz(diagonal, off, 2, 0.0, 0.0, index + 1, index + 1, 0.0, "E")
        return diagonal, off, *found[1:4]


def diagonal(values: Array, scale: float) -> Tridiagonal:
    return Tridiagonal(values, np.zeros(values.size - 1 or 1), scale)


class Secular(NamedTuple):
    """A minimiser of ½uᵀTu − bᵀu, with its multiplier held at or above a floor.

    `short` says that the floor stopped u inside the region. `dual` is the dual
    function at `multiplier`, and `value` the objective at u.
    """

    u: Array
    multiplier: float
    value: float
    dual: float
    short: bool


def solve_secular(
    T: Tridiagonal,
    b: Array,
    radius: float,
    floor: float,
    guess: float = -math.inf,
    accuracy: float = 1e-8,
) -> Secular:
    """Find the least λ ≥ `floor` with T + λI ≻ 0 and ‖(T + λI)⁻¹b‖ ≤ radius.

    Newton's method on 1/‖u(λ)‖ = 1/radius (Moré and Sorensen, 1983), which rises
    monotonically to the root once it is to the left of it.
    """
    shift = max(floor, guess, norm(b) / radius - 3 * T.scale)
    margin, nudge, previous = 0.0, 0.0, math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        pivots, lower, u, indefinite = dptsv(T.diagonal + shift, T.off, b)
        size = norm(u)
        if indefinite or not size < math.inf:
            margin = 4 * margin or max(EPS * T.scale, 1e-300)
            floor = shift = max(shift, -T.eigenvalue()) + margin
            continue
        if size == 0 and shift > floor:
            shift = floor
            continue
        energy = dot(b, u)
        dual = -0.5 * (energy + shift * radius * radius)
        if size <= radius and shift <= floor:
            return Secular(u, shift, -0.5 * (energy + shift * size * size), dual, True)
        unit = u / size
        tangent = dpttrs(pivots, lower, unit)[0]
        excess = size / radius - 1
        # From the left, only rounding can carry λ past the root.
        if abs(excess) <= accuracy or (excess < 0 and previous < math.inf):
            break
        move = excess / dot(unit, tangent)
        if excess >= previous:  # the last move was lost in the rounding of T + λI
            move = nudge = max(move, 4 * nudge, EPS * abs(shift))
        if excess > 0:
            previous = excess
        shift = max(floor, shift + move)
    u, loss = _land(unit, tangent, size, radius, energy)
    return Secular(u, shift, dual + loss, dual, False)


def _land(
    unit: Array, tangent: Array, size: float, radius: float, energy: float
) -> tuple[Array, float]:
    """Move u onto the boundary; return it and how far its value is above the dual.

    Near the hard case λ has too few digits to fix ‖u‖, and rescaling would spoil
    the components that are right. The tangent (T + λI)⁻¹u moves the others.
    """
    reach = norm(tangent)
    cosine, ratio = dot(unit, tangent) / reach, radius / size
    discriminant = cosine * cosine + (ratio - 1) * (ratio + 1)
    if discriminant <= 0:
        return unit * radius, 0.5 * (1 - ratio) ** 2 * energy
    move = size * (ratio - 1) * (ratio + 1) / (cosine + math.sqrt(discriminant))
    return size * unit + move * (tangent / reach), 0.5 * move * (move * cosine / reach)
