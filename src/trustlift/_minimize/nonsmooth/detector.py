"""When to suspect a kink, from how a smooth method fares."""

import math

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.checks import quiet
from ..._linalg.types import Array
from ..iterate import Iterate
from ..stop import Stop
from .kinks import SAMPLING_RADIUS, Kink, kink_along, kink_near, sampling_radius
from .stationarity import is_stationary

LARGEST = 300  # n, since the nonsmooth method has a dense matrix
# All empirical.
_SETBACKS = 32  # a kink is sought after so many, and then after twice as many
AROUND = 1e3
NUDGE = 1e-4  # a descent starts so far off, at random, and so on no saddle's ridge


class KinkDetector:
    def __init__(self, random: RandomSource) -> None:
        self._random, self._setbacks, self._due = random, 0.0, float(_SETBACKS)

    def resume(self) -> None:
        """A smooth method goes on, although there was a kink."""
        self._setbacks, self._due = 0.0, _SETBACKS / 2

    @quiet
    def find(self, iterate: Iterate) -> Kink | None:
        """One that may be why the method has stopped, or had its latest step cut."""
        stop, y = iterate.stop, iterate.y
        if stop is Stop.CONVERGED and _has_unclear_differences(iterate):
            point = iterate.point.with_constraints()
            kink = kink_near(point, y, AROUND * sampling_radius(point))
            return None if not kink or is_stationary(point, self._random) else kink
        if iterate.point.x.size > LARGEST:
            return None
        if stop in (Stop.STALLED, Stop.UNCERTIFIED):
            point = iterate.point.with_constraints()
            return kink_near(point, y, AROUND * sampling_radius(point))
        return (
            self._after_cut(iterate, *iterate.cut) if iterate.cut and not stop else None
        )

    def _after_cut(self, iterate: Iterate, span: Array, share: float) -> Kink | None:
        """Beside a gradient by differences, a search costs little."""
        weight = 1 if iterate.point.problem.has_gradients else 4
        self._setbacks += weight * (0.5 - 2 * math.log10(max(share, 1e-3)))
        if self._setbacks < self._due:
            return None
        self._due, point = 2 * self._setbacks, iterate.point.with_constraints()
        # Along a very short move noise hides a kink, and the tip of a cone looks round.
        sizes = np.maximum(np.abs(point.x), point.problem.scaling.typical())
        if (np.abs(span) > NUDGE * sizes).any():
            return kink_along(point, iterate.y, span)
        around = AROUND * point.problem.eps**SAMPLING_RADIUS * sizes
        return kink_near(point, iterate.y, around)


def _has_unclear_differences(iterate: Iterate) -> bool:
    """In two variables or more. A kink along one axis holds its variable, as a bound
    does, but along any other f may fall although it rises along every axis.
    """
    point, problem = iterate.point, iterate.point.problem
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
