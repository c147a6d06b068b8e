"""Every subproblem solver behind one call: a `Quadratic` in, x and metrics out."""

import importlib.util
import math
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize._trlib import get_trlib_quadratic_subproblem
from scipy.optimize._trustregion_exact import IterativeSubproblem

from trustlift import baselines, solve_trs

FIRST_ORDER_STEPS = 2000
HAS_GALAHAD = importlib.util.find_spec("galahad") is not None


def ours(problem, method=solve_trs, **options):
    if problem.sphere and method is solve_trs:
        options["equality"] = True
    result = method(problem.H, problem.g, problem.radius, **options)
    return result.x, {"products": result.nhev}


def first_order(method=solve_trs, **options):
    return partial(ours, method=method, maxiter=FIRST_ORDER_STEPS, **options)


def scipy_exact(problem, **tolerances):
    H = problem.H.toarray() if sparse.issparse(problem.H) else problem.H
    model = IterativeSubproblem(
        0 * problem.g, lambda x: 0.0, lambda x: problem.g, lambda x: H, **tolerances
    )
    return model.solve(problem.radius)[0], {}


def scipy_krylov(problem):
    metrics = {"products": 0}

    def product(x, p):
        metrics["products"] += 1
        return problem.H @ p

    build = get_trlib_quadratic_subproblem(tol_rel_i=1e-8, tol_rel_b=1e-8)
    model = build(0 * problem.g, lambda x: 0.0, lambda x: problem.g, None, product)
    return model.solve(problem.radius)[0], metrics


def galahad_trs(problem):
    from galahad import trs

    n, options = problem.g.size, trs.initialize()
    options["equality_problem"] = problem.sphere
    # Its default sparse solver needs OpenMP settings; these two are LAPACK's. The
    # wrapper does not recognise a name unless it is padded, as in Fortran.
    options["definite_linear_solver"] = "potr".ljust(30)
    options["symmetric_linear_solver"] = "sytr".ljust(30)
    lower = sparse.tril(sparse.coo_array(problem.H), format="coo")
    rows, columns = lower.row.astype(np.int64), lower.col.astype(np.int64)
    trs.load(n, "coordinate", lower.nnz, rows, columns, None, options)
    try:
        x = trs.solve_problem(
            n, problem.radius, 0.0, problem.g.copy(), lower.nnz, lower.data
        )
    except RuntimeError:
        x = np.full(n, np.nan)
    trs.terminate()
    return x, {"peak_memory": math.nan}  # Fortran's memory is not traced


def galahad_gltr(problem):
    """Its x is unusable, so its error is that of the objective it reports.

    GLTR builds x up over its reverse-communication calls, but the Python wrapper
    hands it a new, uninitialised array at each one.
    """
    from galahad import gltr

    n, options = problem.g.size, gltr.initialize()
    options["equality_problem"] = problem.sphere
    gltr.load_options(options)
    status, r, v, products = 1, problem.g.copy(), np.zeros(n), 0
    try:
        while status > 0:
            status, _, r, v = gltr.solve_problem(status, n, problem.radius, r, v)
            if status == 3:
                v[:], products = problem.H @ v, products + 1
            elif status == 5:
                r[:] = problem.g
    except RuntimeError:  # its iteration limit
        pass
    error = abs(gltr.information()["obj"] / problem.optimum - 1)
    gltr.terminate()
    return None, {"products": products, "error": error, "peak_memory": math.nan}


SOLVERS = {
    "subspace": ours,
    "subspace, 22 vectors": partial(ours, max_vectors=22),  # as momentum holds
    "momentum": first_order(acceleration="momentum"),
    "PG2": first_order(acceleration=None),
    "PGe2": first_order(acceleration=None, equality_method="pge2"),
    "PG": first_order(baselines.pg),
    "double-start PG": first_order(baselines.double_start_pg),
    "two-stage": first_order(baselines.two_stage),
    "PGe": first_order(baselines.pge),
    "Riemannian": first_order(baselines.riemannian_gradient),
    "SciPy exact": scipy_exact,
    "SciPy exact, tight": partial(scipy_exact, k_easy=5e-9, k_hard=1e-8, maxiter=100),
    "SciPy Krylov": scipy_krylov,
    "GALAHAD TRS": galahad_trs,
    "GALAHAD GLTR": galahad_gltr,
}


def runs(problem, names):
    """What `harness.compare` takes, for the named solvers that are installed."""

    def run(solver):
        x, metrics = solver(problem)
        return lambda: metrics if x is None else metrics | {"error": problem.error(x)}

    return {
        name: partial(run, SOLVERS[name])
        for name in names
        if HAS_GALAHAD or "GALAHAD" not in name
    }
