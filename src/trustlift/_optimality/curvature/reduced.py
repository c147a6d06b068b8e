"""The reduced Hessian ZWZᵀ, formed in a basis of the tangent space."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from ..._linalg.blas import norm
from ..._linalg.frames import TangentFrame
from ..._linalg.null_space import NullSpace
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array, Mask
from ..._problem.differences.intervals import moved
from ..._problem.hessians.dense import spread_over_diagonal
from ..._problem.hessians.lagrangian import reduced_hessian
from ..._problem.hessians.source import ReducedHessian, reduce_operator
from ..._problem.point import Point
from .. import constants as const
from ..active_constraints import ActiveConstraints
from ..active_set import ActiveSet, whole_size
from .dense import DenseCurvature, natural_units


class MeasuredHessian(NamedTuple):
    """W at x, along the `space` of the steps that change only `free` entries of w."""

    x: Array
    free: Mask
    space: NullSpace
    reduced: ReducedHessian

    @staticmethod
    def at(
        point: Point, y: Array, free: Mask, space: NullSpace, W: Operator | None = None
    ) -> "MeasuredHessian":
        """`W` is the whole Hessian, if that is at hand."""
        Z = space.basis
        reduced = (
            reduce_operator(W, Z) if W and len(Z) else reduced_hessian(point, y, Z)
        )
        return MeasuredHessian(point.x, free, space, reduced)

    def within(self, active: ActiveConstraints, free: Mask) -> "MeasuredHessian":
        """On a face of this one."""
        if (free == self.free).all():
            return self
        space, (matrix, error, images) = active.tangent_space(free), self.reduced
        T = space.basis[:, self.space.independent]
        rounding = 4 * EPS * (np.abs(T) @ np.abs(matrix) * np.abs(T)).sum(axis=1)
        matrix, errors = T @ matrix @ T.T, (T * error) @ T.T
        own = errors.diagonal() + rounding
        error = (
            spread_over_diagonal(errors - np.diag(errors.diagonal()), matrix, own)
            if len(T)
            else own
        )
        return MeasuredHessian(
            self.x,
            free,
            space,
            ReducedHessian(matrix, error, None if images is None else T @ images),
        )


class ReducedCurvature(DenseCurvature):
    """On a face of the `widest` one, along which W was measured. The coordinates are
    the independent variables.
    """

    active: ActiveConstraints
    frame: TangentFrame

    def __init__(
        self, active: ActiveConstraints, free: Mask, widest: MeasuredHessian
    ) -> None:
        self._widest, self.measured = widest, widest.within(active, free)
        (Z, index), (matrix, error, _) = self.measured.space, self.measured.reduced
        point, n = active.point, active.point.x.size
        reach = 1 / np.abs(Z / point.reach).max(axis=1, initial=0.0)
        unit = natural_units(matrix, error, point.f, Z @ active.g, reach, None)
        independent = moved(np.zeros(n, bool), index, True)
        frame = TangentFrame(Z, independent, moved(np.ones(n), index, unit))
        scaled = np.asfortranarray(matrix * unit * unit[:, None])
        super().__init__(active, frame, scaled, error * unit * unit, reach / unit)

    def on(self, free: Mask | None) -> "ReducedCurvature":
        assert free is not None
        return ReducedCurvature(self.active, free, self._widest)

    def moved_to(self, active: ActiveSet) -> Self | None:
        """It is valid after a short step that has all but removed the gradient, as it
        predicted, or that f could hardly see.
        """
        point, x, (_, decrease) = active.point, self._widest.x, self.newton()
        assert isinstance(active, ActiveConstraints)
        same = (active.free == self.measured.free).all()
        same &= (self._widest.free >= active.weak(0.0, None)).all()
        most = const.SHORT_STEP * point.lengths
        if box := point.problem.box:  # beside a bound, W may change fast
            room = box.distance(point.x)
            most = np.minimum(most, np.where(room > 0, const.OF_ROOM * room, np.inf))
        gain = decrease + self.active.gap
        short = (np.abs(point.x - x) <= most).all()
        short &= self.along(point.x - self.point.x) <= 4 * gain + active.rounding
        if not (same and short and self.definite) or point.objective.has_hess:
            return None
        if active.tangent_space(active.free).independent.size != self.frame.size:
            return None
        other = copy(self)
        vars(other).update(active=active)
        unseen = gain <= const.UNSEEN_STEP * active.rounding
        confirmed = other.newton()[1] <= const.CONFIRMED * gain
        return other if confirmed or unseen else None

    def slopes_at(self, point: Point) -> Array:
        return self.frame.gradient_in(point.lagrangian_gradient(self.active.y))

    def slope(self, point: Point) -> float:
        return norm(self.slopes_at(point))

    def along(self, v: Array) -> float:
        z = v[self._widest.space.independent]
        return float(z @ self._widest.reduced.matrix @ z)

    def diagonal(self) -> Array:
        matrix, error, _ = self.measured.reduced
        return self.frame.extend(np.maximum(np.abs(matrix.diagonal()) - error, 0.0))

    @property
    def gradient(self) -> Array:
        return self.frame.extend(self.frame.basis @ self.active.g)

    def tangent(self, v: Array) -> Array:
        return self.frame.restrict(v) @ self.frame.basis

    def whole_size(self) -> Array:
        return whole_size(self.point)

    def in_variables(self, columns: Array) -> Array:
        return self.frame.basis.T @ super().in_variables(columns)

    def _slopes_on_limits(self) -> Array:
        slopes, images = super()._slopes_on_limits(), self.measured.reduced.images
        if images is None or (normal := self.active.normal_step) is None:
            return slopes
        assert self.frame.unit is not None
        return slopes + images @ normal * self.frame.unit

    def _orthonormal(self) -> Array:
        T = np.linalg.inv(np.linalg.qr(self.frame.basis.T, "r"))
        matrix: Array = T.T @ super()._orthonormal() @ T
        return matrix
