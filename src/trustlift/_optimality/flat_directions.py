"""Does f agree, where its derivatives leave room for doubt?"""

import math

import numpy as np

from .._linalg.types import Array
from .._problem.point import Point
from . import constants as const
from .curvature.interface import Flats
from .drift import along_valley, on_a_tail
from .findings import Finding, Verdict
from .local_model import LocalModel
from .probes import Probe, is_clearly_below, own_size, ray, walk, within_reach
from .profiles import along_profiles


def probe_flat_directions(at: LocalModel, uncertain: list[Flats]) -> Verdict:
    """Along those whose curvature is `uncertain`, off the limits, and outwards."""
    default = at.gtol is None and at.tolerances.curvature_tol is None
    lower, level = None, False
    # Exact derivatives that meet the user's own tolerances leave nothing to ask.
    if uncertain and (default or not at.point.objective.has_hessian):
        if default and (verdict := along_valley(at)):
            return verdict
        for flats in uncertain:
            lower, rise = _along(at, flats)
            level |= rise > const.LEVEL
            if lower:
                break
        lower = lower or _beyond_a_small_size(at) or along_profiles(at)
    if lower := lower or _out_of_a_corner(at) or _off_the_boundary(at):
        return Verdict(Finding.LOWER_NEARBY, lower)
    drift = _onwards(at, bool(uncertain)) if at.gtol is None else None
    # A probe that overlooks large changes cannot show that f is level.
    level = level and at.least <= 10 * max(at.noise, at.tolerance, at.last_digits)
    return drift or Verdict(Finding.MINIMUM, is_level=level)


def _along(at: LocalModel, flats: Flats) -> Probe:
    """With the furthest rise. The first direction is a mixture of the others, and if f
    is constant along it, then it is so along each. Only on a plateau can values of f
    be too coarse for that to hold.
    """
    furthest = 0.0
    for k, v in enumerate(flats):
        lower, rise = both_ways(at, v, at.least, on_floor=k == 0)
        furthest = max(furthest, rise)
        idle = at.valley and at.valley.idle.any()
        plateau = idle and (at.active.error or not at.point.objective.has_gradient)
        constant = rise == furthest == math.inf and k == int(bool(idle))
        if lower or (constant and not plateau):
            return Probe(lower, furthest)
    return Probe(None, furthest)


def both_ways(at: LocalModel, v: Array, least: float, on_floor: bool = False) -> Probe:
    """Along ±v, with the nearer of the two rises. A way down may curve, so a ray that
    rises can be put `on_floor`.
    """
    active, v, nearest = at.active, v * within_reach(at.point, v), math.inf
    # Nearer than this, even the curvature of an ordinary direction would not show.
    energy = max(at.H.energy(v), abs(curvature := at.H.along(v)))
    longest = at.H.reach_along(v) if curvature < 0 else 1.0
    first = 8 * math.sqrt(least / energy) if energy else 1.0
    first = min(max(first, at.point.problem.eps**const.X_DIGITS), 1e-3)
    for way in (ray(at.point, v), ray(at.point, -v)):
        lower, rise = walk(active, way, first, const.SHORT_OF_ZERO, least)
        if not lower and rise == math.inf and longest > 2:
            lower = walk(active, way, 2.0, longest, least, 2.0).lower
        if not lower and on_floor and rise < math.inf and at.valley:
            t = min(max(4 * rise, const.VALLEY_STRIDE), const.SHORT_OF_ZERO)
            wall = active.at(way(t))
            floor = at.valley.walls.descend(wall, goal := active.f - 4 * least)
            if active.value(floor) < goal and is_clearly_below(active, floor, active.f):
                lower = floor
        if lower:
            return Probe(lower, rise)
        nearest = min(nearest, rise)
    return Probe(None, nearest)


def _beyond_a_small_size(at: LocalModel) -> Point | None:
    """If values of f show nothing of a variable within its reach, then that may not be
    its size. Like a variable at 0, it is compared with 1.
    """
    point, active = at.point, at.active
    if point.objective.has_gradient or not at.valley:
        return None
    for i in np.flatnonzero(at.valley.idle & (point.reach <= const.LIKE_ONE)).tolist():
        for side in (1.0, -1.0):
            way = ray(at.point, at.H.tangent(side * np.eye(1, point.x.size, i)[0]))
            probe = walk(active, way, point.reach[i], const.SHORT_OF_ZERO, at.least)
            if probe.lower:
                return probe.lower
    return None


def _out_of_a_corner(at: LocalModel) -> Point | None:
    """Differences along the axes see nothing of a product such as x^0.4·y^0.3."""
    point, objective = at.point, at.point.objective
    if (box := point.problem.box) is None or objective.has_gradient or at.active.y.size:
        return None
    first, reach, x = objective.eps**0.5, point.reach, point.x
    low, high = x - box.lower < first * reach, box.upper - x < first * reach
    if np.count_nonzero(low != high) < 2:
        return None
    way = ray(at.point, reach * low - reach * high)
    return walk(at.active, way, first, const.SHORT_OF_ZERO, at.least).lower


def _off_the_boundary(at: LocalModel) -> Point | None:
    """Just within the `keep_feasible` constraints. On their boundary, f may be too
    steep for a difference to show.
    """
    point, region = at.point, at.point.problem.region
    inside = region.interior_point(point.x, point.problem.eps**0.5) if region else None
    if inside is None or inside is point.x:
        return None
    other = point.at(inside)
    return other if at.active.value(other) < at.active.f - at.least else None


def _onwards(at: LocalModel, uncertain: bool) -> Verdict | None:
    """Along what is left of the Newton step, and along the flat parts of x."""
    point = at.point
    if at.tolerances.curvature_tol == math.inf and not at.active.error:
        return None
    if at.aids.estimate:  # which is not the Newton step in its direction
        return None
    moving = np.abs(at.step) > point.problem.eps**0.25 * own_size(point)
    directions = [at.step * moving] if moving.any() else []
    if uncertain and (at.valley or not at.active.y.size):
        parts = at.valley.parts(point.x) if at.valley else [point.x]
        directions += [side for v in parts for side in (v, -v) if v.any()]
    verdicts = (on_a_tail(at, v, at.least) for v in directions)
    return next(filter(None, verdicts), None)
