"""Variables on or beside a bound, where no gradient holds them."""

import math
from collections.abc import Iterator

import numpy as np

from ...._linalg.blas import dot, norm
from ...._problem.point import Point
from ..acceptance import fails_on_a_bound
from .curvature import Allowance, CurvatureFinding
from .evidence import Evidence

# Both empirical.
_BESIDE = 0.7  # x is beside a bound within this power of the precision
_ROUNDS = 4


def onto_bounds(at: Evidence) -> Point | None:
    """Put on its bound each variable that only rounding has left beside it.

    Counted as free, it would offer curvature that no step can follow.
    """
    point, x = at.point, at.point.x
    if (box := point.problem.box) is None:
        return None
    nearest = np.where(x - box.lower < box.upper - x, box.lower, box.upper)
    beside = np.abs(x - nearest) <= point.objective.eps**_BESIDE * at.H.whole_size()
    if (x == nearest)[beside].all():
        return None
    other = point.at(np.where(beside, nearest, x))
    allowed = at.acceptance.allows(point, other, 0.0) and not fails_on_a_bound(other)
    return other if allowed else None


def off_bounds(at: Evidence, allowance: Allowance) -> Iterator[CurvatureFinding]:
    """Test the curvature with the variables that might leave their bounds.

    The full test is NP-hard. This one projects each direction of negative curvature on
    the feasible side, and then leaves out the variables that blocked it.
    """
    point, x, box = at.point, at.point.x, at.point.problem.box
    if box is None:
        return
    H, gtol = at.H, at.gtol
    inside = box.inside(x)
    error = (abs(point.f) + H.energy(x)) / point.reach + H.diagonal() * point.reach
    loose = np.abs(point.g) <= (
        point.objective.eps**0.5 * error if gtol is None else gtol
    )
    loose = (loose | box.free(x, point.g)) & ~inside & (box.lower < box.upper)
    for _ in range(_ROUNDS):
        if not loose.any():
            return
        finding = at.test(allowance, inside | loose)
        if finding.certified or not finding.negative:
            yield finding._replace(certified=True)
            return
        sides = [
            np.where(box.room(x, side) > 1e-12 * np.abs(x), side, 0.0)
            for v in finding.negative
            for side in (v, -v)
        ]
        curvatures = [dot(side, H.times(side)) for side in sides]
        down = (sides[i] for i in np.argsort(curvatures) if curvatures[i] < 0)
        yield CurvatureFinding(-math.inf, not (negative := tuple(down)), negative)
        blocked = max(sides[:2], key=lambda side: norm(side / point.reach)) == 0
        if not (loose & blocked).any():
            return
        loose &= ~blocked
