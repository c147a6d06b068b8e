"""Is the point stationary? Where the derivatives say no, values of f decide."""

import math

import numpy as np

from .._linalg.blas import dot
from .._linalg.types import EPS
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .active_set import fails_on_a_bound
from .curvature.dense import DenseCurvature
from .findings import Finding, Verdict
from .local_model import LocalModel
from .probes import downhill, ray, steepest, walk, within_reach
from .resolution import slope_is_artefact


def first_order(at: LocalModel) -> Verdict:
    if at.is_stationary:
        lower = None
        if at.gtol is None:
            lower = down_steep_slopes(at) or _past_blocking_limits(at)
        return Verdict(Finding.NOT_STATIONARY if lower else Finding.MINIMUM, lower)
    if at.gtol is None and (miss := disagreement(at)):
        lower = down_steep_slopes(at, NOISE_MARGIN * miss)
        finding = Finding.NOT_STATIONARY if lower else Finding.MINIMUM
        return Verdict(finding, lower, noise=miss)
    lower = _along_newton_step(at) or down_steep_slopes(at, at.noise)
    if lower or at.gtol is not None or (lower := _past_blocking_limits(at)):
        return Verdict(Finding.NOT_STATIONARY, lower)
    if at.decrease <= at.noise:
        noisy = at.decrease > NOISE_MARGIN * at.active.rounding
        return Verdict(Finding.MINIMUM, noise=at.noise / NOISE_MARGIN * noisy)
    if _is_model_error(at):
        return Verdict(Finding.MINIMUM)
    if not is_blocked(at):
        return Verdict(Finding.NOT_STATIONARY)
    # No multipliers exist. If only one direction is left, as at a cusp, f has decided.
    if isinstance(at.H, DenseCurvature) and at.H.frame.size == 1:
        return Verdict(Finding.MINIMUM)
    return Verdict(Finding.NO_MULTIPLIERS, row=at.active.degenerate_row())


def disagreement(at: LocalModel) -> float:
    """The error of f that explains why it denies the small decrease which the Newton
    step predicts, or else 0.

    An inner solver makes f and its gradient inexact, and yet both may be smooth. So the
    error shows only if they disagree, or if f differs when it is computed again.
    """
    point, active = at.point, at.active
    if point.problem.m or not point.objective.has_gradient:
        return 0.0
    most = const.INEXACT * min(at.size, at.H.energy(point.x))
    if at.decrease > const.OVERESTIMATED * most:
        return 0.0
    gain = active.f - active.value(other := at.newton_point)
    if not (gain <= const.DENIED * at.decrease and other.is_differentiable):
        return 0.0
    least = NOISE_MARGIN * active.rounding
    expected = -0.5 * dot(point.g + other.g, other.x - point.x)
    confirmed = 0.5 * at.decrease < expected and max(at.decrease, -gain) <= most
    if confirmed and expected - gain > least:
        return expected - gain
    least = max(least, const.VARIABLE * at.decrease)
    return at.variability if least < min(at.decrease, at.variability) else 0.0


def _past_blocking_limits(at: LocalModel) -> Point | None:
    """Limits very near x may leave no room on this face, and yet open another, as in a
    pivot of the simplex method.
    """
    for _ in range(const.NEWTON_FACES):
        if not (other := at.on_blocking_limits()):
            break
        if not (at := other).is_stationary:
            return _along_newton_step(at)
    return None


def is_blocked(at: LocalModel) -> bool:
    """Whether degenerate constraints allow the Newton step only to first order."""
    if not at.active.is_degenerate:
        return False
    point, other = at.point, at.newton_point
    wanted = min(np.abs(at.step / point.reach).max(), 1.0)
    made = np.abs((other.x - point.x) / point.reach).max()
    return bool(made < const.UNDONE * wanted or at.active.value(other) == math.inf)


