"""`keep_feasible`: f is never called beyond such a row."""

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import run
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, nnls

from trustlift._linalg.least_move import least_move

INF = np.inf
orders = pytest.mark.parametrize("order", [0, 1, 2])


def guarded(allowed, order, *functions):
    def guard(function):
        def inside(x):
            assert allowed(x), x
            return function(x)

        return inside

    names = ["fun", "jac", "hess"][: order + 1]
    return dict(zip(names, map(guard, functions), strict=False))


def disc(order, lower=-INF, upper=1.0):
    derivatives = [lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(x.size)][:order]
    return NonlinearConstraint(
        lambda x: x @ x, lower, upper, *derivatives, keep_feasible=True
    )


def towards(aim):
    return (
        lambda x: np.sum((x - aim) ** 2),
        lambda x: 2 * (x - aim),
        lambda x: 2 * np.eye(x.size),
    )


def dome(weight, power, aim):
    """A bowl, and a power of the gap to the unit circle."""
    f, g, H = towards(aim)

    def term(x, order):
        factor = np.prod(power - np.arange(order))
        with np.errstate(divide="ignore"):
            return weight * factor * (1 - x @ x) ** (power - order)

    def hess(x):
        with np.errstate(invalid="ignore"):
            return H(x) + 4 * term(x, 2) * np.outer(x, x) - 2 * term(x, 1) * np.eye(2)

    def jac(x):
        with np.errstate(invalid="ignore"):
            return g(x) - 2 * term(x, 1) * x

    return lambda x: f(x) + term(x, 0), jac, hess


@orders
@iterations
@pytest.mark.parametrize("x0", [[0, 0], [0, -1], [-0.6, 0.3]])
def test_a_solution_on_a_curved_limit(x0, acceleration, order):
    problem = guarded(lambda x: x @ x <= 1, order, *towards([3, 4]))
    result = run(problem | {"constraints": disc(order)}, x0, acceleration=acceleration)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], rtol=1e-8)
    assert_allclose(result.v[0], 4, rtol=1e-7)
    assert_allclose(result.hess_inv, np.outer([0.8, -0.6], [0.08, -0.06]), atol=1e-5)


