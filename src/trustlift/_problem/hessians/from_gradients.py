"""Second derivatives from differences of the first."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg.blas import irregular
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.cholesky import is_definite
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array, Index
from ..differences.intervals import Estimate, Intervals, IntervalSearch, movable, moved
from ..noise import NOISE_MARGIN
from ..vector_function import VectorFunction
from .dense import DenseHessian, from_columns
from .products import PATTERN, Gradient, JointIntervals
from .source import DifferencedHessian, ReducedHessian

if TYPE_CHECKING:
    from ..point import Point

# All empirical.
_VALID = 0.02  # a Hessian serves over this share of its intervals
_FORWARD_ERROR = 4  # that of first order, in roots of the precision
_ACCURACY = 0.37  # a power of the precision: six digits, as `hess_inv` promises
_REDUCED_ACCURACY = 0.25  # the same, for each row of a reduced Hessian
_BY_AXES = 50  # the largest n for which that may be formed from the whole Hessian
_LOW_MEMORY_GROUPS = 12  # where memory is short, intervals are checked in so many


class GradientDifferences(DifferencedHessian):
    """One gradient for a product. For a dense Hessian, n + 1 at first order, or 2n at
    second; the first is tried where the latest estimate says that it will do.
    """

    def __init__(self, function: VectorFunction) -> None:
        super().__init__(function)
        self._joint_intervals = JointIntervals()
        self._expected: DenseHessian | None = None
        self._checked_h: Array | None = None  # for the latest reduced Hessian

    @lazy
    def _intervals(self) -> Intervals:
        return Intervals(self.function.n, self.function.gradient_eps ** (1 / 3))

    def operator(self, point: "Point", y: Array) -> Operator:
        gradient = self._gradient(point, y)
        h = self._product_intervals(point, gradient, point.accurate)
        if point.objective.scheme == "3-point":
            eps = gradient.eps
            return gradient.products(h * eps ** (-1 / 6), eps ** (2 / 3), central=True)
        return gradient.products(h, self._joint_intervals.precision)

    @quiet
    def reduced(self, point: "Point", y: Array, Z: Array) -> ReducedHessian:
        """k + 1 gradients, unless the last shows that the intervals are poor. A small
        problem then gets an interval for each axis, as it does without constraints.
        """
        gradient = self._gradient(point, y)
        if (h := self._checked_h) is None:
            h = gradient.eps**0.5 * point.lengths
        h = np.maximum(h, 64 * EPS * abs(point.x))
        reduced, miss, size = _reduced(gradient, h, Z)
        terms = np.abs(Z) @ (np.abs(point.g) + point.J_magnitudes.T @ np.abs(y))
        rounding = NOISE_MARGIN * gradient.eps * terms
        if (miss <= gradient.eps**_REDUCED_ACCURACY * size + rounding).all():
            return reduced
        if (index := point.problem.movable).size <= _BY_AXES:
            H = self._second_order(point, gradient, index)
            images = Z @ H.matrix
            error = np.abs((Z * H.error) @ Z.T).sum(axis=1)
            return ReducedHessian(*from_columns(images @ Z.T, error)[:2], images)
        self._checked_h = self._product_intervals(point, gradient, True)
        return _reduced(gradient, self._checked_h, Z)[0]

    def _expect(self, matrix: Array, error: Array) -> None:
        """Note an estimate of H, and the error of its diagonal at second order."""
        eps = self.function.gradient_eps
        least = _FORWARD_ERROR * eps**0.5 * np.abs(matrix.diagonal())
        self._expected = DenseHessian(
            matrix, np.maximum(least, error * eps ** (-1 / 6))
        )

    @quiet
    def dense(self, point: "Point") -> DenseHessian:
        """At an accurate point it is of first order only if that suits its inverse."""
        gradient, index = self._gradient(point, np.zeros(0)), point.problem.movable
        accurate = point.accurate or point.objective.scheme == "3-point"
        if self._expected and self._suits(self._expected, accurate):
            h = self._intervals.at(point.x, point.lengths)
            hessian = _first_order(gradient, index, h)
            self._intervals.forget_stale(point.x, hessian.matrix.diagonal())
            if np.isfinite(hessian.error).all() and self._suits(hessian, accurate):
                return hessian
        hessian = self._second_order(point, gradient, index)
        if not np.isfinite(hessian.matrix).all():
            raise NonFiniteError("the Hessian by differences")
        return hessian

    def _gradient(self, point: "Point", y: Array) -> Gradient:
        """Of this source's part of the Lagrangian."""
        function, x, box = self.function, point.x, point.problem.box
        at, g = partial(function.gradients, y=y), function.gradient_at(point, y)
        if (singular := point.derivatives.singular) is None:
            return Gradient(at, x, g, function.gradient_eps, box)
        return Gradient(  # which holds the entries that are only chords
            lambda points: [np.where(singular, g, each) for each in at(points)],
            x,
            g,
            function.gradient_eps,
            box,
        )

    def _product_intervals(
        self, point: "Point", gradient: Gradient, check: bool
    ) -> Array:
        problem = point.problem
        count = _LOW_MEMORY_GROUPS if problem.low_memory else 1
        groups = np.array_split(movable(problem.box, problem.n), count)
        h = self._joint_intervals.at(gradient, problem.scaling, groups, check)
        self.gradient_noise = self._joint_intervals.noise
        return h

    def _suits(self, hessian: DenseHessian, accurate: bool) -> bool:
        if not accurate:
            return not hessian.has_uncertain_sign()
        error = hessian.error / self.function.gradient_eps**_ACCURACY
        return is_definite(hessian.matrix - np.diag(error))

    def _second_order(
        self, point: "Point", gradient: Gradient, index: Index
    ) -> DenseHessian:
        x = point.x
        h, error = self._intervals.at(x, point.lengths, True), np.zeros(x.size)
        search = IntervalSearch(
            lambda rows, h, side: _estimate(gradient, index[rows], h, side),
            lambda rows: gradient.noise(index[rows], h),
            np.abs(x[index]),
            point.reach[index],
            1,
        )
        best = _estimate(gradient, index, h[index], np.zeros(index.size))
        first = Estimate(*(each.copy() for each in best))
        clear = search.improve(best, gradient.eps**0.25)
        # A variable with no curvature of its own is searched to the longest interval,
        # which would spoil its couplings.
        silent = (best.curvature == 0) & (best.disagreement == 0)
        best.adopt(first, np.arange(index.size), silent & first.samples.any(axis=1))
        self._intervals.keep(x, point.lengths, index, best, whole := search.error(best))
        # Extrapolation squares the relative error.
        share = np.fmax(best.disagreement / (np.abs(best.curvature) + whole), 0.0)
        error[index] = search.noise_error(best) + best.disagreement * share
        valid_within = moved(np.zeros(x.size), index, _VALID * best.h * clear)
        hessian = from_columns(_square(index, best.samples), error, valid_within)
        self._expect(hessian.matrix, hessian.error)
        return hessian


