"""The true Hessian as the steps use it: given, or differenced and then updated."""

import numpy as np

from ..._linalg.blas import add_outer, dot, norm
from ..._linalg.checks import quiet
from ..._linalg.cholesky import factorize
from ..._linalg.operators import MatrixOperator, Operator, lifted
from ..._linalg.types import Array
from ..._problem.hessians.bfgs import DenseBFGS
from ..._problem.hessians.dense import roots
from ..._problem.hessians.strategy import UpdateStrategy
from ..._problem.point import Point
from ..._quadratic.box.constants import TINY_ORDER
from ..._quadratic.box.subproblems import Subproblems
from ..._subproblem.when_to_factorize import SMALL_ORDER
from . import constants as const


class _Updated:
    """A differenced Hessian, kept up by secant updates for as long as they suffice.

    A new one costs about n iterations.

    Attributes
    ----------
    age
        The updates since it was differenced.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.age = matrix, 0
        self._allowance = const.UPDATE_BUDGET * (len(matrix) - 1)

    def charge(self, loss: float) -> bool:
        """Count a share of an iteration as lost; say whether to go on regardless."""
        self._allowance -= loss
        return self._allowance > 0

    @quiet
    def follow(self, step: Array, change: Array) -> bool:
        """Take in a step, unless a new Hessian would cost less."""
        H = self.matrix
        root = roots(np.abs(H.diagonal()))
        length, miss = norm(step * root), change - H @ step
        root[root == 0] = np.inf
        # What the model missed of the gradient's change is progress that was lost.
        if not self.charge(min(norm(miss / root) / (norm(change / root) or 1.0), 1.0)):
            return False
        self.age, self.matrix = self.age + 1, H.copy("F")
        if dot(change, step) > 0 and factorize(H):  # BFGS keeps it definite
            return DenseBFGS(self.matrix).update(step, change)
        if (
            abs(along := dot(miss, step))
            > const.SR1_COSINE * norm(miss / root) * length
        ):
            add_outer(self.matrix, 1 / along, miss)
            return bool(np.isfinite(self.matrix).all())
        return not miss.any()


class TrueHessians:
    """The user's `HessianUpdateStrategy`, if any, stands in until the steps stall."""

    def __init__(self, point: Point, subproblems: Subproblems) -> None:
        self._subproblems, chosen = subproblems, point.objective.strategy is not None
        self.strategy = UpdateStrategy(point.objective) if chosen else None
        self._updated: _Updated | None = None
        self._steps, self._costly = 0, False

    @property
    def aged(self) -> bool:
        """Whether H was differenced at an earlier point."""
        return self._updated is not None and self._updated.age > 0

    def at(self, point: Point) -> Operator:
        H = self._at(point)
        self._subproblems.units.update(point, H)
        return H

    def follow(self, step: Array, change: Array) -> None:
        """Take in an accepted step, along which the gradient made this `change`."""
        self._steps += 1
        if self._updated and not self._updated.follow(step, change):
            self._updated = None

    def is_worn_out(self) -> bool:
        """Count a rejected step against an aged H, and drop that if it is due."""
        if self._updated and self._updated.age and not self._updated.charge(0.5):
            self._updated = None
            return True
        return False

    def drop_strategy(self) -> None:
        self.strategy = None

    def forget(self) -> None:
        self._updated = None

    def _at(self, point: Point) -> Operator:
        differenced = not point.objective.has_hessian
        if self.strategy:
            return self.strategy.at(point.x, point.g)
        if not self._updated:
            if not self._forms(point):
                return lifted(point.hessian)
            if not differenced and point.hessian.storage:
                return lifted(point.hessian, const.MIN_CURVATURE)
            matrix = point.dense_hessian.matrix
            matrix = matrix + np.diag(const.MIN_CURVATURE * np.abs(matrix.diagonal())).T
            if not differenced:
                return MatrixOperator(matrix, "the Hessian", point.hessian.eps)
            self._updated = _Updated(matrix)
        eps = point.objective.g_eps
        return MatrixOperator(self._updated.matrix, "the Hessian", eps)

    def _forms(self, point: Point) -> bool:
        objective, small = point.objective, self._subproblems.is_small(point)
        if not small or not objective.has_hessian or point.hessian.storage:
            return small
        n, spent = point.x.size, objective.nhev / max(self._steps, 2)
        costly = n <= TINY_ORDER and spent >= const.COSTLY_SOLVES * n
        self._costly |= costly or n <= const.ALWAYS_FORMED
        long_run = n <= min(self._steps // const.STEPS_PER_VARIABLE, SMALL_ORDER)
        return not objective.block and (self._costly or long_run)
