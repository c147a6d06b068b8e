"""Every form and option with constraints, held to all of the optimality conditions."""

import tracemalloc

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, Recorded, in_form, in_units, run
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

from trustlift import trust_pg2

forms = pytest.mark.parametrize("form", ["hess", "hessp", "jac", "fun"])


def ball(form, lower=-np.inf, unit=1.0, factor=1.0):
    """factor·‖x/unit‖² ≤ factor, with as many derivatives as f has."""
    given = {"jac": lambda x: 2 * factor * x / unit**2}

    def hess(x, v):
        H = sparse.diags_array(2 * factor * v[0] / unit**2 * np.ones(x.size))
        return aslinearoperator(H) if form == "hessp" else H

    given = {"fun": {}, "jac": given}.get(form, given | {"hess": hess})
    return NonlinearConstraint(
        lambda x: factor * np.sum((x / unit) ** 2), factor * lower, factor, **given
    )


def indefinite(seed, n):
    rng = np.random.default_rng(seed)
    H, g = rng.standard_normal((n, n)), rng.standard_normal(n)
    H += H.T
    problem = {
        "fun": lambda x: x @ (H @ x / 2 + g),
        "jac": lambda x: H @ x + g,
        "hess": lambda x: H,
    }
    return problem, rng.standard_normal((3, n)), rng.uniform(-1, 1, n)


def assert_second_order_point(result, problem, A):
    x, ((of_ball,), of_rows, of_bounds) = result.x, result.v
    normals = np.vstack([2 * x, A, np.eye(x.size)])
    v = np.r_[of_ball, of_rows, of_bounds]
    c = np.r_[x @ x, A @ x, x]
    lower = np.r_[-np.inf, 0, -0.1, -np.inf, np.full(x.size, -0.4)]
    upper = np.r_[1, 0, 0.1, 0.2, np.full(x.size, np.inf)]
    assert result.success, result.message
    assert_allclose(problem["jac"](x) + v @ normals, 0, atol=1e-5)
    assert_allclose(c, np.clip(c, lower, upper), atol=1e-9)
    assert_allclose(c[v > 1e-6], upper[v > 1e-6], atol=1e-8)
    assert_allclose(c[v < -1e-6], lower[v < -1e-6], atol=1e-8)
    Z = null_space(normals[np.minimum(c - lower, upper - c) < 1e-8])
    W = problem["hess"](x) + 2 * of_ball * np.eye(x.size)
    assert np.linalg.eigvalsh(Z.T @ W @ Z).min(initial=0) > -1e-6


def solve_indefinite(seed, n, form, **options):
    problem, A, x0 = indefinite(seed, n)
    stored = sparse.csr_array(A) if seed % 2 else A
    rows = LinearConstraint(stored, [0, -0.1, -np.inf], [0, 0.1, 0.2])
    recorded = Recorded(problem, form)
    limits = {"constraints": [ball(form), rows], "bounds": Bounds(-0.4, np.inf)}
    result = run(recorded.functions | limits, x0, **options)
    assert_second_order_point(result, problem, A)
    assert min(np.min(each) for each in recorded.points.values()) >= -0.4
    return result


@forms
@pytest.mark.parametrize("seed", range(10))
def test_nonconvex_problems_end_at_second_order_points(seed, form):
    solve_indefinite(seed, 3 + seed, form)


@iterations
@pytest.mark.parametrize(("n", "form"), [(6, "jac"), (6, "hess"), (120, "hessp")])
def test_every_acceleration(n, form, acceleration):
    solve_indefinite(0, n, form, acceleration=acceleration)


@pytest.mark.parametrize("form", ["hess", "jac"])
def test_beyond_the_dense_limit(form):
    solve_indefinite(1, 110, form)


@pytest.mark.parametrize(
    "options",
    [{"x_scale": 2.0}, {"M": [1, 2, 3, 4]}, {"gtol": 1e-9}, {"inexact": False}],
)
def test_other_options(options):
    solve_indefinite(2, 4, "hess", **options)


@forms
@pytest.mark.parametrize("seed", range(4))
def test_powers_of_two_change_no_iterate(seed, form):
    problem, _, x0 = indefinite(seed, 4)
    unit = 2.0 ** np.random.default_rng(seed).integers(-12, 13, 4)
    plain = run(problem | {"constraints": ball(form, 1)}, x0, form, return_all=True)
    scaled = in_units(problem, unit, 2.0**-20) | {
        "constraints": ball(form, 1, unit, 2.0**14)
    }
    scaled = run(scaled, x0 * unit, form, return_all=True)
    assert scaled.success
    assert_array_equal(scaled.allvecs / unit, plain.allvecs)


