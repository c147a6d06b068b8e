"""Ask f itself, where its derivatives leave a question open."""

import math
from typing import NamedTuple

import numpy as np

from .._derivatives.point import Point
from .._linalg.types import Array

# All empirical.
_ROUNDINGS = 8  # a change of f counts once it is this many times its noise
_NEAREST, _FARTHEST = 50, 4.0  # the range of a look: in roundings of x, and in sizes
_FARTHEST_FROM_ZERO = 1e7  # where x gives no size, relative to 1
_BISECTIONS = 5
_DOUBLINGS = 64
_LEVEL_FOR = 128  # steps; far enough to show a rise that is seen 16 steps behind


class Outlook(NamedTuple):
    """The lowest point seen, and whether f levelled off without ever rising."""

    lower: Point | None
    level: bool


def _at(point: Point, step: Array) -> Point:
    """The point after the step, kept in the box, with its value taken in silence."""
    other = point.objective.at(point.x + step)
    with np.errstate(all="ignore"):
        if not math.isfinite(other.f):
            other.f = math.inf
    return other


def lower_along(
    point: Point, v: Array, sizes: Array, slope: float = 0.0
) -> Point | None:
    """A point along ±v that is lower than the noise, and this `slope`, can explain."""
    with np.errstate(all="ignore"):
        reach = np.where(sizes > 0, sizes, 1.0) / np.abs(v)
        # A tiny size may be an accident, so the look goes on for as long as f is level.
        ordinary = float((np.maximum(sizes, 1.0) / np.abs(v)).min() / reach.min())
    nearest = int(reach.argmin())
    v, shortest = v * reach[nearest], _NEAREST * point.objective.calls.f_eps
    farthest = (
        _FARTHEST * min(ordinary, 1e30) if sizes[nearest] else _FARTHEST_FROM_ZERO
    )
    noise = _ROUNDINGS * max(
        point.objective.noise(point.f), noise_along(point, shortest * v)
    )
    slope *= reach[nearest]

    def rise(t: float) -> tuple[float, Point]:
        """The change in f, in units of what would not be a surprise."""
        other = _at(point, t * v)
        return (other.f - point.f) / (noise + 4 * abs(t) * slope or 1e-300), other

    for sign in (1.0, -1.0):
        level, t, best = 0.0, 16 * shortest, None
        while t <= farthest:
            change, other = rise(sign * t)
            if change > 1 or (best and other.f >= best.f):
                break
            level, best = t, other if change < -1 else None
            t *= 4 if t > 1e-6 else 16
        # A dip may lie between the last level point and the first higher one.
        for _ in range(_BISECTIONS if best is None and t <= farthest else 0):
            change, other = rise(sign * (middle := (level + t) / 2))
            if change < -1:
                return other
            level, t = (level, middle) if change > 1 else (middle, t)
        if best:
            return best
    return None


def noise_along(point: Point, step: Array) -> float:
    """The error of f, from a fourth difference over a step too short for any other."""
    a, b, c, d = (_at(point, t * step).f - point.f for t in (-2, -1, 1, 2))
    noise = abs(a - 4 * b - 4 * c + d) / 8
    return noise if noise < math.inf else 0.0


def look_ahead(point: Point, step: Array) -> Outlook:
    """Double the step for as long as f does not rise, and until it has levelled off."""
    best, gain, before, level = point, math.inf, math.inf, True
    last_gain = 0.0
    for doubling in range(1, _DOUBLINGS):
        move = 2.0**doubling * step
        other = _at(point, move)
        noise = _ROUNDINGS * point.objective.noise(best.f)
        gain, before = best.f - other.f, gain
        if gain > noise:
            best, last_gain = other, gain
        if other.f == math.inf:  # overflow is no rise, once f has stopped falling
            level = doubling > 3 and before <= noise
        elif gain < -noise or not np.array_equal(other.x, point.x + move):
            level = False
        elif gain > noise or 2**doubling < _LEVEL_FOR:
            continue
        break
    else:
        level = gain < before
    # A tail fades away. A floor that f drops on to, as a hinge does, is a minimum.
    noise = point.objective.calls.f_eps * abs(point.f)
    abrupt = last_gain > max(1e-2 * (point.f - best.f), 1e6 * noise)
    return Outlook(None if best is point else best, level and not abrupt)


def rises_along(point: Point, step: Array) -> bool:
    """Whether f is clearly higher at some multiple of the step."""
    noise = _ROUNDINGS * point.objective.noise(point.f)
    return any(_at(point, t * step).f > point.f + noise for t in (1, 4, 16))


def nearer_zero(point: Point, extent: Array) -> Point | None:
    """Shrink the variables that have all but vanished, if f is then lower.

    A singular minimum at 0 has no size of its own, and Newton's steps approach it by
    a fixed factor each, so that no relative test would be met for a long time.
    """
    vanishing = np.abs(point.x) <= 1e-2 * extent
    if not point.x[vanishing].any():
        return None
    other = _at(point, (1e-4 - 1) * point.x * vanishing)
    return (
        other
        if other.f < point.f - _ROUNDINGS * point.objective.noise(point.f)
        else None
    )
