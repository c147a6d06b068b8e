"""Small functions to minimise, and a way to watch how they are called."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator
from workload.constraints import constrained

from trustlift import trust_pg2

ROSENBROCK = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess}
SADDLE = {
    "fun": lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4,
    "jac": lambda v: np.array([2 * v[0], 4 * v[1] ** 3 - 2 * v[1]]),
    "hess": lambda v: np.diag([2, 12 * v[1] ** 2 - 2]),
}


def separable(f, df, d2f):
    return {"fun": lambda x: np.sum(f(x)), "jac": df, "hess": lambda x: np.diag(d2f(x))}


def quartic(d):
    """Its Hessian at 0 is diag(d)."""
    return separable(
        lambda x: d * x**2 / 2 + x**4 / 4,
        lambda x: d * x + x**3,
        lambda x: d + 3 * x**2,
    )


def in_units(problem, unit, factor=1, shift=0, constant=0):
    """constant + factor·f((x − shift)/unit), with its derivatives."""

    def inner(name, x):
        return np.multiply(factor, problem[name]((x - shift) / unit))

    return {
        "fun": lambda x: constant + inner("fun", x),
        "jac": lambda x: inner("jac", x) / unit,
        "hess": lambda x: inner("hess", x) / np.outer(unit, unit),
    }


def in_form(problem, form):
    """The problem as it is, with its Hessian in another form, or with less."""
    if form == "hess":
        return dict(problem)
    rest = {key: value for key, value in problem.items() if key != "hess"}
    hess = problem.get("hess")
    if form == "fun":
        del rest["jac"]
    return rest | {
        "hessp": {"hessp": lambda x, p: hess(x) @ p},
        "sparse": {"hess": lambda x: sparse.csr_array(hess(x))},
        "operator": {"hess": lambda x: aslinearoperator(hess(x))},
    }.get(form, {})


def run(problem, x0, form="hess", tol=None, constraint="none", slope=1, **options):
    """An added `constraint` leaves the answer as it is. `slope` is its multiplier."""
    method = constrained(trust_pg2, constraint, slope)
    return minimize(
        x0=x0, method=method, tol=tol, options=options, **in_form(problem, form)
    )


class Recorded:
    """Lists in `points` where each of the `functions` was called."""

    def __init__(self, problem, form="hess"):
        self.points = defaultdict(list)
        self.functions = {
            name: self._recording(name, each) if callable(each) else each
            for name, each in in_form(problem, form).items()
        }

    def _recording(self, name, function):
        def recorded(x, *rest):
            self.points[name].append(tuple(x))
            return function(x, *rest)

        return recorded
