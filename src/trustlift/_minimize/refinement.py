"""The last digits of x. A run takes more of them than the optimality test asks for."""

import math
from collections.abc import Callable

import numpy as np

from .._linalg.blas import dot
from .._linalg.types import EPS, Array
from .._optimality import constants as tolerances
from .._optimality.active_set import beside_bounds, fails_on_a_bound
from .._optimality.curvature.dense import DenseCurvature
from .._optimality.feasibility import resolution
from .._optimality.local_model import LocalModel
from .._optimality.probes import prolong, within_reach
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Accuracy, Point
from . import constants as const

# Whether the run may go to a point at which f is higher by up to some noise.
Permit = Callable[[Point, float], bool]


def has_underflowed(point: Point, fall: float) -> bool:
    return abs(point.f) < min(const.TINY, const.TINY**0.5 * fall)


def is_short_move(point: Point, step: Array) -> bool:
    return within_reach(point, step) * const.SHORT_MOVE > 1


def is_refined(at: LocalModel, fall: float) -> bool:
    """Whether f cannot show the Newton step, or it leaves twelve digits of every
    variable. `fall` is the decrease of f so far.
    """
    point, active, eps = at.point, at.active, at.point.problem.eps
    if not is_on_limits(at):
        return False
    if at.gtol is not None or not active.error or at.aids.estimate:
        return at.is_stationary
    # Among many limits, Newton's steps would gain the rest only slowly.
    is_large = point.problem.m and not isinstance(at.H, DenseCurvature)
    if is_large and at.meets_other_limits:
        return at.is_stationary
    size, decrease = abs(point.f), at.decrease - active.gap
    if point.objective.has_gradient and fall < size:  # which sees past a constant
        size = min(size, max(fall, at.H.energy(point.x), EPS * size))
    if active.y.any():
        size = max(size, min(dot(np.abs(point.g), np.abs(point.x)), abs(point.f)))
    if at.tolerances.allow(point, at.step, at.decrease):
        return True
    if not is_balanced(at):
        return False
    if decrease <= max(const.UNSEEN * eps * size, at.forgone):
        return True
    # A short step says nothing if f still falls steeply along it.
    if decrease > tolerances.MINOR * max(abs(point.f), fall):
        return False
    allowed = max(tolerances.ROUNDINGS * EPS, eps) * at.H.whole_size()
    allowed += max(EPS**tolerances.X_DIGITS, eps) * np.abs(point.x)
    return bool((np.abs(at.step) <= allowed).all())


def is_balanced(at: LocalModel) -> bool:
    """Whether the multipliers cancel each entry of a given gradient to seven digits, so
    that a variable which hardly counts in f has its own digits too.

    An entry whose terms all vanish is measured against the others.
    """
    point, active = at.point, at.active
    if not (point.problem.has_gradients and active.y.any()):
        return True
    if at.decrease <= EPS * active.rounding:
        return True
    terms = np.abs(point.g) + point.J_magnitudes.T @ np.abs(active.y)
    terms += (terms * point.lengths).max() / point.reach
    terms += point.problem.eps**0.25 * at.H.diagonal() * np.abs(point.x)
    allowed = point.problem.eps**const.BALANCED * terms
    return bool((np.abs(at.H.gradient) <= allowed).all())


def is_on_limits(at: LocalModel) -> bool:
    """Whether each variable with a multiplier is exactly on its bound, and each such
    constraint on its limit but for rounding.
    """
    point, active = at.point, at.active
    if active.jump is not None or not point.problem.m or at.gtol is not None:
        return active.jump is None
    if active.gap > max(active.rounding, at.tolerance):
        return False
    return _miss(at, point) <= 1


def _miss(at: LocalModel, point: Point) -> float:
    """The largest violation, or distance from an active limit, over what
    can be resolved.
    """
    misses = point.misses(at.active.y)
    return float((misses / resolution(at.point, at.point.terms)).max(initial=0.0))


