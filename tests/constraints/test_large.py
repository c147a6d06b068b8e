"""Costs and answers where n is in the hundreds or thousands."""

import tracemalloc

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import run
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from scipy.sparse.linalg import LinearOperator, splu


def differences(n, sign=-1):
    return sparse.csr_array(
        sparse.eye_array(n - 1, n, k=1) + sign * sparse.eye_array(n - 1, n)
    )


@pytest.mark.parametrize("n", [50, 100, 120, 1000])
def test_the_cost_does_not_jump_with_n(n):
    pairs = differences(n, 1)
    discs = NonlinearConstraint(
        lambda x: pairs @ x**2, -np.inf, 1, lambda x: pairs @ sparse.diags_array(2 * x)
    )
    problem = {"fun": lambda x: np.sum((x - 2) ** 2), "jac": lambda x: 2 * (x - 2)}
    result = run(problem | {"constraints": discs}, np.full(n, 0.5), hess_inv=False)
    assert result.success
    assert_allclose(result.x, 0.5**0.5, rtol=1e-9)
    assert result.njev < 40


def collocation(nodes):
    """Steer y′ = u − y³ from 1 to 0, with |u| ≤ 0.4. x is y and then u."""
    h, n = 2 / nodes, 2 * nodes + 1
    linear = sparse.hstack(
        [differences(nodes + 1), -h * sparse.eye_array(nodes)]
    ).tocsr()
    of_y = sparse.eye_array(nodes, n, format="csr")
    dynamics = NonlinearConstraint(
        lambda x: linear @ x + h * x[:nodes] ** 3,
        0,
        0,
        lambda x: linear + of_y @ sparse.diags_array(3 * h * x * x),
        lambda x, v: sparse.diags_array(6 * h * x * (v @ of_y)),
    )
    most = np.r_[1, np.full(nodes - 1, np.inf), 0, np.full(nodes, 0.4)]
    return {
        "fun": lambda x: h * x @ x / 2,
        "jac": lambda x: h * x,
        "hess": lambda x: h * sparse.eye_array(n),
        "bounds": Bounds(np.r_[1, -most[1:]], most),
        "constraints": dynamics,
    }


def test_collocation_takes_linear_memory_and_no_more_steps():
    peaks, steps = [], []
    for nodes in 300, 3000:
        problem = collocation(nodes)
        tracemalloc.start()
        result = run(problem, np.zeros(2 * nodes + 1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        steps.append(result.nit)
        (v, of_bounds), u = result.v, result.x[-nodes:]
        slope = result.jac + v @ problem["constraints"].jac(result.x) + of_bounds
        assert result.success
        assert result.constr_violation < 2e-13
        assert_allclose(slope, 0, atol=1e-12)
        assert np.array_equal(of_bounds[-nodes:] < 0, u == -0.4)
        assert 0 < np.count_nonzero(u == -0.4) < nodes
    assert peaks[1] < 12 * peaks[0]
    assert steps[1] <= 2 * steps[0]


@pytest.mark.parametrize("exact", [True, False])
def test_a_linear_program_ends_on_the_vertex(exact):
    rng = np.random.default_rng(0)
    cost, supply = rng.uniform(size=400), rng.uniform(1, 2, 20)
    ones, identity = np.ones((1, 20)), sparse.eye_array(20)
    A = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)])
    b = np.r_[supply, rng.permutation(supply)]
    problem = {
        "fun": lambda x: cost @ x,
        "jac": lambda x: cost,
        "hess": (lambda x: sparse.csr_array((400, 400))) if exact else None,
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(A, b, b),
    }
    result, vertex = run(problem, np.ones(400)), linprog(cost, A_eq=A, b_eq=b).x
    assert result.success
    assert_allclose(result.x, vertex, atol=1e-11)
    assert np.count_nonzero(result.x) < 40


@pytest.mark.parametrize("given", ["M", "Minv"])
@pytest.mark.parametrize("with_products", [True, False])
def test_a_preconditioner_is_used(given, with_products):
    n = 2000
    D = differences(n + 2)[:, 1:-1]
    A, load = (D.T @ D).tocsc() * n, np.sin(np.arange(n) / 300) / n
    factor = splu(A)
    problem = {
        "fun": lambda x: x @ (A @ x / 2 - load),
        "jac": lambda x: A @ x - load,
        "hessp": (lambda x, p: A @ p) if with_products else None,
        "constraints": LinearConstraint(np.ones(n), n, n),
    }
    metric = A if given == "M" else LinearOperator((n, n), factor.solve)
    result = run(problem, np.zeros(n), **{given: metric})
    free, pushed = factor.solve(load), factor.solve(np.ones(n))
    assert result.success
    assert_allclose(
        result.x, free + (n - free.sum()) / pushed.sum() * pushed, atol=1e-7
    )
    assert result.nhev + result.njev < 150


