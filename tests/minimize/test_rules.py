"""The five rules of the minimiser, each as a seeded property on real models."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pages import ROOT
from problems import Recorded, run
from scipy.optimize import minimize

from trustlift import trust_pg2

sys.path.insert(0, str(ROOT / "benchmarks"))
import workload

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:workload")
SMALL = [seed for seed in range(100, 220) if workload.case(seed).x0.size <= 8]
SMOOTH = [seed for seed in SMALL if workload.case(seed).precision == "float64"]


@cache
def row(seed):
    return workload.run(workload.case(seed), trust_pg2)


def solve(case, **options):
    keywords = case.keywords()
    options |= keywords.pop("options", {})
    with np.errstate(all="ignore"):
        return minimize(method=trust_pg2, options=options, **keywords)


@pytest.mark.parametrize("seed", SMALL[:60])
def test_1_f_never_rises(seed):
    assert not row(seed)["rose"]
    assert not row(seed)["worse"]


@pytest.mark.parametrize("seed", SMALL[:60])
def test_2_no_other_method_lowers_f_near_a_success(seed):
    assert row(seed)["outcome"] != "false success"
    assert row(seed)["outcome"] == "solved" or not workload.case(seed).model.convex


@pytest.mark.parametrize(
    ("seed", "lowest"),
    [
        pytest.param(10594, 87.14235, id="a saddle with a row that is all rounding"),
        pytest.param(11508, 84.28868, id="a saddle with slopes that are all rounding"),
        pytest.param(10126, 25.80727, id="a slope of 1e-301"),
        pytest.param(20250, 2.387086, id="a Hessian that is all rounding"),
        pytest.param(20460, 0.0, id="a factorisation with large factors"),
    ],
)
def test_2_an_extreme_point_is_left_for_the_minimum(seed, lowest):
    assert row(seed)["outcome"] == "solved"
    assert row(seed)["f"] == pytest.approx(lowest, rel=1e-6, abs=1e-6)


def test_2_a_slope_of_1e61_on_a_bound_is_no_minimum():
    """The way from there is chaotic, and about one run in five is out of calls."""
    case = workload.case(12571)
    starts = (replace(case, x0=case.x0 * (1 + 1e-15 * k)) for k in range(8))
    rows = (workload.run(each, trust_pg2) for each in starts)
    first = next(each for each in rows if each["status"] == 0)
    assert first["f"] == pytest.approx(254.6421, rel=1e-6)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10914, id="a valley that is all but flat"),
        pytest.param(10119, id="a variance that collapses"),
    ],
)
def test_2_no_success_where_f_falls_without_end(seed):
    assert row(seed)["status"] != 0 or row(seed)["gain"] < 1e-9


@pytest.mark.parametrize("seed", [s for s in SMOOTH if workload.case(s).start == "far"])
def test_2_a_far_start_does_not_loosen_the_answer(seed):
    case = workload.case(seed)
    first = solve(case, maxiter=300)
    again = solve(replace(case, x0=first.x * case.unit), maxiter=20)
    size = abs(first.fun) + case.f_unit * case.model.scale
    assert not first.success or first.fun - again.fun <= 1e-8 * size


@pytest.mark.parametrize("kind", ["wall", "kink"])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["jac", "fun"])
def test_3_differences_across_a_wall_or_a_kink_prove_nothing(form, seed, kind):
    rng = np.random.default_rng(seed)
    n, height = 2 + seed % 2, 10 ** rng.uniform(2, 10)
    normal, centre = rng.uniform(0.5, 2, n), rng.uniform(1, 2, n)

    def fun(x):
        bowl, gap = np.sum((x - centre) ** 2), normal @ x - 1
        return bowl + height * ((gap > 0) if kind == "wall" else abs(gap))

    def jac(x):
        pull = height * np.sign(normal @ x - 1) * (kind == "kink")
        return 2 * (x - centre) + pull * normal

    result = run({"fun": fun, "jac": jac}, rng.uniform(-2, 0, n), form)
    best = (normal @ centre - 1) ** 2 / (normal @ normal)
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


@pytest.mark.parametrize("seed", [s for s in SMOOTH if workload.case(s).x0.all()][:40])
def test_5_powers_of_two_change_no_iterate(seed):
    plain = workload.case(seed)
    n, rng = plain.x0.size, np.random.default_rng(seed)
    plain = replace(plain, unit=np.ones(n), f_unit=1.0)
    scaled = replace(
        plain, unit=2.0 ** rng.integers(-9, 10, n), f_unit=2.0 ** rng.integers(-20, 21)
    )
    ours, theirs = (solve(c, return_all=True, maxiter=200) for c in (plain, scaled))
    assert ours.status == theirs.status
    if plain.acceleration == "default":
        assert_array_equal(ours.allvecs, theirs.allvecs * scaled.unit)
    else:  # their random y differs, and with it the rounding
        assert_allclose(ours.allvecs[:8], theirs.allvecs[:8] * scaled.unit, rtol=1e-5)
