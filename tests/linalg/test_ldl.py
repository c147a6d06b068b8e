"""Solves and inertia, against eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustlift._linalg.ldl import OrderedPattern, dense_ldl


def saddle_matrix(seed, n):
    rng = np.random.default_rng(seed)
    K = rng.standard_normal((n, n)) * (rng.random((n, n)) < 3 / n)
    K[0] = rng.standard_normal(n)  # a dense row
    return K + K.T + np.diag(rng.choice([-1.0, 1.0], n)), rng.standard_normal(n)


@pytest.mark.parametrize("seed", range(5))
def test_dense_with_zeros_on_the_diagonal(seed):
    K, b = saddle_matrix(seed, 30)
    K[range(0, 30, 3), range(0, 30, 3)] = 0
    K += 0.01 * (1 - np.eye(30))
    factor = dense_ldl(K.copy())
    assert factor.negatives == np.count_nonzero(np.linalg.eigvalsh(K) < 0)
    assert_allclose(K @ factor.solve(b), b, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_sparse_with_a_dense_row(seed):
    K, b = saddle_matrix(seed, 400)
    rows, columns = K.nonzero()
    layout = OrderedPattern(rows, columns, 400, None)
    factor = layout.factorize(layout.matrix(K[rows, columns]))
    assert layout.order[-1] == 0
    assert factor.negatives == np.count_nonzero(np.linalg.eigvalsh(K) < 0)
    assert_allclose(K @ factor.solve(b), b, atol=1e-6)


def test_a_singular_matrix_has_no_factor():
    K = np.ones((2, 2))
    assert dense_ldl(K) is None
    pattern = OrderedPattern(*K.nonzero(), 2, None)
    assert pattern.factorize(pattern.matrix(K.ravel())) is None


def test_an_old_order_is_not_kept_for_a_row_that_has_become_dense():
    K, _ = saddle_matrix(0, 400)
    assert OrderedPattern(*K.nonzero(), 400, np.arange(400)).order[-1] == 0
