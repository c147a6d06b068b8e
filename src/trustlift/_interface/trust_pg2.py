"""`trust_pg2`: SciPy's calling conventions, in front of the loop."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._linalg.box import as_box
from .._linalg.checks import entry_point, finite_vector, non_negative
from .._linalg.types import Acceleration, Array, MatrixLike, Seed
from .._minimize.driver import minimize
from .._minimize.selector import Selector
from .._minimize.stop import Stop
from .._problem.constraints import restricts
from .._subproblem.pg2_subproblem import PG2Subproblem, TRSSubproblem
from .habits import Habits
from .messages import describe
from .other_classes import ForeignSteps
from .posing import check_hess_inv, hess_inv_is_cheap, pose, step_options
from .reporting import Reporter
from .settings import check_settings, check_tolerances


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
    maxfun: int | None = None,
    initial_trust_radius: float | None = None,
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
    x_scale: "Literal['auto'] | ArrayLike" = "auto",
    hess_inv: bool | None = None,
    **unknown_options: Any,
) -> Any:  # scipy-stubs wants a private subclass of OptimizeResult from a method
    """Minimise a smooth function to a second-order point, in any units.

    Pass it as ``method=trust_pg2`` to `scipy.optimize.minimize`, and everything from
    `gtol` on through ``options``.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, callback
        As in `scipy.optimize.minimize`. Missing derivatives come from differences.
    bounds : Bounds or sequence of pairs, optional
        No function is called outside them. An `x0` outside is clipped.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence, optional
        Any form that SciPy takes, with or without derivatives. The iterates may
        violate them on the way, but `fun` is never called beyond an inequality that
        has ``keep_feasible``.
    gtol : float, default: `tol`
        Success needs a projected gradient whose Euclidean norm is below this. Without
        either, the run ends when f has its last digits, which depends on no unit. With
        constraints it bounds the gradient of the Lagrangian, and the violation.
    tol : float, optional
        The default of `gtol`. If the derivatives cannot resolve it, the run succeeds
        as it would without, and the message says so.
    curvature_tol : float, optional
        Success needs the lowest eigenvalue of the Hessian, on the free variables, to
        be at least minus this. The default is 1e-5 of the Hessian's norm in the scaled
        variables, and at most ``sqrt(gtol) / 10``; shallower negative curvature is then
        followed too where it is seen. Infinity skips the check.
    maxiter : int, default: ``200 * len(x0)``
        The most iterations, rejected steps included.
    maxfun : int, optional
        The most calls to `fun`, differences and checks included. It is never exceeded.
    initial_trust_radius : float, optional
        The first radius, in your units. By default it follows from the curvature.
    max_trust_radius : float, default: inf
        No step is longer than this. It must exceed `initial_trust_radius`, or else 1.
    eta : float, default: 0.15
        A step must achieve this share of its predicted decrease; ``0 <= eta < 0.25``.
    inexact : bool, default: True
        If False, certify every step as global, not just the final point.
    disp : bool, default: False
        Print a row for each iteration, with the calls so far, and a summary. A long
        solve or check prints rows too.
    return_all : bool, default: False
        List the iterates in ``allvecs``.
    acceleration, M, rng
        As in `solve_trs`. With `M` or `Minv`, radii and curvatures are in that norm,
        and there is no automatic scaling.
    Minv : array_like, sparse matrix, LinearOperator or callable, optional
        As in `solve_trs`, or a function of x alone that returns such a thing.
    max_vectors : int, optional
        As in `solve_trs`, counting the loop's own vectors too; at least 18.
    block : bool, default: False
        Advance x and y in one call: `hessp` must then also take a `p` of shape (n, 2),
        and an operator from `hess` is called through ``matmat``.
    warm_start : bool, default: True
        Start each subproblem's y from that of the one before, and precondition it by
        the latest steps. Turning it off costs products, and can save time if they are
        very cheap.
    subproblem : type, optional
        Another `TRSSubproblem` class to take the steps, without scaling or bounds. The
        curvature check, and the steps away from a saddle that it finds, stay ours.
    subproblem_maxiter : int, optional
        Passed on to SciPy's exact solver, where that is the `subproblem`.
    workers : int or map-like callable, optional
        Evaluates the differences along the axes, as ``workers(fun, points)``. A number
        starts that many processes, and -1 one for each core.
    x_scale : "auto" or array_like, default: "auto"
        The typical size of each variable, as in `scipy.optimize.least_squares`, whose
        ``"jac"`` also means ``"auto"``. 1.0 turns scaling off.
    hess_inv : bool, optional
        Whether to return the inverse Hessian. By default it is there up to n = 50, or
        up to n = 100 if `hess` returns a matrix or there is no gradient. A run that is
        cut short computes it when it is first read, unless this is True. True is an
        error above n = 10,000.
    **unknown_options
        Those of SLSQP and `trust-constr` are accepted. ``ftol``: stop once less than
        this share of f is left to gain. ``xtol``: or once x has no further to go.
        ``eps``, ``finite_diff_rel_step``: the least steps of ordinary differences.
        ``verbose``, ``iprint`` and ``initial_tr_radius``: as there. Any other name is
        ignored, with an `OptimizeWarning`.

    Returns
    -------
    OptimizeResult
        SciPy's fields, and these. ``hess_inv``: the dense inverse of the true Hessian
        at ``x``, on the free variables. ``active_mask``: -1 on a lower bound, 1 on an
        upper, else 0. ``min_curvature``: the lowest curvature found at ``x``; NaN if
        the run ended before the check, and inf if no variable is free.
        ``trust_radius``. ``factorized``: whether a matrix from `hess` was factorised.
        Also ``v``, ``constr``, ``constr_violation``, ``grad``, ``lagrangian_grad`` and
        ``optimality`` as from `trust-constr`, and ``multipliers`` as from SLSQP.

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
    x = finite_vector(x0, "x0").copy()
    n, box = x.size, as_box(bounds, x.size)
    habits = Habits(unknown_options, n)
    if initial_trust_radius is None:
        initial_trust_radius = habits.initial_radius
    radii = initial_trust_radius, max_trust_radius
    tolerances = check_tolerances(gtol, tol, curvature_tol, habits.ftol, habits.xtol)
    settings = check_settings(tolerances, n, maxiter, *radii, eta)
    steps = step_options(
        n, x_scale, M, Minv, acceleration, max_vectors, inexact, warm_start, rng
    )
    other_steps = None
    if subproblem is not None and subproblem is not PG2Subproblem:
        others = {
            "M and Minv": steps.metric,
            "bounds": box,
            "x_scale": steps.x_scale,
            "constraints": restricts(constraints) or None,
        }
        for name, given in others.items():
            if given is not None:
                raise ValueError(f"{name} cannot be combined with another subproblem")
        other_steps = ForeignSteps(subproblem, subproblem_maxiter)
        steps = steps._replace(automatic=False)
    check_hess_inv(hess_inv, n)
    x = box.clip(x) if box else x
    most_calls = math.inf if maxfun is None else non_negative(maxfun, "maxfun")
    posed = (fun, jac, hess, hessp), x, args, box, constraints, habits, steps
    problem, steps = pose(*posed, block=bool(block), workers=workers, maxfun=most_calls)
    display = habits.display(bool(disp))
    habits.warn()

    selector = Selector(problem, settings, steps, other_steps)
    reporter = Reporter(
        problem,
        callback,
        display,
        bool(return_all),
        bounds is not None,
        settings.max_radius,
    )
    # With constraints, trial points are often where the user's functions are undefined.
    with (
        problem.objective.workers,
        reporter.showing_progress(),
        np.errstate(all="ignore") if problem.m else nullcontext(),
    ):
        last = minimize(selector, reporter.watch)
        has_gtol = selector.settings.gtol is not None
        waived = "" if has_gtol else settings.gtol_name
        status, message = describe(last, problem, has_gtol, waived)
        insisted = bool(hess_inv)
        if hess_inv is None:
            sound = last.stop is not Stop.NON_FINITE
            hess_inv = sound and hess_inv_is_cheap(last.point, curvature_tol, steps)
        return reporter.result(last, status, message, bool(hess_inv), insisted)