def _first_order(gradient: Gradient, index: Index, h: Array) -> DenseHessian:
    """One more gradient, with every variable moved, measures its error."""
    at, x, g, eps, box = gradient
    short = np.maximum(2 * eps ** (1 / 6) * h, 16 * EPS * np.abs(x))
    nodes = PATTERN.nodes(x, index, short[index], box)
    columns = _square(index, _quotients(gradient, index, nodes[:, 0]))
    check = moved(x, index, nodes[:, 1])
    step = check - x
    miss = at([check])[0] - g - step @ columns
    error = np.abs(np.divide(miss, step, out=np.zeros(x.size), where=step != 0))
    size = np.abs(columns.diagonal())
    error += eps**0.5 * size
    # The error also shows how fast H changes, and so how far it is valid.
    valid_within = np.fmin(_VALID * h, 0.5 * eps**_ACCURACY * short * size / error)
    return from_columns(columns, error, valid_within)


def _reduced(
    gradient: Gradient, h: Array, Z: Array
) -> tuple[ReducedHessian, Array, Array]:
    """One more product, along a mixture, measures its error. Also returns what that
    missed in each row, and the sizes of the rows.
    """
    H = gradient.products(h, gradient.eps**0.5)
    images = np.array([H(z) for z in Z])
    columns = images @ Z.T
    steps = 1 / np.abs(Z / h).max(axis=1)  # along each direction, as in its product
    weights = -irregular(len(Z)) * steps
    shorter = gradient.products(h / max(PATTERN.beside), H.eps)
    miss = np.abs(Z @ shorter(weights @ Z) - weights @ columns)
    miss += steps * _lost_curvature(H, Z, steps, h, gradient.x)
    error = miss / steps + H.eps * np.abs(columns.diagonal())
    reduced = ReducedHessian(*from_columns(columns, error)[:2], images)
    return reduced, miss, np.abs(columns) @ steps


def _lost_curvature(H: Operator, Z: Array, steps: Array, h: Array, x: Array) -> Array:
    """Along each row, that of the variables which its step moves by less than their
    last place. It takes one product, if there are any.
    """
    moves = np.abs(Z) * steps[:, None]
    lost = (moves < 4 * EPS * np.abs(x)) & (moves > 1e3 * EPS * h)
    if not (index := np.flatnonzero(lost.any(axis=0))).size:
        return np.zeros(len(Z))
    v = moved(np.zeros(x.size), index, h[index] * irregular(index.size))
    return np.asarray((Z * Z * lost)[:, index] @ np.abs(H(v)[index] / v[index]))


def _square(index: Index, rows: Array) -> Array:
    """With zeros for the variables that cannot move."""
    if index.size == (n := rows.shape[1]):
        return rows
    whole = np.zeros((n, n))
    whole[np.ix_(index, index)] = rows[:, index]
    return whole


def _quotients(gradient: Gradient, index: Index, nodes: Array) -> Array:
    at, x, g, _, _ = gradient
    pairs = zip(index.tolist(), nodes.tolist(), strict=True)
    gradients = np.array(at(moved(x, i, t) for i, t in pairs)).reshape(-1, x.size)
    quotients: Array = (gradients - g) / (nodes - x[index])[:, None]
    return quotients


def _estimate(gradient: Gradient, index: Index, h: Array, side: Array) -> Estimate:
    _, x, g, eps, box = gradient
    nodes = PATTERN.nodes(x, index, h, box, side)
    near, far = (_quotients(gradient, index, column) for column in nodes.T)
    own = (np.arange(index.size), index)
    a, b = (nodes - x[index, None]).T[:, :, None]
    columns = (b * near - a * far) / (b - a)
    return Estimate(
        np.abs(a[:, 0]),
        side,
        columns[own],
        g[index],
        np.abs(far[own] - near[own]),
        eps * (np.abs(g[index]) + np.abs(near[own] * a[:, 0])),
        columns,
    )
