"""Measure the price of easy problems beside BFGS, and the price of default threads.

    python benchmarks/price.py [--sets ...] [--problems ...] [--jobs N] [--no-page] [-v]

jac, nothing
    Calls on the small CUTEst problems with n ≤ 10, given `jac=True` or no derivative,
    beside BFGS at `gtol=1e-11`. *The answer* is all but 1e-8 of the fall to the lowest
    f that either finds, and ratios are over the problems where both reach it. *Solved*
    is the answer, or ‖g‖ < 1e-5 at another point. A run that is cut off has the cap as
    its calls in all. Constants are chosen on the even positions of the list, from 0.
time
    Time on cheap functions beside BFGS with its defaults, and the f that is left.
gradients
    Gradients until ‖g‖ < 1e-5 on large, well-scaled functions, beside L-BFGS-B.
threads
    Time with the threads that the process starts with, over that on one. Leave
    OPENBLAS_NUM_THREADS and OMP_NUM_THREADS unset for this.

Rows that are not run are kept from the results file, and so are the traces of BFGS.
"""

import argparse
import logging
import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import repeat
from pathlib import Path

import numpy as np
import page
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_collect_info, s2mpj_load
from scipy.optimize import Bounds, minimize
from suite import quadratics
from suite.cheap import CHEAP
from suite.functions import FUNCTIONS, DoubleWell, Logistic
from suite.harness import TINY, compare
from suite.minimization import Stationary, instances, run_lbfgsb
from threadpoolctl import ThreadpoolController, threadpool_limits

from trustlift import PG2Subproblem, solve_trs, trust_pg2

LISTED = (Path(__file__).parent / "cutest_problems.txt").read_text().split()
HALVES = {"tuning": LISTED[::2], "held out": LISTED[1::2]}
FEW_VARIABLES, MOST_CALLS = 10, 3000
SHARE_LEFT, GTOL = 1e-8, 1e-5
OURS = "trust_pg2"
STORE = "price_tiny" if TINY else "price"
FORMS = ("jac", "nothing")
COUNTED = {
    OURS: (trust_pg2, {}),
    "BFGS": ("BFGS", {"gtol": 1e-11, "maxiter": MOST_CALLS}),
}
WELL_SCALED = [name for name, (_, n) in FUNCTIONS.items() if n >= 300]
UNTRACED = {"peak_memory": math.nan}  # spares `compare` the run that traces memory


class OutOfCalls(Exception):
    pass


def trace(problem, form, solver):
    """One run. `lows` holds the number and the value of each call that set a record."""
    method, options = COUNTED[solver]
    row, best = {"calls": 0, "lows": []}, problem.x0

    def fun(x):
        nonlocal best
        if row["calls"] == MOST_CALLS:
            raise OutOfCalls
        row["calls"] += 1
        f = float(problem.fun(x))
        if math.isfinite(f) and (not row["lows"] or f < row["lows"][-1][1]):
            row["lows"].append((row["calls"], f))
            best = x.copy()
        return (f, problem.grad(x)) if form == "jac" else f

    try:
        result = minimize(
            fun, problem.x0, jac=form == "jac", method=method, options=options
        )
        row["status"], best = int(result.status), result.x
    except OutOfCalls:
        row["status"] = "out of calls"
    except (ValueError, ArithmeticError) as error:
        row["status"] = repr(error)
    return row | {"g": float(np.linalg.norm(problem.grad(best)))}


def trace_problem(name, form, solvers):
    logging.disable()
    warnings.simplefilter("ignore")
    problem = s2mpj_load(name)
    with threadpool_limits(1):
        return {solver: trace(problem, form, solver) for solver in solvers}


def with_answers(rows):
    """Add the calls to the answer to one problem's rows. `solved` is to reach it."""
    values = [f for row in rows.values() for _, f in row["lows"]]
    start, lowest = max(values, default=0), min(values, default=0)
    answer, judged = lowest + SHARE_LEFT * (start - lowest), {}
    for solver, row in rows.items():
        calls = next((call for call, f in row["lows"] if f <= answer), None)
        judged[solver] = row | {"answer": calls, "solved": calls is not None}
    return judged


