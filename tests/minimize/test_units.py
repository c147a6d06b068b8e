"""Right answers in any units, from any derivatives, with the default stop."""

import numpy as np
import pytest
from marks import constraints, inactive_constraints, iterations
from numpy.testing import assert_allclose
from problems import ROSENBROCK, SADDLE, in_form, in_units, quartic, run, separable
from scipy import sparse
from scipy.special import expit, xlogy

FORMS = ["hess", "hessp", "jac", "fun"]
forms = pytest.mark.parametrize("form", FORMS)
T = np.arange(0.0, 1600, 100)


def decay_residual(b):
    return b[0] * np.exp(-b[1] * T) - 2000 * np.exp(-0.002 * T)


def decay_jacobian(b):
    return np.exp(-b[1] * T) * np.array([np.ones(T.size), -b[0] * T])


def decay_hess(b):
    J, weights = decay_jacobian(b), decay_residual(b) * np.exp(-b[1] * T)
    mixed = -weights @ T
    return 2 * (J @ J.T + [[0, mixed], [mixed, b[0] * weights @ T**2]])


DECAY = {
    "fun": lambda b: np.sum(decay_residual(b) ** 2),
    "jac": lambda b: 2 * decay_jacobian(b) @ decay_residual(b),
    "hess": decay_hess,
}
COSH = separable(np.cosh, np.sinh, np.cosh)
EXPONENTIAL = separable(lambda x: np.exp(x) - 1 - x, np.expm1, np.exp)
LOGARITHM = separable(
    lambda x: x - np.log(x) if (x > 0).all() else np.nan,
    lambda x: 1 - 1 / x,
    lambda x: x**-2,
)


def power(k):
    return separable(
        lambda x: x**k, lambda x: k * x ** (k - 1), lambda x: k * (k - 1) * x ** (k - 2)
    )


# The problem, a start, and the size of each variable at the minimum.
CASES = {
    "rosenbrock": (ROSENBROCK, [-1.2, 1], [1, 1]),
    "saddle": (SADDLE, [1, 0], [0, 0.5**0.5]),
    "at the saddle": (SADDLE, [0, 0], [0, 0.5**0.5]),
    "decay": (DECAY, [1500, 0.003], [2000, 0.002]),
    "cosh": (COSH, [3, -1, 1e-9], [0, 0, 0]),
    "cancelling": (EXPONENTIAL, [1, -2], [0, 0]),
    "logarithm": (LOGARITHM, [1e-3, 30], [1, 1]),
    "quartic": (power(4), [1, -2], [0, 0]),
    "wells": (quartic(-np.arange(1.0, 13)), np.ones(12), np.arange(1, 13) ** 0.5),
}


@constraints
@forms
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_the_answer_and_the_verdict_do_not_depend_on_units(
    seed, name, form, constraint
):
    problem, x0, best = CASES[name]
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.choice([-6, 0, 6], len(x0))
    factor = 10.0 ** (12 * (seed % 3 - 1))
    problem = in_units(problem, unit, factor)
    with np.errstate(all="ignore"):
        result = run(problem, x0 * unit, form, constraint=constraint, slope=factor)
    assert result.success, result.message
    assert_allclose(np.abs(result.x / unit), best, rtol=1e-6, atol=1e-6)


@iterations
@pytest.mark.parametrize("form", ["hess", "sparse", "hessp", "jac"])
def test_a_large_problem_in_random_units(form, acceleration):
    n = 300
    L = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    best = np.random.default_rng(0).uniform(1, 2, n)
    chain = {
        "fun": lambda x: (x - best) @ L @ (x - best) / 2 + np.sum((x - best) ** 4),
        "jac": lambda x: L @ (x - best) + 4 * (x - best) ** 3,
        "hess": lambda x: L + np.diag(12 * (x - best) ** 2),
    }
    unit = 10 ** np.random.default_rng(1).uniform(-3, 3, n)
    result = run(in_units(chain, unit), unit / 2, form, acceleration=acceleration)
    assert result.success
    assert_allclose(result.x / unit, best, rtol=1e-6)
    assert result.njev + result.nhev < (500 if acceleration == "subspace" else 8000)


