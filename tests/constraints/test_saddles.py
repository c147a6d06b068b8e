"""Saddles along the constraints, which the gradient does not lead away from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from trustlift import trust_pg2


def solve(n, seed, scale, outside, **options):
    """Minimise Σ dx²/2 + x⁴/4, where only the variable that starts at 0 has d < 0."""
    d, x0 = np.logspace(-2, 0, n), scale * np.random.default_rng(seed).normal(size=n)
    d[0], x0[0] = -0.1, 0.0
    sphere = NonlinearConstraint(
        lambda x: x @ x,
        n / 4,
        np.inf if outside else n / 4,
        jac=lambda x: 2 * x[None],
        hess=lambda x, v: 2 * v[0] * np.eye(n),
    )
    result = minimize(
        lambda x: d @ x**2 / 2 + np.sum(x**4) / 4,
        x0,
        method=trust_pg2,
        jac=lambda x: d * x + x**3,
        hessp=lambda x, p: (d + 3 * x * x) * p,
        constraints=sphere,
        options=options,
    )
    assert result.success
    # At every minimum, xᵢ² = max(λ − dᵢ, 0) for one λ.
    x = result.x
    multiplier, along = d[0] + x[0] ** 2, null_space(x[None])
    assert_allclose(x @ x, n / 4)
    assert_allclose(x * x, np.maximum(multiplier - d, 0), atol=1e-6)
    W = np.diag(d + 3 * x * x - multiplier)
    assert np.linalg.eigvalsh(along.T @ W @ along)[0] > -1e-6
    return result


@pytest.mark.parametrize("acceleration", ["subspace", "momentum", None])
@pytest.mark.parametrize(("scale", "outside"), [(0.01, False), (10, True)])
def test_shifted_steps_do_not_crawl_beside_a_saddle(scale, outside, acceleration):
    for seed in range(3 if acceleration == "subspace" else 1):
        solve(15, seed, scale, outside, acceleration=acceleration, maxiter=150)


def test_momentum_takes_products_where_the_default_does():
    default, momentum = (
        solve(70, 0, 1, False, acceleration=each).nhev
        for each in ("subspace", "momentum")
    )
    assert momentum < 2 * default


@pytest.mark.parametrize("lowest", [-1e-6, -1e-7, 1e-7])
@pytest.mark.parametrize("seed", range(2))
def test_the_error_of_a_sparse_factor_certifies_no_saddle(seed, lowest):
    rng, n, m = np.random.default_rng(seed), 300, 100
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 3 / n) + np.eye(m, n)
    H = rng.normal(size=(n, n)) * (rng.random((n, n)) < 1.5 / n)
    H, Z = H + H.T, null_space(A)
    H = sparse.csr_array(H + (lowest - np.linalg.eigvalsh(Z.T @ H @ Z)[0]) * np.eye(n))
    result = minimize(
        lambda x: x @ (H @ x) / 2 + np.sum(x**4) / 4,
        np.zeros(n),
        method=trust_pg2,
        jac=lambda x: H @ x + x**3,
        hess=lambda x: H + sparse.diags_array(3 * x * x),
        constraints=LinearConstraint(sparse.csr_array(A), 0, 0),
        options={"curvature_tol": 1e-8},
    )
    assert np.linalg.eigvalsh(Z.T @ result.hess @ Z)[0] >= -1e-8
    assert result.fun < 0 if lowest < 0 else result.success
