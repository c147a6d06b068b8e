"""Factorise a matrix at rank 5, with 12,000 variables, from a rank-1 start.

The four zero columns have a zero gradient, so a method that only follows the gradient
ends at a saddle: the best factorisation of rank 1.
"""

import time

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from trustlift import trust_pg2

# The adjacency matrix of a random graph with five communities.
nodes, rank = 2400, 5
rng = np.random.default_rng(0)
community = np.arange(nodes) % rank
chance = np.where(community[:, None] == community, 0.05, 0.002)
edges = sparse.csr_array(np.triu(rng.random((nodes, nodes)) < chance, 1), dtype=float)
A = edges + edges.T


def fun(u):
    """¼‖UUᵀ − A‖², less the constant ¼‖A‖²."""
    U = u.reshape(nodes, rank)
    return np.sum((U.T @ U) ** 2) / 4 - np.sum(U * (A @ U)) / 2


def jac(u):
    U = u.reshape(nodes, rank)
    return (U @ (U.T @ U) - A @ U).ravel()


def hessp(u, p):
    U, P = u.reshape(nodes, rank), p.reshape(nodes, rank)
    return (P @ (U.T @ U) + U @ (U.T @ P + P.T @ U) - A @ P).ravel()


start = np.zeros((nodes, rank))
start[:, 0] = 0.1

print(f"{'method':14}{'success':>8}{'f':>12}{'rank':>6}{'products':>10}{'seconds':>9}")
for name, method in [("trust_pg2", trust_pg2), ("trust-krylov", "trust-krylov")]:
    began = time.perf_counter()
    result = minimize(fun, start.ravel(), jac=jac, hessp=hessp, method=method)
    seconds = time.perf_counter() - began
    found = np.linalg.matrix_rank(result.x.reshape(nodes, rank), tol=1e-3)
    print(
        f"{name:14}{result.success!s:>8}{result.fun:12.3f}{found:6}"
        f"{result.nhev:10}{seconds:9.2f}"
    )
