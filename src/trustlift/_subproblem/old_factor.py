"""Newton steps that are preconditioned by the factor of an earlier Hessian."""

from .._engines.interface import Step, Subproblem
from .._engines.subspace.inexact import truncate
from .._engines.subspace.spaces import Spaces
from .._engines.warm_start import RandomSource, WarmStart
from .._linalg.blas import norm
from .._linalg.cholesky import Factor
from .._linalg.metrics import preconditioner
from .._linalg.operators import Operator

# All empirical. A factor that needs more steps than this is better replaced. The steps
# are cheap, so they are solved well. In the factor's norm a Newton step is about as
# long as g, and one that is far longer has met curvature that is not positive.
_MOST_STEPS = 15
_LOOSEST = 1e-2
_REACH = 1e3


def recycled_step(
    problem: Subproblem, factor: Factor, radius: float, forcing: float
) -> Step | None:
    """The Newton step, if it is found quickly and lies inside the Euclidean ball."""
    if not (problem.metric.euclidean and problem.g.any()):
        return None
    # A wrapper keeps the preconditioned spectrum out of the estimate of ‖H‖.
    H = Operator(problem.H, problem.H.n, problem.H.name)
    preconditioned = Subproblem(H, problem.g, preconditioner(H.n, *factor))
    spaces = Spaces(preconditioned, RandomSource(None), WarmStart(), 2 * _MOST_STEPS)
    g_norm = spaces.x.start_norm
    residual = min(forcing, _LOOSEST) * g_norm
    small, converged = truncate(spaces, _REACH * g_norm, residual, _MOST_STEPS)
    if not converged or small.multiplier > 0:
        return None
    step = spaces.recover(small, _REACH * g_norm)[0]
    step.length, step.factorized = norm(step.x), True
    step.slope = _LOOSEST * norm(problem.g)
    return step if step.length <= radius else None
