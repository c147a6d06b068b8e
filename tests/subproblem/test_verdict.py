"""`success` implies that the true error is within `tol`, whatever did the work."""

from itertools import product

import numpy as np
import pytest
from marks import iterations
from reference import (
    assert_global,
    diagonal_optimum,
    objective,
    operator,
    optimum,
    rotation,
)
from scipy import sparse

from trustlift import baselines, solve_trs
from trustlift._linalg import cholesky

FORMS = [np.asarray, sparse.csr_array, operator]


def borderline(rng):
    """Eigenvalues within ulps of powers of two, and a radius that x just reaches."""
    n = rng.choice([2, 3, 8, 40, 70])
    values = rng.choice([-1.0, 0, 1, 1], n) * 2.0 ** rng.integers(-3, 4, n)
    values = np.sort(values * (1 + rng.integers(-2, 3, n) * 2.0**-53))
    c = rng.choice([0.0, 1, 2, 0.3], n)
    lowest = values < values[0] + 1e-9
    c[lowest] = rng.choice([0, 1e-17, 1.2e-16, 1e-15, 1e-12, 1e-8, 1])
    reach = np.linalg.norm(c[~lowest] / (values[~lowest] - values[0])) or 1.0
    return values, c, reach * rng.choice([1, 1, 1 - 1e-15, 1 + 1e-15, 1 + 1e-8, 0.5, 2])


@iterations
@pytest.mark.parametrize("seed", range(4))
def test_success_implies_an_error_within_tol(seed, acceleration):
    rng, default = np.random.default_rng(seed), acceleration == "subspace"
    for _ in range(100 if default else 8):
        values, c, radius = borderline(rng)
        n, equality = values.size, rng.random() < 0.3
        root = rotation(n, rng) if rng.random() < 0.3 else np.eye(n)
        options = {}
        if kind := rng.integers(4):
            d = rng.choice([0.25, 1, 3, 16384], n) if kind > 1 else np.full(n, 3.0)
            root = np.sqrt(d)[:, None] * root
            options = {"M": d} if kind < 3 else {"Minv": operator(np.diag(1 / d))}
        H = (root * values) @ root.T
        H, g = (H + H.T) / 2, root @ c
        result = solve_trs(
            FORMS[rng.integers(3)](H),
            g,
            radius,
            equality=equality,
            acceleration=acceleration,
            maxiter=None if default else 500,
            max_vectors=[None, None, 12, 20, 45][rng.integers(5)],
            block=rng.random() < 0.5,
            **options,
        )
        best = diagonal_optimum(values, c, radius, equality)
        rounding = 1e-13 * (np.abs(values).max() * radius**2 + abs(best))
        error = objective(H, g, result.x) - best
        assert result.success or not default
        assert error <= result.gap + rounding
        assert error <= 1e-8 * abs(best) + rounding or not result.success


@pytest.mark.parametrize("form", FORMS)
def test_a_multiplier_within_one_ulp_of_the_pole(form):
    H, g = np.diag([np.nextafter(-1, 0), 1]), np.array([1.2e-16, 2])
    result = solve_trs(form(H), g, 1.0)
    assert_global(result, H, g, 1.0)
    assert result.fun == pytest.approx(-1.5)


@iterations
@pytest.mark.parametrize(("form", "rng"), list(product(FORMS, [None, 3])))
def test_deflating_the_last_y_hides_nothing(form, rng, acceleration):
    H = np.diag(np.r_[-1, -1, -1, np.linspace(1, 2, 47)])
    g = np.r_[0, 0, 0, np.full(47, 0.01)]
    options = {"acceleration": acceleration, "rng": rng}
    last = solve_trs(form(H), g, **options)
    for _ in range(2):
        H = H + 3 * np.outer(last.y, last.y)
        for warm in (last, None):
            last = solve_trs(form(H), g, warm_start=warm, **options)
            assert_global(last, H, g, 1.0)


def test_deflation_hides_nothing_from_two_stage():
    H, g = np.diag(np.r_[-1, -1, np.linspace(1, 2, 48)]), np.r_[0, 0, np.full(48, 0.01)]
    y = baselines.two_stage(H, g).y
    H += 3 * np.outer(y, y)
    assert baselines.two_stage(H, g).fun == pytest.approx(optimum(H, g, 1.0))


@pytest.mark.parametrize("max_vectors", [12, 20, 30])
@pytest.mark.parametrize(("metric", "block"), [(3.0, False), (None, True), (3.0, True)])
def test_a_regenerated_basis_repeats_the_rounding(metric, block, max_vectors):
    rng = np.random.default_rng(0)
    values, basis = np.logspace(0, 5, 200), rotation(200, rng)
    result = solve_trs(
        operator((basis * values) @ basis.T),
        basis.sum(axis=1),
        1e3,
        M=metric and np.full(200, metric),
        max_vectors=max_vectors,
        block=block,
    )
    assert result.success
    assert result.fun == pytest.approx(-0.5 * np.sum(1 / values))


@iterations
def test_underflow_does_not_make_a_metric_indefinite(acceleration):
    H, g, M = np.diag([1.0, 7000]), np.ones(2), np.array([16384.0, 64])
    result = solve_trs(H, g, 0.01, M=M, acceleration=acceleration)
    assert result.fun == pytest.approx(optimum(H, g, 0.01, M=np.diag(M)), rel=1e-6)


@pytest.mark.parametrize("rows", [[0], [5, 399]])
def test_a_sparse_factor_with_dense_rows(rows):
    A = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(400, 400)).tolil()
    for row in rows:
        A[[row], :] = A[:, [row]] = 0.01
        A[row, row] = 3
    A = sparse.csr_array(A)
    solve, root = cholesky.factorize(A)
    C = np.column_stack([root(unit) for unit in np.eye(400)])
    assert np.allclose(C @ C.T, A.toarray())
    assert np.allclose(A @ solve(np.arange(400.0)), np.arange(400))
    assert cholesky.factorize(sparse.csr_array(A - 2 * sparse.eye_array(400))) is None


def test_deflation_hides_nothing_in_the_plane():
    y = solve_trs(operator(-np.eye(2)), [0, 0]).y
    deflated = operator(3 * np.outer(y, y) - np.eye(2))
    assert solve_trs(deflated, [0, 0]).fun == pytest.approx(-0.5)


@iterations
@pytest.mark.parametrize("form", FORMS)
def test_a_flat_bottom_without_a_gradient_is_a_success(form, acceleration):
    rng = np.random.default_rng(0)
    for _ in range(10):  # graph Laplacians, with one node apart
        edges = np.triu(rng.integers(0, 5, (5, 5)), 1) * [1.0, 1, 1, 1, 0]
        L = np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T
        result = solve_trs(form(L), np.zeros(5), acceleration=acceleration)
        assert result.success
        assert abs(result.fun) <= 1e-13
