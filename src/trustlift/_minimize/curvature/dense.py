"""The curvature of a small problem, from the eigenvectors of its formed Hessian."""

import math
from copy import copy

import numpy as np
from scipy.linalg.lapack import dsyevd

from ..._derivatives.formed import Formed, roots
from ..._derivatives.point import Point
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.types import EPS, Array, Mask
from ..._subproblem.when_to_factorize import SMALL_ORDER
from .interface import Allowance, Curvature, Finding

UNSURE = 4  # an eigenvalue within so many times its estimated error may be 0
_FLAT = 1e-8  # and so may one below this share of the largest, as x is not exact
DIRECTIONS = 6  # the most directions of one kind that are offered
# A Hessian serves nearby if its relative change is below the first, or leaves it
# definite by the second times its error.
_UNMOVED, _CLEARLY = 1e-11, 100.0


class DenseCurvature(Curvature):
    """The Hessian is `scaled` to a unit diagonal, and lies within ±diag(`error`).

    Its eigenpairs are `values` and `vectors`; `doubts` are the errors of the values.
    """

    def __init__(self, point: Point, free: Mask | None) -> None:
        matrix, error, _ = point.formed
        self._reach = reach = point.reach
        least = np.maximum(error, _least_curvature(point, free, reach))
        self.point, self.unit = point, _unit_diagonal(matrix, least, reach)
        self.frame = frame = Frame(point.x.size, free, self.unit)
        self.scaled: Array = np.asarray(frame.matrix(matrix))
        self.error = frame.restrict(error * self.unit * self.unit)
        self.values, self.vectors = eigh(self.scaled)
        self._norm = float(max(-self.values[0], self.values[-1])) if frame.size else 0.0
        self.error += 4 * EPS * self._norm * math.sqrt(frame.size)
        self.doubts: Array = self.error @ self.vectors**2
        self.definite = bool((self.values > self.margin(self.doubts)).all())

    def after(self, step: Array) -> Point:
        """A careful point nearby, which shares this Hessian if that still holds there.

        It then gives a differenced gradient as well as new values would.
        """
        point, (matrix, error, holds) = self.point, self.point.formed
        other = point.at(point.x + step, True)
        if not ((distance := np.abs(step := other.x - point.x)) <= holds).all():
            return other
        change = 4 * (distance / point.objective.sizes.lengths(point.x)).max()
        clear = (
            self.definite and (self.values > _CLEARLY * (change + self.doubts)).all()
        )
        if clear or change < _UNMOVED:
            error = error + change * np.abs(matrix.diagonal())
            other.formed = Formed(matrix, error, holds - distance)
            if not point.objective.calls.has_gradient:
                other.g, other.stencil = point.g + matrix @ step, point.stencil
        return other

    def moved_to(self, point: Point, free: Mask | None) -> "DenseCurvature | None":
        """The same decomposition, at a point that shares a definite Hessian."""
        same = free is self.frame.free is None and self.definite
        if not (same and point.formed.matrix is self.point.formed.matrix):
            return None
        moved = copy(self)
        moved.point = point
        return moved

    def times(self, v: Array) -> Array:
        return self.point.formed.matrix @ v

    def diagonal(self) -> Array:
        matrix, error, _ = self.point.formed
        return np.maximum(np.abs(matrix.diagonal()) - error, 0.0)

    @quiet
    def newton(self) -> tuple[Array, float]:
        """Each curvature is taken as positive, and as no smaller than its error. No
        eigenvector is followed beyond the reach.
        """
        frame = self.frame
        b = frame.gradient_in(self.point.g) @ self.vectors
        curvature = np.maximum(np.abs(self.values), self.doubts)
        shares = np.abs(self.vectors.T) / frame.step_in(self._reach)
        z = np.fmin(np.abs(b) / curvature, 1 / shares.max(axis=1, initial=0.0))
        z *= -np.sign(b)
        return frame.step_out(self.vectors @ z), -float(z @ (b + 0.5 * curvature * z))

    @quiet
    def test(self, allowance: Allowance) -> Finding:
        values, frame = self.values, self.frame
        assert frame.unit is not None
        if self.definite:
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = frame.unit[:, None] * self.vectors / np.sqrt(values)
            size = float(np.abs(root).max())
            root /= size
            return Finding(1 / size / size / float(eigh(root.T @ root)[0][-1]))
        allowed = allowance.in_units(frame.unit, self._norm or 1.0)
        shifted, vectors = eigh(self.scaled + np.diag(allowed + self.error))
        certified = bool(shifted[0] >= 0)
        negative = np.where(certified, values < -self.doubts, shifted < 0)
        vectors = (self.vectors if certified else vectors)[:, negative]
        plain = self.scaled / frame.unit / frame.unit[:, None]
        quotients = values / ((frame.unit[:, None] * self.vectors) ** 2).sum(axis=0)
        rounded = eigh(np.nan_to_num(plain))[0][0] + 4 * EPS * np.abs(plain).max()
        return Finding(
            float(min(quotients.min(), rounded)),
            certified,
            tuple(frame.step_out(each) for each in vectors.T[:DIRECTIONS]),
        )

    def margin(self, doubts: Array) -> Array:
        """Within this of 0, the sign of an eigenvalue is unknown."""
        return np.maximum(UNSURE * doubts, _FLAT * self._norm)


def eigh(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros(0), matrix
    if len(matrix) > SMALL_ORDER and np.isfinite(matrix).all():  # on NumPy's threads
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    values, vectors, _ = dsyevd(matrix, lower=1)
    return values, vectors


@quiet
def _least_curvature(point: Point, free: Mask | None, reach: Array) -> Array:
    """What would let each variable change f, within its reach, by what is at stake.

    A unit from less than that would be so long that the variable's part in any
    eigenvector, however slight, would use up the reach and hold all the others still.
    """
    curvature, slope = point.formed.matrix.diagonal(), np.abs(point.g)
    way = np.where(curvature > 0, np.fmin(slope / curvature, reach), reach)
    gains = way * (slope - 0.5 * curvature * way)
    counted = np.isfinite(gains) if free is None else np.isfinite(gains) & free
    stake = gains.max(where=counted, initial=EPS * abs(point.f))
    least: Array = np.minimum(stake / reach / reach, 1e280)
    return least


@quiet
def _unit_diagonal(matrix: Array, least: Array, size: Array) -> Array:
    """A row with nothing on its diagonal takes its unit from the others, or `size`."""
    d = np.maximum(np.abs(matrix.diagonal()), least)
    if d.min() < 1e-280:
        empty = d < 1e-280
        coupled = (matrix[:, ~empty] ** 2 / d[~empty]).max(axis=1, initial=0.0)
        paired = (np.abs(matrix[:, empty]) * size[empty]).max(axis=1) / size
        d = np.where(empty, np.maximum(coupled, paired), d)
        d = np.where(d < 1e-280, ((d * size * size).max() or 1.0) / size / size, d)
        d = np.clip(d, 1e-280, 1e280)
    unit: Array = 1 / roots(d)
    return unit