def _is_model_error(at: LocalModel) -> bool:
    """Whether a decrease that f has refused is small enough to be put down to that.

    It is if it is minor beside f; if f is about 0, and the step keeps six digits; or if
    the gradient is all error.
    """
    point, active, size = at.point, at.active, at.size
    if feasible := active.value(at.newton_point) < math.inf:
        size = max(size, active.rounding / point.objective.f_eps * active.y.any())
    vanished = abs(point.f) <= const.VANISHED_F**2 * at.decrease and not active.gap
    minor = at.decrease <= const.MINOR * size or (feasible and vanished and at.is_short)
    # A product by differences may have crossed a kink, and so made the step short.
    trusted = isinstance(at.H, DenseCurvature) or point.problem.is_exact
    return (minor and trusted) or at.H.gradient_is_rounding or slope_is_artefact(point)


def _along_newton_step(at: LocalModel) -> Point | None:
    """Its end, or else some shorter or longer step, if that is lower."""
    active, point, other = at.active, at.point, at.newton_point
    if _is_lower(at, other) and not fails_on_a_bound(other):
        return other
    if at.decrease <= at.noise or not at.step.any():
        return other if _is_hidden_by_a_constant(at) else None
    reach = within_reach(point, at.step)
    least = max(at.noise, min(at.tolerance, 1e-3 * at.decrease))
    first = min(least / at.decrease, 0.1) / max(reach, 1.0)
    way = ray(point, at.step * reach)
    return walk(active, way, max(first, min(1e-9, 0.1 / reach)), 1.0, least, 4.0).lower


def _is_lower(at: LocalModel, other: Point) -> bool:
    """At the end of the Newton step. A gain that was predicted needs less margin."""
    active = at.active
    gain = active.f - active.value(other)
    if (
        not max(active.rounding, min(at.tolerance, 1e-3 * at.decrease))
        < gain
        < math.inf
    ):
        return False
    noise = at.noise * const.PREDICTED_GAIN / NOISE_MARGIN
    seen = gain > at.noise or min(gain, at.decrease - active.gap) > noise
    foreseen = abs(gain - at.decrease) < const.FORESEEN * gain
    return seen and (foreseen or gain > active.noise_at(other))


def _is_hidden_by_a_constant(at: LocalModel) -> bool:
    """Whether the gradient bears out a long step, which f is too coarse to show.

    A step towards 0 is always long, and so does not count.
    """
    point, active, other = at.point, at.active, at.newton_point
    if not (point.objective.has_gradient and at.decrease > EPS * active.rounding):
        return False
    shrinks = (other.x * point.x >= 0) & (np.abs(other.x) < 0.9 * np.abs(point.x))
    energy = at.H.energy((other.x - point.x) * ~shrinks)
    if not energy > const.VISIBLE_TO_GRADIENT * at.variation:
        return False
    if not -math.inf < active.value(other) <= active.f + at.noise:
        return False
    return not fails_on_a_bound(other) and at.H.slope(other) < 0.5 * at.H.slope(point)


def down_steep_slopes(at: LocalModel, noise: float = 0.0) -> Point | None:
    """Beside a pole, a huge curvature makes the Newton step tiny although f falls far
    beyond it. The sign of that is a slope which is steep for the size of its variable.
    """
    if not at.active.error:
        return None
    if at.aids.estimate:  # and the Hessian may never be needed
        least = max(
            NOISE_MARGIN * at.active.rounding,
            10 * at.decrease,
            at.tolerances.ftol * abs(at.point.f),
        )
        least = max(least, NOISE_MARGIN * at.aids.noise)
        return downhill(at.active, steepest(at.point, at.active.residual), least)
    point, x, g = at.point, at.point.x, at.H.gradient
    least = max(NOISE_MARGIN * at.active.rounding, at.tolerance)
    least = max(least, noise or 10 * at.decrease)
    excess = np.abs(g) * point.reach - least
    groups = [steep := excess > const.MINOR * at.H.diagonal() * x * x]
    # Differences may have crossed a kink, and a singular Hessian may be all rounding.
    if not (given := point.problem.has_hessians) or at.valley:
        share = const.STEEP_SLOPE if given else const.MINOR
        groups.append(~steep & (excess > share * abs(point.f)))
    ways = (at.H.tangent(steepest(point, g * each)) for each in groups if each.any())
    return next(filter(None, (downhill(at.active, way, least) for way in ways)), None)
