"""Solve 24 constrained models from several fields, at three sizes.

    python benchmarks/constrained_models.py [--half ...] [--models ...] [--sizes ...]
        [--variants ...] [--forms ...] [--solvers ...] [--scaling] [--no-page]

The models are in `models/`, and need `casadi`. Each is posed from its natural start
(*plain*), from a *poor* one, and in random *units*. `models.judge` judges each answer:
*solved* is feasible to 1e-6, and either a KKT point or the best known f to 1e-6. A
*false success* is not solved even to 1e-4. A *saddle* is a KKT point with negative
curvature. The best known f is the least feasible one in the results file, which always
has Ipopt's from the natural start. Constants are chosen on the tuning half.

--sizes and --forms select among the default sets. Given together, they run every pair.
Rows that are not run are kept from the results file. Ipopt calls CasADi directly, while
the times of the others include their calls through Python.
"""

import argparse
import math
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import page
from models import HALVES, MODELS, SIZES
from models.judge import SOLVED, verdict
from models.posing import FORMS, VARIANTS, OutOfTime, pose
from scipy.optimize import minimize
from suite.harness import TINY
from threadpoolctl import threadpool_limits

SOLVERS = "trust_pg2", "SLSQP", "Ipopt", "trust-constr"
# For each set: its form, its sizes, and the solver that ratios refer to.
SETS = {
    "Large, Hessians": ("hessians", ["large"], "Ipopt"),
    "First derivatives": ("first", ["small", "medium"], "SLSQP"),
    "No derivatives": ("nothing", ["small", "medium"], "SLSQP"),
}
QUICK, REPEATS = 0.2, 1 if TINY else 3
SCALING = "van_der_pol", (60, 120) if TINY else (2000, 20_000)


def applies(solver, size, form):
    if solver == "SLSQP":
        return size != "large" and form in ("first", "nothing")
    if solver == "Ipopt":
        return form in ("hessians", "first")
    return solver == "trust_pg2" or form != "nothing"


def rival_of(size, form):
    return next((s for s in SOLVERS[1:] if applies(s, size, form)), "trust_pg2")


def method_of(solver):
    if solver == "trust_pg2":
        from trustlift import trust_pg2  # the rivals run without it

        return {"method": trust_pg2}
    options = {"ftol": 1e-10, "maxiter": 2000} if solver == "SLSQP" else {}
    return {"method": solver, "options": options}


def attempt(posed, solver, seconds):
    """The result, if there is one, and a row of what it cost."""
    method, result, start = method_of(solver), None, time.perf_counter()
    posed.deadline = start + seconds
    try:
        result, row = minimize(**posed.keywords, **method), {}
    except OutOfTime:
        row = {"status": "out of time"}
    except Exception as error:  # a solver's crash is a result too
        row = {"status": "error", "error": repr(error)}
    row["time"] = time.perf_counter() - start
    counters = "points", "outside", "products"
    return result, row | {key: getattr(posed, key) for key in counters}


def run(case, args):
    name, size, variant, form, solver = case
    times, solve = [], None
    with threadpool_limits(args.threads or None), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while len(times) < REPEATS and min(times, default=0) < QUICK:
            posed = pose(name, size, variant, form)
            if solver == "Ipopt":
                solve = solve or posed.ipopt(args.seconds)
                result = solve()
                row = {"time": result.time, "points": result.points}
            else:
                result, row = attempt(posed, solver, args.seconds)
            times.append(row["time"])
        row |= {"time": min(times), "n": posed.x0.size}
        if result is None:
            return row
        status = result.status if solver == "Ipopt" else int(result.status)
        row |= {"status": status, "success": bool(result.success)}
        row["nit"] = int(result.get("nit", 0))
        curvature = args.curvature or size in ("small", "medium")
        return row | posed.judge(result.x, result.get("v"), curvature)


def best_known(results, name, size):
    feasible = [
        row["fun"]
        for kind, models in results.items()
        if kind.split()[0] == size
        for row in models.get(name, {}).values()
        if row.get("violation", math.inf) <= SOLVED
    ]
    return min(feasible, default=math.nan)


def judged(results, name, size, row):
    return row | verdict(row, best_known(results, name, size))


def report(case, row):
    def cell(key, spec):
        return f"{key}={row[key]:{spec}}" if key in row else ""

    flags = [
        "" if row["solved"] else "UNSOLVED",
        "FALSE-SUCCESS" if row["false success"] else "",
        "SADDLE" if row["saddle"] else "",
        *(cell(key, "") for key in ("outside", "products", "error") if row.get(key)),
    ]
    cells = [
        "{:13} {:6} {:5} {:8} {:12}".format(*case),
        f"{row['status']!s:15.15}",
        f"nit={row.get('nit', '-'):<4} points={row['points']:<5} {row['time']:7.3f}s",
        cell("fun", ".9g"),
        *(cell(key, ".0e") for key in ("violation", "kkt", "stationarity")),
    ]
    print(*filter(None, cells + flags), flush=True)