@constraints
@forms
@pytest.mark.parametrize(
    ("shift", "constant", "factor"),
    [
        ([3000, 0], 0, 1),
        ([1e8, 0], 0, 1),
        ([1e8, 1e8], 0, 1),
        ([0, 0], 1e7, 1),
        ([0, 0], 0, 1e-7),
    ],
)
@pytest.mark.parametrize("options", [{}, {"curvature_tol": 1e-10}])
def test_no_success_at_a_saddle(options, shift, constant, factor, form, constraint):
    result = run(
        in_units(SADDLE, 1, factor, shift, constant),
        shift,
        form,
        constraint=constraint,
        **options,
    )
    assert result.success
    assert_allclose(np.abs(result.x - shift), [0, 0.5**0.5], atol=1e-4)
    assert result.min_curvature == pytest.approx(2 * factor, rel=1e-2)


@constraints
@pytest.mark.parametrize("constant", 10.0 ** np.arange(8, 24))
def test_a_saddle_under_the_rounding_of_f_is_left_or_reported(constant, constraint):
    result = run(
        in_units(SADDLE, 1, 1, 0, constant), [0, 0], "fun", constraint=constraint
    )
    assert abs(result.x[1]) > 0.3 if result.success else "rounding" in result.message
    with_gradient = run(
        in_units(SADDLE, 1, 1, 0, constant), [0, 0], "jac", constraint=constraint
    )
    assert with_gradient.success
    assert abs(with_gradient.x[1]) == pytest.approx(0.5**0.5)


@constraints
@pytest.mark.parametrize(
    ("fun", "x0", "best"),
    [
        (lambda v: (v[0] - 1e5) ** 2 + 2 * np.cosh(v[1]), [1e5 + 1, 1], [1e5, 0]),
        (lambda v: np.exp(v[0] / 1e-6 - 1) - v[0] / 1e-6, [2e-6], [1e-6]),
        (lambda v: (v[0] / 1e5 - 1) ** 2, [1], [1e5]),
        (lambda v: 5 + (v[0] - 1) ** 2 + np.cosh(v[1] + 2), [1e-9, 1], [1, -2]),
    ],
)
def test_variables_of_unlike_sizes_without_derivatives(fun, x0, best, constraint):
    result = run({"fun": fun}, x0, constraint=constraint)
    assert result.success
    assert result.nit < 40
    assert_allclose(result.x, best, rtol=1e-7, atol=1e-7 * (0 in best))


@constraints
@forms
@pytest.mark.parametrize(
    ("problem", "x0", "best"),
    [
        (COSH, [100.0], 0),
        (in_units(COSH, 1, 1, 100), [0.0], 100),
        (quartic(np.array([-1.0])), [1e10], 1),
        (in_units(ROSENBROCK, 1, 1, 0, 1e6), [-1.2, 1], 1),
    ],
)
def test_a_far_start_or_a_large_constant_does_not_loosen_the_stop(
    problem, x0, best, form, constraint
):
    with np.errstate(over="ignore"):
        result = run(problem, x0, form, constraint=constraint)
    assert result.success
    assert_allclose(np.abs(result.x), best, atol=1e-4)


@inactive_constraints
@forms
def test_a_long_curved_valley_from_a_far_start(form, constraint):
    result = run(ROSENBROCK, [1e3, -1e3], form, constraint=constraint)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@constraints