def test_a_given_scale_does_not_hold_a_far_answer_back():
    problem = {
        "fun": lambda x: np.sum((x - 1e7) ** 2),
        "jac": lambda x: 2 * (x - 1e7),
        "constraints": LinearConstraint([1, -1], 2, 2),
    }
    result = run(problem, [0, 0], x_scale=1.0)
    assert result.success
    assert_allclose(result.x, [1e7 + 1, 1e7 - 1], rtol=1e-12)


def test_a_jacobian_that_is_an_operator_is_refused():
    rows = NonlinearConstraint(
        np.sum, 1, 1, lambda x: aslinearoperator(np.ones((1, 2)))
    )
    with pytest.raises(ValueError, match="jac of constraints must have entries"):
        run(ROSENBROCK | {"constraints": rows}, [0, 0])


def test_multipliers_are_those_of_trust_constr():
    problem = {
        "fun": lambda x: np.sum((x - [2, 2, -1]) ** 2),
        "jac": lambda x: 2 * (x - [2, 2, -1]),
        "hess": lambda x: 2 * np.eye(3),
        "constraints": [ball("hess"), LinearConstraint([[1, -1, 0]], 0.5, np.inf)],
        "bounds": Bounds([-9, -9, 0], 9),
        "x0": [0.5, -0.1, 0.1],
    }
    theirs = minimize(method="trust-constr", tol=1e-12, **problem)
    ours = minimize(method=trust_pg2, **problem)
    for v, expected in zip(ours.v, theirs.v, strict=True):
        assert_allclose(v, expected, atol=1e-3)


def test_gtol_bounds_the_gradient_of_the_lagrangian_and_the_violation():
    result = run(ROSENBROCK | {"constraints": ball("jac")}, [-1.2, 1], "jac", tol=1e-4)
    assert result.success
    assert np.linalg.norm(result.jac + 2 * result.v[0] * result.x) < 1e-4
    assert result.constr_violation == max(result.x @ result.x - 1, 0) < 1e-4


def test_the_callback_and_the_table_show_f_and_the_violation(capsys):
    seen = []
    problem = ROSENBROCK | {
        "constraints": ball("hess"),
        "callback": lambda intermediate_result: seen.append(intermediate_result),
    }
    result = run(problem, [-3, 2], disp=True)
    assert "violation" in capsys.readouterr().out
    assert len(seen) == result.nit
    for state in seen:
        assert state.fun == ROSENBROCK["fun"](state.x)
        assert state.constr_violation == pytest.approx(max(state.x @ state.x - 1, 0))


@forms
@pytest.mark.parametrize("limit", [0, 1, 2, 5])
@pytest.mark.parametrize("budget", ["maxiter", "maxfun"])
def test_budgets(budget, limit, form):
    problem = Recorded(ROSENBROCK, form)
    result = run(
        problem.functions | {"constraints": ball(form)}, [-3, 2], **{budget: limit}
    )
    assert result.status == 1
    assert result.nfev == len(problem.points["fun"])
    assert {"maxiter": result.nit, "maxfun": result.nfev}[budget] <= limit


def test_a_constraint_that_is_not_finite_at_the_start_is_named():
    broken = {"type": "eq", "fun": lambda x: [0, np.nan]}
    result = run(ROSENBROCK | {"constraints": [broken]}, [0, 0])
    assert result.status == 3
    assert "row 1 of constraints[0]" in result.message


@forms
def test_unbounded_along_a_constraint(form):
    slope = {"fun": np.sum, "jac": np.ones_like, "hess": lambda x: np.zeros((2, 2))}
    problem = in_form(slope, form) | {"constraints": LinearConstraint([1, -1], 0, 0)}
    assert run(problem, [1, 2]).status == 4


def test_a_dense_row_takes_memory_linear_in_n():
    n = 5000
    d = np.linspace(1, 3, n)
    problem = {
        "fun": lambda x: d @ x**2 / 2,
        "jac": lambda x: d * x,
        "hess": lambda x: sparse.diags_array(d),
        "constraints": LinearConstraint(np.ones(n), 1, 1),
    }
    tracemalloc.start()
    result = run(problem, np.zeros(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert_allclose(result.x, 1 / d / np.sum(1 / d), rtol=1e-6)
    assert peak < 400 * 8 * n
