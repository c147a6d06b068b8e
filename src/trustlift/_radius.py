"""The radius policy. Its constants are empirical, from CUTEst and the benchmarks."""

import math

from ._problem import Step

_POOR, _GOOD = 0.25, 0.75
_SHRINK_MOST, _SHRINK_LEAST = 0.1, 0.5
_GROW, _GROW_FAST = 2.0, 4.0
_EXACT = 0.05


def reduction_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease; −inf for anything that must not be accepted."""
    if not (math.isfinite(actual) and predicted > 0):
        return -math.inf
    return actual / predicted


def next_radius(radius: float, step: Step, ratio: float, slope: float) -> float:
    """The radius after `step`, whose derivative at 0 was `slope` = gᵀp.

    A poor step shrinks the region from the step's own length, so that an interior
    step is never tried twice.
    """
    if ratio < _POOR:
        return _shrink_factor(step, ratio, slope) * min(radius, step.length)
    if ratio > _GOOD and step.hits_boundary:
        return radius * (_GROW_FAST if abs(ratio - 1) < _EXACT else _GROW)
    return radius


def _shrink_factor(step: Step, ratio: float, slope: float) -> float:
    """Minimise the cubic through f, its two derivatives at 0, and f at the step."""
    if ratio == -math.inf or step.value >= 0:
        return 0.25
    # In units of the predicted decrease: φ(t) = at + bt² + ct³, with a + b = −1.
    a = min(slope / -step.value, 0.0)
    b, c = -1 - a, 1 - ratio
    best = (math.sqrt(b * b - 3 * a * c) - b) / (3 * c)
    return min(_SHRINK_LEAST, best) if best > _SHRINK_MOST else _SHRINK_MOST
