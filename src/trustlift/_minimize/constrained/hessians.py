"""Which Hessian each model gets: the true one, or a quasi-Newton one."""

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.null_space import NullSpace, null_space
from ..._linalg.types import EPS, Array, Mask
from ..._problem.differences.intervals import moved
from ..._problem.hessians.from_values import ValueDifferences
from ..._problem.hessians.lagrangian import lagrangian_hessian, reduced_hessian
from ..._problem.point import Accuracy, Point
from ..._problem.problem import Problem
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.preconditioner import Preconditioner
from ..._quadratic.kkt.units import ModelUnits
from ..._quadratic.options import StepOptions
from ..iterate import MeasuredHessian
from . import constants as const
from .quasi_newton import QuasiNewtonModel


class ModelBuilder:
    """Unless W is given, steps use a quasi-Newton model of it while that serves.

    Attributes
    ----------
    is_quasi_newton
        Whether they still do.
    accuracy
        That of the differences at each new point.
    max_dense
        The most directions along which W is worth forming.
    """

    def __init__(self, problem: Problem, options: StepOptions) -> None:
        self._problem, self.units = problem, ModelUnits(problem, options)
        self._options, self.accuracy = options, Accuracy.ADAPTIVE
        self._preconditioner = Preconditioner(self.units, options)
        self._quasi_newton: QuasiNewtonModel | None = None
        self._refresh = const.FIRST_REFRESH
        self._updates, self._from_inside, self.is_quasi_newton = 0, False, False

    def start_at(self, point: Point) -> None:
        problem, options = self._problem, self._options
        sources, slow = problem.hessian_sources, options.solver.acceleration is None
        self.max_dense = (
            const.DENSE_ORDER
            if problem.n <= const.DENSE_ORDER
            else const.DENSE_DIRECTIONS
        )
        if slow or any(isinstance(each, ValueDifferences) for each in sources):
            self.max_dense = const.MAX_DENSE_ORDER
        # The user's preconditioner knows more than a quasi-Newton model would learn.
        chosen = problem.objective.scheme or (
            options.metric and problem.n > const.DENSE_ORDER
        )
        if takes_differences(problem) and not (chosen and problem.has_gradients):
            self._quasi_newton, self.is_quasi_newton = QuasiNewtonModel(problem.n), True
        self.units.start_at(point)

    @property
    def is_guess(self) -> bool:
        """Whether no curvature has been seen, by steps or by differences of values."""
        return self._awaits_first_pair and not self._problem.has_values_only

    @property
    def _awaits_first_pair(self) -> bool:
        model = self._quasi_newton
        return self.is_quasi_newton and model is not None and not model.pairs.count

    def model(self, point: Point, y: Array) -> ScaledModel:
        units = self.units
        measured = measured_diagonal(point, y) if self._quasi_newton else None
        if self._awaits_first_pair:
            units.measure(point, measured)
            return ScaledModel(point, units, self._hessian(point, y, measured))
        W = self._hessian(point, y, measured)
        units.measure(point, W.sizes, y)
        return ScaledModel(point, units, W)

    def update(self, old: Point, new: Point, y: Array) -> None:
        """Learn from a step; but give up after many more than the model holds."""
        if quasi_newton := self._quasi_newton:
            change = new.lagrangian_gradient(y) - old.lagrangian_gradient(y)
            quasi_newton.update(new.x - old.x, change)
            self._updates += 1
            if self._updates == self._refresh and self._problem.has_values_only:
                self._problem.differences.refresh_curvature()
                self._refresh *= const.REFRESH_GROWTH
            pairs = min(new.x.size, quasi_newton.pairs.capacity)
            if self._updates > const.BFGS_STEPS + const.BFGS_STEPS_PER_PAIR * pairs:
                self.is_quasi_newton, self.accuracy = False, Accuracy.CHECKED

    def forget(self) -> None:
        if self._quasi_newton:
            self._quasi_newton.clear()

    def check_differences(self) -> bool:
        """Do so at each point from now on; say whether that is a change."""
        before, self.accuracy = self.accuracy, Accuracy.CHECKED
        return before is not Accuracy.CHECKED and not self._problem.has_gradients

    def improve(self) -> bool:
        """From now on use better gradients, or else the true W. False if both are."""
        if self.check_differences():
            return True
        before, self.is_quasi_newton = self.is_quasi_newton, False
        return before

    def by_products(
        self, point: Point, y: Array, model: ModelHessian | None
    ) -> ModelHessian:
        return self._preconditioner.of(lagrangian_hessian(point, y), point, model)

    def _hessian(self, point: Point, y: Array, measured: Array | None) -> ModelHessian:
        units, n, model = self.units, point.x.size, None
        if self._quasi_newton:
            model = self._quasi_newton.hessian(units.unit[:n], units.f_unit, measured)
            if self.is_quasi_newton:
                return model
        if not self._from_inside:
            try:
                return self._true_hessian(point, y, model)
            except NonFiniteError:
                if not (self._problem.box or self._problem.region):
                    raise
        self._from_inside = True  # since it is not finite on some limit
        return self._true_hessian(_just_inside(point), y, model)

    def _true_hessian(
        self, point: Point, y: Array, model: ModelHessian | None
    ) -> ModelHessian:
        problem, d = self._problem, self.units.unit[: point.x.size]
        W = None if takes_differences(problem) else lagrangian_hessian(point, y)
        if W and W.matrix is not None:
            return ModelHessian(np.abs(W.matrix.diagonal()), W.matrix, eps=W.eps)
        if problem.n <= self.max_dense:
            axes = null_space(np.zeros((0, problem.n)), ~problem.fixed[: problem.n])
            return extended(measure_hessian(point, y, axes, d), d, 0.0)[0]
        return self._preconditioner.of(W or lagrangian_hessian(point, y), point, model)


