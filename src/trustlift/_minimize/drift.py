"""Tell a run that drifts towards an infimum from one that is merely slow."""

import numpy as np

from .._derivatives.point import Point
from .._linalg.types import Array
from .lookout import look_ahead, rises_along
from .progress import Progress
from .stopping import Stop


def drift(
    point: Point, step: Array, progress: Progress, outwards: bool
) -> Stop | Point | None:
    """Look ahead where f has settled and the steps have not: a drift, or a lower point.

    The look is along the variables that still move, and then perhaps `outwards` along
    x, which is where a separated classifier goes.
    """
    moving = step * (np.abs(step) > point.objective.eps**0.25 * progress.extent)
    if progress.shrinking or not moving.any():
        return None
    for direction in [moving, point.x / 64][: 1 + outwards]:
        lower, level = look_ahead(point, direction)
        if level and (lower or direction is moving) and rises_along(point, -direction):
            return Stop.DRIFT
        if lower:
            return lower
    return None
