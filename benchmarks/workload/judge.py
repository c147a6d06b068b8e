"""Run a case, and judge its verdict with SciPy on the exact f in plain units."""

import warnings
from itertools import pairwise

import numpy as np
from scipy.optimize import Bounds, minimize

OUTCOMES = (
    "solved",
    "false success",
    "false failure",
    "honest failure",
    "drift",
    "raised",
    "skipped",
)
CLEARLY, NOISES, NEARBY = 1e-6, 10, 0.1


class OutOfCalls(BaseException):
    """Not an Exception, so that no minimiser takes it for a failed evaluation."""


def noise(case, x):
    """The largest error that is seen in f close to x, float64's rounding included."""
    fun, errors = case.model.fun, [0.0]
    for wobble in np.random.default_rng(0).uniform(-1, 1, (6, x.size)):
        near = np.clip(x * (1 + 1e-6 * wobble), case.lower, case.upper)
        beside = np.clip(x * (1 + 1e-15 * wobble), case.lower, case.upper)
        errors += [case.observed(near) - fun(near), fun(beside) - fun(x)]
    return max(abs(error) for error in errors if np.isfinite(error))


def polish(case, x):
    """The lowest f that is found within a tenth of each variable's size from x."""
    model, f0 = case.model, case.model.fun(x)
    size, height = np.maximum(abs(x), model.size), abs(f0) + model.scale
    low = np.maximum((case.lower - x) / size, -NEARBY)
    high = np.minimum((case.upper - x) / size, NEARBY)
    best, lowest = np.zeros(x.size), f0

    def point(d):
        return np.clip(x + size * d, case.lower, case.upper)

    def value(d):
        nonlocal best, lowest
        f = model.fun(point(d))
        if -np.inf < f < lowest:
            best, lowest = d.copy(), f
        return (f - f0) / height

    def both(d):
        f, g = value(d), size * model.grad(point(d)) / height
        return (f, g) if np.isfinite(f) and np.isfinite(g).all() else (1e10, 0 * d)

    def descend(reach):
        box = Bounds(np.maximum(low, best - reach), np.minimum(high, best + reach))
        options = {"ftol": 1e-14, "gtol": 1e-12, "maxfun": 200, "maxls": 40}
        minimize(both, best, jac=True, method="L-BFGS-B", bounds=box, options=options)

    def look(origin, direction):
        """Walk outwards, and stop at a ridge: beyond it lies another basin."""
        ridge = value(origin) + CLEARLY
        for length in np.geomspace(1e-7, NEARBY, 13) / abs(direction).max():
            if not value(np.clip(origin + length * direction, low, high)) < ridge:
                return

    descend(1e-3)
    origin, at = best, point(best)
    g, H = size * model.grad(at), np.outer(size, size) * model.hess(at)
    inside = (at > case.lower) & (at < case.upper)
    for free in [inside] if inside.all() else [inside, np.ones_like(inside)]:
        block = H[np.ix_(free, free)]
        if block.size and np.isfinite(block).all():
            values, vectors = np.linalg.eigh(block)
            floor = 1e-15 * abs(values).max()
            newton = -vectors @ (g[free] @ vectors / (abs(values) + floor))
            for direction in vectors[:, 0], -vectors[:, 0], newton:
                look(origin, np.eye(x.size)[:, free] @ direction)
    descend(2 * NEARBY)
    return lowest


def rose(case, a, b):
    """Whether f is higher at b than at a, by more than its noise."""
    before, after = case.model.fun(a), case.model.fun(b)
    excess = after - before - 1e-12 * (abs(before) + case.model.scale)
    return bool(excess > 0 and excess > NOISES * noise(case, a))


def outcome(case, status, lowerable):
    if status == 0:
        return "false success" if lowerable else "solved"
    if case.model.convex:
        return "false failure"
    if status in (4, 6):
        return "drift"
    return "honest failure" if lowerable else "false failure"


def judge(case, path, status):
    """Judge the iterates, in plain units, of which the last is the result."""
    x = path[-1]
    f = float(case.model.fun(x))
    gain = f - polish(case, x) if np.isfinite(f) else np.inf
    allowed = CLEARLY * (abs(f) + case.model.scale) + NOISES * noise(case, x)
    return {
        "outcome": outcome(case, status, lowerable=not gain / allowed <= 1),
        "f": f,
        "gain": float(gain),
        "allowed": float(allowed),
        "rose": any(rose(case, a, b) for a, b in pairwise(path)),
        "worse": rose(case, path[0], x),
    }


def run(case, method):
    """A row of plain values. A run that is out of calls ends at its last iterate."""
    row = {"name": case.name, "family": case.family, "calls": 0, "outside": 0}
    path, bounded, most_calls = [case.x0], case.bounded, case.most_calls
    lower, upper = case.lower / case.unit, case.upper / case.unit

    def watch(function):
        def call(z, *p):
            if row["calls"] >= most_calls:
                raise OutOfCalls
            row["calls"] += 1
            row["outside"] += bounded and bool(((z < lower) | (z > upper)).any())
            with np.errstate(all="ignore"):
                return function(z, *p)

        return call

    def record(xk):
        path.append(case.unit * xk)

    with warnings.catch_warnings(action="ignore"):
        try:
            result = minimize(method=method, callback=record, **case.keywords(watch))
        except OutOfCalls:
            row |= {"status": "out of calls", "nit": len(path) - 1}
        except Exception as error:
            refused = bounded and not row["calls"] and "bounds" in str(error)
            kind = "skipped" if refused else "raised"
            return row | {"outcome": kind, "status": repr(error)}
        else:
            record(result.x)
            row |= {"status": int(result.status), "nit": int(result.nit)}
        return row | judge(case, path, row["status"])


def stationary_point(case, x):
    """Where Newton's method takes x, with the exact derivatives; and whether that is a
    "certified minimum" or a "saddle". It is neither if the method does not converge.
    """
    model, x = case.model, x.copy()
    free = (x > case.lower) & (x < case.upper)
    for _ in range(12):
        size = np.maximum(abs(x), model.size)[free]
        g, H = model.grad(x), model.hess(x)[np.ix_(free, free)] * np.outer(size, size)
        if not (free.any() and np.isfinite(np.append(g, H)).all()):
            return x, None
        values, vectors = np.linalg.eigh(H)
        step = vectors @ (size * g[free] @ vectors / values)
        x[free] -= size * step
    held = (np.where(x == case.lower, g, -g)[~free] > 0).all()
    inside = ((x > case.lower) & (x < case.upper))[free].all()
    regular = abs(values).min() > 1e-10 * max(abs(values).max(), model.scale)
    if not (held and inside and regular and abs(step).max() < 1e-11):
        return x, None
    return x, "certified minimum" if values[0] > 0 else "saddle"
