"""The gradient and the Hessian from differences of f."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.blas import norm
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import EPS, Array, Index
from .calls import Calls
from .formed import Formed, spread_over_diagonal
from .step_sizes import Reading, StepSizes, movable, moved, nodes

# No whole multiples, or values that are coarsely rounded would often agree by chance.
_FAR = 2.17
_BOTH_SIDES, _ONE_SIDE = (1, -1, _FAR, -_FAR), (1, 2, 3.1, 4.3)
# All empirical.
_MARGIN = 3.0  # a lower order is tried next if this many times its error would do
_THIRD = 1e-3  # the weight of the third derivative, which spares a central curvature
_UNEVEN = 1e7  # the ratio of two variables' second differences that needs four corners
_CLEARLY_DEFINITE = 1e3  # H is not extrapolated this many errors away from singular


class Stencil(NamedTuple):
    """f along the axes of `variables`. `at` and `rise` have 2 or 4 columns."""

    variables: Index
    at: Array
    rise: Array
    gradient: Array
    error: Array  # of the curvatures

    def steps(self, x: Array) -> Array:
        return np.abs(self.at[:, 0] - x[self.variables])


class ValueDifferences:
    """Gradients of first, second or fourth order, from n, 2n or 4n values."""

    def __init__(self, calls: Calls, x: Array, box: Box | None) -> None:
        self._calls, self._box = calls, box
        self.steps = StepSizes(np.abs(x), calls.f_eps**0.25, 2)
        self._noise, self._noise_at = 0.0, 0.0
        # The curvatures, and the errors of the second-order slopes, where last seen.
        self._curvature, self._bias = np.zeros(x.size), np.zeros(x.size)
        self._order = 2
        self._measured: Array | None = None

    def noise(self, f: float) -> float:
        """The error in f. It is taken to fall with √f, as in a sum of squares."""
        fall = math.sqrt(abs(f) / self._noise_at) if abs(f) < self._noise_at else 1.0
        return max(self._calls.f_eps * abs(f), self._noise * fall)

    def gradient(
        self, x: Array, f: float, matters: Callable[[Array, Array], bool] | None
    ) -> tuple[Array, Stencil | None]:
        """Of the lowest order for which `matters(error, gradient)` is false."""
        order, stencil = self._order if matters else max(self._order, 2), None
        test = matters or self._matters_by_axes
        while True:
            if order == 1:
                g = self._forward(x, f)
            else:
                stencil = self.stencil(x, f, order == 4, stencil)
                g = stencil.gradient
            errors = {1: self._forward_error(f), 2: 0.3 * np.abs(self._bias)}
            if order == 4 or not (test(errors[order], g) or not np.isfinite(g).all()):
                break
            order *= 2
        self._order = next((k for k in (1, 2) if not test(_MARGIN * errors[k], g)), 4)
        return g, stencil

    @quiet
    def stencil(
        self, x: Array, f: float, careful: bool, known: Stencil | None = None
    ) -> Stencil:
        """Two nodes a variable; four if `careful`, or if its step needs a check."""
        if known and known.at.shape[1] >= 2 + 2 * careful:
            return known
        index, steps = movable(self._box, x), self.steps
        at = self._nodes(x, index, steps.follow(x, careful)[index])
        rise, rows = np.zeros(at.shape), np.arange(index.size)
        if known and np.array_equal(known.at, at[:, :2]):
            rise[:, :2] = known.rise
        else:
            rise[:, :2] = self._rises(x, f, index, at[:, :2])
        slope, curvature = _parabola(at[:, :2] - x[index, None], rise[:, :2])
        error = 4 * self._calls.f_eps * abs(f) / (at[:, 0] - x[index]) ** 2
        self._curvature[index] = curvature
        if not careful:
            rows = rows[np.isin(index, steps.stale(x, self._curvature))]
        if rows.size:
            rise[rows, 2:] = self._rises(x, f, index[rows], at[rows, 2:])
            first = self._read(x[index[rows]], f, at[rows], rise[rows])
            measure = partial(self._measure, x, f)
            best = steps.tune(
                x, index[rows], first, measure, self._calls.f_eps ** (1 / 3)
            )
            at[rows], rise[rows] = best.samples[:, :4], best.samples[:, 4:]
            slope, _ = _parabola(at[:, :2] - x[index, None], rise[:, :2])
            self._bias[index[rows]] = slope[rows] - best.slope
            self._curvature[index[rows]], error[rows] = best.curvature, best.error
        width = 4 if rows.size == index.size else 2
        gradient = moved(np.zeros(x.size), index, slope - self._bias[index])
        return Stencil(index, at[:, :width], rise[:, :width], gradient, error)

    @quiet
    def _forward(self, x: Array, f: float) -> Array:
        index = movable(self._box, x)
        h = np.maximum(self._forward_steps(), 16 * EPS * np.abs(x))[index]
        at = nodes(x, index, h, self._box, (1,), (1,))
        h = at[:, 0] - x[index]
        slope = (
            self._rises(x, f, index, at)[:, 0] / h - 0.5 * h * self._curvature[index]
        )
        return moved(np.zeros(x.size), index, slope)

    def _forward_steps(self) -> Array:
        return 8 * self.steps.relative * self.steps.h

    def _forward_error(self, f: float) -> Array:
        h, noise = self._forward_steps(), self.noise(f)
        return 0.25 * h * np.abs(self._curvature) + 2 * noise / h

    @quiet
    def _matters_by_axes(self, error: Array, g: Array) -> bool:
        root = np.sqrt(np.where(self._curvature == 0, np.inf, np.abs(self._curvature)))
        return norm(error / root) > 1e-2 * norm(g / root)

    @quiet
    def plain_gradient(self, x: Array) -> Array:
        """With the steps as they stand, so that it can be differenced in its turn."""
        index, f = movable(self._box, x), self._calls.value(x)[0]
        at = self._nodes(x, index, self.steps.h[index])[:, :2]
        slope, _ = _parabola(at - x[index, None], self._rises(x, f, index, at))
        return moved(np.zeros(x.size), index, slope)

    @quiet
    def hessian(self, x: Array, f: float, stencil: Stencil) -> Formed:
        """n² − n more values; twice that on a wide stencil, if H is nearly singular."""
        index, at, rise, _, error = stencil
        part = self._second_differences(x, f, index, at[:, :2], rise[:, :2])
        error = error * math.sqrt(index.size)
        if at.shape[1] == 4 and Formed(part, _CLEARLY_DEFINITE * error).blurred():
            self.measure_noise(x, f, stencil)
            change = part - self._second_differences(
                x, f, index, at[:, 2:], rise[:, 2:]
            )
            change[~np.isfinite(change)] = 0.0
            part += change / (_FAR**2 - 1)  # Richardson: the h² terms cancel
            # That leaves the square of the relative error, and the noise.
            noise = self.noise(f)
            floor = 4 * noise * math.sqrt(index.size) / (at[:, 0] - x[index]) ** 2
            error = spread_over_diagonal(change, part, floor) - floor
            error = floor + error * np.fmin(10 * error / np.abs(part.diagonal()), 1.0)
        matrix = np.zeros((x.size, x.size), order="F")
        matrix[np.ix_(index, index)] = part
        return Formed(matrix, moved(np.zeros(x.size), index, error))

    def _second_differences(
        self, x: Array, f: float, index: Index, at: Array, rise: Array
    ) -> Array:
        offset = at - x[index, None]
        i, j = np.triu_indices(index.size, 1)

        def quotients(i: Index, j: Index, other_side: int) -> Array:
            """At two opposite corners."""
            sides = np.array([[0, other_side], [1, 1 - other_side]])
            corners = self._calls.values(
                moved(x, index[[a, b]], at[[a, b], side])
                for a, b in zip(i, j, strict=True)
                for side in sides
            ).reshape(-1, 2)
            k = sides[:, 1]
            found = (corners - f - rise[i] - rise[j][:, k]) / (
                offset[i] * offset[j][:, k]
            )
            # A corner may lie outside the domain of f, though both its axes are inside.
            return np.where(np.isfinite(found), found, found[:, ::-1])

        # A quotient errs in proportion to each offset. These weights cancel that.
        weights = offset[:, ::-1] * [1, -1] / np.diff(offset)
        two, bend = quotients(i, j, 0), np.abs(_parabola(offset, rise)[1])
        entries, bend = (weights[i] * two).sum(axis=1), bend * offset[:, 0] ** 2
        # Two corners serve where both variables have the same weights, unless one has
        # a very long step, as it may if f is a parabola in it.
        more = np.maximum(bend[i], bend[j]) > _UNEVEN * np.minimum(bend[i], bend[j])
        more |= np.abs(weights[i, 0] - weights[j, 0]) > 0.1
        a, b = weights[i[more]], weights[j[more]]
        four = two[more] * b + quotients(i[more], j[more], 1) * b[:, ::-1]
        four = (a * four).sum(axis=1)
        entries[more] = np.where(np.isfinite(four), four, entries[more])
        matrix = np.diag(_parabola(offset, rise)[1])
        matrix[i, j] = matrix[j, i] = entries
        return matrix

    def measure_noise(self, x: Array, f: float, stencil: Stencil) -> None:
        """From fourth differences within the stencil (after Moré and Wild, 2011)."""
        index, at, _, _, error = stencil
        if self._measured is x or not index.size:
            return
        self._measured = x
        h = at[:, 0] - x[index]
        move = h * (0.02 + 0.01 * np.sin(1.0 + index))
        values = self._calls.values(
            moved(x, index, x[index] + k * move) for k in range(1, 7)
        )
        rises = np.append(0.0, values - f)
        noise = norm(np.diff(rises, 4)) / math.sqrt(3 * 70)
        # Equal values show nothing, but the stencils' disagreement bounds the noise.
        noise = noise if rises.any() else float(np.median(error * h * h)) / 4
        self._noise, self._noise_at = noise if noise < math.inf else 0.0, abs(f)

    def _nodes(self, x: Array, index: Index, h: Array) -> Array:
        return nodes(x, index, h, self._box, _BOTH_SIDES, _ONE_SIDE)

    def _rises(self, x: Array, f: float, index: Index, at: Array) -> Array:
        rows = zip(index.tolist(), at.tolist(), strict=True)
        values = self._calls.values(moved(x, i, t) for i, row in rows for t in row)
        return values.reshape(at.shape) - f

    def _measure(self, x: Array, f: float, index: Index, h: Array) -> Reading:
        at = self._nodes(x, index, h)
        return self._read(x[index], f, at, self._rises(x, f, index, at))

    def _read(self, x: Array, f: float, at: Array, rise: Array) -> Reading:
        offset = at - x[:, None]
        slope, curvature = _parabola(offset[:, :2], rise[:, :2])
        far_slope, far_curvature = _parabola(offset[:, 2:], rise[:, 2:])
        # A parabola's slope errs by −ab·f‴/6, where a and b are its offsets.
        near, far = offset[:, 0] * offset[:, 1], offset[:, 2] * offset[:, 3]
        bias = (far_slope - slope) * (near / (far - near))
        h = np.abs(offset[:, 0])
        return Reading(
            curvature,
            slope - bias,
            np.abs(far_curvature - curvature) + _THIRD * 6 * np.abs(bias) / h,
            4 * self._calls.f_eps * (abs(f) + np.abs(rise[:, 0])) / (h * h),
            np.abs(rise).max(axis=1) == 0,
            np.hstack([at, rise]),
        )


def _parabola(offset: Array, rise: Array) -> tuple[Array, Array]:
    """The slope and curvature at 0 of the parabola through 0 and each row's nodes."""
    (a, b), (p, q) = offset.T, (rise / offset).T
    return (b * p - a * q) / (b - a), 2 * (q - p) / (b - a)
