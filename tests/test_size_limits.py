"""A dense array that cannot fit is refused before any work is done."""

import numpy as np
import pytest
from problems import run
from scipy import sparse
from scipy.optimize import BFGS, SR1, LinearConstraint, NonlinearConstraint
from scipy.optimize._trustregion_exact import IterativeSubproblem

import trustlift

N = 50_000
BOWL = {
    "fun": lambda x: x @ x,
    "jac": lambda x: 2 * x,
    "hess": lambda x: 2 * sparse.eye_array(x.size),
}


def never(x):
    raise AssertionError("called")


@pytest.mark.parametrize("n", [10_001, N])
@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": never}])
def test_hess_inv(constraints, n):
    with pytest.raises(ValueError, match=rf"hess_inv=True .* {n:,} × {n:,} .* limit"):
        run({"fun": never, "constraints": constraints}, np.ones(n), hess_inv=True)


@pytest.mark.parametrize("strategy", [BFGS, SR1])
def test_a_dense_quasi_newton_matrix(strategy):
    with pytest.raises(ValueError, match=f"hess={strategy.__name__}.* limit"):
        run({"fun": never, "jac": never, "hess": strategy()}, np.ones(N))
    with pytest.raises(ValueError, match=f"hess={strategy.__name__}.* limit"):
        trustlift.PG2Subproblem(np.ones(N), never, never, strategy())
    unused = {"hess": strategy(), "constraints": LinearConstraint(np.ones(N), 1, 1)}
    assert run(BOWL | unused, np.zeros(N)).success


def test_a_sparse_hessian_for_a_dense_subproblem():
    with pytest.raises(ValueError, match=r"subproblem IterativeSubproblem .* limit"):
        run(BOWL, np.ones(N), subproblem=IterativeSubproblem)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_differences_of_a_dense_jacobian(keep_feasible):
    calls = []

    def running_total(x):
        calls.append(None)
        return np.cumsum(x)

    sums = NonlinearConstraint(running_total, 2, np.inf, keep_feasible=keep_feasible)
    with pytest.raises(ValueError, match=r"constraints .* finite_diff_jac_sparsity"):
        run(BOWL | {"constraints": sums}, np.full(N, 2.0))
    assert len(calls) < 100


@pytest.mark.clients
@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_jacobian_by_autodiff(name):
    pytest.importorskip(name)
    squares = getattr(trustlift, f"from_{name}")(lambda x: x * x, ub=1)
    with pytest.raises(ValueError, match=r"Jacobian needs a dense .* limit"):
        run({"fun": never, "constraints": squares}, np.ones(N))
