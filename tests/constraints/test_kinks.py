"""Functions that are not smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import run
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog, rosen

orders = pytest.mark.parametrize("order", [0, 1])


def in_diamond(aim, order, unit=1.0, **keywords):
    jac = (lambda x: np.sign(x) / unit) if order else "2-point"
    row = NonlinearConstraint(
        lambda x: np.abs(x / unit).sum(), -np.inf, 1, jac, **keywords
    )
    return {
        "fun": lambda x: np.sum((x / unit - aim) ** 2),
        "jac": (lambda x: 2 * (x / unit - aim) / unit) if order else None,
        "constraints": [LinearConstraint(1 / unit * np.ones(len(aim)), ub=9), row],
    }


def assert_best(result, least):
    assert result.status in (0, 2)
    assert result.constr_violation < 1e-10
    assert_allclose(result.fun, least, rtol=1e-6)


@orders
@pytest.mark.parametrize(
    ("x0", "acceleration"),
    [([0, 0], "subspace"), ([-3, 4], None), ([1, 0], "momentum")],
)
def test_the_corner_of_a_diamond(x0, acceleration, order):
    result = run(in_diamond([2, 0.5], order), x0, acceleration=acceleration, rng=0)
    assert result.success
    assert_best(result, 1.25)
    assert "constraints[1] has a kink" in result.message
    assert result.nfev < 1500


@orders
def test_in_other_units_and_with_keep_feasible(order):
    unit = np.array([1e4, 1e-3])
    problem = in_diamond([2, 0.5], order, unit, keep_feasible=True)
    assert_best(run(problem, 0.3 * unit, rng=0), 1.25)


@orders
def test_a_sparse_solution_is_that_of_soft_thresholds(order):
    aim = np.array([1.0, -0.8, 0.5, 0.2, -0.1, 0.3])
    result = run(in_diamond(aim, order), np.zeros(6), rng=0)
    assert_best(result, np.sum(np.minimum(np.abs(aim), 1.3 / 3) ** 2))


def test_many_kinks_without_derivatives():
    aim = np.random.default_rng(0).normal(size=12)
    problem = in_diamond(aim, 0)
    problem["constraints"] = problem["constraints"][1]
    result = run(problem, np.zeros(12), rng=0)
    sums = np.cumsum(np.sort(np.abs(aim))[::-1])
    threshold = np.max((sums - 1) / np.arange(1, 13))
    assert_best(result, np.sum(np.minimum(np.abs(aim), threshold) ** 2))


@orders
def test_a_kink_that_the_solution_is_not_on_costs_no_promise(order):
    result = run(in_diamond([1, 0.8], order), [-3, 4])
    assert result.message == "Optimization terminated successfully."
    assert_allclose(result.x, [0.6, 0.4], rtol=1e-7)


def test_gtol_cannot_be_met_on_a_kink_but_tol_gives_way():
    strict = run(in_diamond([2, 0.5], 1), [0, 0], gtol=1e-8, rng=0)
    assert_best(strict, 1.25)
    assert (strict.status, "kink" in strict.message) == (2, True)
    assert run(in_diamond([2, 0.5], 1), [0, 0], tol=1e-8, rng=0).success


def test_a_run_that_is_cut_short_names_the_kink():
    calls = []
    problem = in_diamond([2, 0.5], 0)
    run(
        problem | {"callback": lambda x, state: calls.append(state.nfev)},
        [-3, 4],
        rng=0,
    )
    result = run(problem, [-3, 4], maxfun=calls[-2], rng=0)
    assert (result.status, "kink" in result.message) == (1, True)


def test_a_saddle_on_a_ridge_is_left():
    problem = {
        "fun": lambda x: abs(x[0]) - x[1] ** 2 + 0.3 * x[0],
        "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1),
    }
    assert_best(run(problem, [0.5, 0], rng=0), -1)


def test_a_kink_in_f_is_named():
    problem = {
        "fun": lambda x: np.abs(x - [2, 0.3, 0]).sum(),
        "constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1),
    }
    result = run(problem, [1, -2, 3], rng=0)
    assert_best(result, 2 - 0.91**0.5)
    assert "fun has a kink" in result.message


def test_a_jump_is_named_and_is_no_success():
    problem = {
        "fun": lambda x: (x[0] - 2) ** 2 + x[1] ** 2 + 5 * (x[0] > 1),
        "constraints": LinearConstraint([1, 1], ub=9),
    }
    result = run(problem, [0, 0], rng=0)
    assert (result.status, "fun has a jump" in result.message) == (2, True)
    assert result.fun < 1.05
    assert result.nfev < 1500


@pytest.mark.parametrize(
    "f",
    [
        rosen,
        lambda x: np.exp(20 * x[0]) + rosen(x),
        lambda x: np.round(rosen(x) + 1, 7),
        lambda x: rosen(x) + np.sqrt(x[1] + 2),
    ],
    ids=["valley", "steep", "rounded", "root"],
)
def test_what_is_only_hard_is_not_taken_for_a_kink(f):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)
    problem = {"fun": f, "constraints": ball, "bounds": Bounds(-2, 2)}
    result = run(problem, [1.5, -2, 2, -1], rng=0)
    assert result.message == "Optimization terminated successfully."


def test_the_largest_of_many_errors_against_a_linear_program():
    rng = np.random.default_rng(2)
    A = rng.normal(size=(15, 5))
    b = rng.normal(size=15) + A @ rng.normal(size=5)
    rows = np.c_[np.r_[A, -A], -np.ones(30)], np.r_[b, -b]
    least = linprog(np.eye(6)[5], *rows, [1 - np.eye(6)[5]], [1], (None, None)).fun
    problem = {
        "fun": lambda x: np.abs(A @ x - b).max(),
        "constraints": LinearConstraint(np.ones(5), 1, 1),
    }
    assert_best(run(problem, np.zeros(5), rng=0), least)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_least_absolute_errors_within_bounds_against_a_linear_program(precision):
    rng = np.random.default_rng(3)
    A, b, unit = rng.normal(size=(8, 4)), rng.normal(size=8), np.logspace(-3, 3, 4)
    rows, limits = np.c_[A, np.eye(8), -np.eye(8)], [(-0.3, 0.3)] * 4 + [(0, None)] * 16
    least = linprog(np.arange(20) >= 4, A_eq=rows, b_eq=b, bounds=limits).fun
    problem = {
        "fun": lambda x: precision(np.abs(A @ (x / unit) - b).sum()),
        "bounds": Bounds(-0.3 * unit, 0.3 * unit),
    }
    assert_allclose(run(problem, 0.1 * unit, rng=0).fun, least, rtol=1e-4)


def test_the_tip_of_a_cone():
    problem = {
        "fun": lambda x: np.sum((x - [-3, 1, 0.5]) ** 2),
        "constraints": {"type": "ineq", "fun": lambda x: x[0] - np.hypot(*x[1:])},
    }
    # The way there is chaotic, and about one run in 25 reaches maxiter.
    runs = (run(problem, [2, 1, 1 + k / 100], rng=0) for k in range(4))
    assert_best(next(each for each in runs if each.status != 1), 10.25)


@pytest.mark.parametrize("x0", [[50, 100], [20, 50], [5, 10]])
def test_a_pole_that_was_crossed_ends_no_run(x0):
    y = np.random.default_rng(0).normal(1, 1, 40)
    problem = {
        "fun": lambda x: np.sum(np.log(x[1] ** 2) + ((y - x[0]) / x[1]) ** 2) / 2,
        "constraints": {"type": "ineq", "fun": lambda x: 1e5 - x @ x},
    }
    result = run(problem, x0, rng=0)
    assert result.message == "Optimization terminated successfully."
    assert_allclose(np.abs(result.x), [y.mean(), y.std()], rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_curvature_along_an_offset_does_not_pass_for_a_sharp_minimum(offset):
    """A lasso whose solution is (0, 1, −1), since the slopes at 0 are ±2 or less."""
    H = 10 * np.eye(3) + 5
    origin, aim = np.array([offset, 0, 0]), np.array([0, 1.2, -1.2])

    def fun(x):
        d = x - origin
        return 0.5 * (d - aim) @ H @ (d - aim) + 2 * np.abs(d).sum()

    problem = {
        "fun": fun,
        "jac": lambda x: H @ (x - origin - aim) + 2 * np.sign(x - origin),
        "constraints": NonlinearConstraint(
            lambda x: np.sum((x - origin) ** 2), -1, 1e4
        ),
    }
    result = run(problem, origin + 0.5, rng=0)
    assert result.success or offset
    assert not result.success or result.fun == pytest.approx(4.4, rel=1e-5)
