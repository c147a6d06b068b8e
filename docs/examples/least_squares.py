"""Least squares with ‖x‖ bounded, and with ‖x‖ fixed, through an operator.

½‖Ax − b‖² is a subproblem with H = AᵀA and g = −Aᵀb. Here A blurs a signal, and the
bound on ‖x‖ keeps the noise in b from being amplified.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, lsqr

from trustlift import solve_trs

n = 5000
t = np.linspace(0, 1, n)
signal = np.sin(40 * t**2) + (t > 0.6)


def blur(x):
    return gaussian_filter1d(x, 12.0, mode="constant")


A = LinearOperator((n, n), matvec=blur, rmatvec=blur, dtype=float)
b = A @ signal + 0.05 * np.random.default_rng(0).standard_normal(n)
H, g = A.T @ A, -(A.T @ b)

ball = solve_trs(H, g, np.linalg.norm(signal), tol=1e-12)
print("ball:", ball.message)
print(f"  multiplier {ball.multiplier:.3e}, products {ball.nhev}")
error = np.linalg.norm(ball.x - signal) / np.linalg.norm(signal)
print(f"  error in the signal {error:.1%}")

# The multiplier is the ridge parameter that gives the same solution.
ridge = lsqr(A, b, damp=np.sqrt(ball.multiplier), atol=1e-12, btol=1e-12)[0]
assert ball.success
assert np.linalg.norm(ball.x - ridge) < 1e-3 * np.linalg.norm(ridge)

# A sphere beyond the unconstrained solution needs a negative multiplier: no ridge
# regression gives that.
B = LinearOperator((n, n), matvec=lambda x: x + blur(x), dtype=float)
sphere = solve_trs(B @ B, -(B @ b), 60.0, equality=True, tol=1e-5)
print("sphere:", sphere.message)
print(f"  multiplier {sphere.multiplier:.4f}, norm {np.linalg.norm(sphere.x):.4f}")
assert sphere.success
assert sphere.multiplier < 0
