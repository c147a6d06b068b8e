"""A damped BFGS model of W, whose first matrix is learnt along with it."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._derivatives.secant import damped
from .._linalg.blas import dot
from .._linalg.types import Array
from .model import Curvature

_ENTRIES = 20_000  # the steps that are kept have about so many in all
_FADE = 0.8  # each pair weighs this share of the next in D
_PRIOR = 0.1  # the weight of the mean of all the variables
_COSINE = 0.01  # the least between a step and its change of gradient, in D's norm
_STRAIGHT = 1e-3  # the share of D that is left where no curvature was measured


class Secant:
    """B = D + UUᵀ − AAᵀ, from the latest pairs (Byrd, Nocedal and Schnabel, 1994).

    The diagonal D is the ratio of the changes of gradient to the steps, variable by
    variable. So it has the right units, and is exact for a separable function. Where
    differences have measured the diagonal of W, that is D.
    """

    def __init__(self, n: int) -> None:
        self.capacity = min(max(_ENTRIES // n, 10), 50)
        self._steps, self._changes = np.zeros((0, n)), np.zeros((0, n))
        self._latest: Curvature | None = None

    def __len__(self) -> int:
        return len(self._steps)

    def clear(self) -> None:
        self._steps, self._changes = self._steps[:0], self._changes[:0]
        self._latest = None

    def add(self, step: Array, change: Array) -> None:
        if self._latest is None:
            return
        image = self._latest.times(step)
        rise, expected = dot(step, change), dot(step, image)
        # Powell's damping; but the first pair is what tells how stiff B should be.
        if rise < (0.2 if len(self) else 1e-4) * expected:
            change = damped(step, change, image)
        if (rise := dot(step, change)) > 0:
            D = self._latest.matrix
            run, lift = dot(step, D * step), dot(change, change / D)
            if (lack := _COSINE * math.sqrt(run * lift) - rise) > 0:
                change = change + lack / run * D * step
        if 1e-290 < (rise := dot(step, change)) < np.inf:
            kept, root = slice(1 - self.capacity, None), math.sqrt(rise)
            self._steps = np.vstack([self._steps[kept], step / root])
            self._changes = np.vstack([self._changes[kept], change / root])

    def model(
        self, unit: Array, force: float, measured: Array | None = None
    ) -> Curvature:
        """Before any pair, a step of one `unit` is worth one `force`."""
        while len(self._steps) and not (model := self._from_pairs(unit, measured)):
            half = len(self._steps) // 2 + 1
            self._steps, self._changes = self._steps[half:], self._changes[half:]
        if not len(self._steps):
            model = Curvature.of_diagonal(_informed(measured, force / unit / unit, 1.0))
        assert model is not None
        self._latest = model
        return model

    def _from_pairs(self, unit: Array, measured: Array | None) -> Curvature | None:
        """None if rounding has made them dependent. Each pair has sᵀy = 1."""
        S, Y = self._steps, self._changes
        weights = _FADE ** np.arange(len(S) - 1.0, -1, -1)
        rises, runs = weights @ (Y * unit) ** 2, weights @ (S / unit) ** 2
        ratio = (rises + _PRIOR * rises.mean()) / (runs + _PRIOR * runs.mean())
        D = _informed(measured, np.sqrt(ratio) / unit / unit, _STRAIGHT)
        DS, L = S * D, np.tril(S @ Y.T, -1)
        R, failed = dpotrf(DS @ S.T + L @ L.T, lower=1)
        if failed or not (R.diagonal() ** 2 > 1e-12 * (R * R).sum(axis=1)).all():
            return None
        A = dtrtri(R, lower=1)[0] @ (DS + L @ Y)
        diagonal = D + (Y * Y).sum(axis=0) - (A * A).sum(axis=0)
        signs = np.repeat([1.0, -1.0], len(S))
        return Curvature(np.abs(diagonal), D, np.concatenate([Y, A]), signs)


def _informed(measured: Array | None, guess: Array, share: float) -> Array:
    """The measured diagonal, and a `share` of the guess where that is 0."""
    if measured is None:
        return guess
    return np.where(measured > 0, measured, share * guess)
