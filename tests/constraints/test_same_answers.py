"""Constraints use the same differences, noise and scaling as a run without any."""

from dataclasses import replace

import numpy as np
import pytest
import workload
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, Recorded, run
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from workload.constraints import constrained

from trustlift import trust_pg2

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:workload")


@pytest.mark.parametrize("seed", range(20))
def test_a_constraint_that_is_never_violated_changes_no_iterate(seed):
    keywords = replace(workload.case(seed), acceleration="default").keywords()
    options = {"return_all": True, "rng": 0, "maxfun": 600, "maxiter": 150}
    with np.errstate(all="ignore"):
        plain, other = (
            minimize(method=constrained(trust_pg2, kind), options=options, **keywords)
            for kind in ("none", "inactive")
        )
    assert plain.nit > 0
    assert_array_equal(other.allvecs, plain.allvecs)
    assert (other.status, other.nfev) == (plain.status, plain.nfev)
    if plain.success and "hess_inv" in plain:
        assert_array_equal(other.hess_inv, plain.hess_inv)


@pytest.mark.parametrize("limit", [100, 5])
@pytest.mark.parametrize("seed", range(4))
def test_noise_without_a_gradient(seed, limit):
    def fun(x):
        noise = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32)).normal()
        return np.sum((x - [1, 2, 3]) ** 2) + 1e-5 * noise

    problem = {"fun": fun, "constraints": LinearConstraint(np.ones(3), ub=limit)}
    result = run(problem, np.random.default_rng(seed).normal(size=3), maxfun=2000)
    assert result.success
    assert_allclose(result.x, np.subtract([1, 2, 3], (limit < 6) / 3), atol=0.02)


