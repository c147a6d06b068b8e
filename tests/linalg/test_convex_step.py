"""The step on a small definite model, against an eigendecomposition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from trustlift._linalg.cholesky import convex_step


def model(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 30)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    H, unit = Q * 10 ** rng.uniform(-6, 2, n) @ Q.T, 10 ** rng.uniform(-4, 4, n)
    H = np.asfortranarray((H + H.T) / unit / unit[:, None])
    return H, rng.standard_normal(n) / unit, unit, 10 ** rng.uniform(-3, 7)


@pytest.mark.parametrize("seed", range(30))
def test_it_is_the_minimiser_for_a_radius_close_to_the_one_asked_for(seed):
    H, g, unit, radius = model(seed)
    p, length, multiplier = convex_step(H, g, unit, radius)
    values, vectors = np.linalg.eigh(H * unit * unit[:, None])
    z = -vectors @ (g * unit @ vectors / (values + multiplier))
    assert_allclose(p / unit, z, atol=1e-6 * length)
    assert multiplier >= 0
    assert length == pytest.approx(np.linalg.norm(z), rel=1e-6)
    assert (multiplier > 0) * radius * (1 - 1e-6) <= length <= 1.2 * radius


@pytest.mark.parametrize("seed", range(5))
def test_the_unit_of_f_changes_no_digit(seed):
    H, g, unit, radius = model(seed)
    assert_array_equal(
        convex_step(H, g, unit, radius)[0], convex_step(8 * H, 8 * g, unit, radius)[0]
    )


def test_an_indefinite_model_is_left_to_the_lift():
    assert convex_step(np.diag([1.0, -1e-9]), np.array([1.0, 0]), None, 9.0) is None
