"""The claims of Song, Xia and Zheng that a computer can check."""

from itertools import islice, pairwise

import numpy as np
import pytest
from marks import iterations
from numpy.testing import assert_allclose
from reference import FAMILIES, family, objective, operator, optimum
from scipy.optimize import minimize

from trustlift import baselines, classify_trs, solve_trs
from trustlift._engines.pg2.algorithm_1 import Quadratic, projected_gradient
from trustlift._linalg.metrics import EUCLIDEAN
from trustlift._linalg.operators import as_operator

EXAMPLE_1 = np.diag([-13.0, 13]), np.array([-250, 3456]) / 169
MINIMISER_1, SADDLE_1 = [0.68727926, -0.72639329], np.array([-5, -12]) / 13
EXAMPLE_3 = np.diag([27.0, 53]), np.array([-4.0, 9])
MINIMISER_3, LOCAL_3 = [0.95453255, -0.29810670], [-0.90905793, -0.41666975]


def example_2(tau):
    return np.diag([13, 2 * tau - 13]), np.array([4, -2 * tau * np.sqrt(165) / 13])


def uniform(count, shape, seed=0):
    """Points drawn uniformly from the unit ball."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        z = rng.standard_normal(shape)
        yield z * rng.random() ** (1 / z.size) / np.linalg.norm(z)


def iterates(H, g, z0, eta, steps, sphere=False):
    """The bare iteration from z0: PG for one row, PG2 for two."""
    f = Quadratic(as_operator(H, "H", len(g)), g, EUCLIDEAN, sphere)
    return list(islice(projected_gradient(f, f.start(np.array(z0)), eta), steps + 1))


def distances(points, target):
    return np.array([np.linalg.norm(z.primal[0] - target) for z in points])


def test_example_1_minimiser():
    result = solve_trs(*EXAMPLE_1)
    assert_allclose(result.x, MINIMISER_1, atol=1e-8)
    assert result.fun == pytest.approx(-15.5117994, abs=1e-7)
    assert classify_trs(*EXAMPLE_1) == "easy"


def test_example_1_pg_can_end_at_the_saddle_sublinearly():
    runs = [iterates(*EXAMPLE_1, z0, 1 / 13, 200) for z0 in uniform(200, (1, 2))]
    trapped = [run for run in runs if distances(run[-1:], SADDLE_1) < 0.05]
    free = [run for run in runs if distances(run[-1:], MINIMISER_1) < 1e-7]
    assert len(trapped) > 10
    assert len(trapped) + len(free) >= 198  # the rest are still passing the saddle
    errors = distances(iterates(*EXAMPLE_1, [[-0.9, 0]], 1 / 13, 4000), SADDLE_1)
    assert errors[4000] / errors[2000] == pytest.approx(0.5, rel=0.02)


def test_example_1_pg2_always_ends_at_the_minimiser_linearly():
    exact = solve_trs(*EXAMPLE_1).x
    for z0 in uniform(40, (2, 2)):
        errors = distances(iterates(*EXAMPLE_1, z0, 1 / 13, 400), exact)
        tail = errors[(errors < 1e-4) & (errors > 1e-12)]
        assert errors[-1] < 1e-12
        assert (tail[-1] / tail[0]) ** (1 / (tail.size - 1)) < 0.95


def test_example_2_double_start_can_pick_the_wrong_point():
    # From 0, x₂ leaves the saddle so slowly that a finite tolerance stops it there.
    ends = [
        baselines.double_start_pg(*example_2(1e-7), tol=1e-6, rng=seed).x[1]
        for seed in range(20)
    ]
    assert min(ends) < -0.98
    assert max(ends) > 0.98


@pytest.mark.parametrize("acceleration", ["subspace", None])
@pytest.mark.parametrize("tau", [1e-1, 1e-4, 1e-7, 1e-10])
def test_example_2_the_lifted_method_picks_the_right_one(tau, acceleration):
    H, g = example_2(tau)
    for seed in range(5):
        result = solve_trs(
            operator(H), g, acceleration=acceleration, rng=seed, maxiter=2000
        )
        assert_allclose(result.x, np.array([-2, np.sqrt(165)]) / 13, atol=1e-3)
        assert result.success or acceleration is None
        assert result.nhev <= 5 or acceleration is None


@iterations
@pytest.mark.parametrize("route", ["shift", "pge2"])
def test_example_3_minimiser(route, acceleration):
    result = solve_trs(
        *EXAMPLE_3,
        equality=True,
        equality_method=route,
        acceleration=acceleration,
        tol=1e-15,
    )
    assert_allclose(result.x, MINIMISER_3, atol=1e-6)
    assert result.fun == pytest.approx(8.15418835, abs=1e-8)


@pytest.mark.parametrize("method", [baselines.pge, baselines.riemannian_gradient])
def test_example_3_unlifted_methods_can_end_at_the_local_minimiser(method):
    ends = [method(*EXAMPLE_3, rng=seed, tol=1e-10).x for seed in range(20)]
    local = [np.allclose(x, LOCAL_3, atol=1e-7) for x in ends]
    best = [np.allclose(x, MINIMISER_3, atol=1e-7) for x in ends]
    assert 0 < sum(local) == 20 - sum(best) < 20


def test_example_3_pge2_never_does():
    for z0 in uniform(30, (2, 2)):
        last = iterates(*EXAMPLE_3, z0, 1 / 53, 400, sphere=True)[-1]
        assert_allclose(last.primal, [MINIMISER_3, [0, 0]], atol=1e-7)


def test_pge2_stops_when_the_gradient_step_vanishes():
    z0 = next(uniform(1, (2, 3)))
    assert len(iterates(2 * np.eye(3), np.zeros(3), z0, 1 / 2, 10, sphere=True)) == 1


def test_pge2_solves_a_scalar_matrix_in_one_step():
    g, z0 = np.array([3.0, 4]), next(uniform(1, (2, 2)))
    assert_allclose(
        iterates(2 * np.eye(2), g, z0, 1 / 2, 1, sphere=True)[1].primal[0], -g / 5
    )


def test_without_y_pg2_is_pg():
    H, g, _ = family("easy", 8, 0)
    x = x0 = next(uniform(1, 8))
    seen = []
    baselines.pg(H, g, x0=x0, step=0.3, maxiter=20, callback=seen.append)
    for z, classical in zip(
        iterates(H, g, [x0, 0 * x0], 0.3, 20)[1:], seen, strict=True
    ):
        x = x - 0.3 * (H @ x + g)
        x /= max(1, np.linalg.norm(x))
        assert_allclose(z.primal, [x, 0 * x], atol=1e-14)
        assert_allclose(classical.x, x, atol=1e-14)


def test_the_direction_of_y_is_the_power_iteration():
    H, g, _ = family("easy", 8, 0)
    z0 = next(uniform(1, (2, 8)))
    v = z0[1]
    for z in iterates(H, g, z0, 0.3, 300):
        v = v / np.linalg.norm(v)
        assert_allclose(z.primal[1] / np.linalg.norm(z.primal[1]), v, atol=1e-12)
        v = v - 0.3 * H @ v
    assert_allclose(H @ v, -1.05 * v, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("share", [0.1, 1.0, 1.99])
def test_the_objective_never_rises_below_two_over_L(share, name):
    H, g, radius = family(name, 8, 0)
    eta = share / np.linalg.norm(H, 2)
    run = iterates(H, g / radius, next(uniform(1, (2, 8))), eta, 60)
    # A repeated point would be our safeguard stepping in.
    assert all(a is not b and b.value <= a.value + 1e-15 for a, b in pairwise(run))


def test_a_step_that_is_too_long_is_halved():
    H, g, _ = family("interior", 8, 0)
    run = iterates(H, g / 100, next(uniform(1, (2, 8))), 50.0, 3000)
    assert run[-1].value == pytest.approx(optimum(H, g / 100, 1.0))


@pytest.mark.parametrize(
    ("g", "case"),
    [([0.5, 1], "easy"), ([0, 3], "hard (i)"), ([0, 1], "hard (ii)"), ([0, 2], "ill")],
)
def test_the_rate_is_linear_except_in_the_ill_case(g, case):
    H, g = np.diag([-1.0, 1]), np.array(g, dtype=float)
    lifted = np.kron(np.eye(2), H), np.r_[g, 0, 0]
    assert classify_trs(H, g) == classify_trs(*lifted) == case
    run = iterates(H, g, next(uniform(1, (2, 2))), 0.5, 2000)
    errors = np.array([z.value for z in run]) - optimum(H, g, 1.0)
    if case == "ill":
        assert errors[2000] / errors[1000] == pytest.approx(0.25, rel=0.05)
    else:
        assert errors[100] < 1e-14


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("easy", "easy"),
        ("interior", "easy"),
        ("hard_i", "hard (i)"),
        ("hard_ii", "hard (ii)"),
        ("hard_iii", "ill"),
        ("repeated", "hard (ii)"),
        ("zero_gradient", "hard (ii)"),
    ],
)
def test_classification_of_the_families(name, case):
    H, g, radius = family(name, 30, 0)
    assert classify_trs(1e9 * H, 1e9 * g, radius) == case


def local_minimum(f, inside, size, seed):
    start = 0.1 * np.random.default_rng(seed).standard_normal(size)
    constraint = {"type": "ineq", "fun": inside}
    return minimize(f, start, method="SLSQP", constraints=constraint, tol=1e-13).fun


@pytest.mark.parametrize(
    "name", ["easy", "interior", "hard_i", "hard_ii", "zero_gradient"]
)
def test_the_lift_and_both_relaxations_are_tight(name):
    H, g, radius = family(name, 3, 0)
    best = solve_trs(H, g, radius).fun

    def inside(v):
        return radius**2 - v @ v

    def lifted(v):
        return objective(H, g, v[:3]) + objective(H, 0 * g, v[3:])

    def complex_relaxation(v):
        z = v[:3] + 1j * v[3:]
        return (np.vdot(z, H @ z) / 2 + np.vdot(g, z)).real

    def sdp(v):  # X = xxᵀ + RRᵀ with R square covers all of X ⪰ xxᵀ
        x, R = v[:3], v[3:].reshape(3, 3)
        return np.trace(H @ (np.outer(x, x) + R @ R.T)) / 2 + g @ x

    # That any start will do is the claim that there is no local non-global minimiser.
    for seed in range(4):
        for f, size in [(lifted, 6), (complex_relaxation, 6), (sdp, 12)]:
            assert local_minimum(f, inside, size, seed) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_trace_shift_keeps_the_minimiser_and_allows_a_longer_step(name):
    H, g, radius = family(name, 8, 0)
    tau = np.trace(H) / 8
    shifted = H - tau * np.eye(8)
    assert np.linalg.eigvalsh(shifted)[0] < 0
    assert np.linalg.norm(shifted, 2) < 2 * np.linalg.norm(H, 2)
    assert optimum(shifted, g, radius) + tau * radius**2 / 2 == pytest.approx(
        optimum(H, g, radius, equality=True)
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_the_subspace_iteration_is_never_behind_pg2(name):
    H, g, radius = family(name, 100, 0)
    plain, fast = [], []
    for acceleration, seen in [(None, plain), ("subspace", fast)]:
        solve_trs(
            operator(H),
            g,
            radius,
            acceleration=acceleration,
            maxiter=25,
            tol=1e-30,
            callback=seen.append,
        )
    assert len(fast) == 25
    for ours, theirs in zip(fast, plain, strict=False):
        assert ours.nit == theirs.nit
        assert ours.fun <= ours.lifted_fun + 1e-10 <= theirs.lifted_fun + 2e-10
