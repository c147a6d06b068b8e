"""The Hessian of a small problem, column by column from differences of its gradient."""

from functools import partial

import numpy as np

from .._linalg.box import Box
from .._linalg.types import Array, Index
from .calls import Calls
from .formed import Formed, from_columns
from .step_sizes import Reading, StepSizes, movable, moved, nodes

# Not symmetric, so that the two nodes disagree about odd and even derivatives alike.
BOTH_SIDES, ONE_SIDE = (1, -1.73), (1, 2.73)


class GradientDifferences:
    """n gradients a Hessian, or 2n for a careful one, which is of second order."""

    def __init__(self, calls: Calls, x: Array, box: Box | None) -> None:
        self._calls, self._box = calls, box
        self.steps = StepSizes(np.abs(x), calls.g_eps**0.5, 1)

    @np.errstate(all="ignore")
    def hessian(self, x: Array, g: Array, careful: bool) -> Formed:
        index, steps, eps = movable(self._box, x), self.steps, self._calls.g_eps
        measure = partial(self._measure, x, g)
        columns, error = np.zeros((x.size, x.size)), np.zeros(x.size)
        if careful:
            relative = eps ** (1 / 3)
            steps = StepSizes(steps.follow(x, True) / steps.relative, relative, 1)
            best = steps.tune(
                x, index, measure(index, steps.h[index]), measure, eps**0.25
            )
            self.steps.h = steps.h * (self.steps.relative / relative)
            # Extrapolation squares the relative error.
            share = best.disagreement / (np.abs(best.curvature) + best.error + 1e-300)
            error[index] = best.rounding + best.disagreement * share
            error[index] += 0.25 * relative**2 * np.abs(best.curvature)
            columns[index] = best.samples
        else:
            at = nodes(
                x, index, steps.follow(x)[index], self._box, BOTH_SIDES, ONE_SIDE
            )
            columns[index] = self._quotients(x, g, index, at[:, 0])
            rows = np.isin(index, steps.stale(x, columns.diagonal()))
            if (stale := index[rows]).size:
                first = self._read(x, g, stale, at[rows], columns[stale])
                best = steps.tune(x, stale, first, measure, eps ** (1 / 3))
                columns[stale] = best.samples
            error = steps.relative * np.abs(columns.diagonal())
        columns[:, np.setdiff1d(np.arange(x.size), index, assume_unique=True)] = 0.0
        return from_columns(columns, error)

    def _quotients(self, x: Array, g: Array, index: Index, at: Array) -> Array:
        points = (moved(x, i, t) for i, t in zip(index, at, strict=True))
        gradients = np.reshape(self._calls.gradients(points), (-1, x.size))
        quotients: Array = (gradients - g) / (at - x[index])[:, None]
        return quotients

    def _measure(self, x: Array, g: Array, index: Index, h: Array) -> Reading:
        at = nodes(x, index, h, self._box, BOTH_SIDES, ONE_SIDE)
        return self._read(x, g, index, at, self._quotients(x, g, index, at[:, 0]))

    def _read(
        self, x: Array, g: Array, index: Index, at: Array, near: Array
    ) -> Reading:
        far, own = (
            self._quotients(x, g, index, at[:, 1]),
            (np.arange(index.size), index),
        )
        a, b = (at - x[index, None]).T[:, :, None]
        columns = (b * near - a * far) / (b - a)
        return Reading(
            columns[own],
            g[index],
            np.abs(far[own] - near[own]),
            2 * self._calls.g_eps * np.abs(g[index] / a[:, 0]),
            (near[own] == 0) & (far[own] == 0),
            columns,
        )
