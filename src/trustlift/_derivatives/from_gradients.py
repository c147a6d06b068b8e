"""The Hessian of a small problem, column by column from differences of its gradient."""

from collections.abc import Iterable

import numpy as np

from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.cholesky import is_definite
from .._linalg.types import EPS, Array, Index
from .calls import Calls
from .formed import Formed, from_columns
from .intervals import Intervals, Pattern, Reading, Search, movable, moved
from .noise import measure_noise
from .sizes import Sizes

# Not symmetric, so that the two nodes disagree about odd and even derivatives alike.
PATTERN = Pattern((1, -1.73), (1, 2.73))
_HOLDS = 0.02  # a Hessian serves over this share of its intervals; empirical
_FORWARD_ERROR = 4  # that of first order, in roots of the precision; empirical
_ACCURACY = 0.37  # a power of the precision: six digits, as `hess_inv` promises


class GradientDifferences:
    """n + 1 gradients for a Hessian of first order, or 2n for one of second order.

    The first is tried where the latest estimate of H says that it will do.
    """

    def __init__(self, calls: Calls, sizes: Sizes, box: Box | None) -> None:
        self._calls, self._sizes, self._box = calls, sizes, box
        self._intervals = Intervals(calls.n, calls.g_eps ** (1 / 3))
        self._expected: Formed | None = None

    def expect(self, matrix: Array, error: Array | float = 0.0) -> None:
        """Note an estimate of H, and the error of its diagonal at second order."""
        eps = self._calls.g_eps
        least = _FORWARD_ERROR * eps**0.5 * np.abs(matrix.diagonal())
        self._expected = Formed(matrix, np.maximum(least, error * eps ** (-1 / 6)))

    @quiet
    def hessian(self, x: Array, g: Array, careful: bool) -> Formed:
        """A `careful` one is of first order only if that suits its inverse."""
        index, lengths = movable(self._box, x), self._sizes.lengths(x)
        if self._expected and self._suits(self._expected, careful):
            formed = self._first_order(x, g, index, self._intervals.at(x, lengths))
            self._intervals.forget_stale(x, formed.matrix.diagonal())
            if np.isfinite(formed.error).all() and self._suits(formed, careful):
                return formed
        return self._second_order(x, g, index, lengths)

    def _suits(self, formed: Formed, careful: bool) -> bool:
        if not careful:
            return not formed.blurred()
        error = formed.error / self._calls.g_eps**_ACCURACY
        return is_definite(formed.matrix - np.diag(error))

    def _first_order(self, x: Array, g: Array, index: Index, h: Array) -> Formed:
        """One more gradient, with every variable moved, measures its error."""
        eps = self._calls.g_eps
        short = np.maximum(2 * eps ** (1 / 6) * h, 16 * EPS * np.abs(x))
        at = PATTERN.nodes(x, index, short[index], self._box)
        columns = self._whole(index, self._quotients(x, g, index, at[:, 0]))
        check = moved(x, index, at[:, 1])
        way = check - x
        miss = self._calls.gradients([check])[0] - g - way @ columns
        error = np.abs(np.divide(miss, way, out=np.zeros(x.size), where=way != 0))
        size = np.abs(columns.diagonal())
        error += eps**0.5 * size
        # The error also shows how fast H changes, and so how far it holds.
        holds = np.fmin(_HOLDS * h, 0.5 * eps**_ACCURACY * short * size / error)
        return from_columns(columns, error, holds)

    def _whole(self, index: Index, rows: Array) -> Array:
        """With zeros for the variables that cannot move."""
        if index.size == (n := self._calls.n):
            return rows
        whole = np.zeros((n, n))
        whole[np.ix_(index, index)] = rows[:, index]
        return whole

    def _second_order(self, x: Array, g: Array, index: Index, lengths: Array) -> Formed:
        eps = self._calls.g_eps
        h, error = self._intervals.at(x, lengths, True), np.zeros(x.size)
        search = Search(
            lambda rows, h, side: self._read(x, g, index[rows], h, side),
            lambda rows: gradient_noise(self._calls, x, g, index[rows], h, self._box),
            np.abs(x[index]),
            self._sizes.reach(x)[index],
            1,
        )
        best = self._read(x, g, index, h[index], np.zeros(index.size))
        clear = search.improve(best, eps**0.25)
        self._intervals.keep(x, index, best, whole := search.error(best))
        columns = self._whole(index, best.samples)
        # Extrapolation squares the relative error.
        share = best.disagreement / (np.abs(best.curvature) + whole)
        error[index] = search.blur(best) + best.disagreement * np.fmax(share, 0.0)
        holds = moved(np.zeros(x.size), index, _HOLDS * best.h * clear)
        formed = from_columns(columns, error, holds)
        self.expect(formed.matrix, formed.error)
        return formed

    def _quotients(self, x: Array, g: Array, index: Index, at: Array) -> Array:
        rows = zip(index.tolist(), at.tolist(), strict=True)
        gradients = self._calls.gradients(moved(x, i, t) for i, t in rows)
        offset = (at - x[index])[:, None]
        quotients: Array = (np.array(gradients).reshape(-1, x.size) - g) / offset
        return quotients

    def _read(self, x: Array, g: Array, index: Index, h: Array, side: Array) -> Reading:
        at = PATTERN.nodes(x, index, h, self._box, side)
        near, far = (self._quotients(x, g, index, column) for column in at.T)
        own = (np.arange(index.size), index)
        a, b = (at - x[index, None]).T[:, :, None]
        columns = (b * near - a * far) / (b - a)
        return Reading(
            np.abs(a[:, 0]),
            side,
            columns[own],
            g[index],
            np.abs(far[own] - near[own]),
            self._calls.g_eps * (np.abs(g[index]) + np.abs(near[own] * a[:, 0])),
            columns,
        )


def gradient_noise(
    calls: Calls, x: Array, g: Array, index: Index, h: Array, box: Box | None
) -> Array:
    """Of the entries `index` of the gradient, whose intervals are `h`."""

    def entries(points: Iterable[Array]) -> list[Array]:
        return [calls.gradient(point)[index] for point in points]

    lengths = h * calls.g_eps ** (-1 / 3)
    return measure_noise(entries, x, g[index], lengths, box, calls.g_eps)
