"""Measure a step's decrease, even where it lies below the rounding of f."""

import math

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import dot
from .._linalg.checks import NonFiniteError
from .._linalg.types import EPS
from .lookout import noise_along
from .model import Model
from .radius import reduction_ratio

# All empirical. f is taken to be right to this many roundings, until this many
# rejections in a row suggest that it is a difference of much larger terms. Then its
# noise is measured.
_ROUNDINGS = 20
_SUSPICIOUS_REJECTIONS = 4
_EXPLAINED = 0.1  # it counts if it explains this share of the latest failure
# Steps below the rounding of f that may fail to lower ‖g‖ before we give up.
_PATIENCE = 15


class Referee:
    """Judges each trial point, and notices when no progress is left to make."""

    def __init__(self, f: float, eta: float) -> None:
        self._eta = eta
        self._lowest_f, self._first_f = f, abs(f)
        self._lowest_g = math.inf
        self._hidden = 0.0  # the noise of f, where it exceeds the rounding
        self._idle = 0
        self.rejections = 0

    @property
    def stalled(self) -> bool:
        return self._idle > _PATIENCE

    def forget_gradients(self) -> None:
        self._lowest_g, self._idle = math.inf, 0

    def restart(self, f: float) -> None:
        self._lowest_f, self.rejections = f, 0
        self.forget_gradients()

    def judge(self, model: Model, trial: Model, step: Step) -> tuple[float, bool]:
        """The reduction ratio, and whether it accepts `trial`."""
        here, there, objective = model.point, trial.point, model.point.objective
        actual, predicted = here.f - there.f, -step.value
        self._update_noise(here, step, actual)
        noise = _ROUNDINGS * objective.noise(here.f) + self._hidden
        ratio, grain = reduction_ratio(actual, predicted), 0.0
        if not 0.5 < ratio < 1.5:  # rounding x + p changes f too
            sizes = np.abs(here.x) * (step.x != 0)
            grain = _ROUNDINGS * objective.calls.f_eps * dot(np.abs(here.g), sizes)
            noise += grain
        blind = 0 < predicted <= noise and abs(there.f - self._lowest_f) <= noise
        if blind:
            # The trapezoid rule needs no values of f, and is exact for a quadratic.
            actual = -0.5 * dot(here.g + there.g, there.x - here.x)
            ratio = reduction_ratio(actual, predicted)
        if ratio > self._eta and fails_on_a_bound(there):
            ratio = -math.inf
        accepted = ratio > self._eta
        self.rejections = 0 if accepted else self.rejections + 1
        if accepted:
            self._lowest_f = min(self._lowest_f, there.f)
        if accepted and (not blind or trial.g_norm < 0.99 * self._lowest_g):
            self._lowest_g, self._idle = trial.g_norm, 0
        elif predicted <= noise:
            # A step to the boundary is a start, if gradients see further than f.
            sighted = objective.calls.has_gradient and predicted > grain
            self._idle += not (sighted and accepted and step.hits_boundary)
        return ratio, accepted

    def _update_noise(self, here: Point, step: Step, actual: float) -> None:
        predicted = -step.value
        if self.rejections and self.rejections % _SUSPICIOUS_REJECTIONS == 0:
            noise = _ROUNDINGS * noise_along(here, step.x / 1024)
            if noise < _EXPLAINED * abs(actual - predicted):
                noise = 0.0  # a kink or a steep rise, at a scale soon left behind
            if actual == 0:  # f is coarser than this step, unless it is a plateau
                noise = min(256 * predicted, 1e-7 * self._first_f + _ROUNDINGS * EPS)
            self._hidden = max(self._hidden, noise)
        elif abs(actual - predicted) < 0.1 * predicted:  # f has seen this step clearly
            self._hidden = min(self._hidden, predicted / 4)


def fails_on_a_bound(point: Point) -> bool:
    """Whether the gradient is not finite on a bound, as that of x·log x is at 0."""
    box = point.objective.box
    if box is None or box.inside(point.x)[box.lower < box.upper].all():
        return False
    try:
        _ = point.g
    except NonFiniteError:
        return True
    return False
