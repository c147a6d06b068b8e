"""Subproblem classes inside SciPy's own trust-region loop, with gtol = 1e-5."""

from functools import partial

import numpy as np
from scipy.optimize._trlib import get_trlib_quadratic_subproblem
from scipy.optimize._trustregion import _minimize_trust_region
from scipy.optimize._trustregion_exact import IterativeSubproblem

from trustlift import PG2Subproblem

from .functions import FUNCTIONS, TRAPPED, trapped
from .harness import TINY, _Comparison
from .minimization import instances, run

# The Krylov class has the tolerances that `trust-krylov` gives it.
CLASSES = {
    "warm": PG2Subproblem.warm(),
    "inexact, cold": partial(PG2Subproblem, inexact=True),
    "certified": PG2Subproblem,
    "SciPy Krylov": get_trlib_quadratic_subproblem(tol_rel_i=-2.0, tol_rel_b=-3.0),
    "SciPy exact": IterativeSubproblem,
}


def in_scipys_loop(name):
    def method(fun, x0, jac, hess, hessp, gtol, **unused):
        model = {"jac": jac, "hess": hess, "hessp": hessp, "subproblem": CLASSES[name]}
        return _minimize_trust_region(fun, x0, gtol=gtol, **model)

    return method


class DropIn(_Comparison):
    """With `hess`, n is 300 and the time is the solver's own. The error is ‖g‖."""

    param_names = ("form", "function", "solver", "threads")
    params = (["hessp", "hess"], list(FUNCTIONS), list(CLASSES), [1])

    def setup_cache(self):
        return self.measure()

    def runs(self, form, name):
        dense = form == "hess"
        n = 12 if TINY else 300 if dense else FUNCTIONS[name][1]
        functions = instances(name, n)[: 1 if dense else None]
        return {
            each: partial(run, functions, in_scipys_loop(each), form, dense)
            for each in CLASSES
            if dense or each != "SciPy exact"
        }


class Saddles(_Comparison):
    """From starts with a symmetry. The error is the number of runs that end where
    λ₁ < −1e-3.
    """

    param_names = ("solver", "threads")
    params = (list(CLASSES), [1])

    def setup_cache(self):
        return self.measure()

    def runs(self):
        n, seeds = (12, range(1)) if TINY else (66, range(12))
        functions = [trapped(name, n, seed) for name in TRAPPED for seed in seeds]

        def solve(name):
            method = in_scipys_loop(name)
            ends = [method(f.fun, f.x0, f.jac, f.hess, None, 1e-5).x for f in functions]
            pairs = zip(functions, ends, strict=True)
            return lambda: {
                "error": sum(
                    bool(np.linalg.eigvalsh(f.hess(x))[0] < -1e-3) for f, x in pairs
                )
            }

        return {name: partial(solve, name) for name in CLASSES}
