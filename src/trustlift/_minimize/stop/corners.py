"""Variables on or beside a bound, where no gradient holds them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.blas import dot, norm
from ..._linalg.types import Array

_BESIDE = 0.7  # x is beside a bound within this power of the precision; empirical


class Side(NamedTuple):
    """The feasible part of ±v, its curvature over that of v, and its squared length."""

    direction: Array
    curvature: float
    kept: float


def onto_bounds(point: Point, unit: Array | None) -> Point | None:
    """Put on its bound each variable that only rounding has left beside it.

    Counted as free, it would offer curvature that no step can follow.
    """
    objective, x, box = point.objective, point.x, point.objective.box
    assert box is not None
    size = norm(x) if unit is None else unit * norm(x / unit)
    size = np.minimum(size, objective.sizes.reach(x))
    nearest = np.where(x - box.lower < box.upper - x, box.lower, box.upper)
    beside = np.abs(x - nearest) <= objective.eps**_BESIDE * size
    if (x == nearest)[beside].all():
        return None
    return objective.at(np.where(beside, nearest, x))


def sides(point: Point, v: Array, formed: bool) -> Iterator[Side]:
    box = point.objective.box
    assert box is not None
    H = point.formed.matrix.dot if formed else point.hessian
    whole = abs(dot(v, H(v))) or math.inf
    lengths = point.objective.sizes.reach(point.x)
    for side in (v, -v):
        d = np.where(box.room(point.x, side) > 1e-12 * np.abs(point.x), side, 0.0)
        yield Side(d, dot(d, H(d)) / whole, norm(d / lengths))
