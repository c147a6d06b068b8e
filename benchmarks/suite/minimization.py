"""Minimisation benchmarks, with gtol = 1e-5. The error is the final ‖g‖."""

import time
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.stats import gmean

from trustlift import trust_pg2

from .functions import FUNCTIONS, TRAPPED, trapped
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
        "error": max(float(np.linalg.norm(result.jac)) for result in results),
    }


def instances(name, n):
    return [FUNCTIONS[name][0](n, seed) for seed in SEEDS]


class Products(_Comparison):
    param_names = ("function", "solver", "threads")
    params = (list(FUNCTIONS), ["trust_pg2", "trust-krylov", "trust-ncg"], [1, 2])

    def setup_cache(self):
        return self.measure()

    def runs(self, name):
        functions = instances(name, 12 if TINY else FUNCTIONS[name][1])
        return {
            each: partial(run, functions, each, "hessp") for each in self.params[-2]
        }


class DenseHessian(_Comparison):
    """At n = 10 the time is the whole; at n = 500, the solver's own."""

    param_names = ("n", "function", "solver", "threads")
    params = (
        [10] if TINY else [10, 500],
        list(FUNCTIONS),
        ["trust_pg2", "trust-exact"],
        [1, 2],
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
    """'trapped' starts have a symmetry that only y can break."""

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
                run([each], "trust_pg2", "hessp", warm_start=warm, **options)()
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
