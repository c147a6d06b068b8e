"""The point that a run returns if a budget or the callback ends it."""

from functools import cache
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import run
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der, rosen_hess

ROUNDING = 1e-12


def ring(form):
    derivatives = {
        "fun": {},
        "jac": {"jac": lambda x: 2 * x},
        "hess": {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(4)},
    }
    return {
        "fun": rosen,
        "jac": rosen_der,
        "hess": rosen_hess,
        "bounds": Bounds(-1, 0.8),
        "constraints": NonlinearConstraint(
            lambda x: x @ x, 1, 1.2, **derivatives[form]
        ),
    }


def violation(x):
    return max(1 - x @ x, x @ x - 1.2, 0)


def cut_short(form, x0, how, limit):
    """The result, and the iterates."""

    def stop(intermediate_result):
        if intermediate_result.nit == limit:
            raise StopIteration

    problem = ring(form) | {"callback": stop if how == "callback" else None}
    calls = 7 * limit + 30 if form == "fun" else limit + 1
    options = {"callback": {}, "maxiter": {how: limit}, "maxfun": {how: calls}}[how]
    result = run(problem, x0, form, return_all=True, rng=0, **options)
    assert result.nfev <= options.get("maxfun", np.inf)
    return result, result.allvecs


@cache
def starts_and_limits(form):
    """Random ones; and some at which an earlier iterate beats the latest."""
    starts = np.random.default_rng(0).uniform(-0.8, 0.8, (200, 4))

    def with_setbacks():
        for x0 in starts:
            path = cut_short(form, x0, "maxiter", 8)[1]
            scores = np.array([(rosen(x), violation(x)) for x in path])
            for k in range(1, len(path)):
                if (scores[:k] < scores[k] - 1e-6).all(axis=1).any():
                    yield x0, k

    return [*zip(starts, (1, 2, 4, 7, 10), strict=False), *islice(with_setbacks(), 2)]


@pytest.mark.parametrize("how", ["maxiter", "maxfun", "callback"])
@pytest.mark.parametrize("form", ["hess", "jac", "fun"])
def test_it_is_the_lowest_iterate_that_is_as_feasible_as_the_latest(form, how):
    earlier = 0
    for x0, limit in starts_and_limits(form):
        result, iterates = cut_short(form, x0, how, limit)
        if result.success:
            continue
        x, most = result.x, violation(iterates[-1])
        earlier += (x != iterates[-1]).any()
        assert any((x == each).all() for each in iterates)
        assert violation(x) <= most + ROUNDING
        assert result.fun <= min(rosen(z) for z in iterates if violation(z) <= most)

        (v, of_bounds), accuracy = result.v, 1e-4 * (1 + np.abs(rosen_der(x)).max())
        assert result.fun == rosen(x)
        assert_allclose(result.jac, rosen_der(x), atol=accuracy)
        assert_allclose(result.constr[0], x @ x)
        assert_allclose(result.constr_violation, violation(x), atol=1e-15)
        assert_allclose(
            result.lagrangian_grad, rosen_der(x) + 2 * v * x + of_bounds, atol=accuracy
        )
        assert_array_equal(result.active_mask, (x == 0.8) * 1 - (x == -1))
        assert result.hess_inv.shape == (4, 4)
        if form == "hess":
            assert_array_equal(result.hess, rosen_hess(x))
    assert earlier or how == "maxfun"  # whose limit is not an iteration


@pytest.mark.parametrize("form", ["hess", "jac"])
def test_the_multipliers_have_the_signs_of_their_limits(form):
    for seed in range(24):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(2, 4))
        waves = NonlinearConstraint(
            lambda x, A=A: np.sin(A @ x) + x @ x,
            -np.inf,
            1,
            lambda x, A=A: np.cos(A @ x)[:, None] * A + 2 * x,
            lambda x, v, A=A: 2 * v.sum() * np.eye(4) - A.T * (v * np.sin(A @ x)) @ A,
        )
        problem = ring(form) | {"constraints": waves, "bounds": None}
        result = run(problem, 2 * rng.normal(size=4), form, maxiter=1 + seed % 8)
        assert (result.v[0] >= 0).all()
        assert_array_equal(result.v[0], result.multipliers)