@forms
@pytest.mark.parametrize("k", [4, 6, 10])
@pytest.mark.parametrize(("shift", "constant"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_singular_minima(shift, constant, k, form, constraint):
    result = run(
        in_units(power(k), 1, 1, shift, constant), [3.0], form, constraint=constraint
    )
    assert result.success
    assert result.fun - constant < 1e-13


@constraints
@forms
@pytest.mark.parametrize(("n", "constant"), [(3, 0), (3, 7), (105, 7)])
def test_flat_directions_and_a_constant_function(n, constant, form, constraint):
    a = np.linspace(0, 1, n)
    plane = {
        "fun": lambda x: (a @ x - 1) ** 2 + constant,
        "jac": lambda x: 2 * (a @ x - 1) * a,
        "hess": lambda x: 2 * np.outer(a, a),
    }
    result = run(plane, np.ones(n), form, constraint=constraint)
    assert result.success
    assert a @ result.x == pytest.approx(1)
    assert np.abs(result.x).max() < 100
    level = run(
        in_units(plane, 1, 0, 0, constant), np.ones(n), form, constraint=constraint
    )
    assert (level.success, level.nit) == (True, 0)


def logit(X, y):
    return {
        "fun": lambda w: np.sum(np.logaddexp(0, -y * (X @ w))),
        "jac": lambda w: -X.T @ (y * expit(-y * (X @ w))),
        "hess": lambda w: X.T * (expit(X @ w) * expit(-X @ w)) @ X,
    }


@constraints
@forms
@pytest.mark.parametrize("separation", ["none", "complete", "in one group"])
@pytest.mark.parametrize("seed", range(3))
def test_a_separated_logit_is_said_to_drift(seed, separation, form, constraint):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(60), rng.standard_normal(60), np.arange(60) < 20])
    y = np.sign(X[:, 1] + (separation != "complete") * 2 * rng.standard_normal(60))
    if separation == "in one group":
        y[:20] = 1
    result = run(logit(X, y), np.zeros(3), form, constraint=constraint)
    assert result.status == (0 if separation == "none" else 6)
    assert ("infimum" in result.message) == (separation != "none")


@constraints
@forms
@pytest.mark.parametrize(
    "problem",
    [
        separable(*[lambda x, s=s: s * np.exp(-x) for s in (1, -1, 1)]),
        separable(lambda x: 3 + 1 / x, lambda x: -(x**-2), lambda x: 2 * x**-3),
        separable(lambda x: 1 / x, lambda x: -(x**-2), lambda x: 2 * x**-3),
    ],
)
def test_a_tail_is_said_to_drift_unless_gtol_is_given(problem, form, constraint):
    assert run(problem, [1.0], form, constraint=constraint).status == 6
    assert run(problem, [1.0], form, gtol=1e-4, constraint=constraint).success


@constraints
@pytest.mark.parametrize("noise", [1e-12, 1e-8])
def test_a_noisy_function(noise, constraint):
    def fun(x):
        jitter = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32)).normal()
        return 1 + ROSENBROCK["fun"](x) + noise * jitter

    result = run({"fun": fun}, [-1.2, 1], constraint=constraint)
    assert result.success
    assert_allclose(result.x, 1, atol=30 * noise**0.5)


@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
@pytest.mark.parametrize("x_scale", ["auto", [1e-3, 10], 1.0])
def test_explicit_limits_are_in_the_users_units(x_scale, form):
    unit = np.array([1e-3, 10])
    problem = in_units(ROSENBROCK, unit)
    limits = {"initial_trust_radius": 1e-5, "max_trust_radius": 0.5, "gtol": 1e-7}
    result = run(
        problem,
        [-1.2, 1] * unit,
        form,
        x_scale=x_scale,
        return_all=True,
        maxiter=5000,
        **limits,
    )
    lengths = np.linalg.norm(np.diff(result.allvecs, axis=0), axis=1)
    assert result.success
    assert 0.9e-5 < lengths[0] <= 1e-5 * (1 + 1e-9)
    assert lengths.max() <= 0.5 * (1 + 1e-12)
    assert np.linalg.norm(problem["jac"](result.x)) < 1e-7
    lowest = np.linalg.eigvalsh(problem["hess"](result.x))[0]
    assert result.min_curvature == pytest.approx(lowest, rel=1e-4)


