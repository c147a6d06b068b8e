"""Judge an answer in the plain units, without trusting the solver that gave it."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

SOLVED, NEARLY, SADDLE = 1e-6, 1e-4, -1e-4


def judge(model, x, v=None, curvature=True):
    """f and the errors at x. Bounds count as rows, which follow the others.

    violation
        The worst of the rows, each relative to max(1, |J| |x|).
    kkt
        The worse of stationarity, relative to max(1, |g|), and of any row's slack
        times its multiplier, relative to max(1, |f|). Multipliers are fitted to both.
    stationarity
        With the given v: the largest of g + J'v, over the largest of |g| + |J|'|v|.
    curvature
        Where the other errors are small: the least eigenvalue of the Lagrangian's
        Hessian on the null space of the active rows, relative to that Hessian's norm.
    """
    f, g, H, c, J, C = model.evaluators()
    f, g, values = float(f(x)[0]), g(x), np.r_[model.A @ x, c(x), x]
    J = sparse.csr_array(sparse.vstack([model.A, J(x), sparse.identity(x.size)]))
    found = {"fun": f, "violation": math.inf, "kkt": math.inf}
    if not abs(np.r_[f, g, values, J.data]).max() < 1e100:
        return found
    least, most = np.r_[model.least, model.lower], np.r_[model.most, model.upper]
    terms = np.maximum(1, abs(J) @ abs(x))
    excess = np.maximum(least - values, values - most) / terms
    found["violation"] = float(excess.max(initial=0))
    if v is not None:
        sizes = (abs(g) + abs(J).T @ abs(v)).max()
        found["stationarity"] = float(abs(g + J.T @ v).max() / max(sizes, 1e-300))

    # A multiplier for each equality, and a positive one for each other finite limit.
    above = np.flatnonzero(most < np.inf)
    below = np.flatnonzero((least > -np.inf) & (least < most))
    rows, signs = np.r_[above, below], np.repeat([1, -1], [above.size, below.size])
    signed = (least < most)[rows]
    slack = np.r_[(most - values)[above], (values - least)[below]].clip(0) * signed
    size = max(1, abs(g).max())
    M, weights = J[rows] * (signs[:, None] / size), slack / max(1, abs(f))
    norms = np.sqrt(M.multiply(M).sum(axis=1) + weights**2).clip(1e-100)
    M = sparse.csr_array(M * (1 / norms[:, None]))
    # A row far from its limit would cost as much in slack as it could gain.
    near, fitted = weights < 0.5 * norms, np.zeros(rows.size)
    found["kkt"], fitted[near] = fit(
        M[near], (weights / norms)[near], g / size, signed[near]
    )

    if curvature and max(found["violation"], found["kkt"]) <= NEARLY:
        multipliers = np.bincount(rows, signs * fitted / norms, values.size)
        hessian = H(x) + C(x, multipliers[model.A.shape[0] : -x.size])
        # An interior method leaves a slack where the multiplier is small.
        active = slack / terms[rows] <= fitted.clip(NEARLY, 10 * NEARLY)
        # A Hessian below this size is the noise of the multipliers.
        noise = NEARLY * size / max(1, abs(x).max())
        found["curvature"] = least_curvature(hessian, J, np.unique(rows[active]), noise)
    return found


def fit(M, weights, g, signed):
    """Least squares in g + M'v and in weights * v, with v[signed] >= 0.

    Mehrotra's interior method, which is indifferent to redundant rows. Every iterate
    has the right signs, so the error that is returned with v is never too small.
    """
    n, count = g.size, max(signed.sum(), 1)
    v, z = 1.0 * signed, 1.0 * signed
    best = abs(g).max(), 0 * v
    if not v.size:
        return float(best[0]), v
    floor = np.where(signed, 1e-20, 1e-15)  # equalities may be redundant
    system = sparse.bmat([[-sparse.identity(n), M.T], [M, None]], "csc")

    def direction(wanted):
        right = np.r_[np.zeros(n), wanted * inverse - gradient]
        dv = factors.solve(right)[n:]
        dz = (wanted - z * dv) * inverse - z
        shrinking = max((-dv * inverse).max(), (-dz[signed] / z[signed]).max(initial=0))
        return dv, dz, 1 / max(shrinking / 0.995, 1)

    for iteration in range(80):
        residual, gap = g + M.T @ v, v @ z
        error = max(abs(residual).max(), abs(weights * v).max())
        if error < best[0]:
            best = error, v
        if error < 1e-10 or (iteration > 3 and gap < 1e-4 * error**2):
            break
        gradient = M @ residual + weights**2 * v
        inverse = signed / np.where(signed, v, 1)
        diagonal = np.r_[np.zeros(n), weights**2 + z * inverse + floor]
        try:
            factors = splu(sparse.csc_array(system + sparse.diags(diagonal)))
        except RuntimeError:
            break
        dv, dz, step = direction(0)
        if gap:
            centring = ((v + step * dv) @ (z + step * dz) / gap) ** 3
            dv, dz, step = direction(centring * gap / count - step * dv * dz)
        v, z = v + step * dv, z + step * dz
    return float(best[0]), best[1]


def least_curvature(hessian, J, active, noise):
    m = J.shape[0] - J.shape[1]
    free = np.setdiff1d(np.arange(J.shape[1]), active - m)
    if not hessian.count_nonzero() or not free.size:
        return 0.0
    normals, Z = J[active[active < m]][:, free].toarray(), np.eye(free.size)
    if normals.size:
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-100)
        Q, R, _ = linalg.qr(normals.T, pivoting=True)
        Z = Q[:, np.count_nonzero(abs(R.diagonal()) > 1e-10) :]
    if not Z.size:
        return 0.0
    least = linalg.eigvalsh(Z.T @ (hessian[free][:, free] @ Z))[0]
    return float(least / max(abs(hessian).sum(axis=1).max(), noise))


def verdict(row, best):
    """What a row of `judge`, with the solver's `success`, comes to."""
    excess = (row.get("fun", math.inf) - best) / max(1, abs(best))

    def within(tol):
        feasible = row.get("violation", math.inf) <= tol
        return feasible and (row["kkt"] <= tol or excess <= tol)

    return {
        "solved": within(SOLVED),
        "false success": row.get("success", False) and not within(NEARLY),
        "saddle": row.get("curvature", 0) < SADDLE,
    }
