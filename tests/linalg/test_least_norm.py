"""Least-norm solutions, against the SVD and SciPy's bounded least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear

from trustlift._linalg.least_norm import pseudoinverse
from trustlift._linalg.signed_least_norm import signed_combination

forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
seeds = pytest.mark.parametrize("seed", range(20))


def dependent_rows(rng):
    A = rng.standard_normal((8, 12))
    A = np.vstack([A, rng.standard_normal((4, 8)) @ A, A[:2]])
    return A / np.linalg.norm(A, axis=1, keepdims=True)


@forms
@seeds
def test_the_pseudoinverse(form, seed):
    A = dependent_rows(rng := np.random.default_rng(seed))
    inverse, exact = pseudoinverse(form(A), 1e-10), np.linalg.pinv(A, 1e-10)
    b, c = rng.standard_normal(12), A @ rng.standard_normal(12)
    assert_allclose(inverse.combination(b), b @ exact, atol=1e-3)
    assert_allclose(inverse.preimage(c), exact @ c, atol=1e-3)
    assert_allclose(A @ inverse.preimage(c), c, atol=1e-9)


@forms
@seeds
def test_the_shortest_combination_with_given_signs(form, seed):
    A = dependent_rows(rng := np.random.default_rng(seed))
    b, signs = rng.standard_normal(12), rng.integers(-1, 2, 14).astype(float)
    y = signed_combination(form(A), b, signs, pseudoinverse(form(A), 1e-10))
    limits = np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf)
    damped = np.vstack([A.T, 1e-5 * np.eye(14)]), np.append(b, np.zeros(14))
    exact = lsq_linear(*damped, limits, "bvls", tol=1e-16).x
    assert (y * signs >= 0).all()
    assert np.linalg.norm(y @ A - b) <= np.linalg.norm(exact @ A - b) + 1e-8
    assert np.linalg.norm(y) <= 1.001 * np.linalg.norm(exact)
