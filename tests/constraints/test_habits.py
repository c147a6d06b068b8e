"""Programs that were written for SLSQP or `trust-constr`."""

import pickle

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from problems import run
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from trustlift import trust_pg2

INF = np.inf
DISC = NonlinearConstraint(lambda x: x @ x, -INF, 1)
both_loops = pytest.mark.parametrize("constraints", [(), DISC], ids=["free", "disc"])


def lifted(constraints=DISC):
    return {"fun": lambda x: 100 + rosen(x), "constraints": constraints}


def bowl(x):
    return np.sum((x - [2, -3, 1, 5]) ** 2)


@both_loops
def test_every_option_of_both_methods_is_accepted_in_silence(constraints, capsys):
    slsqp = {"ftol": 1e-12, "iprint": 2, "eps": 1e-7, "finite_diff_rel_step": None}
    trust_constr = {
        "xtol": 1e-9,
        "barrier_tol": 1e-9,
        "sparse_jacobian": True,
        "verbose": 0,
        "finite_diff_rel_step": [1e-7, 1e-6],
        "initial_constr_penalty": 2.0,
        "initial_tr_radius": 0.5,
        "initial_barrier_parameter": 1.0,
        "initial_barrier_tolerance": 1.0,
        "factorization_method": "QRFactorization",
    }
    answer = run(lifted(constraints), [0, 0]).x
    for options in (slsqp, trust_constr):
        result = run(lifted(constraints), [0, 0], **options)
        assert result.success
        assert_allclose(result.x, answer, atol=1e-4)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"ftoll": 1},
        {"ftol": -1},
        {"xtol": -1},
        {"eps": np.inf},
        {"initial_tr_radius": 0},
    ],
    ids=str,
)
def test_a_useless_option_that_scipy_takes_is_named_and_ignored(options):
    with pytest.warns(OptimizeWarning, match=next(iter(options))):
        result = run(lifted(), [0, 0], **options)
    assert result.fun == run(lifted(), [0, 0]).fun


@both_loops
@pytest.mark.parametrize(
    "options",
    [
        {"ftol": "1e-6"},
        {"xtol": [1, 2]},
        {"eps": [1, 2, 3]},
        {"finite_diff_rel_step": "a"},
        {"initial_tr_radius": "a"},
        {"verbose": "a"},
        {"iprint": "a", "disp": True},
        {"max_trust_radius": 2, "initial_tr_radius": 3},
    ],
    ids=str,
)
def test_an_option_that_scipy_refuses_is_an_error(options, constraints):
    with pytest.raises(ValueError, match=next(iter(options))):
        run(lifted(constraints), [0, 0], **options)


def test_steps_that_scipy_would_not_look_at_are_no_error():
    with pytest.warns(OptimizeWarning, match="eps"):
        assert run({"fun": rosen, "jac": rosen_der}, [0, 0], eps=[1, 2, 3]).success


@both_loops
@iterations
@pytest.mark.parametrize("options", [{"ftol": 1e-6}, {"xtol": 1e-3}], ids=str)
def test_ftol_and_xtol_end_a_run_sooner(options, acceleration, constraints):
    problem = lifted(constraints) | {"fun": lambda x: 1 + np.sum(np.cosh(2 * x - 3))}
    full = run(problem, [0, -1], acceleration=acceleration, rng=0)
    short = run(problem, [0, -1], acceleration=acceleration, rng=0, **options)
    assert short.success
    assert short.nfev < full.nfev
    assert short.constr_violation < 1e-13
    assert short.fun - full.fun < 1e-6 * full.fun or "xtol" in options
    assert_allclose(short.x, full.x, atol=2e-3)


@both_loops
def test_ftol_does_not_stop_at_a_saddle(constraints):
    problem = {"fun": lambda x: 5 + x[0] ** 2 + (x[1] ** 2 - 0.5) ** 2}
    result = run(problem | {"constraints": constraints}, [0.5, 0], ftol=1e-3)
    assert result.success
    assert result.fun < 5.01


@both_loops
@pytest.mark.parametrize("option", ["eps", "finite_diff_rel_step"])
def test_the_first_differences_are_no_shorter_than_asked(option, constraints):
    points = []
    problem = {
        "fun": lambda x: points.append(x) or rosen(x),
        "constraints": constraints,
    }
    assert run(problem, [0.5, 0.5], **{option: 1e-3}).success
    assert np.abs(points[1] - 0.5).max() >= 0.999e-3 * (1 if option == "eps" else 0.5)


