"""The fields in which SLSQP and `trust-constr` report on a point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import Array
from .._minimize.iterate import Iterate
from .._problem.constraints import Constraint
from .._problem.problem import Problem


@quiet
def first_order_fields(
    problem: Problem, iterate: Iterate, gradient: Array, with_bounds: bool
) -> dict[str, Any]:
    """From the `gradient` of the Lagrangian, which they may share.

    No difference fits within the bounds of a fixed variable. So its multiplier is NaN
    if any part of the gradient is differenced.
    """
    x, box, constraints = iterate.point.x, problem.box, problem.constraints
    c = iterate.point.with_constraints().c if constraints else x
    v = [iterate.y[each.rows].copy() for each in constraints]
    values = [
        each.whole_value(x) if each.free.any() else c[each.rows].copy()
        for each in constraints
    ]
    differenced = not problem.objective.has_gradient or any(
        iterate.y[each.rows].any() for each in constraints if not each.has_jacobian
    )
    left = projected(x, gradient, box)
    fields = {
        "v": [*v],
        "constr": [*values],
        "lagrangian_grad": left,
        "optimality": float(max(left.max(), -left.min())) + 0.0,
        "multipliers": _slsqp_multipliers(constraints, v),
        "constr_nfev": [constraint.nfev for constraint in constraints]
        + [0] * with_bounds,
        "constr_njev": [constraint.njev for constraint in constraints]
        + [0] * with_bounds,
        "constr_nhev": [constraint.nhev for constraint in constraints]
        + [0] * with_bounds,
    }
    if with_bounds:
        borne = np.nan_to_num(left - gradient, copy=False)
        if box and differenced:
            borne[box.lower == box.upper] = math.nan
        fields |= {"v": [*v, borne], "constr": [*values, x.copy()]}
    return fields


def projected(x: Array, gradient: Array, box: Box | None) -> Array:
    """The part of a gradient that no bound bears."""
    return gradient * box.free(x, gradient) if box else gradient


def _slsqp_multipliers(constraints: Sequence[Constraint], v: Sequence[Array]) -> Array:
    """For f − mᵀc, where each finite limit of an inequality is a row of its own.

    The equalities come first. SciPy splits a constraint that has both kinds of row, and
    puts its inequalities last.
    """
    equal = [np.zeros(0)]
    plain: list[Array] = []
    split: list[Array] = []
    for constraint, y in zip(constraints, v, strict=True):
        fixed = constraint.lower == constraint.upper
        equal.append(0.0 - y[fixed])
        (split if fixed.any() else plain).extend(
            np.maximum(multiplier, 0.0)[~fixed & np.isfinite(limit)] + 0.0
            for multiplier, limit in ((-y, constraint.lower), (y, constraint.upper))
        )
    return np.concatenate(equal + plain + split)
