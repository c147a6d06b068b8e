"""The verdict on a point: what `success` means, and else how to go on."""

from ...stop import Stop
from .evidence import Evidence, Outcome
from .flat_directions import way_down
from .resolution import is_swamped
from .saddle import saddle
from .slope import slope


def verdict(at: Evidence) -> Outcome:
    """Three questions; and then whether rounding has faked the answer."""
    outcome = _three_questions(at)
    if outcome is Stop.DRIFT:
        return at.history.divergence(at.point, True) or outcome
    if outcome is not Stop.CONVERGED and outcome is not Stop.STALLED:
        return outcome
    if is_swamped(at.point, at.gtol, at.history.fall):
        return Stop.UNRESOLVED
    return outcome


def _three_questions(at: Evidence) -> Outcome:
    """Success is no slope, no negative curvature, and no way down where the
    derivatives are uncertain. Each answer is None, or else says what to do.
    """
    return slope(at) or saddle(at) or way_down(at) or Stop.CONVERGED
