"""Add a constraint that leaves the answer as it is, to any call of `minimize`."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

KINDS = "none", "inactive", "active"


def constrained(method, kind, slope=1.0):
    """A method that solves its problem with a constraint of that kind."""
    if kind == "active":
        return lambda fun, x0, **rest: with_slack(method, slope, fun, x0, **rest)
    if kind == "inactive":
        return lambda fun, x0, **rest: method(fun, x0, **rest | far_limit(x0))
    return method


def far_limit(x0):
    """A bounded function of x, below a limit that it never reaches."""
    size = np.where(x0, abs(x0), 1)
    waves = NonlinearConstraint(lambda x: np.sin(x / size).mean(), -np.inf, 2)
    return {"constraints": waves}


def with_slack(method, slope, fun, x0, jac, hess, hessp, bounds, callback, **options):
    """Minimise f(x) + slope·z with z ≥ 0 as a constraint, and report on x alone."""
    n = x0.size

    def value(w):
        f = fun(w[:n])
        return f + np.result_type(f, np.float32).type(slope * w[n])

    def appended(v, last):
        return np.append(v, np.result_type(np.asarray(v), np.float32).type(last))

    def product(times):
        return lambda p: appended(times(p[:n]), 0)

    def matrix(w):
        H = hess(w[:n])
        if isinstance(H, LinearOperator):
            return LinearOperator((n + 1, n + 1), product(H.matvec), dtype=H.dtype)
        if sparse.issparse(H):
            return sparse.block_diag([H, [[0]]])
        return np.pad(H, (0, 1))

    if bounds is not None:
        if not isinstance(bounds, Bounds):
            pairs = np.array(bounds, float)
            bounds = Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
        lower, upper = (np.broadcast_to(each, n) for each in (bounds.lb, bounds.ub))
        bounds = Bounds(np.append(lower, -np.inf), np.append(upper, np.inf))
    if np.ndim(options.get("x_scale")):
        options["x_scale"] = np.append(options["x_scale"], 1)
    result = method(
        value,
        np.append(x0, 0),
        jac=jac and (lambda w: appended(jac(w[:n]), slope)),
        hess=matrix if callable(hess) else hess,
        hessp=hessp and (lambda w, p: product(lambda v: hessp(w[:n], v))(p)),
        bounds=bounds,
        callback=callback and (lambda w: callback(w[:n])),
        **options | {"constraints": LinearConstraint(np.eye(1, n + 1, n), 0)},
    )
    result.update(x=result.x[:n], jac=result.jac[:n])
    if "allvecs" in result:
        result["allvecs"] = [w[:n] for w in result.allvecs]
    if "hess_inv" in result.keys() and result.status != 1:  # noqa: SIM118
        result["hess_inv"] = result.hess_inv[:n, :n]
    return result