def test_x_scale_is_a_change_of_variables():
    x0, unit = np.resize([-1.2, 1], 12), 2.0 ** np.arange(-12, 12, 2)
    plain = run(ROSENBROCK, x0, "hessp", x_scale=1.0, maxiter=15)
    scaled = run(
        in_units(ROSENBROCK, unit), x0 * unit, "hessp", x_scale=unit, maxiter=15
    )
    assert_allclose(scaled.x / unit, plain.x, rtol=1e-6)


def test_a_well_scaled_problem_hardly_pays_for_automatic_units():
    problem = in_form(ROSENBROCK, "hessp")
    on, off = (run(problem, np.full(200, 0.9), x_scale=each) for each in ("auto", 1.0))
    assert (on.success, off.success) == (True, True)
    assert on.nhev < 1.1 * off.nhev + 4


def test_messages_fit_what_was_given():
    wrong = run(ROSENBROCK | {"jac": lambda x: -ROSENBROCK["jac"](x)}, [2, 2], "jac")
    assert "jac disagrees with differences of fun" in wrong.message
    unreachable = run({"fun": lambda x: np.cos(x[0])}, [2.5], gtol=1e-30)
    assert "Check jac" not in unreachable.message
    assert "gtol" in unreachable.message


@constraints
@forms
@pytest.mark.parametrize("seed", range(4))
def test_a_hinge_has_a_minimum_and_does_not_drift(seed, form, constraint):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((12, 3))
    A *= np.sign(A[:, :1])
    hinge = {
        "fun": lambda x: np.sum(np.maximum(1 - A @ x, 0) ** 2),
        "jac": lambda x: -2 * A.T @ np.maximum(1 - A @ x, 0),
        "hess": lambda x: 2 * A.T * (A @ x < 1) @ A,
    }
    result = run(hinge, np.zeros(3), form, constraint=constraint)
    assert result.success
    assert result.fun < 1e-7


@pytest.mark.parametrize("form", ["hess", "hessp", "jac"])
@pytest.mark.parametrize("n", [3, 55])
def test_a_slope_along_a_flat_direction_is_no_minimum(n, form):
    rng = np.random.default_rng(0)
    A, c = rng.standard_normal((n - 1, n)), rng.standard_normal(n)
    trough = {
        "fun": lambda x: np.sum((A @ x) ** 2) / 2 + c @ x,
        "jac": lambda x: A.T @ (A @ x) + c,
        "hess": lambda x: A.T @ A,
    }
    assert not run(trough, 100 * rng.standard_normal(n), form, maxiter=150).success


@pytest.mark.parametrize(("x0", "form"), [([1, 1], "jac"), ([2, 0.8], "fun")])
def test_a_drift_along_a_curved_valley_is_no_success(x0, form):
    valley = {
        "fun": lambda v: (v[0] * v[1] - 1) ** 2 + v[1] ** 2,
        "jac": lambda v: 2 * (v[0] * v[1] - 1) * v[::-1] + [0, 2 * v[1]],
    }
    assert run(valley, x0, form, maxiter=2000).status == 6
    closed = run(valley | {"bounds": [(0, 2e5), (0, 9)]}, x0, form, maxiter=2000)
    assert closed.status != 6
    if form == "jac":  # values alone cannot resolve this valley to its end
        assert (closed.success, closed.x[0]) == (True, 2e5)


