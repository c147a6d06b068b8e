"""The first model of a run without a Hessian: BFGS, which has seen no curvature."""

import math

import numpy as np

from ..._derivatives.objective import Objective
from ..._derivatives.point import Point
from ..._derivatives.secant import Guessed
from ..._linalg.blas import dot, norm
from ..._linalg.operators import MatrixOperator, Operator
from ..._linalg.types import Array
from .radius import FIRST_CHANGE
from .subproblems import Subproblems

# All empirical.
_STEPS, _STEPS_A_VARIABLE = 30, 10  # a guess has had its chance after these
_LIMITED_STEPS = 500  # or after these, if its memory is limited
_RESERVED = 100  # iterations of `maxiter` that it leaves, with half of the others
_QUADRATIC = 1e-4  # the error of the trapezoid rule along a step
_WORK = 0.3  # a secant step counts as so many products towards new units


def first_guess(
    point: Point, subproblems: Subproblems, maxiter: float
) -> "DenseGuess | LimitedGuess | None":
    """None if the user has chosen a model, or iterations count more than calls."""
    objective = point.objective
    steps = min(_STEPS + _STEPS_A_VARIABLE * point.x.size, (maxiter - _RESERVED) / 2)
    chosen = objective.scheme or objective.strategy or subproblems.metric
    if chosen or not objective.differenced or steps <= 0:
        return None
    if subproblems.is_small(point):
        return DenseGuess(subproblems, steps)
    if subproblems.start_model():
        return LimitedGuess(subproblems, min(steps, _LIMITED_STEPS))
    return None


class DenseGuess:
    """A matrix, which serves for at most so many `steps`."""

    def __init__(self, subproblems: Subproblems, steps: float) -> None:
        self._units, self._steps, self._quadratic = subproblems.units, steps, 0
        self._H: Operator | None = None

    def at(self, point: Point) -> Operator:
        units, by_size = self._units, self._units.from_sizes(point)
        if self._H is None:
            unit = np.ones(point.x.size) if units.unit is None else units.unit
            length = FIRST_CHANGE if by_size else _typical_length(point, units.unit)
            self._secant = Guessed(unit, point.projected_gradient, length)
            eps = point.objective.calls.g_eps
            self._H = MatrixOperator(self._secant.matrix, "the Hessian", eps)
        if not by_size:
            units.renew(point, None)
        return self._H

    def follow(self, here: Point, there: Point, step: Array, change: Array) -> bool:
        """Learn from an accepted step, and say whether to go on.

        On a quadratic, one Hessian ends what a guess may take many times n steps for.
        """
        fall = here.f - there.f
        miss = fall + dot(here.g, step) + 0.5 * dot(change, step)
        self._quadratic = self._quadratic + 1 if abs(miss) <= _QUADRATIC * fall else 0
        self._steps -= 1
        tired = self._steps <= 0 or self._quadratic > _STEPS // 3 + step.size
        return not tired and self._secant.follow(step, change)

    def end(self, objective: Objective) -> None:
        if (
            self._H is not None
            and objective.calls.has_gradient
            and self._secant.updated
        ):
            objective.gradients.expect(self._secant.matrix)

    def refused(self, step: Array, curvature: float) -> bool:
        """Learn the `curvature` that f showed along a step; say whether H changed."""
        return self._secant.stiffen(step, curvature)


class LimitedGuess:
    """The curvature pairs of `subproblems`, which learn from each step as it is."""

    def __init__(self, subproblems: Subproblems, steps: float) -> None:
        self._subproblems, self._steps = subproblems, steps

    def at(self, point: Point) -> Operator:
        units = self._subproblems.units
        units.work += _WORK
        units.renew(point, None)
        slope = units.slope_of(point.projected_gradient)
        return self._subproblems.model(
            lambda: slope / _typical_length(point, units.unit)
        )

    def follow(self, here: Point, there: Point, step: Array, change: Array) -> bool:
        self._steps -= 1
        return self._steps > 0

    def end(self, objective: Objective) -> None:
        self._subproblems.end_model()

    def refused(self, step: Array, curvature: float) -> bool:
        return False


def _typical_length(point: Point, unit: Array | None) -> float:
    lengths = point.objective.sizes.lengths(point.x)
    return norm(lengths if unit is None else lengths / unit) / math.sqrt(point.x.size)
