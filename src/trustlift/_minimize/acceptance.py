"""Measure a step's decrease, even where it lies below the rounding of f."""

import math

from .._engines.interface import Step
from .._linalg.blas import dot
from .._subproblem.model import Model
from .radius import reduction_ratio

# All empirical. f is taken to be right to this many roundings, until this many
# rejections in a row suggest that it is a difference of much larger terms.
_ROUNDINGS = 20
_SUSPICIOUS_REJECTIONS = 4
_SUSPECTED_NOISE = 1e-7
# Steps below the rounding of f that may fail to lower ‖g‖ before we give up.
_PATIENCE = 15


class Referee:
    """Judges each trial point, and notices when no progress is left to make."""

    def __init__(self, f: float, eta: float) -> None:
        self._eta = eta
        self._lowest_f = f
        self._lowest_g = math.inf
        self._suspect = False
        self._idle = 0
        self._rejections = 0

    @property
    def stalled(self) -> bool:
        return self._idle > _PATIENCE

    def forget_gradients(self) -> None:
        self._lowest_g, self._idle = math.inf, 0

    def judge(
        self, model: Model, trial: Model, step: Step, f_eps: float
    ) -> tuple[float, bool]:
        """The reduction ratio, and whether it accepts `trial`."""
        actual, predicted = model.f - trial.f, -step.value
        noise = _ROUNDINGS * f_eps * abs(model.f)
        hidden = _SUSPECTED_NOISE * abs(model.f) + _ROUNDINGS * f_eps
        if self._rejections >= _SUSPICIOUS_REJECTIONS:
            self._suspect |= predicted <= hidden and abs(actual) <= hidden
        if self._suspect:
            noise += hidden
        ratio = reduction_ratio(actual, predicted)
        blind = 0 < predicted <= noise and abs(trial.f - self._lowest_f) <= noise
        if blind:
            # The trapezoid rule needs no values of f, and is exact for a quadratic.
            actual = -0.5 * (dot(model.g, step.x) + dot(trial.g, step.x))
            ratio = reduction_ratio(actual, predicted)
        accepted = ratio > self._eta
        self._rejections = 0 if accepted else self._rejections + 1
        if accepted:
            self._lowest_f = min(self._lowest_f, trial.f)
        if accepted and (not blind or trial.g_norm < 0.99 * self._lowest_g):
            self._lowest_g, self._idle = trial.g_norm, 0
        elif predicted <= noise and not (accepted and step.hits_boundary):
            self._idle += 1
        return ratio, accepted
