"""A damped BFGS model of W, whose first matrix is learnt along with it."""

import math

import numpy as np

from ..._linalg.blas import dot
from ..._linalg.types import Array
from ..._problem.hessians.bfgs import DAMPING, damped
from ..._problem.hessians.limited_bfgs import LimitedBFGS
from ..._quadratic.kkt.model import ModelHessian
from . import constants as const


class QuasiNewtonModel:
    """The `LimitedBFGS` matrix from a diagonal D that suits its pairs.

    D is the ratio of the changes of gradient to the steps, variable by variable. So it
    has the right units, and is exact for a separable function. Where differences have
    measured the diagonal of W, that is D.
    """

    def __init__(self, n: int) -> None:
        self.pairs = LimitedBFGS(
            n, min(max(const.BFGS_ENTRIES // n, const.MIN_PAIRS), const.MAX_PAIRS)
        )
        self._latest: ModelHessian | None = None

    def clear(self) -> None:
        self.pairs.clear()
        self._latest = None

    def update(self, s: Array, y: Array) -> None:
        if self._latest is None:
            return
        image = self._latest.times(s)
        if dot(s, y) < DAMPING * dot(s, image):
            y = damped(s, y, image)
        # Where W is indefinite or 0, a y at right angles to s would make B too stiff.
        if (curvature := dot(s, y)) > 0:
            D = self._latest.matrix
            sDs, yDy = dot(s, D * s), dot(y, y / D)
            if (lack := const.MIN_COSINE * math.sqrt(sDs * yDy) - curvature) > 0:
                y = y + lack / sDs * D * s
        if 1e-290 < (curvature := dot(s, y)) < np.inf:
            root = math.sqrt(curvature)
            self.pairs.add(s / root, y / root)

    def hessian(
        self, unit: Array, f_unit: float, measured: Array | None
    ) -> ModelHessian:
        """Before any pair, a step of one `unit` is worth one `f_unit`."""
        found = self._from_pairs(unit, measured) if self.pairs.count else None
        self._latest = found or ModelHessian.of_diagonal(
            _informed(measured, f_unit / unit / unit, 1.0)
        )
        return self._latest

    def _from_pairs(self, unit: Array, measured: Array | None) -> ModelHessian | None:
        S, Y = self.pairs.pairs()  # each has sᵀy = 1
        weights = const.PAIR_DECAY ** np.arange(len(S) - 1.0, -1, -1)
        rises, runs = weights @ (Y * unit) ** 2, weights @ (S / unit) ** 2
        ratio = (rises + const.PRIOR_WEIGHT * rises.mean()) / (
            runs + const.PRIOR_WEIGHT * runs.mean()
        )
        D = _informed(
            measured, np.sqrt(ratio) / unit / unit, const.UNMEASURED_CURVATURE
        )
        if not (matrix := self.pairs.matrix_from(D)):
            return None
        U, A = matrix.factors()
        diagonal = D + (U * U).sum(axis=0) - (A * A).sum(axis=0)
        signs = np.repeat([1.0, -1.0], [len(U), len(A)])
        return ModelHessian(np.abs(diagonal), D, np.concatenate([U, A]), signs)


def _informed(measured: Array | None, guess: Array, share: float) -> Array:
    """The measured diagonal, and a `share` of the guess where that is 0."""
    if measured is None:
        return guess
    return np.where(measured > 0, measured, share * guess)