@pytest.mark.parametrize("active", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_single_precision_that_is_returned_as_double(seed, active):
    rng = np.random.default_rng(seed)
    A, b = np.float32(rng.normal(size=(20, 4))), np.float32(rng.normal(size=20))
    best = np.linalg.lstsq(np.float64(A), b)[0]
    limit = best.sum() - 1 if active else 100
    if active:
        way = np.linalg.solve(A.T @ A, np.ones(4))
        best -= way / way.sum()
    problem = {
        "fun": lambda x: float(np.sum((A @ np.float32(x) - b) ** 2)),
        "jac": lambda x: np.float64(2 * (A @ np.float32(x) - b) @ A),
        "constraints": LinearConstraint(np.ones(4), ub=limit),
    }
    result = run(problem, rng.normal(size=4), maxfun=1000)
    assert result.success
    assert_allclose(result.x, best, atol=1e-3)


def test_trilateration_in_map_coordinates():
    origin = np.array([5e5, 5.4e6])
    posts = origin + np.array([[0, 0], [10, 0], [0, 10], [9, 9]])
    ranges = np.linalg.norm(posts - origin - [3, 4], axis=1)
    problem = {
        "fun": lambda x: np.sum((np.linalg.norm(posts - x, axis=1) - ranges) ** 2),
        "constraints": {"type": "ineq", "fun": lambda x: 4 - np.hypot(*(x - origin))},
    }
    result = run(problem, origin + 5)
    assert result.success
    assert_allclose(result.x - origin, [2.384905, 3.211266], atol=1e-5)


@pytest.mark.parametrize("x0", [[0, 0], [0.1, -0.3], [-0.5, 0.4]])
def test_curvature_along_a_boundary_on_which_f_ends(x0):
    dome = {
        "fun": lambda x: (1 - x @ x) ** 1.5 + (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        "constraints": NonlinearConstraint(
            lambda x: x @ x, -np.inf, 1, keep_feasible=True
        ),
    }
    result, best = run(dome, x0, maxfun=2000), np.array([2, 1]) / 5**0.5
    assert result.success
    assert_allclose(result.x, best, atol=1e-6)
    assert result.min_curvature == pytest.approx(2 * 5**0.5, rel=1e-2)


@pytest.mark.parametrize("of", ["fun", "constraint"])
def test_complex_steps_are_taken_where_they_are_asked_for(of):
    circle = Recorded({"fun": lambda x: x @ x, "jac": lambda x: 2 * x})
    objective = Recorded(ROSENBROCK, "jac")
    ours, theirs = (
        {"hess": "cs"} if of == each else {} for each in ("fun", "constraint")
    )
    constraint = NonlinearConstraint(lb=1, ub=1, **circle.functions | theirs)
    result = run(objective.functions | ours | {"constraints": constraint}, [0.5, 0.5])
    assert result.success
    assert_allclose(result.x, [0.7864151542, 0.6176983125], rtol=1e-8)
    assert np.iscomplexobj(objective.points["jac"]) == (of == "fun")
    assert np.iscomplexobj(circle.points["jac"]) == (of == "constraint")


def test_a_constraint_that_is_never_violated_changes_no_iterate_on_a_kink():
    z = np.random.default_rng(0).laplace(1e4, 30, 101)
    problem = {"fun": lambda p: z.size * p[1] + np.abs(z - p[0]).sum() * np.exp(-p[1])}
    coarse = NonlinearConstraint(lambda p: np.float32(1 + p @ p), 0, np.inf)
    plain, other = (
        run(problem | {"constraints": each}, [1e4 + 20, 3], return_all=True, rng=0)
        for each in ((), coarse)
    )
    assert_allclose(plain.x[0], np.median(z), rtol=1e-6)
    assert_array_equal(other.allvecs, plain.allvecs)
    assert other.status == plain.status


def pulse(offset):
    """Its parameters are a height, a time, a width and a baseline."""
    t = offset + np.linspace(-300, 300, 80)

    def model(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]

    def jac(p):
        u = (t - p[1]) / p[2]
        bump = np.exp(-0.5 * u * u)
        columns = [bump, p[0] * bump * u / p[2], p[0] * bump * u * u / p[2], u**0]
        return np.array(columns) @ (model(p) - data)

    data = model([50, offset + 12, 40, 5])
    return {"fun": lambda p: 0.5 * np.sum((model(p) - data) ** 2), "jac": jac}


@pytest.mark.parametrize("hess", [None, "cs"])
@pytest.mark.parametrize("offset", [1e4, 1e6, 1.7e9])
def test_an_offset_does_not_carry_a_start_on_a_limit_to_a_plateau(offset, hess):
    height = LinearConstraint([1, 0, 0, 0], 40)
    problem = pulse(offset) | {"hess": hess, "constraints": height}
    result = run(problem, [40, offset - 10, 55, 3])
    assert result.success
    assert_allclose(result.x - [0, offset, 0, 0], [50, 12, 40, 5], rtol=1e-4)


@pytest.mark.parametrize("height", [35, 60])
@pytest.mark.parametrize("offset", [1e4, 1e6, 1.7e9])
def test_an_offset_changes_no_fit_on_an_active_constraint(offset, height):
    limit = {"constraints": LinearConstraint([1, 0, 0, 0], ub=45)}
    plain = run(pulse(0) | limit, [height, -10, 55, 3])
    result = run(pulse(offset) | limit, [height, offset - 10, 55, 3])
    assert result.success
    assert_allclose(result.x[:2] - [0, offset], [45, 12], rtol=1e-4)
    assert_allclose(result.fun, plain.fun, rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e8, 1.7e9])
def test_standard_errors_along_a_constraint_with_an_offset(offset):
    """Of a normal distribution whose mean + 2·deviation is given."""
    z = np.random.default_rng(0).normal(offset, 30, 100)

    def squares(p):
        return np.sum((z - p[0]) ** 2) / p[1] ** 2

    problem = {
        "fun": lambda p: z.size * np.log(p[1]) + 0.5 * squares(p),
        "jac": lambda p: [np.sum(p[0] - z) / p[1] ** 2, (z.size - squares(p)) / p[1]],
        "bounds": [(None, None), (1, None)],
        "constraints": LinearConstraint([1, 2], offset + 55, offset + 55),
    }
    result = run(problem, [offset + 5, 25])
    d = z - offset - 55
    s = (d.sum() + np.sqrt(d.sum() ** 2 + z.size * d @ d)) / z.size
    curvature = 3 * d @ d / s**4 + 4 * d.sum() / s**3 - z.size / s**2
    assert result.success
    assert_allclose(result.hess_inv.diagonal(), np.divide([4, 1], curvature), rtol=1e-3)


def test_f_is_reported_when_no_gradient_can_be_afforded():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1e6)
    result = run({"fun": lambda x: x @ x, "constraints": ball}, [1, 2, 3], maxfun=2)
    assert (result.status, result.fun) == (1, 14)
