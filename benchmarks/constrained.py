"""Solve small CUTEst problems with general constraints, and four large problems.

    python benchmarks/constrained.py [--sets ...] [--solvers ...] [--problems ...]
                                     [--jobs N] [--no-page]

The small problems come from S2MPJ through `optiprofiler`. In every set their linear
rows are given as a `LinearConstraint`. Each answer is judged here, in the plain units:
*solved* is feasible to 1e-6, and either the best known f or a KKT point to 1e-6. A
*false success* is not solved even to 1e-4. *Points* are the distinct points at which
anything is evaluated. Constants are chosen on the tuning half of the list.

A line is printed for each run that is unsolved or costs over five times SLSQP's points.
Rows that are not run are kept from the results file.
"""

import argparse
import csv
import importlib.util
import logging
import math
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from itertools import repeat
from pathlib import Path

import numpy as np
import page
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    lsq_linear,
    minimize,
)
from suite.constrained_large import LARGE, RIGHT
from suite.harness import TINY
from threadpoolctl import threadpool_limits

from trustlift import trust_pg2

with (Path(__file__).parent / "constrained_problems.csv").open() as listing:
    PROBLEMS = {row["name"]: row for row in csv.DictReader(listing)}
STORE = "constrained_tiny" if TINY else "constrained"
SOLVED, NEARLY, COSTLY = 1e-6, 1e-4, 5
# For each set: the highest derivative that is given, and the most points of a run.
SETS = {
    "hessians": (2, 2000),
    "first": (1, 2000),
    "units": (1, 2000),
    "nothing": (0, 10_000),
}
TITLES = {
    "hessians": "With Hessians",
    "first": "First derivatives",
    "units": "The same in random units",
    "nothing": "No derivatives",
}
MOST_SECONDS = 2 if TINY else 60  # for a large problem


class OutOfBudget(Exception):
    pass


def ipopt(fun, x0, bounds, constraints, jac, hess=None):
    """Ipopt with its defaults, behind the keywords of `minimize`."""
    import ipyopt

    n, starts = x0.size, np.cumsum([0] + [each.lb.size for each in constraints])
    triangle, raised = np.tril_indices(n), []

    def values(x):
        return [c.A @ x if hasattr(c, "A") else c.fun(x) for c in constraints]

    def rows(x):
        return [c.A if hasattr(c, "A") else c.jac(x) for c in constraints]

    def filling(parts):
        def fill(x, out):
            out[:] = np.concatenate(parts(x), axis=None)
            return out

        return fill

    def lagrangian(x, v, weight, out):
        H = weight * hess(x)
        for each, part in zip(constraints, np.split(v, starts[1:-1]), strict=True):
            if isinstance(each, NonlinearConstraint):
                H += each.hess(x, part)
        out[:] = H[triangle]
        return out

    def guarded(function):
        """ipyopt calls on after an exception, so hold it until the run has ended."""

        def call(*args):
            try:
                return function(*args)
            except OutOfBudget as error:
                raised.append(error)
                return math.nan if function is fun else args[-1]

        return call

    options = {"print_level": 0, "sb": "yes"}
    if hess is None:
        options["hessian_approximation"] = "limited-memory"
    problem = ipyopt.Problem(
        n,
        bounds.lb.copy(),
        bounds.ub.copy(),
        int(starts[-1]),
        np.concatenate([each.lb for each in constraints]),
        np.concatenate([each.ub for each in constraints]),
        tuple(np.indices((starts[-1], n)).reshape(2, -1)),
        triangle,
        guarded(fun),
        guarded(filling(lambda x: [jac(x)])),
        guarded(filling(values)),
        guarded(filling(rows)),
        guarded(lagrangian) if hess else None,
        intermediate_callback=lambda *_: not raised,
        ipopt_options=options,
    )
    x, _, status = problem.solve(x0.copy())
    if raised:
        raise raised[0]
    return OptimizeResult(x=x, status=status, success=status == 0)


SOLVERS = {
    "trust_pg2": partial(minimize, method=trust_pg2),
    "SLSQP": partial(
        minimize, method="SLSQP", options={"ftol": 1e-10, "maxiter": 1000}
    ),
    "trust-constr": partial(minimize, method="trust-constr"),
}
if importlib.util.find_spec("ipyopt"):
    SOLVERS["Ipopt"] = ipopt


