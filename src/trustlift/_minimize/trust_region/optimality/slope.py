"""The first question: is the slope negligible, or does f refuse it within its noise?"""

import math

import numpy as np

from ...._linalg.checks import quiet
from ...._problem.noise import NOISE_MARGIN
from ...._problem.point import Point
from ...stop import Stop
from ..acceptance import fails_on_a_bound
from ..probes import downhill, prolong, ray, towards_zero, walk, within_reach
from ..progress import Occasion
from .dense_curvature import DenseCurvature
from .drift import along_valley, has_faded, on_a_tail
from .evidence import Evidence, Outcome
from .resolution import redraw, slope_is_artefact
from .tolerance import MINOR, TINY, has_underflowed

_UNDERSHOT = 1.6  # a gain over its promise, which is 2 on a straight line; empirical


def slope(at: Evidence) -> Outcome | None:
    point, fall = at.point, at.history.fall
    if at.gtol is not None:
        return _above_gtol(at, at.gtol)
    if has_faded(point, fall):  # its derivatives then say little
        way = point.x - point.problem.scaling.x0
        if outcome := on_a_tail(point, way, at.noise, fall):
            return outcome
    if point.g_norm == 0:
        return None
    if at.tolerance.converged:
        return _down_steep_slopes(at)
    settled = at.occasion is not Occasion.NEAR and at.tolerance.close
    outcome = None if settled else _further(at) or _refused(at)
    return outcome or _down_steep_slopes(at)


def _above_gtol(at: Evidence, gtol: float) -> Outcome | None:
    if at.point.g_norm < gtol or at.point.g_norm == 0:
        return None
    if at.occasion is not Occasion.STALLED:
        return at.point
    better = newton_step(at) or _down_steep_slopes(at)
    if not better and isinstance(at.H, DenseCurvature) and at.tolerance.close:
        better = redraw(at.H, gtol, at.noise)
    return better or Stop.STALLED


def _further(at: Evidence) -> Outcome | None:
    """The Newton step; or a probe, on the two ways where Newton's method is slow."""
    point, tolerance = at.point, at.tolerance
    if at.occasion is Occasion.STALLED:
        least = 4 * at.noise  # more than the steps may give back
    else:
        promise = min(tolerance.decrease, abs(point.f))  # at a kink, δ has no bound
        least = max(NOISE_MARGIN * point.rounding, 0.5 * promise)
    outcome: Outcome | None = towards_zero(point, tolerance.step, least)
    if not outcome and at.occasion is not Occasion.NEAR:
        outcome = along_valley(at.valley, at.noise)
    return outcome or newton_step(at)


def newton_step(at: Evidence) -> Point | None:
    """If f agrees with it; or, where f cannot see it, if the gradient halves."""
    point, step, decrease = at.point, at.tolerance.step, at.tolerance.decrease
    step = step * min(within_reach(point, step), 1.0)
    other = at.H.after(step)
    if not math.isfinite(other.f) or fails_on_a_bound(other):
        return None
    if (gain := point.f - other.f) > max(0.1 * decrease, NOISE_MARGIN * point.rounding):
        # Where its error has made H too stiff, f decides on the length.
        return (gain > _UNDERSHOT * decrease and prolong(other, step, gain)) or other
    # The noise is not measured for a step that is no higher, and below the rounding.
    unseen = decrease <= NOISE_MARGIN * point.rounding and other.f <= point.f
    noise = 0.0 if unseen else at.noise / NOISE_MARGIN
    if (unseen or decrease <= at.noise) and at.acceptance.allows(point, other, noise):
        return other if at.H.slope(other) < 0.5 * at.H.slope(point) else None
    return None


def _refused(at: Evidence) -> Outcome | None:
    """f refuses the Newton step. That passes if it was close, or lost in the noise."""
    point, tolerance, stalled = at.point, at.tolerance, at.occasion is Occasion.STALLED
    slight = tolerance.decrease <= MINOR * tolerance.size
    # A product by differences may have crossed a kink, and so made the step short.
    trusted = at.dense or point.problem.is_exact
    if trusted and tolerance.close:
        return None
    if point.objective.has_gradient and not (slight or stalled):
        return point  # the gradient may yet see what f cannot
    if tolerance.decrease <= at.noise:
        return None
    vanished = abs(point.f) <= point.objective.eps * at.history.fall
    if (slight or vanished) and slope_is_artefact(point):
        return _line_search(at)
    if not stalled:
        return point
    if (lower := _line_search(at)) or (trusted and slight):
        return lower
    return _down_steep_slopes(at) or Stop.STALLED


def _line_search(at: Evidence) -> Point | None:
    """Along the Newton step. The best model has failed, so only f can show a way."""
    point, step = at.point, at.tolerance.step
    least = max(at.noise, 1e-3 * at.tolerance.decrease)
    way = ray(point, step * within_reach(point, step))
    return walk(point, way, 1e-9, 1.0, least).lower


@quiet
def _down_steep_slopes(at: Evidence) -> Point | None:
    """Beside a pole, a huge curvature makes the Newton step tiny although f falls far
    beyond it. The sign of that is a slope which is steep for the size of its variable.
    """
    point, x, g = at.point, at.point.x, at.point.projected_gradient
    minor = at.tolerance.minor
    if at.occasion is Occasion.STALLED:
        least = max(NOISE_MARGIN * point.noise, minor)
    else:
        least = max(NOISE_MARGIN * point.rounding, at.tolerance.least)
    if has_underflowed(point, at.history.fall):
        least = max(least, TINY)
    usual = np.fmin(MINOR * at.H.diagonal() * x * x, minor)
    if not (steep := np.abs(g) * point.reach > usual + least).any():
        return None
    return downhill(point, g * steep, least)
