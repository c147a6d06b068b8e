"""Inexact steps for the minimiser: grow x to a forcing tolerance."""

from enum import Enum

from ..._linalg.lanczos import Lanczos
from ..._linalg.tridiagonal import Secular
from ..interface import STALL
from .spaces import Spaces

# All empirical. The shift is renewed once x is this many radii long.
_OVERSHOOT = 1.05
# The tangent correction squares this error in ‖u‖.
SECULAR_ACCURACY = 1e-2


class _Outcome(Enum):
    CONVERGED = 0
    NEEDS_SHIFT = 1
    AT_LIMIT = 2


def truncate(
    spaces: Spaces, radius: float, residual: float, limit: int
) -> tuple[Secular, bool]:
    """Grow x until ‖(H + λI)x + g‖ ≤ `residual`; say whether `limit` sufficed."""
    x = spaces.x
    floor = spaces.floor(spaces.y.lowest()) if spaces.y else 0.0
    shift, solved_at = max(floor, 0.0), 0
    outcome = _Outcome.NEEDS_SHIFT
    while True:
        if x.size > solved_at or x.exhausted:
            small = spaces.minimize(radius, floor, shift, SECULAR_ACCURACY)
            shift, solved_at = small.multiplier, x.size
        if outcome is _Outcome.NEEDS_SHIFT and not x.exhausted:
            outcome = _advance(x, shift, radius, residual, limit)
        else:
            return small, outcome is not _Outcome.AT_LIMIT


def _advance(
    space: Lanczos, shift: float, radius: float, residual: float, limit: int
) -> _Outcome:
    """Follow conjugate gradients on H + σI through its scalars alone, for ‖g‖ = 1."""
    alpha, beta, known = space.alpha, space.beta, space.size
    goal = residual / space.start_norm
    reach = radius / space.start_norm
    goal, reach = goal * goal, reach * reach
    rr = pp = 1.0
    xx = xp = coupling = 0.0
    gain = shift * reach
    for j in range(max(limit, known)):
        if j == space.size:
            space.step()
        pivot = alpha[j] + shift - coupling
        if pivot <= 0:
            space.grow(min(known + 1, limit))
            return _Outcome.NEEDS_SHIFT if space.size > known else _Outcome.AT_LIMIT
        xx += (2 * xp + pp / pivot) / pivot
        if j >= known and xx > _OVERSHOOT**2 * reach:
            return _Outcome.NEEDS_SHIFT
        latest = rr / pivot
        gain += latest
        ratio = beta[j] / pivot
        coupling = beta[j] * ratio
        ratio *= ratio
        rr *= ratio
        xp = ratio * (xp + pp / pivot)
        pp = rr + ratio * ratio * pp
        stalled = shift > 0 and (j + 1) * latest <= STALL * gain
        if j + 1 >= known and (rr <= goal or stalled or beta[j] == 0):
            return _Outcome.CONVERGED
    return _Outcome.AT_LIMIT
