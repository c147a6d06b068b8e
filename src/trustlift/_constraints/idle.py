"""Inequalities on their limits with no multiplier to hold them there."""

import math

import numpy as np

from .._derivatives.noise import MARGIN
from .._derivatives.point import Point
from .._minimize.stop.curvature import Allowance, DenseCurvature
from .._minimize.stop.probe import both_ways
from .merit import MeritPoint

# All empirical: shares of the slope of f, of the curvature, and of the reach.
_IDLE, _CLEAR, _FIRST = 1e-8, 1e-5, 1e-5


def off_idle_rows(point: MeritPoint) -> Point | None:
    """A lower point along curvature that their penalties hide.

    Such a penalty acts on one side only, but the merit's Hessian has it on both.
    """
    rows, force = point.merit.rows, point.merit.penalties.force
    idle = point.active & (rows.lower < rows.upper)
    idle &= np.abs(point.v) * rows.size <= _IDLE * force
    if not (rows.dense and idle.any() and (point.free is None or point.free.any())):
        return None
    released = point.again(careful=True)
    released.active = point.active & ~idle
    finding = DenseCurvature(released, point.free).test(Allowance(math.inf, _CLEAR))
    for v in finding.negative:
        least = max(MARGIN * max(point.noise, point.rounding), point.trifle)
        if lower := both_ways(point, v, _FIRST, least).lower:
            return lower
    return None
