"""Models on which a verdict is easily wrong, each with its right value."""

import math
from functools import partial

import numpy as np
import pytest
from marks import constraints
from numpy.testing import assert_allclose
from problems import run
from scipy.linalg import hilbert
from scipy.optimize import linprog
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import poisson

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:.*test_hard_cases")
X, COUNTS = np.c_[np.ones(5), [20, 35, 50, 65, 80]], np.array([1, 2, 3, 5, 6])
POISSON = {
    "fun": lambda x: np.sum(np.exp(X @ x) - COUNTS * (X @ x)),
    "jac": lambda x: X.T @ (np.exp(X @ x) - COUNTS),
    "hess": lambda x: X.T * np.exp(X @ x) @ X,
}


@constraints
@pytest.mark.parametrize("form", ["hess", "hessp", "jac", "fun"])
@pytest.mark.parametrize("x0", [(1, 3), (-100, -1), (-20, -3), (0, 3)])
def test_a_convex_likelihood_from_far_starts(x0, form, constraint):
    result = run(POISSON, x0, form, constraint=constraint)
    assert result.success
    assert result.fun == pytest.approx(-6.37412, abs=1e-5)


def test_a_likelihood_whose_infimum_is_a_limit():
    """That of a negative binomial is Poisson's here. On the way to it, cancellation
    fills f with pits, into which about one run in twenty falls.
    """

    def fun(v, y):
        mean, size = np.exp(v[0]), np.exp(-v[1])
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return -np.sum(
            ways
            + size * np.log(size / (size + mean))
            + y * np.log(mean / (size + mean))
        )

    samples = np.random.default_rng(16).binomial(12, 0.4, (20, 150))
    results = [run({"fun": partial(fun, y=y)}, [0, 0]) for y in samples]
    infima = -poisson.logpmf(samples, samples.mean(axis=1, keepdims=True)).sum(axis=1)
    errors = [result.fun for result in results] - infima
    ended = np.isin([result.status for result in results], (0, 6))
    assert np.count_nonzero(ended & (np.abs(errors) < 0.1)) >= 15
    assert np.median(np.abs(errors)) < 1e-3


@pytest.mark.parametrize("form", ["jac", "fun"])
def test_a_likelihood_that_is_unbounded_at_a_finite_point(form):
    collapse = {
        "fun": lambda v: 3 * np.log(v[1]) + 1.5 * (v[0] - 2) ** 2 / v[1] ** 2,
        "jac": lambda v: (
            3 * np.array([v[0] - 2, v[1] - (v[0] - 2) ** 2 / v[1]]) / v[1] ** 2
        ),
    }
    result = run(collapse, [1, 1], form)
    assert not result.success
    assert result.fun < -30  # the deviation has fallen below 1e-4


@pytest.mark.parametrize("form", ["jac", "fun"])
def test_a_mixture_that_starts_with_equal_parts(form):
    data = np.random.default_rng(2).normal(np.repeat([-2, 2], 100), 1)

    def parts(v):
        gap = data - v[1:, None]
        density = np.exp(-gap * gap / 2) / math.sqrt(2 * math.pi)
        return gap, density, np.array([v[0], 1 - v[0]])

    def jac(v):
        gap, density, weights = parts(v)
        share = density / (weights @ density)
        return -np.r_[np.sum(share[0] - share[1]), weights * (share * gap).sum(axis=1)]

    mixture = {
        "fun": lambda v: (
            -np.log(parts(v)[2] @ parts(v)[1]).sum() - 100 * math.log(2 * math.pi)
        ),
        "jac": jac,
        "bounds": [(0, 1), (None, None), (None, None)],
    }
    result = run(mixture, [0.5, data.mean(), data.mean()], form)
    assert result.success
    assert result.fun == pytest.approx(222.66, abs=0.01)


def test_a_wall_is_reached_and_named():
    def fun(v):
        return 1e10 if v.sum() > 1 else (v[0] - 2) ** 2 + (v[1] - 1) ** 2

    result = run({"fun": fun}, [-2, 0.5], rng=0)
    assert (result.status, "fun has a jump" in result.message) == (2, True)
    assert result.x.sum() == pytest.approx(1, abs=0.05)


@constraints
@pytest.mark.parametrize("height", [1, 1000])
def test_a_kink_across_the_axes_is_followed(height, constraint):
    ridge = {
        "fun": lambda x: height * abs(x[0] - x[1]) + 0.1 * (x.sum() - 1) ** 2,
        "jac": lambda x: height * np.sign(x - x[::-1]) + 0.2 * (x.sum() - 1),
    }
    result = run(ridge, [2, -0.3], "jac", constraint=constraint, rng=0)
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-4)


def test_least_absolute_deviations():
    X, solved = np.vander(np.linspace(0, 10 / 3, 40), 2), 0
    for rng in map(np.random.default_rng, range(6)):
        y = X @ [6, 10] + rng.standard_t(2, 40)
        fit = {"fun": lambda v, y=y: abs(y - X @ v).sum()}
        result = run(fit, np.exp(rng.normal(size=2)), rng=0)
        best = -linprog(-y, A_eq=X.T, b_eq=[0, 0], bounds=(-1, 1)).fun
        assert result.fun == pytest.approx(best, rel=1e-6 if result.success else 1e-2)
        solved += result.success
    assert solved >= 5


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda v: abs(v - 1).max(), id="a pyramid"),
        pytest.param(lambda v: np.linalg.norm(v - 1), id="a cone"),
    ],
)
def test_kinks_that_meet_in_a_minimum(fun):
    result = run({"fun": fun}, [0.3, -0.4])
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-6)