def measure_calls(form, args):
    sizes = {each["problem_name"]: each["dim"] for each in s2mpj_collect_info()}
    small = [name for name in LISTED if sizes[name] <= FEW_VARIABLES]
    names = chosen(small, args)[: 2 if TINY else None]
    stored = page.load(STORE).get(form, {})
    solvers = [[OURS] if name in stored else list(COUNTED) for name in names]
    with ProcessPoolExecutor(args.jobs) as pool:
        runs = pool.map(trace_problem, names, repeat(form), solvers)
        for name, rows in zip(names, runs, strict=True):
            if args.verbose:
                print(form, name, describe(stored.get(name, {}) | rows), flush=True)
            yield name, rows


def describe(rows):
    rows = with_answers(rows)
    parts = [
        f"{label} {rows[OURS][key]}/{rows['BFGS'][key]} = "
        + page.ratio({"": rows}, OURS, "BFGS", key)
        for label, key in (("to the answer", "answer"), ("in all", "calls"))
    ]
    return ", ".join([*parts, f"status {rows[OURS]['status']}"])


def chosen(names, args):
    return [name for name in names if name in (args.problems or names)]


def measure_time(args):
    def run(fun, jac, x0, method):
        result = minimize(fun, x0, jac=jac, method=method)
        return lambda: UNTRACED | {"error": float(result.fun), "solved": True}

    for name in chosen(CHEAP, args):
        fun, jac, x0 = CHEAP[name]
        runs = {
            f"{solver}, {form}": partial(run, fun, given, x0, method)
            for form, given in zip(FORMS, (jac, None), strict=True)
            for solver, (method, _) in COUNTED.items()
        }
        yield name, compare(runs, 1)


def gradients_until_stationary(function):
    """How many gradients `trust_pg2` takes, and whether the last was small enough."""
    count = 0

    def jac(x):
        nonlocal count
        g, count = function.jac(x), count + 1
        if np.linalg.norm(g) < GTOL:
            raise Stationary
        return g

    with suppress(Stationary):
        minimize(function.fun, function.x0, jac=jac, method=trust_pg2, tol=GTOL)
        return count, False
    return count, True


def measure_gradients(args):
    for name in chosen(WELL_SCALED, args):
        functions = instances(name, 12 if TINY else FUNCTIONS[name][1])
        for seed, function in enumerate(functions):
            with threadpool_limits(1):
                count, solved = gradients_until_stationary(function)
                rival = run_lbfgsb([function])()
            theirs = {"gradients": rival["passes"], "solved": rival["error"] < GTOL}
            ours = {"gradients": count, "solved": solved}
            yield f"{name}, {seed}", {OURS: ours, "L-BFGS-B": theirs}


class ShapedLogistic(Logistic):
    """Logistic regression on well-scaled features, of any shape."""

    ridge = 1e-2

    def __init__(self, samples, n):
        rng = np.random.default_rng(0)
        A = rng.standard_normal((samples, n))
        score = A @ rng.standard_normal(n) / np.sqrt(n) + rng.logistic(size=samples)
        self.A, self.x0 = np.sign(score)[:, None] * A, np.zeros(n)


def minimization(function, form, bounds=None):
    given = {"jac": function.jac, form: getattr(function, form), "bounds": bounds}
    return partial(minimize, function.fun, function.x0, method=trust_pg2, **given)


def subproblem(spectral, by_class):
    H, g, radius, *_ = quadratics.build(spectral, "easy")
    if not by_class:
        return partial(solve_trs, H, g, radius)
    model = (np.zeros(g.size), lambda x: 0.0, lambda x: g, lambda x: H)
    return lambda: PG2Subproblem(*model).solve(radius)


