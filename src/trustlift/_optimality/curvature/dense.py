"""The curvature of a small problem, from the eigenvectors of its formed Hessian."""

import math
from copy import copy
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dsyevd
from scipy.optimize import nnls

from ..._linalg.blas import dot, norm
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.matrices import unit_rows
from ..._linalg.types import EPS, Array, Mask
from ..._problem.hessians.dense import DenseHessian, roots
from ..._problem.point import Accuracy, Point
from ..._subproblem.when_to_factorize import SMALL_ORDER
from .. import constants as const
from ..active_set import ActiveSet
from .interface import Allowance, Curvature, CurvatureFinding


class DenseCurvature(Curvature):
    """The Hessian is `scaled` to a unit diagonal, and lies within ±diag(`error`).

    Its eigenpairs are `values` and `vectors`; the values have `value_errors`. These,
    and the `reach` of each coordinate, are in the `frame`.
    """

    def __init__(
        self, active: ActiveSet, frame: Frame, scaled: Array, error: Array, reach: Array
    ) -> None:
        self.active, self.frame, self.scaled, self.reach = active, frame, scaled, reach
        self.values, self.vectors = eigh(scaled)
        self._norm = float(max(-self.values[0], self.values[-1])) if frame.size else 0.0
        self.error = error + 4 * EPS * self._norm * math.sqrt(frame.size)
        self.value_errors: Array = self.error @ self.vectors**2
        self.definite = bool((self.values > self.margin(self.value_errors)).all())

    def moved_to(self, active: ActiveSet) -> Self | None:
        """The same decomposition for a point nearby, if it is valid there."""
        return None

    def slopes_at(self, point: Point) -> Array:
        """The gradient of the Lagrangian at any point, in the frame."""
        return self.frame.gradient_in(point.g)

    @quiet
    def newton(self) -> tuple[Array, float]:
        """Each curvature is taken as positive, and as no smaller than its error. No
        eigenvector is followed beyond the reach.
        """
        frame = self.frame
        b = self._slopes_on_limits() @ self.vectors
        curvature = np.maximum(np.abs(self.values), self.value_errors)
        shares = np.abs(self.vectors.T) / self.reach
        z = np.fmin(np.abs(b) / curvature, 1 / shares.max(axis=1, initial=0.0))
        z *= -np.sign(b)
        return frame.step_out(self.vectors @ z), -float(z @ (b + 0.5 * curvature * z))

    @quiet
    def test(self, allowance: Allowance) -> CurvatureFinding:
        values, frame = self.values, self.frame
        assert frame.unit is not None
        if not values.size:
            return CurvatureFinding(math.inf)
        directions = self.in_variables(self.vectors)
        if self.definite:
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = directions / np.sqrt(values)
            size = float(np.abs(root).max())
            root /= size
            return CurvatureFinding(1 / size / size / float(eigh(root.T @ root)[0][-1]))
        allowed = allowance.in_units(frame.unit, self._norm or 1.0)
        shifted, vectors = eigh(self.scaled + np.diag(allowed + self.error))
        certified = bool(shifted[0] >= 0)
        negative = np.where(certified, values < -self.value_errors, shifted < 0)
        vectors = (self.vectors if certified else vectors)[:, negative]
        plain = self._orthonormal()
        rounded = eigh(np.nan_to_num(plain))[0][0] + 4 * EPS * np.abs(plain).max()
        return CurvatureFinding(
            float(min((values / (directions**2).sum(axis=0)).min(), rounded)),
            certified,
            tuple(frame.step_out(each) for each in vectors.T[: const.DIRECTIONS]),
        )

    @quiet
    def is_copositive(self, signed: Mask, allowance: Allowance) -> bool:
        frame, B = self.frame, self._inward_normals(signed)
        assert frame.unit is not None
        inverse = np.linalg.pinv(B, 1e-8)
        couplings = np.maximum(inverse.T @ self.scaled @ inverse, 0.0)
        np.fill_diagonal(couplings, 0.0)
        allowed = allowance.in_units(frame.unit, self._norm) + self.error
        rest = self.scaled - B.T @ couplings @ B + np.diag(allowed)
        return bool(eigh(rest)[0][0] >= 0)

    @quiet
    def lowest_in_cone(self, signed: Mask) -> Array | None:
        """A step with negative curvature that leaves the limits `signed` inwards, if
        the power method finds one. Each iterate is projected on that cone.
        """
        B, values, vectors = self._inward_normals(signed), self.values, self.vectors
        # Few steps would be too short, if the largest curvature set their length.
        damped = np.minimum(values, -const.STIFF * values[0])
        M = vectors * (1 - damped / np.abs(damped).max()) @ vectors.T
        waves = np.cos(
            np.outer(np.arange(1, const.CONE_STARTS), np.arange(1, len(M) + 1) ** 2)
        )
        for z in (vectors[:, 0], -vectors[:, 0], *waves):
            for _ in range(const.CONE_STEPS):
                z = M @ z
                z += nnls(B.T, -z, maxiter=100 * len(B))[0] @ B if len(B) else 0.0
                if not (length := norm(z)) > const.FLAT:
                    break
                z /= length
                if z @ self.scaled @ z < 0.1 * values[0]:
                    break
            if (
                z @ self.scaled @ z < -const.CERTIFIED * self._norm
                and length > const.FLAT
            ):
                return self.frame.step_out(z)
        return None

    def _inward_normals(self, signed: Mask) -> Array:
        """Of those limits, in the frame."""
        active, axes = self.active, np.eye(self.frame.size)
        rates = [active.rates(self.frame.step_out(z))[signed] for z in axes]
        normals: Array = unit_rows((rates * active.inward[signed]).T)
        return normals

    def margin(self, value_errors: Array) -> Array:
        """Within this of 0, the sign of an eigenvalue is unknown."""
        return np.maximum(const.UNSURE * value_errors, const.FLAT * self._norm)

    def in_variables(self, columns: Array) -> Array:
        """These vectors of the frame, as moves of the variables that can move."""
        assert self.frame.unit is not None
        return self.frame.unit[:, None] * columns

    def _slopes_on_limits(self) -> Array:
        """The gradient in the frame, as it will be after the normal step."""
        return self.frame.gradient_in(self.active.g)

    def _orthonormal(self) -> Array:
        """The Hessian in a basis that is orthonormal in the user's units."""
        assert self.frame.unit is not None
        return self.scaled / self.frame.unit / self.frame.unit[:, None]


