"""Judge the optimality test: in constrained runs, beside an idle constraint, and alone.

    python benchmarks/optimality.py [runs] [idle] [points] [--first SEED] [--jobs N]

It prints each case that went wrong. Set OPENBLAS_NUM_THREADS=1.

The default seeds give the published tables, so look into others: those below them.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import count, islice

import numpy as np
import page
import programs
import workload
from scipy.optimize import NonlinearConstraint, minimize
from suite.harness import TINY
from workload.cases import PRECISION
from workload.judge import judge as judge_path

from trustlift import check_minimum, trust_pg2

HELD_OUT = 70_000
RUNS, FITS, MODELS = (4, 2, 2) if TINY else (1000, 1000, 400)
NOT_FITS = "ODE", "penalty", "quadratic", "log-sum-exp", "Rosenbrock", "Wood", "Powell"
MAXITER = 300  # of a fit, beyond which it only crawls along a valley
DISTANCES = 1e-1, 1e-2, 1e-3, 1e-5  # of the perturbed points, for the sizes


def quietly(function, *args, **keywords):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return function(*args, **keywords)


def accepts(case, z):
    keywords = case.keywords()
    problem = {k: v for k, v in keywords.items() if k not in ("x0", "options")}
    return quietly(check_minimum, x=z, **problem).success


# Constrained runs


def constrained_run(seed):
    row = programs.run(case := programs.case(seed), trust_pg2)
    row["refused"] = row["status"] == 0 and not accepts(case, row["x"])
    return row | {"seed": seed, "precision": case.precision}


def runs(first, map_):
    rows = list(map_(constrained_run, range(first, first + RUNS)))
    for row in rows:
        if row["outcome"] != "solved" or row["refused"]:
            print(*(row[k] for k in ("seed", "outcome", "name", "status", "refused")))
    body = []
    for precision in PRECISION:
        group = [row for row in rows if row["precision"] == precision]
        outcomes = Counter(row["outcome"] for row in group)
        solved, false = outcomes["solved"], outcomes["false success"]
        refused = sum(row["refused"] for row in group)
        failed = len(group) - solved - false
        body.append([precision, len(group), solved, false, failed, refused])
    header = ["f is", "Runs", "Solved", "False success", "Failure"]
    return page.markdown([*header, "Success that `check_minimum` refuses"], body)


# A constraint that is not active at the answer


def change(case, plain, other):
    """In the status; or after a success, in f or in a standard error by over 1%."""
    if other.status != plain.status:
        return "status"
    if not plain.success:
        return ""
    allowed = judge_path(case, [case.unit * plain.x], 0)["allowed"] * case.f_unit
    if not abs(other.fun - plain.fun) <= allowed:
        return "f"
    errors = [np.sqrt(np.diag(each.hess_inv)) * case.unit for each in (plain, other)]
    same = np.allclose(*map(np.sort, errors), rtol=0.01, atol=0)
    return "" if same else "errors"


def idle_constraints(case, plain):
    """Balls round the answer: one that holds the start too, and one that does not."""
    size = np.maximum(abs(case.unit * plain.x), case.model.size) / case.unit
    start = np.sum(((case.x0 / case.unit - plain.x) / size) ** 2)

    def ball(squared_radius):
        given = {"jac": lambda z: 2 * (z - plain.x) / size**2}
        if case.form in ("hess", "hessp"):
            given["hess"] = lambda z, v: np.diag(2 * v[0] / size**2)
        return NonlinearConstraint(
            lambda z: np.sum(((z - plain.x) / size) ** 2),
            -np.inf,
            squared_radius,
            **given if case.form != "fun" else {},
        )

    return {
        "holds at the start": ball(100 * (1 + start)),
        "is violated at the start": ball(start / 2),
    }


def fit(seed):
    case = workload.case(seed)
    keywords = case.keywords() | {"method": trust_pg2, "options": {"maxiter": MAXITER}}
    plain = quietly(minimize, **keywords)
    changed = {}
    if plain.status in (4, 6):  # with no minimum, any ball is in the way
        return seed, case.name, changed
    for kind, ball in idle_constraints(case, plain).items():
        other = quietly(minimize, constraints=ball, **keywords)
        if ball.fun(other.x) < 0.999 * ball.ub:  # or else it is active after all
            changed[kind] = quietly(change, case, plain, other)
    return seed, case.name, changed


def is_fit(seed):
    case = workload.case(seed)
    return case.family not in NOT_FITS and case.x0.size <= 20 and case.start != "far"


def idle(first, map_):
    counts = defaultdict(Counter)
    for seed, name, changed in map_(fit, islice(filter(is_fit, count(first)), FITS)):
        for kind, what in changed.items():
            counts[kind][what] += 1
            if what:
                print(seed, name, kind, what, sep=" | ")
    body = [
        [kind, seen.total(), seen["status"], seen["f"], seen["errors"]]
        for kind, seen in counts.items()
    ]
    header = ["The constraint", "Fits", "Other status", "Other f", "Other errors"]
    return page.markdown(header, body)


# Points from anywhere


def tilted(model, slope):
    """Its minima are feasible for the model, and near those of the model."""
    return replace(
        model,
        fun=lambda x: model.fun(x) + slope @ x,
        grad=lambda x: model.grad(x) + slope,
    )


def truncated(case, method, maxiter):
    double = replace(case, precision=case.precision.replace("32", "64"))  # for SLSQP
    keywords = {k: v for k, v in double.keywords().items() if "hess" not in k}
    if isinstance(case, programs.Case):
        keywords["x0"] = case.posed(case.model.x0)
    keywords |= {"method": method, "options": {"maxiter": maxiter}}
    return quietly(minimize, **keywords).x


def constrained_points(seed):
    case, rng = programs.case(seed), np.random.default_rng(seed)
    model = case.model
    points = [("truncated run", truncated(case, "SLSQP", k)) for k in (3, 10, 100)]
    if model.saddle is not None:
        points.append(("saddle", case.posed(model.saddle)))
    if (x := quietly(programs.certified, model)) is not None:
        points.append(("certified minimum", case.posed(x)))
        for distance in DISTANCES:
            noise = distance * rng.standard_normal(x.size)
            moved = np.clip(x + noise * model.size, model.lower, model.upper)
            other = tilted(replace(model, x0=x), noise * model.scale / model.size)
            for near in (moved, quietly(programs.certified, other)):
                points += [] if near is None else [("perturbed", case.posed(near))]
    return [
        (seed, case.name, kind, accepts(case, z), programs.judge(case, z)["wrong"])
        for kind, z in points
        if np.isfinite(z).all()
    ]


def unconstrained_points(seed):
    case, rng = workload.case(seed), np.random.default_rng(seed)
    if case.model.simulated:
        return []
    ends = [case.unit * truncated(case, "L-BFGS-B", k) for k in (3, 10, 1000)]
    points = [("truncated run", x) for x in ends]
    x, kind = quietly(workload.stationary_point, case, ends[-1])
    points += [(kind, x)] if kind else []
    for distance in DISTANCES * (kind == "certified minimum"):
        moved = x + distance * case.model.size * rng.standard_normal(x.size)
        points.append(("perturbed", np.clip(moved, case.lower, case.upper)))
    x, kind = quietly(workload.stationary_point, case, ends[0])
    points += [(kind, x)] * (kind == "saddle")

    def is_high(x):
        return quietly(judge_path, case, [x], 0)["outcome"] != "solved"

    return [
        (seed, case.name, kind, accepts(case, x / case.unit), is_high(x))
        for kind, x in points
        if np.isfinite(quietly(case.model.fun, x))
    ]


def points(first, map_):
    kinds = "certified minimum", "saddle", "perturbed", "truncated run"
    counts = {kind: np.zeros(4, int) for kind in kinds}
    for source in (constrained_points, unconstrained_points):
        for rows in map_(source, range(first, first + MODELS)):
            for seed, name, kind, accepted, high in rows:
                counts[kind] += [1, accepted, high, accepted and high]
                if (accepted and high) or (kind == kinds[0] and not accepted):
                    print(source.__name__, seed, name, kind, accepted, sep=" | ")
    header = ["Kind of point", "Points", "Accepted", "Wrong", "Wrong, and accepted"]
    return page.markdown(header, [[kind, *row] for kind, row in counts.items()])


def main():
    parts = {each.__name__: each for each in (runs, idle, points)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--first", type=int, default=HELD_OUT, metavar="SEED")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.jobs) as pool:
        for name in args.parts or parts:
            table = {f"optimality_{name}": parts[name](args.first, pool.map)}
            page.show(table)
            if args.first == HELD_OUT:
                page.update(table)


if __name__ == "__main__":
    main()
