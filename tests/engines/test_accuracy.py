"""`solve_trs` against an eigendecomposition, with every optimality condition."""

from pathlib import Path

import numpy as np
import pytest
from marks import iterations, regions
from numpy.testing import assert_allclose, assert_array_equal
from reference import FAMILIES, assert_global, family, objective, operator, optimum
from scipy import sparse

from trustlift import solve_trs

CUTEST = np.load(Path(__file__).parents[1] / "data" / "cutest_subproblems.npz")
GRT = np.array([[1.0, 0, 4], [0, 2, 0], [4, 0, 3]])

forms = pytest.mark.parametrize("form", [np.asarray, operator, sparse.csr_array])


@regions
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("rotated", [True, False], ids=["rotated", "diagonal"])
def test_families_with_the_defaults(name, rotated, equality):
    for seed, n in enumerate((1, 2, 3, 3, 10, 10, 40, 150)):
        H, g, radius = family(name, n, seed, rotated)
        for form in (operator, np.asarray):
            result = solve_trs(form(H), g, radius, equality=equality)
            assert_global(result, H, g, radius, equality=equality)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("acceleration", "tol"), [("momentum", 1e-6), (None, 2e-4)])
@pytest.mark.parametrize("route", [None, "shift", "pge2"])
def test_families_with_the_first_order_iterations(name, acceleration, tol, route):
    region = {"equality": True, "equality_method": route} if route else {}
    if (name, acceleration, route) == ("shallow", None, None):
        tol = 2e-3  # y grows by a factor of only 1 + 1e-5·η a step
    for seed, n in enumerate((1, 2, 10, 100)):
        H, g, radius = family(name, n, seed, rotated=n < 100)
        form = sparse.csr_array(H) if seed % 2 == 0 else operator(H)
        result = solve_trs(
            form, g, radius, acceleration=acceleration, tol=tol, **region
        )
        assert_global(result, H, g, radius, tol, equality=bool(route))
        assert not result.factorized


@iterations
@pytest.mark.parametrize("route", ["shift", "pge2"])
@pytest.mark.parametrize("name", ["easy", "hard_i", "hard_ii", "zero_gradient"])
def test_negative_multipliers_on_the_sphere(name, route, acceleration):
    H, g, radius = family(name, 50, 0)
    H += 20 * np.eye(50)
    for form in (operator, np.asarray):
        result = solve_trs(
            form(H),
            g,
            radius,
            equality=True,
            equality_method=route,
            acceleration=acceleration,
        )
        assert_global(result, H, g, radius, equality=True)
        assert result.multiplier < -10


@regions
@iterations
@pytest.mark.parametrize("name", FAMILIES)
def test_any_budget_gives_an_honest_result(name, acceleration, equality):
    H, g, radius = family(name, 60, 1)
    best = optimum(H, g, radius, equality)
    lengths = [radius] if equality else np.linspace(0, radius, 500)
    direction = -g / (np.linalg.norm(g) or 1)
    cauchy = min(objective(H, g, t * direction) for t in lengths) if g.any() else np.inf
    for maxiter in (1, 2, 7, 30, 100):
        result = solve_trs(
            operator(H),
            g,
            radius,
            equality=equality,
            acceleration=acceleration,
            maxiter=maxiter,
        )
        error = objective(H, g, result.x) - best
        assert result.nit <= maxiter
        assert np.linalg.norm(result.x) <= radius * (1 + 1e-12)
        assert result.fun == pytest.approx(objective(H, g, result.x), abs=1e-11)
        assert result.fun <= cauchy + 1e-12
        assert error <= result.gap + 1e-11
        if result.success:
            assert error <= 1e-8 * abs(best) + 1e-11
        else:
            assert result.status == 1
            assert "maxiter" in result.message
        assert maxiter > 1 or not result.success


@forms
@iterations
@pytest.mark.parametrize(
    ("H", "g", "value"),
    [
        (GRT, [5, 0, 4], -4.5),
        (GRT, [0, 2, 0], -1.5466240629),
        (np.diag([0.0, -20, 0]), [1, 0, -1], -10.05),
        (-np.eye(3), [0, 0, 0], -0.5),
        (np.zeros((3, 3)), [0, 0, 0], 0.0),
        (np.zeros((2, 2)), [3, 4], -5.0),
        (np.diag([1.0, 2]), [0.1, 0.1], -0.0075),
    ],
)
def test_known_values(H, g, value, acceleration, form):
    result = solve_trs(form(H), g, acceleration=acceleration)
    assert result.success
    assert result.fun == pytest.approx(value, rel=1e-8, abs=1e-15)
    assert np.isfinite([*result.x, *result.y, result.multiplier, result.gap]).all()