@both_loops
def test_the_first_radius_under_its_other_name(constraints):
    result = run(lifted(constraints), [0, 0], initial_tr_radius=1e-3, return_all=True)
    assert 0 < np.linalg.norm(result.allvecs[1]) <= 1.0001e-3


@pytest.mark.parametrize(
    ("options", "level"),
    [
        ({"verbose": 1}, 1),
        ({"verbose": 3}, 2),
        ({"verbose": 0, "disp": True}, 1),
        ({"iprint": 0, "disp": True}, 0),
        ({"iprint": 1, "disp": True}, 1),
        ({"iprint": 2, "disp": True}, 2),
    ],
)
def test_what_is_printed(options, level, capsys):
    run(lifted(), [0, 0], maxiter=2, **options)
    printed = capsys.readouterr().out
    assert ("Maximum number of iterations" in printed) == (level >= 1)
    assert ("radius" in printed) == (level >= 2)


@both_loops
@iterations
def test_a_tol_that_is_too_fine_gives_way_and_gtol_gives_up(acceleration, constraints):
    problem = lifted(constraints) | {"fun": lambda x: 1e3 + 77 * rosen(x + 0.1)}
    x0 = [0, 0] if acceleration else [0.9, 0.9001]  # the paper's iteration is slow
    usual = run(problem, x0, acceleration=acceleration)
    lenient = run(problem, x0, tol=1e-30, acceleration=acceleration)
    strict = run(problem, x0, gtol=1e-30, acceleration=acceleration)
    assert lenient.success
    assert "tol is finer" in lenient.message
    assert (strict.status, "gtol" in strict.message) == (2, True)
    for result in (lenient, strict):
        assert_allclose(result.x, usual.x, atol=1e-6)
        assert result.nfev < 5 * usual.nfev


@both_loops
def test_a_tol_that_can_be_met_is(constraints):
    result = run(lifted(constraints), [0, 0], tol=1e-6)
    assert result.message == "Optimization terminated successfully."
    assert np.linalg.norm(result.lagrangian_grad) < 1e-6


def test_tol_does_not_excuse_a_wrong_jac():
    problem = lifted() | {"jac": lambda x: rosen_der(x) + np.array([3, 0])}
    assert not run(problem, [0, 0], tol=1e-8, rng=0).success


MIXED = [
    NonlinearConstraint(lambda x: x[[0, 1]], [0.5, -1], [0.5, 4]),
    {"type": "ineq", "fun": lambda x: [9 - x[2], 3 - x[3]]},
    LinearConstraint([[0, 0, 1, 0, 0], [1, 1, 1, 1, 1]], [0, -INF], [0.25, INF]),
    {"type": "eq", "fun": lambda x: x[4] - 7},
]


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_multipliers_are_laid_out_as_by_slsqp():
    problem = {"fun": lambda x: bowl(x[:4]) + x[4], "constraints": MIXED}
    ours = run(problem, np.zeros(5)).multipliers
    assert_allclose(ours, [-3, 1, 0, 4, 0, 1.5, 4, 0], atol=1e-7)
    theirs = minimize(x0=np.zeros(5), method="SLSQP", **problem)
    assert_allclose(ours, theirs.get("multipliers", ours), atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("constraints", [[], [DISC]], ids=["bounds", "both"])
def test_the_fields_of_trust_constr(constraints):
    problem = {"fun": rosen, "jac": rosen_der, "bounds": Bounds(-1, [0.5, 2])}
    problem["constraints"] = constraints and [
        NonlinearConstraint(lambda x: [x @ x, x[0]], -INF, [0.3, 8])
    ]
    ours = run(problem, [0, 0])
    theirs = minimize(x0=[0, 0], method="trust-constr", tol=1e-12, **problem)
    for name in ("v", "constr"):
        assert list(map(np.shape, ours[name])) == list(map(np.shape, theirs[name]))
        assert_allclose(np.hstack(ours[name]), np.hstack(theirs[name]), atol=1e-3)
    assert_allclose(ours.grad, rosen_der(ours.x))
    assert ours.optimality == np.abs(ours.lagrangian_grad).max() < 1e-7
    assert (ours.niter, len(ours.constr_nfev)) == (ours.nit, len(theirs.constr_nfev))


def test_without_limits_the_fields_are_attributes_that_survive_a_pickle():
    result = run({"fun": rosen, "jac": rosen_der}, [0, 0], maxiter=2)
    result = pickle.loads(pickle.dumps(result))
    assert "optimality" not in repr(result)
    assert result.optimality == np.abs(rosen_der(result.x)).max()
    assert (result.constr, result.multipliers.size) == ([], 0)


@pytest.mark.parametrize("of_f", [False, True])
@pytest.mark.parametrize("of_row", [False, True])
def test_the_multiplier_of_a_fixed_variable_is_right_or_nan(of_row, of_f):
    row = NonlinearConstraint(np.sum, 0, 0, np.ones_like if of_row else "2-point")
    problem = {"fun": lambda x: x @ x, "jac": (lambda x: 2 * x) if of_f else None}
    result = run(problem | {"constraints": row, "bounds": [(1, 1), (-5, 5)]}, [1, 0])
    assert_allclose(result.v[1], [-4 if of_f and of_row else np.nan, 0])


@both_loops
def test_only_a_callback_of_x_and_state_stops_by_returning_true(constraints):
    def of_two(x, state):
        assert_allclose(state.x, x)
        assert state["optimality"] == np.abs(state.lagrangian_grad).max()
        return state.niter == 2

    stopped = run(lifted(constraints) | {"callback": of_two}, [0, 0])
    assert (stopped.status, stopped.nit) == (99, 2)
    for other in (
        lambda x: True,
        lambda intermediate_result: True,
        lambda x, state=None: True,
        lambda *anything: True,
    ):
        assert run(lifted(constraints) | {"callback": other}, [0, 0]).success


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "eq", "fun": lambda x: x.sum() - 1 + 0j},
        {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: 1.0},
        NonlinearConstraint(np.sum, 1, 1, np.ones_like, lambda x, v: np.zeros(4)),
        NonlinearConstraint(lambda x: [x.sum(), np.nan], [1, -INF], [1, INF]),
    ],
    ids=["complex", "scalar jac", "zero hess", "free NaN"],
)
def test_rows_as_people_write_them(constraint):
    result = run({"fun": bowl, "constraints": constraint}, np.zeros(4))
    assert result.success
    assert_allclose(result.x, [1, -4, 0, 4], atol=1e-7)


