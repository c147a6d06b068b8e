"""Differences suit each variable, and `workers` takes them as in SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, in_units, run
from scipy.optimize import OptimizeWarning, rosen, rosen_der

from trustlift._problem.objective import Objective
from trustlift._problem.point import Point
from trustlift._problem.problem import Problem
from trustlift._problem.scaling import Scaling

A = np.array([[1.0, 0.5, -0.2], [0.3, -1, 0.4], [0.1, 0.2, 1]])
SMOOTH = {
    "fun": lambda x: np.sum(np.exp(A @ x)),
    "jac": lambda x: A.T @ np.exp(A @ x),
    "hess": lambda x: A.T * np.exp(A @ x) @ A,
}


def start(x, fun, jac=None):
    return Point(Problem(Objective(fun, x.size, jac=jac), Scaling(x)), x)


@pytest.mark.parametrize("with_gradient", [False, True])
@pytest.mark.parametrize("at", [[1, -1, 0.5], [0, 1e-9, -1e-30]])
@pytest.mark.parametrize(
    ("unit", "shift", "constant"),
    [(1, 0, 0), ([1e-8, 1, 1e8], 0, 0), (1, [0, 1e6, 0], 0), (1, 0, 1e4), (1, 0, -3)],
)
def test_against_exact_derivatives(unit, shift, constant, at, with_gradient):
    unit = np.ones(3) * unit
    at = np.where(unit > 1, 0.5, at)  # at 0, nothing shows that a unit is large
    problem, x = in_units(SMOOTH, unit, 1, shift, constant), at * unit + shift
    jac = problem["jac"] if with_gradient else None
    point, square = start(x, problem["fun"], jac).refined(), np.outer(unit, unit)
    assert_allclose(point.g * unit, problem["jac"](x) * unit, atol=1e-7)
    assert_allclose(
        point.dense_hessian.matrix * square, problem["hess"](x) * square, atol=1e-4
    )


@pytest.mark.parametrize("tiny", 1e-9 * np.linspace(1, 2, 12))
def test_a_tiny_start_under_cancellation_finds_its_ordinary_step(tiny):
    x = np.array([0, tiny, 0])
    point = start(x, lambda x: SMOOTH["fun"](x) - 3).refined()
    assert_allclose(point.g, SMOOTH["jac"](x), atol=1e-7)


@pytest.mark.parametrize(("form", "most"), [("jac", 6), ("fun", 6 * 7)])
def test_a_small_hessian_takes_no_nested_differences(form, most):
    x, problem = np.full(6, 0.9), ROSENBROCK
    jac = problem["jac"] if form == "jac" else None
    first = start(x, problem["fun"], jac)
    assert first.dense_hessian.matrix.shape == (6, 6)
    point, calls = first.at(x + 0.01), first.objective
    assert point.g.shape == (6,)
    before = calls.nfev + calls.njev
    assert_allclose(
        point.dense_hessian.matrix, problem["hess"](point.x), rtol=1e-5, atol=1e-4
    )
    assert calls.nfev + calls.njev - before - (form == "jac") <= most


def both(x):
    return rosen(x), rosen_der(x)


@pytest.mark.parametrize(
    "problem",
    [{"fun": rosen}, {"fun": rosen, "jac": rosen_der}, {"fun": both, "jac": True}],
)
def test_workers_change_nothing_but_who_calls(problem):
    alone, sizes = run(problem, [-1.2, 1, 0.5]), []
    with ThreadPoolExecutor(2) as pool:

        def spread(function, points):
            sizes.append(len(points))
            return pool.map(function, points)

        shared = run(problem, [-1.2, 1, 0.5], workers=spread)
    assert sum(sizes) >= (6 if alone.njev else alone.nfev / 2)
    assert_array_equal(shared.x, alone.x)
    assert (shared.nfev, shared.njev) == (alone.nfev, alone.njev)


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_number_of_workers():
    alone = run({"fun": rosen}, [-1.2, 1])
    assert_array_equal(run({"fun": rosen}, [-1.2, 1], workers=2).x, alone.x)
    local = {"fun": lambda x: rosen(x)}
    with pytest.raises(ValueError, match="workers=2 needs fun and args that can be"):
        run(local, [-1.2, 1], workers=2)
    with pytest.warns(OptimizeWarning, match="cannot be pickled"):  # SciPy takes this
        assert run(local | {"jac": rosen_der}, [-1.2, 1], workers=2).success


@pytest.mark.parametrize("form", ["jac", "fun"])
@pytest.mark.parametrize(
    "shape",
    [
        {
            "fun": lambda x: -np.exp(-((x[0] - 0.3) ** 2)),
            "jac": lambda x: 2 * (x - 0.3) * np.exp(-((x - 0.3) ** 2)),
        },
        {
            "fun": lambda x: np.hypot(1, x[0] - 0.3),
            "jac": lambda x: (x - 0.3) / np.hypot(1, x - 0.3),
        },
    ],
)
@pytest.mark.parametrize("unit", [1e-6, 1e-11])
def test_a_small_unit_is_found_from_zero_where_f_saturates(unit, shape, form):
    result = run(in_units(shape, unit), [0.0], form)
    assert result.success
    assert result.x[0] / unit == pytest.approx(0.3)
