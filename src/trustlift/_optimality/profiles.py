"""Follow the softest directions of a coarse f, as a profile likelihood does.

In single precision or with noise, the lowest curvatures are lost in their errors. The
Newton step is then far too short along them, and a ray soon climbs a curved wall.
"""

import numpy as np

from .._linalg.checks import quiet
from .._linalg.types import Array
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .active_set import fails_on_a_bound
from .curvature.dense import DenseCurvature
from .curvature.valley import Walls
from .local_model import LocalModel
from .probes import is_clearly_below, within_reach


@quiet
def along_profiles(at: LocalModel) -> Point | None:
    """A lower point along an eigenvector, where f is least along the stiffer ones."""
    H = at.inner
    if not (at.is_coarse and isinstance(H, DenseCurvature)):
        return None
    unsure = np.flatnonzero(H.values < H.margin(H.value_errors))
    curvatures = np.maximum(np.abs(H.values), const.TRUSTED_ERROR * H.value_errors)
    for k in unsure[: const.PROFILES].tolist():
        walls = Walls(H, H.vectors[:, k + 1 :], curvatures[k + 1 :])
        v = H.frame.step_out(H.vectors[:, k])
        v *= within_reach(at.point, v)
        if lower := _profile(at, v, walls) or _profile(at, -v, walls):
            return lower
    return None


def _profile(at: LocalModel, v: Array, walls: Walls) -> Point | None:
    """The lowest point that is found before f rises."""
    active, point, lowest = at.active, at.point, None
    # An f that falls to 0 has ever less noise, but x has no more digits for that.
    last_digits = at.H.energy(const.ROUNDINGS * point.problem.eps * point.reach)
    least = max(const.PROFILE_GAIN / NOISE_MARGIN * at.noise, at.tolerance)
    least = max(least, last_digits if abs(point.f) < last_digits else 0.0)
    best = active.f
    for share in const.PROFILE_STEPS:
        other = walls.descend(active.at(point.x + share * v), best - least)
        if not -np.inf < (value := active.value(other)) <= best + least:
            break
        if value < best - least and not fails_on_a_bound(other):
            best, lowest = value, other
    seen = lowest and is_clearly_below(active, lowest, active.f, const.PREDICTED_GAIN)
    return lowest if seen else None
