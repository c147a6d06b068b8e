"""Points at which the derivatives alone would give the wrong verdict."""

import itertools

import numpy as np
import pytest
from marks import constraints, inactive_constraints, iterations
from numpy.testing import assert_allclose
from problems import in_units, run, separable
from scipy.optimize import rosen, rosen_der

forms = pytest.mark.parametrize("form", ["hess", "hessp", "jac", "fun"])
ENTROPY = separable(lambda x: x * np.log(x), lambda x: np.log(x) + 1, lambda x: 1 / x)
YIELD, POWER = np.array([0.3, 2]), np.array([0.7, 0.4])
PROFIT = separable(
    lambda x: 0.02 * x - YIELD * x**POWER,
    lambda x: 0.02 - YIELD * POWER * x ** (POWER - 1),
    lambda x: YIELD * POWER * (1 - POWER) * x ** (POWER - 2),
)
BEST_PROFIT = (YIELD * POWER / 0.02) ** (1 / (1 - POWER))


@forms
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-7}, {"acceleration": None}])
@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize("bound", [1e-20, 1e-300])
def test_a_huge_curvature_does_not_hold_a_variable_on_a_bound(
    bound, both, options, form
):
    problem = ENTROPY | {"bounds": [(bound, None)] * 2}
    result = run(problem, [bound, bound if both else 1], form, **options)
    assert result.success
    assert_allclose(result.x, 1 / np.e, rtol=1e-6)


@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
def test_nor_in_a_large_problem(form):
    x0 = np.r_[1e-100, np.full(119, 0.5)]
    result = run(ENTROPY | {"bounds": [(1e-100, None)] * 120}, x0, form)
    assert result.success
    assert_allclose(result.x, 1 / np.e, rtol=1e-6)


@pytest.mark.parametrize(
    ("bound", "form"),
    [(0, "fun")]
    + [
        (b, f) for b in (1e-30, 1e-180, 1e-300) for f in ("hess", "hessp", "jac", "fun")
    ],
)
def test_a_power_below_one_leaves_zero(bound, form):
    with np.errstate(all="ignore"):
        result = run(PROFIT | {"bounds": [(bound, 5000)] * 2}, [0, 0], form)
    assert result.success
    assert_allclose(result.x, BEST_PROFIT, rtol=1e-6)


