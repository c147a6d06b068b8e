"""Active constraints whose multipliers are not unique, or do not exist."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import run
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, rosen

from trustlift import check_minimum

INF = np.inf


def rocket(intervals, order):
    """Goddard's rocket, as in the COPS set of Dolan, Moré and Munson. Equalities hold
    its first and last states on their bounds.
    """
    k, t = intervals + 1, np.linspace(0, 1, intervals + 1)
    n = 4 * k + 1

    def defects(x):
        h, v, m, thrust = states = x[:-1].reshape(4, k)
        drag = 310 * v**2 * np.exp(-500 * (h - 1))
        rates = np.array([v, (thrust - drag) / m - h**-2, -2 * thrust])
        mean = (rates[:, 1:] + rates[:, :-1]) / 2
        return (np.diff(states[:3]) - x[-1] / intervals * mean).ravel()

    # Variables two nodes apart share no defect, so nine complex steps give them all.
    colours = np.append(2 * np.repeat(range(4), k) + np.tile(np.arange(k) % 2, 4), 8)
    links = sparse.eye(intervals, k) + sparse.eye(intervals, k, 1)
    pattern = sparse.hstack(
        [sparse.kron(np.ones((3, 4)), links), np.ones((3 * k - 3, 1))]
    )
    i, j = pattern.nonzero()

    def jac(x):
        steps = [defects(x + 1e-30j * (colours == each)).imag for each in range(9)]
        return sparse.csr_array((1e30 * np.array(steps)[colours[j], i], (i, j)))

    def hess(x, v):
        def column(each):
            step = 1e-7 * (colours == each)
            return (v @ jac(x + step) - v @ jac(x - step)) / 2e-7

        columns, node = np.array([column(each) for each in range(9)]), np.arange(n) % k
        a, b = np.nonzero(node[:-1, None] == node[:-1])
        H = sparse.csr_array((columns[colours[b], a], (a, b)), (n, n)).tolil()
        H[-1], H[:, -1] = columns[8], columns[8][:, None]
        return sparse.csr_array(H + H.T) / 2

    top, ends = np.eye(1, n, k - 1)[0], [0, k, 2 * k, 3 * k - 1]
    of_f = [("jac", lambda x: -top), ("hess", lambda x: sparse.csr_array((n, n)))]
    of_c = [("jac", jac), ("hess", hess)]
    problem = dict(of_f[:order]) | {
        "fun": lambda x: -x[k - 1],
        "bounds": Bounds(
            np.append(np.repeat([1, 0, 0.6, 0], k), 0),
            np.append(np.repeat([INF, INF, 1, 3.5], k), INF),
        ),
        "constraints": [
            NonlinearConstraint(defects, 0, 0, **dict(of_c[:order])),
            LinearConstraint(sparse.eye(n, format="csr")[ends], *[[1, 0, 1, 0.6]] * 2),
        ],
    }
    return problem, np.r_[t**0, t * (1 - t), 1 - 0.4 * t, np.full(k, 1.75), 1]


@pytest.mark.parametrize(("intervals", "order"), [(50, 2), (100, 2), (50, 1)])
def test_a_rocket_whose_ends_are_held_on_their_bounds(intervals, order):
    problem, x0 = rocket(intervals, order)
    result = run(problem, x0)
    assert result.success
    assert -result.fun == pytest.approx(1.01283, abs=2e-5)
    assert max(abs(v).max() for v in result.v) < 10
    assert check_minimum(x=result.x, **problem).success


def test_the_last_digits_of_its_start_do_not_change_the_path_of_the_rocket():
    problem, x0 = rocket(50, 2)
    starts = x0 * (1 + 1e-9 * np.random.default_rng(0).random((3, x0.size)))
    results = [run(problem, each) for each in starts]
    assert np.ptp([result.fun for result in results]) < 1e-12
    assert np.ptp([result.nit for result in results]) <= 3


@pytest.mark.parametrize("n", [10, 130, 250])
@pytest.mark.parametrize("seed", range(3))
def test_a_sphere_that_is_written_as_two_inequalities(seed, n):
    A = np.random.default_rng(seed).normal(size=(n, n))
    values, vectors = np.linalg.eigh(A := (A + A.T) / 2)
    given = {"jac": lambda x: 2 * x[None], "hess": lambda x, v: 2 * v[0] * np.eye(n)}
    problem = {
        "fun": lambda x: x @ A @ x,
        "jac": lambda x: 2 * A @ x,
        "hess": lambda x: 2 * A,
        "constraints": [
            NonlinearConstraint(lambda x: x @ x, 1, INF, **given),
            NonlinearConstraint(lambda x: x @ x, -INF, 1, **given),
        ],
    }
    result = run(problem, vectors[:, 1])
    assert result.success
    assert result.fun == pytest.approx(values[0])
    assert_allclose(np.concatenate(result.v), [0, -values[0]], atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_complementarity(seed):
    def rows(v):
        x, y = v
        return [y, y - x + 1, y * (y - x + 1)]

    problem = {
        "fun": lambda v: np.sum((v - [2, 1]) ** 2),
        "constraints": NonlinearConstraint(rows, 0, [INF, INF, 0]),
    }
    x0 = [0.5, 0] + bool(seed) * np.random.default_rng(seed).uniform(-0.5, 0.5, 2)
    result = run(problem, x0)
    assert result.success
    assert_allclose(result.x, [2, 1], atol=1e-6)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 0, 0], [3, -1, 2]])
def test_a_squared_equality_is_solved_or_named(x0, given):
    w, a = np.array([8, 5, 7]), np.array([5, 4, 4])
    square = {"type": "eq", "fun": lambda x: (x.sum() - 1) ** 2}
    problem = {"fun": lambda x: w @ (x - a) ** 2, "constraints": square}
    if given:
        problem["jac"] = lambda x: 2 * w * (x - a)
        square["jac"] = lambda x: np.full(3, 2 * (x.sum() - 1))
    result = run(problem, x0)
    if result.success:
        assert result.fun == pytest.approx(144 / np.sum(1 / w))
    else:
        assert "constraints is degenerate" in result.message


def test_points_just_short_of_a_vertex_that_is_not_the_lowest():
    """The edge that such a point is on ends at once, and another leads further down."""
    rng = np.random.default_rng(0)
    for _ in range(150):
        A, costs = rng.random((2, 5)), rng.random(5)
        b = A @ rng.random(5)
        lowest, highest, vertex = (
            linprog(c, A_eq=A, b_eq=b).x for c in (costs, -costs, rng.normal(size=5))
        )
        if costs @ (vertex - lowest) < 1e-3:
            continue
        report = check_minimum(
            lambda x, costs: costs @ x,
            vertex + 1e-13 * (highest - vertex),
            (costs,),
            jac=lambda x, costs: costs,
            bounds=Bounds(0, INF),
            constraints=LinearConstraint(A, b, b),
        )
        assert not report.success
        assert costs @ report.better_x < costs @ vertex


def test_the_multipliers_have_the_least_norm():
    A = np.array([[1, 1], [2, 2], [-30, -30]])
    problem = {
        "fun": lambda x: x @ x,
        "constraints": LinearConstraint(A, *[A[:, 0]] * 2),
    }
    assert_allclose(run(problem, [3, 0]).v[0], np.linalg.pinv(A.T) @ [-1, -1])
    problem["constraints"] = LinearConstraint(A, lb=A[:, 0])
    assert_allclose(run(problem, [3, 0]).v[0], [-0.2, -0.4, 0], atol=1e-9)


@pytest.mark.parametrize("limit", [10, 2e9 * 3])
@pytest.mark.parametrize("seed", range(5))
def test_variables_like_unix_times(seed, limit):
    centre = 1.7e9 + np.arange(3)
    problem = {
        "fun": lambda x: np.sum((x - centre) ** 2 + 0.1 * (x - centre) ** 4),
        "jac": lambda x: 2 * (x - centre) + 0.4 * (x - centre) ** 3,
        "constraints": LinearConstraint([1, -1, 0], ub=limit),
    }
    x0 = centre + np.array([30, 0, 0]) + np.random.default_rng(seed).normal(0, 5, 3)
    result = run(problem, x0)
    assert result.success
    assert_allclose(result.x - centre, 0, atol=3e-3)  # twelve digits


@pytest.mark.parametrize("limit", [-1.1, -5])
def test_a_constant_that_hides_all_of_f(limit):
    above = LinearConstraint([1, 0], lb=limit)
    result = run({"fun": lambda x: 1e17 + rosen(x), "constraints": above}, [-1.2, 1])
    assert (result.status, "rounding" in result.message) == (2, True)
