"""Probes of the functions themselves, where a quadratic model cannot tell."""

import math
from collections.abc import Iterator

import numpy as np

from ...._linalg.blas import norm
from ...._linalg.types import Array
from ...._problem.noise import NOISE_MARGIN
from ...._problem.point import Point
from ...._quadratic.kkt.solver import KKTSystem
from ...stop import Stop
from ..line_search import landing
from ..step import ActiveSetStep

_CORRECTIONS = 6
_GROWING = 1e-3  # a step makes a variable grow if it adds this share of it
_FAR = 0.03, 1.0, 30.0, 1000.0  # the distances of probes, in horizons


def rise(step: ActiveSetStep, point: Point, excused: float = 0.0) -> float:
    """Of an exact penalty function, from the step's start, in units of its noise.

    A violation may have an `excused` share of its terms.
    """
    model, here = step.model, step.model.point
    if not point.is_finite:
        return math.inf
    excess = np.abs(point.violation) - excused * (here.J_magnitudes @ np.abs(point.x))
    excess = np.maximum(excess, 0.0)
    violated = (excess > 0) | (here.violation != 0)
    weights = (2 * np.abs(step.y) + violated) * model.f_unit / model.r
    change = point.f - here.f + weights @ (excess - np.abs(here.violation))
    return float(change / (NOISE_MARGIN * here.lagrangian_error(weights) + 1e-300))


def lower_near(step: ActiveSetStep, system: KKTSystem, p: Array) -> Point | None:
    """Return from x + p to the rows that are held, while a lower point is in sight."""
    model, here, n = system.model, system.model.point, system.model.n
    x, y = here.x + p * model.d, model.multipliers_out(step.y)
    hidden = model.problem.eps**0.8 * model.f_unit * bool(here.f or here.g.any())
    least = NOISE_MARGIN * here.lagrangian_error(y) + hidden
    for _ in range(_CORRECTIONS):
        point = model.point.at(x)
        if not point.is_finite:
            break
        if rise(step, point) < -1 and point.f < here.f - least:
            return point
        if point.f - here.f + y @ (point.c - here.c) > -least:
            break
        missed = (point.c - here.c) / model.r * system.held[n:]
        change = system.solve(np.zeros(model.unit.size), missed)[0][:n]
        if not 1e-12 * norm(p) < norm(change) < max(2 * norm(p), 0.5):
            break
        x = x + change * model.d
    return None


def off_the_boundary(step: ActiveSetStep) -> Point | None:
    """A lower point just within the `keep_feasible` constraints. On their boundary, f
    may be too steep for a step to show.
    """
    model, x = step.model, step.model.point.x
    region = model.problem.region
    inside = region.interior_point(x, model.problem.eps**0.5) if region else None
    if inside is None or inside is x:
        return None
    here, y = model.point, model.multipliers_out(step.y)
    other = model.point.at(inside)
    change = other.f - here.f + max(float(y @ (other.c - here.c)), 0.0)
    return other if change < -NOISE_MARGIN * here.lagrangian_error(y) else None


def on_limits(step: ActiveSetStep) -> Point | None:
    """The end of the step, brought to its rows' limits by their slopes at its start."""
    system, model, n = step.system, step.model, step.model.n
    problem, active = model.problem, step.active[n:]
    limits = np.where(
        active > 0, problem.constraint_limits.upper, problem.constraint_limits.lower
    )
    point = model.point.at(landing(model, step.p, step.active))
    for _ in range(_CORRECTIONS):
        missed = np.where(active != 0, point.c - limits, 0.0)
        if (np.abs(missed) <= 16 * problem.eps * model.point.terms).all():
            return point
        if not np.isfinite(missed).all():
            break
        change = system.solve(np.zeros(model.unit.size), missed / model.r)[0][:n]
        point = point.at(point.x + change * model.d * (step.active[:n] == 0))
    return None


def far_along(step: ActiveSetStep) -> Point | Stop | None:
    """Follow a step that makes x grow, for as long as f does not rise.

    Returns the last point that is clearly lower, or that is no higher and ends the way
    at a limit. If f never rises ahead, but does behind, x is drifting.
    """
    model, here, n = step.model, step.model.point, step.model.n
    p = step.p[:n] * model.d
    growing = (p * here.x > _GROWING * here.x**2) & (step.active[:n] == 0)
    if not growing.any() or np.abs(step.p[:n][growing]).max() < 0.1 * step.length:
        return None
    way = step.p * (step.active == 0) * (np.abs(step.p) > 1e-6 * step.length)
    way /= (np.abs(p) / model.horizon)[growing].max()
    ends = np.where(way > 0, model.above, model.below) / way
    room = float(ends.min(where=way != 0, initial=math.inf))
    promised, best = step.decrement * model.f_unit, None

    def at(t: float) -> Point:
        return model.point.at(here.x + t * way[:n] * model.d)

    for t in _FAR:
        point = at(min(t, room))
        if not (room > _FAR[0] and rise(step, point, 1e-9) <= 1):
            return best
        if best and point.f >= best.f:
            return best
        if t >= room:
            return point
        if rise(step, point) < -1 and point.f < here.f - 1e3 * promised:
            best = point
    drifts = not best and here.is_feasible(1e-6) and rise(step, at(-0.9)) > 1
    return Stop.DRIFT if drifts else best


def with_zeros(step: ActiveSetStep, small: Array) -> Iterator[Point]:
    """The end of the step, with 0 for what is `small` and shrinking; then for all that
    is small.
    """
    model, x = step.model, step.model.point.x
    p, tiny = step.p[: model.n] * model.d, (np.abs(x) < small) & (x != 0)
    shrinking = tiny & (p / x < -0.02)
    for zero in [shrinking, tiny][: shrinking.any() * (1 + (tiny != shrinking).any())]:
        other = model.point.at(np.where(zero, 0.0, x + p))
        if (other.x != x).any():
            yield other
