"""Run 190 CUTEst problems with trustlift and SciPy, and draw performance profiles.

    python benchmarks/cutest.py [--solvers ...] [--problems ...] [--jobs N]

The problems (Gould, Orban and Toint) come from S2MPJ (Gratton and Toint) through
`optiprofiler`. They are slow pure Python, so evaluations are counted, not timed.
Rows of solvers or problems that are not run are kept from the results file.
"""

import argparse
import json
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from itertools import repeat
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import page
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import minimize
from suite.harness import TINY
from threadpoolctl import threadpool_limits

from trustlift import trust_pg2

HERE = Path(__file__).parent
RESULTS = HERE / "results" / "cutest.json"
OPTIONS = {"gtol": 1e-5, "maxiter": 500}
# The method, and whether it is given the Hessian or only products with it.
SOLVERS = {
    "trust_pg2 (hess)": (trust_pg2, "hess"),
    "trust_pg2 (hessp)": (trust_pg2, "hessp"),
    "trust-exact": ("trust-exact", "hess"),
    "trust-krylov": ("trust-krylov", "hessp"),
    "trust-ncg": ("trust-ncg", "hessp"),
}


def run(name, solver):
    logging.disable()
    warnings.simplefilter("ignore")
    problem = s2mpj_load(name)
    method, form = SOLVERS[solver]
    hessian = lru_cache(1)(lambda key: problem.hess(np.frombuffer(key).copy()))
    derivative = {
        "hess": lambda x: hessian(x.tobytes()),
        "hessp": lambda x, p: hessian(x.tobytes()) @ p,
    }[form]
    try:
        result = minimize(
            problem.fun,
            problem.x0,
            jac=problem.grad,
            method=method,
            options=OPTIONS,
            **{form: derivative},
        )
    except (ValueError, ArithmeticError) as error:
        return {"solved": False, "error": repr(error)}
    g_norm = float(np.linalg.norm(problem.grad(result.x)))
    row = {key: float(result[key]) for key in ("fun", "status", "nit", "nfev", "nhev")}
    row |= {"g_norm": g_norm, "solved": g_norm < OPTIONS["gtol"]}
    if result.success:
        values = np.linalg.eigvalsh(problem.hess(result.x))
        row["lowest"] = values[0]
        row["saddle"] = bool(values[0] < -max(1e-5, 1e-14 * values[-1]))
    return row


def run_problem(name, solvers):
    with threadpool_limits(1):
        return {solver: run(name, solver) for solver in solvers}


def table(results):
    body = []
    for solver in SOLVERS:
        rows = [row[solver] for row in results.values() if solver in row]
        keys = ("solved", "saddle", "error")
        body.append([f"`{solver}`", *(sum(bool(r.get(k)) for r in rows) for k in keys)])
    scipy_solved = sum(
        any(row[solver]["solved"] for solver in row if solver.startswith("trust-"))
        for row in results.values()
    )
    body.append(["any of SciPy's three", scipy_solved, "", ""])
    return page.markdown(
        ["Solver", "‖g‖ < 1e-5", "Success at a saddle", "Exceptions"], body
    )


def draw_profiles(results, path):
    """Dolan and Moré's profiles. Ending at a saddle counts as a failure."""
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 3.8), sharey=True, layout="constrained"
    )
    matrix_free = [name for name, (_, form) in SOLVERS.items() if form == "hessp"]
    panels = [
        ("nfev", "function values", list(SOLVERS)),
        ("nhev", "products", matrix_free),
    ]
    for ax, (key, label, solvers) in zip(axes, panels, strict=True):
        costs = np.array(
            [
                [cost(row.get(name, {}), key) for name in solvers]
                for row in results.values()
            ]
        )
        best = np.nan_to_num(costs.min(axis=1), posinf=1.0)
        factors = np.logspace(0, 6, 200, base=2)
        for name, column in zip(solvers, costs.T, strict=True):
            share = np.mean((column / best)[:, None] <= factors, axis=0)
            ax.semilogx(
                factors, share, f"C{list(SOLVERS).index(name)}", label=name, base=2
            )
        ax.set(xlabel=f"{label}, as a multiple of the fewest", ylim=(0, 1))
    axes[0].set_ylabel("share of problems solved")
    axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)


def cost(row, key):
    return max(row[key], 1) if row.get("solved") and not row.get("saddle") else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--jobs", type=int)
    args = parser.parse_args()
    names = args.problems or (HERE / "cutest_problems.txt").read_text().split()
    if TINY:
        names = names[:2]
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    with ProcessPoolExecutor(args.jobs) as pool:
        runs = pool.map(run_problem, names, repeat(args.solvers))
        for name, rows in zip(names, runs, strict=True):
            results.setdefault(name, {}).update(rows)
            for solver, row in rows.items():
                if not row["solved"] or row.get("saddle") or row["status"]:
                    print(name, solver, row, flush=True)
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(results, indent=1))
    page.update({"cutest": table(results)})
    draw_profiles(results, page.FIGURES / "cutest_profiles.png")
    print(table(results))


if __name__ == "__main__":
    main()