class AxisCurvature(DenseCurvature):
    """For m = 0, where a face is spanned by axes."""

    def __init__(
        self, active: ActiveSet, free: Mask | None, hessian: DenseHessian | None = None
    ) -> None:
        """The `hessian` is that of f, unless another is given."""
        point = active.point
        self._hessian = matrix, error, _ = hessian or point.dense_hessian
        reach = point.reach
        unit = natural_units(matrix, error, point.f, point.g, reach, free)
        frame = Frame(point.x.size, free, unit)
        scaled, error = np.asarray(frame.matrix(matrix)), error * unit * unit
        super().__init__(
            active, frame, scaled, frame.restrict(error), frame.step_in(reach)
        )

    def on(self, free: Mask | None) -> "AxisCurvature":
        return AxisCurvature(self.active, free)

    def after(self, step: Array) -> Point:
        """It shares this Hessian if that is valid there, and then gets a differenced
        gradient from it as well as from new values.
        """
        point, (matrix, error, valid_within) = self.point, self._hessian
        other = point.at(point.x + step, Accuracy.CHECKED)
        if not ((distance := np.abs(step := other.x - point.x)) <= valid_within).all():
            return other
        change = 4 * (distance / point.lengths).max()
        margin = const.CLEARLY_DEFINITE * (change + self.value_errors)
        definite = self.definite and (self.values > margin).all()
        if not (definite or change < const.UNMOVED):
            return other
        error = error + change * np.abs(matrix.diagonal())
        known: dict[str, Any] = {}
        if not point.objective.has_gradient:
            # A model that misses the change of f by some share leaves its square.
            g, gain = point.g + matrix @ step, point.f - other.f
            miss = gain + 0.5 * dot(point.g + g, step)
            if gain > point.rounding and miss * miss > 4 * gain * point.rounding:
                return other
            known = {"f": other.f, "g": g, "stencil": point.stencil}
        nearby = DenseHessian(matrix, error, valid_within - distance)
        return Point(
            point.problem, other.x, other.accuracy, dense_hessian=nearby, **known
        )

    def moved_to(self, active: ActiveSet) -> Self | None:
        same = active.free is self.frame.free is None and self.definite
        if not (same and active.point.dense_hessian.matrix is self._hessian.matrix):
            return None
        moved = copy(self)
        vars(moved).update(active=active, _hessian=active.point.dense_hessian)
        return moved

    def along(self, v: Array) -> float:
        return dot(v, self._hessian.matrix @ v)

    def diagonal(self) -> Array:
        matrix, error, _ = self._hessian
        return np.maximum(np.abs(matrix.diagonal()) - error, 0.0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros(0), matrix
    if len(matrix) > SMALL_ORDER and np.isfinite(matrix).all():  # on NumPy's threads
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    values, vectors, _ = dsyevd(matrix, lower=1)
    return values, vectors


@quiet
def natural_units(
    matrix: Array, error: Array, f: float, g: Array, reach: Array, free: Mask | None
) -> Array:
    """Those that give the Hessian a unit diagonal, as far as that is known.

    Each variable counts as curved enough to change f, within its reach, by the most
    that any `free` one can. A longer unit would let its part in any eigenvector,
    however slight, use up the reach and hold all the others still.
    """
    curvature, slope = matrix.diagonal(), np.abs(g)
    way = np.where(curvature > 0, np.fmin(slope / curvature, reach), reach)
    gains = way * (slope - 0.5 * curvature * way)
    counted = np.isfinite(gains) if free is None else np.isfinite(gains) & free
    most = gains.max(where=counted, initial=EPS * abs(f))
    least = np.maximum(error, np.minimum(most / reach / reach, 1e280))
    d = np.maximum(np.abs(curvature), least)
    # A row with no curvature of its own takes its unit from the others.
    if (empty := (d < 1e-280) | (np.abs(curvature) <= error)).any():
        coupled = (matrix[:, ~empty] ** 2 / d[~empty]).max(axis=1, initial=0.0)
        paired = (np.abs(matrix[:, empty]) * reach[empty]).max(axis=1) / reach
        d = np.where(empty, np.maximum(d, np.maximum(coupled, paired)), d)
        largest = (d * reach * reach).max() or 1.0
        d = np.clip(np.where(d < 1e-280, largest / reach / reach, d), 1e-280, 1e280)
    unit: Array = 1 / roots(d)
    return unit
