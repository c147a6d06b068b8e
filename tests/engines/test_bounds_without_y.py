"""Bounds on λ₁ that take no product of y: Gershgorin's, and that of a full space."""

import numpy as np
import pytest
from marks import regions
from reference import assert_global, family, operator, rotation
from scipy import sparse
from scipy.optimize import minimize

from trustlift import solve_trs, trust_pg2
from trustlift._linalg import matrices


def chain(n, diagonal):
    bands = [-np.ones(n - 1), np.broadcast_to(diagonal, n), -np.ones(n - 1)]
    return sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")


@pytest.mark.parametrize("seed", range(20))
def test_the_discs_against_their_definition(seed, monkeypatch):
    monkeypatch.setattr(matrices, "_BLOCK_ENTRIES", 1 + 3 * seed)
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, 30)) * (rng.random((30, 30)) < 0.01 * seed)
    H = A + A.T + np.diag(rng.choice([-9.0, 0, 9], 30) + 20 * (seed % 2))
    radii = np.abs(H - np.diag(H.diagonal())).sum(axis=1)
    bound = matrices.gershgorin(sparse.csr_array(H))
    assert bound == pytest.approx((H.diagonal() - radii).min())
    assert bound <= np.linalg.eigvalsh(H)[0]


@regions
def test_a_multiplier_beyond_the_discs_spares_y(equality):
    H, g = chain(400, 0.5), np.random.default_rng(0).standard_normal(400)
    result = solve_trs(H, g, 20.0, equality=equality)
    assert_global(result, H.toarray(), g, 20.0, equality=equality)
    assert result.nhev < 0.7 * solve_trs(operator(H), g, 20.0, equality=equality).nhev


@regions
@pytest.mark.parametrize("M", [None, np.full(200, 0.1)])
def test_the_discs_hide_no_hard_case(M, equality):
    H, g = sparse.block_diag([chain(199, 2.5), [[-0.1]]], "csr"), np.ones(200)
    g[-1] = 0
    result = solve_trs(H, g, 100.0, M=M, equality=equality)
    metric = None if M is None else np.diag(M)
    assert_global(result, H.toarray(), g, 100.0, equality=equality, M=metric)
    assert result.hard_case


def test_the_discs_shorten_the_final_check(monkeypatch):
    H, products = chain(2000, 2.01), []
    multiply = sparse.csr_array.__matmul__
    monkeypatch.setattr(
        sparse.csr_array,
        "__matmul__",
        lambda A, v: products.append(A is not H) or multiply(A, v),
    )
    result = minimize(
        lambda x: x @ (H @ x) / 2,
        np.zeros(2000),
        jac=lambda x: H @ x,
        hess=lambda x: H,
        method=trust_pg2,
    )
    assert result.success
    assert 0 < sum(products) < 50  # y alone takes nearly 200


@regions
@pytest.mark.parametrize("seed", range(3))
def test_y_stops_where_x_fills_the_space(seed, equality):
    rng = np.random.default_rng(seed)
    Q, g = rotation(100, rng), rng.standard_normal(100)
    H = (Q * np.logspace(-8, 0, 100)) @ Q.T
    H = (H + H.T) / 2
    result = solve_trs(operator(H), g, 1e9, equality=equality)
    assert_global(result, H, g, 1e9, equality=equality)
    assert result.nhev <= 165


@pytest.mark.parametrize("name", ["hard_ii", "repeated", "clustered", "shallow"])
@pytest.mark.parametrize("n", range(2, 12))
@pytest.mark.parametrize("rotated", [True, False])
def test_a_full_or_nearly_full_space_has_the_hard_case(rotated, n, name):
    H, g, radius = family(name, n, 0, rotated)
    assert_global(solve_trs(operator(H), g, radius), H, g, radius)


@pytest.mark.parametrize("n", range(3, 12))
def test_y_is_accurate_where_x_has_found_the_hard_case(n):
    values = np.linspace(-1, 1, n)
    result = solve_trs(operator(np.diag(values)), np.ones(n), 1e9)
    assert result.hard_case
    assert abs(result.y[0]) == pytest.approx(1)
