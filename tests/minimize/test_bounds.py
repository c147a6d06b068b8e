"""Bounds: every form, never a call outside them, and no success at a saddle."""

import tracemalloc

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, Recorded, in_form, in_units, run, separable
from reference import operator
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, lsq_linear
from scipy.special import xlogy

from trustlift import PG2Subproblem

FORMS = ["hess", "sparse", "operator", "hessp", "jac", "fun"]
forms = pytest.mark.parametrize("form", FORMS)


def run_within(problem, x0, lower, upper, form="hess", **options):
    """Also checks every point at which anything was called, and `active_mask`."""
    recorded = Recorded(problem, form)
    result = run(recorded.functions | {"bounds": Bounds(lower, upper)}, x0, **options)
    points = np.real([x for each in recorded.points.values() for x in each])
    assert ((points >= lower) & (points <= upper)).all()
    expected = np.where(result.x == lower, -1, np.where(result.x == upper, 1, 0))
    assert_array_equal(result.active_mask, expected)
    return result


def quadratic(H, c):
    return {
        "fun": lambda x: x @ (H @ x) / 2 + c @ x,
        "jac": lambda x: H @ x + c,
        "hess": lambda x: H,
    }


def least_squares(n, seed=0):
    """A problem in [0, 1], and its solution by another method."""
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((2 * n, n)), 3 * n**0.5 * rng.standard_normal(2 * n)
    return quadratic(A.T @ A, -A.T @ b), lsq_linear(A, b, (0, 1), "bvls", 1e-14)


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, 0.5)],
        ((-np.inf, 0.5), (-9, np.inf)),
        np.array([[-9, 0.5], [-9, 9]]),
        np.array([[None, 0.5], [None, None]]),
        [(None, np.array([0.5])), [np.float32(-9), 9]],
        [(-9, 0.5)],
        zip([-9, -9], [0.5, 9], strict=True),
        Bounds(ub=0.5),
        Bounds([-9, -9], [0.5, np.inf], keep_feasible=True),
    ],
)
def test_every_form_of_bounds(bounds):
    x0 = np.array([3.0, -1])
    result = run(ROSENBROCK | {"bounds": bounds}, x0)
    assert result.success
    assert result.x[0] == 0.5
    assert result.x[1] == pytest.approx(0.25)
    assert_array_equal(x0, [3, -1])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1), (0, 1)], "index 1.*lower bound above"),
        (Bounds([0, 0, np.nan], 1), "index 2.*NaN"),
        ([(0, 1), (0, 1), (np.inf, None)], "index 2.*no finite value"),
        ([(0, 1), (0, 1)], "2 entries.*index 2"),
        (Bounds(np.zeros(4), 1), "4 entries.*index 3"),
        ([(0, 1), (0, 1, 2), (0, 1)], "index 1 must be a pair"),
        ([(0, 1), ("a", 1), (0, 1)], "index 1 must be a pair"),
        ((0, 1), "index 0 must be a pair"),
        (3, "must be Bounds or a sequence"),
    ],
)
def test_bad_bounds_name_the_index(bounds, message):
    with pytest.raises(ValueError, match=rf"^bounds.*{message}"):
        run(ROSENBROCK | {"bounds": bounds}, np.zeros(3))


def test_another_subproblem_class_cannot_take_bounds():
    with pytest.raises(ValueError, match="bounds cannot be combined"):
        run_within(ROSENBROCK, [0, 0], 0, 1, subproblem=lambda *a: PG2Subproblem(*a))


@iterations
@forms
@pytest.mark.parametrize("n", [5, 40, 110])
def test_against_bounded_least_squares(n, form, acceleration):
    if form == "fun" and n > 100 and acceleration != "subspace":
        n = 12
    problem, best = least_squares(n)
    result = run_within(problem, np.zeros(n), 0, 1, form, acceleration=acceleration)
    assert result.success
    assert_allclose(result.x, best.x, atol=1e-6)
    assert_array_equal(result.active_mask, best.active_mask)
    assert result.nit < 30


T = sparse.diags_array([-1.0, 4, -1], offsets=[-1, 0, 1], shape=(70, 70))


