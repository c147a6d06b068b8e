"""Tell a minimum from a place where f has levelled off on its way to infinity."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.types import Array
from .curvature import DenseCurvature
from .outcomes import Finish, MoveTo, Stop
from .probe import probe, ray

# All empirical.
_FAR = 10.0  # x has come far once it is this many times the start
_STEEP = 0.5  # a share of f that the strides along a drift do not gain
_MOVING = 1e-3  # a variable takes part in a direction from this share of the largest
_BISECTIONS, _GENTLE, _CLEAR = 14, 16, 1e3  # the last two are multiples of the noise
# So many strides along a valley, each this share of x, and each brought back to the
# floor by so many Newton steps.
_STRIDES, _STRIDE, _CORRECTIONS = 3, 0.02, 5


def has_faded(point: Point, fall: float) -> bool:
    """Whether x has come far, and f is less than the rounding of its fall."""
    objective = point.objective
    return (
        abs(point.f) < objective.eps * fall and objective.sizes.growth(point.x) > _FAR
    )


@quiet
def on_a_tail(
    point: Point, direction: Array, least: float, fall: float
) -> Finish | MoveTo | None:
    """A drift, if f is level ahead without end, and rises gently towards the start.

    A floor that f drops on to, as a hinge does, is a minimum.
    """
    sizes, box = point.objective.sizes, point.objective.box
    shares = np.abs(direction) / sizes.reach(point.x)
    lead = int(shares.argmax())
    if not 0 < (back := (point.x - sizes.x0)[lead] / direction[lead]) < math.inf:
        return None
    direction = back * direction * (shares > point.objective.eps**0.5 * shares[lead])
    least = max(least, 1e-300)
    ahead = probe(point, ray(point, direction), 1 / 32, 2.0, least)
    if ahead.lower:
        return MoveTo(ahead.lower)
    moving = shares > _MOVING * shares[lead]
    if ahead.rises or (box and (box.room(point.x, direction)[moving] < math.inf).any()):
        return None
    if has_faded(point, fall):  # f shows no noise, but terms that cancel behind do
        least = max(least, point.objective.eps * fall)
    start = point.objective.at(np.where(direction == 0, point.x, point.x - direction))
    way = ray(start, direction)
    if not start.f - point.f > _CLEAR * least:
        return None
    # The rise may lie anywhere, so the bisection is first in the logarithm of the way.
    high, level = point.objective.eps, 1.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(high * level)
        if (seen := way(middle).f - point.f) <= least:
            level = middle
        elif seen <= _GENTLE * least:
            return Finish(Stop.DRIFT)
        else:
            high = middle
    return None


@quiet
def along_valley(curvature: DenseCurvature, least: float) -> Finish | MoveTo | None:
    """Follow a flat valley outwards, since a ray climbs any wall that curves.

    If f keeps falling where a ray would have risen, that is a drift, unless a bound
    lies ahead.
    """
    start, frame, stiff = curvature.point, curvature.frame, ~curvature.flat
    objective, here = start.objective, start
    grown = np.abs(here.x) > 2 * np.abs(objective.sizes.x0)
    if stiff.all() or not (grown.any() and stiff.any()):
        return None
    stride = curvature.flat_part(here.x * grown)
    if not (share := np.abs(stride / here.x)[grown].max()) > _STRIDE:
        return None
    stride *= _STRIDE / share
    if not ray(start, stride)(_STRIDES).f > start.f + least:
        return None
    walls, values = curvature.vectors[:, stiff], curvature.values[stiff]
    for _ in range(_STRIDES):
        other = objective.at(here.x + stride, True)
        try:
            for _ in range(_CORRECTIONS):
                z = walls @ (frame.gradient_in(other.g) @ walls / values)
                other = objective.at(other.x - frame.step_out(z), True)
                if not other.f < math.inf or here.f - other.f > least:
                    break
        except NonFiniteError:
            return None
        if not here.f - other.f > least:
            return None
        here, stride = other, other.x - here.x
    box, moving = objective.box, np.abs(stride) > _STRIDE / 2 * np.abs(here.x)
    ends = box and (box.room(here.x, stride)[moving & grown] < math.inf).any()
    far = (np.abs(here.x) > _FAR * np.abs(objective.sizes.x0))[moving].any()
    gentle = start.f - here.f < _STEEP * abs(start.f)
    return Finish(Stop.DRIFT) if far and gentle and not ends else MoveTo(here)
