"""`check_minimum` on points whose nature is known."""

import itertools
import pickle
import tracemalloc
import zlib

import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, SADDLE, in_form, in_units, quartic
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from trustlift import check_minimum, trust_pg2

INF = np.inf
forms = pytest.mark.parametrize("form", ["fun", "jac", "hessp", "hess", "sparse"])
SPHERE = NonlinearConstraint(
    lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(x.size)
)


def quadratic(A):
    return {"fun": lambda x: x @ A @ x / 2, "jac": lambda x: A @ x, "hess": lambda x: A}


def symmetric(n, seed=0):
    A = np.random.default_rng(seed).standard_normal((n, n))
    return A + A.T


@forms
@pytest.mark.parametrize(("unit", "factor"), [(1, 1), (1e-4, 1e9), (1e5, 1e-12)])
def test_a_minimum_has_its_curvature_and_its_covariance(form, unit, factor):
    units = np.array([unit, 1, 1])
    problem = in_units(ROSENBROCK, units, factor, constant=factor)
    report = check_minimum(x=units, **in_form(problem, form))
    assert (report.success, report.status, report.better_x) == (True, 0, None)
    inverse = np.linalg.inv(problem["hess"](units))
    assert_allclose(report.hess_inv, inverse, rtol=1e-4)
    lowest = 1 / np.linalg.eigvalsh(inverse)[-1]
    assert report.min_curvature == pytest.approx(lowest, rel=1e-4)


@forms
def test_a_saddle_is_refuted_by_a_lower_point(form):
    report = check_minimum(x=[0, 0], **in_form(SADDLE, form))
    assert (report.success, report.status) == (False, 8)
    assert "negative curvature" in report.message
    assert report.min_curvature == pytest.approx(-2, rel=1e-4)
    assert 0 < -SADDLE["fun"](report.better_x) <= report.decrease <= 0.25


@forms
@pytest.mark.parametrize("distance", [1e-3, 1e-4, 1e-5])
def test_the_decrease_is_the_height_above_the_minimum(form, distance):
    problem = in_units(ROSENBROCK, np.ones(3), constant=1)
    x = 1 + distance * np.array([1, -2, 3])
    report = check_minimum(x=x, **in_form(problem, form))
    assert report.status == 8
    assert report.decrease == pytest.approx(problem["fun"](x) - 1, rel=0.1)


@pytest.mark.parametrize("n", [3, 40, 250])
@pytest.mark.parametrize("form", ["jac", "hessp", "hess"])
def test_only_the_lowest_eigenvector_is_a_minimum_on_the_sphere(n, form):
    values, vectors = np.linalg.eigh(A := symmetric(n))
    problem = in_form(quadratic(A), form) | {"constraints": SPHERE}
    lowest, second = (check_minimum(x=vectors[:, k], **problem) for k in (0, 1))
    assert (lowest.status, second.status) == (0, 8)
    assert lowest.v[0] == pytest.approx([-values[0] / 2])
    assert second.better_x @ second.better_x == pytest.approx(1, abs=1e-12)
    assert values[0] / 2 <= problem["fun"](second.better_x) < values[1] / 2


def test_redundant_constraints_get_the_multipliers_of_least_norm():
    A = np.array([[1.0, 1, 1], [2, 2, 2], [1, -1, 0], [2, 0, 1]])
    x, v = np.ones(3), np.linalg.pinv(A.T) @ -np.array([3.0, 1, 2])
    report = check_minimum(
        lambda z: z @ z / 2 + z @ [2, 0, 1],
        x,
        constraints=LinearConstraint(A, A @ x, A @ x),
    )
    assert report.success
    assert_allclose(report.v[0], v, rtol=1e-6)


def test_a_multiplier_of_the_wrong_sign_is_no_minimum():
    def on(lower, upper):
        limit = LinearConstraint([1, 1], lower, upper)
        return check_minimum(lambda x: x @ x, [1, 1], constraints=limit)

    assert on(2, INF).success
    assert on(-INF, 2).status == 8


def is_copositive(A):
    """No principal submatrix has a positive eigenvector with a negative value."""
    for keep in itertools.product([False, True], repeat=len(A)):
        values, vectors = np.linalg.eigh(A[np.ix_(keep, keep)])
        if any(abs(np.sign(v).sum()) == v.size for v in vectors.T[values < 0]):
            return False
    return True


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_corner_with_no_gradient_is_a_minimum_if_it_is_copositive(as_constraint):
    limits = {"bounds": Bounds(0, INF)}
    if as_constraint:
        limits = {"constraints": LinearConstraint(np.eye(6), 0, INF)}
    verdicts = set()
    for seed in range(30):
        A = symmetric(6, seed) + 1 + 2 * np.eye(6)
        report = check_minimum(x=np.zeros(6), **quadratic(A), **limits)
        assert report.success == is_copositive(A)
        verdicts.add(report.status)
    assert verdicts == {0, 8}


