"""Twelve large jobs with default options, beside L-BFGS-B and `trust-krylov`.

    python benchmarks/large_jobs.py [--sets gradient products] [--jobs ...]

Each job runs from several seeds, on one thread and on the default threads. An error is
the share of f that L-BFGS-B can still gain from the answer, on the exact function.
"""

import argparse
import warnings
from functools import partial
from statistics import geometric_mean

import numpy as np
import page
from jobs import HELD_OUT, JOBS, TUNING
from scipy.optimize import minimize
from suite.drop_in import in_scipys_loop
from suite.harness import TINY, compare

from trustlift import trust_pg2

SEEDS, FTOL, GRADIENT_SHARE = range(1 if TINY else 3), 1e-6, 1e-6
EXHAUSTIVE = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
LOOSE = {"ftol": FTOL, "curvature_tol": np.inf}
THREADS = {"one": 1, "default": None}
WITH_PRODUCTS = {
    "trust-krylov": "trust-krylov",
    "trust_pg2": trust_pg2,
    "no check": partial(trust_pg2, curvature_tol=np.inf),
    "warm": in_scipys_loop("warm"),
}


def error_of(job, x, bounds):
    options = EXHAUSTIVE | {"maxfun": 300}
    given = {"jac": True, "bounds": bounds, "options": options}
    best = minimize(job.exact, x, method="L-BFGS-B", **given).fun
    return max(float(job.exact(x)[0] - best) / abs(best), 0.0)


def with_gradient(job, method, options):
    values = []

    def fun(x):
        values.append((result := job(x))[0])
        return result

    given = {"jac": True, "bounds": job.bounds, "options": options}
    result = minimize(fun, job.x0, method=method, **given)
    near = np.array(values) <= result.fun + FTOL * abs(result.fun)
    return lambda: {
        "calls": len(values),
        "calls to ftol": int(near.argmax()) + 1,
        "solved": bool(result.success),
        "x": result.x,
    }


def with_products(job, method):
    """Without bounds or noise, to the same share of the first gradient."""
    products = []

    def hessp(x, p):
        products.append(None)
        return job.hessp(x, p)

    options = {"gtol": job.gtol}
    given = {"jac": True, "hessp": hessp, "options": options}
    result = minimize(job.exact, job.x0, method=method, **given)
    return lambda: {
        "products": len(products),
        "solved": bool(result.success),
        "x": result.x,
    }


def measure(kind, job):
    if kind == "gradient":
        bounds = job.bounds
        runs = {
            "L-BFGS-B": partial(with_gradient, job, "L-BFGS-B", EXHAUSTIVE),
            "trust_pg2": partial(with_gradient, job, trust_pg2, {}),
            "loose": partial(with_gradient, job, trust_pg2, LOOSE),
        }
    else:
        bounds, job.gtol = None, GRADIENT_SHARE * np.linalg.norm(job.exact(job.x0)[1])
        runs = {k: partial(with_products, job, v) for k, v in WITH_PRODUCTS.items()}
    rows, others = (compare(runs, each, traced=False) for each in THREADS.values())
    for solver, row in rows.items():
        row["error"] = error_of(job, row.pop("x"), bounds)
        row |= {"threaded time": others[solver]["time"], "n": job.x0.size}
    return rows


def ratio(runs, ours, key, theirs, their_key=None):
    shares = (run[ours][key] / run[theirs][their_key or key] for run in runs)
    return f"{geometric_mean(shares):.2f}"


def worst(runs, solver):
    return f"{max(run[solver]['error'] for run in runs):.0e}"


def failures(runs, *solvers):
    return sum(not run[solver]["solved"] for run in runs for solver in solvers)


def groups(found):
    """The runs of each job, and then those of each half and of all."""
    for name, job in JOBS.items():
        if runs := [rows for key, rows in found.items() if key.split()[0] == name]:
            bounded = "products" not in runs[0]["trust_pg2"] and job(size=10).bounds
            noisy = "products" not in runs[0]["trust_pg2"] and job.noise
            note = "; bounds" if bounded else f"; {noisy}" if noisy else ""
            yield f"{name}, {runs[0]['trust_pg2']['n']:,}{note}", runs
    for label, names in [("Tuning", TUNING), ("Held out", HELD_OUT), ("All", JOBS)]:
        if runs := [rows for key, rows in found.items() if key.split()[0] in names]:
            yield f"**{label}**", runs


def gradient_table(found):
    rival = "L-BFGS-B"
    header = ["Job, n", "Its calls", "Our calls ÷ its", "Time, one thread"]
    header += ["Default threads", "Our error", "Its error", "Calls with `ftol`"]
    header += ["Error with `ftol`", "Our failures"]
    rows = [
        [
            label,
            f"{geometric_mean(run[rival]['calls'] for run in runs):,.0f}",
            *(
                ratio(runs, "trust_pg2", key, rival)
                for key in ("calls", "time", "threaded time")
            ),
            worst(runs, "trust_pg2"),
            worst(runs, rival),
            ratio(runs, "loose", "calls", rival, "calls to ftol"),
            worst(runs, "loose"),
            failures(runs, "trust_pg2", "loose"),
        ]
        for label, runs in groups(found)
    ]
    return page.markdown(header, rows)


def products_table(found):
    rival = "trust-krylov"
    header = ["Job, n", "`trust_pg2`: products", "Time, one thread", "Default threads"]
    header += ["Time without the check", "`warm()`: products", "Time, one thread"]
    header += ["Default threads", "Our error", "Its error", "Failures: ours, its"]
    keys = "products", "time", "threaded time"
    rows = [
        [
            label,
            *(ratio(runs, "trust_pg2", key, rival) for key in keys),
            ratio(runs, "no check", "time", rival),
            *(ratio(runs, "warm", key, rival) for key in keys),
            max(worst(runs, "trust_pg2"), worst(runs, "warm"), key=float),
            worst(runs, rival),
            f"{failures(runs, 'trust_pg2', 'warm')}, {failures(runs, rival)}",
        ]
        for label, runs in groups(found)
    ]
    return page.markdown(header, rows)


def main():
    tables = {"gradient": gradient_table, "products": products_table}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in args.sets:
        names = [
            k for k in args.jobs if kind == "gradient" or hasattr(JOBS[k], "linearize")
        ]
        for name in names[: 1 if TINY else None]:
            for seed in SEEDS:
                rows = measure(kind, JOBS[name](seed, *[10] * TINY))
                results = page.store("large_jobs", kind, {f"{name} {seed}": rows})
        table = {f"jobs_{kind}": tables[kind](results[kind])}
        page.show(table)
        page.update(table)


if __name__ == "__main__":
    main()
