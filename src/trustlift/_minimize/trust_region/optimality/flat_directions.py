"""The third question: does f agree, where its derivatives are uncertain?"""

import math

import numpy as np

from ...._linalg.blas import dot
from ...._linalg.types import Array
from ...._problem.point import Point
from ...stop import Stop
from ..constants import SHORT_OF_ZERO
from ..probes import ray, walk, within_reach
from .drift import STRIDE, along_valley, on_a_tail
from .evidence import Evidence, Outcome
from .tolerance import TIGHT

_LIKE_ONE = 0.1  # a start above this is as good as 1


def way_down(at: Evidence) -> Outcome | None:
    """Where the curvature is flat, out of a corner, and where x is heading."""
    outcome = _along_flats(at) or _out_of_a_corner(at)
    return outcome or (_onwards(at) if at.gtol is None else None)


def _out_of_a_corner(at: Evidence) -> Point | None:
    """Differences along the axes see nothing of a product such as x^0.4·y^0.3."""
    point, objective = at.point, at.point.objective
    if (box := point.problem.box) is None or objective.has_gradient:
        return None
    first, reach, x = objective.eps**0.5, point.reach, point.x
    low, high = x - box.lower < first * reach, box.upper - x < first * reach
    if np.count_nonzero(low != high) < 2:
        return None
    way = ray(point, reach * low - reach * high)
    return walk(point, way, first, SHORT_OF_ZERO, at.least).lower


def _along_flats(at: Evidence) -> Outcome | None:
    default = at.gtol is None and at.settings.curvature_tol is None
    # Exact derivatives that meet the user's own tolerances leave nothing to ask.
    if not at.uncertain or not (default or not at.point.objective.has_hessian):
        return None
    if default and along_valley(at.valley, at.noise) is Stop.DRIFT:
        return Stop.DRIFT
    for k, v in enumerate(at.uncertain):
        if lower := both_ways(at, v, at.least, on_floor=k == 0):
            return lower
    return _beyond_a_small_start(at)


def _beyond_a_small_start(at: Evidence) -> Point | None:
    """If values of f show nothing of a variable all around its start, then that was
    not its size. Like a start of 0, it is compared with 1.
    """
    point, x0 = at.point, at.point.problem.scaling.x0
    if point.objective.has_gradient or not at.valley:
        return None
    unshown = at.valley.idle & (point.reach <= np.minimum(2 * np.abs(x0), _LIKE_ONE))
    for i in np.flatnonzero(unshown).tolist():
        for side in (1.0, -1.0):
            way = ray(point, side * np.eye(1, x0.size, i)[0])
            if lower := walk(point, way, point.reach[i], SHORT_OF_ZERO, at.least).lower:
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
    step, way = at.tolerance.step, point.x - point.problem.scaling.x0
    moving = np.abs(step) > point.objective.eps**0.25 * point.reach
    directions = [step * moving] if moving.any() else []
    if at.uncertain:
        directions += at.valley.parts(way) if at.valley else [way]
    for direction in directions:
        if outcome := on_a_tail(point, direction, at.least, at.history.fall):
            return outcome
    return None