@forms
@pytest.mark.parametrize("unit", [1, 2.0**-12, 2.0**5])
def test_a_corner_that_falls_only_by_a_product(form, unit):
    """The height and the rate of a decay, which the constant can make up for."""
    H = np.array([[40, -40, 40], [-40, 0, 0], [40, 0, 40.0]])
    problem = in_units(
        quadratic(H), np.array([1, 1 / unit, 1]), shift=[0, 0, 2], constant=5
    )
    bounds = Bounds([0, 0, -INF], INF)
    assert (
        check_minimum(x=[0, 0, 2], bounds=bounds, **in_form(problem, form)).status == 8
    )


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("SLSQP", {"tol": 1e-2}),
        ("SLSQP", {"ftol": 1e-5}),
        ("trust-constr", {"xtol": 1e-3}),
        ("trust-constr", {"ftol": 1e-3}),
    ],
)
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_another_solver_is_judged_at_its_own_accuracy(method, tolerance):
    problem = {
        "fun": lambda x: np.exp(x[0]) + (x[1] - 2) ** 2 + (x[2] + 1) ** 2,
        "bounds": Bounds([-INF, -INF, 0], INF),
        "constraints": NonlinearConstraint(lambda x: x @ x, -INF, 1),
    }
    found = minimize(x0=[0.1, 0.2, 0.3], method=method, **problem)
    assert check_minimum(x=found.x, **problem, **tolerance).success
    assert not check_minimum(x=0.9 * found.x, **problem, **tolerance).success


def test_gtol_bounds_the_gradient():
    problem, x = quadratic(np.eye(2)), [3e-5, 4e-5]
    assert check_minimum(x=x, gtol=6e-5, **problem).success
    assert not check_minimum(x=x, gtol=4e-5, **problem).success


def test_an_infeasible_point_has_its_constraint_named():
    limits = [LinearConstraint([1, 0], 0), LinearConstraint(np.eye(2), ub=[5, 1])]
    report = check_minimum(lambda x: x @ x, [1, 1.5], constraints=limits)
    assert (report.status, report.constr_violation) == (7, 0.5)
    assert "constraints[1]" in report.message


@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": [(0, None)] * 2},
        {"constraints": LinearConstraint(np.eye(2), 0, keep_feasible=True)},
    ],
)
def test_f_is_not_called_beyond_a_hard_limit(limits):
    def fun(x):
        assert (x >= 0).all()
        return (x[0] - 1) ** 2 + x[1]

    report = check_minimum(fun, [1, -0.25], **limits)
    assert (report.status, report.constr_violation) == (7, pytest.approx(0.25))
    assert_array_equal(report.x, [1, -0.25])


def test_a_minimum_to_the_noise_says_how_noisy():
    def fun(x):
        return 1 + np.sum((x - 1) ** 2) + 1e-7 * zlib.crc32(x.tobytes()) / 2**32

    near, far = (check_minimum(fun, np.full(3, 1 + d)) for d in (5e-5, 1e-2))
    assert (near.status, far.status) == (0, 8)
    assert 1e-8 < float(near.message.split("about ")[1][:7]) < 2e-7


@pytest.mark.parametrize("log_width", [-24.5, -25, -25.5, -26])
@pytest.mark.parametrize("widths_off", [0.5, 1, 2])
def test_a_narrow_spike_is_not_taken_for_noise(log_width, widths_off):
    """A mixture has one at each datum, and f falls as it narrows."""
    y = np.random.default_rng(0).normal(size=40)

    def fun(p):
        z = (y - p[0]) * np.exp(-p[1])
        return -np.logaddexp(-y * y / 2, -p[1] - z * z / 2).sum()

    x = [y[6] + widths_off * np.exp(log_width), log_width]
    assert fun(check_minimum(fun, x).better_x) < fun(x)


def test_a_valley_of_minima_is_called_level():
    report = check_minimum(lambda x: 1 + (x[0] * x[1] - 2) ** 2, [1, 2])
    assert report.success
    assert np.isinf(report.hess_inv.diagonal()).all()
    assert "level" in check_minimum(lambda x: 1 + (x.sum() - 3) ** 2, [1, 2]).message


@pytest.mark.parametrize(
    ("fun", "x", "status"),
    [
        (lambda x: np.logaddexp(0, -x[0]) + 1, [60], 6),
        (lambda x: 1e17 + ROSENBROCK["fun"](x), [-1.02, 1.05], 2),
        (lambda x: np.nan, [1], 3),
        (lambda x: 1 + x[0] ** 3 + x[1] ** 2, [0, 0], 8),
        (lambda x: abs(x[0] - x[1]) + (x.sum() - 2) ** 2, [1, 1], 0),
        (lambda x: abs(x[0] - x[1]) + (x.sum() - 2) ** 2 / 10, [2, 2], 8),
    ],
    ids=["tail", "constant", "NaN", "cubic", "kink", "on the way down a kink"],
)
def test_points_that_the_derivatives_misjudge(fun, x, status):
    report = check_minimum(fun, x)
    assert report.success == (status == 0)
    assert report.status == status or (status, report.status) == (8, 2)


def test_a_wrong_gradient_is_named():
    report = check_minimum(lambda x: 1 + x @ x, [0, 0], jac=lambda x: 2 * x + [0, 1])
    assert report.status == 2
    assert "jac disagrees" in report.message


