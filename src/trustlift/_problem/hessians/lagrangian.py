"""The Hessian W of the Lagrangian f + yᵀc, as the sum of its sources."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.operators import MatrixOperator, Operator
from ..._linalg.types import Array
from ..constraints import Constraint
from ..objective import Objective
from ..vector_function import VectorFunction
from .complex_step import ComplexStep
from .from_gradients import GradientDifferences
from .from_values import ColouredDifferences, ValueDifferences
from .given import GivenHessian
from .source import HessianSource, ReducedHessian

if TYPE_CHECKING:
    from ..point import Point
    from ..problem import Problem

_NAME = "the Hessian of the Lagrangian"


def hessian_sources(
    objective: Objective, constraints: Sequence[Constraint]
) -> list[HessianSource]:
    """Each function has the best source that it allows. That of f comes first."""
    own: list[HessianSource] = []
    of_f: Any = None
    if not objective.has_hessian:
        of_f = _by_differences(objective.has_gradient, objective.scheme == "cs")
    shared: dict[Any, list[Constraint]] = {of_f: []} if of_f else {}
    for each in constraints:
        if each.linear:
            continue
        if each.has_hessian:
            own.append(GivenHessian(each))
        elif each.colouring and each.colouring.has_cheap_hessian:
            own.append(ColouredDifferences(each))
        else:
            kind = _by_differences(each.has_jacobian, each.complex_step)
            shared.setdefault(kind, []).append(each)
    sources = [
        kind(VectorFunction(objective.n, objective if kind is of_f else None, members))
        for kind, members in shared.items()
    ]
    return [*[GivenHessian(None)] * objective.has_hessian, *sources, *own]


def _by_differences(has_gradient: bool, complex_step: bool) -> Any:
    if not has_gradient:
        return ValueDifferences
    return ComplexStep if complex_step else GradientDifferences


def takes_differences(problem: "Problem") -> bool:
    return any(each.takes_differences for each in problem.hessian_sources)


def lagrangian_hessian(point: "Point", y: Array) -> Operator:
    """It has entries if all of its parts have."""
    parts = [source.operator(point, y) for source in _contributing(point, y)]
    if len(parts) == 1:
        return parts[0]
    eps = max(part.eps for part in parts)
    if all(part.storage for part in parts):
        matrices: Any = [part.matrix for part in parts]
        return MatrixOperator(sum(matrices[1:], matrices[0]), _NAME, eps)

    def product(v: Array) -> Array:
        image = parts[0](v)
        for part in parts[1:]:
            image += part(v)
        return image

    return Operator(product, point.x.size, _NAME, eps)


def reduced_hessian(point: "Point", y: Array, Z: Array) -> ReducedHessian:
    """W along the k rows of Z. It takes about k gradients or products, or k² values."""
    matrix, error = np.zeros((len(Z), len(Z))), np.zeros(len(Z))
    images: Array | None = np.zeros(Z.shape)
    for source in _contributing(point, y) if len(Z) else ():
        part = source.reduced(point, y, Z)
        matrix, error = matrix + part.matrix, error + part.error
        images = None if images is None or part.images is None else images + part.images
    if not np.isfinite(matrix).all():
        raise NonFiniteError(_NAME)
    return ReducedHessian(matrix, error, images)


def _contributing(point: "Point", y: Array) -> list[HessianSource]:
    return [each for each in point.problem.hessian_sources if each.contributes(y)]
