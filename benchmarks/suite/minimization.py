"""Minimisation benchmarks, with gtol = 1e-5. The error is the final ‖g‖."""

import time
import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.stats import gmean

from trustlift import trust_pg2

from .functions import FUNCTIONS, TRAPPED, laplacian, trapped
from .harness import TINY, _Comparison

# Nonconvex runs are chaotic, so each figure is over several instances.
SEEDS = range(1 if TINY else 4)


def run(functions, solver, form, own_time=False, **options):
    """Minimise each function. `own_time` leaves out the time spent inside them."""
    inside = 0.0

    def timed(function):
        def call(*args):
            nonlocal inside
            start = time.perf_counter()
            value = function(*args)
            inside += time.perf_counter() - start
            return value

        return call if own_time else function

    results = [
        minimize(
            timed(function.fun),
            function.x0,
            jac=timed(function.jac),
            method=trust_pg2 if solver == "trust_pg2" else solver,
            options={"gtol": 1e-5, **options},
            **{form: timed(getattr(function, form))},
        )
        for function in functions
    ]
    return lambda: {
        "excluded": inside,
        "products": sum(result.nhev for result in results),
        "passes": sum(result.nhev + result.njev for result in results),
        "error": max(float(np.linalg.norm(result.jac)) for result in results),
    }


class Stationary(Exception):
    pass


def run_lbfgsb(functions):
    """Its own test is in another norm, so it is stopped once it meets the others'."""
    passes, reached = 0, []
    for function in functions:
        reached.append(np.inf)

        def jac(x, function=function):
            nonlocal passes
            g, passes = function.jac(x), passes + 1
            reached[-1] = min(reached[-1], float(np.linalg.norm(g)))
            if reached[-1] < 1e-5:
                raise Stationary
            return g

        endless = {"gtol": 0, "ftol": 0, "maxiter": 10**5, "maxfun": 10**5}
        with suppress(Stationary):
            minimize(
                function.fun, function.x0, jac=jac, method="L-BFGS-B", options=endless
            )
    return lambda: {"products": 0, "passes": passes, "error": max(reached)}


def instances(name, n):
    return [FUNCTIONS[name][0](n, seed) for seed in SEEDS]


class Products(_Comparison):
    param_names = ("function", "solver", "threads")
    params = (
        list(FUNCTIONS),
        ["trust_pg2", "trust-krylov", "trust-ncg", "L-BFGS-B"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, name):
        functions = instances(name, 12 if TINY else FUNCTIONS[name][1])
        newton = self.params[-2][:-1]
        runs = {each: partial(run, functions, each, "hessp") for each in newton}
        return runs | {"L-BFGS-B": partial(run_lbfgsb, functions)}

    def track_passes(self, table, *key):
        return table[key]["passes"]

    track_passes.unit = "passes"


class Obstacle(_Comparison):
    """A loaded membrane over a flat obstacle, which holds a quarter of it."""

    param_names = ("n", "solver", "threads")
    params = ([100] if TINY else [10**4, 10**6], ["trust_pg2"], [1])

    def setup_cache(self):
        return self.measure()

    def runs(self, n):
        L, load = laplacian(round(n**0.5)), np.full(n, 20 / n)

        def traced():
            tracemalloc.start()
            result = minimize(
                lambda x: x @ (L @ x) / 2 + load @ x,
                np.zeros(n),
                jac=lambda x: L @ x + load,
                hessp=lambda x, p: L @ p,
                bounds=Bounds(-0.5),
                method=trust_pg2,
                options={"gtol": 1e-7, "max_vectors": 100},
            )
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            error = float(np.linalg.norm(result.jac[result.active_mask == 0]))
            return lambda: {
                "products": result.nhev,
                "error": error,
                "peak_memory": peak,
            }

        return {"trust_pg2": traced}


class DenseHessian(_Comparison):
    """At n = 10 the time is the whole; at n = 500, the solver's own."""

    param_names = ("n", "function", "solver", "threads")
    params = (
        [10] if TINY else [10, 500],
        list(FUNCTIONS),
        ["trust_pg2", "trust-exact"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, n, name):
        functions = instances(name, n)[: 1 if n > 10 else None]
        return {
            each: partial(run, functions, each, "hess", n > 10)
            for each in self.params[-2]
        }


class WarmStart(_Comparison):
    """'trapped' starts have a symmetry that only y can break.

    M = I keeps the curvature pairs out, so that only y is carried.
    """

    param_names = ("starts", "acceleration", "solver", "threads")
    params = (
        ["usual", "trapped"],
        ["subspace", "momentum", "PG2"],
        ["warm", "cold"],
        [1],
    )

    def setup_cache(self):
        return self.measure()

    def runs(self, starts, acceleration):
        n, seeds = (
            (12, SEEDS)
            if TINY
            else (66, range(24 if acceleration == "subspace" else 6))
        )
        if starts == "trapped":
            functions = [trapped(name, n, seed) for name in TRAPPED for seed in seeds]
        else:  # plain PG2 needs minutes for the two that are left out
            names = [
                name for name in FUNCTIONS if name not in ("rosenbrock", "logistic")
            ]
            functions = [
                FUNCTIONS[name][0](n, seed) for name in names for seed in seeds
            ]
        options = {"acceleration": None if acceleration == "PG2" else acceleration}

        def geometric_mean(warm):
            rows = [
                run(
                    [each],
                    "trust_pg2",
                    "hessp",
                    warm_start=warm,
                    M=np.ones(each.x0.size),
                    **options,
                )()
                for each in functions
            ]
            return lambda: {
                "products": float(gmean([row["products"] for row in rows])),
                "error": max(row["error"] for row in rows),
            }

        return {
            "warm": partial(geometric_mean, True),
            "cold": partial(geometric_mean, False),
        }
