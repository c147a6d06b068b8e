"""Is there negative curvature on the critical cone?"""

import math

import numpy as np

from .._linalg.blas import dot
from .._linalg.types import Array, Mask
from .._problem.point import Point
from . import constants as const
from .active_set import beside_bounds, fails_on_a_bound
from .critical_cone import on_cone
from .curvature.dense import DenseCurvature
from .curvature.interface import Allowance, CurvatureFinding, Flats
from .curvature.krylov import KrylovCurvature
from .curvature.valley import with_flat_directions
from .findings import Finding, Verdict
from .flat_directions import both_ways
from .local_model import LocalModel
from .probes import within_reach


def second_order(at: LocalModel) -> tuple[Verdict, list[Flats]]:
    """With the directions along which the sign of the curvature is unknown.

    Negative curvature is followed wherever f falls along it. If it does not, that is a
    failure only beyond the bound that the user's options promise.
    """
    if at.tolerances.curvature_tol == math.inf:
        return Verdict(Finding.MINIMUM), []
    sought, promised = _allowances(at)
    strict, H = sought == promised, at.inner
    widest = _on_widest_face(at, sought)
    if widest and widest.certified and not (widest.negative or widest.uncertain):
        return Verdict(Finding.MINIMUM, min_curvature=widest.lowest), []
    first = inner = with_flat_directions(H, H.test(sought), at.valley)
    inside, weak = _inside_and_weak(at, bool(first.negative))
    if first.negative and inside is not at.active.inside:
        inner = with_flat_directions(H := H.on(inside), H.test(sought))
    verdict, uncertain = _follow(at, inner, strict), [inner.uncertain]
    if promised and not (verdict or strict or inner.certified):
        verdict = _follow(at, H.test(promised), True)
    if not verdict and weak is not None and inside is not None and weak.any():
        for finding in on_cone(at, inside, weak, sought, widest):
            uncertain.append(finding.uncertain)
            if verdict := _follow(at, finding, strict):
                break
    verdict = verdict or Verdict(Finding.MINIMUM)
    return verdict._replace(min_curvature=first.lowest), list(filter(None, uncertain))


def _on_widest_face(at: LocalModel, sought: Allowance) -> CurvatureFinding | None:
    """With the weakly active limits released. A large problem starts there, since a
    pass holds for every other face too.
    """
    if not isinstance(at.H, KrylovCurvature):
        return None
    inside, weak = _inside_and_weak(at, False)
    if inside is None or weak is None or not weak.any():
        return None
    return at.H.on(inside | weak).test(sought)


def _inside_and_weak(at: LocalModel, negative: bool) -> tuple[Mask | None, Mask | None]:
    """The entries of w that can move both ways, and those that can move only one way.

    A variable that only rounding keeps off its bound is among the second. That matters
    if there are others, or if the curvature is `negative`.
    """
    inside, weak, point = at.active.inside, at.weak, at.point
    if inside is None or weak is None or not (negative or weak.any()):
        return inside, weak
    beside = beside_bounds(point, point.problem.eps)
    if beside is None or not beside.any():
        return inside, weak
    beside = np.append(beside, np.zeros(at.active.y.size, bool)) & inside
    return inside & ~beside, weak | beside


def _allowances(at: LocalModel) -> tuple[Allowance, Allowance | None]:
    """The curvature that is searched for, and the bound that the options promise."""
    if (given := at.tolerances.curvature_tol) is not None:
        return Allowance(given, math.inf), Allowance(given, math.inf)
    if at.gtol is None:
        return Allowance(math.inf, const.CERTIFIED), None
    root = math.sqrt(at.gtol) / 10
    sought = min(root, at.gtol) if at.point.x.size <= const.SEARCHED_UP_TO else root
    return Allowance(sought, const.CERTIFIED), Allowance(root, math.inf)


def _follow(
    at: LocalModel, finding: CurvatureFinding, promised: bool
) -> Verdict | None:
    """Look for a lower f along any negative curvature. None if x passes."""
    default = at.gtol is None and not promised
    # Beside a minimum that is not isolated, a curvature of about −‖g‖ is usual.
    steep = not promised and at.gtol is not None and finding.lowest < -at.gtol
    for v in finding.negative if default or steep or not finding.certified else ():
        least = _least_gain(at, v) if default else 0.0
        lower = both_ways(at, v, max(least, at.noise)).lower
        if not (lower or finding.certified):
            lower = _hidden_by_a_constant(at, v, least)
        if lower:
            return Verdict(Finding.NEGATIVE_CURVATURE, lower)
    if not (finding.certified or finding.negative):
        return Verdict(Finding.UNCERTIFIED)
    # Differences cannot know better than f does, and nor can one choice of multipliers.
    if not promised or finding.certified or not at.point.problem.is_exact:
        return None
    if at.active.is_degenerate:
        return None
    dense = isinstance(at.H, DenseCurvature)
    if dense and all(_is_rounding(at, v) for v in finding.negative):
        return None
    return Verdict(Finding.NEGATIVE_CURVATURE)


def _least_gain(at: LocalModel, v: Array) -> float:
    """Beside a valley of minima, the gradient that `ftol` or `xtol` leaves causes some
    negative curvature. They excuse none that is strong.
    """
    if not (at.tolerances.ftol or at.tolerances.xtol):
        return at.negligible
    strong = -at.H.along(v) > const.STRONG_CURVATURE * at.H.energy(v)
    return at.tolerance if strong else max(at.decrease, at.tolerance)


def _is_rounding(at: LocalModel, v: Array) -> bool:
    """Whether the rounding of x can account for the negative curvature along v.

    By symmetry, the gradient of vᵀHv is the derivative of Hv along v.
    """
    point, active, eps = at.point, at.active, at.point.problem.eps
    image, h = active.hessian_at(point)(v), math.sqrt(eps) * within_reach(point, v)
    change = np.abs(active.hessian_at(point.at(point.x + h * v))(v) - image) / h
    return -dot(v, image) <= const.ROUNDINGS * eps * dot(change, np.abs(point.x))


def _hidden_by_a_constant(at: LocalModel, v: Array, least: float) -> Point | None:
    """A step along ±v that f is too coarse to show, and that the gradient bears out."""
    point, active = at.point, at.active
    if not point.objective.has_gradient or least >= at.noise:
        return None
    v = v * (0.5 * at.H.reach_along(v))
    for k in range(const.HIDDEN_TRIALS):
        for side in (v, -v):
            there = active.at(point.x + 0.25**k * side)
            step = there.x - point.x
            predicted = -dot(step, active.g) - 0.5 * at.H.along(step)
            if not least < predicted <= const.STRIDE * at.noise:
                continue
            no_higher = -math.inf < active.value(there) <= active.f + at.noise
            if no_higher and not fails_on_a_bound(there):
                gain = -0.5 * dot(step, active.g + active.gradient_at(there))
                if gain > const.CONFIRMING_RATIO * predicted:
                    return there
        if 0 <= predicted <= least:
            break
    return None
