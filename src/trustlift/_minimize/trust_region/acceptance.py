"""Accept or reject a trial point. No other code lets f rise, or sees a stall."""

import math

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot
from ..._optimality.active_set import fails_on_a_bound
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from ..._quadratic.box.units import Units
from ..settings import Settings
from . import constants as const


def reduction_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease; −inf for anything that must not be accepted."""
    if not (math.isfinite(actual) and predicted > 0):
        return -math.inf
    return actual / predicted


class AcceptanceTest:
    """f never rises by more than its noise, nor ever above its start.

    Below the noise, a step is judged by the gradients at its two ends. The noise is
    taken to be the rounding of f. It is measured once f and the gradients disagree on a
    short step, or f has refused several.

    Attributes
    ----------
    gain
        The decrease by the latest trial: that of f, or else by the gradients.
    noise
        That of f, if it has been measured at about its present level; or else 0.
    rejections, stalled
        How many steps in a row were refused, and whether more would be in vain.
    """

    def __init__(self, point: Point, settings: Settings, units: Units) -> None:
        self._eta, self._units = settings.eta, units
        self._has_gradient, self._size = point.objective.has_gradient, abs(point.f)
        # To meet the user's own gtol, f may have to end a rounding above its start.
        self._ceiling = point.f if settings.gtol is None else math.inf
        self._start, self._measured_at, self.noise = point.f, point.f, 0.0
        self._next_measurement = math.inf  # the predicted decrease that allows one
        self.restart(point.f)

    def restart(self, f: float) -> None:
        """Forget the failures so far, because the point or its model has changed."""
        self._lowest_f, self._lowest_slope = f, math.inf
        if abs(self._measured_at - f) > const.NOISE_RANGE * self.noise:
            self.noise = 0.0
        self.rejections, self._idle, self.stalled = 0, 0, False

    def allows(self, here: Point, there: Point, noise: float) -> bool:
        """Whether f is no higher `there`, but for this noise."""
        most = min(self._lowest_f, here.f) + NOISE_MARGIN * max(noise, here.rounding)
        return -math.inf < there.f <= min(most, self._ceiling)

    def judge(
        self, here: Point, there: Point, step: Step, patience: float
    ) -> tuple[float, bool]:
        """The reduction ratio, and whether it accepts the trial point.

        It may take `patience` steps of this kind to lower the gradient.
        """
        actual, predicted = here.f - there.f, -step.value
        ratio = reduction_ratio(actual, predicted)
        below_noise, self.gain = False, actual
        unclear = not const.CLEAR_RATIOS[0] < ratio < const.CLEAR_RATIOS[1]
        refused = unclear and self.rejections == const.SUSPICIOUS_REJECTIONS - 1
        if refused or self._disagrees(here, there, predicted, ratio):
            self.noise, self._measured_at = here.noise, here.f
            self._next_measurement = predicted / const.NOISE_RANGE
        if unclear or actual < self.noise:
            noise = max(self.noise, here.rounding)
            # A value that is rounded for print stays level far beyond its noise.
            size = abs(here.f) or self._size
            level = self._has_gradient and not actual and predicted < size
            below_noise = level or max(predicted, actual) <= NOISE_MARGIN * noise
            if below_noise and self.allows(here, there, noise):
                self.gain = _by_gradients(here, there)
                ratio = reduction_ratio(self.gain, predicted)
        if ratio > self._eta and fails_on_a_bound(there):
            ratio = -math.inf
        if (accepted := ratio > self._eta) and not below_noise:
            self.restart(there.f if there.f < self._lowest_f else self._lowest_f)
            return ratio, True
        self.rejections = 0 if accepted else self.rejections + 1
        if below_noise and accepted and (self._flattens(there) or patience == math.inf):
            self._idle = 0
        elif below_noise:  # differences of f see little more than f does
            self._idle += 1 if self._has_gradient else const.STEP_WITHOUT_GRADIENT
        lost = not accepted and there.f == here.f and np.array_equal(there.x, here.x)
        self.stalled = (
            lost
            or (below_noise and _has_no_visible_slope(there))
            or self._idle > max(const.MAX_STEPS_IN_NOISE, patience)
            or self.rejections > const.MAX_REJECTIONS
        )
        return ratio, accepted

    def _disagrees(
        self, here: Point, there: Point, predicted: float, ratio: float
    ) -> bool:
        """Whether f and its gradients do, on a step that is too short for a cubic term
        to explain it. No gradient is bought for this.
        """
        small = const.SMALL_DECREASE * min(abs(here.f), self._start - here.f)
        if not (self._has_gradient and predicted < min(small, self._next_measurement)):
            return False
        free = ratio > self._eta or (here.objective.joint and ratio > -math.inf)
        if not free or self.noise > here.rounding or fails_on_a_bound(there):
            return False
        miss = abs(here.f - there.f - _by_gradients(here, there))
        return miss > max(const.DISAGREEMENT * predicted, NOISE_MARGIN * here.rounding)

    def _flattens(self, point: Point) -> bool:
        """Whether the gradient shows the progress that f cannot."""
        slope = self._units.slope_of(point.projected_gradient)
        if lower := slope < const.GRADIENT_DECREASE * self._lowest_slope:
            self._lowest_slope = slope
        return lower


def _by_gradients(here: Point, there: Point) -> float:
    """The decrease by the trapezoid rule, which is exact for a quadratic."""
    return -0.5 * dot(here.g + there.g, there.x - here.x)


def _has_no_visible_slope(point: Point) -> bool:
    """Whether its central differences show nothing but the rounding of f."""
    if (stencil := point.known("stencil")) is None:
        return False
    slopes = np.abs(point.projected_gradient[point.problem.movable])
    return bool((slopes * stencil.steps <= point.rounding).all())
