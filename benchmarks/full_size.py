"""Passes and time on CUTEst at its real sizes, n = 100 to 10,000.

    python benchmarks/full_size.py [--sets ...] [--solvers ...] [--problems ...]

The problems (Gould, Orban and Toint) come from `sif2jax`, compiled in float64. A pass
is one gradient or one product. Rows that are not run are kept from the results file.
The threads are those that the process starts with.
"""

import argparse
import os
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import page
from scipy.optimize import Bounds, minimize
from suite.harness import TINY

from trustlift import trust_pg2

NAMES = (Path(__file__).parent / "full_size_problems.txt").read_text().split()
GTOL, MOST_PASSES, MOST_RESCALED = 1e-5, 20_000, 2_000
SECONDS, ROUNDS = 0.3, 1 if TINY else 5  # a run is repeated up to either
NEWTON = {"gtol": GTOL, "maxiter": MOST_PASSES}
# These go on until they are stopped at a stationary point, by the test that all share.
ENDLESS = {"gtol": 0, "ftol": 0, "maxfun": 10**6}
SOLVERS = {
    "trust_pg2": (trust_pg2, NEWTON),
    "warm_start=False": (trust_pg2, NEWTON | {"warm_start": False}),
    "x_scale=1": (trust_pg2, NEWTON | {"x_scale": 1.0}),
    "momentum": (trust_pg2, NEWTON | {"acceleration": "momentum"}),
    "PG2": (trust_pg2, NEWTON | {"acceleration": None}),
    "no hessp": (trust_pg2, NEWTON),
    "trust-krylov": ("trust-krylov", NEWTON),
    "trust-ncg": ("trust-ncg", NEWTON),
    "L-BFGS-B": ("L-BFGS-B", ENDLESS | {"maxiter": 10**6}),
}
RIVALS = ["L-BFGS-B", "trust-krylov", "trust-ncg"]
RESCALED = """ARWHEAD BDQRTIC BROYDN3DLS COSINE CRAGGLVY DIXMAANB DIXMAANE1
EDENSCH ENGVAL1 FREUROTH LIARWHD SROSENBR TOINTGSS WOODS"""
SETS = {
    "unconstrained": (NAMES[:58], list(SOLVERS)),
    "bounded": (NAMES[58:], ["trust_pg2", "L-BFGS-B"]),
    "rescaled": (
        RESCALED.split(),
        ["trust_pg2", "x_scale=1", "trust-krylov", "L-BFGS-B"],
    ),
}


class Enough(Exception):
    pass


def load(name):
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    import sif2jax

    source = next(each for each in sif2jax.problems if each.name == name)

    def f(x):
        return source.objective(x, source.args)

    x0, bounds = np.asarray(source.y0, float), getattr(source, "bounds", None)
    problem = SimpleNamespace(
        x0=x0,
        bounds=bounds and [np.asarray(each, float) for each in bounds],
        fun=jax.jit(f),
        jac=jax.jit(jax.grad(f)),
        hessp=jax.jit(lambda x, p: jax.jvp(jax.grad(f), (x,), (p,))[1]),
    )
    problem.fun(x0), problem.jac(x0), problem.hessp(x0, x0)  # compile
    return problem


