"""Small problems that are hard for a reason, each with every order of derivative."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import run
from scipy.optimize import Bounds, NonlinearConstraint

orders = pytest.mark.parametrize("order", [0, 1, 2])
INF, ON_CIRCLE = np.inf, np.array([1, 2]) / 5**0.5


def slope_of(function):
    """By complex steps, which lose no digits."""

    def slope(x):
        steps = np.diag(1e-25 * np.where(x, abs(x), 1))
        return np.transpose([np.imag(function(x + 1j * h)) / h.sum() for h in steps])

    return slope


def curvature_of(slope):
    def curvature(x):
        steps = np.diag(1e-5 * np.where(x, abs(x), 1))
        H = np.array([(slope(x + h) - slope(x - h)) / (2 * h.sum()) for h in steps])
        return (H + H.T) / 2

    return curvature


def solve(f, c, lower, upper, x0, order, least=-INF, most=INF, **options):
    g, J = slope_of(f), slope_of(lambda x: np.atleast_1d(c(x)))
    of_f = [("jac", g), ("hess", curvature_of(g))]
    of_c = [("jac", J), ("hess", lambda x, v: curvature_of(lambda z: v @ J(z))(x))]
    problem = dict(of_f[:order]) | {
        "fun": f,
        "bounds": Bounds(least, most),
        "constraints": NonlinearConstraint(c, lower, upper, **dict(of_c[:order])),
    }
    return run(problem, x0, **options)


def assert_solved(result, answer, tolerance=1e-6):
    assert result.success, result.message
    assert_allclose(result.x, answer, rtol=0, atol=tolerance)


def near(*centre):
    return lambda x: np.sum((x - centre) ** 2)


def square(x):
    return x @ x


def entropy(x):
    return x @ np.log(x)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("x0", [(0, 0), (0.5, 0), (0, 0.5), (3, 3)])
def test_a_row_with_an_infinite_slope_on_a_bound(x0, given):
    jac = (lambda x: 0.5 / np.sqrt(x)) if given else "2-point"
    problem = {
        "fun": near(2, -1),
        "jac": (lambda x: 2 * (x - [2, -1])) if given else None,
        "bounds": Bounds(0, INF),
        "constraints": NonlinearConstraint(lambda x: np.sqrt(x).sum(), -INF, 1, jac),
    }
    with np.errstate(divide="ignore"):
        result = run(problem, x0)
    assert_solved(result, [1, 0], 1e-10)
    assert result.v[0] == pytest.approx(4)


@orders
@pytest.mark.parametrize("x0", [(0.5, 0), (0.5, 1), (0, 0)])
def test_a_huge_coefficient_of_a_variable_at_0_excuses_no_violation(x0, order):
    result = solve(near(2, -1), lambda x: x[0] + 1e12 * x[1], -INF, 1, x0, order, 0)
    assert_solved(result, [1, 0], 1e-9)
    assert result.x[1] == 0
    assert result.v[0] == pytest.approx(2)


@orders
@pytest.mark.parametrize("least", [1e-8, 1e-30, 1e-100])
def test_a_huge_curvature_beside_a_bound_is_no_minimum(least, order):
    assert_solved(solve(entropy, np.sum, 1, 1, [least, 1], order, least), 0.5)
    assert_solved(solve(entropy, np.sum, 0, 5, [least, 1], order, least), 1 / np.e)


@orders
@pytest.mark.parametrize("x0", [10, -0.5, 1e-9, 1e8])
def test_a_row_whose_terms_all_vanish(x0, order):
    result = solve(near(1), lambda x: -x, 0, INF, [x0], order)
    assert_solved(result, 0, 0)
    assert result.v[0] == pytest.approx(-2)


@orders
@pytest.mark.parametrize("size", [1e-12, 1e6, 1e20])
@pytest.mark.parametrize("lower", [1, -INF])
def test_a_start_of_the_wrong_size(lower, size, order):
    result = solve(near(1, 2), square, lower, 1, [size, -size], order)
    assert_solved(result, ON_CIRCLE)
    assert result.constr_violation < 1e-11


@orders
def test_variables_with_an_offset(order):
    f, c = near(1e4 + 1, 1e4 + 2), near(1e4, 1e4)
    assert_solved(solve(f, c, -INF, 1, [1e4, 1e4 - 0.2], order), 1e4 + ON_CIRCLE, 1e-5)


@orders
@pytest.mark.parametrize("lower", [1, -INF])
def test_curved_rows_that_repeat_each_other(lower, order):
    def rows(x):
        return square(x) ** np.array([1, 2, 0.5])

    assert_solved(
        solve(near(1, 2), rows, lower, 1, [2, 0.3], order, 0), ON_CIRCLE, 1e-5
    )


@orders
def test_more_equalities_than_variables(order):
    def rows(x):
        return np.array([x[0] * x[1], x[0] + x[1], x[0] - x[1] ** 2]) - [2, 3, 1]

    assert_solved(solve(near(1, 2), rows, 0, 0, [3, 2], order), [2, 1], 1e-10)


@orders
def test_a_cusp(order):
    result = solve(
        near(2, 0), lambda x: (1 - x[0]) ** 3 - x[1], 0, INF, [0, 0], order, 0
    )
    assert_solved(result, [1, 0])


@orders
def test_where_interior_line_searches_jam(order):
    """The example of Wächter and Biegler (2000)."""

    def rows(x):
        return np.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5])

    result = solve(lambda x: x[0], rows, 0, 0, [-2, 3, 1], order, [-INF, 0, 0])
    assert_solved(result, [1, 0, 0.5], 1e-10)


@orders
def test_a_start_with_neither_slope_nor_curvature(order):
    assert_solved(solve(lambda x: -np.prod(x), np.sum, -INF, 3, [0] * 3, order, 0), 1)
    assert_solved(solve(np.sum, np.prod, 1, INF, [0] * 3, order, 0), 1)


@orders
def test_a_search_for_feasibility(order):
    def rows(x):
        return np.array([square(x), x[0] - x[1] ** 3])

    result = solve(lambda x: 5 + 0 * x[0], rows, [4, 0], [4, INF], [0.1, 3], order)
    assert result.success
    assert result.constr_violation < 1e-11
    assert not result.v[0].any()


@orders
def test_a_tail_along_a_constraint_is_a_drift(order):
    def tail(x):
        return np.exp(-x[0]) + x[1] ** 2

    assert solve(tail, lambda x: x[1] - x[2], 0, 0, [1, 1, 1], order).status == 6


@orders
def test_unbounded_along_a_curve(order):
    result = solve(lambda x: -x[0], lambda x: x[1] - x[0] ** 2, 0, INF, [1, 2], order)
    assert result.status == 4


@orders
def test_bounds_that_leave_no_feasible_point(order):
    result = solve(near(1, 2), np.sum, 3, INF, [0.5, 0.5], order, 0, 1)
    assert result.status == 7
    assert result.constr_violation == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("of_f", "of_c"), [(6, 20), (20, 6), (6, 6)])
def test_values_that_are_printed_to_six_decimals(of_f, of_c):
    def f(x):
        return round(float(near(1, 2)(x)), of_f)

    result = solve(f, lambda x: round(float(square(x)), of_c), -INF, 1, [2, -1], 0)
    assert_solved(result, ON_CIRCLE, 5e-3)


@orders
def test_a_minimax_fit_is_a_degenerate_linear_program(order):
    t = np.linspace(0, 1, 25)
    A = np.c_[np.r_[np.vander(t, 5), -np.vander(t, 5)], np.ones(50)]
    b = np.r_[np.exp(t), -np.exp(t)]
    result = solve(lambda x: x[5], lambda x: A @ x, b, INF, np.zeros(6), order)
    errors = np.vander(t, 5) @ result.x[:5] - np.exp(t)
    assert result.success
    assert np.count_nonzero(abs(errors) > (1 - 1e-6) * result.fun) == 6  # Chebyshev
    assert abs(errors).max() == pytest.approx(result.fun, rel=1e-6)


def test_variables_at_0_are_differenced_in_their_own_units():
    gains, unit = np.array([1e12, 3e11, 5e9]), np.array([1e2, 1e-2, 1e-4])

    def rate(x):
        return -np.log1p(gains * x / unit).sum()

    result = solve(rate, lambda x: np.sum(x / unit), -INF, 1e-10, np.zeros(3), 0, 0)
    level = (1e-10 + np.sum(1 / gains[:2])) / 2
    assert result.success
    assert_allclose(result.x / unit, np.maximum(level - 1 / gains, 0), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_variable_that_starts_at_0_keeps_up_with_the_others(seed):
    """The least ellipse round some points, which is a convex problem."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(20, 2)) * [3, 1] + [10, 5]

    def least(unit, x0):
        def radii(y):
            x = y / unit
            return (points @ x[:2] - x[3]) ** 2 + (x[2] * points[:, 1] - x[4]) ** 2

        def area(y):
            return -np.log(y[0] / unit[0] * y[2] / unit[2])

        return solve(area, radii, -INF, 1, x0, 0, unit * [1e-9, -INF, 1e-9, -INF, -INF])

    plain = least(np.ones(5), [1, 0, 1, 0, 0])
    odd = least(10.0 ** rng.integers(-5, 6, 5), np.zeros(5))
    assert odd.success
    assert odd.fun == pytest.approx(plain.fun)


