"""The comparison methods do what the paper says of them, and claim no more."""

import numpy as np
import pytest
from reference import FAMILIES, assert_global, family, objective, operator, optimum
from scipy.sparse.linalg import LinearOperator

from trustlift import baselines, solve_trs

METHODS = [getattr(baselines, name) for name in baselines.__all__]


@pytest.mark.parametrize("name", FAMILIES)
def test_two_stage_is_global(name):
    for n in (1, 2, 40):
        H, g, radius = family(name, n, 0)
        result = baselines.two_stage(operator(H), g, radius, tol=1e-6)
        assert_global(result, H, g, radius, 1e-6)


@pytest.mark.parametrize("name", ["easy", "interior", "hard_ii"])
def test_pg_from_zero_misses_only_the_hard_case_and_double_start_does_not(name):
    H, g, radius = family(name, 20, 0, rotated=False)
    best = pytest.approx(optimum(H, g, radius), rel=1e-8)
    assert (baselines.pg(H, g, radius).fun == best) == (name != "hard_ii")
    assert baselines.double_start_pg(H, g, radius).fun == best


@pytest.mark.parametrize("method", [m for m in METHODS if m is not baselines.two_stage])
def test_a_stationary_point_is_not_called_a_success(method):
    H, g, radius = family("easy", 20, 0)
    counted = operator(H)
    result = method(counted, g, radius)
    assert (result.success, result.status, result.gap) == (False, 3, np.inf)
    assert result.nhev == counted.calls
    assert result.fun == pytest.approx(objective(H, g, result.x))
    assert np.linalg.norm(H @ result.x + result.multiplier * result.x + g) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_budget_and_callback(method):
    def stop(intermediate_result):
        raise StopIteration

    H, g, radius = family("easy", 20, 0)
    assert method(H, g, radius, maxiter=2).status == 1
    assert method(H, g, radius, callback=stop).status == 99


def raise_stop_iteration():
    raise StopIteration


def fail_in_a_generator():
    next(raise_stop_iteration() for _ in range(1))


@pytest.mark.parametrize("method", [*METHODS, solve_trs])
@pytest.mark.parametrize(
    ("fail", "error"),
    [(raise_stop_iteration, StopIteration), (fail_in_a_generator, RuntimeError)],
)
def test_an_exception_from_any_product_passes_through(method, fail, error):
    H, g, radius = family("easy", 20, 0)

    def failing_after(count):
        counted = operator(H)

        def product(v):
            if counted.calls == count:
                fail()
            return counted @ v

        return LinearOperator(H.shape, product, dtype=float)

    for count in range(method(operator(H), g, radius, maxiter=3).nhev):
        with pytest.raises(error):
            method(failing_after(count), g, radius, maxiter=3)
