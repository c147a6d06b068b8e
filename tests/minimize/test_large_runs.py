"""How a large run with a gradient ends: at the digits of f, a tolerance, or noise."""

import zlib
from itertools import pairwise

import numpy as np
import pytest
from marks import iterations
from scipy import sparse
from scipy.optimize import minimize, nnls
from scipy.sparse.linalg import cg, spsolve

from trustlift import trust_pg2

N = 200
UNCHECKED = {"curvature_tol": np.inf}


class Chain:
    """A convex energy whose minimum is 1, at a known point."""

    def __init__(self, seed=0, mass=0.02):
        shape = {"offsets": [-1, 0, 1], "shape": (N, N), "format": "csr"}
        self.A = sparse.diags_array([-1.0, 2 + mass, -1.0], **shape)
        noise = np.random.default_rng(seed).standard_normal(N)
        self.best = 2 + np.sin(np.linspace(0, 7, N)) + 0.1 * noise

    def __call__(self, x):
        d = x - self.best.astype(x.dtype)
        Ad = self.A.astype(x.dtype) @ d
        return 1 + d @ Ad / 2 + np.sum(d**4) / 400, Ad + d**3 / 100

    def hessp(self, x, p):
        return self.A @ p + 0.03 * (x - self.best) ** 2 * p


def run(fun, x0=None, hessp=None, bounds=None, **options):
    """The result, with `calls` as the user would count them."""
    calls = []

    def counted(x):
        calls.append(None)
        return fun(x)

    given = {"jac": True, "hessp": hessp, "bounds": bounds, "options": options}
    x0 = np.ones(N) if x0 is None else x0
    result = minimize(counted, x0, method=trust_pg2, **given)
    result.calls = len(calls) + result.nhev
    return result


def calls_of_lbfgsb(fun, x0=None, bounds=None):
    given = {"jac": True, "bounds": bounds, "options": {"ftol": 0, "gtol": 0}}
    x0 = np.ones(N) if x0 is None else x0
    return minimize(fun, x0, method="L-BFGS-B", **given).nfev


@iterations
@pytest.mark.parametrize("seed", range(2))
def test_the_default_stop_has_the_last_digits_of_f(seed, acceleration):
    result = run(chain := Chain(seed), acceleration=acceleration)
    assert result.success
    assert chain(result.x)[0] - 1 < 1e-13


def test_it_takes_about_the_calls_of_lbfgsb():
    assert run(Chain(), **UNCHECKED).calls < 1.3 * calls_of_lbfgsb(Chain())


def test_gtol_takes_more_digits_of_x():
    result = run(chain := Chain(), gtol=1e-12)
    assert result.success
    assert abs(result.x - chain.best).max() < 1e-10


@pytest.mark.parametrize("constant", [1e6, -1e12, 1e15])
def test_a_constant_is_no_reason_to_stop(constant):
    chain = Chain()
    result = run(plus(chain, constant))
    assert result.success
    assert abs(result.x - chain.best).max() < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_units_cost_few_calls(seed):
    chain = Chain(mass=0.5)
    unit = 2.0 ** np.random.default_rng(seed).integers(-13, 14, N)
    result = run(lambda z: (chain(unit * z)[0], unit * chain(unit * z)[1]), 1 / unit)
    assert result.success
    assert chain(unit * result.x)[0] - 1 < 1e-12
    assert result.calls < 8 * run(chain).calls


@pytest.mark.parametrize("products", [False, True])
@pytest.mark.parametrize("name", ["ftol", "xtol"])
def test_a_looser_tolerance_is_met_for_no_more_calls(name, products):
    chain, calls = Chain(), []
    hessp = chain.hessp if products else None
    for tolerance in 1e-2, 1e-4, 1e-6:
        result = run(chain, hessp=hessp, **{name: tolerance}, **UNCHECKED)
        errors = {"ftol": result.fun - 1, "xtol": abs(result.x - chain.best).max()}
        assert result.success
        assert errors[name] < 3 * tolerance
        calls.append(result.calls)
    calls.append(run(chain, hessp=hessp, **UNCHECKED).calls)
    assert calls == sorted(calls)
    assert calls[0] < 0.7 * calls[-1]


def test_short_first_steps_do_not_meet_xtol():
    """A stiff string under a load, which moves a little at each of very many steps."""
    A, load = Chain(mass=0.0).A, np.full(N, 2e-4)
    A = A + 10 * A @ A
    result = run(lambda x: (x @ (A @ x / 2 - load), A @ x - load), 0 * load, xtol=0.1)
    assert result.success
    assert abs(result.x - spsolve(A, load)).max() < 0.3


def buckling(angles):
    """A beam under more than its critical load. The straight one is a saddle."""
    h, bends = 1 / (N + 1), np.diff(angles, prepend=0, append=0).astype(angles.dtype)
    energy = bends @ bends / (2 * h) + 12 * h * np.cos(angles).sum()
    return energy, -np.diff(bends) / h - 12 * h * np.sin(angles)


def plus(fun, constant):
    return lambda x: (fun(x)[0] + constant, fun(x)[1])


def in_single_precision(fun):
    def cast(x):
        f, g = fun(x.astype(np.float32))
        return float(f), g.astype(float)

    return cast


def with_random_errors(fun, of_f, of_g):
    def noisy(x):
        rng, (f, g) = np.random.default_rng(zlib.crc32(x.tobytes())), fun(x)
        return f + of_f * rng.normal(), g + of_g * rng.normal(size=x.size)

    return noisy


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "noisy",
    [
        in_single_precision,
        lambda fun: with_random_errors(fun, 1e-8, 0),
        lambda fun: with_random_errors(fun, 0, 1e-6),
        lambda fun: with_random_errors(fun, 1e-8, 1e-7),
    ],
    ids=["cast", "f", "gradient", "both"],
)
def test_noise_ends_in_an_early_success(noisy, seed):
    result = run(noisy(chain := Chain(seed)))
    assert result.success
    assert chain(result.x)[0] - 1 < 2e-6
    assert result.calls < 2 * run(chain).calls