@constraints
@pytest.mark.parametrize("lowest", [0.012, 340.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_bowl_that_is_printed_to_six_digits(seed, lowest, constraint):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    centre, weights = rng.uniform(0.5, 3, n), lowest * 10 ** rng.uniform(-3, -1, n)

    def bowl(x):
        return lowest + weights @ (x - centre) ** 2

    result = run(
        {"fun": lambda x: float(f"{bowl(x):.6g}")},
        rng.uniform(0, 3, n),
        constraint=constraint,
    )
    assert result.success
    assert bowl(result.x) == pytest.approx(lowest, rel=5e-5)


def splits_a_mixture(seed, free_weight, form, acceleration):
    data = np.random.default_rng(seed).normal(np.repeat([1, 5], [100, 70 + 15 * seed]))

    def fun(v):
        weight = v[3] if free_weight else 0.5
        density = np.exp(-(((data - v[:2, None]) / v[2]) ** 2) / 2) / v[2]
        return -np.log(np.array([weight, 1 - weight]) @ density).sum()

    size = 3 + free_weight
    mixture = {
        "fun": fun,
        "jac": lambda v: [fun(v + 1e-30j * e).imag * 1e30 for e in np.eye(size)],
        "bounds": [(None, None), (None, None), (0.01, None), (0.01, 0.99)][:size],
    }
    x0 = [data.mean(), data.mean(), data.std(), 0.5][:size]
    with np.errstate(divide="ignore", invalid="ignore"):
        result = run(mixture, x0, form, acceleration=acceleration)
    fit = [*sorted(result.x[:2]), result.x[2]]
    return result.success and np.allclose(fit, [1, 5, 1], atol=0.3)


@pytest.mark.parametrize(("form", "least"), [("jac", 10), ("fun", 7)])
def test_a_mixture_whose_way_down_curves(form, least):
    """f falls at third order only, which its values alone now and then miss."""
    cases = itertools.product(range(5), [False, True])
    assert sum(splits_a_mixture(*each, form, "subspace") for each in cases) >= least


@iterations
def test_every_iteration_splits_a_mixture(acceleration):
    assert splits_a_mixture(0, False, "jac", acceleration)


@pytest.mark.parametrize("form", ["hess", "jac", "fun"])
def test_a_saddle_is_left_within_the_users_radii(form):
    wells = separable(
        lambda x: x**4 - 50 * x**2,
        lambda x: 4 * x**3 - 100 * x,
        lambda x: 12 * x**2 - 100,
    )
    limits = {"initial_trust_radius": 1e-3, "max_trust_radius": 0.2}
    result = run(wells, [0, 0], form, return_all=True, **limits)
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert result.success
    assert_allclose(np.abs(result.x), 5, rtol=1e-7)
    assert lengths[0] <= 1e-3 * (1 + 1e-12)
    assert lengths.max() <= 0.2 * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_lasso_with_its_subgradient(seed):
    rng = np.random.default_rng([seed, 8])
    X = rng.normal(size=(20, 4)) + rng.normal(size=(20, 1))
    y = X @ [1, 0, 0, -1] + rng.normal(size=20)
    lasso = {
        "fun": lambda v: ((X @ v - y) ** 2).sum() + 8 * abs(v).sum(),
        "jac": lambda v: 2 * (X @ v - y) @ X + 8 * np.sign(v),
    }
    result = run(lasso, rng.normal(size=4), "jac", maxiter=3000)
    slopes, held = 2 * (X @ result.x - y) @ X, abs(result.x) < 1e-9
    assert result.success
    assert_allclose(slopes[~held], -8 * np.sign(result.x[~held]), rtol=1e-5)
    assert (abs(slopes[held]) < 8).all()


@pytest.mark.parametrize(("width", "constant", "x0"), [(100, 0, 1e-6), (1, 1e8, 1e-4)])
def test_a_start_too_small_for_values_to_show_a_maximum(width, constant, x0):
    wells = {"fun": lambda x: constant + np.sum(((x / width) ** 2 - 1) ** 2)}
    result = run(wells, [x0, width / 2])
    assert result.success
    assert_allclose(np.abs(result.x), width, rtol=1e-3)


@pytest.mark.parametrize("x0", [0.3, 1, 7])
def test_a_fall_without_end_towards_a_bound_has_a_status(x0):
    pole = {"fun": lambda x: np.log(x[0]), "jac": np.reciprocal, "bounds": [(0, None)]}
    with np.errstate(divide="ignore", over="ignore"):
        assert run(pole, [float(x0)]).status in (1, 2, 3)


def test_a_product_with_an_infinite_entry_on_a_bound_is_not_asymmetric():
    problem = {
        "fun": lambda x: np.sum(x * x - np.sqrt(x)) + (x.sum() - 1) ** 2 / 2,
        "jac": lambda x: 2 * x - 0.5 / np.sqrt(x) + x.sum() - 1,
        "hess": lambda x: np.diag(2 + 0.25 * x**-1.5) + 1,
        "bounds": [(1e-300, None)] * 2,
    }
    with np.errstate(over="ignore", invalid="ignore"):
        result = run(problem, [1e-300, 1], "hessp")
    assert result.success
    assert_allclose(problem["jac"](result.x), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("form", "tolerance", "constraint"),
    [("hessp", 0, "none"), ("hess", 0, "none"), ("hess", 1e-7, "active")],
)
@pytest.mark.parametrize("seed", range(8))
def test_a_tight_tolerance_for_curvature_is_met_in_a_valley_of_minima(
    seed, form, tolerance, constraint
):
    rng = np.random.default_rng(seed)
    A = 10 * rng.normal(size=(6, 3)) @ rng.normal(size=(3, 6))

    def parts(x):
        U, V = x.reshape(2, 6, 2)
        return U, V, U @ V.T - A

    def jac(x):
        U, V, R = parts(x)
        return np.array([R @ V, R.T @ U]).ravel()

    problem = {
        "fun": lambda x: np.sum(parts(x)[2] ** 2) / 2,
        "jac": jac,
        "hess": lambda x: np.imag([jac(x + 1e-30j * e) for e in np.eye(24)]) * 1e30,
    }
    result = run(
        problem,
        0.1 * rng.normal(size=24),
        form,
        constraint=constraint,
        curvature_tol=tolerance,
    )
    assert result.success
    assert result.fun == pytest.approx(np.linalg.svd(A)[1][2] ** 2 / 2)
    assert result.min_curvature > -tolerance - 1e-11
    assert result.nhev < 600


@pytest.mark.parametrize("n", [2, 30])
def test_the_rounding_of_x_is_no_negative_curvature(n):
    """The minima are an ellipsoid far from 0, which few floats lie on."""
    for rng in map(np.random.default_rng, range(30)):
        centre, D = 1e3 * rng.normal(size=n), rng.uniform(0.3, 3, n)
        shell = {
            "fun": lambda z, D=D: (D @ z**2 - 1) ** 2,
            "jac": lambda z, D=D: 4 * (D @ z**2 - 1) * D * z,
            "hess": lambda z, D=D: (
                8 * np.outer(D * z, D * z) + 4 * (D @ z**2 - 1) * np.diag(D)
            ),
        }
        problem = in_units(shell, np.ones(n), shift=centre)
        result = run(problem, centre + rng.normal(size=n), curvature_tol=0)
        assert result.success
        assert result.fun < 1e-15


@inactive_constraints
@pytest.mark.parametrize("constant", [0, 1])
@pytest.mark.parametrize("seed", range(12))
def test_a_gradient_leads_where_f_is_rounded_to_decimals(seed, constant, constraint):
    rounded = {"fun": lambda x: round(constant + rosen(x), 3 + seed % 4)}
    x0 = np.random.default_rng(seed).uniform(-1, 2, 3)
    result = run(rounded | {"jac": rosen_der}, x0, "jac", constraint=constraint)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize("constant", [1, 10, 100])
def test_a_constant_does_not_hide_a_drift_along_a_curved_valley(constant, form):
    valley = {
        "fun": lambda v: constant + (v[0] * v[1] - 1) ** 2 + v[0] ** 2,
        "jac": lambda v: 2 * (v[0] * v[1] - 1) * v[::-1] + [2 * v[0], 0],
    }
    assert run(valley, [1.4, 0.9], form).status == 6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("rows", [4, 6])
def test_a_zero_beside_a_rounded_zero_takes_no_huge_size(rows, seed):
    rng = np.random.default_rng(seed)
    A = rng.random((rows, 2)) ** 2 @ rng.random((2, rows)) ** 2

    def both(z):
        W, V = z.reshape(2, rows, 2)
        R = W @ V.T - A
        return np.sum(R**2) / 2, np.array([R @ V, R.T @ W]).ravel()

    factors = {"fun": lambda z: both(z)[0], "jac": lambda z: both(z)[1]}
    bounds = {"bounds": [(0, None)] * 4 * rows}
    result = run(factors | bounds, np.zeros(4 * rows), "jac")
    assert result.success
    assert result.fun < 1e-9
    assert result.x.max() < 1e4


SHARES = np.array([0.4, 0.3])
COBB_DOUGLAS = {
    "fun": lambda x: x[0] + 2 * x[1] - 4 * np.prod(x**SHARES),
    "jac": lambda x: [1, 2] - 4 * np.prod(x**SHARES) * SHARES / x,
    "hess": lambda x: (
        4
        * np.prod(x**SHARES)
        * (np.diag(SHARES / x / x) - np.outer(SHARES / x, SHARES / x))
    ),
}
COUNTS = separable(
    lambda x: x - 2 * np.log(x), lambda x: 1 - 2 / x, lambda x: 2 / x / x
)


@forms
@pytest.mark.parametrize("bound", [1e-30, 1e-300])
@pytest.mark.parametrize("x0", [[0, 0], [0, 1], [100, 100]])
@pytest.mark.parametrize(
    ("problem", "answer"),
    [(ENTROPY, 1 / np.e), (COUNTS, 2), (COBB_DOUGLAS, [1.7965165, 0.6736937])],
    ids=["entropy", "counts", "cobb_douglas"],
)
def test_a_pole_is_left_however_it_was_reached(problem, answer, x0, bound, form):
    def fun(x):
        assert (x >= bound).all()
        return problem["fun"](x)

    with np.errstate(all="ignore"):
        result = run(problem | {"fun": fun, "bounds": [(bound, None)] * 2}, x0, form)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-6)


@constraints
@pytest.mark.parametrize("seed", range(3))
def test_the_noise_of_a_printed_value_is_found_beside_a_pole(seed, constraint):
    rng = np.random.default_rng(seed)
    means = rng.uniform(1, 4, 3)
    printed = {
        "fun": lambda x: float(f"{np.sum(x - means * np.log(x)):.5e}"),
        "bounds": [(1e-8, None)] * 3,
    }
    result = run(printed, 100 * np.exp(rng.normal(size=3)), constraint=constraint)
    assert result.success
    assert_allclose(result.x, means, rtol=0.02)


def test_a_right_gradient_is_not_blamed_beside_a_pole():
    log = {"fun": lambda x: np.log(x[0]), "jac": lambda x: 1 / x, "bounds": [(0, None)]}
    with np.errstate(all="ignore"):
        result = run(log, [1.0], "jac")
    assert not result.success
    assert "disagrees" not in result.message


@pytest.mark.parametrize("x0", [[1.3, 3], [-0.7, 0.2]])
def test_a_kink_at_which_f_is_zero(x0):
    vee = {
        "fun": lambda x: abs(x[0]) + (x[1] - 1) ** 2,
        "jac": lambda x: [np.sign(x[0]), 2 * (x[1] - 1)],
    }
    result = run(vee, x0, "jac")
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_a_large_factorisation_from_zero_in_odd_units(seed):
    rng, rows, rank = np.random.default_rng(seed), 18, 3
    A = rng.random((rows, rank)) @ rng.random((rank, rows))
    unit, eye = 10 ** rng.uniform(-5, 5, 2 * rows * rank), np.eye(rows)

    def parts(z):
        W, V = (z / unit).reshape(2, rows, rank)
        return W @ V.T - A, np.hstack([np.kron(eye, V), np.kron(W, eye)[:, order]])

    def hess(z):
        R, J = parts(z)
        cross = np.kron(R, np.eye(rank))
        H = J.T @ J + np.block([[0 * cross, cross], [cross.T, 0 * cross]])
        return H / unit / unit[:, None]

    order = np.arange(rows * rank).reshape(rank, rows).T.ravel()
    factors = {
        "fun": lambda z: np.sum(parts(z)[0] ** 2) / 2,
        "jac": lambda z: parts(z)[0].ravel() @ parts(z)[1] / unit,
        "hess": hess,
        "bounds": [(0, None)] * unit.size,
    }
    assert run(factors, 0 * unit, maxiter=120).fun < 1e-6
