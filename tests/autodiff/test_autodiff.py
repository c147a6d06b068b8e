"""`from_jax` and `from_torch`."""

import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize, rosen_der, rosen_hess

import trustlift
from trustlift import from_jax, from_torch, trust_pg2


def test_neither_library_is_imported():
    code = "import sys, trustlift; assert not {'jax', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_library_is_named(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        getattr(trustlift, f"from_{name}")(sum)


@pytest.fixture
def jax():
    """In double precision, and quick to compile."""
    library = pytest.importorskip("jax")
    flags = ("jax_enable_x64", "jax_disable_most_optimizations")
    for flag in flags:
        library.config.update(flag, True)
    yield library
    for flag in flags:
        library.config.update(flag, False)


@pytest.fixture(
    params=[pytest.param(each, marks=pytest.mark.clients) for each in ("jax", "torch")]
)
def adapt(request):
    request.getfixturevalue(request.param)
    return getattr(trustlift, f"from_{request.param}")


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
    library = pytest.importorskip(name)
    data = library.tensor(A) if name == "torch" else A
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


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def solve(keywords, x0, how="announced", **more):
    """A run that announces itself, one that cannot, or one by a method of SciPy's."""
    if how == "wrapped":
        fun = keywords["fun"]
        keywords = keywords | {"fun": lambda x, *args: fun(x, *args)}
    if how in ("BFGS", "L-BFGS-B"):
        keywords = keywords | {"hessp": None}
    method = trust_pg2 if how in ("announced", "wrapped") else how
    return minimize(x0=x0, method=method, **keywords, **more)


def hessian(keywords, x, *args):
    return keywords["hessp"](np.array(x, float), np.eye(len(x)), *args)


@pytest.mark.parametrize("how", ["announced", "wrapped", "BFGS"])
def test_a_second_run_sees_changed_state(adapt, how):
    data, shift = SimpleNamespace(c=1.0), np.zeros(2)
    keywords = adapt(lambda x, d: sum((x[i] - d.c - shift[i]) ** 2 for i in (0, 1)))
    x = solve(keywords, np.zeros(2), args=(data,)).x
    for data.c, shift[1], x0 in [(3.0, 0, x), (3.0, 2, [0, 0]), (1.0, 0, [7, 7])]:
        result = solve(keywords, x0, how, args=(data,))
        assert_allclose(result.x, data.c + shift, atol=1e-5)


@pytest.mark.parametrize("key", ["jac", "hessp"])
def test_a_derivative_called_alone_sees_changed_state(adapt, key):
    data = SimpleNamespace(c=1.0)
    keywords = adapt(lambda x: data.c * (x**2).sum() / 2)
    for data.c, x in [(1.0, np.ones(2)), (2.0, np.full(2, 3.0))]:
        assert_allclose(keywords[key](*[x] * (1 + (key == "hessp"))), data.c * x)


@pytest.mark.clients
def test_jax_sees_a_change_within_a_nested_trace(jax):
    c = np.ones(3)
    keywords = from_jax(lambda x: jax.jit(lambda y: ((y - c) ** 2).sum())(x))
    for c[1] in (1.0, 4.0):
        assert_allclose(solve(keywords, np.zeros(3)).x, c, atol=1e-5)


@pytest.mark.clients
def test_jax_compiles_only_for_a_new_trace(jax, caplog):
    data = SimpleNamespace(c=1.0)

    def f(x, weight):
        jax.debug.callback(lambda _: None, x)
        return weight * ((x - data.c) ** 2).sum() + jax.nn.relu(x).sum()

    def compiles(weight):
        caplog.clear()
        with jax.log_compiles():
            solve(keywords, np.ones(2), args=(weight,))
        return "Compiling" in caplog.text

    keywords = from_jax(f)
    seen = [compiles(w) for data.c, w in [(5, 1.0), (5, 2.0), (6, 2.0), (5, 1.0)]]
    assert seen == [True, False, True, False]


