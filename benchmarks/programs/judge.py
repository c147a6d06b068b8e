"""Judge a point with SLSQP, on the exact model: in plain units, with no redundancy."""

import warnings

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from workload.judge import CLEARLY, NEARBY, NOISES, OutOfCalls

FEASIBLE = 1e-10  # what the judge's own points must meet, as a share of the terms


def violation(model, x):
    """Of each row, as a share of its terms in the natural sizes."""
    c = model.rows(x)
    terms = abs(c) + abs(model.jacobian(x)) @ np.maximum(abs(x), model.size)
    return np.maximum(model.least - c, c - model.most) / np.maximum(terms, 1e-300)


def noise(case, x):
    """The largest error that is seen near x: in f, and in the share of a row.

    That of a row counts for f too, at the price of f's slope.
    """
    model, of_f, moves = case.model, [0.0], [0.0]
    size = np.maximum(abs(x), model.size)
    for wobble in np.random.default_rng(0).uniform(-1, 1, (12, x.size)):
        near = np.clip(x + 1e-5 * size * wobble, model.lower, model.upper)
        z = case.posed(near)
        of_f.append(
            (float(case.fun(z)) - case.constant) / case.f_unit - model.fun(near)
        )
        moves.append(abs((case.plain(z) - near) / size).max())
    share = max(*moves, np.finfo(case.rounded(np.float64(1))).eps)
    return np.abs(of_f).max() + share * (abs(model.grad(x)) @ size), share


def descend(model, x, reach, start=None):
    """Where SLSQP ends, within `reach` times each variable's size of x."""
    size = np.maximum(abs(x), model.size)
    height = abs(model.fun(x)) + model.scale
    low = np.maximum((model.lower - x) / size, -reach)
    high = np.minimum((model.upper - x) / size, reach)

    def at(d):
        return np.clip(x + size * d, model.lower, model.upper)

    rows = NonlinearConstraint(
        lambda d: model.rows(at(d)),
        model.least,
        model.most,
        lambda d: model.jacobian(at(d)) * size,
    )
    found = minimize(
        lambda d: (model.fun(at(d)) / height, size * model.grad(at(d)) / height),
        np.clip(0 * x if start is None else start, low, high),
        method="SLSQP",
        jac=True,
        bounds=Bounds(low, high),
        constraints=rows,
        options={"ftol": 1e-15, "maxiter": 150},
    )
    return at(found.x)


def lowest(model, x):
    """The lowest feasible f that descents find, from x and from beside it.

    Each goes a hundredth of the sizes at a time, so that it stays in the basin of x.
    """
    best = np.inf
    for start in 0 * x, *1e-3 * np.random.default_rng(1).standard_normal((2, x.size)):
        here, f = x, np.inf
        for _ in range(10):
            there, start = descend(model, here, NEARBY / 10, start), None
            if violation(model, there).max() > FEASIBLE or not model.fun(there) < f:
                break
            here, f = there, model.fun(there)
            if abs((here - x) / np.maximum(abs(x), model.size)).max() < NEARBY / 20:
                break
        best = min(best, f)
    return best


def judge(case, z):
    """Whether z is `wrong`: clearly infeasible, or clearly above a point nearby."""
    model, x = case.model, case.plain(z)
    with warnings.catch_warnings(action="ignore"):
        f, (error, share) = float(model.fun(x)), noise(case, x)
        miss = float(violation(model, x).max())
        feasible = np.isfinite(f) and miss <= CLEARLY + NOISES * share
        gain = f - lowest(model, x) if feasible else np.nan
    allowed = CLEARLY * (abs(f) + model.scale) + NOISES * error
    row = {"f": f, "violation": miss, "gain": float(gain), "allowed": float(allowed)}
    return row | {"wrong": bool(not feasible or gain > allowed)}


def certified(model):
    """A minimum to rounding, by SLSQP and then Newton's method; or None.

    It meets the sufficient conditions of second order, with the exact derivatives.
    """
    with warnings.catch_warnings(action="ignore"):
        size = np.broadcast_to(model.size, model.x0.shape)
        x = model.x0 + 0.01 * size * np.random.default_rng(2).standard_normal(size.size)
        x = np.clip(x, model.lower, model.upper)
        x = descend(model, descend(model, x, np.inf), np.inf)
    for bound in (model.lower, model.upper):
        x = np.where(abs(x - bound) < 1e-9 * size, bound, x)
    free, c = (x > model.lower) & (x < model.upper), model.rows(x)
    limit = np.where(c - model.least < model.most - c, model.least, model.most)
    held = abs(c - limit) < 1e-7 * (abs(model.jacobian(x)) @ size)
    v = np.zeros(c.size)
    for _ in range(6):
        g, A = model.grad(x), model.jacobian(x)[held]
        v[held] = np.linalg.lstsq(A[:, free].T, -g[free], 1e-9)[0]
        W = (model.hess(x) + model.curvature(x, v))[np.ix_(free, free)]
        K = np.block([[W, A[:, free].T], [A[:, free], np.zeros((len(A),) * 2)]])
        residual = np.append((g + v[held] @ A)[free], (model.rows(x) - limit)[held])
        if not np.isfinite(np.append(K, residual)).all():
            return None
        step = np.linalg.lstsq(K, residual, 1e-13)[0][: len(W)]
        x[free] -= step
    eigenvalues = np.linalg.eigvalsh(K)
    rank = np.linalg.matrix_rank(A[:, free], 1e-9) if A[:, free].size else 0
    clear = 1e-11 * abs(eigenvalues).max(initial=0)
    convex = (eigenvalues > clear).sum() == len(W) and (
        eigenvalues < -clear
    ).sum() == rank
    inward = np.where(x == model.lower, 1, -1) * (g + v[held] @ A)
    signs = np.where(limit == model.least, -v, v)[held & (model.least != model.most)]
    strict = (inward[~free] > 1e-9).all() and (signs > 1e-9).all()
    inside = (x >= model.lower).all() and (x <= model.upper).all()
    settled = abs(step / size[free]).max(initial=0) < 1e-12
    feasible = violation(model, x).max() < 1e-14
    return x if convex and strict and inside and settled and feasible else None


def run(case, method):
    """A row of plain values."""
    row = {"name": case.name, "family": case.family, "calls": 0}
    most_calls = 10_000 + case.unit.size * (1000 if case.form == "fun" else 100)

    def watch(function):
        def call(z):
            if row["calls"] >= most_calls:
                raise OutOfCalls
            row["calls"] += 1
            return function(z)

        return call

    with warnings.catch_warnings(action="ignore"):
        try:
            x0 = case.posed(case.model.x0)
            result = minimize(x0=x0, method=method, **case.keywords(watch))
        except OutOfCalls:
            return row | {"outcome": "honest failure", "status": "out of calls"}
        except Exception as error:
            return row | {"outcome": "raised", "status": repr(error)}
    row |= {"status": int(result.status), "x": result.x.tolist()}
    row |= judge(case, result.x)
    outcomes = [["false failure", "honest failure"], ["solved", "false success"]]
    return row | {"outcome": outcomes[bool(result.success)][row["wrong"]]}
