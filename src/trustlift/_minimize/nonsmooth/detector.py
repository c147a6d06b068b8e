"""When to suspect a kink, from how a smooth method fares."""

import math

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.checks import quiet
from ..._linalg.types import Array
from ..._optimality.nonsmooth.constants import MAX_ORDER, NEAR_KINK, SAMPLING_RADIUS
from ..._optimality.nonsmooth.kinks import Kink, kink_along, kink_near, sampling_radius
from ..._problem.point import Point
from ..iterate import Iterate
from ..stop import Stop
from . import constants as const

_SUSPECT = Stop.STALLED, Stop.UNCERTIFIED, Stop.GTOL_TOO_SMALL, Stop.DEGENERATE


class KinkDetector:
    def __init__(self, random: RandomSource) -> None:
        self._random, self._setbacks, self._due = random, 0.0, float(const.SETBACKS)

    def resume(self) -> None:
        """A smooth method goes on, although there was a kink."""
        self._setbacks, self._due = 0.0, const.SETBACKS / 2

    @quiet
    def find(self, iterate: Iterate) -> Kink | None:
        """One that may be why the method has stopped, or had its latest step cut."""
        stop, point, y = iterate.stop, iterate.point, iterate.y
        if stop and iterate.verdict and iterate.verdict.kink:
            return iterate.verdict.kink
        if point.x.size > MAX_ORDER:
            return None
        if stop in _SUSPECT:
            return kink_near(point, y, NEAR_KINK * sampling_radius(point))
        if iterate.cut and not stop:
            return self._after_cut(point, y, *iterate.cut)
        return None

    def _after_cut(
        self, point: Point, y: Array, span: Array, share: float
    ) -> Kink | None:
        """Each step counts as a setback, and a deeper cut for more."""
        weight = 1 if point.problem.has_gradients else const.SETBACK_WITHOUT_GRADIENTS
        self._setbacks += weight * (0.5 - 2 * math.log10(max(share, const.DEEPEST_CUT)))
        if self._setbacks < self._due:
            return None
        self._due = 2 * self._setbacks
        # Along a very short move noise hides a kink, and the tip of a cone looks round.
        sizes = np.maximum(np.abs(point.x), point.problem.scaling.typical())
        if (np.abs(span) > const.PERTURBATION * sizes).any():
            return kink_along(point, y, span)
        around = NEAR_KINK * point.problem.eps**SAMPLING_RADIUS * sizes
        return kink_near(point, y, around)