@pytest.mark.clients
@pytest.mark.parametrize("how", ["announced", "L-BFGS-B"])
def test_jax_seldom_traces_within_a_run(jax, how):
    traces = []
    keywords = from_jax(lambda x: (traces.append(1), rosenbrock(x))[1])
    for _ in range(2):
        traces.clear()
        result = solve(keywords, -np.ones(10), how)
    assert 1 <= len(traces) < result.nfev / 4


@pytest.mark.clients
def test_jax_takes_integer_arrays_as_slices_and_shapes(jax):
    compiled = []

    def f(x, k, shape):
        compiled.append(isinstance(x, jax.core.Tracer))
        return ((x[: k[0]] - 2) ** 2).sum() + (x.reshape(shape)[-1] ** 2).sum()

    keywords, k, shape = from_jax(f), np.array([1]), np.array([2, 2])
    for k[0], expected in [(1, [2, 0, 0, 0]), (2, [2, 2, 0, 0])]:
        result = solve(keywords, np.zeros(4), args=(k, shape))
        assert_allclose(result.x, expected, atol=1e-6)
    assert all(compiled)
    assert keywords["fun"](np.zeros(4), *jax.device_put((k, shape))) == 8


def jax_sines(jax):
    """sin, in ways that each deny JAX some derivative."""
    jnp = jax.numpy

    def outside(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    def reverse(residual, backward=lambda r, g: (g * r,)):
        sin = jax.custom_vjp(lambda x: jnp.sin(x))
        sin.defvjp(lambda x: (sin(x), residual(x)), backward)
        return sin

    def forward(value, slope):
        sin = jax.custom_jvp(value)
        sin.defjvp(lambda x, t: (sin(*x), slope(*x) * t[0]))
        return sin

    def envelope(x):
        at = jax.lax.stop_gradient(x)
        return jnp.sin(at) + jnp.cos(at) * (x - at)

    return {
        "custom_vjp": reverse(jnp.cos),
        "cut residual": reverse(lambda x: jax.lax.stop_gradient(jnp.cos(x))),
        "NumPy backward": reverse(jnp.cos, lambda r, g: (np.asarray(g) * r,)),
        "callback": forward(lambda x: outside(np.sin, x), lambda x: outside(np.cos, x)),
        "stop_gradient": envelope,
    }


def check_sine(adapter, sin, exact):
    keywords = adapter(lambda x: (sin(x) + 0.1 * (x - math.pi / 2) ** 2).sum())
    x = np.array([0.3, -1.0, 2.0])
    H = hessian(keywords, x)
    assert_allclose(H, np.diag(0.2 - np.sin(x)), atol=1e-13 if exact else 1e-6)
    return keywords


@pytest.mark.clients
@pytest.mark.parametrize(
    "name",
    ["custom_vjp", "cut residual", "NumPy backward", "callback", "stop_gradient"],
)
def test_jax_curvature_is_right_whatever_the_rules(jax, name):
    check_sine(from_jax, jax_sines(jax)[name], name == "custom_vjp")


@pytest.mark.clients
def test_jax_takes_products_through_odeint(jax):
    odeint, t = pytest.importorskip("jax.experimental.ode").odeint, np.array([0.0, 1])
    keywords = from_jax(lambda x: odeint(lambda y, _, k: -k * y, 1.0, t, x[0])[1])
    assert_allclose(keywords["hessp"]([0.5], [1.0]), math.exp(-0.5), rtol=1e-5)


@pytest.mark.clients
@pytest.mark.parametrize("name", ["numpy", "item", "callback"])
def test_jax_says_what_to_do_without_a_gradient(jax, name):
    shape = jax.ShapeDtypeStruct((), float)
    f = {
        "numpy": lambda x: np.asarray(x).sum(),
        "item": lambda x: x.sum().item(),
        "callback": lambda x: jax.pure_callback(np.sum, shape, x),
    }[name]
    with pytest.raises(ValueError, match="without from_jax"):
        solve(from_jax(f), np.ones(2))


def torch_sines(torch):
    """sin, in ways that each deny PyTorch some derivative."""

    def custom(backward):
        class Sin(torch.autograd.Function):
            @staticmethod
            def forward(ctx, x):
                ctx.save_for_backward(x)
                ctx.cos = x.cos()
                return x.sin()

        Sin.backward = staticmethod(backward)
        return Sin.apply

    def sound(ctx, g):
        return g * ctx.saved_tensors[0].cos()

    def in_numpy(ctx, g):
        return torch.from_numpy(g.numpy() * ctx.cos.numpy())

    def envelope(x):
        at = x.detach()
        return at.sin() + at.cos() * (x - at)

    once = custom(torch.autograd.function.once_differentiable(sound))
    return {
        "sound": custom(sound),
        "once": once,
        "partly once": lambda x: (once(x) + x.sin()) / 2,
        "NumPy": custom(in_numpy),
        "NumPy, inside": lambda x: (custom(in_numpy)(x) + 2).log().exp() - 2,
        "saved result": custom(lambda ctx, g: g * ctx.cos),
        "detach": envelope,
    }


@pytest.mark.clients
@pytest.mark.parametrize(
    "name",
    [
        "sound",
        "once",
        "partly once",
        "NumPy",
        "NumPy, inside",
        "saved result",
        "detach",
    ],
)
def test_torch_curvature_is_right_whatever_the_rules(torch, name):
    keywords = check_sine(from_torch, torch_sines(torch)[name], name == "sound")
    result = solve(keywords, np.full(2, math.pi / 2))  # a maximum, by sin's curvature
    assert result.success
    assert_allclose(np.abs(result.x - math.pi / 2), 2.595739, rtol=1e-5)
    assert_allclose(result.hess_inv, np.diag(1 / (0.2 - np.sin(result.x))), atol=1e-4)


@pytest.mark.clients
@pytest.mark.parametrize("unit", [1e-10, 1e-4, 1.0, 1e6, 1e22])
@pytest.mark.parametrize("origin", [0.0, 1e4])
def test_lost_curvature_is_found_in_any_units(torch, unit, origin):
    sin = torch_sines(torch)["detach"]
    keywords = from_torch(lambda x: sin(x[0] / unit - origin) + 1e3 * x[1] ** 4)
    H = hessian(keywords, [(origin + 1) * unit, 1.0])
    assert_allclose(H, np.diag([-math.sin(1) / unit**2, 12e3]), rtol=1e-4)
    assert H.dtype == (np.float32 if 1e-9 < unit < 1e9 else np.float64)


@pytest.mark.clients
def test_lost_curvature_is_found_in_single_precision(torch):
    sin, x = torch_sines(torch)["detach"], np.linspace(0.5, 2, 5)
    H = hessian(from_torch(lambda x: sin(x.float()).sum()), x)
    assert_allclose(H, np.diag(-np.sin(x)), atol=1e-3)


@pytest.mark.clients
def test_curvature_that_is_lost_only_near_the_end_is_found(torch):
    sin = torch_sines(torch)["detach"]
    keywords = from_torch(lambda x: (x.sin() if x[0] > -1.5 else sin(x)).sum())
    assert_allclose(solve(keywords, [0.0]).hess_inv, [[1]], rtol=1e-5)


@pytest.mark.clients
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_kinks_and_noise_are_not_taken_for_lost_curvature(torch, dtype):
    rng, dtype = np.random.default_rng(0), getattr(torch, dtype)
    X = torch.tensor(rng.standard_normal((500, 20)), dtype=dtype)

    def f(w):
        hidden = (X @ w[10:].reshape(20, 10)).relu()
        return ((hidden @ w[:10] - X[:, 0].sin()) ** 2).mean()

    for x, p in rng.standard_normal((3, 2, 210)):
        x, p = torch.tensor(x, dtype=dtype), torch.tensor(p, dtype=dtype)
        (g,) = torch.autograd.grad(f(x.requires_grad_()), x, create_graph=True)
        expected = torch.autograd.grad(g, x, p)[0]
        product = from_torch(f)["hessp"](x.detach().numpy(), p.numpy())
        assert_allclose(product, expected, 1e-12)


@pytest.mark.clients
def test_torch_takes_an_operation_with_no_second_derivative(torch):
    corners = torch.tensor([[0.0, 0], [2, 0], [2, 2], [0, 2]], dtype=torch.float64)
    keywords = from_torch(lambda x: torch.cdist(x[None], corners).sum())
    assert_allclose(solve(keywords, [0.3, 0.6]).x, 1, atol=1e-4)
    assert_allclose(hessian(keywords, [1, 1]), 2**0.5 * np.eye(2), atol=1e-6)


def test_a_product_that_autodiff_makes_nan_comes_from_differences(adapt):
    keywords = adapt(lambda x: (x**2).sum() ** 1.5 + (x**2).sum())
    assert_allclose(hessian(keywords, [0, 0]), 2 * np.eye(2), atol=1e-5)


@pytest.mark.clients
@pytest.mark.parametrize("name", ["once", "detach"])
def test_differences_stay_within_the_bounds(torch, name):
    sin, seen = torch_sines(torch)[name], []
    lower, upper = np.array([0.5, 0, 1, 1, -9]), np.array([9, 1, 1 + 1e-7, 1, 9])

    def f(x):
        seen.append(x.detach().numpy().copy())
        return sin(x).sum()

    keywords, x = from_torch(f), np.array([0.5, 1, 1, 1, 2])
    keywords["fun"].start_run(lower, upper)
    p = np.array([1, 2, -1, 0, 1])
    for v in (p, -p):
        assert_allclose(keywords["hessp"](x, v), -np.sin(x) * v, rtol=1e-5)
    assert ((lower <= seen) & (seen <= upper)).all()


@pytest.mark.clients
def test_differences_keep_to_the_domain_when_no_bounds_are_known(torch):
    sin = torch_sines(torch)["once"]
    keywords = from_torch(lambda x: sin(x).sum() if x[0] <= 1 else math.inf)
    assert_allclose(hessian(keywords, [1.0]), [[-math.sin(1)]], rtol=1e-5)


@pytest.mark.parametrize("how", ["announced", "BFGS"])
def test_f_may_return_infinity(adapt, how):
    keywords = adapt(lambda x: (1 / x + 100 * x).sum() if x[0] > 0 else math.inf)
    assert keywords["fun"](-np.ones(1)) == math.inf
    assert keywords["jac"](-np.ones(1)) == 0
    assert_allclose(solve(keywords, [0.9], how).x, 0.1, rtol=1e-4)


@pytest.mark.parametrize("f", [lambda x: x, lambda x: None, lambda x: (x[0], x)])
def test_f_must_return_a_scalar(adapt, f):
    with pytest.raises(ValueError, match="f must return a scalar"):
        solve(adapt(f), np.ones(2))


def test_an_error_in_f_leaves_as_it_is(adapt):
    def f(x):
        raise TypeError("mine")

    for key in ("fun", "jac"):
        with pytest.raises(TypeError, match=r"^mine"):
            adapt(f)[key](np.ones(2))


@pytest.mark.clients
@pytest.mark.parametrize("name", ["item", "numpy", "detach", "no_grad"])
def test_torch_names_a_value_that_is_cut_from_x(torch, name):
    f = {
        "item": lambda x: x.sum().item(),
        "numpy": lambda x: x.detach().numpy().sum(),
        "detach": lambda x: x.detach().sum(),
        "no_grad": torch.no_grad()(lambda x: x.sum()),
    }[name]
    with pytest.raises(ValueError, match="not linked to x"):
        solve(from_torch(f), np.ones(2))


@pytest.mark.clients
@pytest.mark.parametrize("mode", ["no_grad", "inference_mode"])
def test_torch_runs_in_a_mode_without_gradients(torch, mode):
    with getattr(torch, mode)():
        weights = torch.tensor([1.0, 2.0], dtype=torch.float64)
        keywords = from_torch(lambda x, w: (w * (x - 1) ** 2).sum())
        result = solve(keywords, np.zeros(2), args=(weights,))
    assert_allclose(result.hess_inv, np.diag([0.5, 0.25]), atol=1e-12)


@pytest.mark.clients
def test_torch_names_a_tensor_from_inference_mode(torch):
    with torch.inference_mode():
        weights = torch.ones(2)
    with pytest.raises(ValueError, match="clone it outside"):
        solve(from_torch(lambda x: (weights * x**2).sum()), np.ones(2))


@pytest.mark.clients
@pytest.mark.parametrize("how", ["announced", "wrapped"])
def test_torch_chooses_the_type_for_each_run(torch, how):
    data, seen = SimpleNamespace(), []

    def f(x):
        y = data.apply(x)
        seen.append(x.dtype)
        return ((y - 0.1) ** 2).sum()

    keywords, single, double = from_torch(f), torch.eye(2), torch.eye(2).double()
    for data.apply, dtype in [
        (single.matmul, torch.float32),
        (double.matmul, torch.float64),
        (single.matmul, torch.float32),
        (torch.clone, torch.float64),  # accepts either
    ]:
        assert_allclose(solve(keywords, np.ones(2), how).x, 0.1, rtol=1e-5)
        assert seen[-1] == dtype


@pytest.mark.clients
@pytest.mark.parametrize("name", ["jax", "torch"])
@pytest.mark.parametrize("how", ["announced", "L-BFGS-B"])
def test_single_precision_stays_within_the_bounds(name, how):
    library, edge, seen = pytest.importorskip(name), 1 - 1e-9, []
    signs = (library if name == "torch" else np).asarray(np.float32([1, -1]))

    def f(x):
        value = (signs @ x - 4) ** 2  # first, as this refuses float64
        seen.append(bool((abs(x) < 1).all()))
        return value

    keywords = getattr(trustlift, f"from_{name}")(f)
    result = solve(keywords, [0.0, 0.0], how, bounds=[(-edge, edge)] * 2)
    assert_allclose(result.x, [edge, -edge], rtol=1e-12)
    assert all(seen)


@pytest.mark.clients
def test_bounds_do_not_outlive_their_run(torch):
    sin = torch_sines(torch)["once"]
    keywords = from_torch(lambda x: -sin(x).sum())
    assert_allclose(solve(keywords, [0.1, 0], bounds=[(0.1, 0.1), (0, 1)]).x, [0.1, 1])
    assert_allclose(solve(keywords, [0.1, 0], "trust-ncg").x, math.pi / 2, rtol=1e-4)


def rows(x, radius=1.0):
    return [(x * x).sum() - radius**2, x[:2] * x[2:4]]


def test_a_vector_function_becomes_a_constraint_with_its_derivatives(adapt):
    constraint = adapt(rows, ub=[0, 1, 2], args=(2.0,))
    x, v = np.array([1.0, 2.0, 3.0, 4.0]), np.array([0.5, -1.0, 3.0])
    assert (constraint.lb, constraint.ub) == (-np.inf, [0, 1, 2])
    assert_allclose(constraint.fun(x), [26, 3, 8])
    assert_allclose(constraint.jac(x), [2 * x, [3, 0, 1, 0], [0, 4, 0, 2]])
    corner = np.diag(v[1:], 2)
    assert_allclose(constraint.hess(x, v), np.eye(4) + corner + corner.T)


@pytest.mark.parametrize("n", [4, 300])
def test_such_a_constraint_is_solved_and_follows_its_data(n, adapt):
    data = SimpleNamespace(radius=1.0)
    ball = adapt(lambda x: rows(x, data.radius), ub=[0, 9, 9])
    objective = adapt(lambda x: ((x - 3) ** 2).sum())
    for data.radius in (1.0, 2.0):
        result = minimize(
            x0=np.zeros(n), method=trust_pg2, constraints=ball, **objective
        )
        assert result.success
        assert result.constr_nhev[0] > 0
        assert_allclose(result.x, data.radius / n**0.5, rtol=1e-9)


def test_more_rows_than_variables_and_a_scalar_row(adapt):
    x = np.array([2.0])
    assert_allclose(adapt(lambda x: [x, x**2, 1.0], lb=0).jac(x), [[1], [4], [0]])
    assert_allclose(adapt(lambda x: x[0] ** 3, lb=0).hess(x, [2.0]), [[24]])
    with pytest.raises(ValueError, match="args needs lb or ub"):
        adapt(rows, args=(1.0,))


def test_the_curvature_of_abs_is_zero(adapt):
    row = adapt(lambda x: abs(x).sum(), ub=1)
    assert_allclose(row.hess(np.array([1.0, -2.0]), [1.0]), np.zeros((2, 2)))
