"""Probes of f along a path that keeps to an active set."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.blas import dot
from .._linalg.checks import quiet
from .._linalg.types import Array, Mask
from .._problem.point import Point
from .._problem.scaling import UNSHOWN
from . import constants as const
from .active_set import ActiveSet, fails_on_a_bound

Path = Callable[[float], Array]


class Probe(NamedTuple):
    """The `lower` point that a walk found, if any; and where f rose, or inf."""

    lower: Point | None
    rise: float


@quiet
def walk(
    active: ActiveSet,
    path: Path,
    first: float,
    last: float,
    least: float,
    stride: float = const.STRIDE,
    wary: bool = True,
    start: Point | None = None,
) -> Probe:
    """Go from `first` to `last` until f rises. A change under `least` is none.

    The lowest of many noisy values is not the best point, so a `wary` walk measures
    the noise there. The path begins at the active set's own point, or else at `start`.
    """
    f = best = active.value(start) if start else active.f
    lower = list[Point]()
    wary = wary and not active.point.problem.low_memory
    t = min(first, last)
    while t < math.inf:
        # Noise falls with f, as it does in a sum of squares.
        share = min(abs(best / f), 1.0) if f and not active.y.any() else 1.0
        margin = max(least * share, const.UNDERFLOW)
        value, other = active.probe(path(t), best - margin, best + margin)
        if not -math.inf < value <= best + margin:
            break
        if value < best - margin and not fails_on_a_bound(other):
            best, lower = value, [*lower, other] if wary else [other]
        growth = max(stride, (last / t) ** (1 / const.MAX_PROBES))
        t = min(growth * t, last) if t < last else math.inf
    clear = (p for p in lower[::-1] if not wary or is_clearly_below(active, p, f))
    return Probe(next(clear, None), t)


def is_clearly_below(
    active: ActiveSet, other: Point, f: float, margin: float = const.CLEAR_GAIN
) -> bool:
    """Beyond the noise at that point, which cancellation can make far larger than it is
    where the probe began.
    """
    return f - active.value(other) > margin * active.noise_at(other)


def ray(start: Point, direction: Array) -> Path:
    return lambda t: start.x + t * direction


def own_size(point: Point) -> Array:
    """|x|; and the reach, for a variable that is too near 0 to show a size."""
    return np.where(np.abs(point.x) < UNSHOWN, point.reach, np.abs(point.x))


@quiet
def within_reach(point: Point, direction: Array) -> float:
    """The t at which a ray has moved some variable by its reach."""
    return float(np.fmin.reduce(point.reach / np.abs(direction)))


@quiet
def prolong(
    active: ActiveSet, start: Point, step: Array, least: float, wary: bool = True
) -> Point | None:
    """Go on along a step, twice as far each time, while f falls."""
    outwards = np.where(step * start.x > 0, const.MAX_OUTWARDS, 1.0)
    last, path = within_reach(start, step / outwards), ray(start, step)
    return walk(active, path, 2.0, last, least, 2.0, wary, start).lower


@quiet
def downhill(active: ActiveSet, way: Array, least: float) -> Point | None:
    """Down a slope with no model at all, from where it should first show in f."""
    way = way * within_reach(active.point, way)
    slope: float = np.float64(-dot(active.residual, way))
    first = max(const.CLEAR_GAIN * least / slope, const.UNDERFLOW)
    return walk(active, ray(active.point, way), first, const.SHORT_OF_ZERO, least).lower


@quiet
def steepest(point: Point, g: Array) -> Array:
    """The direction of steepest descent, where each variable's reach is its unit."""
    way = g * point.reach
    way *= -point.reach / np.abs(way).max()
    return way


def towards_zero(active: ActiveSet, step: Array, least: float) -> Point | None:
    """Shrink the variables that have all but vanished, while f falls; or else only
    those of them that still move.

    A minimum at 0 has no size of its own, so no relative test is met on the way to it.
    """
    point, size = active.point, np.abs(active.point.x)
    small = (size > 0) & (size <= const.VANISHING * point.reach)
    moving = small & (np.abs(step) > const.VANISHING * size)

    def shrink(which: Mask) -> Point | None:
        def path(t: float) -> Array:
            return np.where(which, const.VANISHING_STEP**t, 1.0) * point.x

        lower = walk(active, path, 1.0, 64.0, least, 2.0, wary=False).lower
        if lower and abs(active.value(lower)) < const.UNDERFLOW**0.5:
            zero = active.at(np.where(which, 0.0, point.x))
            no_higher = active.value(zero) <= active.value(lower)
            return zero if no_higher and not fails_on_a_bound(zero) else lower
        return lower

    lower = shrink(small) if small.any() else None
    return lower or (shrink(moving) if 0 < moving.sum() < small.sum() else None)
