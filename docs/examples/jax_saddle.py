"""Hessian products by automatic differentiation in JAX, from a saddle.

With all weights zero, a tanh network has a zero gradient, and SciPy's methods stop at
once. JAX's arrays, float32 by default, are passed back as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from trustlift import trust_pg2

inputs, width = 4, 8
X = np.random.default_rng(0).standard_normal((300, inputs))
target = np.tanh(X[:, 0] - X[:, 1]) + 0.5 * np.sin(2 * X[:, 2])


def loss(w):
    hidden = jnp.tanh(X @ w[width:].reshape(inputs, width))
    return jnp.mean((hidden @ w[:width] - target) ** 2) + 1e-3 * w @ w


@jax.jit
def hessp(w, p):
    return jax.jvp(jax.grad(loss), (w,), (p,))[1]


problem = {"jac": jax.jit(jax.grad(loss)), "hessp": hessp}
start = np.zeros(width * (inputs + 1))
ours = minimize(jax.jit(loss), start, method=trust_pg2, **problem)
theirs = minimize(jax.jit(loss), start, method="trust-ncg", **problem)
print(f"trust_pg2: loss {ours.fun:.4f}, lowest curvature {ours.min_curvature:.4f}")
print(f"trust-ncg: loss {theirs.fun:.4f}, after {theirs.nit} iterations")
assert ours.success
assert ours.fun < 0.2 * theirs.fun
