"""When the Newton step p, with its predicted decrease δ, counts as negligible."""

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.blas import norm
from ..._linalg.lazy import lazy
from ..._linalg.types import Array
from ..settings import Settings
from .curvature import Curvature

# All empirical. Shares of a variable, as powers of the precision of the user's
# functions: 2e-12 and 5e-7 in double precision.
TIGHT, LOOSE = 0.75, 0.4
UNSEEN = 1e-2  # the share of the rounding of f that a decrease may have
_CLOSE, _MINOR = 1e-11, 1e-8  # shares of f
_MOST = 0.01  # a decrease above this share of f may be on its way to f = 0
_ROUNDINGS = 32
_TINY = 1e-200  # f has all but underflowed


def has_underflowed(point: Point, fall: float) -> bool:
    return abs(point.f) < min(_TINY, 1e-100 * fall)


def is_enough(point: Point, step: Array, decrease: float, settings: Settings) -> bool:
    """Whether the user's `ftol` or `xtol` lets such a step go untaken."""
    if decrease < settings.ftol * abs(point.f):
        return True
    if not settings.xtol:
        return False
    sizes = np.minimum(point.objective.sizes.reach(point.x), 1.0)
    return bool((np.abs(step) <= settings.xtol * sizes).all())


class Tolerance:
    """The named cases, all from evidence at x.

    `fall`, the decrease of f so far, can only tighten them: with a gradient, a large
    constant in f is no reason to stop early.
    """

    def __init__(
        self, point: Point, curvature: Curvature, fall: float, settings: Settings
    ) -> None:
        self._point, self._curvature, self._settings = point, curvature, settings
        self._eps, sighted = point.objective.eps, point.objective.calls.has_gradient
        self._f = min(abs(point.f), fall) if sighted else abs(point.f)
        self._fall = fall
        self.step, self.decrease = curvature.newton()

    @lazy
    def converged(self) -> bool:
        """f cannot show the decrease, or p leaves twelve digits of every variable."""
        unseen = self.decrease <= UNSEEN * self._eps * self._f
        unseen |= has_underflowed(self._point, self._fall) and self.decrease < _TINY
        enough = is_enough(self._point, self.step, self.decrease, self._settings)
        return unseen or enough or self._within(self._tight, _CLOSE)

    @lazy
    def close(self) -> bool:
        """p leaves six digits of every variable, or δ eleven digits of f."""
        small = self.decrease <= _CLOSE * self._f
        return small or self._within(self._allowed(LOOSE, self._eps**0.5), _MINOR)

    @property
    def least(self) -> float:
        """A decrease below this is one that these tolerances have let pass."""
        worth = min(self._curvature.energy(self._tight), self.minor)
        return max(10 * self.decrease, worth)

    @property
    def least_if_singular(self) -> float:
        """Nor does one matter that eight digits of x and sixteen of the fall hide."""
        worth = min(self._curvature.energy(self._point.x), self._fall)
        return max(self.least, self._eps * worth)

    @property
    def is_slight(self) -> bool:
        """Whether δ is minor; or f is 0, so that nothing is."""
        return self.decrease <= self.minor or self._point.f == 0

    @property
    def pulled(self) -> Array:
        """The entries of x whose way to 0 is steep, whatever the curvature says."""
        x = self._point.x
        return np.where(self._point.projected_gradient * x > self.minor, x, 0.0)

    @property
    def minor(self) -> float:
        return _MINOR * max(abs(self._point.f), self._fall)

    @property
    def _tight(self) -> Array:
        return self._allowed(TIGHT, _ROUNDINGS * self._eps)

    def _allowed(self, power: float, of_others: float) -> Array:
        """The error of the larger variables reaches those that are at zero."""
        point, unit = self._point, self._curvature.unit
        x, reach = point.x, point.objective.sizes.reach(point.x)
        others = norm(x) if unit is None else unit * norm(x / unit)
        allowed: Array = np.minimum(others, reach, out=reach)
        allowed *= of_others
        allowed += self._eps**power * np.abs(x)
        return allowed

    def _within(self, allowed: Array, minor: float) -> bool:
        """A short step says nothing if f still falls steeply along it, as log x does
        near 0. So δ must be a `minor` share too: of f, or of the fall if f is vanishing
        or δ is what twelve digits of x are worth.
        """
        f, decrease = abs(self._point.f), self.decrease
        if not (np.abs(self.step) <= allowed).all():
            return False
        if decrease <= minor * f:
            return True
        worth = self._curvature.energy(self._eps**TIGHT * self._point.x)
        return decrease <= minor * self._fall and not worth < decrease < _MOST * f
