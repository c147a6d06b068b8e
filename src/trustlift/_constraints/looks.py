"""Looks at the functions themselves, where a quadratic model cannot tell."""

import math
from collections.abc import Iterator

import numpy as np

from .._derivatives.noise import MARGIN
from .._linalg.blas import norm
from .._linalg.types import Array
from .._minimize.stop.outcomes import Stop
from .problem import Sample
from .search import landing
from .step import FaceStep
from .system import System

_CORRECTIONS = 6
_GROWING = 1e-3  # a step makes a variable grow if it adds this share of it
_FAR = 0.03, 1.0, 30.0, 1000.0  # the distances of looks, in horizons


def rise(step: FaceStep, sample: Sample, excused: float = 0.0) -> float:
    """Of an exact penalty function, from the step's start, in units of its noise.

    A violation may have an `excused` share of its terms.
    """
    model, here = step.system.model, step.system.model.sample
    if not sample.is_finite:
        return math.inf
    excess = np.abs(sample.excess) - excused * (here.magnitudes @ np.abs(sample.x))
    excess = np.maximum(excess, 0.0)
    violated = (excess > 0) | (here.excess != 0)
    weights = (2 * np.abs(step.y) + violated) * model.force / model.r
    change = sample.f - here.f + weights @ (excess - np.abs(here.excess))
    return float(change / (MARGIN * here.noise_of(weights) + 1e-300))


def lower_near(step: FaceStep, system: System, p: Array) -> Sample | None:
    """Return from x + p to the rows that are held, while a lower point is in sight."""
    model, here, n = system.model, system.model.sample, system.model.n
    x, y = here.x + p * model.d, model.multipliers_out(step.y)
    hidden = model.problem.eps**0.8 * model.force * bool(here.f or here.g.any())
    least = MARGIN * here.noise_of(y) + hidden
    for _ in range(_CORRECTIONS):
        sample = model.problem.at(x)
        if not sample.is_finite:
            break
        if rise(step, sample) < -1 and sample.f < here.f - least:
            return sample
        if sample.f - here.f + y @ (sample.c - here.c) > -least:
            break
        missed = (sample.c - here.c) / model.r * system.held[n:]
        change = system.solve(np.zeros(model.unit.size), missed)[0][:n]
        if not 1e-12 * norm(p) < norm(change) < max(2 * norm(p), 0.5):
            break
        x = x + change * model.d
    return None


def off_the_fence(step: FaceStep) -> Sample | None:
    """A lower point just within. On a fence, f may be too steep for a step to show."""
    model, x = step.system.model, step.system.model.sample.x
    fence = model.problem.fence
    inside = fence.deeper(x, model.problem.eps**0.5) if fence else None
    if inside is None or inside is x:
        return None
    here, y = model.sample, model.multipliers_out(step.y)
    other = model.problem.at(inside)
    change = other.f - here.f + max(float(y @ (other.c - here.c)), 0.0)
    return other if change < -MARGIN * here.noise_of(y) else None


def on_limits(step: FaceStep) -> Sample | None:
    """The end of the step, brought to its rows' limits by their slopes at its start."""
    system, model, n = step.system, step.system.model, step.system.model.n
    problem, side = model.problem, step.side[n:]
    limits = np.where(side > 0, problem.row_limits.upper, problem.row_limits.lower)
    sample = problem.at(landing(model, step.p, step.side))
    for _ in range(_CORRECTIONS):
        missed = np.where(side != 0, sample.c - limits, 0.0)
        if (np.abs(missed) <= 16 * problem.eps * model.sample.terms).all():
            return sample
        if not np.isfinite(missed).all():
            break
        change = system.solve(np.zeros(model.unit.size), missed / model.r)[0][:n]
        sample = problem.at(sample.x + change * model.d * (step.side[:n] == 0))
    return None


def far_along(step: FaceStep, horizon: Array) -> Sample | Stop | None:
    """Follow a step that makes x grow, for as long as f does not rise.

    Returns the last point that is clearly lower, or that is no higher and ends the way
    at a limit. If f never rises ahead, but does behind, x is drifting.
    """
    model, here, n = step.system.model, step.system.model.sample, step.system.model.n
    p = step.p[:n] * model.d
    growing = (p * here.x > _GROWING * here.x**2) & (step.side[:n] == 0)
    if not growing.any() or np.abs(step.p[:n][growing]).max() < 0.1 * step.length:
        return None
    way = step.p * (step.side == 0) * (np.abs(step.p) > 1e-6 * step.length)
    way /= (np.abs(p) / horizon)[growing].max()
    ends = np.where(way > 0, model.above, model.below) / way
    room = float(ends.min(where=way != 0, initial=math.inf))
    promised, best = step.energy * model.force, None

    def at(t: float) -> Sample:
        return model.problem.at(here.x + t * way[:n] * model.d)

    for t in _FAR:
        sample = at(min(t, room))
        if not (room > _FAR[0] and rise(step, sample, 1e-9) <= 1):
            return best
        if best and sample.f >= best.f:
            return best
        if t >= room:
            return sample
        if rise(step, sample) < -1 and sample.f < here.f - 1e3 * promised:
            best = sample
    drifts = not best and here.meets(1e-6) and rise(step, at(-0.9)) > 1
    return Stop.DRIFT if drifts else best


def with_zeros(step: FaceStep, small: Array) -> Iterator[Sample]:
    """The end of the step, with 0 for what is `small` and shrinking; then for all that
    is small.
    """
    model, x = step.system.model, step.system.model.sample.x
    p, tiny = step.p[: model.n] * model.d, (np.abs(x) < small) & (x != 0)
    shrinking = tiny & (p / x < -0.02)
    for zero in [shrinking, tiny][: shrinking.any() * (1 + (tiny != shrinking).any())]:
        other = model.problem.at(np.where(zero, 0.0, x + p))
        if (other.x != x).any():
            yield other
