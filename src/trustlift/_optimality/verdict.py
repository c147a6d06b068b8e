"""What `success` means."""

from .._linalg.checks import quiet
from .degeneracy import despite_multipliers
from .feasibility import violated_row
from .findings import Finding, Verdict
from .first_order import first_order
from .flat_directions import probe_flat_directions
from .local_model import LocalModel
from .resolution import hidden_kink, unresolved
from .second_order import second_order


@quiet
def judge(at: LocalModel) -> Verdict:
    """Whether a point is a local minimum, by what can be measured there.

    These are the necessary conditions of Nocedal and Wright (2006), Theorems 12.1 and
    12.5, with the tolerances of `constants.py`. The multipliers are those of least
    norm, and nothing of the way to the point is known.
    """
    # 1. Each constraint holds.
    if (row := violated_row(at.point, at.tolerances)) is not None:
        return Verdict(Finding.INFEASIBLE, row=row)

    # 2. The Newton step on the active set would gain nothing that matters.
    first = first_order(at)
    if first.finding is not Finding.MINIMUM:
        return first if first.lower else unresolved(at) or first
    if doubt := despite_multipliers(at):
        return doubt

    # 3. The Hessian of the Lagrangian has no negative curvature on the critical cone.
    second, uncertain = second_order(at)
    if second.finding is not Finding.MINIMUM:
        return second

    # 4. f agrees, wherever its derivatives leave room for doubt.
    last = probe_flat_directions(at, uncertain)
    if last.finding is Finding.MINIMUM:  # unless rounding or a kink has faked that
        last = unresolved(at) or hidden_kink(at) or last
    return last._replace(min_curvature=second.min_curvature, noise=first.noise)
