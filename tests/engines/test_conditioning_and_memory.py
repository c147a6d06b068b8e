"""Ellipsoids, ill-conditioning and bounded memory."""

import tracemalloc

import numpy as np
import pytest
from marks import regions
from reference import (
    FAMILIES,
    assert_global,
    diagonal_optimum,
    family,
    objective,
    operator,
    rotation,
)
from scipy import sparse
from scipy.optimize import Bounds, minimize

from trustlift import solve_trs, trust_pg2


def metrics(n):
    """Pairs of a dense M and the options that stand for it."""
    d = np.logspace(-2, 2, n)
    T = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    M, inverse = T.toarray(), np.linalg.inv(T.toarray())
    return [
        (np.diag(d), {"M": d}),
        (np.diag(d), {"Minv": sparse.diags_array(1 / d)}),
        (M, {"M": M}),
        (M, {"M": T}),
        (M, {"Minv": inverse}),
        (M, {"M": T, "Minv": operator(inverse)}),
        (inverse, {"Minv": T}),
    ]


@regions
@pytest.mark.parametrize("name", ["easy", "interior", "hard_ii", "zero_gradient"])
@pytest.mark.parametrize(
    ("n", "acceleration"),
    [(6, "subspace"), (70, "subspace"), (20, "momentum"), (4, None)],
)
def test_ellipsoids(n, acceleration, name, equality):
    base, c, radius = family(name, n, 0)
    for M, options in metrics(n):
        root = np.linalg.cholesky(M)
        H, g = root @ base @ root.T, root @ c
        H = (H + H.T) / 2
        earlier = None
        for form in (H, operator(H)):
            earlier = solve_trs(
                form,
                g,
                radius,
                equality=equality,
                acceleration=acceleration,
                tol=1e-7,
                warm_start=earlier,
                **options,
            )
            assert_global(earlier, H, g, radius, 1e-7, equality, M)


@regions
@pytest.mark.parametrize("form", [np.diag, sparse.diags_array])
@pytest.mark.parametrize(
    "case", ["interior", "boundary", "indefinite", "hard", "singular"]
)
@pytest.mark.parametrize("n", [20, 600])
def test_explicit_matrices_of_condition_1e12(n, case, form, equality):
    values, g = np.logspace(0, 12, n), np.random.default_rng(0).standard_normal(n)
    values[0] = {"indefinite": -3, "hard": -3, "singular": 0}.get(case, 1)
    g[0] *= case not in ("hard", "singular")
    radius = 0.05 if case == "boundary" else 30.0
    result = solve_trs(form(values), g, radius, equality=equality)
    best = diagonal_optimum(values, g, radius, equality)
    assert (result.success, result.factorized) == (True, True)
    assert "factorised" in result.message
    assert result.nhev < 350
    assert objective(np.diag(values), g, result.x) - best <= 1e-8 * abs(best)
    assert np.linalg.norm(result.x) <= radius * (1 + 1e-12)


@pytest.mark.parametrize("lowest", [1e-12, -1e-6])
@pytest.mark.parametrize("radius", [1e3, 1e14])
def test_a_rotated_matrix_of_condition_1e12(lowest, radius):
    rng = np.random.default_rng(0)
    values, basis = np.logspace(-12, 0, 300), rotation(300, rng)
    values[0] = lowest
    H, g = (basis * values) @ basis.T, rng.standard_normal(300)
    result = solve_trs(H, g, radius)
    assert (result.success, result.factorized) == (True, True)
    # Rounding H has moved its lowest eigenvalues in their fourth digit.
    best = diagonal_optimum(values, basis.T @ g, radius)
    assert result.fun == pytest.approx(best, rel=1e-3 if radius > 1e3 else 1e-8)


@regions
@pytest.mark.parametrize("rotated", [True, False])
@pytest.mark.parametrize("n", [20, 150])
def test_a_factorisation_copes_with_a_large_null_space(n, rotated, equality):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        values = np.maximum(rng.standard_normal(n), 0) ** 3
        basis = rotation(n, rng) if rotated else np.eye(n)
        H = (basis * values) @ basis.T
        g = H @ rng.standard_normal(n) * (seed % 3 > 0)
        result = solve_trs(H, g, 10.0 ** (seed - 5), equality=equality)
        assert_global(result, H, g, 10.0 ** (seed - 5), equality=equality)


def test_a_large_operator_is_reorthogonalised_once_it_crawls():
    values, g = np.logspace(0, 9, 1100), np.ones(1100)
    result = solve_trs(operator(sparse.diags_array(values)), g, 100.0)
    assert result.success
    assert result.fun == pytest.approx(-0.5 * np.sum(1 / values), rel=1e-8)
    assert result.nhev < 8 * 1100