@pytest.mark.parametrize(
    "options",
    [
        {"M": np.linspace(1, 9, 70)},
        {"M": T},
        {"M": T.toarray()},
        {"Minv": T},
        {"Minv": operator(T)},
        {"Minv": lambda x: 1 / (1 + x)},
        {"x_scale": np.linspace(1, 9, 70)},
        {"max_vectors": 18},
        {"block": True},
        {"inexact": False},
        {"warm_start": False},
        {"gtol": 1e-7, "initial_trust_radius": 0.01, "max_trust_radius": 0.5},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
def test_with_every_option(form, options):
    problem, best = least_squares(70)
    result = run_within(
        problem, np.full(70, 0.5), 0, 1, form, return_all=True, **options
    )
    assert result.success
    assert_allclose(result.x, best.x, atol=1e-6)
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert lengths.max() <= options.get("max_trust_radius", np.inf) * (1 + 1e-12)


@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", BFGS, SR1])
@pytest.mark.parametrize("n", [6, 60])
def test_with_schemes_and_quasi_newton(n, hess):
    problem, best = least_squares(n)
    problem["hess"] = hess() if callable(hess) else hess
    result = run_within(problem, np.ones(n), 0, 1)
    assert result.success
    assert_allclose(result.x, best.x, atol=1e-6)


@forms
@pytest.mark.parametrize("seed", range(8))
def test_random_nonconvex_boxes_end_at_second_order_points(seed, form):
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 7, 20] if form == "fun" else [2, 7, 60, 105])
    A, c = rng.standard_normal((n, n)), rng.standard_normal(n) * (seed % 2)
    A += A.T
    problem = {
        "fun": lambda x: x @ A @ x / 2 + c @ x + np.sum(x**4) / 4,
        "jac": lambda x: A @ x + c + x**3,
        "hess": lambda x: A + np.diag(3 * x * x),
    }
    lower = rng.choice([-np.inf, -1, 0, 0.3], n)
    upper = np.maximum(lower, rng.choice([np.inf, 2, 0, 0.3 + 1e-9], n))
    unit = 10 ** rng.uniform(-3, 3, n) if seed % 3 == 0 else np.ones(n)
    result = run_within(
        in_units(problem, unit), np.zeros(n), lower * unit, upper * unit, form
    )
    x, free = result.x / unit, result.active_mask == 0
    assert result.success
    assert np.abs(x - np.clip(x - problem["jac"](x), lower, upper)).max() < 1e-5
    wide = free & (upper - lower > 1e-6)
    assert (np.linalg.eigvalsh(problem["hess"](x)[np.ix_(wide, wide)]) > -1e-5).all()


@forms
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}])
def test_a_root_that_has_no_value_below_zero(options, form):
    def hess(v):
        return np.diag([0.75 / v[0] ** 0.5 if v[0] else np.inf, 2])

    problem = {
        "fun": lambda v: v[0] ** 1.5 + v[0] + (v[1] - 1) ** 2,
        "jac": lambda v: np.array([1.5 * v[0] ** 0.5 + 1, 2 * (v[1] - 1)]),
        "hess": hess,
    }
    with np.errstate(invalid="ignore"):
        result = run_within(problem, [1, 3], [0, -np.inf], np.inf, form, **options)
    assert result.success
    assert result.x[0] == 0
    assert result.x[1] == pytest.approx(1)


@forms
@pytest.mark.parametrize("width", [0, 1e-16, 1e-15, 1e-12, 1e-9, 1e-6])
def test_a_box_narrower_than_a_difference_step(width, form):
    result = run_within(ROSENBROCK, [0.5, 0], [0.5, -9], [0.5 + width, 9], form)
    assert result.success
    assert result.x[1] == pytest.approx(result.x[0] ** 2)
    assert result.x[0] == 0.5 + width or width < 1e-13


@forms
@pytest.mark.parametrize("n", [3, 150])
def test_all_variables_fixed(n, form):
    result = run_within(ROSENBROCK, np.zeros(n), 2, 2, form)
    assert (result.success, result.nit) == (True, 0)
    assert result.fun == ROSENBROCK["fun"](np.full(n, 2))


