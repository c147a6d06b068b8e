"""The radius policy. Its constants are empirical, from CUTEst and the benchmarks."""

import math

from ..._engines.interface import Step

FIRST_CHANGE = 0.5  # in units of size, so that the first step changes no sign
POOR = 0.25  # a ratio below this shrinks the region
_TARGET_ERROR = 0.6  # the next step aims at this value of 1 − ratio
_SHRINK_MOST, _SHRINK_LEAST = 0.25, 0.5
_GROW_MOST = 100.0
_SECANT_SHRINK = 0.2
_SECANT_POOR, _SECANT_GOOD = 0.15, 0.6  # ratios, with the growth above each
_SECANT_GROWTH = 1.5, 4.0
# A radius that bounds relative changes grows slowly, or a fit may jump its basin;
# unless the next step's error should still be below this.
_GROW_CAUTIOUSLY, _EXACT = 2.5, 1e-3
_CEILING = 0.6  # the share of a poor step's length that the radius stays under
_CEILING_GROWTH = 0.15  # the k-th success since then lifts that by k times this


def reduction_ratio(actual: float, predicted: float) -> float:
    """Actual over predicted decrease; −inf for anything that must not be accepted."""
    if not (math.isfinite(actual) and predicted > 0):
        return -math.inf
    return actual / predicted


class Radius:
    """The radius, which follows the length of the steps rather than its own past.

    So an interior step is never tried twice, and a radius left over from long ago
    does not cause a rejection.

    Attributes
    ----------
    value
        In the units of the moment. NaN until there is one.
    untried
        Whether no step has been accepted yet.
    """

    def __init__(self) -> None:
        self.value, self.untried = math.nan, True
        self._ceiling = math.inf
        self._successes = 0
        self._wanted = self._good = 0.0

    def rescale(self, factor: float) -> None:
        """Go on in units that make lengths `factor` times as large."""
        self.value *= factor
        self._ceiling *= factor
        self._wanted *= factor
        self._good *= factor

    def update(self, step: Step, ratio: float, slope: float, cautious: bool) -> None:
        """Learn from `step`, along which f has the slope gᵀp."""
        length = min(self.value, step.length)
        if ratio < POOR:
            self.value = _shrink_factor(step, ratio, slope) * length
            # Without a ceiling, growth and rejection alternate for the whole run.
            self._ceiling, self._successes = _CEILING * length, 0
            return
        self.untried, self._good = False, length
        # Along a curved valley the model's relative error grows with the cube of the
        # length. Doing better than predicted counts for less, and never shrinks.
        error = 1 - ratio if ratio < 1 else min((ratio - 1) / 4, 0.99 * _TARGET_ERROR)
        error = error or 1e-9
        growth = min(_GROW_MOST, math.cbrt(_TARGET_ERROR / error))
        if cautious:
            growth = min(growth, max(_GROW_CAUTIOUSLY, math.sqrt(_EXACT / error)))
        wanted = length * growth
        recent, self._wanted = max(wanted, self._wanted), wanted
        if not step.hits_boundary:
            # Truncated steps alternate between long and short, so look at two.
            wanted = max(self.value / 2, min(self.value, 2 * recent))
        self.value = min(wanted, self._ceiling)
        self._successes += 1
        self._ceiling *= 1 + _CEILING_GROWTH * self._successes

    def update_for_secant(
        self, step: Step, ratio: float, slope: float, cap: float
    ) -> None:
        """A secant model learns from each step, so its last error says less about the
        next. The radius then acts as a line search does, and lets most steps be whole.
        """
        length = step.length if step.length < self.value else self.value
        if ratio < _SECANT_POOR:
            # The minimum of the parabola through f, its slope, and f at the step.
            actual = ratio * step.value
            best = slope / (2 * (slope - actual)) if actual > slope else 0.0
            self.value = min(max(best, _SECANT_SHRINK), _SHRINK_LEAST) * length
            return
        self.untried, self._good = False, length
        wanted = _SECANT_GROWTH[bool(ratio > _SECANT_GOOD)] * length
        wanted = wanted if 2 * wanted > self.value else self.value / 2
        self.value = wanted if wanted < cap else max(cap, length)

    def reopen(self, length: float = 0.0) -> None:
        """Forget the failures so far, because the model has changed.

        The radius is then at least the last good step, and `length`.
        """
        if not (self.untried and self.value > 0):
            self.value = max(max(self._good, length) or math.nan, self.value)
        self._ceiling = math.inf


def _shrink_factor(step: Step, ratio: float, slope: float) -> float:
    """Minimise the cubic through f, its two derivatives at 0, and f at the step."""
    if ratio == -math.inf or step.value >= 0:
        return _SHRINK_MOST
    # In units of the predicted decrease: φ(t) = at + bt² + ct³, with a + b = −1.
    a = min(slope / -step.value, 0.0)
    b, c = -1 - a, 1 - ratio
    best = (math.sqrt(b * b - 3 * a * c) - b) / (3 * c)
    return min(_SHRINK_LEAST, best) if best > _SHRINK_MOST else _SHRINK_MOST
