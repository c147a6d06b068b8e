"""Ask f itself what its derivatives leave open: one search along a path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.checks import quiet
from ..._linalg.types import Array
from ..step.acceptance import fails_on_a_bound

Path = Callable[[float], Point]

# All empirical.
_BISECTIONS = 4
_CLEAR = 64  # a gain must be this many times the noise where it was found
_SHORT_OF_ZERO = 0.9  # where many a function has a pole
_OUTWARDS = 3.0  # a ray may go so many times a variable's reach away from 0
_VANISHING = 1e-2  # a variable below this share of its reach may be on its way to 0
_SHRINK = 1e-4


class Look(NamedTuple):
    """The `lower` point that was seen, if any; f did not rise up to `level`."""

    lower: Point | None
    level: float
    rises: bool


@quiet
def probe(
    point: Point,
    path: Path,
    first: float,
    last: float,
    least: float,
    stride: float = 8.0,
    slope: float = 0.0,
    wary: bool = True,
) -> Look:
    """Walk from `first` to `last` until f rises. A change under `least`, or one that
    this `slope` explains, is none. With a wide `stride`, the last one is searched.
    A `wary` search measures the noise at what it finds.
    """
    best, level, t = point, 0.0, min(first, last)
    lower: list[Point] = []
    wary = wary and not point.objective.lean

    def look(rises: bool) -> Look:
        # The lowest of many noisy values is not the best point.
        for other in reversed(lower):
            if not wary or point.f - other.f > _CLEAR * other.noise:
                return Look(other, level, rises)
        return Look(None, level, rises)

    def change(other: Point) -> int:
        # Noise falls with f, as it does in a sum of squares.
        share = min(abs(best.f / point.f), 1.0) if point.f else 1.0
        margin = max(least * share, 1e-300) + slope * t * (best is point)
        if not (-math.inf < other.f <= best.f + margin):
            return 1
        return -1 if other.f < best.f - margin and not fails_on_a_bound(other) else 0

    while (seen := change(other := path(t))) <= 0:
        best, level = other if seen else best, t
        if seen:
            lower = [*lower, other] if wary else [other]
        del other
        if t >= last:
            return look(False)
        t = min(stride * t, last)
    high = t
    for _ in range(_BISECTIONS if best is point and stride > 2 and level else 0):
        t = (level + high) / 2
        if (seen := change(other := path(t))) < 0:
            lower.append(other)
            break
        level, high = (level, t) if seen else (t, high)
    return look(True)


def ray(point: Point, direction: Array) -> Path:
    """x + t·direction, kept in the box."""
    return lambda t: point.objective.at(point.x + t * direction)


@quiet
def within_reach(point: Point, direction: Array, outwards: bool = False) -> float:
    """The t at which a ray has moved some variable by its reach."""
    reach = point.objective.sizes.reach(point.x)
    if outwards:
        reach[direction * point.x > 0] *= _OUTWARDS
    return float(np.fmin.reduce(reach / np.abs(direction)))


def both_ways(
    point: Point, direction: Array, first: float, least: float, slope: float = 0.0
) -> Look:
    """Along ±direction, from the share `first` of the reach to its end."""
    direction = direction * (_SHORT_OF_ZERO * within_reach(point, direction))
    slope *= abs(float(point.g @ direction))
    ahead = probe(point, ray(point, direction), first, 1.0, least, slope=slope)
    if ahead.lower:
        return ahead
    behind = probe(point, ray(point, -direction), first, 1.0, least, slope=slope)
    level = max(ahead.level, behind.level)
    return Look(behind.lower, level, ahead.rises and behind.rises)


@quiet
def downhill(point: Point, least: float) -> Point | None:
    """Down the gradient, with no model at all."""
    reach, g = point.objective.sizes.reach(point.x), point.projected_gradient
    way = -g * reach / np.abs(g * reach).max() * reach
    return probe(point, ray(point, way), 1e-9, _SHORT_OF_ZERO, least).lower


def towards_zero(point: Point, step: Array, least: float) -> Point | None:
    """Shrink the variables that have all but vanished and still move, while f falls.

    A minimum at 0 has no size of its own, so no relative test is met on the way to it.
    """
    size = np.abs(point.x)
    vanishing = size <= _VANISHING * point.objective.sizes.reach(point.x)
    vanishing &= np.abs(step) > _VANISHING * size
    if not point.x[vanishing].any():
        return None

    def path(t: float) -> Point:
        return point.objective.at(np.where(vanishing, _SHRINK**t, 1.0) * point.x)

    return probe(point, path, 1.0, 64.0, least, 2.0, wary=False).lower
