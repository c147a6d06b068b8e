"""The dense product is chosen so that SciPy's pool of threads never wakes."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_global, family

from trustlift import solve_trs
from trustlift._linalg import matrices, threads


@pytest.fixture
def symmetric_products(monkeypatch):
    """Solve, and say whether SciPy's symmetric product did the work."""
    calls, dsymv = [], matrices.dsymv
    monkeypatch.setattr(
        matrices, "dsymv", lambda *a, **k: calls.append(1) or dsymv(*a, **k)
    )
    monkeypatch.delitem(sys.modules, "threadpoolctl", raising=False)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def solve(order="C"):
        H, g, radius = family("easy", 300, 0)
        assert_global(solve_trs(np.asarray(H, order=order), g, radius), H, g, radius)
        return bool(calls)

    return solve


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, False),
        ({"OPENBLAS_NUM_THREADS": "1"}, True),
        ({"OMP_NUM_THREADS": "1"}, True),
        ({"OPENBLAS_NUM_THREADS": "4", "OMP_NUM_THREADS": "1"}, False),
    ],
)
def test_the_environment(variables, expected, order, symmetric_products, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert symmetric_products(order) == expected


@pytest.mark.parametrize(
    ("counts", "expected"), [([1, 1], True), ([1, 2], False), ([], False)]
)
def test_threadpoolctl_overrides_it(counts, expected, symmetric_products, monkeypatch):
    libraries = [SimpleNamespace(num_threads=each) for each in counts]
    module = SimpleNamespace(ThreadpoolController=None)
    monkeypatch.setitem(sys.modules, "threadpoolctl", module)
    monkeypatch.setattr(threads, "_libraries", lambda: libraries)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4" if expected else "1")
    assert symmetric_products() == expected
