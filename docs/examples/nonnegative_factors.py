"""A non-negative factorisation A ≈ WVᵀ, started with every factor on its bound of 0.

The gradient there is zero, so L-BFGS-B reports success at once.
"""

import numpy as np
from scipy.optimize import Bounds, minimize

from trustlift import trust_pg2

size, rank = 60, 3
rng = np.random.default_rng(0)
A = rng.random((size, rank)) ** 3 @ rng.random((rank, size)) ** 3


def misfit_and_gradient(x):
    W, V = x.reshape(2, size, rank)
    R = W @ V.T - A
    return np.sum(R**2) / 2, np.ravel([R @ V, R.T @ W])


problem = {"x0": np.zeros(2 * size * rank), "jac": True, "bounds": Bounds(0, np.inf)}
ours = minimize(misfit_and_gradient, method=trust_pg2, **problem)
theirs = minimize(misfit_and_gradient, method="L-BFGS-B", **problem)
print(f"trust_pg2: misfit {ours.fun:.2g}, {np.sum(ours.active_mask != 0)} entries at 0")
print(f"L-BFGS-B:  misfit {theirs.fun:.2g}, success {theirs.success}")
assert ours.success
assert ours.fun < 1e-9 * theirs.fun