@pytest.mark.parametrize("order", [1, 2])
def test_a_trace_species_has_its_own_digits(order):
    energies = np.array([0, 1, 45.0])

    def gibbs(x):
        return entropy(x) + energies @ x

    result = solve(gibbs, np.sum, 1, 1, np.ones(3), order, 1e-30)
    assert result.success
    assert_allclose(result.x, np.exp(-energies) / np.exp(-energies).sum(), rtol=1e-3)


@orders
def test_circles_that_all_start_at_one_point(order):
    """Two in a square; x holds their centres and then the radius."""

    def rows(x):
        gap = np.sum((x[:2] - x[2:4]) ** 2) - 4 * x[4] ** 2
        return np.r_[gap, x[:4] - x[4], 1 - x[:4] - x[4]]

    result = solve(lambda x: -x[4], rows, 0, INF, np.zeros(5), order, 0, 1)
    assert result.success
    assert result.fun == pytest.approx(-1 / (2 + 2**0.5))


@orders
def test_no_verdict_on_infinity_at_an_infeasible_point(order):
    result = solve(lambda x: -x[0], np.prod, -INF, -1, [1, 1], order, [-INF, 0])
    assert not result.success
    assert result.status not in (4, 6) or result.constr_violation < 1e-5


@orders
def test_a_start_at_the_answer_takes_no_search(order):
    points = np.random.default_rng(0).normal(size=(20, 2))

    def outside(x):
        return np.sum((points - x[:2]) ** 2, axis=1) - x[2]

    first = solve(lambda x: x[2], outside, -INF, 0, np.zeros(3), order)
    again = solve(lambda x: x[2], outside, -INF, 0, first.x, order)
    assert_solved(again, first.x, 1e-7)
    assert again.nit <= 2
