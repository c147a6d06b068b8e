"""Entries that stand in for W in the KKT matrix, where only its products are known."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg.metrics import Metric
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from ..._problem.point import Point
from ..options import StepOptions
from . import constants as const
from .model import ModelHessian
from .units import ModelUnits


class Preconditioner:
    def __init__(self, units: ModelUnits, options: StepOptions) -> None:
        self._units, self._random, self._metric = units, options.random, options.metric
        self._even = True

    def of(self, W: Operator, point: Point, model: ModelHessian | None) -> ModelHessian:
        """W's products, with the user's norm, an earlier `model` or a diagonal."""
        if self._metric:
            model = (
                self._from_metric(self._metric(point.x), W, point.problem.m) or model
            )
        elif model:  # which may be far too stiff, and must not then lend W its size
            root = np.sqrt(model.sizes)
            z = self._random.generator.standard_normal(root.size) / root
            least, most = const.PRECONDITIONER_RANGE
            if not least < np.mean((W(z) / root) ** 2) < most:
                model = None
        return replace(model or self._diagonal(W), product=W, eps=W.eps)

    def _from_metric(self, metric: Metric, W: Operator, m: int) -> ModelHessian | None:
        """The user's `M` or `Minv`, brought to the size of W."""
        w = self._random.generator.standard_normal(W.n)
        z = metric.primal(w)
        if not (size := metric.dual_norm(W(z)) / metric.length(w, z)):
            return None
        if metric.explicit:
            M: Any = metric.entries()
            M = size * (M if isinstance(M, np.ndarray) else sparse.csr_array(M))
            return ModelHessian(M.diagonal(), M)
        if m > const.FEW_CONSTRAINTS:
            return None
        return replace(self._diagonal(W), inverse=lambda w: metric.primal(w) / size)

    def _diagonal(self, W: Operator) -> ModelHessian:
        """As large as the rows of W, from a few random products.

        It is even unless they clearly differ, since noise in it would split eigenvalues
        that were equal.
        """

        def rows(unit: Array) -> Array:
            probes = (
                self._random.generator.standard_normal((const.DIAGONAL_PROBES, W.n))
                * unit
            )
            sizes: Array = np.sqrt(np.mean([W(z) ** 2 for z in probes], axis=0))
            return sizes / unit

        d, middle = self._units.unit[: W.n], 0.0
        if self._even and (sizes := rows(np.ones(W.n))).any():
            low, middle, high = np.quantile(sizes[sizes > 0], const.ROW_QUANTILES)
            self._even = high < const.UNEVEN_DIAGONAL * low
        if not self._even:
            sizes = rows(d)
        diagonal = np.where(sizes > 0, middle, 0.0) if self._even else sizes
        return ModelHessian(
            sizes,
            np.maximum(diagonal, const.MIN_PRECONDITIONER * self._units.f_unit / d / d),
        )
