"""Small constrained problems whose answers are known."""

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import run
from scipy.optimize import LinearConstraint, NonlinearConstraint

SIGMA, COUNTS = np.array([1, 4, 9, 2]) * 1e-8, np.array([10.0, 25, 5, 60])


def total(value):
    return {"type": "eq", "fun": lambda x: x.sum() - value}


SPHERE = NonlinearConstraint(lambda x: x @ x, 1, 1)
# f, the constraints, the lower bound, a start, and the answer up to signs.
CASES = {
    "utility": (
        lambda x: -np.prod(x ** [0.2, 0.3, 0.5]) / 1000,
        total(3e6),
        1,
        [1e6] * 3,
        [0.6e6, 0.9e6, 1.5e6],
    ),
    "variance": (
        lambda w: SIGMA @ w**2,
        total(1),
        0,
        [0.25] * 4,
        1 / SIGMA / np.sum(1 / SIGMA),
    ),
    "from a maximum": (lambda x: [1, 2, 3] @ x**2, SPHERE, None, [0, 0, 1], [1, 0, 0]),
    "from the centre": (np.sum, SPHERE, None, [0, 0], [0.5**0.5] * 2),
    "greedy": (
        lambda x: -(x[0] ** 5),
        {"type": "ineq", "fun": lambda x: 1 - x},
        None,
        [0.5],
        [1],
    ),
    "redundant": (lambda x: [1, 3] @ x**2, [total(1)] * 3, None, [2, 2], [0.75, 0.25]),
    "inactive": (
        lambda x: np.sum((x - 1) ** 2),
        LinearConstraint([1, 1], ub=5),
        None,
        [9, 9],
        [1, 1],
    ),
}


@iterations
@pytest.mark.parametrize("name", CASES)
def test_without_derivatives(name, acceleration):
    fun, constraints, lower, x0, best = CASES[name]
    problem = {
        "fun": fun,
        "constraints": constraints,
        "bounds": [(lower, None)] * len(x0),
    }
    result = run(problem, x0, acceleration=acceleration)
    assert result.success, result.message
    assert_allclose(np.abs(result.x), best, rtol=1e-6, atol=1e-7)
    assert result.fun == fun(result.x)


def test_infeasible_constraints_are_named():
    constraints = [
        {"type": "ineq", "fun": lambda x: x[1]},
        {"type": "ineq", "fun": lambda x: x[0] - 2},
        {"type": "ineq", "fun": lambda x: 1 - x[0]},
    ]
    result = run({"fun": lambda x: x @ x, "constraints": constraints}, [0, 1])
    assert (result.success, result.status) == (False, 7)
    assert "constraints[1]" in result.message or "constraints[2]" in result.message
    assert 0.5 <= result.constr_violation <= 1


def test_the_covariance_of_proportions():
    problem = {"fun": lambda p: -COUNTS @ np.log(p), "constraints": total(1)}
    result = run(problem | {"bounds": [(1e-9, None)] * 4}, [0.25] * 4)
    p = COUNTS / COUNTS.sum()
    assert result.success
    assert_allclose(
        result.hess_inv, (np.diag(p) - np.outer(p, p)) / COUNTS.sum(), rtol=1e-4
    )
    assert_allclose(result.v[0], COUNTS.sum(), rtol=1e-6)


def bowl(x):
    return np.sum((x - [1, 2]) ** 2)


@pytest.mark.parametrize("start", [1e2, 1e6, 1e12])
def test_a_far_start_does_not_loosen_feasibility(start):
    result = run({"fun": bowl, "constraints": SPHERE}, [start, start])
    assert result.success
    assert_allclose(result.x, np.array([1, 2]) / 5**0.5, rtol=1e-7)
    assert result.constr_violation < 1e-11


@pytest.mark.parametrize("x0", [[30, 30], [40, 0]])
def test_a_steep_convex_constraint_from_far_outside(x0):
    steep = NonlinearConstraint(lambda x: np.exp(x).sum(), -np.inf, 3)
    result = run({"fun": bowl, "constraints": steep}, x0)
    assert result.success
    assert_allclose(2 * (result.x - [1, 2]), -result.v[0] * np.exp(result.x), rtol=1e-6)


@pytest.mark.parametrize(("gap", "start"), [(1e-6, 1), (1e-6, 1e4), (1e-2, 1e8)])
def test_equalities_that_differ_slightly_are_infeasible(gap, start):
    constraints = [total(1), total(1 + gap)]
    assert run({"fun": bowl, "constraints": constraints}, [start, start]).status == 7


def test_a_wrong_jacobian_is_named():
    wrong = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: -2 * x)
    result = run({"fun": bowl, "constraints": [wrong]}, [0.5, 0.3])
    assert "jac of constraints[0] disagrees" in result.message


POINTS = np.random.default_rng([103, 13]).normal(size=(8, 2)) + 10


@iterations
@pytest.mark.parametrize("x0", [(1600, 28, 21), (1080, 27, 34), (0.1, 700, 0.2)])
def test_one_variable_that_starts_far_away(x0, acceleration):
    """The smallest circle round some points. At r = 0 no row has a slope in r."""
    circle = {
        "fun": lambda x: x[2],
        "bounds": [(None, None), (None, None), (0, None)],
        "constraints": NonlinearConstraint(
            lambda x: x[2] ** 2 - ((POINTS - x[:2]) ** 2).sum(axis=1), 0, np.inf
        ),
    }
    result = run(circle, x0, acceleration=acceleration)
    assert result.success
    assert result.fun == pytest.approx(1.7756809)
    assert result.v[0].sum() * 2 * result.fun == pytest.approx(-1)


@iterations
def test_a_saddle_on_rows_that_have_no_multipliers(acceleration):
    rows = LinearConstraint([[1, 1], [1, 0], [0, 1]], 0, 10)
    area = {"fun": lambda x: -x[0] * x[1], "constraints": rows}
    result = run(area, [0, 0], acceleration=acceleration)
    assert result.success
    assert_allclose(result.x, 5)
