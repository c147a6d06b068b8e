"""Does f agree, where its derivatives leave room for doubt?"""

import math

import numpy as np

from .._linalg.blas import irregular
from .._linalg.types import Array, Mask
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .active_constraints import ActiveConstraints
from .active_set import whole_size
from .drift import along_valley, on_a_tail
from .feasibility import resolution
from .findings import Finding, Verdict
from .local_model import LocalModel
from .multipliers import Doubts
from .probes import Probe, downhill, own_size, ray, walk, within_reach


def probe_flat_directions(at: LocalModel, uncertain: list[Array]) -> Verdict:
    """Along those whose curvature is `uncertain`, off the limits, and outwards."""
    default = at.gtol is None and at.tolerances.curvature_tol is None
    lower, level = None, False
    # Exact derivatives that meet the user's own tolerances leave nothing to ask.
    if uncertain and (default or not at.point.objective.has_hessian):
        if default and (verdict := along_valley(at)):
            return verdict
        for k, v in enumerate(uncertain):
            lower, rise = both_ways(at, v, at.least, on_floor=k == 0)
            level |= rise > const.LEVEL
            # If f is constant along a mixture of them, it is so along each.
            if lower or (
                rise == math.inf and not k and at.valley and not at.valley.idle.any()
            ):
                break
        lower = lower or _beyond_a_small_size(at)
    if (
        lower := lower
        or _out_of_a_corner(at)
        or _off_the_boundary(at)
        or _despite_multipliers(at)
    ):
        return Verdict(Finding.LOWER_NEARBY, lower)
    drift = _onwards(at, uncertain) if at.gtol is None else None
    return drift or Verdict(Finding.MINIMUM, is_level=level)


def both_ways(at: LocalModel, v: Array, least: float, on_floor: bool = False) -> Probe:
    """Along ±v, with the nearer of the two rises. A way down may curve, so a ray that
    rises can be put `on_floor`.
    """
    active, v, nearest = at.active, v * within_reach(at.point, v), math.inf
    # Nearer than this, even the curvature of an ordinary direction would not show.
    energy = max(at.H.energy(v), abs(at.H.along(v)))
    first = 8 * math.sqrt(least / energy) if energy else 1.0
    first = min(max(first, at.point.problem.eps**const.X_DIGITS), 1e-3)
    for way in (ray(at.point, v), ray(at.point, -v)):
        lower, rise = walk(active, way, first, const.SHORT_OF_ZERO, least)
        if not lower and on_floor and rise < math.inf and at.valley:
            t = min(max(4 * rise, const.VALLEY_STRIDE), const.SHORT_OF_ZERO)
            wall = active.at(way(t))
            floor = at.valley.to_floor(wall, goal := active.f - 4 * least)
            lower = floor if active.value(floor) < goal else None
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


def _despite_multipliers(at: LocalModel) -> Point | None:
    """Huge multipliers may balance the gradient only because rounding has made
    dependent constraints differ, or has left some gradient that should be 0. Then f
    falls along the constraints that are left without those parts.
    """
    active, point = at.active, at.point
    if not (isinstance(active, ActiveConstraints) and active.y.any()):
        return None
    excused = NOISE_MARGIN * point.lagrangian_error(active.y) > const.MINOR * at.size
    cancel = active.cancellation > const.CANCELLING ** (1 if excused else 3)
    if not (
        (vanish := _vanishing_gradients(point, active.y, at.aids.row_sizes)).any()
        or cancel
    ):
        return None
    error = 10 / min(active.cancellation, 1e5) if cancel else 0.0
    coarse = ActiveConstraints(point, doubts=Doubts(error, vanish))
    if not coarse.residual.any():
        return None
    least = max(
        NOISE_MARGIN * max(coarse.noise_at(point), point.rounding), 10 * at.tolerance
    )
    return downhill(coarse, -coarse.residual * point.lengths**2, least)


def _vanishing_gradients(point: Point, y: Array, usual: Array | None) -> Mask:
    """The constraints with multipliers that a short step changes far more than their
    gradients allow. None can be, if its gradient has about its `usual` size.
    """
    problem, x = point.problem, point.x
    suspect = y != 0
    if usual is not None:
        suspect &= const.CANCELLING**2 * (point.J_magnitudes @ np.ones(x.size)) < usual
    if all(each.linear or not suspect[each.rows].any() for each in problem.constraints):
        return y > math.inf
    step = problem.eps**const.BESIDE * whole_size(point) * irregular(x.size)
    if box := problem.box:
        step *= np.where(box.room(x, step) < step, -1.0, 1.0)
    other = point.at(x + step)
    allowed = 10 * (point.J_magnitudes @ np.abs(step)) + resolution(point)
    vanish: Mask = suspect & (np.abs(other.c - point.c) > allowed)
    return vanish


def _onwards(at: LocalModel, uncertain: list[Array]) -> Verdict | None:
    """Along what is left of the Newton step, and along the flat parts of x."""
    point = at.point
    if at.tolerances.curvature_tol == math.inf and not at.active.error:
        return None
    moving = np.abs(at.step) > point.problem.eps**0.25 * own_size(point)
    directions = [at.step * moving] if moving.any() else []
    if uncertain and (at.valley or not at.active.y.size):
        parts = at.valley.parts(point.x) if at.valley else [point.x]
        directions += [side for v in parts for side in (v, -v) if v.any()]
    verdicts = (on_a_tail(at, v, at.least) for v in directions)
    return next(filter(None, verdicts), None)
