"""The second question: is the curvature certified?"""

import math

from ..._derivatives.point import Point
from ..._linalg.blas import dot
from ..._linalg.types import Array
from ..step.radius import FIRST_CHANGE
from .corners import off_bounds, onto_bounds
from .curvature import Allowance, Finding
from .doubts import both_ways
from .evidence import Evidence, Outcome
from .looks import within_reach
from .outcomes import Stop

# By default λ₁ ≥ −_CERTIFIED·‖H‖ is certified, at a cost that can grow like its inverse
# root. With `gtol`, curvature down to −gtol is searched for up to this n.
_CERTIFIED, _SEARCHED_UP_TO = 1e-5, 100
_TRIALS = 26  # each a quarter as long as the last, down to the rounding of x


def saddle(at: Evidence) -> Outcome | None:
    """Negative curvature is followed where that gains anything. Beyond the bound that
    the user was promised, it is followed whatever it gains, or the run fails.
    """
    if at.settings.curvature_tol == math.inf:
        return None
    sought, promised = _allowances(at)
    at.lowest = math.inf
    if at.inside is None or at.inside.any():
        finding = at.inner.test(sought)
        at.lowest = finding.lowest
        if outcome := _follow(at, finding, sought == promised):
            return outcome
        unproved = promised and sought != promised and not finding.certified
        if (
            promised
            and unproved
            and (outcome := _follow(at, at.inner.test(promised), True))
        ):
            return outcome
    for finding in off_bounds(at, sought):
        if outcome := _follow(at, finding, sought == promised):
            return outcome
    return None


def _allowances(at: Evidence) -> tuple[Allowance, Allowance | None]:
    """The curvature that is searched for, and the bound that the options promise."""
    if (given := at.settings.curvature_tol) is not None:
        return Allowance(given, math.inf), Allowance(given, math.inf)
    if at.gtol is None:
        return Allowance(math.inf, _CERTIFIED), None
    root = math.sqrt(at.gtol) / 10
    sought = min(root, at.gtol) if at.point.x.size <= _SEARCHED_UP_TO else root
    return Allowance(sought, _CERTIFIED), Allowance(root, math.inf)


def _follow(at: Evidence, finding: Finding, promised: bool) -> Outcome | None:
    point, broken = at.point, promised and not finding.certified
    at.doubtful += finding.doubtful
    if (finding.negative or finding.doubtful) and (other := onto_bounds(at)):
        return other
    # Beside a minimum that is not isolated, a curvature of about −‖g‖ is usual.
    steep = at.gtol is not None and finding.lowest < -at.gtol
    wanted = not finding.certified or (not promised and (steep or at.gtol is None))
    for v in finding.negative if wanted else ():
        least = 0.0 if broken or steep else at.negligible
        if lower := both_ways(at, v, max(least, at.noise)) or _unseen(at, v, least):
            at.subproblems.follow(v)
            return lower
    if not (finding.certified or finding.negative):
        return Stop.UNCERTIFIED
    # Differences cannot know better than f does.
    return Stop.STALLED if broken and point.objective.exact else None


def _unseen(at: Evidence, v: Array, least: float) -> Point | None:
    """A step along ±v that a constant in f hides, and that the gradient bears out."""
    point, H = at.point, at.H
    if not point.objective.calls.has_gradient or least >= at.noise:
        return None
    v = v * (FIRST_CHANGE * within_reach(point, v))
    for k in range(_TRIALS):
        for side in (v, -v):
            there = point.at(point.x + 0.25**k * side)
            step = there.x - point.x
            predicted = -dot(step, point.g + 0.5 * H.times(step))
            if least < predicted <= at.noise and at.referee.confirms(
                point, there, predicted
            ):
                return there
        if 0 <= predicted <= least:
            break
    return None