def takes_differences(problem: Problem) -> bool:
    return any(each.takes_differences for each in problem.hessian_sources)


def measured_diagonal(point: Point, y: Array) -> Array | None:
    """That of W, if differences along the axes have shown all its parts.

    They are added in magnitude, or chance would leave some entries near 0.
    """
    problem = point.problem
    if not problem.has_values_only:
        return None
    differences = problem.differences
    if (curvature := differences.clear_curvature) is None:
        return None
    weights = np.abs(differences.function.weights(y))
    return moved(np.zeros(problem.n), differences.variables, abs(curvature) @ weights)


def tangent_space(model: ScaledModel, held: Mask) -> NullSpace:
    """The steps in x that move no entry of w which is `held`, in the model's units."""
    return null_space(model.J[np.flatnonzero(held[model.n :])], ~held[: model.n])


def measure_hessian(
    point: Point, y: Array, space: NullSpace, d: Array
) -> MeasuredHessian:
    """W along a `space` that is in the units d. The result is in the user's."""
    basis = space.basis * d / d[space.independent, None]
    reduced = reduced_hessian(point, y, basis)
    return MeasuredHessian(point.x, space._replace(basis=basis), reduced)


def extended(
    measured: MeasuredHessian, d: Array, least: float
) -> tuple[ModelHessian, float]:
    """A whole W with that reduced Hessian, and the error of its eigenvalues in the
    units d. Across the measured directions it is as stiff, or at least `least`.
    """
    _, (basis, independent), (matrix, errors, images) = measured
    own = d[independent]
    Z, matrix = basis * own[:, None] / d, matrix * own * own[:, None]
    gram = Z @ Z.T
    coordinates = np.linalg.solve(gram, Z)
    along = coordinates.T @ matrix @ coordinates
    # Both overstate the diagonal of W: one by projection, and one by its rows.
    sizes = np.abs(along.diagonal()) / d / d
    if images is not None:
        images = images * own[:, None]
        squares = (np.linalg.solve(gram, images) * images).sum(axis=0)
        sizes = np.minimum(sizes, np.sqrt(np.abs(squares)) / d)
    size = float(np.linalg.norm(along, axis=1).max())
    W = along + (np.eye(d.size) - Z.T @ coordinates) * max(size, least)
    error = float((errors * own * own).max(initial=0.0))
    return ModelHessian(sizes, W / d / d[:, None], eps=error / (size or np.inf)), error


def _just_inside(point: Point) -> Point:
    problem, x = point.problem, point.x
    if problem.region:
        inside = problem.region.interior_point(x, EPS**0.5)
        return point if inside is None or inside is x else point.at(inside)
    assert problem.box is not None
    lower, upper = problem.box
    room = np.minimum(EPS**0.5 * point.lengths, (upper - lower) / 2)
    return point.at(x + room * (1.0 * (x == lower) - (x == upper)))
