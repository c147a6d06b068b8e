"""Tell a run that drifts towards an infimum from one that is merely slow."""

import math

import numpy as np

from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.types import Array
from .curvature import DenseCurvature
from .lookout import look_ahead, noise_along, rises_along
from .progress import ROUNDINGS, Progress
from .stopping import Stop

# All empirical. So many strides along a valley, each this share of x, and each brought
# back to the floor by so many Newton steps.
_STRIDES, _STRIDE, _CORRECTIONS = 3, 0.02, 5


def drift(
    point: Point, step: Array, progress: Progress, outwards: bool
) -> Stop | Point | None:
    """Look ahead where f has settled and the steps have not: a drift, or a lower point.

    The look is along the variables that still move, and then perhaps `outwards` along
    x, which is where a separated classifier goes.
    """
    moving = step * (np.abs(step) > point.objective.eps**0.25 * progress.extent)
    restless = bool(moving.any()) and not progress.shrinking
    for direction in [moving] * restless + [point.x / 64] * outwards:
        lower, level = look_ahead(point, direction)
        if level and (lower or direction is moving) and rises_along(point, -direction):
            return Stop.DRIFT
        if lower:
            return lower
    return None


@quiet
def along_valley(
    curvature: DenseCurvature, extent: Array, least: float
) -> Stop | Point | None:
    """Follow a flat valley outwards, since a straight look climbs any wall that curves.

    If f keeps falling by over `least`, that is a drift, unless a bound lies ahead.
    """
    here, frame, values = curvature.point, curvature.frame, curvature.values
    objective, stiff = here.objective, values > 4 * curvature.doubts
    if stiff.all() or not (grown := 2 * np.abs(here.x) > extent).any():
        return None
    floor, walls = curvature.vectors[:, ~stiff], curvature.vectors[:, stiff]
    stride = frame.step_out(floor @ (frame.step_in(here.x * grown) @ floor))
    if not (share := np.abs(stride / here.x)[grown].max()) > _STRIDE:
        return None
    stride *= _STRIDE / share
    noise = max(objective.noise(here.f), noise_along(here, 1e-9 * stride))
    for _ in range(_STRIDES):
        other = objective.at(here.x + stride)
        try:
            for _ in range(_CORRECTIONS):
                z = walls @ (frame.gradient_in(other.g) @ walls / values[stiff])
                other = objective.at(other.x - frame.step_out(z))
        except NonFiniteError:
            return None
        if not here.f - other.f > max(least, ROUNDINGS * noise):
            return None
        here, stride = other, other.x - here.x
    box, moving = objective.box, np.abs(stride) > _STRIDE / 2 * np.abs(here.x)
    ends = box and (box.room(here.x, stride)[moving & grown] < math.inf).any()
    return here if ends else Stop.DRIFT
