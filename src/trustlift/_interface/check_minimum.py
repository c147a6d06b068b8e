"""`check_minimum`: the optimality test of a run, for a point from anywhere."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._linalg.box import as_box
from .._linalg.checks import NonFiniteError, entry_point, finite_vector
from .._linalg.types import Array, MatrixLike, Seed
from .._minimize.iterate import Iterate
from .._optimality.active_constraints import ActiveConstraints
from .._optimality.any_point import Examination, examine, sizes_shown_by
from .._optimality.constants import FEASIBLE
from .._optimality.inputs import Tolerances
from .._problem.point import Accuracy, Point
from .._problem.problem import Problem
from .habits import Habits
from .layouts import first_order_fields
from .messages import NOT_FINITE, OUTSIDE, describe_point
from .posing import check_hess_inv, hess_inv_is_cheap, pose, step_options
from .reporting import inverse_or_nan
from .settings import check_tolerances

# These concern only the way to a point.
_OF_RUNS = (
    "callback maxiter maxfun initial_trust_radius max_trust_radius eta inexact disp "
    "return_all acceleration warm_start subproblem subproblem_maxiter"
)
_FIELDS = "v", "multipliers", "optimality", "lagrangian_grad"


@entry_point
def check_minimum(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    gtol: float | None = None,
    tol: float | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    curvature_tol: float | None = None,
    hess_inv: bool | None = None,
    x_scale: "Literal['auto'] | ArrayLike" = "auto",
    M: "MatrixLike | None" = None,
    Minv: "MatrixLike | Callable[[Array], MatrixLike] | None" = None,
    max_vectors: int | None = None,
    block: bool = False,
    rng: Seed = None,
    workers: Any = None,
    **other_options: Any,
) -> OptimizeResult:
    """Test whether `x` is a local minimum, whichever solver it came from.

    This is the test that ends a run of `trust_pg2`. It checks that `x` is feasible and
    stationary, and that it has no negative curvature. For a large problem it needs only
    products with the Hessian, which may be differences of `jac`.

    Parameters
    ----------
    fun, args, jac, hess, hessp, bounds, constraints
        The problem, as `scipy.optimize.minimize` takes it. Missing derivatives come
        from differences. No function is called outside the bounds.
    x : array_like
        The point. It is not changed.
    gtol, tol, ftol, xtol : float, optional
        The accuracy to judge by, as in `trust_pg2`. By default f must be right to
        eleven digits or to its noise, which is more than most solvers aim for.
    curvature_tol, hess_inv, x_scale, M, Minv, max_vectors, block, rng, workers
        As in `trust_pg2`.
    **other_options
        Any other option of `trust_pg2` is accepted, so that one dict serves both.

    Returns
    -------
    OptimizeResult
        ``success``, ``status`` and ``message``: the verdict. ``decrease``: an estimate
        of how much lower f is at the nearby minimum. ``better_x``: a feasible point
        with a lower f if one was found, and else None. Also ``x``, ``fun``, ``jac``,
        ``v``, ``multipliers``, ``optimality``, ``lagrangian_grad``,
        ``constr_violation``, ``min_curvature``, ``hess_inv``, ``nfev``, ``njev`` and
        ``nhev``, as in a run.

    Examples
    --------
    The gradient is zero at a saddle too:

    >>> from trustlift import check_minimum
    >>> def fun(v):
    ...     return v[0] ** 2 - v[1] ** 2 + v[1] ** 4
    >>> report = check_minimum(fun, [0, 0])
    >>> report.success, bool(fun(report.better_x) < 0)
    (False, True)
    >>> check_minimum(fun, [0, 0.5**0.5]).success
    True
    """
    given = finite_vector(x, "x").copy()
    n, box = given.size, as_box(bounds, given.size, "x")
    unknown = {k: v for k, v in other_options.items() if k not in _OF_RUNS.split()}
    habits = Habits(unknown | {"ftol": ftol, "xtol": xtol}, n)
    tolerances = check_tolerances(gtol, tol, curvature_tol, habits.ftol, habits.xtol)
    check_hess_inv(hess_inv, n)
    steps = step_options(n, x_scale, M, Minv, "subspace", max_vectors, True, True, rng)
    x = box.clip(given.copy()) if box else given
    posed = (fun, jac, hess, hessp), x, args, box, constraints, habits, steps
    problem, steps = pose(*posed, block=bool(block), workers=workers)
    habits.warn()
    with problem.objective.workers, np.errstate(all="ignore"):
        point = _first_point(problem, x)
        clipped = point if (point.x == x).all() else Point(problem, x)
        fields = _first_fields(point, clipped, given)
        try:
            if not problem.region or problem.region.contains(point.x):
                found = examine(point, tolerances, steps)
                if hess_inv is None:
                    hess_inv = hess_inv_is_cheap(found.at.point, curvature_tol, steps)
                fields |= _measured(found, problem, bounds is not None, hess_inv)
                status, message = describe_point(found, tolerances.gtol_name)
        except NonFiniteError as error:
            status, message = 3, NOT_FINITE.format(error)
        if outside := _beyond_hard_limits(point, clipped, given, tolerances):
            status, message = 7, OUTSIDE.format(outside)
    objective = problem.objective
    fields |= {"nfev": objective.nfev, "njev": objective.njev, "nhev": objective.nhev}
    verdict = {"message": message, "success": status == 0, "status": status}
    return OptimizeResult(**verdict, **fields)


def _first_point(problem: Problem, x: Array) -> Point:
    """Within the `keep_feasible` constraints, if it can be moved there."""
    problem.scaling.restart(sizes_shown_by(x))
    if problem.region and (inside := problem.region.retracted(x)) is not None:
        x = inside
    return Point(problem, x, Accuracy.CHECKED)


def _beyond_hard_limits(
    point: Point, clipped: Point, given: Array, tolerances: Tolerances
) -> str:
    """The bound or `keep_feasible` constraint that the `given` point violates by more
    than the tolerances allow, if any. It is `clipped` to the bounds, and then moved to
    the `point` at which f is called.
    """
    problem, move = point.problem, np.abs(point.x - given)
    share = max(problem.eps**FEASIBLE, tolerances.ftol, tolerances.xtol)
    size = np.minimum(np.abs(given).max() or 1.0, point.reach)
    allowed = share * size if tolerances.gtol is None else tolerances.gtol
    contained = not problem.region or problem.region.contains(point.x)
    if contained and not (move > allowed).any():
        return ""
    if (beyond := np.abs(given - clipped.x)).any():
        i = int((beyond / size).argmax())
        return f"the bounds of variable {i}, by {beyond[i]:.3g}"
    violation = np.abs(clipped.violation)
    row = int(violation.argmax())
    return f"{problem.constraint_name(row)}, by {violation[row]:.3g}"


def _first_fields(point: Point, clipped: Point, given: Array) -> dict[str, Any]:
    """Those of a point that cannot be tested."""
    violation = np.abs(np.append(clipped.violation, given - clipped.x)).max()
    unknown = dict.fromkeys(["decrease", "optimality", "min_curvature"], math.nan)
    known = {"x": given, "fun": point.f, "constr_violation": float(violation)}
    return known | unknown | {"better_x": None}


def _measured(
    found: Examination, problem: Problem, with_bounds: bool, hess_inv: bool
) -> dict[str, Any]:
    (at, verdict, decrease), point = found, found.at.point
    y, sides = np.zeros(problem.m), np.zeros(problem.n + problem.m)
    if isinstance(at.active, ActiveConstraints):
        y, sides = at.active.reported_y(), at.active.sides
    iterate = Iterate(point, y, sides, hessian=at.formed("inner"))
    gradient = point.lagrangian_gradient(y) if point.problem.m else point.g
    landed = iterate
    if (jump := at.active.jump) is not None and (box := problem.box):
        x = np.select([jump < 0, jump > 0], [box.lower, box.upper], point.x)
        landed = iterate._replace(point=Point(point.problem, x))
    first_order = first_order_fields(problem, landed, gradient.copy(), with_bounds)
    fields = {name: first_order[name] for name in _FIELDS}
    fields |= {"jac": point.g.copy(), "min_curvature": verdict.min_curvature}
    fields |= {"decrease": decrease, "better_x": verdict.lower and verdict.lower.x}
    return fields | ({"hess_inv": inverse_or_nan(iterate)} if hess_inv else {})
