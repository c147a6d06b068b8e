"""`trust_pg2`: SciPy's calling conventions, in front of the loop."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeWarning

from .._derivatives.objective import Objective
from .._engines.interface import Step
from .._engines.warm_start import Noise
from .._linalg.checks import (
    entry_point,
    finite_vector,
    non_negative,
    positive,
    scalar,
)
from .._linalg.types import Acceleration, Array, MatrixLike, Seed
from .._subproblem.model import Chain, Model, metric_source
from .._subproblem.options import DEFAULT_TOL, check_options
from .._subproblem.pg2_subproblem import PG2Subproblem, TRSSubproblem
from .constraints import check_unconstrained
from .loop import Loop, Settings
from .other_classes import ForeignSteps
from .reporting import Reporter

# Vectors of length n that the loop holds besides the solver's; a test counts them.
_LOOP_VECTORS = 6


@entry_point
def trust_pg2(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    gtol: float | None = None,
    tol: float | None = None,
    curvature_tol: float | None = None,
    maxiter: int | None = None,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = math.inf,
    eta: float = 0.15,
    inexact: bool = True,
    disp: bool = False,
    return_all: bool = False,
    acceleration: Acceleration = "subspace",
    M: "MatrixLike | None" = None,
    Minv: "MatrixLike | Callable[[Array], MatrixLike] | None" = None,
    max_vectors: int | None = None,
    block: bool = False,
    warm_start: bool = True,
    rng: Seed = None,
    subproblem: Callable[..., TRSSubproblem] | None = None,
    subproblem_maxiter: int | None = None,
    workers: Any = None,
    **unknown_options: Any,
) -> Any:  # scipy-stubs wants a private subclass of OptimizeResult from a method
    """Minimise a smooth function to a second-order point, with matrix-free steps.

    Pass it as ``method=trust_pg2`` to `scipy.optimize.minimize`, and everything from
    `gtol` on through ``options``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `scipy.optimize.minimize`. Missing derivatives come from differences.
    bounds, constraints
        Accepted only if they restrict nothing.
    gtol : float, default: `tol`, or else 1e-4
        Success needs a gradient whose Euclidean norm is below this.
    tol : float, optional
        The default of `gtol`.
    curvature_tol : float, optional
        Success needs the Hessian's lowest eigenvalue to be at least minus this. The
        default is ``min(sqrt(gtol) / 10, 1e-5 * ‖H‖)``, and then shallower negative
        curvature is followed too where it is seen. Infinity skips the check.
    maxiter : int, default: ``200 * len(x0)``
        The most iterations, rejected steps included.
    initial_trust_radius : float, default: 1.0
        The first radius.
    max_trust_radius : float, default: inf
        No step is longer than this.
    eta : float, default: 0.15
        A step must achieve this share of its predicted decrease; ``0 <= eta < 0.25``.
    inexact : bool, default: True
        If False, certify every step as global, not just the final point.
    disp : bool, default: False
        Print a row for each iteration, and a summary.
    return_all : bool, default: False
        List the iterates in ``allvecs``.
    acceleration, M, rng
        As in `solve_trs`. With `M` or `Minv`, radii and curvatures are in that norm.
    Minv : array_like, sparse matrix, LinearOperator or callable, optional
        As in `solve_trs`, or a function of x alone that returns such a thing.
    max_vectors : int, optional
        As in `solve_trs`, counting the loop's own vectors too; at least 18.
    block : bool, default: False
        Advance x and y in one call: `hessp` must then also take a `p` of shape (n, 2),
        and an operator from `hess` is called through ``matmat``.
    warm_start : bool, default: True
        Start each subproblem's y from that of the one before.
    subproblem : type, optional
        Another `TRSSubproblem` class to take the steps. The curvature check, and the
        steps away from a saddle that it finds, stay ours.
    subproblem_maxiter : int, optional
        Passed on to SciPy's exact solver, where that is the `subproblem`.
    workers : optional
        Accepted for SciPy's sake, and unused.
    **unknown_options
        Ignored, with an `OptimizeWarning`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and three more: ``min_curvature``, the lowest curvature found
        at ``x`` (NaN if the run ended before the check); ``trust_radius``; and
        ``factorized``, whether an explicit Hessian was ever factorised.

    Examples
    --------
    Started at a saddle, where the gradient is zero:

    >>> from scipy.optimize import minimize
    >>> from trustlift import trust_pg2
    >>> result = minimize(
    ...     lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4,
    ...     [0.0, 0.0],
    ...     jac=lambda v: [2 * v[0], 4 * v[1] ** 3 - 2 * v[1]],
    ...     hessp=lambda v, p: [2 * p[0], (12 * v[1] ** 2 - 2) * p[1]],
    ...     method=trust_pg2,
    ... )
    >>> round(result.fun, 6), result.success
    (-0.25, True)
    """
    if unknown_options:
        names = ", ".join(unknown_options)
        warnings.warn(f"Unknown solver options: {names}", OptimizeWarning, stacklevel=4)
    check_unconstrained(bounds, constraints)
    x = finite_vector(x0, "x0").copy()
    if gtol is None:
        gtol = 1e-4 if tol is None else non_negative(tol, "tol")
    settings = Settings(
        non_negative(gtol, "gtol"),
        None if curvature_tol is None else non_negative(curvature_tol, "curvature_tol"),
        _check_maxiter(maxiter, x.size),
        *_check_radii(initial_trust_radius, max_trust_radius),
        _check_eta(eta),
    )
    args = args if isinstance(args, tuple) else (args,)
    objective = Objective(fun, x.size, args, jac, hess, hessp, bool(block))
    chain = Chain(
        objective,
        metric_source(M, Minv, x.size),
        check_options(
            acceleration,
            DEFAULT_TOL,
            None,
            max_vectors,
            reserved=_LOOP_VECTORS,
            inexact=inexact,
        ),
        Noise(rng),
        bool(warm_start),
        settings.gtol,
    )
    take_step: Callable[[Model, float], Step] = Model.step
    if subproblem is not None and subproblem is not PG2Subproblem:
        if M is not None or Minv is not None:
            raise ValueError("M and Minv cannot be combined with another subproblem")
        take_step = ForeignSteps(subproblem, objective, subproblem_maxiter)
    reporter = Reporter(objective, callback, bool(disp), bool(return_all))
    loop = Loop(Model(chain, x), objective, settings, take_step, reporter.watch)
    del x  # the loop lets go of it after the first step
    reporter.begin(loop)
    return reporter.result(loop, loop.run())


def _check_maxiter(maxiter: int | None, n: int) -> float:
    if maxiter is None:
        return 200 * n
    return non_negative(maxiter, "maxiter")


def _check_radii(initial: float, largest: float) -> tuple[float, float]:
    initial = positive(initial, "initial_trust_radius")
    largest = scalar(largest, "max_trust_radius")
    if not largest > initial:
        raise ValueError(
            f"max_trust_radius must exceed initial_trust_radius ({initial}), "
            f"got {largest}"
        )
    return initial, largest


def _check_eta(eta: float) -> float:
    eta = scalar(eta, "eta")
    if not 0 <= eta < 0.25:
        raise ValueError(f"eta must be at least 0 and below 0.25, got {eta}")
    return eta