@pytest.mark.parametrize("given", ["fun", "jac"])
def test_a_nan_is_named_by_its_constraint_and_row(given):
    values = {"fun": lambda x: x, "jac": lambda x: np.eye(3)}
    sound = values[given]
    values[given] = lambda x: (sound(x).T * [1, 1, np.nan]).T
    rows = NonlinearConstraint(lb=0, ub=0, **values)
    problem = {"fun": rosen, "constraints": [DISC, rows]}
    result = minimize(x0=[0.1, 0.2, 0.3], method=trust_pg2, **problem)
    assert result.status == 3
    assert "row 2 of constraints[1]" in result.message


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("x0", [np.full(6, 1 / 6), np.zeros(6), np.eye(6)[0]])
@pytest.mark.parametrize("form", ["bounds", "rows", "kept rows"])
def test_the_most_entropy_of_a_loaded_die(form, x0, order):
    quiet, faces = np.errstate(all="ignore"), np.arange(1, 7)
    moments = LinearConstraint([np.ones(6), faces], [1, 5.5], [1, 5.5])
    signs = LinearConstraint(np.eye(6), 0, keep_feasible=form == "kept rows")
    problem = {
        "fun": quiet(lambda p: p @ np.log(p)),
        "jac": quiet(lambda p: np.log(p) + 1) if order else None,
        "bounds": Bounds(0, 1) if form == "bounds" else None,
        "constraints": [moments] + [signs] * (form != "bounds"),
    }
    result = run(problem, x0, rng=0)
    assert result.success
    assert_allclose(result.fun, -0.953, atol=1e-3)
    # The optimum is geometric.
    assert_allclose(np.diff(np.log(result.x), 2), 0, atol=1e-5)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("dust", [1e-16, -1e-17, 1e-14])
def test_a_start_from_another_solver_with_dust_where_a_row_holds_it(
    dust, linear, order
):
    A, b, aim = np.vstack([np.eye(3), -np.ones(3)]), [0, 0, 0, -5], np.arange(1, 4)
    rows = {"type": "ineq", "fun": lambda x: A @ x - b}
    problem = {
        "fun": lambda x: np.sum((x - aim) ** 2),
        "jac": (lambda x: 2 * (x - aim)) if order else None,
        "constraints": LinearConstraint(A, b) if linear else rows,
    }
    result = run(problem, [dust, 1, 1])
    assert result.success
    assert_allclose(result.x, aim - 1 / 3, rtol=1e-7)
