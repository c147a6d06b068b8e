"""Tell a minimum from a place where f levels off on its way to infinity."""

import math

import numpy as np

from .._linalg.checks import quiet
from .._linalg.types import EPS, Array
from .._problem.differences.intervals import moved
from . import constants as const
from .findings import Finding, Verdict
from .local_model import LocalModel
from .probes import own_size, ray, walk


@quiet
def on_a_tail(
    at: LocalModel, direction: Array, least: float, behind: float = 0.0
) -> Verdict | None:
    """A drift, if f is level ahead without end, and rises gently the other way.

    A floor that f drops on to, as a hinge does, is a minimum. f may be noisier `behind`
    than it is here.
    """
    point, active = at.point, at.active
    shares = np.abs(direction) / own_size(point)
    lead = int(shares.argmax())
    direction = direction / shares[lead]
    direction *= shares > point.objective.eps**0.5 * shares[lead]
    least, box = max(least, const.UNDERFLOW), point.problem.box
    moving = shares > const.MOVING * shares[lead]
    if box:  # what a bound would cut short ahead must not make f rise behind
        direction *= (box.room(point.x, direction) == math.inf) | moving
    ahead = walk(active, ray(point, direction), 1 / 32, 2.0, least)
    if ahead.lower or ahead.rise < math.inf:
        return Verdict(Finding.LOWER_NEARBY, ahead.lower) if ahead.lower else None
    if active.meets_limit(point, direction * moving):
        return None
    least = max(least, behind, EPS * at.H.energy(direction))
    to_zero = point.x[lead] / direction[lead]
    # The rise may begin where the leading variable is a tiny part of what it is now.
    starts = [moved(point.x - to_zero * direction, lead, 0.0)] * bool(to_zero > 0)
    for x in [*starts, point.x - 2 * direction]:
        rise, start = active.probe(x, -math.inf, active.f + const.CLEAR_RISE * least)
        if rise == math.inf and math.isfinite(start.f):  # a constraint is in the way
            return None
        if not rise - active.f <= const.CLEAR_RISE * least:
            break
    else:
        return None
    high, level = point.objective.eps, 1.0
    way = ray(start, point.x - start.x)
    for _ in range(const.BISECTIONS):
        middle = math.sqrt(high * level)
        if (seen := _rise(at, way(middle), least)) <= least:
            level = middle
        elif seen <= const.GENTLE * least:
            far = point.x + 2 * const.STRIDE * direction  # a wide floor ends by then
            rise = _rise(at, far, least)
            return None if least < rise < math.inf else Verdict(Finding.DRIFT)
        else:
            high = middle
    return None


def _rise(at: LocalModel, x: Array, least: float) -> float:
    """Of f at x, accurately enough to compare it with the `least`."""
    return at.active.probe(x, -math.inf, at.active.f + least)[0] - at.active.f


@quiet
def along_valley(at: LocalModel) -> Verdict | None:
    """Follow the floor of a flat valley outwards, where a ray would climb its wall.

    If f keeps falling gently, and no limit lies ahead, that may be a drift.
    """
    if (valley := at.valley) is None:
        return None
    active, here, f, least = at.active, at.point, at.active.f, at.noise
    downhill = valley.parts(at.step)[0]
    stride = valley.parts(here.x * (downhill * here.x > 0))[0]
    if not (share := np.abs(stride / own_size(here)).max()) > const.VALLEY_STRIDE:
        return None
    stride *= const.VALLEY_STRIDE / share
    ahead = here.x + const.VALLEY_STRIDES * stride
    if not _rise(at, ahead, least) > least:
        return None
    for _ in range(const.VALLEY_STRIDES):
        other = valley.walls.descend(active.at(here.x + stride), f - least)
        if not f - (f := active.value(other)) > least:
            return None
        here, stride = other, other.x - here.x
    growing = stride * here.x > const.VALLEY_STRIDE / 2 * here.x**2
    gentle = active.f - f < const.STEEP_VALLEY * abs(active.f)
    drifts = gentle and growing.any() and not active.meets_limit(here, stride * growing)
    if not (drifts or active.f - f > at.least):
        return None
    return Verdict(Finding.DRIFT if drifts else Finding.LOWER_NEARBY, here)
