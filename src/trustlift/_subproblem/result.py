"""The result of a subproblem solve, and the one verdict on it."""

from scipy.optimize import OptimizeResult

from .._engines.interface import Status, Step, Subproblem
from .._linalg.types import Array


class TRSResult(OptimizeResult):
    """The solution of a trust-region subproblem.

    Attributes
    ----------
    x : ndarray
        The best feasible point found.
    fun : float
        ``q(x) = x @ H @ x / 2 + g @ x``.
    multiplier : float
        The λ of ``(H + λM) x = -g``: zero inside a ball, of either sign on a sphere.
    hits_boundary : bool
        Whether `x` lies on the boundary.
    hard_case : bool
        Whether `x` lies on the boundary with ``H + λM`` singular to the tolerance.
    y : ndarray
        The unit direction of the lifted variable: an estimate of the eigenvector of
        the lowest eigenvalue, which is accurate in the hard case and may else be rough.
    gap : float
        An upper bound on ``q(x) - q*``, rounding aside, whether or not `success` holds.
    success : bool
        Whether `x` is the global minimiser to the tolerance.
    status : int
        0: solved. 1: out of iterations. 2: the products are too inaccurate.
        3: converged without a certificate (baselines only). 99: stopped by `callback`.
    message : str
        The status in words, with what to try next.
    nit : int
        Iterations; each takes up to one product for x and one for y.
    nhev : int
        Products with H. A block product counts once.
    factorized : bool
        Whether a factorisation of an explicit H completed the work.
    """

    __module__ = "trustlift"  # so that pickles do not depend on this file's name

    x: Array
    fun: float
    multiplier: float
    hits_boundary: bool
    hard_case: bool
    y: Array
    gap: float
    success: bool
    status: int
    message: str
    nit: int
    nhev: int
    factorized: bool


_MESSAGES = {
    Status.SOLVED: "Found the global minimiser to the tolerance.",
    Status.OUT_OF_BUDGET: (
        "Reached maxiter before the gap closed. Raise maxiter or tol, precondition "
        "with M or Minv, or use acceleration='subspace' with more max_vectors."
    ),
    Status.INACCURATE: (
        "The products with H are too inaccurate for the tolerance. Check that H is "
        "linear, symmetric and the same at every call, or raise tol."
    ),
    Status.UNCERTIFIED: (
        "Reached a stationary point, which this method cannot certify as global. "
        "Use solve_trs for a certificate."
    ),
    Status.STOPPED: "`callback` raised `StopIteration`.",
}


def verdict(
    problem: Subproblem, step: Step, radius: float, tol: float
) -> tuple[float, Status]:
    """The gap and the status of a proposal, whichever engine made it."""
    solved = step.ending is not Status.STOPPED and problem.closes(step, radius, tol)
    return abs(step.value - step.lower), Status.SOLVED if solved else step.ending


def build_result(
    problem: Subproblem, step: Step, radius: float, tol: float, y: Array
) -> TRSResult:
    gap, status = verdict(problem, step, radius, tol)
    note = " H was factorised to finish." if step.factorized else ""
    fields = {
        "x": step.x,
        "fun": float(step.value),
        "multiplier": float(step.multiplier),
        "hits_boundary": bool(step.hits_boundary),
        "hard_case": bool(step.hard_case),
        "y": y,
        "gap": float(gap),
        "success": status is Status.SOLVED,
        "status": int(status),
        "message": _MESSAGES[status] + note,
        "nit": step.nit,
        "nhev": problem.H.count,
        "factorized": step.factorized,
    }
    return TRSResult(**fields)
