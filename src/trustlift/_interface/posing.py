"""From SciPy's arguments to a `Problem`, for `trust_pg2` and `check_minimum` alike."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._engines.warm_start import RandomSource
from .._linalg.box import Box
from .._linalg.checks import check_dense_size
from .._linalg.metrics import metric_source
from .._linalg.types import Acceleration, Array, Seed
from .._problem.constraints import as_constraints, restricts
from .._problem.extrapolation import RestrictedObjective
from .._problem.feasible_region import keep_feasible_region
from .._problem.objective import Objective, is_strategy
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._quadratic.box.subproblems import is_small
from .._quadratic.options import StepOptions
from .._subproblem.options import DEFAULT_TOL, check_options
from .habits import Habits
from .settings import check_x_scale

# Vectors of length n that the loop holds besides the solver's; a test counts them.
_LOOP_VECTORS = 6
# Those that differences add, and that checking all of their steps at once adds.
_DIFFERENCE_VECTORS, _CHECKING_VECTORS = 4, 20


def step_options(
    n: int,
    x_scale: Any,
    M: Any,
    Minv: Any,
    acceleration: Acceleration,
    max_vectors: int | None,
    inexact: bool,
    warm_start: bool,
    rng: Seed,
) -> StepOptions:
    unit, automatic = check_x_scale(x_scale, n)
    metric = None if M is None and Minv is None else metric_source(M, Minv, n)
    if metric and unit is not None:
        raise ValueError("x_scale cannot be combined with M or Minv: put it into them")
    options = check_options(
        acceleration, DEFAULT_TOL, None, max_vectors, "shift", _LOOP_VECTORS, inexact
    )
    automatic = automatic and not metric
    random = RandomSource(rng)
    return StepOptions(options, random, bool(warm_start), unit, automatic, metric)


def pose(
    functions: tuple[Any, Any, Any, Any],
    x: Array,
    args: Any,
    box: Box | None,
    constraints: Any,
    habits: Habits,
    steps: StepOptions,
    **calling: Any,
) -> tuple[Problem, StepOptions]:
    """The problem of `fun`, `jac`, `hess` and `hessp`; and the options, with room for
    its differences. `calling` goes to the `Objective`.
    """
    (fun, jac, hess, hessp), n, options = functions, x.size, steps.solver
    given = as_constraints(constraints, x, box) if restricts(constraints) else []
    given = given if any(each.lower.size for each in given) else []
    region = keep_feasible_region(given, box, scaling := Scaling(x))
    objective = (partial(RestrictedObjective, region) if region else Objective)(
        fun,
        n,
        args if isinstance(args, tuple) else (args,),
        jac,
        None if given and is_strategy(hess) else hess,
        hessp,
        box=box,
        **calling,
    )
    least = habits.minimum_step(given, objective.has_gradient)
    low_memory = options.spare_vectors(n, True) < _CHECKING_VECTORS
    if not objective.has_hessian:
        options = replace(options, reserved=options.reserved + _DIFFERENCE_VECTORS)
    problem = Problem(objective, scaling, box, given, region, least, low_memory)
    return problem, steps._replace(solver=options)


def check_hess_inv(hess_inv: Any, n: int) -> None:
    if not (hess_inv is None or isinstance(hess_inv, int | np.bool_)):
        raise ValueError(f"hess_inv must be True, False or None, got {hess_inv!r}")
    if hess_inv:
        check_dense_size(n, n, "hess_inv=True", "Leave that option out.")


def hess_inv_is_cheap(point: Point, curvature_tol: Any, steps: StepOptions) -> bool:
    """Whoever turns the check of curvature off does not pay for its Hessian."""
    problem = point.problem.parent or point.problem
    wanted = curvature_tol != np.inf or point.objective.has_hess
    fits = problem.m or problem.n <= steps.solver.spare_vectors(problem.n, True)
    return bool(wanted and fits and is_small(point))