@pytest.mark.parametrize("rtol", [1e-6, 1e-8])
def test_an_adjoint_gradient_through_an_inner_solver(rtol):
    A, data = Chain(mass=0.1).A, Chain().best

    def misfit(x, solve):
        B = sparse.csr_array(A + sparse.diags_array(np.exp(x)))
        u = solve(B, np.ones(N))
        adjoint = solve(B, u - data)
        f = np.sum((u - data) ** 2) / 2 + 0.01 * x @ x
        return f, 0.02 * x - np.exp(x) * u * adjoint

    def exact(x):
        return misfit(x, spsolve)

    result = run(lambda x: misfit(x, lambda B, b: cg(B, b, rtol=rtol)[0]), np.zeros(N))
    best = minimize(exact, result.x, jac=True, method="L-BFGS-B", tol=1e-15).fun
    assert result.success
    assert exact(result.x)[0] < best * (1 + 10 * rtol)
    assert result.calls < 4 * calls_of_lbfgsb(exact, np.zeros(N))


@pytest.mark.parametrize("seed", range(4))
def test_an_inner_solver_that_starts_from_its_last_answer(seed):
    A, data = Chain(mass=0.1).A, Chain(seed).best
    latest = {}

    def solve(name, b):
        latest[name] = cg(A, b, latest.get(name), rtol=1e-6)[0]
        return latest[name]

    def misfit(x, solve):
        r = solve("state", x) - data
        return r @ r / 2 + 0.05 * x @ x, solve("adjoint", r) + 0.1 * x

    inverse = np.linalg.inv(A.toarray())
    best = np.linalg.solve(inverse @ inverse + 0.1 * np.eye(N), inverse @ data)
    result = run(lambda x: misfit(x, solve))
    found, lowest = (misfit(x, lambda _, b: inverse @ b)[0] for x in (result.x, best))
    assert result.success
    assert found == pytest.approx(lowest, rel=1e-4)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (buckling, {"ftol": 1e-3}),
        (buckling, {"ftol": 1e-6}),
        (buckling, {"xtol": 1e-2}),
        (in_single_precision(buckling), {}),
        (plus(buckling, 1e12), {}),
        (plus(buckling, 1e14), {}),
    ],
)
def test_nothing_coarse_hides_a_saddle(fun, options):
    place = np.linspace(0, np.pi, N + 2)[1:-1]
    lowest = minimize(buckling, np.sin(place), jac=True, method="L-BFGS-B").fun
    start = np.sin(2 * place) - np.sin(2 * place)[::-1]  # whose steps stay symmetric
    result = run(fun, start / 4, **options)
    assert result.success
    assert buckling(result.x)[0] < (lowest + buckling(0 * start)[0]) / 2


@pytest.mark.parametrize("options", [{}, {"ftol": 1e-6}, {"xtol": 1e-6}])
@pytest.mark.parametrize("constant", [0, 1e6])
def test_a_gradient_of_the_wrong_sign_is_no_noise(constant, options):
    chain = Chain()
    result = run(lambda x: (chain(x)[0] + constant, -chain(x)[1]), **options)
    assert result.status == 2
    assert "jac disagrees" in result.message


@iterations
def test_many_active_bounds(acceleration):
    rng, grid = np.random.default_rng(0), np.arange(N)
    blur = np.exp(-0.5 * (grid[:, None] - grid) ** 2 / 4)
    data = blur @ np.maximum(np.sin(grid / 9), 0) + 0.1 * rng.standard_normal(N)
    A, b = np.vstack([blur, 0.3 * np.eye(N)]), np.r_[data, np.zeros(N)]

    def misfit(x):
        return (r := A @ x - b) @ r / 2, A.T @ r

    best, length = nnls(A, b)
    result = run(misfit, bounds=[(0, None)] * N, acceleration=acceleration)
    assert result.success
    assert result.fun == pytest.approx(length**2 / 2, rel=1e-12)
    assert np.array_equal(result.x == 0, best == 0)
    assert result.calls < 3 * calls_of_lbfgsb(misfit, bounds=[(0, None)] * N)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}])
def test_an_entropy_whose_bounds_lie_beside_its_poles(options):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, N)) / 5
    data = A @ np.exp(2 * rng.standard_normal(N))

    def entropy(x):
        r = A @ x - data
        return x @ (np.log(x) - 1) + r @ r / 2, np.log(x) + A.T @ r

    given = {"x0": np.full(N, 5.0), "bounds": [(1e-12, None)] * N}
    result = run(entropy, **given, **options)
    rival = minimize(entropy, jac=True, method="L-BFGS-B", tol=1e-15, **given)
    assert result.success
    assert result.fun < rival.fun + 1e-10 * abs(rival.fun)
    assert result.calls < 3 * rival.nfev


@pytest.mark.parametrize("products", [False, True])
def test_the_table_is_never_silent_for_long(products, capsys):
    chain = Chain(mass=0.0)
    result = run(chain, hessp=chain.hessp if products else None, disp=True)
    header, *lines = capsys.readouterr().out.split("Optimization")[0].splitlines()
    first, last = header.index("nfev") + 4, header.index("nhev") + 4
    passes = [sum(map(int, line[first:last].split())) for line in lines]
    gaps = [b - a for a, b in pairwise([0, *passes, result.njev + result.nhev])]
    assert 0 <= min(gaps) <= max(gaps) <= 110
    assert any(line.endswith("testing optimality") for line in lines)
