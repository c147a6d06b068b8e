"""The gradient and the Hessian from differences of f."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from .._linalg.blas import dot
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import EPS, Array, Index, Mask
from .calls import LeastStep
from .formed import Formed, spread_over_diagonal
from .intervals import FORWARD, Intervals, Pattern, Reading, Search, movable, moved

# No whole multiples, or values that are coarsely rounded would often agree by chance.
_FAR = 2.17
_PATTERN = Pattern((1, -1, _FAR, -_FAR), (1, 2, 3.1, 4.3))
# All empirical.
_SPOILT = 0.1  # a gradient will do while its error is below this share of a decrease
_SPARE = 10.0  # a lower order is tried next if this many times its error would do
_THIRD = 1e-3  # the weight of the third derivative, which spares a central curvature
_UNEVEN = 1e7  # the ratio of two variables' second differences that needs four corners
_CLEARLY_DEFINITE = 1e5  # H is not extrapolated this many errors away from singular
_HOLDS = 0.01  # a Hessian serves over this share of its intervals


class Function(Protocol):
    """What is differenced: `Calls`, or a sum of f and constraints."""

    n: int
    f_eps: float
    least: LeastStep

    def values(self, points: Iterable[Array]) -> Array: ...


class Lengths(Protocol):
    """As in `Sizes`."""

    def lengths(self, x: Array) -> Array: ...

    def reach(self, x: Array) -> Array: ...


class Stencil(NamedTuple):
    """f along the axes of `variables`. `at` and `rise` have 2 or 4 columns."""

    variables: Index
    at: Array
    rise: Array
    gradient: Array
    curvature: Array
    error: Array  # of the curvatures
    clear: Mask

    def steps(self, x: Array) -> Array:
        return np.abs(self.at[:, 0] - x[self.variables])


class ValueDifferences:
    """Gradients of first, second or fourth `order`, from n, 2n or 4n values."""

    def __init__(self, calls: Function, sizes: Lengths, box: Box | None) -> None:
        self._calls, self._sizes, self._box = calls, sizes, box
        self._intervals = Intervals(calls.n, calls.f_eps**0.25, calls.least)
        # The curvatures, the errors of the second-order slopes, and the intervals of
        # the first-order ones, where last seen.
        self._curvature, self._bias = np.zeros(calls.n), np.zeros(calls.n)
        self._forward_h = np.ones(calls.n)
        self._noise: Array | float = 0.0
        self.order = 1

    def intervals(self, x: Array) -> Array:
        return self._intervals.at(x, self._sizes.lengths(x))

    def choose_order(
        self, f: float, step: Array, decrease: float, curvature: Array | None
    ) -> None:
        """Take the lowest order whose error would not have spoilt the latest step."""
        h, length = self._forward_h, np.abs(step)
        curvature = self._curvature if curvature is None else curvature
        noise = self._noise + 2 * self._calls.f_eps * abs(f)
        first = dot(length, noise / h + 0.25 * h * np.abs(curvature))
        allowed = _SPOILT * decrease
        if first * (_SPARE if self.order > 1 else 1.0) < allowed:
            self.order = 1
        else:
            second = 0.3 * dot(length, np.abs(self._bias))
            self.order = (
                2 if second * (_SPARE if self.order > 2 else 1) <= allowed else 4
            )

    @quiet
    def forward(self, x: Array, f: float) -> Array:
        index, h = movable(self._box, x), self.intervals(x)
        h = np.maximum(2 * self._intervals.relative * h, 16 * EPS * np.abs(x))
        if self._calls.least:
            h = self._calls.least.raised(h, x, self._sizes.lengths(x))
        at = FORWARD.nodes(x, index, h[index], self._box)
        self._forward_h, h = h, at[:, 0] - x[index]
        slope = self.rises(x, f, index, at)[:, 0] / h
        return moved(np.zeros(x.size), index, slope - 0.5 * h * self._curvature[index])

    @quiet
    def stencil(
        self,
        x: Array,
        f: float,
        noise: Callable[[], float],
        careful: bool,
        known: Stencil | None = None,
    ) -> Stencil:
        """Two nodes a variable; four if `careful`, or if its interval needs a check."""
        if known and known.at.shape[1] >= 2 + 2 * careful:
            return known
        index, intervals = movable(self._box, x), self._intervals
        h = intervals.at(x, self._sizes.lengths(x), careful)
        self._forward_h = 2 * intervals.relative * h
        at = _PATTERN.nodes(x, index, h[index], self._box)
        rise, rows = np.zeros(at.shape), np.arange(index.size)
        if known and np.array_equal(known.at, at[:, :2]):
            rise[:, :2] = known.rise
        else:
            rise[:, :2] = self.rises(x, f, index, at[:, :2])
        slope, curvature = _parabola(at[:, :2] - x[index, None], rise[:, :2])
        error = 4 * self._calls.f_eps * abs(f) / (at[:, 0] - x[index]) ** 2
        error, clear = np.maximum(error, intervals.error[index]), rows < 0
        self._curvature[index] = curvature
        if not careful:
            rows = rows[intervals.stale(x, self._curvature)[index]]
        if rows.size:
            some = index[rows]
            rise[rows, 2:] = self.rises(x, f, some, at[rows, 2:])
            best = self._reading(x[some], f, at[rows], rise[rows], np.zeros(rows.size))
            error[rows], clear[rows] = self._check(x, f, some, best, noise)
            at[rows], rise[rows] = best.samples[:, :4], best.samples[:, 4:]
            slope, curvature = _parabola(at[:, :2] - x[index, None], rise[:, :2])
            self._bias[some], self._curvature[index] = (
                slope[rows] - best.slope,
                curvature,
            )
        width = 4 if rows.size == index.size else 2
        gradient = moved(np.zeros(x.size), index, slope - self._bias[index])
        return Stencil(
            index, at[:, :width], rise[:, :width], gradient, curvature, error, clear
        )

    def _check(
        self,
        x: Array,
        f: float,
        index: Index,
        best: Reading,
        noise: Callable[[], float],
    ) -> tuple[Array, Mask]:
        """Improve a reading in place; return its errors, and where it is clear."""

        def read(rows: Index, h: Array, side: Array) -> Reading:
            at = _PATTERN.nodes(x, index[rows], h, self._box, side)
            rise = self.rises(x, f, index[rows], at)
            return self._reading(x[index[rows]], f, at, rise, side)

        reach = self._sizes.reach(x)[index]
        search = Search(read, lambda _: noise(), np.abs(x[index]), reach, 2)
        clear = search.improve(best, self._calls.f_eps ** (1 / 3))
        error = search.error(best)
        self._intervals.keep(x, index, best, error)
        self._noise = float((search.blur(best) * best.h**2).min()) / 2
        return error, clear

    @quiet
    def plain_gradient(self, x: Array, h: Array) -> Array:
        """With fixed intervals, so that it can be differenced in its turn."""
        index, f = movable(self._box, x), float(self._calls.values([x.copy()])[0])
        at = _PATTERN.nodes(x, index, h[index], self._box)[:, :2]
        slope, _ = _parabola(at - x[index, None], self.rises(x, f, index, at))
        return moved(np.zeros(x.size), index, slope)

    @quiet
    def hessian(
        self, x: Array, f: float, noise: Callable[[], float], stencil: Stencil
    ) -> Formed:
        """n² − n more values; twice that on a wide stencil, if H is nearly singular."""
        index, at, rise = stencil[:3]
        part = self._second_differences(x, f, index, at[:, :2], rise[:, :2])
        error, h = stencil.error * math.sqrt(index.size), stencil.steps(x)
        if at.shape[1] == 4 and Formed(part, error).blurred(_CLEARLY_DEFINITE):
            wide = self._second_differences(x, f, index, at[:, 2:], rise[:, 2:])
            change = np.where(np.isfinite(wide), part - wide, 0.0)
            part += change / (_FAR**2 - 1)  # Richardson: the h² terms cancel
            # That leaves the square of the relative error, and the noise.
            floor = np.maximum(noise(), self._rounding(x[index], f, h, rise))
            floor = 4 * floor * math.sqrt(index.size) / (h * h)
            error = spread_over_diagonal(change, part, floor) - floor
            error = floor + error * np.fmin(10 * error / np.abs(part.diagonal()), 1.0)
        matrix, zeros = np.zeros((x.size, x.size), order="F"), np.zeros(x.size)
        matrix[np.ix_(index, index)] = part
        holds = moved(zeros, index, _HOLDS * h * stencil.clear)
        return Formed(matrix, moved(zeros, index, error), holds)

    def _second_differences(
        self, x: Array, f: float, index: Index, at: Array, rise: Array
    ) -> Array:
        offset = at - x[index, None]
        i, j = np.nonzero(index[:, None] < index)

        def quotients(i: Index, j: Index, other_side: int) -> Array:
            """At two opposite corners."""
            k, variables, nodes = (
                [other_side, 1 - other_side],
                index.tolist(),
                at.tolist(),
            )
            corners = self._calls.values(
                _corner(
                    x, variables[a], nodes[a][side], variables[b], nodes[b][k[side]]
                )
                for a, b in zip(i.tolist(), j.tolist(), strict=True)
                for side in (0, 1)
            ).reshape(-1, 2)
            found = (corners - f - rise[i] - rise[j][:, k]) / (
                offset[i] * offset[j][:, k]
            )
            # A corner may lie outside the domain of f, though both its axes are inside.
            return np.where(np.isfinite(found), found, found[:, ::-1])

        # A quotient errs in proportion to each offset. These weights cancel that.
        weights = offset[:, ::-1] * [1, -1] / (offset[:, 1:] - offset[:, :1])
        curvature = _parabola(offset, rise)[1]
        two, bend = quotients(i, j, 0), np.abs(curvature) * offset[:, 0] ** 2
        entries = (weights[i] * two).sum(axis=1)
        # Two corners serve where both variables have the same weights, unless one has
        # a very long interval, as it may if f is a parabola in it.
        more = np.maximum(bend[i], bend[j]) > _UNEVEN * np.minimum(bend[i], bend[j])
        more |= np.abs(weights[i, 0] - weights[j, 0]) > 0.1
        if more.any():
            a, b = weights[i[more]], weights[j[more]]
            four = two[more] * b + quotients(i[more], j[more], 1) * b[:, ::-1]
            four = (a * four).sum(axis=1)
            entries[more] = np.where(np.isfinite(four), four, entries[more])
        matrix = np.diag(curvature)
        matrix[i, j] = matrix[j, i] = entries
        return matrix

    def _rounding(self, x: Array, f: float, h: Array, rise: Array) -> Array:
        """Of f at the nearest nodes, with what the rounding of x causes there."""
        by_x = np.abs(rise[:, 0]) * (1 + np.minimum(np.abs(x) / h, 1e4))
        rounding: Array = self._calls.f_eps * (abs(f) + by_x)
        return rounding

    def rises(self, x: Array, f: float, index: Index, at: Array) -> Array:
        """Of f, as each variable of `index` alone takes the values in its row."""
        rows = zip(index.tolist(), at.tolist(), strict=True)
        values = self._calls.values(moved(x, i, t) for i, row in rows for t in row)
        return values.reshape(at.shape) - f

    def _reading(
        self, x: Array, f: float, at: Array, rise: Array, side: Array
    ) -> Reading:
        offset = at - x[:, None]
        slope, curvature = _parabola(offset[:, :2], rise[:, :2])
        far_slope, far_curvature = _parabola(offset[:, 2:], rise[:, 2:])
        # A parabola's slope errs by −ab·f‴/6, where a and b are its offsets.
        near, far = offset[:, 0] * offset[:, 1], offset[:, 2] * offset[:, 3]
        bias = (far_slope - slope) * (near / (far - near))
        h = np.abs(offset[:, 0])
        return Reading(
            h,
            side,
            curvature,
            slope - bias,
            np.abs(far_curvature - curvature) + _THIRD * 6 * np.abs(bias) / h,
            self._rounding(x, f, h, rise),
            np.concatenate([at, rise], axis=1),
        )


def _corner(x: Array, i: int, a: float, j: int, b: float) -> Array:
    point = x.copy()
    point[i], point[j] = a, b
    return point


def _parabola(offset: Array, rise: Array) -> tuple[Array, Array]:
    """The slope and curvature at 0 of the parabola through 0 and each row's nodes."""
    (a, b), (p, q) = offset.T, (rise / offset).T
    return (b * p - a * q) / (b - a), 2 * (q - p) / (b - a)