@pytest.mark.parametrize("form", ["jac", "hessp"])
@pytest.mark.parametrize("lowest", [-0.01, 0.01])
def test_a_large_problem_needs_only_vectors(form, lowest):
    d = np.append(np.linspace(1, 3, 50_000), lowest)
    problem = quartic(d) | {"hess": lambda x: sparse.diags_array(d + 3 * x**2)}
    tracemalloc.start()
    report = check_minimum(x=0 * d, max_vectors=40, **in_form(problem, form))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.success == (lowest > 0)
    assert peak < 80 * d.nbytes


@pytest.mark.parametrize("seed", range(20))
def test_certified_solutions_pass_and_so_do_those_of_runs(seed):
    case = programs.case(seed)
    problem = case.keywords()
    if (x := programs.certified(case.model)) is not None:
        assert check_minimum(x=case.posed(x), **problem).success
    result = minimize(x0=case.posed(case.model.x0), method=trust_pg2, **problem)
    assert not result.success or check_minimum(x=result.x, **problem).success


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_fit_from_afar_that_succeeds_passes_by_its_own_sizes(precision, seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, 40)
    y = 3 * np.exp(-((t - 4) ** 2) / 2) + 0.05 * rng.standard_normal(t.size)

    def fun(p):
        with np.errstate(all="ignore"):
            peak = p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
            return precision(np.sum((peak - y) ** 2))

    result = minimize(fun, rng.uniform(-30, 30, 3), method=trust_pg2)
    assert not result.success or check_minimum(fun, result.x).success


def test_a_stiff_term_in_single_precision_hides_no_soft_direction():
    n = 150
    a = np.linspace(1, 2, n)

    def fun(x):
        d = np.float32(x - a)
        return 1 + d @ d + 1e5 * d.sum() ** 2, 2 * d + 2e5 * d.sum()

    aside = a + 0.01 * np.resize([1, -1], n)
    report = check_minimum(fun, aside, jac=True)
    assert not report.success
    assert report.decrease == pytest.approx(n * 1e-4, rel=0.1)
    assert check_minimum(fun, a, jac=True).success


def test_input_as_minimize_takes_it():
    def both(x, centre):
        return np.sum((x - centre) ** 2), 2 * (x - centre)

    x = np.array([1, 0])
    x.flags.writeable = False
    limit = {"type": "ineq", "fun": lambda x, top: top - x[0], "args": (1,)}
    options = {"jac": True, "bounds": [(None, None), (0, 1)], "maxiter": 5}
    report = check_minimum(both, x, ([2, -1],), constraints=limit, **options)
    report = pickle.loads(pickle.dumps(report))
    assert report.success
    assert_allclose(np.concatenate(report.v), [-2, 0, -2])
    assert report.optimality < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [np.nan, 1]}, "x"),
        ({"bounds": [(0, 1)] * 3}, "bounds"),
        ({"gtol": -1}, "gtol"),
        ({"jac": lambda x: x[:1]}, "jac"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        check_minimum(**ROSENBROCK | {"x": [1, 1]} | change)


@pytest.mark.parametrize("tolerance", ["gtol", "tol"])
@pytest.mark.parametrize(
    "limit", [{"bounds": [(0, None)]}, {"constraints": LinearConstraint([1e-3], 0)}]
)
def test_a_limit_within_gtol_does_not_excuse_a_large_decrease(limit, tolerance):
    options = limit | {tolerance: 1e-3}
    assert check_minimum(lambda x: (1e4 * x[0] - 1) ** 2, [9e-4], **options).status == 8


@pytest.mark.parametrize("tolerance", [{"gtol": 1e-3}, {"ftol": 1e-5}, {"xtol": 1e-3}])
@pytest.mark.parametrize("form", ["fun", "jac"])
def test_a_point_just_short_of_its_limits_has_their_multipliers(form, tolerance):
    problem = {"fun": lambda x: 3 + x @ [2, 1, 4], "jac": lambda x: [2, 1, 4]}
    report = check_minimum(
        x=[1 + 1e-8, 0, -1 + 1e-8],
        bounds=Bounds([1, 0, -INF], INF),
        constraints=NonlinearConstraint(lambda x: x[2] ** 2, -INF, 1),
        **in_form(problem, form) | tolerance,
    )
    assert report.success
    assert_allclose(np.concatenate(report.v), [2, -2, -1, 0], atol=1e-6)


@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-3}])
def test_negative_curvature_that_bounds_nearby_block(tolerance):
    problem = in_units(quadratic(np.array([[2, 4], [4, 2.0]])), np.ones(2), constant=1)
    assert check_minimum(x=[1e-9] * 2, bounds=Bounds(0), **problem, **tolerance).success


@pytest.mark.parametrize("constant", [0, 1])
def test_a_kink_is_named(constant):
    report = check_minimum(lambda x: constant + abs(x[0] - 1) + (x[1] - 2) ** 2, [1, 2])
    assert report.success
    assert "kink" in report.message
    assert "level" not in report.message
