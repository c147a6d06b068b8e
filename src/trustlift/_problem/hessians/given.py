"""The Hessians that the user gives, as matrices or by their products."""

from functools import partial
from typing import TYPE_CHECKING

from ..._linalg.blas import norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.matrices import finite_outside
from ..._linalg.operators import Operator, UserOperator, as_operator
from ..._linalg.types import EPS, Array
from ..constraints import Constraint
from .source import HessianSource

if TYPE_CHECKING:
    from ..point import Point


class GivenHessian(HessianSource):
    """That of a `constraint`, or else of f."""

    def __init__(self, constraint: Constraint | None) -> None:
        self._constraint = constraint

    def contributes(self, y: Array) -> bool:
        return not self._constraint or bool(y[self._constraint.rows].any())

    def operator(self, point: "Point", y: Array) -> Operator:
        if not (constraint := self._constraint):
            return point.given_hessian
        return constraint.hessian(point.x, y[constraint.rows], point.problem.box)


def objective_hessian(point: "Point") -> Operator:
    objective, box, n = point.objective, point.problem.box, point.x.size
    at_fault = objective.new_hessian(_least_curvature(point))
    if objective.has_hessp:
        product = partial(objective.hessp, point.x)
        pairs = product if objective.block else None
        return UserOperator(product, n, "hessp", pairs, at_fault)
    try:
        return as_operator(
            point.raw_hessian, "hess", n, objective.block, True, at_fault
        )
    except NonFiniteError:
        if box is None:
            raise
        # It may be infinite at a variable on a bound, as that of x^1.5 is at 0.
        cleared = finite_outside(point.raw_hessian, box.inside(point.x))
        return as_operator(cleared, "hess", n, objective.block, True, at_fault)


def _least_curvature(point: "Point") -> float:
    """Over the size of x, a smaller one changes f by less than its rounding, or leaves
    eight digits of the gradient as they are.
    """
    size, f = max(norm(point.x), 1.0), abs(point.known("f") or 0.0)
    slope = 0.0 if (g := point.known("given_gradient")) is None else norm(g)
    return max(EPS * f / size, EPS**0.5 * slope) / size
