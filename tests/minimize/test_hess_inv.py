"""`hess_inv` is the inverse of the true Hessian, or says that there is none."""

import pickle

import numpy as np
import pytest
from marks import constraints
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, in_units, run
from scipy.optimize import BFGS, rosen_hess
from scipy.special import expit

forms = pytest.mark.parametrize(
    "form", ["hess", "sparse", "operator", "hessp", "jac", "fun"]
)


@constraints
@forms
@pytest.mark.parametrize(
    "options", [{}, {"gtol": 1e-3}, {"acceleration": None}, {"M": [1, 2, 3]}]
)
def test_it_is_accurate_in_any_units(options, form, constraint):
    unit = np.ones(3) if options.keys() & {"gtol", "M"} else np.array([1e-6, 1, 1e6])
    if "M" in options and constraint == "active":
        options = {"M": [*options["M"], 1]}
    result = run(
        in_units(ROSENBROCK, unit, constant=3),
        (0.9999 if "acceleration" in options else 0.9) * unit,
        form,
        constraint=constraint,
        **options,
    )
    expected = np.linalg.inv(rosen_hess(result.x / unit)) * np.outer(unit, unit)
    assert result.success
    rough = form == "fun" or (form == "jac" and constraint == "active")
    assert_allclose(result.hess_inv, expected, rtol=1e-4 if rough else 1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(result.hess_inv)), result.hess_inv)


def test_it_is_not_the_quasi_newton_model():
    result = run(ROSENBROCK | {"hess": BFGS()}, [-1.2, 1])
    assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(result.x)), rtol=1e-6)
    assert pickle.loads(pickle.dumps(result)).keys() == result.keys()


@pytest.mark.parametrize("form", ["hess", "sparse", "hessp", "jac"])
def test_the_option(form):
    assert "hess_inv" not in run(ROSENBROCK, [0.9, 0.9], form, hess_inv=False)
    assert "hess_inv" not in run(ROSENBROCK, np.full(150, 0.9), form)
    result = run(ROSENBROCK, np.full(150, 0.9), form, hess_inv=True)
    assert_allclose(result.hess_inv @ rosen_hess(result.x), np.eye(150), atol=1e-6)


@constraints
@forms
def test_it_covers_the_free_variables(form, constraint):
    bounds = [(None, None), (None, 0.5), (None, None)]
    result = run(
        ROSENBROCK | {"bounds": bounds}, np.zeros(3), form, constraint=constraint
    )
    free, expected = np.ix_([0, 2], [0, 2]), np.zeros((3, 3))
    expected[free] = np.linalg.inv(rosen_hess(result.x)[free])
    assert_allclose(result.hess_inv, expected, rtol=1e-5, atol=1e-9)


@constraints
@forms
@pytest.mark.parametrize("unit", [1, 1e5])
def test_variables_that_are_not_identified_have_no_finite_variance(
    unit, form, constraint
):
    A = np.array([[1.0, 0.3, 0, 0], [0, 0, 2, 0]])
    problem = {
        "fun": lambda x: np.sum(np.cosh(A @ x - 1)),
        "jac": lambda x: A.T @ np.sinh(A @ x - 1),
        "hess": lambda x: A.T * np.cosh(A @ x - 1) @ A,
    }
    result = run(
        in_units(problem, np.array([unit, 1, 1, 1])),
        np.zeros(4),
        form,
        constraint=constraint,
    )
    assert result.success
    assert_allclose(
        np.sqrt(np.diag(result.hess_inv)), [np.inf, np.inf, 0.5, np.inf], rtol=1e-5
    )
    assert np.isnan(result.hess_inv[0, 1])


@constraints
@pytest.mark.parametrize("form", ["hess", "jac", "fun"])
def test_a_mean_that_is_far_larger_than_its_deviation(form, constraint):
    data = np.random.default_rng(0).normal(3e5, 2e-3, 400)

    def jac(v):
        z = (data - v[0]) / v[1]
        return np.array([-z.sum(), (1 - z * z).sum()]) / v[1]

    def hess(v):
        z = (data - v[0]) / v[1]
        return (
            np.array([[400, 2 * z.sum()], [2 * z.sum(), (3 * z * z - 1).sum()]])
            / v[1] ** 2
        )

    problem = {
        "fun": lambda v: np.sum(np.log(v[1]) + ((data - v[0]) / v[1]) ** 2 / 2),
        "jac": jac,
        "hess": hess,
        "bounds": [(None, None), (1e-9, None)],
    }
    result = run(problem, [3e5, 1], form, constraint=constraint)
    assert result.success
    assert result.nit < (100 if constraint == "active" else 50)
    assert_allclose(
        np.diag(result.hess_inv),
        data.var() / np.array([400, 800]),
        rtol=1e-3 if constraint == "active" else 1e-4,
    )


def test_a_vanished_peak_does_not_spoil_the_other_errors():
    """Its height has a row of about 1e-60, but a diagonal of the square of that."""
    t = np.linspace(0, 1, 20)

    def parts(v):
        gap = v[2] - t
        peak = np.exp(-gap * gap)
        J = np.array([np.ones(20), peak, -2 * gap * peak * v[1]])
        return v[0] + v[1] * peak - t, J, gap, peak

    def hess(v):
        r, J, gap, peak = parts(v)
        mixed, bend = -2 * (r * gap) @ peak, v[1] * (r * (4 * gap * gap - 2)) @ peak
        return J @ J.T + [[0, 0, 0], [0, 0, mixed], [0, mixed, bend]]

    fit = {
        "fun": lambda v: np.sum(parts(v)[0] ** 2) / 2,
        "jac": lambda v: parts(v)[1] @ parts(v)[0],
        "hess": hess,
    }
    result = run(fit, [0.5, 1, 13], gtol=1e-8)
    assert result.hess_inv[0, 0] == pytest.approx(1 / 20)
    assert result.hess_inv[1, 1] == np.inf


@constraints
@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize("seed", range(4))
def test_an_intercept_beside_a_calendar_year(seed, form, constraint):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(200), rng.normal(2005, 6, 200), rng.lognormal(10, 0.5, 200)]
    y = rng.random(200) < expit(X @ [-201, 0.1, 2e-5])
    logit = {
        "fun": lambda v: np.sum(np.logaddexp(0, X @ v) - y * (X @ v)),
        "jac": lambda v: (expit(X @ v) - y) @ X,
    }
    result = run(logit, [0, 0, 0], form, constraint=constraint)
    p = expit(X @ result.x)
    covariance = np.linalg.inv(X.T * (p * (1 - p)) @ X)
    assert_allclose(result.hess_inv.diagonal(), covariance.diagonal(), rtol=2e-4)


@constraints
@pytest.mark.parametrize("successes", [20, 120, 10_020])
def test_a_share_close_to_one(successes, constraint):
    binomial = {
        "fun": lambda p: -successes * np.log(p[0]) - 3 * np.log(1 - p[0]),
        "jac": lambda p: 3 / (1 - p) - successes / p,
        "bounds": [(1e-12, 1 - 1e-12)],
    }
    result, total = run(binomial, [0.5], constraint=constraint), successes + 3
    accuracy = 1e-4 if constraint == "active" else 1e-6
    assert result.hess_inv[0, 0] == pytest.approx(3 * successes / total**3, accuracy, 0)
