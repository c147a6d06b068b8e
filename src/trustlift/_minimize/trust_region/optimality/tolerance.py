"""When the Newton step p, with its predicted decrease δ, counts as negligible."""

import numpy as np

from ...._linalg.lazy import lazy
from ...._linalg.types import Array
from ...._problem.point import Point
from ...settings import Settings
from .curvature import ROUNDINGS, Curvature

# Shares of a variable, as powers of the precision of the user's functions: twelve and
# six digits in double precision. These define the default stop.
TIGHT, LOOSE = 0.75, 0.4
UNSEEN = 1e-2  # the share of the rounding of f that a decrease may have
_CLOSE, MINOR = 1e-11, 1e-8  # shares of f
TINY = 1e-200  # f has all but underflowed


def has_underflowed(point: Point, fall: float) -> bool:
    return -TINY < point.f < TINY and abs(point.f) < 1e-100 * fall


def is_enough(point: Point, step: Array, decrease: float, settings: Settings) -> bool:
    """Whether the user's `ftol` or `xtol` lets such a step go untaken."""
    if decrease < settings.ftol * abs(point.f):
        return True
    if not settings.xtol:
        return False
    return bool((np.abs(step) <= settings.xtol * np.minimum(point.reach, 1.0)).all())


class Tolerance:
    """Two grades, from evidence at x. `fall` is the decrease of f so far.

    Attributes
    ----------
    size
        |f|; but a gradient sees past a constant, so then only what is known to vary.
    minor
        A decrease that is minor beside f and its fall.
    """

    def __init__(
        self, point: Point, H: Curvature, fall: float, settings: Settings
    ) -> None:
        self._point, self._H, self._settings, self._fall = point, H, settings, fall
        self._eps, self.size = point.objective.eps, abs(point.f)
        if point.objective.has_gradient and fall < self.size:
            self.size = min(self.size, max(fall, H.energy(point.x)))
        self.step, self.decrease = H.newton()
        self.minor = MINOR * max(abs(point.f), fall)

    @lazy
    def converged(self) -> bool:
        """f cannot show δ, or p leaves twelve digits of every variable."""
        point, decrease = self._point, self.decrease
        return (
            decrease <= UNSEEN * self._eps * self.size
            or (decrease < TINY and has_underflowed(point, self._fall))
            or is_enough(point, self.step, decrease, self._settings)
            or self._within(TIGHT, ROUNDINGS * self._eps)
        )

    @lazy
    def close(self) -> bool:
        """δ leaves eleven digits of f, or p six digits of every variable."""
        small = self.decrease <= _CLOSE * self.size
        close = small or self._within(LOOSE, self._eps**0.5)
        # The error of H across a kink, or the rounding of x, can also keep it short.
        uncertainty = (
            self._H.gain_by_axes() + self._point.rounding_by_x if close else np.inf
        )
        return uncertainty <= 10 * self.minor

    @lazy
    def least(self) -> float:
        """A decrease that the grade which x has reached lets pass."""
        worth = min(self._H.energy(self._eps**TIGHT * self._point.x), self.minor)
        digits = 0.0 if self.converged or not self.close else _CLOSE * self.size
        return max(10 * self.decrease, worth, digits)

    def _within(self, power: float, of_others: float) -> bool:
        """The error of the larger variables reaches those that are at zero. A short
        step says nothing if f still falls steeply along it, so δ must be minor too.
        """
        if self.decrease > self.minor:
            return False
        allowed = self._H.whole_size()
        allowed *= of_others
        allowed += self._eps**power * np.abs(self._point.x)
        return bool((np.abs(self.step) <= allowed).all())
