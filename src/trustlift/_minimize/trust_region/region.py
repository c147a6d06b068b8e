"""The radius of the trust region, and how each step changes it."""

import math

from ..._engines.interface import Step
from ..._linalg.blas import norm
from ..._linalg.types import Array
from ..._problem.point import Point
from ..._quadratic.box.constants import POOR_RATIO
from ..._quadratic.box.units import Units
from ..settings import Settings
from . import constants as const


class TrustRegion:
    """The radius follows the length of the steps rather than its own past.

    So an interior step is never tried twice, and a radius left over from long ago
    does not cause a rejection.

    Attributes
    ----------
    radius, unit
        The radius, which is NaN until there is one, and the units that it is in.
    longest
        The user's limit on a step, in the user's units.
    untried
        Whether no step has been good yet.
    latest
        The latest move, unless memory is short.
    """

    def __init__(self, units: Units, settings: Settings) -> None:
        self._units, self._settings = units, settings
        self.radius, self.unit, self.untried = math.nan, units.unit, True
        self.longest = settings.initial_radius or settings.max_radius
        self.latest: Array | None = None
        self._ceiling, self._successes, self._wanted = math.inf, 0, 0.0
        self._good = 0.0  # the length of the last good step

    @property
    def given(self) -> float | None:
        """The user's first radius, for as long as it holds."""
        return self._settings.initial_radius if self.untried else None

    @property
    def plain_radius(self) -> float:
        """In the user's units, along the latest move."""
        step = self.unit if self.latest is None else self.latest
        if math.isnan(self.radius):
            return self.given or 1.0
        if self.unit is None or step is None or not (length := norm(step / self.unit)):
            return self.radius
        return self.radius * norm(step) / length

    def open(self, radius: float) -> None:
        """Set the first radius."""
        self.radius = radius

    def limit(self, radius: float) -> None:
        self.radius = min(self.radius, radius)

    def follow(self, step: Array | None) -> None:
        self.latest = step

    def adopt_units(self) -> None:
        """Go on in new units with the same radius, which bounds relative changes."""
        self.unit = self._units.unit

    def restate(self, point: Point) -> None:
        """Go on in new units, with the same reach along the latest move."""
        old, step = self.unit, self.latest
        self.unit = self._units.unit
        if step is None:
            step = point.projected_gradient * (1.0 if old is None else old * old)
        if before := norm(step if old is None else step / old):
            factor = self._units.length_of(step) / before
            self.radius *= factor
            self._ceiling *= factor
            self._wanted *= factor
            self._good *= factor

    def blames_derivatives(self, rejections: int) -> bool:
        """Whether so many in a row blame the derivatives. A first step has no scale,
        and rejections are how it finds one.
        """
        return rejections % (const.SUSPICIOUS_REJECTIONS * (1 + self.untried)) == 0

    def update(self, step: Step, ratio: float, slope: float) -> None:
        """Learn from a step on true curvature, along which f has the slope gᵀp."""
        length = min(self.radius, step.length)
        if ratio < POOR_RATIO:
            self.radius = _shrink_factor(step, ratio, slope) * length
            # Without a ceiling, growth and rejection alternate for the whole run.
            self._ceiling, self._successes = const.CEILING * length, 0
            return
        self._succeed(length)
        # Along a curved valley the model's relative error grows with the cube of the
        # length. Doing better than predicted counts for less, and never shrinks.
        excess = min(const.EXCESS_WEIGHT * (ratio - 1), 0.99 * const.TARGET_ERROR)
        error = (1 - ratio if ratio < 1 else excess) or 1e-9
        growth = min(const.MAX_GROWTH, math.cbrt(const.TARGET_ERROR / error))
        if self._units.by_size:
            growth = min(
                growth,
                max(
                    const.MAX_RELATIVE_GROWTH, math.sqrt(const.NEGLIGIBLE_ERROR / error)
                ),
            )
        wanted = length * growth
        recent, self._wanted = max(wanted, self._wanted), wanted
        if not step.hits_boundary:
            # Truncated steps alternate between long and short, so look at two.
            wanted = max(self.radius / 2, min(self.radius, 2 * recent))
        self.radius = min(wanted, self._ceiling)
        self._successes += 1
        self._ceiling *= 1 + const.CEILING_GROWTH * self._successes

    def update_for_bfgs(self, step: Step, ratio: float, slope: float) -> None:
        """A BFGS model learns from each step, so its last error says less about the
        next. The radius then acts as a line search does, and lets most steps be whole.
        """
        length = step.length if step.length < self.radius else self.radius
        if ratio < const.BFGS_POOR_RATIO:
            self.radius = _shrink_factor(step, ratio, slope) * length
            return
        self._succeed(length)
        wanted = const.BFGS_GROWTH[bool(ratio > const.BFGS_GOOD_RATIO)] * length
        self.radius = wanted if 2 * wanted > self.radius else self.radius / 2

    def jump(self, length: float) -> None:
        """A move of this length was found by other means."""
        self._succeed(max(self._good, length))
        self.reopen()

    def reopen(self) -> None:
        """Forget the failures since the last good step, as the model has changed."""
        if not (self.untried and self.radius > 0):
            self.radius = max(self._good or math.nan, self.radius)
        self._ceiling = math.inf

    def _succeed(self, length: float) -> None:
        self.untried, self.longest = False, self._settings.max_radius
        self._good = length


def _shrink_factor(step: Step, ratio: float, slope: float) -> float:
    """Minimise the cubic through f, its two derivatives at 0, and f at the step."""
    if ratio == -math.inf or step.value >= 0:
        return const.MIN_SHRINK
    # In units of the predicted decrease: φ(t) = at + bt² + ct³, with a + b = −1.
    a = min(slope / -step.value, 0.0)
    b, c = -1 - a, 1 - ratio
    best = (math.sqrt(b * b - 3 * a * c) - b) / (3 * c)
    return min(const.MAX_SHRINK, best) if best > const.MIN_SHRINK else const.MIN_SHRINK
