"""`finite_diff_jac_sparsity`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import run
from scipy import sparse
from scipy.optimize import NonlinearConstraint, OptimizeWarning

from trustlift._problem.differences.colouring import Colouring


def links(x):
    return x[1:] ** 2 + x[:-1] ** 2 + 0.3 * x[1:] * x[:-1]


def slopes(x):
    diagonals = [2 * x[:-1] + 0.3 * x[1:], 2 * x[1:] + 0.3 * x[:-1]]
    return sparse.csr_array(sparse.diags(diagonals, [0, 1], (x.size - 1, x.size)))


def chain(n, lower, order, **keywords):
    aim = np.linspace(0.3, 2.3, n)
    of_f = [("jac", lambda x: 2 * (x - aim)), ("hess", lambda x: 2 * sparse.eye(n))]
    return dict(of_f[:order]) | {
        "fun": lambda x: np.sum((x - aim) ** 2),
        "constraints": NonlinearConstraint(links, lower, 1, **keywords),
    }


@pytest.mark.parametrize("acceleration", ["subspace", None])
@pytest.mark.parametrize("lower", [1, -np.inf])
@pytest.mark.parametrize(("n", "order"), [(101, 0), (101, 1), (101, 2), (1001, 2)])
def test_the_calls_of_a_chain_do_not_grow_with_it(n, order, lower, acceleration):
    x0, pattern = np.full(n, 0.5), slopes(np.ones(n))
    problem = chain(n, lower, order, finite_diff_jac_sparsity=pattern)
    result = run(problem, x0, acceleration=acceleration, rng=0)
    exact = run(chain(n, lower, 2, jac=slopes), x0, rng=0)
    assert result.success
    assert result.constr_nfev[0] < 200
    assert_allclose(result.x, exact.x, atol=1e-6)


def test_with_bounds_and_a_fixed_variable():
    bounds, x0 = [(0, 0.7)] * 30, np.full(30, 0.5)
    bounds[5] = (0.5, 0.5)
    pattern = slopes(x0).toarray()
    problem = chain(30, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    result = run(problem | {"bounds": bounds}, x0)
    exact = run(chain(30, -np.inf, 1, jac=slopes) | {"bounds": bounds}, x0)
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-7)


@pytest.mark.parametrize("pattern", [np.eye(3), "dense"])
def test_a_pattern_of_another_shape_is_an_error(pattern):
    problem = chain(20, -np.inf, 1, finite_diff_jac_sparsity=pattern)
    with pytest.raises(ValueError, match="finite_diff_jac_sparsity of constraints"):
        run(problem, np.full(20, 0.5))


def test_a_pattern_that_lacks_an_entry_is_dropped():
    x0, pattern, cause = np.full(20, 0.5), np.eye(19, 20), "depends on a variable"
    with pytest.warns(OptimizeWarning, match=f"finite_diff_jac_sparsity.*{cause}"):
        result = run(chain(20, -np.inf, 1, finite_diff_jac_sparsity=pattern), x0)
    assert result.success
    assert_allclose(result.fun, run(chain(20, -np.inf, 1, jac=slopes), x0).fun)


@pytest.mark.parametrize("seed", range(5))
def test_the_curvature_of_random_sparse_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((15, 20)) * (rng.random((15, 20)) < 0.15)
    x, y = rng.standard_normal(20), rng.standard_normal(15)
    here, h = np.sin(A @ x), np.full(20, 1e-4)
    W = Colouring(sparse.csr_array(A)).hessian(
        lambda z: np.sin(A @ z), x, here, h, y, np.zeros(15)
    )
    assert_allclose(W.toarray(), -(A.T * y * here) @ A, atol=1e-5)
