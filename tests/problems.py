"""Small functions to minimise, and a way to watch how they are called."""

from collections import defaultdict

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess

from trustlift import trust_pg2

ROSENBROCK = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess}
SADDLE = {
    "fun": lambda v: v[0] ** 2 - v[1] ** 2 + v[1] ** 4,
    "jac": lambda v: np.array([2 * v[0], 4 * v[1] ** 3 - 2 * v[1]]),
    "hess": lambda v: np.diag([2, 12 * v[1] ** 2 - 2]),
}


def in_form(problem, form):
    """The problem as it is, or with its Hessian hidden behind `hessp`."""
    if form != "hessp":
        return dict(problem)
    hess = problem["hess"]
    return {
        "fun": problem["fun"],
        "jac": problem["jac"],
        "hessp": lambda x, p: hess(x) @ p,
    }


def run(problem, x0, form="hess", tol=None, **options):
    return minimize(
        x0=x0, method=trust_pg2, tol=tol, options=options, **in_form(problem, form)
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