def newton_step(at: LocalModel, permit: Permit) -> Point | None:
    """Its end, if f agrees with it. Where f cannot see the step, it is enough to come
    nearer the limits or to halve the gradient.
    """
    active, decrease, other = at.active, at.decrease, at.newton_point
    gain, rounding = active.f - active.value(other), NOISE_MARGIN * active.rounding
    if not math.isfinite(gain) or fails_on_a_bound(other):
        return None
    if gain > max(0.1 * (decrease - active.gap), const.SEEN * active.rounding):
        if gain <= max(const.UNDERSHOT * (decrease + active.gap), rounding):
            return other
        # The curvature fades along the step, or is too high by its error.
        step, least = other.x - at.point.x, max(rounding, 0.01 * gain)
        return prolong(active, other, step, least, wary=False) or other
    if not is_on_limits(at) and gain > -max(rounding, 10 * active.gap):
        landed = active.jump is not None or _miss(at, other) < 0.5 * _miss(at, at.point)
        if landed and permit(other, 0.0):
            return other
    # The noise is not measured for a step that is no higher, and below the rounding.
    # A value that is rounded for print stays level far beyond its noise.
    level = other.f == at.point.f and other.objective.has_gradient
    unseen = (decrease <= rounding and gain >= 0) or level
    if not (unseen or (max(decrease, -gain) <= at.noise)):
        return None
    noise = 0.0 if unseen else at.noise
    return other if _is_flatter(at, other, permit, noise) else None


def _is_flatter(at: LocalModel, other: Point, permit: Permit, noise: float) -> bool:
    allowed = permit(other, noise / NOISE_MARGIN) and not fails_on_a_bound(other)
    # The gradient of a variable that hardly counts may fall slowly, as log x does.
    share = 0.5 if is_balanced(at) else const.SLIGHTLY_FLATTER
    return allowed and at.H.slope(other) < share * at.H.slope(at.point)


def with_zeros(at: LocalModel) -> Point | None:
    """Steps only approach a 0, where a constraint has no terms to be met to."""
    point, active = at.point, at.active
    size = np.abs(point.x)
    tiny = (size > 0) & (size < const.ALL_BUT_ZERO * point.reach)
    if not (shrinking := tiny & (at.step * point.x < -0.02 * size**2)).any():
        return None
    highest = active.f + 10 * (active.gap + active.rounding)
    for zero in [shrinking, tiny][: 1 + (tiny != shrinking).any()]:
        other = point.at(np.where(zero, 0.0, point.x + at.step), Accuracy.CHECKED)
        no_higher = active.value(other) <= highest
        if no_higher and other.is_differentiable and other.is_feasible(1e-3):
            return other
    return None


def onto_bounds(at: LocalModel, permit: Permit) -> Point | None:
    """Put on its bound each variable that only rounding has left beside it.

    Counted as free, it offers curvature that no step can follow.
    """
    point, active, box = at.point, at.active, at.point.problem.box
    if box is None or (beside := beside_bounds(point, EPS)) is None or not beside.any():
        return None
    nearest = np.where(point.x - box.lower < box.upper - point.x, *box)
    other = active.at(np.where(beside, nearest, point.x), Accuracy.CHECKED)
    no_higher = active.value(other) <= active.f
    moved = (other.x == nearest)[beside].all() and not fails_on_a_bound(other)
    return other if no_higher and moved and permit(other, 0.0) else None


def across_valley(at: LocalModel, permit: Permit) -> Point | None:
    """Beside a curved valley of minima, the curvature along it is proportional to the
    gradient, and of either sign. It vanishes only if the gradient does.
    """
    if (closer := newton_step(at, permit)) or not at.valley:
        return closer
    other = at.H.after(at.valley.walls.newton_step())
    no_higher = at.active.value(other) <= at.active.f + at.noise
    return other if no_higher and _is_flatter(at, other, permit, at.noise) else None


def redraw(at: LocalModel) -> Point | None:
    """Newton steps that differ by a part of `gtol`, each of which is rounded anew."""
    point, H, gtol = at.point, at.H, at.gtol
    if not (gtol and isinstance(H, DenseCurvature) and at.is_short) or point.problem.m:
        return None
    other, frame, waves = point, H.frame, np.arange(1, point.x.size + 1)
    curvatures = np.maximum(np.abs(H.values), H.value_errors)
    for k in range(1, const.REDRAWS * point.objective.has_gradient):
        g = other.g + 0.1 * gtol / waves.size * np.sin(k * waves)
        z = frame.gradient_in(g) @ H.vectors / curvatures
        other = point.at(other.x - frame.step_out(H.vectors @ z))
        if not other.f <= point.f + at.noise:
            other = point
        elif other.g_norm < gtol:
            return other
    return None