@iterations
@forms
@pytest.mark.parametrize("n", [1, 4, 55])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}])
def test_a_corner_with_no_gradient_is_left(options, n, form, acceleration):
    n = min(n, 12) if form == "fun" else n
    dome = quadratic(-2 * np.eye(n), np.zeros(n))
    side = np.resize([1.0, -1], n)
    lower, upper = np.minimum(side, 0), np.maximum(side, 0)
    result = run_within(
        dome, np.zeros(n), lower, upper, form, acceleration=acceleration, **options
    )
    assert result.success
    assert_array_equal(result.x, side)


@forms
def test_curvature_that_the_bounds_block_is_no_failure(form):
    cross = quadratic(np.array([[1.0, 5], [5, 1]]), np.zeros(2))
    result = run_within(cross, [0, 0], 0, 1, form)
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize(
    ("rows", "form"), [(4, "fun"), (4, "jac"), (40, "jac"), (40, "hessp")]
)
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}])
def test_a_non_negative_factorisation_from_zero(options, rows, form):
    rng = np.random.default_rng(0)
    A = rng.random((rows, 2)) ** 2 @ rng.random((2, rows)) ** 2

    def jac(z):
        W, V = z.reshape(2, rows, 2)
        R = W @ V.T - A
        return np.array([R @ V, R.T @ W]).ravel()

    def fun(z):
        W, V = z.reshape(2, rows, 2)
        return np.sum((W @ V.T - A) ** 2) / 2

    problem = {"fun": fun, "jac": jac}
    if form == "hessp":
        problem["hessp"] = lambda z, p: jac(z + 1e-30j * p).imag * 1e30
    result = run_within(
        problem,
        np.zeros(4 * rows),
        0,
        np.inf,
        "fun" if form == "fun" else "hess",
        **options,
    )
    assert result.success
    assert result.fun < (1e-7 if options else 1e-9)  # gtol² over twice a curvature


@forms
def test_a_tail_ends_on_its_bound(form):
    tail = separable(*[lambda x, s=s: s * np.exp(-x) for s in (1, -1, 1)])
    result = run_within(tail, [0.0], 0, 100, form)
    assert (result.success, result.x[0]) == (True, 100)


@pytest.mark.parametrize("form", ["sparse", "hessp"])
def test_an_obstacle_problem_in_memory_proportional_to_n(form):
    side = 120
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    n, L = side * side, sparse.csr_array(sparse.kronsum(line, line))
    problem = in_form(quadratic(L, np.full(n, 20 / n)), form)
    tracemalloc.start()
    try:
        result = run(
            problem | {"bounds": Bounds(-0.5)}, np.zeros(n), max_vectors=60, gtol=1e-8
        )
        peak = tracemalloc.get_traced_memory()[1] / (8 * n)
    finally:
        tracemalloc.stop()
    assert result.success
    assert peak < 60
    assert result.nit < 60 < 1000 < np.count_nonzero(result.active_mask)
    assert np.linalg.norm(result.jac[result.active_mask == 0]) < 1e-8
    assert (result.jac[result.active_mask != 0] > -1e-8).all()


@pytest.mark.parametrize("form", ["hess", "hessp", "jac", "fun"])
def test_a_slope_that_is_infinite_on_the_bound(form):
    c = np.array([0.0, 3, 8])
    entropy = separable(
        lambda x: xlogy(x, x) + c * x, lambda x: np.log(x) + 1 + c, lambda x: 1 / x
    )
    with np.errstate(divide="ignore"):
        result = run_within(entropy, np.ones(3), 0, np.inf, form)
    assert result.success
    assert_allclose(result.x, np.exp(-1 - c), rtol=1e-6)


@pytest.mark.parametrize("strategy", [BFGS, SR1])
def test_a_quasi_newton_model_sees_that_f_is_linear(strategy):
    c = np.array([1, -2e-6, 3e5])
    linear = {"fun": lambda x: c @ x, "jac": lambda x: c, "hess": strategy()}
    result = run(linear | {"bounds": Bounds(0, 1)}, [0.5] * 3)
    assert result.success
    assert_array_equal(result.x, [0, 1, 0])


