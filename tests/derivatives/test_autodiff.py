"""`from_jax` and `from_torch`."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize, rosen_der, rosen_hess

import trustlift
from trustlift import trust_pg2


def test_neither_library_is_imported():
    code = "import sys, trustlift; assert not {'jax', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_library_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        getattr(trustlift, f"from_{name}")(sum)


@pytest.fixture(
    params=[pytest.param(each, marks=pytest.mark.clients) for each in ("jax", "torch")]
)
def adapt(request):
    """The adapter, with JAX in double precision."""
    library = importlib.import_module(request.param)
    if request.param == "jax":
        library.config.update("jax_enable_x64", True)
    yield getattr(trustlift, f"from_{request.param}")
    if request.param == "jax":
        library.config.update("jax_enable_x64", False)


def rosenbrock(x, weight=100.0, power=2, label="any object"):
    return (weight * (x[1:] - x[:-1] ** 2) ** power + (1 - x[:-1]) ** 2).sum()


def test_the_derivatives_are_right_at_each_point_and_for_each_args(adapt):
    keywords, rng = adapt(rosenbrock), np.random.default_rng(0)
    assert set(keywords) == {"fun", "jac", "hessp"}
    for x in rng.standard_normal((2, 5)):
        P = rng.standard_normal((5, 2))
        assert_allclose(keywords["hessp"](x, P), rosen_hess(x) @ P)
        assert_allclose(
            keywords["hessp"](x, P[:, 0], 0.0), 2 * P[:, 0] * [1, 1, 1, 1, 0]
        )
        assert_allclose(keywords["jac"](x), rosen_der(x))


def test_products_at_one_point_evaluate_f_once(adapt):
    calls = []

    def branching(x):  # JAX cannot compile this, so it runs at each use too
        calls.append(1)
        return (x**4).sum() if x[0] > 0 else (x**2).sum()

    hessp, x = adapt(branching)["hessp"], np.ones(3)
    hessp(x, x)
    before = len(calls)
    assert_allclose([hessp(x, p) for p in np.eye(3)], 12 * np.eye(3))
    assert len(calls) == before
    assert_allclose(hessp(-x, x), 2)


@pytest.mark.parametrize("block", [False, True])
def test_args_bounds_and_blocks(block, adapt):
    options = {"block": block, "inexact": not block}
    ours, theirs = (
        minimize(
            x0=np.zeros(60),
            args=(50.0, 2, "a"),
            bounds=Bounds(-1, 0.7),
            **adapt(rosenbrock) | each,
        )
        for each in (
            {"method": trust_pg2, "options": options},
            {"method": "L-BFGS-B", "hessp": None, "tol": 1e-14},
        )
    )
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-5)


def test_a_linear_function(adapt):
    result = minimize(
        x0=[0.5, 0.5],
        bounds=[(0, 1)] * 2,
        method=trust_pg2,
        **adapt(lambda x: x[0] - x[1]),
    )
    assert (result.success, list(result.x)) == (True, [0, 1])


@pytest.mark.clients
@pytest.mark.parametrize("name", ["jax", "torch"])
@pytest.mark.parametrize("n", [10, 200])
def test_single_precision_keeps_its_tag(n, name):
    A = np.random.default_rng(0).standard_normal((n // 2, n)).astype(np.float32)
    data = importlib.import_module(name).tensor(A) if name == "torch" else A
    keywords = getattr(trustlift, f"from_{name}")(lambda x, A: ((A @ x - 1) ** 2).sum())
    x0 = np.ones(n)
    assert (
        keywords["fun"](x0, data).dtype == keywords["jac"](x0, data).dtype == np.float32
    )
    assert keywords["hessp"](x0, x0, data).dtype == np.float32
    result = minimize(x0=x0, args=(data,), method=trust_pg2, **keywords)
    assert result.success
    assert result.nit < 40
    assert_allclose(A @ result.x, 1, atol=1e-3)
