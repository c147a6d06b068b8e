"""The radius policy. Its constants are empirical, from CUTEst and the benchmarks."""

import math

from ._problem import Step

_POOR = 0.25
_TARGET_ERROR = 0.5
_SHRINK_MOST, _SHRINK_LEAST = 0.25, 0.5
_GROW_MOST = 2.5


def reduction_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease; −inf for anything that must not be accepted."""
    if not (math.isfinite(actual) and predicted > 0):
        return -math.inf
    return actual / predicted


def next_radius(radius: float, step: Step, ratio: float, slope: float) -> float:
    """The radius after `step`, whose derivative at 0 was `slope` = gᵀp.

    It follows the length of the step, not the old radius. So an interior step is never
    tried twice, and a radius left over from long ago does not cause a rejection.
    """
    length = min(radius, step.length)
    if ratio < _POOR:
        return _shrink_factor(step, ratio, slope) * length
    # Along a curved valley the model's relative error grows with the cube of the
    # length. Doing better than predicted counts for less than doing worse.
    error = 1 - ratio if ratio < 1 else (ratio - 1) / 4
    factor = min(_GROW_MOST, math.cbrt(_TARGET_ERROR / error) if error else math.inf)
    if step.hits_boundary:
        return factor * length
    return max(radius / 2, min(radius, 2 * factor * length))


def _shrink_factor(step: Step, ratio: float, slope: float) -> float:
    """Minimise the cubic through f, its two derivatives at 0, and f at the step."""
    if ratio == -math.inf or step.value >= 0:
        return _SHRINK_MOST
    # In units of the predicted decrease: φ(t) = at + bt² + ct³, with a + b = −1.
    a = min(slope / -step.value, 0.0)
    b, c = -1 - a, 1 - ratio
    best = (math.sqrt(b * b - 3 * a * c) - b) / (3 * c)
    return min(_SHRINK_LEAST, best) if best > _SHRINK_MOST else _SHRINK_MOST