@pytest.mark.parametrize("lower", [-np.inf, -1e-7, 0])
@pytest.mark.parametrize("x0", [[0], [0, 0, 0], [0, 0.1, 0.2]])
def test_no_differenced_slope_keeps_a_run_from_a_minimum_of_zero_at_zero(x0, lower):
    result = run_within(
        {"fun": lambda x: np.sum(np.expm1(x) ** 2)}, x0, lower, 1, "hess"
    )
    assert result.success
    assert result.nit < 20
    assert_allclose(result.x, 0, atol=1e-9)


@forms
@pytest.mark.parametrize("x0", [0, 1e-20, 1e-12])
def test_a_maximum_on_or_beside_a_bound_is_left(x0, form):
    wave = separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x))
    result = run_within(wave, [x0], 0, 5, form)
    assert result.success
    assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
@pytest.mark.parametrize("n", [4, 120])
def test_variables_a_rounding_off_their_bounds_offer_no_curvature(n, form):
    H = np.ones((n, n)) - 0.5 * np.eye(n)  # indefinite, but positive where x ≥ 0
    cone = {"fun": lambda x: 1 + x @ H @ x / 2, "jac": H.dot, "hess": lambda x: H}
    x0 = np.nextafter(np.full(n, 7.0), 8)
    result = run_within(in_units(cone, 1, 1, 7), x0, 7, np.inf, form, gtol=1e-8)
    free = result.x > 7
    assert result.success
    assert_allclose(result.x, 7, rtol=1e-14)
    assert (np.linalg.eigvalsh(H[np.ix_(free, free)]) > 0).all()


def test_a_step_that_suited_a_straight_stretch_is_not_kept_on_a_bound():
    def fun(v):
        z = v[0] / 1e-6 - 2
        return 1e4 + np.logaddexp(z, -z) + (v[1] - 1) ** 2

    result = run_within({"fun": fun}, [1e-5, 0], np.array([1e-7, -1]), 9, "hess")
    assert result.success
    assert_allclose(result.x, [2e-6, 1], rtol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e-10])
def test_a_tiny_constant_that_starts_on_its_bound_is_not_taken_for_noise(unit):
    t = np.linspace(0.1, 3, 15)

    def fun(v):
        return np.sum((v[0] * t / (v[1] / unit + t) - 2 * t / (1.3 + t)) ** 2)

    result = run_within({"fun": fun}, [1, 0], 0, np.inf, "hess")
    assert result.success
    assert_allclose(result.x, [2, 1.3 * unit], rtol=1e-6)


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda x: x[1]}])
@pytest.mark.parametrize("form", ["jac", "fun"])
def test_the_gradient_of_a_fixed_variable_is_right_or_nan(form, constraints):
    seen = []
    problem = {
        "fun": lambda x: (x[1] - 2) ** 2 - x[0],
        "jac": lambda x: [-1, 2 * (x[1] - 2)],
        "bounds": [(1, 1), (None, None)],
        "constraints": constraints,
        "callback": lambda intermediate_result: seen.append(intermediate_result),
    }
    result, slope = run(problem, [1, 5], form), -1 if form == "jac" else np.nan
    assert result.success
    assert_allclose([result.jac, result.grad], [[slope, 0]] * 2, atol=1e-7)
    assert_allclose(seen[0].jac[0], slope)
    assert result.optimality < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_products_by_differences_are_right_beside_variables_on_their_bounds(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(300, 150)) + 1
    b = A @ rng.normal(size=150)
    problem = {
        "fun": lambda x: np.sum((A @ x - b) ** 2) / 2,
        "jac": lambda x: A.T @ (A @ x - b),
        "bounds": Bounds(-0.5, 0.5),
    }
    result = run(problem, np.zeros(150), rng=0)
    assert result.success
    free = A[:, np.abs(result.x) < 0.5]
    least = np.linalg.eigvalsh(free.T @ free)[0]
    assert 0.999 * least < result.min_curvature < 1.5 * least
