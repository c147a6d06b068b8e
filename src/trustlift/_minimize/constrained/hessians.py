"""Which Hessian each model gets: the true one, or a quasi-Newton one."""

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.types import Array
from ..._optimality.constants import DENSE_ORDER
from ..._optimality.curvature.choice import just_inside, most_directions
from ..._problem.differences.intervals import moved
from ..._problem.hessians.lagrangian import (
    lagrangian_hessian,
    reduced_hessian,
    takes_differences,
)
from ..._problem.point import Accuracy, Point
from ..._problem.problem import Problem
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.preconditioner import Preconditioner
from ..._quadratic.kkt.units import ModelUnits
from ..._quadratic.options import StepOptions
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
        self._max_dense = most_directions(problem, options)
        # The user's preconditioner knows more than a quasi-Newton model would learn.
        chosen = problem.objective.scheme or (
            options.metric and problem.n > DENSE_ORDER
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

    def preconditioner(self, point: Point, y: Array) -> ModelHessian | None:
        """The quasi-Newton model, if there is one."""
        if not self._quasi_newton:
            return None
        unit, measured = self.units.unit[: point.x.size], measured_diagonal(point, y)
        return self._quasi_newton.hessian(unit, self.units.f_unit, measured)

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
        return self._true_hessian(just_inside(point), y, model)

    def _true_hessian(
        self, point: Point, y: Array, model: ModelHessian | None
    ) -> ModelHessian:
        problem, d = self._problem, self.units.unit[: point.x.size]
        W = None if takes_differences(problem) else lagrangian_hessian(point, y)
        if W and W.matrix is not None:
            return ModelHessian(np.abs(W.matrix.diagonal()), W.matrix, eps=W.eps)
        if problem.n <= self._max_dense:
            return _formed(point, y, d)
        return self._preconditioner.of(W or lagrangian_hessian(point, y), point, model)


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


def _formed(point: Point, y: Array, d: Array) -> ModelHessian:
    """W along the axes that are not fixed. Along the others it is as stiff."""
    free = ~point.problem.fixed[: d.size]
    axes, own = np.eye(d.size)[free], d[free]
    matrix, errors, _ = reduced_hessian(point, y, axes)
    size = float(np.linalg.norm(matrix * own * own[:, None], axis=1).max(initial=0.0))
    W = axes.T @ matrix @ axes
    error = float((errors * own * own).max(initial=0.0)) / (size or np.inf)
    stiff = np.diag(~free * size / d / d)
    return ModelHessian(np.abs(W.diagonal()), W + stiff, eps=error)
