"""The five rules of the minimiser, each as a seeded property on real models."""

from dataclasses import replace

import numpy as np
import pytest
import workload
from numpy.testing import assert_allclose, assert_array_equal
from problems import Recorded, run
from scipy.optimize import minimize

from trustlift import trust_pg2

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:workload")
SMALL = [seed for seed in range(100, 220) if workload.case(seed).x0.size <= 8]
SMOOTH = [seed for seed in SMALL if workload.case(seed).precision == "float64"]


def solve(case, **options):
    keywords = case.keywords()
    options |= keywords.pop("options", {})
    with np.errstate(all="ignore"):
        return minimize(method=trust_pg2, options=options, **keywords)


@pytest.mark.parametrize("start", ["ordinary", "poor", "far"])
def test_1_and_2_f_never_rises_and_no_other_method_lowers_it_at_a_success(start):
    cases = [case for case in map(workload.case, SMALL[:60]) if case.start == start]
    rows = [workload.run(case, trust_pg2) for case in cases]
    for case, row in zip(cases, rows, strict=True):
        assert not row["rose"], case.seed
        assert not row["worse"], case.seed
        assert row["outcome"] != "false success", case.seed
        assert row["outcome"] == "solved" or not case.model.convex, case.seed
    assert np.mean([row["outcome"] in ("solved", "drift") for row in rows]) > 0.75


def test_2_a_far_start_does_not_loosen_the_answer():
    cases = [case for case in map(workload.case, SMOOTH) if case.start == "far"]
    results = [solve(case, maxiter=300) for case in cases]
    for case, first in zip(cases, results, strict=True):
        again = solve(replace(case, x0=first.x * case.unit), maxiter=20)
        size = abs(first.fun) + case.f_unit * case.model.scale
        assert not first.success or first.fun - again.fun <= 1e-8 * size, case.seed
    assert np.mean([each.success for each in results]) > 0.7


@pytest.mark.parametrize("kind", ["wall", "kink"])
@pytest.mark.parametrize("height", [1e2, 1e9])
@pytest.mark.parametrize(("form", "n"), [("jac", 3), ("fun", 2)])
def test_3_differences_across_a_wall_or_a_kink_prove_nothing(form, n, height, kind):
    rng = np.random.default_rng(n)
    normal, centre = rng.uniform(0.5, 2, n), rng.uniform(1, 2, n)

    def fun(x):
        bowl, gap = np.sum((x - centre) ** 2), normal @ x - 1
        return bowl + height * ((gap > 0) if kind == "wall" else abs(gap))

    def jac(x):
        slope = height * np.sign(normal @ x - 1) * (kind == "kink")
        return 2 * (x - centre) + slope * normal

    result = run({"fun": fun, "jac": jac}, rng.uniform(-2, 0, n), form, rng=0)
    best = (normal @ centre - 1) ** 2 / (normal @ normal)
    assert normal @ result.x == pytest.approx(1, abs=0.05)
    assert not result.success or result.fun == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("form", ["hess", "jac", "fun"])
@pytest.mark.parametrize("seed", range(8))
def test_4_no_call_is_far_from_the_path_nor_the_path_from_its_start(seed, form):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((2, 5)), rng.standard_normal(2)
    A[:, -1] = 0
    flat = {
        "fun": lambda x: np.sum(np.cosh(A @ x - b)),
        "jac": lambda x: A.T @ np.sinh(A @ x - b),
        "hess": lambda x: A.T * np.cosh(A @ x - b) @ A,
    }
    problem, x0 = Recorded(flat, form), rng.uniform(0.5, 1, 5)
    result = run(problem.functions, x0, return_all=True)
    called = np.concatenate(list(problem.points.values()))
    assert result.success
    assert result.x[-1] == pytest.approx(x0[-1], abs=1e-6)
    assert np.abs(result.allvecs).max() < 5
    assert (np.abs(called) <= 5 * np.abs(result.allvecs).max(axis=0)).all()


@pytest.mark.parametrize("seed", [s for s in SMOOTH if workload.case(s).x0.all()][:24])
def test_5_powers_of_two_change_no_iterate(seed):
    plain = workload.case(seed)
    n, rng = plain.x0.size, np.random.default_rng(seed)
    plain = replace(plain, unit=np.ones(n), f_unit=1.0)
    scaled = replace(
        plain, unit=2.0 ** rng.integers(-9, 10, n), f_unit=2.0 ** rng.integers(-20, 21)
    )
    ours, theirs = (solve(c, return_all=True, maxiter=200) for c in (plain, scaled))
    assert ours.status == theirs.status
    assert ours.fun < plain.observed(plain.x0)
    if plain.acceleration == "default":
        assert_array_equal(ours.allvecs, theirs.allvecs * scaled.unit)
    else:  # their random y differs, and with it the rounding
        assert_allclose(ours.allvecs[:8], theirs.allvecs[:8] * scaled.unit, rtol=1e-5)
