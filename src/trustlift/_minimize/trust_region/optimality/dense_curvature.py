"""The curvature of a small problem, from the eigenvectors of its formed Hessian."""

import math
from copy import copy
from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyevd

from ...._linalg.checks import quiet
from ...._linalg.frames import Frame
from ...._linalg.types import EPS, Array, Mask
from ...._problem.hessians.dense import DenseHessian, roots
from ...._problem.point import Accuracy, Point
from ...._subproblem.when_to_factorize import SMALL_ORDER
from .curvature import Allowance, Curvature, CurvatureFinding

UNSURE = 4  # an eigenvalue within so many times its estimated error may be 0
_FLAT = 1e-8  # and so may one below this share of the largest, as x is not exact
DIRECTIONS = 6  # the most directions of one kind that are offered
# A Hessian serves nearby if its relative change is below the first, or leaves it
# definite by the second times its error.
_UNMOVED, _CLEARLY = 1e-11, 100.0


class DenseCurvature(Curvature):
    """The Hessian is `scaled` to a unit diagonal, and lies within ±diag(`error`).

    Its eigenpairs are `values` and `vectors`; the values have `value_errors`.
    """

    def __init__(
        self, point: Point, free: Mask | None, hessian: DenseHessian | None = None
    ) -> None:
        """The `hessian` is that of f, unless another is given."""
        matrix, error, _ = hessian or point.dense_hessian
        self._reach = reach = point.reach
        least = np.maximum(error, _least_curvature(point, matrix, free, reach))
        self.point, self.unit = point, _unit_diagonal(matrix, least, reach)
        self.frame = frame = Frame(point.x.size, free, self.unit)
        self.scaled: Array = np.asarray(frame.matrix(matrix))
        self.error = frame.restrict(error * self.unit * self.unit)
        self.values, self.vectors = eigh(self.scaled)
        self._norm = float(max(-self.values[0], self.values[-1])) if frame.size else 0.0
        self.error += 4 * EPS * self._norm * math.sqrt(frame.size)
        self.value_errors: Array = self.error @ self.vectors**2
        self.definite = bool((self.values > self.margin(self.value_errors)).all())

    def after(self, step: Array) -> Point:
        """An accurate point nearby, which shares this Hessian if it is valid there.

        It then gives a differenced gradient as well as new values would.
        """
        point, (matrix, error, valid_within) = self.point, self.point.dense_hessian
        other = point.at(point.x + step, Accuracy.CHECKED)
        if not ((distance := np.abs(step := other.x - point.x)) <= valid_within).all():
            return other
        change = 4 * (distance / point.lengths).max()
        margin = _CLEARLY * (change + self.value_errors)
        if not ((self.definite and (self.values > margin).all()) or change < _UNMOVED):
            return other
        error = error + change * np.abs(matrix.diagonal())
        known: dict[str, Any] = {}
        if not point.objective.has_gradient:
            known = {"g": point.g + matrix @ step, "stencil": point.stencil}
        nearby = DenseHessian(matrix, error, valid_within - distance)
        return Point(
            point.problem, other.x, other.accuracy, dense_hessian=nearby, **known
        )

    def moved_to(self, point: Point, free: Mask | None) -> "DenseCurvature | None":
        """The same decomposition, at a point that shares a definite Hessian."""
        same = free is self.frame.free is None and self.definite
        if not (same and point.dense_hessian.matrix is self.point.dense_hessian.matrix):
            return None
        moved = copy(self)
        vars(moved).update(point=point)
        return moved

    def times(self, v: Array) -> Array:
        return self.point.dense_hessian.matrix @ v

    def diagonal(self) -> Array:
        matrix, error, _ = self.point.dense_hessian
        return np.maximum(np.abs(matrix.diagonal()) - error, 0.0)

    @quiet
    def newton(self) -> tuple[Array, float]:
        """Each curvature is taken as positive, and as no smaller than its error. No
        eigenvector is followed beyond the reach.
        """
        frame = self.frame
        b = frame.gradient_in(self.point.g) @ self.vectors
        curvature = np.maximum(np.abs(self.values), self.value_errors)
        shares = np.abs(self.vectors.T) / frame.step_in(self._reach)
        z = np.fmin(np.abs(b) / curvature, 1 / shares.max(axis=1, initial=0.0))
        z *= -np.sign(b)
        return frame.step_out(self.vectors @ z), -float(z @ (b + 0.5 * curvature * z))

    @quiet
    def test(self, allowance: Allowance) -> CurvatureFinding:
        values, frame = self.values, self.frame
        assert frame.unit is not None
        if self.definite:
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = frame.unit[:, None] * self.vectors / np.sqrt(values)
            size = float(np.abs(root).max())
            root /= size
            return CurvatureFinding(1 / size / size / float(eigh(root.T @ root)[0][-1]))
        allowed = allowance.in_units(frame.unit, self._norm or 1.0)
        shifted, vectors = eigh(self.scaled + np.diag(allowed + self.error))
        certified = bool(shifted[0] >= 0)
        negative = np.where(certified, values < -self.value_errors, shifted < 0)
        vectors = (self.vectors if certified else vectors)[:, negative]
        plain = self.scaled / frame.unit / frame.unit[:, None]
        quotients = values / ((frame.unit[:, None] * self.vectors) ** 2).sum(axis=0)
        rounded = eigh(np.nan_to_num(plain))[0][0] + 4 * EPS * np.abs(plain).max()
        return CurvatureFinding(
            float(min(quotients.min(), rounded)),
            certified,
            tuple(frame.step_out(each) for each in vectors.T[:DIRECTIONS]),
        )

    def margin(self, value_errors: Array) -> Array:
        """Within this of 0, the sign of an eigenvalue is unknown."""
        return np.maximum(UNSURE * value_errors, _FLAT * self._norm)


def eigh(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros(0), matrix
    if len(matrix) > SMALL_ORDER and np.isfinite(matrix).all():  # on NumPy's threads
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    values, vectors, _ = dsyevd(matrix, lower=1)
    return values, vectors


@quiet
def _least_curvature(
    point: Point, matrix: Array, free: Mask | None, reach: Array
) -> Array:
    """What lets each variable change f, within its reach, by the most that any can.

    A unit from less than that would be so long that the variable's part in any
    eigenvector, however slight, would use up the reach and hold all the others still.
    """
    curvature, slope = matrix.diagonal(), np.abs(point.g)
    way = np.where(curvature > 0, np.fmin(slope / curvature, reach), reach)
    gains = way * (slope - 0.5 * curvature * way)
    counted = np.isfinite(gains) if free is None else np.isfinite(gains) & free
    most = gains.max(where=counted, initial=EPS * abs(point.f))
    least: Array = np.minimum(most / reach / reach, 1e280)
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
