"""`trust_pg2`: where it stops, what it spends, and how it fails."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, SADDLE, Recorded, in_form, quartic, run, separable
from scipy import sparse
from scipy.optimize import BFGS, SR1, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import LinearOperator, aslinearoperator

forms = pytest.mark.parametrize("form", ["hess", "hessp"])


COSINE = separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x))


@forms
@iterations
@pytest.mark.parametrize("inexact", [True, False])
@pytest.mark.parametrize("x0", [[1, 0], [0, 0]])
def test_a_saddle_is_left(x0, inexact, acceleration, form):
    result = run(SADDLE, x0, form, acceleration=acceleration, inexact=inexact)
    assert result.success
    assert result.fun == pytest.approx(-0.25)
    assert result.min_curvature == pytest.approx(2, rel=1e-3)


@forms
def test_a_maximum_is_left(form):
    assert run(COSINE, [0, 0], form).fun == pytest.approx(-2)


@pytest.mark.parametrize("hess", [None, "2-point", "3-point", "cs", BFGS, SR1])
@pytest.mark.parametrize("with_gradient", [True, False])
@pytest.mark.parametrize("x0", [[1, 0], [0, 0]])
def test_a_saddle_is_left_without_a_hessian(x0, with_gradient, hess):
    problem = {"fun": SADDLE["fun"], "hess": hess() if callable(hess) else hess}
    result = run(problem | ({"jac": SADDLE["jac"]} if with_gradient else {}), x0)
    assert result.success
    assert result.fun == pytest.approx(-0.25)
    assert result.min_curvature == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("jac", [None, lambda x: 4 * x**3])
@pytest.mark.parametrize("offset", [0.0, 100.0])
def test_the_noise_of_differences_is_not_curvature(offset, jac):
    result = run({"fun": lambda x: offset + np.sum(x**4), "jac": jac}, np.zeros(5))
    assert result.success
    assert_array_equal(result.x, 0)


@forms
@pytest.mark.parametrize("n", [2, 300])
def test_the_curvature_tolerance(n, form):
    d = np.r_[-1e-3, np.linspace(1, 2, n - 1)]
    shallow = quartic(d)
    tolerant = run(shallow, np.zeros(n), form, curvature_tol=2e-3)
    assert (tolerant.success, tolerant.nit) == (True, 0)
    assert tolerant.min_curvature == pytest.approx(-1e-3)
    for options in ({}, {"curvature_tol": 5e-4}):
        result = run(shallow, np.zeros(n), form, gtol=1e-9, **options)
        assert result.success
        assert result.fun == pytest.approx(-2.5e-7)
    unchecked = run(shallow, np.zeros(n), "hessp", curvature_tol=np.inf)
    assert (unchecked.success, unchecked.nhev) == (True, 0)
    assert np.isnan(unchecked.min_curvature)


@pytest.mark.parametrize("n", [20, 100])
def test_shallow_curvature_in_a_cluster_near_zero_is_found(n):
    d = np.r_[-2e-5, np.full(n // 2, 1e-4), np.linspace(1, 600, n - n // 2 - 1)]
    clustered = quartic(d)
    result = run(clustered, np.zeros(n), "hessp", gtol=1e-5)
    assert result.success
    assert np.linalg.eigvalsh(clustered["hess"](result.x))[0] > -1e-5


@forms
def test_no_success_at_a_saddle_when_out_of_iterations(form):
    result = run(SADDLE, [0, 0], form, maxiter=0)
    assert (result.success, result.status) == (False, 1)
    assert result.min_curvature == pytest.approx(-2)


@forms
def test_a_saddle_hidden_by_bad_scaling_is_left(form):
    d = np.r_[-1.0, np.logspace(0, 10, 99)]
    stiff = quartic(d)
    result = run(stiff, np.zeros(100), form)
    assert result.success
    assert result.fun == pytest.approx(-0.25)
    assert result.factorized == (form == "hess")


@iterations
def test_rosenbrock_under_every_acceleration(acceleration):
    result = run(ROSENBROCK, [-1.2, 1], "hessp", acceleration=acceleration, gtol=1e-7)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@iterations
@pytest.mark.parametrize("warm_start", [True, False])
def test_a_hard_case_is_solved_from_a_warm_or_a_cold_y(warm_start, acceleration):
    d, x0 = np.r_[-1, np.linspace(1, 3, 119)], np.r_[0, np.ones(119)]
    options = {"acceleration": acceleration, "warm_start": warm_start, "inexact": False}
    result = run(quartic(d), x0, "hessp", **options)
    assert result.success
    assert result.fun == pytest.approx(-0.25)


@forms
def test_nothing_is_spent_on_rejected_points(form):
    problem = Recorded(ROSENBROCK, form)
    result = run(problem.functions, [-1.2, 1], return_all=True)
    accepted = {tuple(x) for x in result.allvecs}
    assert len(accepted) < len(result.allvecs) == result.nit + 1
    assert len(problem.points["fun"]) == result.nit + 1
    assert sorted(problem.points["jac"]) == sorted(accepted)
    assert set(problem.points[form]) == accepted
    # Two products exhaust the plane; the last point needs two for the curvature.
    assert len(problem.points[form]) <= len(accepted) * (1 if form == "hess" else 2.2)


def test_a_step_far_better_than_predicted_does_not_shrink_the_radius():
    cliff = separable(
        lambda x: -x - x**8, lambda x: -1 - 8 * x**7, lambda x: -56 * x**6
    )
    assert run(cliff, [0.0], maxiter=1, initial_trust_radius=2).trust_radius >= 2


def test_the_objective_never_rises_and_radii_are_respected():
    options = {
        "initial_trust_radius": 0.01,
        "max_trust_radius": 0.1,
        "return_all": True,
    }
    path = np.array(run(ROSENBROCK, [-1.2, 1], **options).allvecs)
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    assert 0.009 < lengths[0] <= 0.01 * (1 + 1e-12)
    assert lengths.max() == pytest.approx(0.1)
    assert np.all(np.diff([rosen(x) for x in path]) <= 0)


@forms
@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_the_radius_shrinks_outside_the_domain(outside, form):
    problem = separable(None, lambda x: 1 - 1 / x, lambda x: x**-2)
    problem["fun"] = lambda x: x[0] - np.log(x[0]) if x[0] > 0 else outside
    result = run(problem, [3], form, initial_trust_radius=10)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_differences_stay_inside_the_domain():
    result = run({"fun": lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan}, [1e-6])
    assert_allclose(result.x, 1, atol=1e-3)


@iterations
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("broken", "named"),
    [("jac", "gradient"), ("hess", "hess"), ("hessp", "product with hessp")],
)
def test_non_finite_derivatives_end_at_the_last_good_point(
    broken, named, bad, acceleration
):
    problem = in_form(ROSENBROCK, "hessp" if broken == "hessp" else "hess")
    sound = problem[broken]
    problem[broken] = lambda x, *p: sound(x, *p) + (bad if x[0] > 0 else 0)
    result = run(problem, [-1.2, 1], acceleration=acceleration)
    assert (result.success, result.status) == (False, 3)
    assert named in result.message
    assert -1 < result.x[0] <= 0
    assert result.fun == rosen(result.x)
    assert_array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("broken", ["fun", "jac", "hess"])
def test_nan_at_the_start(broken):
    result = run(
        ROSENBROCK | {broken: lambda x: np.nan * ROSENBROCK[broken](x)}, [0, 0]
    )
    assert (result.success, result.status, result.nit) == (False, 3, 0)
    assert {"jac": "gradient"}.get(broken, broken) in result.message
    assert_array_equal(result.x, [0, 0])


@forms
@pytest.mark.parametrize("offset", [0, 1, 1e12])
def test_progress_below_the_rounding_of_f(offset, form):
    shifted = COSINE | {"fun": lambda x: np.cos(x[0]) + offset}
    assert run(shifted, [2.5], form, gtol=1e-12).success


@pytest.mark.parametrize("offset", [1e8, 1e20])
def test_rosenbrock_under_a_large_constant(offset):
    result = run(
        ROSENBROCK | {"fun": lambda x: rosen(x) + offset}, [-1.2, 1], gtol=1e-9
    )
    assert result.success
    assert_allclose(result.x, 1)


@forms
def test_an_unreachable_gtol_or_a_wrong_gradient_ends_soon(form):
    wrong = ROSENBROCK | {"jac": lambda x: -rosen_der(x)}
    for result in (run(COSINE, [2.5], form, gtol=1e-30), run(wrong, [2, 2], form)):
        assert (result.success, result.status) == (False, 2)
        assert result.nit < 100


def test_a_quasi_newton_model_that_stalls_gives_way_to_differences():
    class Misleading(SR1):
        def dot(self, p):
            return -1e40 * p

    result = run(ROSENBROCK | {"hess": Misleading()}, [-1.2, 1], gtol=1e-8)
    assert result.success
    assert_allclose(result.x, 1)


def test_a_gradient_lost_in_rounding_is_no_success():
    result = run({"fun": lambda x: 1e20 + rosen(x)}, [-1.2, 1])
    assert (result.success, result.status) == (False, 2)


@forms
@pytest.mark.parametrize(
    "problem",
    [
        separable(lambda x: x, np.ones_like, np.zeros_like),
        separable(lambda x: -(x**2), lambda x: -2 * x, lambda x: 0 * x - 2),
        separable(lambda x: x**3, lambda x: 3 * x**2, lambda x: 6 * x),
        separable(*[lambda x: -np.exp(np.minimum(-x, 700))] * 3)
        | {"jac": lambda x: np.exp(-x)},
    ],
)
def test_unbounded_below(problem, form):
    result = run(problem, [-1.0], form)
    assert (result.success, result.status) == (False, 4)
    assert "unbounded" in result.message


@forms
def test_unbounded_along_a_skew_valley(form):
    valley = {
        "fun": lambda v: v[0] + (v[1] - 0.3 * v[0]) ** 2,
        "jac": lambda v: 2 * (v[1] - 0.3 * v[0]) * np.array([-0.3, 1]) + [1, 0],
        "hess": lambda v: [[0.18, -0.6], [-0.6, 2]],
    }
    assert run(valley, [0, 0], form).status == 4


@pytest.mark.parametrize("inexact", [True, False])
def test_a_block_hessp(inexact):
    shapes, x0 = set(), np.resize([-1.2, 1], 8)

    def hessp(x, p):
        shapes.add(p.shape)
        return rosen_hess(x) @ p

    problem = {"fun": rosen, "jac": rosen_der, "hessp": hessp}
    assert run(problem, x0, block=True, inexact=inexact).success
    assert shapes == {(8,), (8, 2)}


@forms
def test_a_flat_curved_valley_ends_on_its_floor(form):
    def hess(v):
        x, y = v
        return 1e4 * np.array(
            [[2 * y * y, 4 * x * y - 2], [4 * x * y - 2, 2 * x * x]]
        ) + np.diag([0, 2])

    valley = {
        "fun": lambda v: 1e4 * (v[0] * v[1] - 1) ** 2 + v[1] ** 2,
        "jac": lambda v: 2e4 * (v[0] * v[1] - 1) * v[::-1] + [0, 2 * v[1]],
        "hess": hess,
    }
    assert run(valley, [1.0, 1.0], form, maxiter=2000, gtol=1e-4).success


@pytest.mark.parametrize("single", [["hessp"], ["fun", "jac", "hessp"], ["fun", "jac"]])
def test_single_precision(single):
    def lowered(function):
        return lambda *a: np.float32(function(*(np.float32(each) for each in a)))

    problem = in_form(ROSENBROCK, "hessp")
    problem |= {name: lowered(problem[name]) for name in single}
    if "hessp" not in single:
        del problem["hessp"]
    result = run(problem, np.float32([-1.2, 1, 0.5]), gtol=1e-3)
    assert result.success
    assert_allclose(result.x, 1, atol=5e-3)


@pytest.mark.parametrize(
    "error", [KeyError, ValueError, np.linalg.LinAlgError, StopIteration]
)
@pytest.mark.parametrize("broken", ["fun", "jac", "hess", "hessp"])
@iterations
def test_the_users_exceptions_pass_through(broken, error, acceleration):
    problem = in_form(ROSENBROCK, "hessp" if broken == "hessp" else "hess")
    sound, calls = problem[broken], []

    def failing(*args):
        calls.append(1)
        if len(calls) == (14 if broken == "hessp" else 4):
            raise error("mine")
        return sound(*args)

    for inexact in (True, False):
        calls.clear()
        with pytest.raises(error, match="mine"):
            run(
                problem | {broken: failing},
                [-1.2, 1],
                acceleration=acceleration,
                inexact=inexact,
            )


def test_two_threads_do_not_disturb_each_other():
    barrier = threading.Barrier(2, timeout=20)

    def in_step(x):
        barrier.wait()
        return rosen(x)

    x0 = np.resize([-1.2, 1], 12)
    alone = run(ROSENBROCK, x0, "hessp")
    with ThreadPoolExecutor(2) as pool:
        runs = [
            pool.submit(run, ROSENBROCK | {"fun": in_step}, x0, "hessp") for _ in "ab"
        ]
    for each in runs:
        assert_array_equal(each.result().x, alone.x)
    assert alone.min_curvature == pytest.approx(
        np.linalg.eigvalsh(rosen_hess(alone.x))[0]
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_single_precision_hess_keeps_its_precision(form):
    A = 100 * np.random.default_rng(0).standard_normal((5, 10))
    problem = {
        "fun": lambda x: np.sum((A @ x) ** 2) / 2,
        "jac": lambda x: A.T @ (A @ x),
        "hess": lambda x: form(np.float32(A.T @ A)),
    }
    if form is aslinearoperator:
        problem["hess"] = lambda x: LinearOperator(
            (10, 10), lambda p: np.float32(A.T @ (A @ p)), dtype=np.float32
        )
    result = run(problem, np.ones(10))
    assert result.success
    assert result.nit < 15
    assert result.fun < 1e-10


@iterations
def test_the_warm_start_saves_products(acceleration):
    x0, counts = np.full(120, 0.5), []
    for warm_start in (True, False):
        options = {
            "warm_start": warm_start,
            "acceleration": acceleration,
            "maxiter": 60 if acceleration else 25,
        }
        counts.append(
            run(
                {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod},
                x0,
                **options,
            )
        )
    assert counts[0].nhev / (rosen(x0) - counts[0].fun) < 0.8 * counts[1].nhev / (
        rosen(x0) - counts[1].fun
    )


def test_a_kink_under_a_long_step_is_not_taken_for_noise():
    huber = {
        "fun": lambda x: np.sum(np.where(abs(x) < 1, x * x / 2, abs(x) - 0.5)),
        "jac": lambda x: np.clip(x, -1, 1),
        "hess": lambda x: np.diag(abs(x) < 1) * 1.0,
    }
    result = run(huber, [30, -70], initial_trust_radius=1e14)
    assert result.success
    assert result.fun < 1e-15