def summary(results, sets, names):
    body = []
    for (title, (form, sizes, rival)), variant in product(sets.items(), VARIANTS):
        halves = [
            {
                (name, size): {
                    solver: judged(results, name, size, row)
                    for solver, row in rows.items()
                }
                for size in sizes
                for name, rows in results.get(f"{size} {form} {variant}", {}).items()
                if name in half and name in names
            }
            for half in HALVES.values()
        ]
        if not (rows := {k: v for half in halves for k, v in half.items()}):
            continue
        cells = [page.tally(rows, s, ("false success", "saddle")) for s in SOLVERS]
        for key in "points", "time":
            cells += [page.ratio(half, "trust_pg2", rival, key) for half in halves]
        body.append([f"{title}, {variant}", len(rows), *cells, rival])
    header = ["Solved by", "Runs", *(f"`{solver}`" for solver in SOLVERS)]
    header += ["Our points, tuning", "Held out", "Our time, tuning", "Held out"]
    return page.markdown([*header, "Over"], body)


def chosen_sets(args):
    if args.sizes and args.forms:
        return {
            f"{size.title()}, {form}": (form, [size], rival_of(size, form))
            for form, size in product(args.forms, args.sizes)
        }
    sets = {
        title: (form, [each for each in sizes if each in (args.sizes or SIZES)], rival)
        for title, (form, sizes, rival) in SETS.items()
        if form in (args.forms or FORMS)
    }
    if "products" in (args.forms or ()):
        sets["Large, products"] = "products", ["large"], "trust-constr"
    return sets


def compare(args):
    names = args.models or [*HALVES.get(args.half, MODELS)][: 1 if TINY else None]
    sets, results = chosen_sets(args), page.load(args.store)
    cases = [
        (name, size, variant, form, solver)
        for form, sizes, _ in sets.values()
        for size, name, variant in product(sizes, names, args.variants)
        for solver in args.solvers
        if applies(solver, size, form)
    ]
    # Without a reference, any feasible point of a lone solver would be the best known.
    generous = argparse.Namespace(**vars(args) | {"seconds": 60})
    for name, size in dict.fromkeys(case[:2] for case in cases):
        if name not in results.get(kind := f"{size} reference", {}):
            row = run((name, size, "plain", "hessians", "Ipopt"), generous)
            results = page.store(args.store, kind, {name: {"Ipopt": row}})
    with ProcessPoolExecutor(args.jobs) as pool:
        rows = (pool.map if args.jobs > 1 else map)(partial(run, args=args), cases)
        for case, row in zip(cases, rows, strict=True):
            name, size, variant, form, solver = case
            kind = f"{size} {form} {variant}"
            results = page.store(args.store, kind, {name: {solver: row}})
            report(case, judged(results, name, size, row))
    if args.no_page:
        return {"constrained_models": summary(results, sets, names)}
    return {"constrained_models": summary(results, SETS, MODELS)}


def scaling(args):
    (name, sizes), body = SCALING, []
    for n in sizes:
        cases = [(name, n, "plain", "hessians", s) for s in ("trust_pg2", "Ipopt")]
        rows = [run(case, args) for case in cases]
        feasible = [row["fun"] for row in rows if row.get("violation", 1) <= SOLVED]
        cells = []
        for case, row in zip(cases, rows, strict=True):
            row |= verdict(row, min(feasible, default=math.nan))
            report(case, row)
            cells.append(f"{row['time']:.2f}" + ("" if row["solved"] else ", unsolved"))
        posed = pose(name, n)
        with threadpool_limits(args.threads or None), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tracemalloc.start()
            attempt(posed, "trust_pg2", 5 * args.seconds)  # tracing is slow
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        body.append([f"{posed.x0.size:,}", cells[0], f"{peak / 1e6:.1f}", cells[1]])
    header = ["n", "`trust_pg2`, seconds", "Peak MB", "Ipopt, seconds"]
    return {"constrained_scaling": page.markdown(header, body)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, metavar="M")
    add("--half", choices=[*HALVES, "all"], default="all")
    add("--sizes", nargs="+", choices=SIZES)
    add("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    add("--forms", nargs="+", choices=FORMS)
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--seconds", type=float, default=0.2 if TINY else 10, help="cap on a run")
    add("--threads", type=int, default=1, help="0 leaves the default")
    add("--jobs", type=int, default=1)
    add("--store", default="constrained_models" + "_tiny" * TINY, metavar="NAME")
    add("--curvature", action="store_true", help="seek saddles at the large size too")
    add("--scaling", action="store_true", help="time one model at two larger sizes")
    add("--no-page", action="store_true", help="leave docs/benchmarks.md as it is")
    args = parser.parse_args()
    tables = scaling(args) if args.scaling else compare(args)
    page.show(tables)
    if not args.no_page:
        page.update(tables)


if __name__ == "__main__":
    main()
