"""Large constrained problems, each with a test of the answer that needs no solver.

Each builder takes the number of variables, and may round it to fit its shape.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, brentq
from scipy.sparse.linalg import spsolve

from .functions import laplacian

RIGHT = 1e-6


class Problem(NamedTuple):
    """The arguments of `minimize`, and the relative error of a point: see `RIGHT`."""

    keywords: dict[str, Any]
    error: Callable[[np.ndarray], float]


def max_cut(n):
    """Minimise ⟨A, VVᵀ⟩ over unit rows, from a V of rank 2. The gradient keeps that.

    V is wide enough for the optimum of the semidefinite relaxation. For any y, that is
    at least Σy + nodes·λ₁(A − diag y), so the error is a duality gap.
    """
    rank = math.ceil((2 * n) ** (1 / 3)) + 1
    nodes, rng = n // rank, np.random.default_rng(0)
    edges = np.triu(rng.random((nodes, nodes)) < min(0.5, 10 / nodes), 1)
    A = sparse.csr_array(edges | edges.T, dtype=float)
    angles, start = rng.uniform(0, 2 * np.pi, nodes), np.zeros((nodes, rank))
    start[:, 0], start[:, 1] = np.cos(angles), np.sin(angles)
    layout = np.arange(start.size), rank * np.arange(nodes + 1)

    def product(x):
        return (A @ x.reshape(nodes, rank)).ravel()

    def squares(x):
        return np.sum(x.reshape(nodes, rank) ** 2, axis=1)

    def error(x):
        V = x.reshape(nodes, rank) / np.sqrt(squares(x))[:, None]
        y = np.sum(V * (A @ V), axis=1)
        gap = -nodes * np.linalg.eigvalsh(A.toarray() - np.diag(y))[0]
        return float(max(gap / abs(y.sum()), abs(squares(x) - 1).max()))

    unit_rows = NonlinearConstraint(
        squares,
        1,
        1,
        jac=lambda x: sparse.csr_array((2 * x, *layout), copy=True),
        hess=lambda x, v: sparse.diags_array(np.repeat(2 * v, rank)),
    )
    keywords = {
        "fun": lambda x: x @ product(x),
        "x0": start.ravel(),
        "jac": lambda x: 2 * product(x),
        "hessp": lambda x, p: 2 * product(p),
        "constraints": unit_rows,
    }
    return Problem(keywords, error)


def portfolio(n):
    """Mean and variance under ten factors, long only, with a dense row for the budget.

    At a KKT point every asset held has the least gradient. The error is w·g − min g,
    which also bounds the excess of f, as a share of the variance plus the return.
    """
    rng = np.random.default_rng(0)
    loadings = 0.05 * rng.standard_normal((n, 10))
    loadings[:, 0] += 0.15  # the market
    specific, reward = rng.uniform(0.1, 0.4, n) ** 2, rng.uniform(0, 0.01, n)

    def covariance(w):
        return loadings @ (w @ loadings) + specific * w

    def error(x):
        w = np.maximum(x, 0) / np.maximum(x, 0).sum()
        g = covariance(w) - reward
        gap = (w @ g - g.min()) / (w @ covariance(w) + w @ reward)
        return float(max(gap, abs(w - x).sum()))

    keywords = {
        "fun": lambda w: w @ (covariance(w) / 2 - reward),
        "x0": np.full(n, 1 / n),
        "jac": lambda w: covariance(w) - reward,
        "hessp": lambda w, p: covariance(p),
        "bounds": Bounds(np.zeros(n), np.inf),
        "constraints": LinearConstraint(sparse.csr_array(np.ones((1, n))), 1, 1),
    }
    return Problem(keywords, error)


def poisson_control(n):
    """Minimise ½∫(y − target)² + ½α∫u² with −Δy = u, on the unit square.

    The error is the distance from the direct solution of (I + αΔ²)y = target.
    """
    side, alpha = round((n / 2) ** 0.5), 1e-4
    cells, h = side * side, 1 / (side + 1)
    t = h * np.arange(1, side + 1)
    target = np.outer(np.sin(np.pi * t), t * np.sin(2 * np.pi * t)).ravel()
    K, identity = laplacian(side) / h**2, sparse.eye_array(cells)
    weights = h**2 * np.repeat([1.0, alpha], cells)
    centre, H = np.r_[target, np.zeros(cells)], sparse.diags_array(weights).tocsr()

    def error(x):
        y = spsolve(sparse.csc_array(identity + alpha * K @ K), target)
        pairs = (x[:cells], y), (x[cells:], K @ y)
        return float(max(abs(ours - e).max() / abs(e).max() for ours, e in pairs))

    equation = sparse.csr_array(sparse.hstack([K, -identity]))
    keywords = {
        "fun": lambda x: weights @ (x - centre) ** 2 / 2,
        "x0": np.zeros(2 * cells),
        "jac": lambda x: weights * (x - centre),
        "hess": lambda x: H,
        "constraints": LinearConstraint(equation, 0, 0),
    }
    return Problem(keywords, error)


def hanging_chain(n):
    """Rigid links, of length 2 in all, between (0, 0) and (1, 0). x holds the joints.

    Each joint bears the same weight, so at rest the slopes of the links are evenly
    spaced. The error is the distance from that discrete catenary.
    """
    joints = n // 2
    links, length = joints + 1, 2 / (joints + 1)
    along = sparse.eye_array(links, joints) - sparse.eye_array(links, joints, k=-1)
    D = sparse.csr_array(sparse.block_diag([along, along]))
    both_axes = sparse.csr_array(sparse.hstack([sparse.eye_array(links)] * 2))
    far_end = np.zeros(2 * links)
    far_end[links - 1] = 1
    weight = np.repeat([0, length], joints)
    t = np.arange(1, links) / links

    def at_rest(tension):
        angles = np.arctan((np.arange(links) - joints / 2) * length / tension)
        return length * np.cumsum([np.cos(angles), np.sin(angles)], axis=1)

    def error(x):
        tension = brentq(lambda s: at_rest(s)[0, -1] - 1, 1e-6, 10, xtol=1e-15)
        return float(abs(x - at_rest(tension)[:, :-1].ravel()).max())

    rigid = NonlinearConstraint(
        lambda x: both_axes @ (D @ x + far_end) ** 2,
        length**2,
        length**2,
        jac=lambda x: both_axes @ sparse.diags_array(2 * (D @ x + far_end)) @ D,
        hess=lambda x, v: D.T @ sparse.diags_array(np.tile(2 * v, 2)) @ D,
    )
    keywords = {
        "fun": lambda x: weight @ x,
        "x0": np.r_[t, 2 * t * (t - 1)],
        "jac": lambda x: weight.copy(),
        "hess": lambda x: sparse.csr_array((x.size, x.size)),
        "constraints": rigid,
    }
    return Problem(keywords, error)


# The size at which each is measured.
LARGE = {
    "max_cut": (max_cut, 12_000),
    "portfolio": (portfolio, 20_000),
    "poisson_control": (poisson_control, 7_200),
    "hanging_chain": (hanging_chain, 600),
}
