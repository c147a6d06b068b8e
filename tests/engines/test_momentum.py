"""Momentum with optimal weights, against the methods that it must match or beat."""

import numpy as np
import pytest
from marks import regions
from numpy.testing import assert_allclose
from reference import FAMILIES, assert_global, family, operator, rotation
from scipy.sparse.linalg import cg

from trustlift import solve_trs


def history(H, g, radius, **options):
    seen = []
    solve_trs(operator(H), g, radius, callback=seen.append, **options)
    return seen


def test_inside_the_ball_it_is_conjugate_gradients():
    H, g, radius = family("interior", 100, 0)
    expected = []
    cg(H, -g, maxiter=10, callback=lambda x: expected.append(x.copy()))
    seen = history(H, g, radius, acceleration="momentum", maxiter=10)
    assert_allclose([each.x for each in seen], expected, atol=1e-10)


@regions
@pytest.mark.parametrize("name", ["easy", "hard_ii", "hard_iii", "nearly_hard"])
def test_the_lifted_point_is_feasible_and_its_value_never_rises(name, equality):
    H, g, radius = family(name, 100, 0)
    seen = history(H, g, radius, acceleration="momentum", equality=equality)
    for each in seen:
        x, y = each.lifted_x, each.lifted_y
        assert x @ x + y @ y <= radius**2 * (1 + 1e-12)
        assert each.lifted_fun == pytest.approx((x @ H @ x + y @ H @ y) / 2 + g @ x)
    assert np.diff([each.lifted_fun for each in seen]).max() <= 1e-12


@regions
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("given", ["M", "Minv"])
def test_in_any_metric(given, name, equality):
    A, c, radius = family(name, 60, 1)
    root = rotation(60, np.random.default_rng(0)) * np.logspace(-1, 1, 60)
    H, g, M = root @ A @ root.T, root @ c, root @ root.T
    H, M = (H + H.T) / 2, (M + M.T) / 2
    metric = {"M": M} if given == "M" else {"Minv": operator(np.linalg.inv(M))}
    result = solve_trs(
        H, g, radius, acceleration="momentum", equality=equality, tol=1e-6, **metric
    )
    assert result.success
    inner = type(result)(result, x=root.T @ result.x)
    assert_global(inner, A, c, radius, 1e-6, equality)


@regions
@pytest.mark.parametrize("name", ["easy", "interior", "hard_ii", "zero_gradient"])
def test_it_takes_at_most_thrice_the_products_of_the_default(name, equality):
    H, g, radius = family(name, 300, 0)
    default = solve_trs(operator(H), g, radius, equality=equality)
    result = solve_trs(
        operator(H), g, radius, equality=equality, acceleration="momentum"
    )
    assert_global(result, H, g, radius, equality=equality)
    assert result.nhev <= 3 * default.nhev


@pytest.mark.parametrize("seed", range(3))
def test_it_regains_conjugacy_once_the_multiplier_has_settled(seed):
    rng, values = np.random.default_rng(seed), np.logspace(-7, 0, 40)
    values[-2] = -1e-3
    Q, c = rotation(40, rng), rng.standard_normal(40) * (values > 0)
    H = (Q * values) @ Q.T
    H, g = (H + H.T) / 2, Q @ c
    result = solve_trs(operator(H), g, 1e5, acceleration="momentum")
    assert_global(result, H, g, 1e5)
    assert result.nhev < 600
