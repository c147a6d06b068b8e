"""`PG2Subproblem.warm`, in loops that build a new model at each iterate."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK, SADDLE, in_form, quartic, run
from reference import family, objective, operator, optimum
from scipy.optimize._trustregion import _minimize_trust_region

from trustlift import PG2Subproblem, TRSSubproblem

WELLS = quartic(np.r_[-1.0, -0.7, np.linspace(1, 2, 58)])


def in_scipys_loop(problem, x0, cls, form="hessp", **options):
    return _minimize_trust_region(
        x0=x0, subproblem=cls, **in_form(problem, form), **options
    )


def trapped_start(seed):
    """The gradient never has a part along the two wells."""
    return np.r_[0, 0, np.random.default_rng(seed).standard_normal(58)]


@iterations
@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_it_minimises_and_leaves_saddles(form, acceleration):
    cls = PG2Subproblem.warm(acceleration=acceleration)
    for problem, x0, best in [
        (quartic(np.arange(1.0, 4)), [3.0, -2, 1], 0),
        (SADDLE, [1.0, 0.0], -0.25),
        (WELLS, trapped_start(0), -(1 + 0.7**2) / 4),
    ]:
        result = in_scipys_loop(problem, x0, cls, form, gtol=1e-6)
        assert result.success
        assert result.fun == pytest.approx(best, abs=1e-8)


@iterations
@pytest.mark.parametrize("rng", range(20))
def test_a_step_does_not_land_on_the_saddle(rng, acceleration):
    cls = PG2Subproblem.warm(acceleration=acceleration, rng=rng)
    step, _ = cls([1.0, 0], **in_form(SADDLE, "hessp")).solve(1.0)
    assert abs(step[1]) > 0.5


@iterations
@pytest.mark.parametrize("n", [40, 3000])
@pytest.mark.parametrize("top", [1, 10])
def test_a_short_run_finds_one_way_down_among_many_variables(top, n, acceleration):
    d, b = np.r_[np.linspace(1, top, n - 1), -1], np.r_[np.ones(n - 1), 0]
    problem = {
        "fun": lambda x: d @ x**2 / 2 + x[-1] ** 4 / 4 - b @ x,
        "jac": lambda x: d * x + (1 - b) * x**3 - b,
        "hessp": lambda x, p: (d + 3 * (1 - b) * x**2) * p,
    }
    cls = PG2Subproblem.warm(acceleration=acceleration)
    result = _minimize_trust_region(x0=np.zeros(n), subproblem=cls, **problem)
    assert abs(result.x[-1]) == pytest.approx(1, abs=1e-3)


def test_it_is_inexact_and_the_plain_class_is_not():
    x0 = np.resize([-1.2, 1.0], 40)
    warm = in_scipys_loop(ROSENBROCK, x0, PG2Subproblem.warm())
    plain = in_scipys_loop(ROSENBROCK, x0, PG2Subproblem)
    assert warm.success
    assert warm.nhev < plain.nhev / 3


@pytest.mark.parametrize("acceleration", ["momentum", None])
def test_y_passes_to_the_model_at_the_end_of_the_step(acceleration):
    H, g, radius = family("zero_gradient", 200, 0)
    cls = PG2Subproblem.warm(inexact=False, acceleration=acceleration)

    def solve_at(x):
        counted = operator(H)
        model = cls(x, lambda x: 0.0, lambda x: g, None, lambda x, p: counted @ p)
        step, _ = model.solve(radius)
        assert objective(H, g, step) == pytest.approx(optimum(H, g, radius))
        return x + step, counted.calls

    x, cold = solve_at(np.zeros(200))
    x, warm = solve_at(x)
    assert warm < cold
    assert solve_at(x + 100)[1] == cold


@iterations
def test_runs_of_one_class_share_nothing(acceleration):
    def fresh():
        return PG2Subproblem.warm(acceleration=acceleration)

    shared = fresh()
    first = in_scipys_loop(WELLS, trapped_start(0), shared, maxiter=2)
    for problem, x0 in [
        (WELLS, first.x),
        (SADDLE, [1.0, 0.0]),
        (WELLS, trapped_start(1)),
    ]:
        again, alone = (in_scipys_loop(problem, x0, cls) for cls in (shared, fresh()))
        assert_array_equal(again.x, alone.x)
        assert again.nhev == alone.nhev


def test_a_run_inside_another_shares_nothing_with_it():
    cls = PG2Subproblem.warm(rng=np.random.default_rng(0))
    alone = in_scipys_loop(WELLS, trapped_start(0), cls)
    outer = in_scipys_loop(
        WELLS, trapped_start(0), cls, callback=lambda r: in_scipys_loop(WELLS, r.x, cls)
    )
    assert_array_equal(outer.x, alone.x)


def test_a_method_of_an_unhashable_object_serves():
    class Bowl(list):
        def fun(self, x):
            return x @ x

    model = PG2Subproblem.warm()([1.0], Bowl().fun, lambda x: 2 * x, lambda x: 2.0)
    assert model.solve(2.0)[0] == pytest.approx(-1)


def test_threads_share_nothing():
    cls, barrier = PG2Subproblem.warm(), threading.Barrier(2, timeout=20)

    def solve(seed, callback=lambda x: barrier.wait()):
        x0 = trapped_start(seed)
        return in_scipys_loop(WELLS, x0, cls, maxiter=5, gtol=0, callback=callback).x

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, range(2)))
    assert_array_equal(together, [solve(seed, None) for seed in range(2)])


def test_it_runs_inside_our_loop_too():
    result = run(ROSENBROCK, [-1.2, 1], "hessp", subproblem=PG2Subproblem.warm())
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_its_models_are_subproblems_in_the_given_norm():
    M = np.array([1.0, 100.0])
    model = PG2Subproblem.warm(M=M)([-1.2, 1], **in_form(ROSENBROCK, "hessp"))
    step, hits_boundary = model.solve(0.01)
    assert isinstance(model, TRSSubproblem)
    assert hits_boundary
    assert step @ (M * step) == pytest.approx(1e-4)


@pytest.mark.parametrize(
    "option",
    [{"acceleration": "fast"}, {"tol": 2}, {"maxiter": 0}, {"rng": -1}],
    ids=str,
)
def test_a_bad_option_is_refused_before_the_loop(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        PG2Subproblem.warm(**option)
