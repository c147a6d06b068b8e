"""The data that a JAX or PyTorch function reads, and the precision it computes in."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from trustlift import from_jax, from_torch, trust_pg2

pytestmark = pytest.mark.clients
Pair = collections.namedtuple("Pair", "first second")
TIMES = 1.7e9 + np.arange(0, 200.0, 5)
LINE = 2 + 0.5 * (TIMES - TIMES[0])


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture
def x64(jax):
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def solve(keywords, x0, *args, **more):
    result = minimize(x0=x0, args=args, method=trust_pg2, **keywords, **more)
    assert result.success, result.message
    return result.x


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    "make",
    [dict, collections.OrderedDict, lambda items: collections.defaultdict(list, items)],
)
def test_jax_keeps_the_order_of_a_dict(jax, make, compiled):
    def f(x, nested):
        aims = nested["outer"].second[0]
        assert type(aims) is type(make({}))
        total = sum((x[i] - aim) ** 2 for i, aim in enumerate(aims.values()))
        return total if compiled or x[0] > -99 else 2 * total

    keywords = from_jax(f)
    for items in {"z": 1.0, "a": 2.0, 5: 3.0}, {"a": 2.0, 5: 3.0, "z": 1.0}:
        nested = {"outer": Pair(None, [make(items)]), "label": "text"}
        assert_allclose(solve(keywords, np.zeros(3), nested), [*items.values()])


def fit(x, t):
    return ((x[0] + x[1] * t - LINE) ** 2).sum()


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda x, t: fit(x, t - t[0]), [TIMES]),
        (lambda x, t: fit(x, (t - t[0]) / 1000), [1000 * TIMES.astype(np.int64)]),
        (lambda x, start: fit(x, TIMES - start), [1.7e9]),
        (lambda x, data: fit(x, data["t"] - data["t"].min()), [{"t": TIMES}]),
        (lambda x, t, a: fit(x, t * (a * a / 1e-50)), [TIMES - TIMES[0], 1e-25]),
    ],
    ids=["floats", "integers", "scalar", "dict", "underflow"],
)
def test_jax_in_single_precision_leaves_numpy_its_digits(jax, f, args):
    assert_allclose(solve(from_jax(f), np.zeros(2), *args), [2, 0.5], rtol=1e-4)


def test_so_it_does_beside_an_array_that_must_be_traced(jax):
    def f(x, t, weights):
        total = jax.lax.fori_loop(0, 3, lambda i, s: s + weights[i], 0.0)
        return total * fit(x, t - t[0])

    x = solve(from_jax(f), np.zeros(2), TIMES, np.array([0.1, 0.2, 0.3]))
    assert_allclose(x, [2, 0.5], rtol=1e-4)


def test_so_it_does_in_a_constraint(jax):
    above = from_jax(lambda x, t: x[0] + x[1] * (t - t[0]), lb=LINE, args=(TIMES,))
    lowest = from_jax(lambda x: x[0] + 100 * x[1])
    assert_allclose(solve(lowest, np.zeros(2), constraints=above), [2, 0.5], rtol=1e-4)


def test_jax_does_not_compile_again_for_data_that_meet_x_as_they_are(jax, caplog):
    keywords = from_jax(lambda x, A, b, c: c * ((A.T @ x - b[1:]) ** 2).sum())
    for k, rng in enumerate(map(np.random.default_rng, range(2))):
        A, b = rng.normal(size=(3, 9)), rng.normal(size=10)
        caplog.clear()
        with jax.log_compiles():
            x = solve(keywords, np.zeros(3), A, b, rng.uniform(1, 2))
        assert_allclose(x, np.linalg.lstsq(A.T, b[1:])[0], atol=1e-4)
        assert ("Compiling" in caplog.text) == (k == 0)


@pytest.mark.parametrize("where", ["closure", "args", "constraint"])
def test_jax_sees_numpy_data_that_change_in_place(jax, where):
    y, kept = np.zeros(2), []

    def f(x, y=y, t=TIMES[:2]):
        return ((x - y) ** 2 * (1 + t - t[0])).sum()

    reused = from_jax(f, ub=1) if where == "constraint" else from_jax(f)
    for y[:] in 1.1, 5.1, 9.1:
        if where == "constraint":
            x = solve(from_jax(lambda x: x[0]), np.zeros(2), constraints=reused)
            assert_allclose(x, y - [1, 0], rtol=1e-3, atol=1e-3)
            continue
        kept.append(from_jax(f))
        for keywords in reused, kept[-1]:
            args = (y, TIMES[:2]) * (where == "args")
            assert_allclose(solve(keywords, np.zeros(2), *args), y, rtol=1e-5)


def decay(seed):
    t = np.linspace(0, 4, 200)
    y = 2 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(seed).normal(size=t.size)

    def f(x, exp=np.exp, t=t, y=y):
        return ((x[0] * exp(-x[1] * t) - y) ** 2).sum() + 0.1 * (x**2).sum()

    return f, t.astype(np.float32), y.astype(np.float32)


@pytest.mark.parametrize("seed", range(10))
def test_torch_in_single_precision_behind_a_double_sum(torch, seed):
    f, t, y = decay(seed)
    x = solve(from_torch(f), [1, 1], torch.exp, torch.tensor(t), torch.tensor(y))
    assert_allclose(x, minimize(f, [1, 1]).x, rtol=1e-4)


def test_torch_gives_all_digits_again_for_double_data(torch):
    f, t, y = decay(0)
    keywords = from_torch(f)
    for dtype, name in (torch.float32, "float32"), (torch.float64, "float64"):
        data = torch.tensor(t).to(dtype), torch.tensor(y).to(dtype)
        assert keywords["fun"](np.ones(2), torch.exp, *data).dtype == name


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(4))
def test_jax_in_single_precision_behind_a_double_sum(jax, seed):
    f, t, y = decay(seed)

    def single(z):
        return jax.numpy.exp(-jax.nn.relu(-z.astype(np.float32)))

    x = solve(keywords := from_jax(f), [1, 1], single, t, y)
    assert keywords["jac"](x, single, t, y).dtype == np.float32
    assert_allclose(x, minimize(f, [1, 1]).x, rtol=1e-4)


@pytest.mark.usefixtures("x64")
def test_jax_keeps_double_precision_on_single_data(jax):
    f, t, y = decay(0)
    keywords = from_jax(lambda x, t, y: f(x, jax.numpy.exp, 2 * t, y))
    assert keywords["jac"](np.ones(2), jax.numpy.asarray(t), y).dtype == np.float64


def shifted_first(x):
    x -= 1
    return (x**4).sum() + (x**2).sum()


def cleared_last(x):
    value = ((x - 1) ** 2).sum() + (x**4 / 4 - x).sum()
    x[:] = 0
    return value


def changed_and_restored(x):
    value = (x * x).sum() - 2 * x.sum()
    x.neg_().neg_()
    return value


@pytest.mark.parametrize("f", [shifted_first, cleared_last, changed_and_restored])
def test_a_torch_function_may_overwrite_x(torch, f):
    assert_allclose(solve(from_torch(f), [3, -2]), 1)
    level = from_torch(f, ub=float(f(torch.full((2,), 2.0))))
    assert_allclose(solve(from_torch(lambda x: -x.sum()), [1, 1], constraints=level), 2)


def sines(name, rule):
    """sin, by a `rule` of the user's."""
    library = pytest.importorskip(name)
    if name == "jax":
        sin = library.custom_vjp(library.numpy.sin)

        def by_numpy(x, g):
            return library.pure_callback(lambda x, g: np.cos(x) * g, g, x, g)

        backward = (
            by_numpy if rule == "numpy" else lambda x, g: library.numpy.cos(x) * g
        )
        sin.defvjp(lambda x: (library.numpy.sin(x), x), lambda x, g: (backward(x, g),))
        return (library.numpy.sin if rule is None else sin), library.numpy.asarray

    class Sin(library.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.sin()

        @staticmethod
        def backward(ctx, g):
            g = library.tensor(g.detach().numpy()) if rule == "numpy" else g
            return ctx.saved_tensors[0].cos() * g

    return (library.sin if rule is None else Sin.apply), library.tensor


@pytest.mark.parametrize("name", ["jax", "torch"])
@pytest.mark.parametrize(
    ("rule", "m"), [(None, 200_000), ("custom", 200_000), ("numpy", 50)]
)
def test_a_tall_jacobian(name, rule, m):
    """At this size, an m × m identity would take 160 GB or more."""
    (sin, array), t = sines(name, rule), np.linspace(0, 1, m)
    adapt, data = {"jax": from_jax, "torch": from_torch}[name], array(t)
    rows = adapt(lambda x: sin(x[0] * data) + x[1] * data + x[0], ub=1)
    expected = np.c_[t * np.cos(2 * t) + 1, t]
    assert_allclose(rows.jac(np.array([2.0, 3.0])), expected, atol=1e-5)