def run(problem, solver, rescaled):
    """Passes and seconds: to the first stationary point, and in all."""
    (method, options), bounds = SOLVERS[solver], problem.bounds
    row = {"passes": 0, "products": 0}
    unit = 10 ** np.random.default_rng(0).uniform(-3, 3, problem.x0.size)
    scale = (lambda v: unit * v) if rescaled else (lambda v: v)
    endless = rescaled or "maxfun" in options

    def count():
        if row["passes"] == (MOST_RESCALED if rescaled else MOST_PASSES):
            raise Enough
        row["passes"] += 1

    def jac(x):
        count()
        g = np.asarray(problem.jac(scale(x)))
        size = (
            np.abs(x - np.clip(x - g, *bounds)).max() if bounds else np.linalg.norm(g)
        )
        if size < GTOL and "first passes" not in row:
            row["first passes"] = row["passes"]
            row["first time"] = time.perf_counter() - start
            if endless:
                raise Enough
        return scale(g)

    def hessp(x, p):
        count()
        row["products"] += 1
        return scale(np.array(problem.hessp(scale(x), scale(p))))

    start = time.perf_counter()
    try:
        row["success"] = bool(
            minimize(
                lambda x: float(problem.fun(scale(x))),
                problem.x0 / unit if rescaled else problem.x0,
                method=method,
                jac=jac,
                hessp=None if solver == "no hessp" or "maxfun" in options else hessp,
                bounds=bounds and Bounds(*bounds),
                options=options | {"gtol": 0} if rescaled else options,
            ).success
        )
    except Enough:
        row["success"] = endless
    except (ValueError, ArithmeticError):
        row["success"] = False
    row["solved"] = row["success"] and "first passes" in row
    return row | {"time": time.perf_counter() - start}


def compare(problem, solvers, rescaled):
    """The solvers take turns, and each keeps its quickest run."""
    rows, spent = {}, dict.fromkeys(solvers, 0.0)
    for solver in solvers * ROUNDS:
        if spent[solver] < SECONDS:
            row = run(problem, solver, rescaled)
            spent[solver] += row["time"]
            rows[solver] = min(row, rows.get(solver, row), key=lambda r: r["time"])
    return rows


def tables(results):
    plain, bounded, rescaled = (results.get(kind, {}) for kind in SETS)
    family = [name for name in plain if name.startswith("DIXMAAN")]
    fewer = {k: v for k, v in plain.items() if k not in family[1:-1]}
    measures = {
        "Passes to a stationary point": "first passes",
        "Passes in all": "passes",
        "Time to a stationary point": "first time",
        "Time in all": "time",
    }
    ours = "trust_pg2"
    return {
        "full_size": page.markdown(
            ["Ours, over", *(f"`{each}`" for each in RIVALS)],
            [
                [label + words, *(page.ratio(rows, ours, each, key) for each in RIVALS)]
                for words, rows in [("", plain), (", DIXMAAN twice only", fewer)]
                for label, key in measures.items()
                if not words or "all" in label
            ]
            + [
                [
                    f"Solved (ours: {page.solved(plain, ours)})",
                    *(page.solved(plain, each) for each in RIVALS),
                ]
            ],
        ),
        "variants": page.markdown(
            [
                "Variant",
                "Solved",
                "Passes to a stationary point",
                "Products in all",
                "Time in all",
            ],
            [
                [
                    f"`{each}`",
                    page.solved(plain, each),
                    *(
                        ""
                        if (each, key) == ("no hessp", "products")
                        else page.ratio(plain, each, ours, key)
                        for key in ("first passes", "products", "time")
                    ),
                ]
                for each in list(SOLVERS)[1:6]
            ],
        ),
        "full_size_bounded": page.markdown(
            ["Solver", "Solved", *(f"{each} ÷ L-BFGS-B" for each in measures)],
            [
                [
                    f"`{each}`",
                    page.solved(bounded, each),
                    *(
                        page.ratio(bounded, each, "L-BFGS-B", key)
                        for key in measures.values()
                    ),
                ]
                for each in SETS["bounded"][1]
            ],
        ),
        "rescaled": page.markdown(
            ["Solver", f"Stationary within {MOST_RESCALED:,} passes"],
            [
                [f"`{each}`", page.solved(rescaled, each)]
                for each in SETS["rescaled"][1]
            ],
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--problems", nargs="+")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for kind in args.sets:
        names, solvers = SETS[kind]
        names = [name for name in names if name in (args.problems or names)]
        solvers = [each for each in solvers if each in args.solvers]
        for name in names[: 1 if TINY else None]:
            problem = load(name)
            rows = compare(problem, solvers, kind == "rescaled")
            counts = {k: (v.get("first passes"), v["passes"]) for k, v in rows.items()}
            print(kind, name, counts, flush=True)
            results = page.store("full_size", kind, {name: rows})
    page.update(tables(results))


if __name__ == "__main__":
    main()