def test_a_lasso_without_derivatives():
    rng = np.random.default_rng([0, 8])
    X = rng.normal(size=(20, 4)) + rng.normal(size=(20, 1))
    y = X @ [1, 0, 0, -1] + rng.normal(size=20)
    x0 = rng.normal(size=4)
    result = run({"fun": lambda v: ((X @ v - y) ** 2).sum() + 8 * abs(v).sum()}, x0)
    assert result.success
    slopes, held = 2 * (X @ result.x - y) @ X, abs(result.x) < 1e-9
    assert_allclose(slopes[~held], -8 * np.sign(result.x[~held]), rtol=1e-5)
    assert (abs(slopes[held]) < 8).all()


def test_a_product_of_three_variables_leaves_zero():
    result = run({"fun": lambda v: (v.prod() - 1) ** 2}, [0, 0, 0])
    assert result.success
    assert result.fun < 1e-20


@constraints
def test_a_flat_stretch_in_single_precision(constraint):
    def wood(v):
        a, b, c, d = np.float32(v)
        wells = (
            100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
        )
        return np.float32(wells + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10)

    result = run({"fun": wood}, [-3, -1, -3, -1], constraint=constraint)
    assert result.success
    assert result.fun < 1e-6


def test_no_probe_overflows_a_plain_exponential():
    def fun(v):
        return (v[0] * math.exp(-5 * v[1]) - 1) ** 2 + (v[0] - 2) ** 2

    result = run({"fun": fun}, [0, 1])
    assert result.success
    assert result.fun < 1e-15


@pytest.mark.parametrize("seed", range(40))
def test_a_decay_from_zero_does_not_jump_to_a_plateau(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 30)
    truth = rng.uniform([1, 0.3, 0.1], [5, 2, 1])
    y = truth[0] * np.exp(-truth[1] * t) + truth[2] + 0.05 * rng.standard_normal(30)

    def fun(v):
        return np.sum((v[0] * np.exp(-v[1] * t) + v[2] - y) ** 2)

    result = run({"fun": fun, "bounds": [(0, None)] * 3}, [0, 0, 0])
    assert result.success
    assert result.fun <= fun(truth)


@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize("seed", range(5))
def test_stiff_squared_penalties_are_no_kink(seed, form):
    rng = np.random.default_rng(seed)
    A, c = rng.standard_normal((12, 8)), rng.standard_normal(8)
    Q = A.T @ A / 12
    penalised = {
        "fun": lambda w: (
            w @ Q @ w
            + c @ w
            + 1e7 * ((w.sum() - 1) ** 2 + np.sum(np.minimum(w, 0) ** 2))
        ),
        "jac": lambda w: 2 * Q @ w + c + 2e7 * (w.sum() - 1 + np.minimum(w, 0)),
    }
    result = run(penalised, np.full(8, 1 / 8), form)
    slopes = 2 * Q @ result.x + c
    assert slopes @ result.x - slopes.min() < 1e-5  # the duality gap on the simplex
    assert result.message == "Optimization terminated successfully."


def test_the_hilbert_matrix():
    H = hilbert(20)
    b = H.sum(axis=1)
    result = run(
        {"fun": lambda x: x @ H @ x / 2 - b @ x, "jac": lambda x: H @ x - b},
        np.zeros(20),
    )
    assert result.success
    assert result.fun == pytest.approx(-b.sum() / 2, abs=1e-11)
    assert result.nfev + result.njev < 1000  # it scatters from 230 to 840 near n = 20


@pytest.mark.parametrize("form", ["jac", "fun"])
def test_a_multinomial_logit_does_not_wander_along_its_flat_direction(form):
    rng = np.random.default_rng(0)
    A, Y = rng.standard_normal((100, 3)), np.eye(3)[rng.integers(3, size=100)]

    def fun(w):
        scores = A @ w.reshape(3, 3)
        return logsumexp(scores, axis=1).sum() - np.sum(Y * scores)

    logit = {
        "fun": fun,
        "jac": lambda w: (A.T @ (softmax(A @ w.reshape(3, 3), axis=1) - Y)).ravel(),
    }
    result = run(logit, np.zeros(9), form)
    assert result.success
    assert_allclose(result.x.reshape(3, 3).sum(axis=1), 0, atol=0.5)


@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize("seed", range(20))
def test_a_rank_one_fit_has_no_finite_error_bars(seed, form):
    rng = np.random.default_rng(seed)
    Y = np.outer(rng.uniform(1, 2, 3), rng.uniform(1, 2, 2))
    Y += 0.1 * (seed % 2) * rng.standard_normal((3, 2))

    def jac(v):
        R = np.outer(v[:3], v[3:]) - Y
        return 2 * np.r_[R @ v[3:], v[:3] @ R]

    fit = {"fun": lambda v: np.sum((np.outer(v[:3], v[3:]) - Y) ** 2), "jac": jac}
    result = run(fit, rng.uniform(0.5, 2, 5), form)
    assert result.success
    assert np.isinf(np.diag(result.hess_inv)).all()
