"""Count evaluations on small CUTEst problems, with and without bounds.

    python benchmarks/cutest.py [--sets ...] [--solvers ...] [--problems ...] [--jobs N]

The problems (Gould, Orban and Toint) come from S2MPJ (Gratton and Toint) through
`optiprofiler`. They are slow pure Python, so nothing is timed. Rows that are not
run are kept from the results file.
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from itertools import repeat
from pathlib import Path

import numpy as np
import page
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import Bounds, minimize
from suite.harness import TINY
from threadpoolctl import threadpool_limits

from trustlift import trust_pg2

HERE = Path(__file__).parent
GTOL = 1e-5
NEWTON = {"gtol": GTOL, "maxiter": 500}
# For each set: the method, the highest derivative that it is given, and its options.
BOUNDED = {
    "trust_pg2": (trust_pg2, "hess", {"gtol": GTOL, "maxiter": 1000}),
    "L-BFGS-B": ("L-BFGS-B", "jac", {"gtol": GTOL, "ftol": 0}),
}
SETS = {
    "unconstrained": {
        "trust_pg2 (hess)": (trust_pg2, "hess", NEWTON),
        "trust_pg2 (hessp)": (trust_pg2, "hessp", NEWTON),
        "momentum": (trust_pg2, "hessp", NEWTON | {"acceleration": "momentum"}),
        "PG2": (trust_pg2, "hessp", NEWTON | {"acceleration": None}),
        "trust-exact": ("trust-exact", "hess", NEWTON),
        "trust-krylov": ("trust-krylov", "hessp", NEWTON),
        "trust-ncg": ("trust-ncg", "hessp", NEWTON),
    },
    "bounded": BOUNDED,
    "bounded, other starts": BOUNDED,
}


def run(problem, kind, solver):
    method, form, options = SETS[kind][solver]
    row, (lower, upper) = {"calls": 0, "outside": 0}, (problem.xl, problem.xu)
    hessian = lru_cache(1)(lambda key: problem.hess(np.frombuffer(key).copy()))

    def watched(function):
        def call(x, *p):
            row["calls"] += 1
            row["outside"] += bool((x < lower).any() or (x > upper).any())
            return function(x, *p)

        return call

    given = {"jac": watched(problem.grad)}
    if form == "hess":
        given["hess"] = watched(lambda x: hessian(x.tobytes()))
    elif form == "hessp":
        given["hessp"] = watched(lambda x, p: hessian(x.tobytes()) @ p)
    x0 = problem.x0
    if kind.startswith("bounded"):
        given["bounds"] = Bounds(lower, upper)
        if kind != "bounded":
            noise = np.random.default_rng(0).standard_normal(x0.size)
            x0 = x0 + 0.3 * noise * np.minimum(np.maximum(abs(x0), 1), upper - lower)
        x0 = np.clip(x0, lower, upper)
    try:
        result = minimize(
            watched(problem.fun), x0, method=method, options=options, **given
        )
    except (ValueError, ArithmeticError) as error:
        return row | {"solved": False, "status": repr(error), "error": True}
    row["status"] = int(result.status)
    x, g = result.x, problem.grad(result.x)
    size = np.linalg.norm(g)
    if "bounds" in given:
        size = np.abs(x - np.clip(x - g, lower, upper)).max()
    row |= {"fun": float(result.fun), "g": float(size), "solved": bool(size < GTOL)}
    if result.success and row["solved"] and (free := (x > lower) & (x < upper)).any():
        H = np.nan_to_num(problem.hess(x)[np.ix_(free, free)])
        values = np.linalg.eigvalsh(H)
        row["saddle"] = bool(values[0] < -max(1e-5, 1e-14 * values[-1]))
    return row


def run_problem(name, kind, solvers):
    logging.disable()
    warnings.simplefilter("ignore")
    problem = s2mpj_load(name)
    with threadpool_limits(1):
        return {solver: run(problem, kind, solver) for solver in solvers}


def total(rows, solver, key):
    return sum(row[solver].get(key, 0) for row in rows.values() if solver in row)


def tables(results):
    plain, bounded, moved = (results.get(kind, {}) for kind in SETS)
    return {
        "cutest": page.markdown(
            ["Solver", "‖g‖ < 1e-5", "Success at a saddle", "Calls ÷ `trust-krylov`"],
            [
                [
                    f"`{each}`",
                    *(total(plain, each, key) for key in ("solved", "saddle")),
                    page.ratio(plain, each, "trust-krylov", "calls")
                    if form != "hess"
                    else "",
                ]
                for each, (_, form, _) in SETS["unconstrained"].items()
            ],
        ),
        "bounded": page.markdown(
            [
                "Solver",
                "Solved",
                "From other starts",
                "At a saddle",
                "Calls outside",
                "Calls ÷ L-BFGS-B",
            ],
            [
                [
                    f"`{each}`",
                    *(total(rows, each, "solved") for rows in (bounded, moved)),
                    *(
                        total(bounded, each, key) + total(moved, each, key)
                        for key in ("saddle", "outside")
                    ),
                    page.ratio(bounded, each, "L-BFGS-B", "calls"),
                ]
                for each in BOUNDED
            ],
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    for kind in args.sets:
        listing = f"cutest_{'bounded_' * kind.startswith('bounded')}problems.txt"
        names = (
            args.problems or (HERE / listing).read_text().split()[: 2 if TINY else None]
        )
        solvers = [each for each in SETS[kind] if each in (args.solvers or SETS[kind])]
        found = {}
        with ProcessPoolExecutor(args.jobs) as pool:
            runs = pool.map(run_problem, names, repeat(kind), repeat(solvers))
            for name, rows in zip(names, runs, strict=True):
                found[name] = rows
                for solver, row in rows.items():
                    if not row["solved"] or row.get("saddle") or row["status"]:
                        print(kind, name, solver, row, flush=True)
        results = page.store("cutest", kind, found)
    page.update(tables(results))


if __name__ == "__main__":
    main()
