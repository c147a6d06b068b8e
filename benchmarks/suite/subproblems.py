"""Subproblem benchmarks. The error is relative, in q, against the known optimum."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from trustlift import solve_trs

from . import quadratics, solvers
from .harness import TINY, _Comparison
from .quadratics import CASES, build

OURS = ["subspace", "momentum", "PG2"]
BASELINES = ["PG", "double-start PG", "two-stage"]
EXACT = ["SciPy exact", "SciPy exact, tight"]
KRYLOV = ["SciPy Krylov", "GALAHAD GLTR"]


class Dense(_Comparison):
    param_names = ("n", "case", "solver", "threads")
    params = (
        [10] if TINY else [2000],
        CASES,
        [*OURS, *BASELINES, *EXACT, *KRYLOV, "GALAHAD TRS"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, n, case):
        return solvers.runs(build(quadratics.dense(n), case), self.params[-2])


class Sphere(_Comparison):
    """The spectrum is about shift ± 2, so at 10 the multiplier is negative."""

    param_names = ("shift", "case", "solver", "threads")
    params = (
        [10] if TINY else [0, 10, -10],
        CASES[:1] if TINY else CASES,
        [*OURS, "PGe2", "PGe", "Riemannian", "GALAHAD TRS"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, shift, case):
        problem = build(quadratics.dense(10 if TINY else 200, shift), case, sphere=True)
        return solvers.runs(problem, self.params[-2])


class Large(_Comparison):
    """'bare products' repeats as many products as the default iteration took."""

    param_names = ("problem", "n", "solver", "threads")
    params = (
        ["Laplacian, easy", "Laplacian, hard", "operator, easy", "operator, hard"],
        [100] if TINY else [10**4, 10**5, 10**6],
        ["subspace", "subspace, 22 vectors", "momentum", *KRYLOV, "bare products"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, name, n):
        kind, case = name.split(", ")
        if name == "Laplacian, hard" and n > 10**4:  # λ₂ − λ₁ ≈ 30/n: minutes a run
            return {}
        make = (
            quadratics.filtered if kind == "operator" else quadratics.shifted_laplacian
        )
        problem = build(make(n), case)
        names = self.params[-2][:-1]
        if n > 10**5:
            names = [each for each in names if each not in ("momentum", "SciPy Krylov")]
        count = solvers.ours(problem)[1]["products"]

        def bare():
            for _ in range(count):
                problem.H @ problem.g
            return lambda: {"products": count}

        return solvers.runs(problem, names) | {"bare products": bare}


class Sequence(_Comparison):
    """Ten certified solves, between which H changes by 1%. n is 300."""

    param_names = ("case", "acceleration", "solver", "threads")
    params = (["easy", "hard"], OURS, ["warm", "cold"], [1])

    def setup_cache(self):
        return self.measure()

    def runs(self, case, name):
        problems = [
            build(each, case) for each in quadratics.drifting(10 if TINY else 300)
        ]
        options = {"acceleration": None if name == "PG2" else name, "maxiter": 10**4}

        def run(warm):
            results = [None]
            for H, g, radius, *_ in problems:
                last = results[-1] if warm else None
                H = aslinearoperator(H)
                results.append(solve_trs(H, g, radius, warm_start=last, **options))
            pairs = list(zip(problems, results[1:], strict=True))
            return lambda: {
                "products": sum(result.nhev for _, result in pairs[1:]),
                "error": max(each.error(result.x) for each, result in pairs),
            }

        return {"warm": partial(run, True), "cold": partial(run, False)}


class IllConditioned(_Comparison):
    """Condition 1e12. At the largest radius the solution is interior."""

    param_names = ("n", "radius", "solver", "threads")
    params = (
        [40] if TINY else [100, 1000],
        [1e3, 1e8, 1e14],
        ["subspace", *EXACT],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, n, radius):
        problem = build(quadratics.graded(n), "easy", radius=radius)
        return solvers.runs(problem, self.params[-2])


class Cutest(_Comparison):
    """Totals over 87 subproblems. The error is the number not solved to 1e-6."""

    param_names = ("solver", "threads")
    params = (["subspace", "subspace, 22 vectors", *OURS[1:], *EXACT, *KRYLOV], [1])

    def setup_cache(self):
        return self.measure()

    def runs(self):
        problems = list(quadratics.cutest())[: 1 if TINY else None]
        hidden = [each._replace(H=aslinearoperator(each.H)) for each in problems]

        def run(name):
            chosen = problems if name in EXACT else hidden
            reports = [solvers.runs(each, [name])[name]() for each in chosen]
            return lambda: totals([report() for report in reports])

        def totals(rows):
            return {
                "products": np.sum(
                    [row.get("products", np.nan) for row in rows]
                ).item(),
                "error": sum(not row["error"] <= 1e-6 for row in rows),
            }

        return {name: partial(run, name) for name in solvers.runs(None, self.params[0])}
