"""The third question: does f agree, where its derivatives are in doubt?"""

import math

import numpy as np

from ..._derivatives.noise import MARGIN
from ..._derivatives.point import Point
from ..._linalg.blas import dot
from ..._linalg.checks import quiet
from ..._linalg.types import Array
from .drift import STRIDE, along_valley, on_a_tail
from .evidence import Evidence, Outcome
from .looks import SHORT_OF_ZERO, downhill, ray, towards_zero, walk, within_reach
from .progress import Occasion
from .tolerance import MINOR, TIGHT, has_underflowed


def way_down(at: Evidence) -> Outcome | None:
    """Where a slope is steep, where the curvature is flat, and where x is heading."""
    if at.gtol is not None:
        return _along_flats(at)
    return down_steep_slopes(at) or _along_flats(at) or _onwards(at)


@quiet
def down_steep_slopes(at: Evidence) -> Point | None:
    """Beside a pole, a huge curvature makes the Newton step tiny although f falls far
    beyond it. The sign of that is a slope which is steep for the size of its variable.
    """
    point, x, g = at.point, at.point.x, at.point.projected_gradient
    if not point.g_norm or has_underflowed(point, at.progress.fall):
        return None
    minor = at.tolerance.minor
    if at.occasion is Occasion.STALLED:
        least = max(MARGIN * point.noise, minor)
    else:
        least = max(MARGIN * point.rounding, at.tolerance.least(False))
    usual = np.fmin(MINOR * at.H.diagonal() * x * x, minor)
    if not (steep := np.abs(g) * point.reach > usual + least).any():
        return None
    pulled = np.where(g * x > minor, x, 0.0)
    return towards_zero(point, pulled, least) or downhill(point, g * steep, least)


def _along_flats(at: Evidence) -> Outcome | None:
    default = at.gtol is None and at.settings.curvature_tol is None
    # Exact derivatives that meet the user's own tolerances leave nothing to ask.
    if not at.doubtful or not (default or at.point.objective.differenced):
        return None
    if default and (outcome := along_valley(at.valley, at.least)):
        return outcome
    for k, v in enumerate(at.doubtful):
        if lower := both_ways(at, v, at.least, on_floor=k == 0):
            return lower
    return None


def both_ways(
    at: Evidence, v: Array, least: float, on_floor: bool = False
) -> Point | None:
    """Along ±v. A way down may curve, so a ray that rises can be put `on_floor`."""
    point, v = at.point, v * within_reach(at.point, v)
    # Nearer than this, even the curvature of an ordinary direction would not show.
    energy = max(at.H.energy(v), abs(dot(v, at.H.times(v))))
    first = 8 * math.sqrt(least / energy) if energy else 1.0
    first = min(max(first, point.objective.eps**TIGHT), 1e-3)
    for way in (ray(point, v), ray(point, -v)):
        lower, rise = walk(point, way, first, SHORT_OF_ZERO, least)
        if lower:
            return lower
        if on_floor and rise < math.inf and at.valley:
            wall = way(min(max(4 * rise, STRIDE), SHORT_OF_ZERO))
            floor = at.valley.to_floor(wall, point.f - 4 * least)
            if floor.f < point.f - 4 * least:
                return floor
    return None


def _onwards(at: Evidence) -> Outcome | None:
    """Along what is left of the Newton step, and the flat part of the way here."""
    point = at.point
    if at.settings.curvature_tol == math.inf and not point.g_norm:
        return None
    step, way = at.tolerance.step, point.x - point.objective.sizes.x0
    moving = np.abs(step) > point.objective.eps**0.25 * point.reach
    directions = [step * moving] if moving.any() else []
    if at.doubtful:
        directions += at.valley.parts(way) if at.valley else [way]
    for direction in directions:
        if outcome := on_a_tail(point, direction, at.least, at.progress.fall):
            return outcome
    return None