class Small:
    """A problem as rows that are at most 0, or equal to it, with values cached."""

    def __init__(self, name):
        self.name, self.source = name, (p := s2mpj_load(name))
        self.x0 = np.clip(p.x0, p.xl, p.xu)
        self.A, self.b = np.vstack([p.aub, p.aeq]), np.r_[p.bub, p.beq]
        self.linear_equal = np.arange(self.b.size) >= p.bub.size
        self.equal = np.repeat([False, True], [p.m_nonlinear_ub, p.m_nonlinear_eq])
        self.f, self.g, self.H = map(by_point, (p.fun, p.grad, p.hess))
        self.c = by_point(lambda x: np.r_[p.cub(x), p.ceq(x)])
        self.J = by_point(lambda x: np.r_[p.jcub(x), p.jceq(x)].reshape(-1, p.n))
        self.curvatures = by_point(lambda x: np.array([*p.hcub(x), *p.hceq(x)]))

    def judge(self, x):
        """f, the violation, and the error in the conditions of Karush, Kuhn and Tucker.

        Multipliers are fitted to stationarity and complementarity at once, so no row
        has to be declared active.
        """
        p, identity = self.source, np.eye(x.size)
        f, g = float(self.f(x)), self.g(x)
        c = np.r_[self.c(x), self.A @ x - self.b, p.xl - x, x - p.xu]
        J = np.vstack([self.J(x), self.A, -identity, identity])
        equal = np.r_[self.equal, self.linear_equal, np.zeros(2 * x.size, bool)]
        violation = float(np.where(equal, abs(c), c).max(initial=0))
        c, J, equal = (each[c != -np.inf] for each in (c, J, equal))
        slack = np.diag(np.where(equal, 0, np.minimum(c, 0))) / max(1, abs(f))
        size = max(1, abs(g).max())
        M, right = np.vstack([J.T / size, slack]), np.r_[-g / size, np.zeros(c.size)]
        kkt = math.inf
        if np.isfinite(M).all() and np.isfinite(right).all():
            M /= np.maximum(np.linalg.norm(M, axis=0), 1e-100)
            signs = np.where(equal, -np.inf, 0), np.inf
            kkt = float(abs(lsq_linear(M, right, signs, "bvls", 1e-14).fun).max())
        return {"fun": f, "violation": violation, "kkt": kkt}


def by_point(function):
    cached = lru_cache(10_000)(lambda key: function(np.frombuffer(key).copy()))
    return lambda x: cached(x.tobytes())


def posed(problem, kind, row):
    """The keywords of `minimize`, which count into `row`, and the units of x."""
    (order, most), p, seen = SETS[kind], problem.source, set()
    rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
    of_f, of_x, of_c, of_rows = (
        10 ** (rng.uniform(-3, 3, size) * (kind == "units"))
        for size in (None, p.n, problem.equal.size, problem.b.size)
    )
    lower, upper = p.xl / of_x, p.xu / of_x

    def plain(z):
        if (key := z.tobytes()) not in seen and len(seen) == most:
            raise OutOfBudget
        seen.add(key)
        row["points"] = len(seen)
        if (z < lower).any() or (z > upper).any():
            row["outside"] += 1
            return z * of_x
        return np.clip(z * of_x, p.xl, p.xu)  # undoes the rounding of the units

    square = np.outer(of_x, of_x)
    of_objective = {
        "jac": lambda z: of_f * of_x * problem.g(plain(z)),
        "hess": lambda z: of_f * square * problem.H(plain(z)),
    }
    of_constraints = {
        "jac": lambda z: np.outer(of_c, of_x) * problem.J(plain(z)),
        "hess": lambda z, v: (
            square * np.tensordot(v * of_c, problem.curvatures(plain(z)), 1)
        ),
    }
    given, constraints = ("jac", "hess")[:order], []
    if problem.b.size:
        A, b = np.outer(of_rows, of_x) * problem.A, of_rows * problem.b
        least = np.where(problem.linear_equal, b, -np.inf)
        constraints.append(LinearConstraint(A, least, b))
    if problem.equal.size:
        nonlinear = NonlinearConstraint(
            lambda z: of_c * problem.c(plain(z)),
            np.where(problem.equal, 0, -np.inf),
            np.zeros(problem.equal.size),
            **{name: of_constraints[name] for name in given},
        )
        constraints.append(nonlinear)
    keywords = {
        "fun": lambda z: of_f * problem.f(plain(z)),
        "x0": problem.x0 / of_x,
        "bounds": Bounds(lower, upper),
        "constraints": constraints,
    }
    return keywords | {name: of_objective[name] for name in given}, of_x


def run(problem, kind, solver, best):
    row = {"points": 0, "outside": 0, "solved": False}
    keywords, units = posed(problem, kind, row)
    try:
        result = SOLVERS[solver](**keywords)
    except OutOfBudget:
        return row | {"status": "out of points"}
    except (ValueError, ArithmeticError) as error:
        return row | {"status": repr(error), "error": True}
    row |= {"status": int(result.status)} | problem.judge(result.x * units)
    excess = (row["fun"] - best) / max(1, abs(best))

    def within(tol):
        optimal = excess <= tol or row["kkt"] <= tol
        return math.isfinite(row["fun"]) and row["violation"] <= tol and optimal

    false_success = bool(result.success) and not within(NEARLY)
    return row | {"solved": within(SOLVED), "false success": false_success}