@forms
def test_nearly_hard_case_of_gould_robinson_and_thorne(form):
    assert solve_trs(form(GRT), [0, 2, 1e-4]).fun == pytest.approx(
        -1.54667788, abs=1e-8
    )


@iterations
def test_a_vanishing_y_does_not_throw_an_interior_answer_out(acceleration):
    result = solve_trs(
        operator(np.diag([1.0, 2])), [0.1, 0.1], acceleration=acceleration
    )
    assert_allclose(result.x, [-0.1, -0.05], rtol=1e-3)
    assert not result.hits_boundary


@pytest.mark.parametrize("name", sorted({key.split(".")[0] for key in CUTEST}))
def test_cutest_subproblems(name):
    data, indices, indptr, g, radius, best = (
        CUTEST[f"{name}.{part}"]
        for part in ("data", "indices", "indptr", "g", "radius", "optimum")
    )
    H = sparse.csr_array((data, indices, indptr), shape=(g.size, g.size))
    for form in (operator(H), H):
        result = solve_trs(form, g, radius)
        assert result.success
        assert objective(H, g, result.x) - best <= 1e-6 * abs(best)
        assert np.linalg.norm(result.x) <= radius * (1 + 1e-12)


@iterations
@pytest.mark.parametrize("route", ["shift", "pge2"])
@pytest.mark.parametrize("form", [np.asarray, operator])
@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("tau", [-2.0, 0.0, 3.0])
def test_scalar_matrices_on_the_sphere(tau, n, form, route, acceleration):
    for g in (np.zeros(n), np.arange(1.0, n + 1)):
        result = solve_trs(
            form(tau * np.eye(n)),
            g,
            2.0,
            equality=True,
            equality_method=route,
            acceleration=acceleration,
        )
        assert_global(result, tau * np.eye(n), g, 2.0, equality=True)
        assert result.multiplier == pytest.approx(np.linalg.norm(g) / 2 - tau, abs=1e-6)


@iterations
@pytest.mark.parametrize("form", [np.asarray, operator])
@pytest.mark.parametrize("name", ["easy", "interior", "hard_ii", "zero_gradient"])
@pytest.mark.parametrize(
    ("size", "length"),
    [(1e20, 1), (1e-20, 1), (1, 1e100), (1, 1e-100), (1e-20, 1e-100)],
)
def test_rescaled_data_give_the_rescaled_answer(size, length, name, form, acceleration):
    for n in (5, 40):
        H, g, radius = family(name, n, 0)
        result = solve_trs(
            form(size * H),
            size * length * g,
            length * radius,
            acceleration=acceleration,
        )
        assert result.success
        best = optimum(H, g, radius)
        assert result.fun / (size * length**2) == pytest.approx(best, rel=1e-8)
        assert objective(H, g, result.x / length) == pytest.approx(best, rel=1e-8)


@iterations
@pytest.mark.parametrize("form", [np.asarray, operator])
@pytest.mark.parametrize("n", [5, 80])
def test_extreme_radius_alone(n, form, acceleration):
    convex, g, _ = family("interior", n, 0)
    indefinite = convex - 1.1 * np.eye(n)
    cases = [
        (convex, 1e100, -0.5 * g @ np.linalg.solve(convex, g)),
        (indefinite, 1e100, -0.5 * 1.05e200),
        (convex, 1e-100, -1e-100 * np.linalg.norm(g)),
        (indefinite, 1e-100, -1e-100 * np.linalg.norm(g)),
    ]
    for H, radius, best in cases:
        result = solve_trs(form(H), g, radius, acceleration=acceleration)
        assert result.success
        assert objective(H, g, result.x) == pytest.approx(best, rel=1e-8, abs=0)


@forms
@iterations
def test_flags_and_y(form, acceleration):
    for name, flags in [
        ("interior", (False, False)),
        ("easy", (True, False)),
        ("hard_i", (True, False)),
        ("hard_ii", (True, True)),
    ]:
        H, g, radius = family(name, 50, 0)
        result = solve_trs(form(H), g, radius, acceleration=acceleration)
        assert (result.hits_boundary, result.hard_case) == flags
        assert np.linalg.norm(result.y) == pytest.approx(1)
    assert_allclose(H @ result.y, -1.05 * result.y, atol=1e-3)


