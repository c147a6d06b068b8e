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
