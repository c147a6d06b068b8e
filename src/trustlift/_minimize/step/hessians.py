"""The true Hessian as the steps use it: given, or differenced and then carried."""

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.secant import Carried
from ..._linalg.operators import MatrixOperator, Operator, lifted
from ..._linalg.types import EPS, Array
from ..._subproblem.when_to_factorize import SMALL_ORDER
from ..units.units import TINY_ORDER
from .subproblems import Subproblems

# All empirical.
_DEAR = 0.7  # a tiny H is formed once its solves take this share of n products
_MANY = 8  # so many steps for each variable show that it is worth forming anyway
# Curvature below this share of the diagonal cannot be told from rounding, nor can the
# slope along it. Without a floor there, steps would wander along flat directions.
_FLAT = 500 * EPS


class Hessians:
    """The user's `HessianUpdateStrategy`, if any, stands in until the steps stall."""

    def __init__(self, point: Point, subproblems: Subproblems) -> None:
        self._subproblems, self.strategy = subproblems, point.objective.strategy
        self._carried: Carried | None = None
        self._steps, self._dear = 0, False

    @property
    def aged(self) -> bool:
        """Whether H was differenced at an earlier point."""
        return self._carried is not None and self._carried.age > 0

    def at(self, point: Point) -> Operator:
        H = self._at(point)
        self._subproblems.units.update(point, H)
        return H

    def follow(self, step: Array, change: Array) -> None:
        """Take in an accepted step, along which the gradient made this `change`."""
        self._steps += 1
        if self._carried and not self._carried.follow(step, change):
            self._carried = None

    def is_worn_out(self) -> bool:
        """Count a rejected step against an aged H, and drop that if it is due."""
        if self._carried and self._carried.age and not self._carried.bear(0.5):
            self._carried = None
            return True
        return False

    def forget(self) -> None:
        self._carried = None

    def _at(self, point: Point) -> Operator:
        differenced = point.objective.differenced
        if self.strategy:
            return self.strategy.at(point.x, point.g)
        if not self._carried:
            if not self._forms(point):
                return lifted(point.hessian)
            if not differenced and point.hessian.storage:
                return lifted(point.hessian, _FLAT)
            matrix = point.formed.matrix
            matrix = matrix + np.diag(_FLAT * np.abs(matrix.diagonal())).T
            if not differenced:
                return MatrixOperator(matrix, "the Hessian", point.hessian.eps)
            self._carried = Carried(matrix)
        eps = point.objective.calls.g_eps
        return MatrixOperator(self._carried.matrix, "the Hessian", eps)

    def _forms(self, point: Point) -> bool:
        objective, small = point.objective, self._subproblems.is_small(point)
        if not small or objective.differenced or point.hessian.storage:
            return small
        n, spent = point.x.size, objective.calls.nhev / max(self._steps, 2)
        self._dear |= n <= 3 or (n <= TINY_ORDER and spent >= _DEAR * n)
        crawled = n <= min(self._steps // _MANY, SMALL_ORDER)
        return not objective.block and (self._dear or crawled)
