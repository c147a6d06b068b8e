"""Many constraints on few variables."""

import tracemalloc

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import run
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog, nnls

from trustlift._linalg.dual_active_set import solve_tall

forms = pytest.mark.parametrize("form", ["hess", "hessp", "jac", "fun"])


def lowest_above(A, values):
    """The combination of A's columns with the least mean that lies above the values."""
    cost, n = A.mean(axis=0), A.shape[1]
    return {
        "fun": lambda x: cost @ x,
        "jac": lambda x: cost,
        "hess": lambda x: np.zeros((n, n)),
        "constraints": LinearConstraint(A, lb=values),
    }


def cubic(m):
    t = np.linspace(0, 1, m)
    return lowest_above(np.vander(t, 4), np.sin(6 * t))


def traced(problem, x0, form):
    tracemalloc.start()
    result = run(problem, x0, form)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


@iterations
@forms
def test_the_lowest_cubic_above_a_sine(form, acceleration):
    result = run(cubic(2000), np.zeros(4), form, acceleration=acceleration)
    assert result.success
    assert result.fun == pytest.approx(0.0956966, abs=1e-7)
    assert result.constr_violation < 1e-12


@pytest.mark.parametrize("form", ["hess", "fun"])
def test_memory_is_linear_in_the_constraints(form):
    result, peak = traced(cubic(100_000), np.zeros(4), form)
    assert result.success
    assert result.fun == pytest.approx(0.0957683, abs=1e-7)
    assert peak < 2000 * 100_000


@pytest.mark.parametrize("upper", [0, np.inf], ids=["equalities", "inequalities"])
def test_all_of_them_active(upper):
    A = np.random.default_rng(0).uniform(size=(20_000, 2)) @ [[1, 0, 0], [0, 1, 0]]
    problem = {
        "fun": lambda x: np.sum((x - [-1, -1, 5]) ** 2),
        "constraints": LinearConstraint(A, A @ [1, 1, 1], A @ [1, 1, 1] + upper),
    }
    result, peak = traced(problem, np.zeros(3), "hess")
    assert result.success
    assert_allclose(result.x, [1, 1, 5])
    assert_allclose(result.hess_inv[2, 2], 0.5, rtol=1e-4)
    assert peak < 2000 * len(A)


def test_constraints_that_conflict():
    problem = cubic(3000)
    given = problem["constraints"]
    problem["constraints"] = LinearConstraint(given.A, given.lb, given.lb + 0.01)
    assert run(problem, np.zeros(4)).status == 7


@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
def test_a_sparse_basis(form):
    t, knots = np.linspace(0, 1, 1500), np.r_[0, 0, 0, np.linspace(0, 1, 58), 1, 1, 1]
    A, values = sparse.csr_array(BSpline.design_matrix(t, knots, 3)), np.sin(15 * t)
    result = run(lowest_above(A, np.abs(values)), np.zeros(60), form)
    reference = linprog(A.mean(axis=0), -A, -np.abs(values), bounds=(None, None))
    assert result.success
    assert result.fun == pytest.approx(reference.fun, abs=1e-6)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_the_smallest_ball_around_points(keep_feasible):
    inside = np.random.default_rng(0).uniform(-1, 1, (20_000, 3))
    points = np.vstack([inside, 2 * np.eye(3), -2 * np.eye(3)]) + 1
    around = NonlinearConstraint(
        lambda x: np.sum((points - x[:3]) ** 2, axis=1) - x[3],
        -np.inf,
        0,
        keep_feasible=keep_feasible,
    )
    problem = {"fun": lambda x: x[3], "constraints": around}
    result, peak = traced(problem, [0, 1, 2, 50], "hess")
    assert result.success
    assert_allclose(result.x, [1, 1, 1, 4], rtol=1e-6)
    assert peak < 2000 * len(points)


@forms
def test_a_maximum_within_a_polytope_is_left_for_a_vertex(form):
    A = np.random.default_rng(0).normal(size=(1000, 4))
    problem = {
        "fun": lambda x: -x @ x,
        "jac": lambda x: -2 * x,
        "hess": lambda x: -2 * np.eye(4),
        "constraints": LinearConstraint(A, ub=1),
    }
    result = run(problem, np.zeros(4), form)
    active = A @ result.x > 1 - 1e-9
    assert result.success
    assert active.sum() == 4
    assert nnls(A[active].T, result.x)[1] < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_the_dual_method_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 12), 400
    A = rng.normal(size=(m // 2, n)).repeat(2, axis=0)  # each twice
    middle, root = A @ rng.normal(size=n), rng.normal(size=(n, n)) + 3 * np.eye(n)
    lower, upper = middle - rng.uniform(size=m), middle + rng.uniform(size=m)
    g, rest = 10 * rng.normal(size=n), (np.full(m, 1e-12), np.arange(seed))
    p, side, y = solve_tall(root, g, A, (lower, upper), *rest)
    assert_allclose(np.linalg.solve(root @ root.T, p) + g + y @ A, 0, atol=1e-8)
    assert_allclose(A @ p, np.clip(A @ p, lower, upper), atol=1e-10)
    assert_allclose((A @ p)[y != 0], np.where(y > 0, upper, lower)[y != 0], atol=1e-10)
    assert (y * side >= 0).all()
    lower[0] = upper[0] = upper[1] + 0.1
    assert solve_tall(root, g, A, (lower, upper), *rest) is None
