"""Time problems with many constraints on few variables, beside SLSQP."""

import time
import tracemalloc

import numpy as np
import page
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from suite.harness import TINY
from threadpoolctl import threadpool_limits

from trustlift import trust_pg2

SIZES = [400] if TINY else [2000, 10_000, 100_000]
METHODS = [
    {"method": trust_pg2},
    {"method": "SLSQP", "options": {"ftol": 1e-10, "maxiter": 1000}},
]


def linear(cost, constraint):
    x0 = np.zeros(cost.size)
    return {"fun": cost.dot, "jac": lambda x: cost, "x0": x0, "constraints": constraint}


def cubic(m):
    """The lowest cubic above a sine."""
    t = np.linspace(0, 1, m)
    A = np.vander(t, 4)
    return linear(A.mean(axis=0), LinearConstraint(A, lb=np.sin(6 * t)))


def minimax(m):
    """The polynomial of degree 10 with the least largest error."""
    t = np.linspace(-1, 1, m // 2)
    V, y = np.polynomial.chebyshev.chebvander(t, 10), np.abs(t - 0.2) ** 1.5
    A = np.column_stack([np.vstack([V, -V]), np.ones(m)])
    return linear(np.eye(12)[-1], LinearConstraint(A, lb=np.r_[y, -y]))


def ball(m):
    """The smallest ball around random points."""
    points = np.random.default_rng(0).normal(size=(m, 3))
    inside = NonlinearConstraint(
        lambda x: x[3] - np.sum((points - x[:3]) ** 2, axis=1),
        0,
        np.inf,
        lambda x: np.column_stack([2 * (points - x[:3]), np.ones(m)]),
    )
    return linear(np.eye(4)[-1], inside)


def margin(m):
    """The plane that separates two classes by the widest margin."""
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(m, 20)), rng.normal(size=20)
    return {
        "fun": lambda x: x @ x / 2,
        "jac": lambda x: x,
        "x0": np.zeros(20),
        "constraints": LinearConstraint(X * np.sign(X @ w)[:, None] + 0.1 * w, lb=1),
    }


def timed(problem, method):
    """The best of three times, f, and the violation."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = minimize(**problem, **method)
        times.append(time.perf_counter() - start)
    given = problem["constraints"]
    c = given.A @ result.x if hasattr(given, "A") else given.fun(result.x)
    return min(times), result.fun, max((given.lb - c).max(), 0.0)


def row(make, m):
    problem = make(m)
    with threadpool_limits(1):
        runs = [timed(problem, method) for method in METHODS]
    threaded = [timed(problem, method)[0] for method in METHODS]
    lowest = min((f for _, f, violation in runs if violation < 1e-9), default=np.nan)
    tracemalloc.start()
    minimize(**problem, **METHODS[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [
        f"{make.__name__}, {problem['x0'].size}",
        f"{m:,}",
        f"{runs[0][0]:.2f}",
        f"{peak / 1e6:.0f}",
        f"{runs[0][0] / runs[1][0]:.1f}",
        f"{threaded[0] / threaded[1]:.1f}",
        *(f"{max(abs(f - lowest), violation):.0e}" for _, f, violation in runs),
    ]


if __name__ == "__main__":
    header = ["Problem, n", "m", "Seconds", "Peak MB", "Time ÷ SLSQP, one thread"]
    header += ["Default threads", "Our error", "SLSQP's error"]
    body = [row(make, m) for make in (cubic, minimax, ball, margin) for m in SIZES]
    tables = {"tall": page.markdown(header, body)}
    page.show(tables)
    page.update(tables)
