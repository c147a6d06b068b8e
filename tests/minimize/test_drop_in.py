"""`trust_pg2` follows the calling conventions of `scipy.optimize.minimize`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, Recorded, in_form, run
from scipy import optimize, sparse
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp, softmax

from trustlift import baselines, classify_trs, solve_trs, trust_pg2

X0 = [-1.2, 1.0, 0.5]
BUFFER = np.empty(3)


def both(x):
    return rosen(x), rosen_der(x)


def spoiling(function):
    """Reuses one output buffer, and overwrites its arguments."""

    def spoil(*args):
        result = function(*args)
        for each in args:
            each[:] = np.nan
        if np.ndim(result) == 1:
            BUFFER[:] = result
            return BUFFER
        return result

    return spoil


CHANGES = {
    "hess": {},
    "both": {"hessp": rosen_hess_prod},
    "hessp": {"hess": None, "hessp": rosen_hess_prod},
    "hessp over a scheme": {"hess": "2-point", "hessp": rosen_hess_prod},
    "neither": {"hess": None},
    **{scheme: {"hess": scheme} for scheme in ("2-point", "3-point", "cs")},
    "BFGS": {"hess": optimize.BFGS()},
    "SR1": {"hess": optimize.SR1()},
    "list": {"hess": lambda x: rosen_hess(x).tolist()},
    "np.matrix": {"hess": lambda x: sparse.csr_matrix(rosen_hess(x)).todense()},
    "dia": {"hess": lambda x: sparse.dia_matrix(rosen_hess(x))},
    "coo": {"hess": lambda x: sparse.coo_array(rosen_hess(x))},
    "operator": {"hess": lambda x: aslinearoperator(rosen_hess(x))},
    "pandas": {
        "jac": lambda x: pd.Series(rosen_der(x)),
        "hess": lambda x: pd.DataFrame(rosen_hess(x)),
    },
    "columns": {
        "fun": lambda x: np.array([[rosen(x)]]),
        "jac": lambda x: rosen_der(x)[:, None],
    },
    "jac=True": {"fun": both, "jac": True},
    "jac=True alone": {"fun": both, "jac": True, "hess": None},
    "jac=None": {"jac": None},
    "jac='2-point' alone": {"jac": "2-point", "hess": None},
    "jac=None, BFGS": {"jac": None, "hess": optimize.BFGS()},
    "spoiling": {name: spoiling(f) for name, f in ROSENBROCK.items()},
    "spoiling hessp": {
        "jac": spoiling(rosen_der),
        "hess": None,
        "hessp": spoiling(rosen_hess_prod),
    },
    "spoiling jac alone": {"jac": spoiling(rosen_der), "hess": None},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_every_form_of_derivative_meets_gtol_and_is_counted(change):
    problem = Recorded(ROSENBROCK | change)
    result = run(problem.functions, X0, tol=1e-8)
    calls = {
        name: len(problem.points[name]) for name in ("fun", "jac", "hess", "hessp")
    }
    assert result.success
    assert np.linalg.norm(rosen_der(result.x)) < 1e-8
    assert result.nfev == calls["fun"]
    assert result.njev == calls["jac"] or change.get("jac") is True
    assert result.nhev == calls["hess"] + calls["hessp"]


def test_a_direct_call_with_jac_true():
    assert_allclose(trust_pg2(both, X0, jac=True, gtol=1e-8).x, 1)


@pytest.mark.parametrize(
    "x0", [[3, 4], (3.0, 4.0), pd.Series([3, 4]), np.arange(3.0, 5, 0.5)[::2]]
)
@pytest.mark.parametrize("args", [2.0, (2.0,)])
def test_args_and_forms_of_x0(args, x0):
    before = np.array(x0)
    result = minimize(
        lambda x, c: np.sum((x - c) ** 2) / 2,
        x0,
        args,
        trust_pg2,
        jac=lambda x, c: x - c,
        hessp=lambda x, p, c: p,
    )
    assert_allclose(result.x, [2, 2])
    assert_array_equal(x0, before)


def test_a_scalar_problem():
    problem = {
        "fun": lambda x: (x - 1) ** 2,
        "jac": lambda x: 2 * x[0] - 2,
        "hess": lambda x: 2,
    }
    assert_allclose(run(problem, 5).x, [1])


def test_gtol_wins_over_tol():
    assert run(ROSENBROCK, X0, tol=1e-12, gtol=1e9, curvature_tol=1e9).nit == 0


@pytest.mark.parametrize(
    ("method", "form"), [("trust-exact", "hess"), ("trust-ncg", "hessp")]
)
@pytest.mark.parametrize("maxiter", [3, 500])
def test_fields_and_statuses_are_scipys(maxiter, method, form):
    options = {"maxiter": maxiter, "return_all": True}
    theirs = minimize(
        x0=X0, method=method, options=options, **in_form(ROSENBROCK, form)
    )
    ours = run(ROSENBROCK, X0, form, **options)
    assert set(ours) == set(theirs) | {
        "min_curvature",
        "trust_radius",
        "factorized",
        "active_mask",
        "hess_inv",
    }
    assert (ours.status, ours.success, ours.message) == (
        theirs.status,
        theirs.success,
        theirs.message,
    )
    assert_array_equal(ours.allvecs[0], X0)
    assert_array_equal(ours.allvecs[-1], ours.x)
    if form == "hess":
        assert_array_equal(ours.hess, rosen_hess(ours.x))


def test_both_callback_signatures():
    points, states = [], []

    def old(xk):
        points.append(xk.copy())
        xk[:] = np.nan

    def new(intermediate_result):
        states.append(intermediate_result)

    results = [run(ROSENBROCK | {"callback": each}, X0) for each in (old, new)]
    assert [state.nit for state in states] == list(range(1, results[0].nit + 1))
    assert results[0].nhev == results[1].nhev
    for x, state in zip(points, states, strict=True):
        assert_array_equal(state.x, x)
        assert state.fun == rosen(x)
        assert_array_equal(state.jac, rosen_der(x))
        assert_array_equal(state.hess, rosen_hess(x))
        assert state.trust_radius > 0
        assert state.optimality == pytest.approx(np.linalg.norm(rosen_der(x)))
        assert state.nfev > state.nit


def test_stop_iteration_gives_status_99():
    def stop(xk):
        raise StopIteration

    result = run(ROSENBROCK | {"callback": stop}, X0)
    assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_other_options_and_future_keywords():
    assert run(ROSENBROCK, X0, workers=map, subproblem_maxiter=25, maxiter=1e3).success
    with pytest.warns(
        optimize.OptimizeWarning, match="Unknown solver options: xtoll"
    ) as caught:
        assert trust_pg2(rosen, X0, xtoll=1).success
    with pytest.warns(optimize.OptimizeWarning) as caught:
        minimize(rosen, X0, method=trust_pg2, options={"xtoll": 1})
    assert caught[0].filename == __file__


def test_disp_prints_a_live_table(capsys):
    printed = []
    watching = ROSENBROCK | {
        "callback": lambda x: printed.append(capsys.readouterr().out)
    }
    run(watching, X0, disp=True)
    assert printed[0].split()[:2] == ["iter", "f"]
    assert printed[4].split()[0] == "5"
    assert "terminated successfully" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="Maximum number") as caught:
        minimize(rosen, X0, method=trust_pg2, options={"disp": True, "maxiter": 1})
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "free",
    [
        {"bounds": [(None, None), (-np.inf, np.inf), (None, np.inf)]},
        {"bounds": optimize.Bounds()},
        {"constraints": []},
        {"constraints": None},
        {"constraints": optimize.LinearConstraint(np.eye(3))},
    ],
)
def test_restrictions_that_restrict_nothing(free):
    assert run(ROSENBROCK | free, X0).success


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": {"fun": sum}}, "constraints has no 'type'"),
        ({"fun": lambda x: x}, "value of fun must be a scalar"),
        ({"fun": lambda x: None}, "value of fun must hold real numbers"),
        ({"fun": lambda x: 1j}, "value of fun must be real"),
        ({"jac": lambda x: x[:2]}, r"value of jac must have shape \(3,\)"),
        ({"hess": lambda x: np.eye(2)}, r"hess must have shape \(3, 3\)"),
        ({"hess": lambda x: np.triu(rosen_hess(x))}, "hess is not symmetric"),
        ({"hess": np.eye(3)}, "hess must be callable"),
        ({"hess": "4-point"}, "hess must be callable"),
        ({"hess": "cs", "jac": lambda x: rosen_der(x.real)}, "hess='cs' needs"),
        (
            {"hess": None, "hessp": lambda x, p: p[:2]},
            "product with hessp must have shape",
        ),
        (
            {"hess": None, "hessp": lambda x, p: np.triu(rosen_hess(x)) @ p},
            "hessp is not symmetric",
        ),
        ({"callback": 1}, "callback must be callable"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        run(ROSENBROCK | change, X0)


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_a_hessian_that_loses_its_symmetry_at_few_points(form):
    spoilt = []

    def hess(x):
        spoilt.append(-0.2 < x[0] < 0.2)
        return np.triu(rosen_hess(x)) if spoilt[-1] else rosen_hess(x)

    given = {"hess": hess, "hessp": lambda x, p: hess(x) @ p}[form]
    result = minimize(rosen, X0, jac=rosen_der, method=trust_pg2, **{form: given})
    assert any(spoilt)
    assert result.success
    assert_allclose(result.x, 1)


@pytest.mark.parametrize("x0", [[], [np.nan, 1], [1j, 1]])
def test_bad_x0(x0):
    with pytest.raises(ValueError, match=r"^x0"):
        run(ROSENBROCK, x0)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("gtol", -1),
        ("tol", np.nan),
        ("curvature_tol", -1),
        ("maxiter", -1),
        ("initial_trust_radius", 0),
        ("max_trust_radius", 0.5),
        ("eta", 0.25),
        ("acceleration", "yes"),
        ("max_vectors", 5),
        ("rng", "seed"),
        ("x_scale", [1, 0, 1]),
        ("x_scale", [1, 1]),
        ("x_scale", "yes"),
        ("hess_inv", "yes"),
        ("workers", "all"),
        ("subproblem", "exact"),
        ("M", [1, -1, 1]),
        ("Minv", lambda x: -np.eye(3)),
    ],
)
def test_options_out_of_range(option, value):
    with pytest.raises(ValueError, match=rf"^{option} "):
        run(ROSENBROCK, X0, **{option: value})


WAVY = {
    "fun": lambda x: np.sum(x**2 / 10 - np.cos(2 * x)),
    "jac": lambda x: x / 5 + 2 * np.sin(2 * x),
    "hess": lambda x: np.diag(0.2 + 4 * np.cos(2 * x)),
}
LOCAL = {"method": trust_pg2, "jac": WAVY["jac"], "hess": WAVY["hess"]}


def test_inside_basinhopping():
    result = optimize.basinhopping(
        WAVY["fun"], [6, 6], 60, stepsize=3, minimizer_kwargs=LOCAL, seed=0
    )
    assert result.fun == pytest.approx(-2)
    assert result.minimization_failures == 0


def test_inside_dual_annealing():
    box = [(-7, 8)] * 2
    result = optimize.dual_annealing(
        WAVY["fun"], box, maxiter=300, minimizer_kwargs=dict(LOCAL), seed=0
    )
    assert result.fun == pytest.approx(-2)
    assert result.nhev > 0


@pytest.mark.parametrize(
    "nested",
    [
        lambda: solve_trs(np.eye(2), [np.nan, 1]),
        lambda: solve_trs(aslinearoperator(np.full((2, 2), np.nan)), [1, 1]),
        lambda: classify_trs(np.full((2, 2), np.nan), [1, 1], 1.0),
        lambda: baselines.two_stage(np.eye(2), [np.nan, 1]),
        lambda: minimize(rosen, [np.nan, 1], method=trust_pg2),
    ],
)
def test_an_error_from_a_nested_solve_is_not_taken_for_a_status(nested):
    with pytest.raises(ValueError, match="non-finite"):
        minimize(rosen, X0, jac=lambda x: nested(), method=trust_pg2)


def test_a_fractional_maxiter_counts_as_in_scipy():
    theirs = minimize(x0=X0, method="trust-ncg", options={"maxiter": 2.5}, **ROSENBROCK)
    assert run(ROSENBROCK, X0, maxiter=2.5).nit == theirs.nit == 3


def test_a_hessian_that_is_all_rounding_is_not_called_asymmetric():
    A = 5 * np.vstack([np.eye(3), -np.eye(3)])

    def hess(x):
        p = softmax(A @ x)
        rounding = 2e-15 * np.tri(3)
        return A.T * p @ A - np.outer(p @ A, p @ A) + rounding

    result = minimize(
        lambda x: logsumexp(A @ x),
        [30, -10, 5],
        jac=lambda x: softmax(A @ x) @ A,
        hess=hess,
        method=trust_pg2,
    )
    assert result.success
    assert result.fun == pytest.approx(np.log(6))
