"""`trust_pg2`: SciPy's calling conventions, in front of the loop."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._engines.warm_start import RandomSource
from .._linalg.box import as_box
from .._linalg.checks import check_dense_size, entry_point, finite_vector, non_negative
from .._linalg.metrics import metric_source
from .._linalg.types import Acceleration, Array, MatrixLike, Seed
from .._minimize.driver import minimize
from .._minimize.selector import Selector
from .._minimize.stop import Stop
from .._problem.constraints import as_constraints, restricts
from .._problem.extrapolation import RestrictedObjective
from .._problem.feasible_region import keep_feasible_region
from .._problem.objective import Objective, is_strategy
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._quadratic.box.subproblems import is_small
from .._quadratic.options import StepOptions
from .._subproblem.options import DEFAULT_TOL, check_options
from .._subproblem.pg2_subproblem import PG2Subproblem, TRSSubproblem
from .habits import Habits
from .messages import describe
from .other_classes import ForeignSteps
from .reporting import Reporter
from .settings import check_settings, check_x_scale

# Vectors of length n that the loop holds besides the solver's; a test counts them.
_LOOP_VECTORS = 6
# Those that differences add, and that checking all of their steps at once adds.
_DIFFERENCE_VECTORS, _CHECKING_VECTORS = 4, 20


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
        either, it needs a negligible Newton step, which depends on no unit. With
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
        Print a row for each iteration, and a summary.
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
        Those of SLSQP and `trust-constr` are accepted. ``ftol``: stop once the Newton
        step promises less than this share of f. ``xtol``: or once it is this short.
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
    settings = check_settings(
        n, gtol, tol, curvature_tol, maxiter, *radii, eta, habits.ftol, habits.xtol
    )
    unit, automatic = check_x_scale(x_scale, n)
    metric = None if M is None and Minv is None else metric_source(M, Minv, n)
    if metric and unit is not None:
        raise ValueError("x_scale cannot be combined with M or Minv: put it into them")
    other_steps, constrained = None, restricts(constraints)
    if subproblem is not None and subproblem is not PG2Subproblem:
        given_too = {"M and Minv": metric, "bounds": box, "x_scale": unit}
        for name, given in (given_too | {"constraints": constrained or None}).items():
            if given is not None:
                raise ValueError(f"{name} cannot be combined with another subproblem")
        other_steps = ForeignSteps(subproblem, subproblem_maxiter)
    if not (hess_inv is None or isinstance(hess_inv, int | np.bool_)):
        raise ValueError(f"hess_inv must be True, False or None, got {hess_inv!r}")
    if hess_inv:
        check_dense_size(n, n, "hess_inv=True", "Leave that option out.")
    x = box.clip(x) if box else x
    options = check_options(
        acceleration, DEFAULT_TOL, None, max_vectors, "shift", _LOOP_VECTORS, inexact
    )
    most_calls = math.inf if maxfun is None else non_negative(maxfun, "maxfun")
    low_memory = options.spare_vectors(n, True) < _CHECKING_VECTORS

    restrictions = as_constraints(constraints, x, box) if constrained else []
    restrictions = restrictions if any(each.lower.size for each in restrictions) else []
    scaling = Scaling(x)
    region = keep_feasible_region(restrictions, box, scaling)
    objective = (partial(RestrictedObjective, region) if region else Objective)(
        fun,
        n,
        args if isinstance(args, tuple) else (args,),
        jac,
        None if restrictions and is_strategy(hess) else hess,
        hessp,
        box=box,
        block=bool(block),
        workers=workers,
        maxfun=most_calls,
    )
    least = habits.minimum_step(restrictions, objective.has_gradient)
    problem = Problem(objective, scaling, box, restrictions, region, least, low_memory)
    display = habits.display(bool(disp))
    habits.warn()

    if not objective.has_hessian:
        options = replace(options, reserved=options.reserved + _DIFFERENCE_VECTORS)
    automatic = automatic and not (metric or other_steps)
    steps = StepOptions(
        options, RandomSource(rng), bool(warm_start), unit, automatic, metric
    )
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
        objective.workers,
        np.errstate(all="ignore") if restrictions else nullcontext(),
    ):
        last = minimize(selector, reporter.watch)
        has_gtol = selector.settings.gtol is not None
        waived = ""
        if not has_gtol and settings.gtol is not None:
            waived = "tol" if gtol is None else "gtol"
        status, message = describe(last, problem, has_gtol, waived)
        insisted = bool(hess_inv)
        if hess_inv is None:
            # A user who turns the check off is not made to pay for its Hessian.
            wanted = curvature_tol != math.inf or objective.has_hess
            fits = bool(restrictions) or n <= options.spare_vectors(n, True)
            sound = last.stop is not Stop.NON_FINITE
            hess_inv = wanted and sound and fits and is_small(last.point)
        return reporter.result(last, status, message, bool(hess_inv), insisted)