@iterations
@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
def test_a_saddle_on_the_sphere_is_left(form, acceleration):
    n = 300
    d = np.r_[1, np.linspace(2, 3, n - 1)]
    sphere = NonlinearConstraint(
        lambda x: x @ x,
        1,
        1,
        lambda x: 2 * x,
        lambda x, v: 2 * v[0] * sparse.eye_array(n),
    )
    problem = {
        "fun": lambda x: d @ x**2,
        "jac": lambda x: 2 * d * x,
        "hess": lambda x: sparse.diags_array(2 * d),
        "constraints": sphere,
    }
    result = run(problem, np.eye(n)[1], form, acceleration=acceleration)
    assert result.success
    assert abs(result.x[0]) == pytest.approx(1)
    assert result.min_curvature > 0


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_slopes_that_are_infinite_on_the_bounds(form):
    weights = 0.97 ** np.arange(300)
    problem = {
        "fun": lambda x: -weights @ np.sqrt(x),
        "jac": lambda x: -weights / 2 / np.sqrt(x),
        "hess": lambda x: sparse.diags_array(weights / 4 / x**1.5),
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(np.ones(300), ub=1),
    }
    result = run(problem, np.full(300, 1 / 300), form)
    assert result.success
    assert_allclose(result.x, weights**2 / (weights @ weights), rtol=1e-4)
    assert result.nfev < 300


def test_a_linear_program_with_many_answers_is_certified():
    cost = np.random.default_rng(0).integers(1, 5, 400).astype(float)
    ones, identity = np.ones((1, 20)), sparse.eye_array(20)
    A = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)])
    problem = {
        "fun": lambda x: cost @ x,
        "jac": lambda x: cost,
        "hess": lambda x: sparse.csr_array((400, 400)),
        "bounds": Bounds(0, np.inf),
        "constraints": LinearConstraint(A, 1, 1),
    }
    result = run(problem, np.zeros(400))
    assert result.success
    assert result.fun == pytest.approx(linprog(cost, A_eq=A, b_eq=np.ones(40)).fun)


def test_states_that_start_at_zero_do_not_take_their_size_from_the_mesh():
    """The quickest way to a height, under a thrust that can only be turned."""
    k = 2000
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k))
    mean = abs(step) / (2 * (k - 1))

    def rates(z):
        return np.c_[z[k : 2 * k], 100 * np.sin(z[2 * k : -1])].T @ mean.T

    def motion(z):
        return (z[: 2 * k].reshape(2, k) @ step.T - z[-1] * rates(z)).ravel()

    def jac(z):
        turn = mean @ sparse.diags_array(100 * np.cos(z[2 * k : -1]))
        blocks = [[step, -z[-1] * mean, None], [None, step, -z[-1] * turn]]
        return sparse.hstack([sparse.block_array(blocks), -rates(z).reshape(-1, 1)])

    def hess(z, v):
        (a, b), angle = v.reshape(2, -1) @ mean, z[2 * k : -1]
        own = np.r_[np.zeros(2 * k), 100 * z[-1] * b * np.sin(angle)]
        cross = sparse.csr_array([np.r_[0 * a, -a, -100 * b * np.cos(angle)]])
        return sparse.block_array([[sparse.diags_array(own), cross.T], [cross, None]])

    upper = np.r_[np.full(2 * k, np.inf), np.full(k, 1.0), np.inf]
    lower, ends = np.r_[-upper[:-1], 0], [0, k - 1, k, 2 * k - 1]
    lower[ends] = upper[ends] = 0, 5, 0, 0
    problem = {
        "fun": lambda z: z[-1],
        "jac": lambda z: np.r_[np.zeros(3 * k), 1],
        "hess": lambda z: sparse.csr_array((3 * k + 1,) * 2),
        "bounds": Bounds(lower, upper),
        "constraints": NonlinearConstraint(motion, 0, 0, jac, hess),
    }
    z0 = np.r_[np.linspace(0, 5, k), np.zeros(2 * k), 1]
    result = run(problem, z0, maxiter=100, rng=0)
    assert result.success
    assert result.fun == pytest.approx(2 * np.sqrt(5 / (100 * np.sin(1))), rel=1e-4)
