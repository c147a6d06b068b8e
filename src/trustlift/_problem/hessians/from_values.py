"""Second derivatives from differences of values."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._linalg.blas import dot
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.matrices import symmetric_matrix
from ..._linalg.operators import MatrixOperator, Operator
from ..._linalg.types import Array, Index
from ..constraints import Constraint
from ..differences.intervals import moved
from ..differences.jacobian import FAR_NODE, PATTERN, parabola, rounding_by_x
from ..extrapolation import is_singular_on_boundary
from .dense import DenseHessian, spread_over_diagonal
from .products import difference_products
from .source import DifferencedHessian, HessianSource, ReducedHessian

if TYPE_CHECKING:
    from ..point import Point

Values = Callable[[Iterable[Array]], Array]
# All empirical.
_UNEVEN = 1e7  # the ratio of two variables' second differences that needs four corners
_CLEARLY_DEFINITE = 1e5  # H is not extrapolated this many errors away from singular
_VALID = 0.01  # a Hessian serves over this share of its intervals


class ValueDifferences(DifferencedHessian):
    """It uses the intervals that the first derivatives have checked."""

    def operator(self, point: "Point", y: Array) -> Operator:
        """Each product takes a central gradient with fixed intervals, or two."""
        function, problem, x = self.function, point.problem, point.x
        _ = point.stencil  # which checks the intervals
        h, index = problem.differences.intervals(x), problem.differences.variables
        weights = function.weights(y)

        @quiet
        def gradient(x: Array) -> Array:
            here = function.values([x.copy()])[0]
            nodes = PATTERN.nodes(x, index, h[index], problem.box)[:, :2]
            changes = function.along_axes(x, here, index, nodes)
            slopes = parabola(nodes - x[index, None], changes)[0]
            return moved(np.zeros(x.size), index, slopes @ weights)

        eps = function.eps ** (0.4 if point.accurate else 0.25)
        central = point.accurate
        return difference_products(
            gradient, x, gradient(x), h, problem.box, central, eps
        )

    @quiet
    def dense(self, point: "Point") -> DenseHessian:
        """n² − n more values; twice that on a wide stencil, if H is nearly singular."""
        x, f, stencil, objective = point.x, point.f, point.stencil, point.objective
        index, h = point.problem.differences.variables, stencil.steps
        nodes, changes = stencil.nodes, np.hstack(stencil.changes)
        second = partial(_second_differences, objective.values, x, f, index)
        part = second(nodes[:, :2], changes[:, :2])
        error = stencil.error * math.sqrt(index.size)
        wide = nodes.shape[1] == 4
        if wide and DenseHessian(part, error).has_uncertain_sign(_CLEARLY_DEFINITE):
            far = second(nodes[:, 2:], changes[:, 2:])
            change = np.where(np.isfinite(far), part - far, 0.0)
            part += change / (FAR_NODE**2 - 1)  # Richardson: the h² terms cancel
            # That leaves the square of the relative error, and the noise.
            by_x = rounding_by_x(np.abs(changes[:, 0]), x[index], h)
            floor = np.maximum(point.noise, objective.f_eps * (abs(f) + by_x))
            floor = 4 * floor * math.sqrt(index.size) / (h * h)
            error = spread_over_diagonal(change, part, floor) - floor
            error = floor + error * np.fmin(10 * error / np.abs(part.diagonal()), 1.0)
        if not np.isfinite(part).all():
            raise NonFiniteError("the Hessian by differences")
        matrix, zeros = np.zeros((x.size, x.size), order="F"), np.zeros(x.size)
        matrix[np.ix_(index, index)] = part
        valid_within = moved(zeros, index, _VALID * h * stencil.clear)
        return DenseHessian(matrix, moved(zeros, index, error), valid_within)

    @quiet
    def reduced(self, point: "Point", y: Array, Z: Array) -> ReducedHessian:
        """k² + k values."""
        function, box, k = self.function, point.problem.box, len(Z)
        weights, (centre, h) = function.weights(y), _centre(point, Z.any(axis=0))
        steps = 1 / np.fmax.reduce(np.abs(Z) / h, axis=1)

        gradient = function.gradient_at(point, y)

        def values(coordinates: Iterable[Array]) -> Array:
            """Less what the rounding of each point has added."""
            added: list[float] = []

            def at(move: Array) -> Array:
                x = box.clip(centre + move) if box else centre + move
                added.append(dot(gradient, x - centre - move))
                return x

            found = function.weighted_values((at(t @ Z) for t in coordinates), weights)
            return found - added

        origin, nodes = np.zeros(k), np.outer(steps, [1, -1])
        if (centre == point.x).all():
            value = float(function.at(point) @ weights)
        else:
            value = values([origin])[0]
        axes = (moved(origin, i, t) for i in range(k) for t in nodes[i])
        changes = values(axes).reshape(k, 2) - value
        matrix = _second_differences(
            values, origin, value, np.arange(k), nodes, changes
        )
        noise = point.lagrangian_error(y)
        if noise > point.lagrangian_rounding(y):
            noise = min(noise, point.lagrangian_noise(y))
        noise *= 4 * math.sqrt(k)
        truncation = function.eps**0.5 * np.abs(matrix.diagonal())
        if not is_singular_on_boundary(point):
            truncation += (Z * Z) @ point.problem.differences.curvature_error(
                point.stencil, y
            )
        return ReducedHessian(matrix, noise / steps**2 + truncation, None)


class ColouredDifferences(HessianSource):
    """The sparse Hessian of one constraint, from a call for each pair of colours."""

    def __init__(self, constraint: Constraint) -> None:
        self._constraint = constraint

    def contributes(self, y: Array) -> bool:
        return bool(y[self._constraint.rows].any())

    def operator(self, point: "Point", y: Array) -> Operator:
        constraint, rows = self._constraint, self._constraint.rows
        assert constraint.colouring is not None
        x, h = _centre(point, True)
        here = point.c[rows] if (x == point.x).all() else constraint.value(x)
        noise = point.expected_error[1:][rows]
        W = constraint.colouring.hessian(constraint.value, x, here, h, y[rows], noise)
        name = f"the Hessian of {constraint.name}"
        return MatrixOperator(
            symmetric_matrix(W, name, x.size), name, constraint.eps**0.4
        )


def _centre(point: "Point", moving: Any) -> tuple[Array, Array]:
    """The nearest point with room for central differences, and their intervals."""
    x, box = point.x, point.problem.box
    h = point.problem.differences.intervals(x)
    if is_singular_on_boundary(point):  # which shortens those along the axes alone
        h = np.maximum(h, point.problem.eps**0.25 * point.lengths)
    if box:
        h = np.minimum(h, (box.upper - box.lower) / 4)
        x = np.clip(x, box.lower + 2 * h * moving, box.upper - 2 * h * moving)
    return x, h


def _second_differences(
    values: Values, x: Array, f: float, index: Index, nodes: Array, changes: Array
) -> Array:
    """In the variables `index`, each of which has two `nodes` with those `changes`."""
    offset = nodes - x[index, None]
    i, j = np.nonzero(index[:, None] < index)
    variables, at = index.tolist(), nodes.tolist()

    def quotients(i: Index, j: Index, other_side: int) -> Array:
        """At two opposite corners."""
        k = [other_side, 1 - other_side]
        corners = values(
            _corner(x, variables[a], at[a][side], variables[b], at[b][k[side]])
            for a, b in zip(i.tolist(), j.tolist(), strict=True)
            for side in (0, 1)
        ).reshape(-1, 2)
        mixed = corners - f - changes[i] - changes[j][:, k]
        found = mixed / (offset[i] * offset[j][:, k])
        # A corner may lie outside the domain of f, though both its axes are inside.
        return np.where(np.isfinite(found), found, found[:, ::-1])

    # A quotient errs in proportion to each offset. These weights cancel that.
    weights = offset[:, ::-1] * [1, -1] / (offset[:, 1:] - offset[:, :1])
    curvature = parabola(offset, changes.T[:, :, None])[1][:, 0]
    two, size = quotients(i, j, 0), np.abs(curvature) * offset[:, 0] ** 2
    entries = (weights[i] * two).sum(axis=1)
    # Two corners serve where both variables have the same weights, unless one has a
    # very long interval, as it may if f is a parabola in it.
    more = np.maximum(size[i], size[j]) > _UNEVEN * np.minimum(size[i], size[j])
    more |= np.abs(weights[i, 0] - weights[j, 0]) > 0.1
    if more.any():
        a, b = weights[i[more]], weights[j[more]]
        four = two[more] * b + quotients(i[more], j[more], 1) * b[:, ::-1]
        four = (a * four).sum(axis=1)
        entries[more] = np.where(np.isfinite(four), four, entries[more])
    matrix = np.diag(curvature)
    matrix[i, j] = matrix[j, i] = entries
    return matrix


def _corner(x: Array, i: int, a: float, j: int, b: float) -> Array:
    point = x.copy()
    point[i], point[j] = a, b
    return point
