"""Tell a minimum from a place where f levels off on its way to infinity."""

import math

import numpy as np

from ...._linalg.checks import quiet
from ...._linalg.types import Array
from ...._problem.differences.intervals import moved
from ...._problem.point import Point
from ...stop import Stop
from ..probes import ray, walk
from .valley import Valley

# All empirical.
_FAR = 10.0  # x has come far once it is this many times the start
_STEEP = 0.5  # a share of f that the strides along a drift do not gain
_MOVING = 1e-3  # a variable takes part in a direction from this share of the largest
_BISECTIONS, _GENTLE, _CLEAR = 14, 16, 1e3  # the last two are multiples of the noise
_STRIDES, STRIDE = 3, 0.02  # so many strides along a valley, each this share of x


def has_faded(point: Point, fall: float) -> bool:
    """Whether x has come far, and f is less than the rounding of its fall."""
    objective = point.objective
    faded = abs(point.f) < objective.eps * fall
    return faded and point.problem.scaling.growth(point.x) > _FAR


@quiet
def on_a_tail(
    point: Point, direction: Array, least: float, fall: float
) -> Point | Stop | None:
    """A drift, if f is level ahead without end, and rises gently towards the start.

    A floor that f drops on to, as a hinge does, is a minimum.
    """
    x0, box = point.problem.scaling.x0, point.problem.box
    shares = np.abs(direction) / point.reach
    lead = int(shares.argmax())
    if not 0 < (back := (point.x - x0)[lead] / direction[lead]) < math.inf:
        return None
    direction = back * direction * (shares > point.objective.eps**0.5 * shares[lead])
    least = max(least, 1e-300)
    ahead = walk(point, ray(point, direction), 1 / 32, 2.0, least)
    if ahead.lower or ahead.rise < math.inf:
        return ahead.lower
    moving = shares > _MOVING * shares[lead]
    if box and (box.room(point.x, direction)[moving] < math.inf).any():
        return None
    if has_faded(point, fall):  # f shows no noise, but terms that cancel behind do
        least = max(least, point.objective.eps * fall)
    # The rounding of x may have lost the start of the leading variable.
    start = point.at(moved(point.x - direction, lead, x0[lead]))
    if not start.f - point.f > _CLEAR * least:
        return None
    # The rise may lie anywhere, so the bisection is in the logarithm of the way.
    high, level, way = point.objective.eps, 1.0, ray(start, direction)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(high * level)
        if (seen := way(middle).f - point.f) <= least:
            level = middle
        elif seen <= _GENTLE * least:
            return Stop.DRIFT
        else:
            high = middle
    return None


@quiet
def along_valley(valley: Valley | None, least: float) -> Point | Stop | None:
    """Follow the floor of a flat valley outwards, where a ray would climb its wall.

    If f keeps falling gently, far from the start, that is a drift, unless a bound
    lies ahead.
    """
    if valley is None:
        return None
    start = here = valley.point
    x0, box = np.abs(start.problem.scaling.x0), start.problem.box
    grown = np.abs(here.x) > 2 * x0
    stride = valley.parts(here.x * grown)[0]
    if not (share := np.abs(stride / here.x)[grown].max(initial=0.0)) > STRIDE:
        return None
    stride *= STRIDE / share
    if not ray(start, stride)(_STRIDES).f > start.f + least:
        return None
    for _ in range(_STRIDES):
        other = valley.to_floor(here.at(here.x + stride), here.f - least)
        if not here.f - other.f > least:
            return None
        here, stride = other, other.x - here.x
    moving = np.abs(stride) > STRIDE / 2 * np.abs(here.x)
    ends = box and (box.room(here.x, stride)[moving & grown] < math.inf).any()
    far = (np.abs(here.x) > _FAR * x0)[moving].any()
    gentle = start.f - here.f < _STEEP * abs(start.f)
    return Stop.DRIFT if far and gentle and not ends else here
