"""The Hessian of a small problem, column by column from differences of its gradient."""

from functools import partial

import numpy as np

from .._linalg.box import Box
from .._linalg.checks import quiet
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
        self._diagonal = np.zeros(x.size)  # of the Hessian that is being formed

    @quiet
    def hessian(self, x: Array, g: Array, careful: bool) -> Formed:
        index, steps, eps = movable(self._box, x), self.steps, self._calls.g_eps
        if careful:
            steps = StepSizes(steps.follow(x, True) / steps.relative, eps ** (1 / 3), 1)
        at = nodes(x, index, steps.follow(x)[index], self._box, BOTH_SIDES, ONE_SIDE)
        columns = np.zeros((x.size, x.size))
        columns[index] = self._quotients(x, g, index, at[:, 0])
        self._diagonal = np.abs(columns.diagonal())
        error = steps.relative * self._diagonal
        rows = np.isin(index, steps.stale(x, columns.diagonal()))
        if (stale := index[rows]).size:
            first = self._read(x, g, stale, at[rows], columns[stale])
            tolerance = eps ** (1 / 4 if careful else 1 / 3)
            best = steps.tune(x, stale, first, partial(self._measure, x, g), tolerance)
            columns[stale] = best.samples
        if careful and stale.size:
            self.steps.h = steps.h * (self.steps.relative / steps.relative)
            # Extrapolation squares the relative error.
            share = best.disagreement / (np.abs(best.curvature) + best.error + 1e-300)
            error[index] = best.rounding + best.disagreement * share
            error[index] += 0.25 * steps.relative**2 * np.abs(best.curvature)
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
        far = self._quotients(x, g, index, at[:, 1])
        own = (np.arange(index.size), index)
        a, b = (at - x[index, None]).T[:, :, None]
        columns = (b * near - a * far) / (b - a)
        # A long step may spoil the rest of a column, though it suits the diagonal.
        share = np.abs(columns[own])[:, None] / self._diagonal
        telling = (share < np.inf) & (
            columns**2 * share < 100 * columns[own][:, None] ** 2
        )
        others = np.where(telling, np.abs(far - near) * np.sqrt(share), 0.0).max(axis=1)
        return Reading(
            columns[own],
            g[index],
            np.maximum(np.abs(far[own] - near[own]), 0.1 * others),
            2 * self._calls.g_eps * np.abs(g[index] / a[:, 0]),
            (near[own] == 0) & (far[own] == 0),
            columns,
        )