def run_large(name, solver):
    build, n = LARGE[name]
    keywords, error = build(60 if TINY else n)
    start, latest = time.perf_counter(), keywords["x0"]

    def in_time(function, *args):
        if time.perf_counter() - start > MOST_SECONDS:
            raise OutOfBudget
        return function(*args)

    def remember(intermediate_result):
        nonlocal latest
        latest = intermediate_result.x.copy()

    timed = {k: partial(in_time, v) for k, v in keywords.items() if callable(v)}
    try:
        result = SOLVERS[solver](**keywords | timed, callback=remember)
        status, latest = "success" if result.success else "failure", result.x
    except OutOfBudget:
        status = "out of time"
    except (ValueError, ArithmeticError) as refusal:
        return {"solved": False, "status": repr(refusal), "error": True}
    row = {"time": time.perf_counter() - start, "status": status}
    distance = error(latest)
    return row | {"distance": distance, "solved": distance <= RIGHT}


def run_problem(name, kind, solvers):
    logging.disable()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if kind == "large":
            return {solver: run_large(name, solver) for solver in solvers}
        problem, best = Small(name), float(PROBLEMS[name]["best_f"])
        return {solver: run(problem, kind, solver, best) for solver in solvers}


def solvers_of(kind):
    if kind == "large":
        return ["trust_pg2", "trust-constr"]
    # The Ipopt in ipyopt's wheels cannot difference the objective.
    return [each for each in SOLVERS if (kind, each) != ("nothing", "Ipopt")]


def small_table(results):
    body = []
    for kind, title in TITLES.items():
        rows = results.get(kind, {})
        halves = [
            {k: v for k, v in rows.items() if PROBLEMS[k]["half"] == half}
            for half in ("tuning", "held out")
        ]
        solved = [page.tally(rows, solver) for solver in SOLVERS]
        points = [page.ratio(half, "trust_pg2", "SLSQP", "points") for half in halves]
        outside = sum(r.get("trust_pg2", {}).get("outside", 0) for r in rows.values())
        body.append([title, *solved, *points, outside])
    header = ["Solved by", *(f"`{solver}`" for solver in SOLVERS)]
    header += ["Our points ÷ SLSQP, tuning", "Held out", "Our calls outside"]
    return page.markdown(header, body)


def large_table(rows):
    def cell(row):
        if not row or row.get("error"):
            return "error" if row else "–"
        wrong = "" if row["solved"] else "**wrong**, "
        return f"{wrong}{row['status']}, {row['distance']:.0e}, {row['time']:.1f} s"

    solvers = solvers_of("large")
    body = [
        [f"{name}, n = {n:,}", *(cell(rows.get(name, {}).get(s)) for s in solvers)]
        for name, (_, n) in LARGE.items()
    ]
    return page.markdown(["Report, error, time", *(f"`{s}`" for s in solvers)], body)


def report(kind, name, rows, solvers):
    rival = rows.get("SLSQP", {})
    limit = COSTLY * rival["points"] if rival.get("solved") else math.inf
    for solver in solvers:
        row = rows[solver]
        if not row["solved"] or row.get("points", 0) > limit:
            cells = [
                f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in row.items()
                if value is not False
            ]
            why = f"SLSQP takes {rival['points']}" if row["solved"] else "unsolved"
            print(kind, name, solver, f"({why})", *cells, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    kinds = [*SETS, "large"]
    parser.add_argument("--sets", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument(
        "--problems", nargs="+", choices=[*PROBLEMS, *LARGE], metavar="P"
    )
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--no-page", action="store_true", help="print the tables")
    args = parser.parse_args()
    for kind in args.sets:
        large = kind == "large"
        listed = list(LARGE) if large else list(PROBLEMS)
        default = listed[:2] if TINY and not large else listed
        names = [name for name in args.problems or default if name in listed]
        solvers = [each for each in solvers_of(kind) if each in args.solvers]
        with ProcessPoolExecutor(1 if large else args.jobs) as pool:
            runs = pool.map(run_problem, names, repeat(kind), repeat(solvers))
            for name, rows in zip(names, runs, strict=True):
                stored = page.store(STORE, kind, {name: rows})
                report(kind, name, stored[kind][name], solvers)
    results = page.load(STORE)
    tables = {
        "constrained": small_table(results),
        "constrained_large": large_table(results.get("large", {})),
    }
    (page.show if args.no_page else page.update)(tables)


if __name__ == "__main__":
    main()