@constraints
@forms
def test_a_variable_that_belongs_far_below_its_start_holds_no_other_back(
    form, constraint
):
    energies = np.array([0, 5, 20])
    entropy = {
        "fun": lambda p: xlogy(p, p).sum() + energies @ p,
        "jac": lambda p: np.log(p) + 1 + energies,
        "hess": lambda p: np.diag(1 / p),
        "bounds": [(0, 1)] * 3,
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        result = run(entropy, [0.3] * 3, form, constraint=constraint)
    assert result.success
    assert result.nit < 200
    assert_allclose(result.x, np.exp(-1.0 - energies), atol=1e-8)


@inactive_constraints
def test_a_fit_that_starts_at_one_and_ends_near_its_bounds(constraint):
    substrate = np.logspace(-7, -3, 15)

    def rate(v):
        return v[0] * substrate / (v[1] + substrate)

    fit = {
        "fun": lambda v: np.sum((rate(v) - rate([2e-8, 3e-5])) ** 2),
        "bounds": [(0, None)] * 2,
    }
    result = run(fit, [1, 1], constraint=constraint)
    assert result.success
    assert_allclose(result.x, [2e-8, 3e-5], rtol=1e-5)


@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize("seed", range(8))
def test_separation_is_seen_through_the_cancellation_in_f(seed, form):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(300), rng.standard_normal((300, 2))])
    y = X @ [0.1, 1, -1] > 0
    logit = {
        "fun": lambda w: np.sum(np.logaddexp(0, X @ w) - y * (X @ w)),
        "jac": lambda w: (expit(X @ w) - y) @ X,
    }
    assert run(logit, [0] * 3, form).status == 6


@constraints
@pytest.mark.parametrize("start", [50, 200])
def test_a_great_fall_does_not_make_a_drift_of_a_far_minimum(start, constraint):
    def fun(v):
        return np.exp(start - v[0]) + 1e-30 * (v[0] - 5e3) ** 2 + v[1] ** 2

    result = run({"fun": fun}, [0, 0], constraint=constraint)
    assert result.success
    assert result.x[0] == pytest.approx(5e3)


@constraints
@pytest.mark.parametrize("constant", [1, 1e4])
def test_a_start_at_a_quartic_minimum_above_a_constant(constant, constraint):
    assert run(
        {"fun": lambda v: constant + (0.4 * v[0] + v[1]) ** 4},
        [0, 0],
        constraint=constraint,
    ).success


@pytest.mark.parametrize("seed", range(4))
def test_variables_leave_a_small_start_together(seed):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((6, 2))

    def misfit(x):
        return x.reshape(6, 2) @ x.reshape(6, 2).T - factor @ factor.T

    def hess(x):
        U = x.reshape(6, 2)
        crossed = np.einsum("ib,ja->iajb", U, U).reshape(12, 12)
        return np.kron(misfit(x), np.eye(2)) + np.kron(np.eye(6), U.T @ U) + crossed

    low_rank = {
        "fun": lambda x: np.sum(misfit(x) ** 2) / 4,
        "jac": lambda x: (misfit(x) @ x.reshape(6, 2)).ravel(),
        "hess": hess,
    }
    result = run(low_rank, 1e-3 * rng.standard_normal(12), gtol=1e-5)
    assert result.fun < 1e-9
    assert result.nit < 20


@pytest.mark.parametrize("a", [1, 2, 3, 4])
def test_a_variable_that_starts_near_zero_by_chance_crosses_it(a):
    """CUTEst's PFIT problems, from a start whose sign leads into a poor valley."""

    def model(v):
        a, r, h = v
        bend, y = a * (a + 1) * r * h * h, 1 + h
        first = a * r * h - bend / 2 - r * (1 - y**-a)
        second = a * r * h * (1 - y ** -(a + 1)) - bend
        return np.array([first, second, -bend * (1 - y ** -(a + 2))])

    def fun(v):
        misfit = model(v) - model([a, 3, 2])
        return misfit @ misfit

    def jac(v):
        return np.array([fun(v + 1e-30j * e).imag * 1e30 for e in np.eye(3)])

    def hess(v):
        H = np.array([jac(v + 1e-7 * e) - jac(v - 1e-7 * e) for e in np.eye(3)]) / 2e-7
        return (H + H.T) / 2

    bounds = [(None, None), (None, None), (-0.5, None)]
    problem = {"fun": fun, "jac": jac, "hess": hess, "bounds": bounds}
    result = run(problem, [1.04, -0.04, 1.19], gtol=1e-5)
    assert result.success
    assert result.fun < 1e-8
