"""The Hessian of a small problem, column by column from differences of its gradient."""

from collections.abc import Iterable

import numpy as np

from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import EPS, Array, Index
from .calls import Calls
from .formed import Formed, from_columns
from .intervals import Intervals, Pattern, Reading, Search, movable, moved
from .noise import measure_noise
from .sizes import Sizes

# Not symmetric, so that the two nodes disagree about odd and even derivatives alike.
PATTERN = Pattern((1, -1.73), (1, 2.73))
_HOLDS = 0.02  # a Hessian serves over this share of its intervals; empirical


class GradientDifferences:
    """n gradients a Hessian, or 2n for a careful one, which is of second order."""

    def __init__(self, calls: Calls, sizes: Sizes, box: Box | None) -> None:
        self._calls, self._sizes, self._box = calls, sizes, box
        self._intervals = Intervals(calls.n, calls.g_eps ** (1 / 3))
        self._first_order_will_do = False

    @quiet
    def hessian(self, x: Array, g: Array, careful: bool) -> Formed:
        index, eps = movable(self._box, x), self._calls.g_eps
        lengths, columns = self._sizes.lengths(x), np.zeros((x.size, x.size))
        if self._first_order_will_do and not careful:
            h = self._intervals.at(x, lengths)[index] * eps ** (1 / 6)
            h = np.maximum(h, 16 * EPS * np.abs(x[index]))
            at = PATTERN.nodes(x, index, h, self._box)[:, 0]
            columns[np.ix_(index, index)] = self._quotients(x, g, index, at)[:, index]
            formed = from_columns(columns, eps**0.5 * np.abs(columns.diagonal()))
            stale = self._intervals.stale(x, columns.diagonal())[index].any()
            if np.isfinite(columns).all() and not (stale or formed.blurred()):
                return formed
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
        self._intervals.keep(x, index, best, search.error(best))
        columns[np.ix_(index, index)] = best.samples[:, index]
        # Extrapolation squares the relative error.
        share = best.disagreement / (np.abs(best.curvature) + search.error(best))
        error[index] = search.blur(best) + best.disagreement * np.nan_to_num(share)
        holds = moved(np.zeros(x.size), index, _HOLDS * best.h * clear)
        formed = from_columns(columns, error, holds)
        self._first_order_will_do = not formed.blurred(eps ** (-1 / 6))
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
