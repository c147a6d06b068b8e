"""The verdict on a point: what `success` means, and else how to go on."""

from .doubts import way_down
from .evidence import Evidence, Outcome
from .kinks import reconsider
from .outcomes import Stop
from .resolution import is_swamped
from .saddle import saddle
from .slope import slope


def verdict(at: Evidence) -> Outcome:
    """Three questions; and then whether rounding or a kink has faked the answer."""
    outcome = _three_questions(at)
    if outcome is Stop.DRIFT:
        return at.progress.runaway(at.point, True) or outcome
    if outcome is not Stop.CONVERGED and outcome is not Stop.STALLED:
        return outcome
    if is_swamped(at.point, at.gtol, at.progress.fall):
        return Stop.UNRESOLVED
    return reconsider(at, outcome, _three_questions)


def _three_questions(at: Evidence) -> Outcome:
    """Success is no slope, no negative curvature, and no way down where the
    derivatives are in doubt. Each answer is None, or else says what to do.
    """
    return slope(at) or saddle(at) or way_down(at) or Stop.CONVERGED
