"""Fit a pytree of weights with JAX, in float32, from a saddle.

With all weights zero, a tanh network has a zero gradient, and SciPy's methods stop at
once.
"""

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from trustlift import from_jax, trust_pg2

X = np.random.default_rng(0).standard_normal((300, 4))
target = np.tanh(X[:, 0] - X[:, 1]) + 0.5 * np.sin(2 * X[:, 2])
x0, unflatten = ravel_pytree({"hidden": jnp.zeros((4, 8)), "output": jnp.zeros(8)})


def loss(x, X, target):
    weights = unflatten(x)
    prediction = jnp.tanh(X @ weights["hidden"]) @ weights["output"]
    return jnp.mean((prediction - target) ** 2) + 1e-3 * x @ x


ours = minimize(x0=x0, args=(X, target), method=trust_pg2, **from_jax(loss))
theirs = minimize(x0=x0, args=(X, target), method="trust-ncg", **from_jax(loss))
print(f"trust_pg2: loss {ours.fun:.4f}, output weights {unflatten(ours.x)['output']}")
print(f"trust-ncg: loss {theirs.fun:.4f}, after {theirs.nit} iterations")
assert ours.success
assert ours.fun < 0.2 * theirs.fun
