"""Probes of f along a path, for what its derivatives leave open."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg.checks import quiet
from ..._linalg.types import Array, Mask
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from . import constants as const
from .acceptance import fails_on_a_bound

Path = Callable[[float], Point]


class Probe(NamedTuple):
    """The `lower` point that a walk found, if any; and where f rose, or inf."""

    lower: Point | None
    rise: float


@quiet
def walk(
    point: Point,
    path: Path,
    first: float,
    last: float,
    least: float,
    stride: float = const.STRIDE,
    wary: bool = True,
) -> Probe:
    """Go from `first` to `last` until f rises. A change under `least` is none.

    The lowest of many noisy values is not the best point, so a `wary` walk measures
    the noise there.
    """
    best, lower = point, list[Point]()
    wary = wary and not point.problem.low_memory
    t = min(first, last)
    while t < math.inf:
        other = path(t)
        # Noise falls with f, as it does in a sum of squares.
        share = min(abs(best.f / point.f), 1.0) if point.f else 1.0
        margin = max(least * share, 1e-300)
        if not -math.inf < other.f <= best.f + margin:
            break
        if other.f < best.f - margin and not fails_on_a_bound(other):
            best = other
            lower = [*lower, other] if wary else [other]
        growth = max(stride, (last / t) ** (1 / const.MAX_PROBES))
        t = min(growth * t, last) if t < last else math.inf
    clear = (
        p for p in lower[::-1] if not wary or point.f - p.f > const.CLEAR_GAIN * p.noise
    )
    return Probe(next(clear, None), t)


def ray(point: Point, direction: Array) -> Path:
    """x + t·direction, kept in the box."""
    return lambda t: point.at(point.x + t * direction)


@quiet
def within_reach(point: Point, direction: Array) -> float:
    """The t at which a ray has moved some variable by its reach."""
    return float(np.fmin.reduce(point.reach / np.abs(direction)))


@quiet
def prolong(point: Point, step: Array, least: float) -> Point | None:
    """Go on along a step, twice as far each time, while f falls."""
    last = within_reach(
        point, step / np.where(step * point.x > 0, const.MAX_OUTWARDS, 1.0)
    )
    return walk(point, ray(point, step), 2.0, last, least, 2.0).lower


@quiet
def downhill(point: Point, g: Array, least: float) -> Point | None:
    """Down a slope with no model at all, from where it should first show in f."""
    way = g * point.reach
    way *= -point.reach / np.abs(way).max()
    first = max(const.CLEAR_GAIN * least / -float(g @ way), 1e-300)
    return walk(point, ray(point, way), first, const.SHORT_OF_ZERO, least).lower


def off_a_pole(point: Point) -> Point | None:
    """Down the slopes that lead away from a bound, for the variables beside one."""
    if (box := point.problem.box) is None:
        return None
    g = point.projected_gradient
    g = g * (box.room(point.x, g) <= point.objective.eps * point.reach)
    return downhill(point, g, NOISE_MARGIN * point.rounding) if g.any() else None


def towards_zero(point: Point, step: Array, least: float) -> Point | None:
    """Shrink the variables that have all but vanished, while f falls; or else only
    those of them that still move.

    A minimum at 0 has no size of its own, so no relative test is met on the way to it.
    """
    size = np.abs(point.x)
    small = (size > 0) & (size <= const.VANISHING * point.reach)
    moving = small & (np.abs(step) > const.VANISHING * size)

    def shrink(which: Mask) -> Point | None:
        def path(t: float) -> Point:
            return point.at(np.where(which, const.VANISHING_STEP**t, 1.0) * point.x)

        return walk(point, path, 1.0, 64.0, least, 2.0, wary=False).lower

    lower = shrink(small) if small.any() else None
    return lower or (shrink(moving) if 0 < moving.sum() < small.sum() else None)
