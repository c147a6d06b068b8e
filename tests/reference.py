"""An independent solution by eigendecomposition, and seeded families of problems."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator

FAMILIES = (
    "easy",
    "interior",
    "convex_boundary",
    "singular",
    "hard_i",
    "hard_ii",
    "hard_iii",
    "nearly_hard",
    "repeated",
    "clustered",
    "shallow",
    "zero_gradient",
)


def objective(H, g, x):
    return 0.5 * x @ (H @ x) + g @ x


def optimum(H, g, radius, equality=False, M=None):
    """q*, as the maximum of the concave dual function, by bisection on its slope."""
    values, vectors = eigh(H, M)
    return diagonal_optimum(values, vectors.T @ g, radius, equality)


def diagonal_optimum(values, c, radius, equality=False):
    base = values.min() if equality else min(values.min(), 0.0)
    gaps, c = (values - base)[c != 0], c[c != 0]
    high = np.linalg.norm(c) / radius
    low = 1e-100 * high
    for _ in range(70 if c.size else 0):
        middle = np.sqrt(low) * np.sqrt(high)
        if np.linalg.norm(c / (gaps + middle)) > radius:
            low = middle
        else:
            high = middle
    return -0.5 * (c @ (c / (gaps + high)) + (high - base) * radius**2)


def rotation(n, rng):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def family(name, n, seed, rotated=True):
    """H, g and a radius of the named kind."""
    rng = np.random.default_rng([seed, n, FAMILIES.index(name)])
    values = np.sort(rng.uniform(-1, 2, n))
    values[0] = -1.05
    c = rng.standard_normal(n) / np.sqrt(n)
    low = min(3, n) if name in ("repeated", "clustered") else 1
    if name in ("interior", "convex_boundary"):
        values += 1.1
        radius = np.linalg.norm(c / values) * (2 if name == "interior" else 0.3)
    elif name == "easy":
        radius = rng.uniform(0.3, 3)
    elif name == "zero_gradient":
        c[:], radius = 0, 2.0
    else:
        if name in ("singular", "shallow"):
            values += 1.05 - (1e-5 if name == "shallow" else 0)
        values[:low] = values[0] + (1e-7 if name == "clustered" else 0) * np.arange(low)
        c[:low] = 0
        reach = np.linalg.norm(c[low:] / (values[low:] - values[0])) or 1.0
        radius = reach * {"hard_i": 0.5, "hard_iii": 1.0}.get(name, 2.0)
        if name == "nearly_hard":
            c[0] = 10 ** rng.uniform(-10, -3)
    basis = rotation(n, rng) if rotated else np.eye(n)[rng.permutation(n)]
    H = (basis * values) @ basis.T
    return (H + H.T) / 2, basis @ c, float(radius)


def operator(H):
    """H with its entries hidden, and its products counted in `calls`."""

    def product(v):
        wrapped.calls += 1
        return H @ v

    wrapped = LinearOperator(H.shape, product, matmat=product, dtype=float)
    wrapped.calls = 0
    return wrapped


def assert_global(result, H, g, radius, tol=1e-8, equality=False, M=None):
    """The value against the reference, the gap, and every optimality condition."""
    assert result.success, result.message
    values, vectors = eigh(H, M)
    c = vectors.T @ g
    best = diagonal_optimum(values, c, radius, equality)
    x, multiplier = result.x, result.multiplier
    u = vectors.T @ (x if M is None else M @ x)
    size, length = np.abs(values).max(), np.linalg.norm(u)
    rounding = 1e-13 * (size * radius**2 + abs(best))
    allowed = tol * abs(best) + rounding
    value = objective(H, g, x)
    assert abs(result.fun - value) <= rounding
    assert value - best <= allowed
    assert value - best <= result.gap + rounding
    assert result.gap <= 1.001 * allowed
    assert length <= radius * (1 + 1e-12)
    if result.hits_boundary or equality:
        assert length >= radius * (1 - 1e-12)
    else:
        assert multiplier == 0
    assert equality or multiplier >= 0
    # An error e in q allows a residual of √(2e‖H + λI‖), and no more in λ·radius.
    stationarity = 2 * np.sqrt(2 * allowed * (size + abs(multiplier)))
    assert np.linalg.norm((values + multiplier) * u + c) <= stationarity
    assert values[0] + multiplier >= -stationarity / radius
