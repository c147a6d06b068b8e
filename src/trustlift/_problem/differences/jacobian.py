"""The Jacobian of a vector function, by differences along the axes.

All components share their nodes, so each variable has one interval. It is chosen on
the sum of the components' errors, each relative to that component's own changes.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._linalg.blas import dot, norm
from ..._linalg.box import Box
from ..._linalg.checks import quiet
from ..._linalg.types import EPS, Array, Index, Mask
from ..noise import NOISE_MARGIN
from ..scaling import Scaling
from ..vector_function import VectorFunction
from .intervals import (
    FORWARD,
    Estimate,
    Intervals,
    IntervalSearch,
    MinimumStep,
    Pattern,
    movable,
    moved,
)

if TYPE_CHECKING:
    from ..point import Point

# No whole multiples, or values that are coarsely rounded would often agree by chance.
FAR_NODE = 2.17
PATTERN = Pattern((1, -1, FAR_NODE, -FAR_NODE), (1, 2, 3.1, 4.3))
# All empirical.
_ERROR_SHARE = 0.1  # an order will do while its error is below this share of a decrease
LOCAL_STEP = 0.6  # that of a local difference, as a power of the precision
_SAFETY = 10.0  # a lower order is tried next if this many times its error would do
_NEARBY = 0.1  # a check serves over this share of its intervals
_LOST = 1e-3  # a change below this share of the rounding counts as none
_DWARFS = 1.75  # a power of the precision: changes 1e12 times the values dwarf them
_TOO_LONG = 0.02  # the relative error that such an interval is charged
_THIRD = 1e-3  # the weight of the third derivative, which spares a central curvature


class Stencil(NamedTuple):
    """F along the axes, at 2 or 4 `nodes` for each variable that can move.

    The matrices have a row for each such variable, and a column for each component.

    Attributes
    ----------
    changes
        A matrix for each column of `nodes`.
    steps
        From x to the first nodes, in magnitude.
    error, clear
        Of each variable's curvature; and whether a check found that error small.
    """

    nodes: Array
    changes: list[Any]
    steps: Array
    slopes: Any
    curvature: Any
    error: Array
    clear: Mask


class FiniteDifferences:
    """Derivatives of first, second or fourth `order`, from n, 2n or 4n values.

    Attributes
    ----------
    variables
        Those that can move.
    curvature, clear_curvature
        That of the latest stencil, or None; and with 0 for what rounding explains.
    """

    def __init__(
        self,
        function: VectorFunction,
        scaling: Scaling,
        box: Box | None,
        minimum: MinimumStep | None,
    ) -> None:
        self.function, self._scaling, self._box = function, scaling, box
        self.variables, self._minimum = movable(box, function.n), minimum
        self._intervals = Intervals(function.n, function.eps**0.25, minimum)
        self.order = 1
        self.curvature: Any = None
        self.clear_curvature: Any = None
        self._checked: tuple[Array, Stencil] | None = None  # the latest wide one
        self._bias: Any = None  # the error of the second-order slopes, when checked
        self._forward_h, self._weights = np.ones(function.n), np.ones(function.size)

    def intervals(self, x: Array) -> Array:
        return self._intervals.at(x, self._scaling.lengths(x))

    def choose_order(
        self,
        point: "Point",
        y: Array,
        step: Array,
        decrease: float,
        curvature: Array | None = None,
    ) -> None:
        """Take the lowest order whose error would not have spoilt the latest step.

        The Lagrangian has the multipliers y, and perhaps a known diagonal `curvature`.
        """
        index, function = self.variables, self.function
        h, length = self._forward_h[index], np.abs(step[index])
        weights = np.abs(function.weights(y))
        noise = 4 * dot(point.expected_error[function.components], weights)
        if curvature is not None:
            truncation = 0.25 * h * np.abs(curvature[index])
        else:  # the step itself shows the curvature along it
            truncation = 0.25 * h * _magnitude(self.curvature, weights)
            noise += decrease / (dot(length / h, length / h) or 1.0)
        first, allowed = length @ (noise / h + truncation), _ERROR_SHARE * decrease
        if first * (_SAFETY if self.order > 1 else 1.0) < allowed:
            self.order = 1
        else:
            second = 0.3 * (length * _magnitude(self._bias, weights)).sum()
            enough = second * (_SAFETY if self.order > 2 else 1.0) <= allowed
            self.order = 2 if enough else 4

    @quiet
    def curvature_error(self, stencil: Stencil, y: Array) -> Array:
        """That of the Lagrangian, along each axis that the check has left unclear."""
        size = _magnitude(stencil.curvature, np.abs(self.function.weights(y)))
        size *= ~stencil.clear
        share = np.fmin(stencil.error / _magnitude(stencil.curvature, self._weights), 1)
        return moved(
            np.zeros(self.function.n), self.variables, np.nan_to_num(share * size)
        )

    def refresh_curvature(self) -> None:
        """Let the next derivatives be central, whatever their accuracy needs."""
        self.order = max(self.order, 2)

    @quiet
    def forward(self, point: "Point", local: bool = False) -> Any:
        """Forward differences. `local` ones use nothing that other points showed."""
        x, index, relative = point.x, self.variables, self._intervals.relative
        lengths = self._scaling.lengths(x)
        if local:
            h = self.function.eps**LOCAL_STEP * self._scaling.local_lengths(x)
        else:
            h = 2 * relative * self._intervals.at(x, lengths)
        h = np.maximum(h, 16 * EPS * np.abs(x))
        if self._minimum:
            h = self._minimum.applied(h, x, lengths)
        nodes = FORWARD.nodes(x, index, h[index], self._box)
        self._forward_h, offset = h, nodes - x[index, None]
        slopes = self._along_axes(point, index, nodes)[0] / offset
        if local or self.curvature is None:
            return slopes
        return slopes - 0.5 * offset * self.curvature

    @quiet
    def stencil(self, point: "Point", wide: bool, known: Stencil | None) -> Stencil:
        """Two nodes a variable; four if it is `wide`, or its interval needs a check.

        The values of a `known` stencil at the same point are used again.
        """
        if known and len(known.changes) >= 2 + 2 * wide:
            return known
        x, index, intervals = point.x, self.variables, self._intervals
        # Where nothing else needs the far nodes, their correction serves nearby too.
        nearby = bool(point.problem.m) and self._is_near_check(x)
        wide = wide and not nearby
        h = intervals.at(x, self._scaling.lengths(x), wide)
        self._forward_h = 2 * intervals.relative * h
        nodes = PATTERN.nodes(x, index, h[index], self._box)
        if known and np.array_equal(known.nodes, nodes[:, :2]):
            changes = known.changes
        else:
            changes = self._along_axes(point, index, nodes[:, :2])
        offsets = nodes - x[index, None]
        slopes, curvature = parabola(offsets, changes)
        if self._bias is None or wide:
            self._weigh(point, changes[0])
        error = 4 * self._rounding(point) / offsets[:, 0] ** 2
        error, rows = np.maximum(error, intervals.error[index]), np.arange(index.size)
        clear = self._checked[1].clear.copy() if nearby and self._checked else rows < 0
        if not wide:
            sizes = moved(np.zeros(x.size), index, _magnitude(curvature, self._weights))
            rows = rows[intervals.stale(x, sizes)[index]]
        if rows.size:
            near = [each[rows] for each in changes]
            checked = self._check(point, index[rows], nodes[rows], near)
            nodes[rows], four, error[rows], clear[rows] = checked
            offsets = nodes - x[index, None]
            bias = _bias(offsets[rows], four)[0]
            if rows.size < index.size:
                bias = _with_rows(self._bias, rows, bias)
                four = [_with_rows(changes[k], rows, four[k]) for k in (0, 1)]
            self._bias, changes = bias, four
            slopes, curvature = parabola(offsets, changes)
        self.curvature = curvature if is_finite(curvature) else None
        if self.curvature is not None and point.problem.m:
            self.clear_curvature = self._above_rounding(point, offsets, slopes)
        if self._bias is not None:
            slopes = slopes - self._bias
        if point.problem.m and is_finite(slopes):  # which symmetry makes exactly 0
            rounding = (
                NOISE_MARGIN * self.function.eps * abs(changes[0] / offsets[:, :1])
            )
            slopes = slopes - slopes * (abs(slopes) < rounding)
        nodes, steps = nodes[:, : len(changes)], np.abs(offsets[:, 0])
        stencil = Stencil(nodes, changes, steps, slopes, curvature, error, clear)
        if wide and point.problem.m:
            self._checked = x, stencil._replace(changes=[], slopes=None)
        return stencil

    def _is_near_check(self, x: Array) -> bool:
        if not self._checked or not self._checked[1].clear.all():
            return False
        there, stencil = self._checked
        return bool(
            (np.abs(x - there)[self.variables] <= _NEARBY * stencil.steps).all()
        )

    def _along_axes(self, point: "Point", index: Index, nodes: Array) -> list[Any]:
        return self.function.along_axes(point.x, self.function.at(point), index, nodes)

    def _weigh(self, point: "Point", changes: Any) -> None:
        """Each component counts relative to its changes over the stencil. One that
        hardly changes, or is far from its limits, counts for less.
        """
        if (function := self.function).size > 1:
            slack = np.append(0.0, point.slack)[function.components]
            size = np.fmax(abs(changes).sum(axis=0), self._intervals.relative * slack)
            size = np.fmax(size, function.eps**0.5 * np.abs(function.at(point)))
            self._weights = np.where(size > 1e-290, 1 / size, 0.0)

    def _above_rounding(self, point: "Point", offsets: Array, slopes: Any) -> Any:
        function, x = self.function, point.x[self.variables]
        terms = np.abs(function.at(point)) + abs(slopes).T @ np.abs(x)
        least = NOISE_MARGIN * function.eps * terms + 1e-290
        return self.curvature * (abs(self.curvature) * offsets[:, :1] ** 2 / least > 1)

    def _rounding(self, point: "Point") -> float:
        values = np.abs(self.function.at(point)) * self._weights
        return self.function.eps * float(values.max())

    def _check(
        self, point: "Point", index: Index, nodes: Array, near: list[Any]
    ) -> tuple[Array, list[Any], Array, Mask]:
        """Search for the intervals of some variables, from the first two changes.

        Returns their nodes, their four changes, their errors, and which are clear.
        """
        x, function, weights = point.x, self.function, self._weights
        rounding = self._rounding(point)
        tried: list[list[Any]] = []

        def record(
            own: Index, nodes: Array, changes: list[Any], side: Array
        ) -> Estimate:
            offsets = nodes - x[own, None]
            bias, slopes, curvature, far_curvature = _bias(offsets, changes)
            h, first = np.abs(offsets[:, 0]), sum(len(each[0]) for each in tried)
            tried.append([nodes, *changes])
            change = _magnitude(changes[0], weights)
            # Changes far below another component's rounding say that h is too short.
            # Far above the values, their own rounding swamps the slope.
            seen = ~(change < _LOST * rounding)
            dwarfs = (
                (change * function.eps**_DWARFS > rounding)
                & (rounding > 0)
                & (h > abs(x[own]))
            )
            size = _magnitude(curvature, weights)
            disagreement = _magnitude(far_curvature - curvature, weights)
            disagreement += _THIRD * 6 * _magnitude(bias, weights) / h
            return Estimate(
                h,
                side,
                size * seen,
                _magnitude(slopes - bias, weights) * seen,
                disagreement + np.where(dwarfs, _TOO_LONG * size, 0.0),
                rounding + function.eps * rounding_by_x(change, x[own], h),
                first + np.arange(own.size),
            )

        def estimate(rows: Index, h: Array, side: Array) -> Estimate:
            own = index[rows]
            nodes = PATTERN.nodes(x, own, h, self._box, side)
            return record(own, nodes, self._along_axes(point, own, nodes), side)

        def noise(_: Index) -> float:
            return float((point.measured_error[function.components] * weights).max())

        far = self._along_axes(point, index, nodes[:, 2:])
        best = record(index, nodes, near + far, np.zeros(index.size))
        reach = self._scaling.reach(x)[index]
        search = IntervalSearch(estimate, noise, np.abs(x[index]), reach, 2)
        clear = search.improve(best, function.eps ** (1 / 3))
        self._intervals.keep(x, point.lengths, index, best, error := search.error(best))
        nodes, *changes = (_stack(e)[best.samples] for e in zip(*tried, strict=True))
        return nodes, changes, error, clear


def parabola(offsets: Array, changes: Any) -> tuple[Any, Any]:
    """Both derivatives at 0 of the parabola through 0 and the first two nodes."""
    a, b = offsets[:, :1], offsets[:, 1:2]
    p, q = changes[0] / a, changes[1] / b
    return (b * p - a * q) / (b - a), 2 * (q - p) / (b - a)


def rounding_by_x(change: Array, x: Array, h: Array) -> Array:
    """Times the precision, the error of a `change` over h, with that of x itself."""
    error: Array = change * (1 + np.minimum(np.abs(x) / h, 1e4))
    return error


def is_finite(matrix: Any) -> bool:
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    return norm(entries.ravel("K")) < math.inf or bool(np.isfinite(entries).all())


def _bias(offsets: Array, changes: list[Any]) -> tuple[Any, Any, Any, Any]:
    """The error of the near parabola's slope; that slope; and both curvatures."""
    slopes, curvature = parabola(offsets, changes)
    far_slopes, far_curvature = parabola(offsets[:, 2:], changes[2:])
    # A parabola's slope errs by −ab·f‴/6, where a and b are its offsets.
    near, far = offsets[:, :1] * offsets[:, 1:2], offsets[:, 2:3] * offsets[:, 3:]
    return (
        (far_slopes - slopes) * (near / (far - near)),
        slopes,
        curvature,
        far_curvature,
    )


def _magnitude(matrix: Any, weights: Array) -> Any:
    return 0.0 if matrix is None else abs(matrix) @ weights


def _stack(matrices: Any) -> Any:
    dense = isinstance(matrices[0], np.ndarray)
    return np.concatenate(matrices) if dense else sparse.vstack(matrices, "csr")


def _with_rows(matrix: Any, rows: Index, new: Any) -> Any:
    count = matrix.shape[0]
    places = moved(np.arange(count), rows, count + np.arange(rows.size))
    return _stack([matrix, new])[places]
