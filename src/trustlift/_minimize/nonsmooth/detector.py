"""When to suspect a kink, from how a smooth method fares."""

import math

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.checks import quiet
from ..._linalg.types import Array
from ..._problem.point import Point
from ..iterate import Iterate
from ..stop import Stop
from . import constants as const
from .kinks import Kink, kink_along, kink_near, sampling_radius
from .stationarity import is_stationary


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
        if stop is Stop.CONVERGED and _has_unclear_differences(point):
            kink = kink_near(point, y, const.NEAR_KINK * sampling_radius(point))
            return None if not kink or is_stationary(point, self._random) else kink
        if point.x.size > const.MAX_ORDER:
            return None
        if stop in (Stop.STALLED, Stop.UNCERTIFIED):
            return kink_near(point, y, const.NEAR_KINK * sampling_radius(point))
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
        around = const.NEAR_KINK * point.problem.eps**const.SAMPLING_RADIUS * sizes
        return kink_near(point, y, around)


def _has_unclear_differences(point: Point) -> bool:
    """In two variables or more. A kink along one axis holds its variable, as a bound
    does, but along any other f may fall although it rises along every axis.
    """
    problem = point.problem
    if problem.m or point.objective.has_hessian:
        return False
    if not problem.has_gradients:
        stencil, index = point.stencil, problem.movable
        offsets = stencil.nodes - point.x[index, None]
        inside = problem.box.inside(point.x)[index] if problem.box else True
        unclear = ~stencil.clear | (offsets[:, 0] * offsets[:, 1] > 0) & inside
    elif hessian := point.known("dense_hessian"):
        unclear = (hessian.valid_within == 0) & (point.projected_gradient != 0)
    else:
        return False
    return int(np.count_nonzero(unclear)) > 1