@orders
@pytest.mark.parametrize("x0", [[0, 0], [1, 0]])
def test_f_ends_at_the_limit_as_a_power_of_the_gap(x0, order):
    problem = guarded(lambda x: x @ x <= 1, order, *dome(1, 1.5, [2, 1]))
    result = run(problem | {"constraints": disc(order)}, x0, rng=0)
    assert result.success
    assert_allclose(result.x, np.array([2, 1]) / 5**0.5, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("x0", [[0, 0], [1, 0]])
def test_a_steep_way_off_the_limit_is_taken(x0, order):
    # At (cos t, 0), the slope 2(cos t − 2) + w·cot t vanishes for t near w / 2.
    problem = guarded(lambda x: x @ x <= 1, order, *dome(-2e-3, 0.5, [2, 0]))
    result = run(problem | {"constraints": disc(order)}, x0)
    assert result.success
    assert_allclose(1 - result.x @ result.x, 1e-6, rtol=1e-2)


@orders
def test_the_outside_of_a_disc_with_an_equality_that_is_violated(order):
    problem = guarded(lambda x: x @ x >= 1, order, *towards([0.1, 0, 0]))
    plane = LinearConstraint([0, 0, 1], 0.6, 0.6)
    result = run(problem | {"constraints": [disc(order, 1, INF), plane]}, [-2, 1, -3])
    assert result.success
    assert_allclose(result.x, [0.8, 0, 0.6], atol=1e-6)


@orders
@pytest.mark.parametrize("x0", [[0.1, 0.2], [0, 0], [0.3, 0]])
def test_a_vertex_of_a_row_and_a_bound_from_a_start_within_rounding(x0, order):
    problem = guarded(lambda x: x[1] + x[0] <= 0.3, order, *towards([-1, 2]))
    row = LinearConstraint([1, 1], ub=0.3, keep_feasible=True)
    result = run(problem | {"constraints": row, "bounds": [(0, None)] * 2}, x0)
    assert result.success
    assert_allclose(result.x, [0, 0.3], rtol=1e-13)


def test_rows_that_all_hold_at_the_start():
    problem = guarded(
        lambda x: (np.diff(x) >= 0).all(), 0, *towards([1, 3, 2, 5, 0, 7])
    )
    rising = LinearConstraint(np.diff(np.eye(6), axis=0), 0, keep_feasible=True)
    result = run(problem | {"constraints": rising}, np.zeros(6))
    assert result.success
    assert_allclose(result.x, [1, 2.5, 2.5, 2.5, 2.5, 7], atol=1e-6)


def test_a_long_chain_of_sparse_rows():
    def links(x):
        return x[1:] ** 2 + x[:-1] ** 2

    def solve(keep):
        pattern = sparse.eye(n - 1, n) + sparse.eye(n - 1, n, 1)
        rows = NonlinearConstraint(
            links, -INF, 1, keep_feasible=keep, finite_diff_jac_sparsity=pattern
        )
        allowed = (lambda x: (links(x) <= 1).all()) if keep else (lambda x: True)
        problem = guarded(allowed, 1, *towards(np.linspace(0, 2, n)))
        return run(problem | {"constraints": rows}, np.full(n, 0.5), rng=0)

    n = 600
    kept, free = solve(True), solve(False)
    assert kept.success
    assert_allclose(kept.fun, free.fun, rtol=1e-11)


def test_only_the_flagged_rows_are_kept_and_a_start_beyond_one_is_named():
    def problem(keep):
        rows = NonlinearConstraint(lambda x: x, -INF, 1, keep_feasible=keep)
        both = [LinearConstraint([1, 1], ub=9), rows]
        return guarded(lambda x: x[0] <= 1, 0, *towards([2, 2])) | {"constraints": both}

    assert_allclose(run(problem([True, False]), [0, 3]).x, 1)
    with pytest.raises(ValueError, match=r"x0 violates row 1 of constraints\[1\]"):
        run(problem(True), [0, 1 + 1e-9])


def test_maxfun_counts_the_points_that_stand_in_for_others():
    calls = []
    problem = {"fun": lambda x: calls.append(x) or x[0], "constraints": disc(0)}
    result = run(problem, [0, 1], maxfun=25)
    assert result.status == 1
    assert result.nfev == len(calls) <= 25


@pytest.mark.parametrize("seed", range(10))
def test_the_least_move_against_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    G = rng.standard_normal((5, 8))
    needs = np.append(1.0, rng.standard_normal(4))
    # Lawson and Hanson's reduction of the least distance problem.
    E, target = np.vstack([G.T, needs]), np.eye(9)[8]
    residual = E @ nnls(E, target)[0] - target
    move = least_move(G, needs, np.zeros(5, bool))
    assert_allclose(move, -residual[:8] / residual[8], atol=1e-8)
    assert least_move(np.vstack([G, -G]), np.ones(10), np.zeros(10, bool)) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_smallest_circle_around_many_points(seed):
    points = np.random.default_rng(seed).normal(size=(25, 2))

    def solve(keep):
        rows = NonlinearConstraint(
            lambda x: x[2] - ((points - x[:2]) ** 2).sum(axis=1),
            0,
            INF,
            lambda x: np.c_[2 * (points - x[:2]), np.ones(25)],
            keep_feasible=keep,
        )
        problem = {
            "fun": lambda x: x[2],
            "jac": lambda x: [0, 0, 1],
            "constraints": rows,
        }
        return run(problem, [5, 5, ((points - 5) ** 2).sum(axis=1).max() + 10])

    kept, free = solve(True), solve(False)
    assert (kept.success, kept.nfev < 30) == (True, True)
    assert_allclose(kept.fun, free.fun, rtol=1e-11)