@iterations
def test_a_blind_warm_start_costs_no_globality(acceleration):
    values = np.linspace(-1, 1, 40)
    stale = solve_trs(np.diag(values), np.zeros(40))
    stale["y"] = np.eye(40)[0]  # exactly orthogonal to the new v₁
    H, g = np.diag(values[::-1]), 0.01 * np.eye(40)[5]
    for y in (stale.y, 1e-300 * stale.y, 0 * stale.y):
        stale["y"] = y
        result = solve_trs(operator(H), g, warm_start=stale, acceleration=acceleration)
        assert_global(result, H, g, 1.0)


@pytest.mark.parametrize("acceleration", ["momentum", None])
def test_a_warm_start_saves_products(acceleration):
    H, g, radius = family("zero_gradient", 200, 0)
    cold = solve_trs(H, g, radius, acceleration=acceleration)
    warm = solve_trs(H, g, radius, acceleration=acceleration, warm_start=cold)
    assert warm.success
    assert warm.nhev < cold.nhev


@pytest.mark.parametrize(
    "make_rng", [lambda: None, lambda: 0, lambda: np.random.default_rng(0)]
)
def test_data_from_the_same_seed_does_not_blind_y(make_rng):
    g = np.random.default_rng(0).standard_normal(50)
    v = np.random.default_rng(1).standard_normal(50)
    v -= g * (g @ v) / (g @ g)
    H = np.eye(50) - 30 * np.outer(v, v) / (v @ v)
    result = solve_trs(operator(H), g, rng=make_rng(), maxiter=2)
    assert result.fun == pytest.approx(optimum(H, g, 1.0))


@iterations
def test_runs_repeat_and_leave_the_global_generator_alone(acceleration):
    H, g, radius = family("hard_ii", 50, 0)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, other = (
        solve_trs(operator(H), g, radius, acceleration=acceleration, rng=rng)
        for rng in (None, None, 5)
    )
    assert_array_equal(first.x, second.x)
    assert not np.array_equal(first.y, other.y)
    assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002


@iterations
def test_callback_and_counts(acceleration):
    H, g, radius = family("hard_ii", 50, 0)
    seen, counted = [], operator(H)
    result = solve_trs(
        counted, g, radius, acceleration=acceleration, callback=seen.append
    )
    assert_global(result, H, g, radius)
    assert result.nhev == counted.calls
    assert [each.nit for each in seen] == list(range(1, result.nit + 1))
    for each in seen:
        lifted = objective(H, g, each.lifted_x) + objective(H, 0 * g, each.lifted_y)
        assert each.fun == pytest.approx(objective(H, g, each.x), abs=1e-9)
        assert each.lifted_fun == pytest.approx(lifted, abs=1e-9)

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = solve_trs(H, g, radius, acceleration=acceleration, callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)


def test_products_on_a_dense_random_matrix():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((2000, 2000))
    H, g = (A + A.T) / np.sqrt(4000), rng.standard_normal(2000)
    easy = solve_trs(H, g / np.linalg.norm(g))
    g -= (v := solve_trs(H, 0 * g).x) * (v @ g)
    hard = solve_trs(H, g / np.linalg.norm(g), 20.0)
    assert (easy.success, hard.success, hard.hard_case) == (True, True, True)
    assert (easy.factorized, hard.factorized) == (False, False)
    assert easy.nhev <= 110
    assert hard.nhev <= 400


@iterations
def test_a_block_product_saves_calls(acceleration):
    H, g, radius = family("hard_ii", 200, 0)
    counted = operator(H)
    single = solve_trs(operator(H), g, radius, acceleration=acceleration)
    paired = solve_trs(counted, g, radius, acceleration=acceleration, block=True)
    assert_global(paired, H, g, radius)
    # Under momentum a quarter of the products are the certificate's, which go alone.
    share = 0.8 if acceleration == "momentum" else 0.7
    assert paired.nhev == counted.calls < share * single.nhev


def test_inaccurate_products_are_not_a_success():
    H, g, radius = family("easy", 50, 0)
    noise = np.random.default_rng(0)
    noisy = sparse.linalg.LinearOperator(
        H.shape, lambda v: H @ v + 1e-4 * noise.standard_normal(50), dtype=float
    )
    result = solve_trs(noisy, g, radius)
    assert (result.success, result.status) == (False, 2)