@pytest.mark.parametrize("form", [np.diag, sparse.diags_array])
def test_a_hessian_of_condition_1e12_that_changes_on_the_way(form):
    d = np.logspace(0, 12, 400)
    result = trust_pg2(
        lambda x: d @ (np.cosh(x) - 1),
        np.full(400, 8.0),
        jac=lambda x: d * np.sinh(x),
        hess=lambda x: form(d * np.cosh(x)),
        initial_trust_radius=100,
        x_scale=1.0,
    )
    assert (result.success, result.factorized) == (True, True)
    assert np.abs(result.x).max() < 1e-4


D = np.logspace(0, 8, 200)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 5000),
        ({"M": D}, 200),
        ({"Minv": lambda x: 1 / D}, 200),
        ({"Minv": operator(np.diag(1 / D))}, 200),
    ],
)
def test_an_ill_conditioned_quadratic(options, most):
    result = minimize(
        lambda x: 0.5 * D @ x**2,
        np.ones(200),
        jac=lambda x: D * x,
        hessp=lambda x, p: D * p,
        method=trust_pg2,
        options=options,
    )
    assert result.success
    assert result.nhev < most


@regions
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("max_vectors", [12, 13, 20])
def test_a_regenerated_basis_keeps_the_accuracy(max_vectors, name, equality):
    H, g, radius = family(name, 150, 0)
    result = solve_trs(H, g, radius, equality=equality, max_vectors=max_vectors)
    assert_global(result, H, g, radius, equality=equality)
    assert not result.factorized


def peak_vectors(run, n):
    tracemalloc.start()
    try:
        assert run().success
        return tracemalloc.get_traced_memory()[1] / (8 * n)
    finally:
        tracemalloc.stop()


def diagonal_problem(n, hard):
    values, g = np.linspace(0, 4, n), np.full(n, n**-0.5)
    values[0], g[0] = -1, 0 if hard else 1
    return values, g


@pytest.mark.parametrize(
    ("n", "cap", "options"),
    [
        (10**5, 20, {}),
        (10**5, 12, {}),
        (10**5, 12, {"block": True}),
        (10**5, 17, {"M": np.full(10**5, 2.0)}),
        (10**5, 16, {"acceleration": None}),
        (10**5, 22, {"acceleration": "momentum"}),
    ],
)
@pytest.mark.parametrize("hard", [False, True])
def test_a_solve_stays_within_max_vectors(hard, n, cap, options):
    values, g = diagonal_problem(n, hard)
    H = operator(sparse.diags_array(values, format="csr"))
    assert peak_vectors(lambda: solve_trs(H, g, max_vectors=cap, **options), n) <= cap


def test_a_sparse_matrix_is_not_copied_to_bound_its_spectrum():
    n = 10**5
    H = sparse.diags_array([1.0] * 31, offsets=range(-15, 16), shape=(n, n)).tocsr()
    g = np.random.default_rng(0).standard_normal(n)
    assert peak_vectors(lambda: solve_trs(H, g, 20.0, max_vectors=12), n) <= 12


@pytest.mark.parametrize("cap", [18, 20, 30])
def test_a_minimisation_stays_within_max_vectors(cap):
    n = 10**5
    values, g = diagonal_problem(n, hard=True)
    values[1:] += 0.1
    x0 = np.zeros(n)

    def fun(x):
        return 0.5 * x @ (values * x) + g @ x + x[0] ** 4

    def jac(x):
        gradient = values * x + g
        gradient[0] += 4 * x[0] ** 3
        return gradient

    def hessp(x, p):
        product = values * p
        product[0] += 12 * x[0] ** 2 * p[0]
        return product

    def run():
        return trust_pg2(fun, x0, jac=jac, hessp=hessp, max_vectors=cap)

    assert peak_vectors(run, n) <= cap


@pytest.mark.parametrize("cap", [20, 45])
@pytest.mark.parametrize("given", ["hessp", "jac"])
@pytest.mark.parametrize("bounds", [None, Bounds(-9, 0.7)])
@pytest.mark.parametrize("spread", [1, 8])
def test_units_pairs_and_faces_stay_within_max_vectors(spread, bounds, given, cap):
    n = 30_000
    d, best, x0 = np.logspace(0, spread, n), np.linspace(0, 1, n), np.full(n, -1.0)

    def jac(x):
        gradient = x - best
        gradient *= d
        return gradient

    def run():
        hessp = (lambda x, p: d * p) if given == "hessp" else None
        return trust_pg2(
            lambda x: jac(x) @ (x - best) / 2,
            x0,
            jac=jac,
            hessp=hessp,
            bounds=bounds,
            max_vectors=cap,
        )

    least = 26 if bounds and given == "jac" else 18
    assert peak_vectors(run, n) <= max(cap, least)