def threaded_runs():
    """Each case by name, as a function that builds its run."""

    def size(n):
        return 16 if TINY else n

    cases = {
        "Sparse wells, n = 22,500": lambda: minimization(
            DoubleWell(size(22_500)), "hessp"
        ),
        "The same within bounds": lambda: minimization(
            DoubleWell(size(22_500)), "hessp", Bounds(-0.8, 0.9)
        ),
        "Logistic, 300 × 20,000, `hessp`": lambda: minimization(
            ShapedLogistic(300, size(20_000)), "hessp"
        ),
        "Logistic, 3,000 × 400, `hess`": lambda: minimization(
            ShapedLogistic(3000, size(400)), "hess"
        ),
    }
    for name, by_class in (("solve_trs", False), ("PG2Subproblem", True)):
        cases[f"`{name}`, dense, n = 2,000"] = lambda by=by_class: subproblem(
            quadratics.dense(size(2000)), by
        )
        cases[f"`{name}`, sparse, n = 100,000"] = lambda by=by_class: subproblem(
            quadratics.shifted_laplacian(size(100_000)), by
        )
    return cases


def measure_threads(args):
    pools, cases = ThreadpoolController(), threaded_runs()
    most = max((pool["num_threads"] for pool in pools.info()), default=1)

    def run(solve, threads):
        with pools.limit(limits=threads):
            solve()
        return lambda: UNTRACED | {"threads": threads or most}

    for name in chosen(cases, args):
        solve = cases[name]()
        solve()  # the first run pays for fresh memory
        runs = {"one": partial(run, solve, 1), "default": partial(run, solve, None)}
        yield name, compare(runs, None)


SETS = {form: partial(measure_calls, form) for form in FORMS} | {
    "time": measure_time,
    "gradients": measure_gradients,
    "threads": measure_threads,
}


def calls_table(results):
    body = []
    for form in FORMS:
        for half, names in HALVES.items():
            found = results.get(form, {})
            rows = {name: with_answers(found[name]) for name in names if name in found}
            ratios = [page.ratio(rows, OURS, "BFGS", k) for k in ("answer", "calls")]
            both = sum(all(r["solved"] for r in row.values()) for row in rows.values())
            solved = [
                sum(row[s]["solved"] or row[s]["g"] < GTOL for row in rows.values())
                for s in COUNTED
            ]
            body.append([f"{form}, {half}", len(rows), *solved, both, *ratios])
    header = ["Given", "Problems", "We solve", "BFGS solves", "Same answer"]
    return page.markdown([*header, "Calls to it ÷ BFGS", "In all ÷ BFGS"], body)


def time_table(rows):
    def cells(rows):
        for form in FORMS:
            pair = [f"{solver}, {form}" for solver in COUNTED]
            yield page.ratio(rows, *pair, "time")
            for each in pair:
                errors = [row[each]["error"] for row in rows.values()]
                yield f"{max(errors, default=math.nan):.0e}"

    left = ["Our f", "BFGS's f"]
    return page.markdown(
        ["Function, n", "Time ÷ BFGS, with `jac`", *left, "With nothing", *left],
        [
            *([name, *cells({name: row})] for name, row in rows.items()),
            ["**Mean time, worst f**", *cells(rows)],
        ],
    )


def gradients_table(rows):
    body = []
    for name in WELL_SCALED:
        seeds = {key: row for key, row in rows.items() if key.startswith(f"{name},")}
        solved = [page.solved(seeds, each) for each in (OURS, "L-BFGS-B")]
        body.append([name, *solved, page.ratio(seeds, OURS, "L-BFGS-B", "gradients")])
    header = ["Function", "We solve", "L-BFGS-B solves", "Gradients ÷ L-BFGS-B"]
    return page.markdown(header, body)


def threads_table(rows):
    body = []
    for name, row in rows.items():
        one, default = row["one"]["time"], row["default"]["time"]
        threads = row["default"]["threads"]
        body.append([name, f"{one:.3f}", threads, f"{default / one:.2f}"])
    header = ["Problem", "Seconds on one thread", "Default threads", "Time ÷ one"]
    return page.markdown(header, body)


def tables(results):
    return {
        "price_calls": calls_table(results),
        "price_time": time_table(results.get("time", {})),
        "price_gradients": gradients_table(results.get("gradients", {})),
        "threads": threads_table(results.get("threads", {})),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--no-page", action="store_true", help="print the tables")
    parser.add_argument("-v", "--verbose", action="store_true", help="each problem")
    args = parser.parse_args()
    for kind in args.sets:
        results = page.store(STORE, kind, dict(SETS[kind](args)))
    (page.show if args.no_page else page.update)(tables(results))


if __name__ == "__main__":
    main()
