"""The second question: is the curvature certified?"""

import math

import numpy as np

from ...._linalg.blas import dot
from ...._linalg.types import Array
from ...._problem.point import Point
from ...stop import Stop
from ..acceptance import fails_on_a_bound
from ..constants import FIRST_RADIUS
from ..probes import within_reach
from .corners import off_bounds, onto_bounds
from .curvature import ROUNDINGS, Allowance, CurvatureFinding
from .evidence import Evidence, Outcome
from .flat_directions import both_ways
from .slope import newton_step

# By default λ₁ ≥ −_CERTIFIED·‖H‖ is certified, at a cost that can grow like its inverse
# root. With `gtol`, curvature down to −gtol is searched for up to this n.
_CERTIFIED, _SEARCHED_UP_TO = 1e-5, 100
_TRIALS = 26  # each a quarter as long as the last, down to the rounding of x


def saddle(at: Evidence) -> Outcome | None:
    """Negative curvature is followed wherever f falls along it. If it does not, that is
    a failure only beyond the bound that the user's options promise.
    """
    if at.settings.curvature_tol == math.inf:
        return None
    sought, promised = _allowances(at)
    strict = sought == promised
    at.note_lowest(math.inf)
    if at.inside is None or at.inside.any():
        finding = at.test(sought)
        at.note_lowest(finding.lowest)
        outcome = _follow(at, finding, strict)
        if promised and not (outcome or strict or finding.certified):
            outcome = _follow(at, at.test(promised), True)
        if outcome:
            return outcome
    outcomes = (_follow(at, finding, strict) for finding in off_bounds(at, sought))
    return next(filter(None, outcomes), None)


def _allowances(at: Evidence) -> tuple[Allowance, Allowance | None]:
    """The curvature that is searched for, and the bound that the options promise."""
    if (given := at.settings.curvature_tol) is not None:
        return Allowance(given, math.inf), Allowance(given, math.inf)
    if at.gtol is None:
        return Allowance(math.inf, _CERTIFIED), None
    root = math.sqrt(at.gtol) / 10
    sought = min(root, at.gtol) if at.point.x.size <= _SEARCHED_UP_TO else root
    return Allowance(sought, _CERTIFIED), Allowance(root, math.inf)


def _follow(at: Evidence, finding: CurvatureFinding, promised: bool) -> Outcome | None:
    at.note_uncertain(finding.uncertain)
    # Moves that f cannot see could go round in a circle, so a slow run makes none.
    unseen = not at.history.slow and (finding.negative or finding.uncertain)
    if unseen and (other := onto_bounds(at)):
        return other
    default = at.gtol is None and not promised
    # Beside a minimum that is not isolated, a curvature of about −‖g‖ is usual.
    steep = not promised and at.gtol is not None and finding.lowest < -at.gtol
    for v in finding.negative if default or steep or not finding.certified else ():
        least = at.negligible if default else 0.0
        lower = both_ways(at, v, max(least, at.noise))
        if not (lower or default) and at.point.g_norm and (closer := _closer(at)):
            return closer  # which may be all that this curvature calls for
        if lower := lower or (_unseen(at, v, least) if unseen else None):
            return lower
    if not (finding.certified or finding.negative):
        return Stop.UNCERTIFIED
    # Differences cannot know better than f does.
    broken = promised and not finding.certified and at.point.problem.is_exact
    if broken and at.dense and all(_is_rounding(at, v) for v in finding.negative):
        return None
    return Stop.STALLED if broken else None


def _is_rounding(at: Evidence, v: Array) -> bool:
    """Whether the rounding of x can account for the negative curvature along v.

    By symmetry, the gradient of vᵀHv is the derivative of Hv along v.
    """
    point, image = at.point, at.H.times(v)
    eps = point.objective.eps
    h = math.sqrt(eps) * within_reach(point, v)
    change = np.abs(point.at(point.x + h * v).hessian(v) - image) / h
    return -dot(v, image) <= ROUNDINGS * eps * dot(change, np.abs(point.x))


def _closer(at: Evidence) -> Point | None:
    """A point that is nearer to being stationary.

    Beside a curved valley of minima, the curvature along it is proportional to the
    gradient, and of either sign. It vanishes only if the gradient does.
    """
    if (closer := newton_step(at)) or not at.valley:
        return closer
    point, other = at.point, at.H.after(at.valley.newton_step())
    if not at.acceptance.allows(point, other, point.noise) or fails_on_a_bound(other):
        return None
    return other if at.H.slope(other) < 0.5 * at.H.slope(point) else None


def _unseen(at: Evidence, v: Array, least: float) -> Point | None:
    """A step along ±v that a constant in f hides, and that the gradient bears out."""
    point, H = at.point, at.H
    if not point.objective.has_gradient or least >= at.noise:
        return None
    v = v * (FIRST_RADIUS * within_reach(point, v))
    for k in range(_TRIALS):
        for side in (v, -v):
            there = point.at(point.x + 0.25**k * side)
            step = there.x - point.x
            predicted = -dot(step, point.g + 0.5 * H.times(step))
            unseen = least < predicted <= at.noise
            if unseen and at.acceptance.confirms(point, there, predicted):
                return there
        if 0 <= predicted <= least:
            break
    return None
