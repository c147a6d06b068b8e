"""`fun`, `jac` and `hessp` from a JAX or a PyTorch function."""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray


def from_jax(f: Callable[..., Any], /) -> dict[str, Any]:
    """Differentiate a JAX function for `scipy.optimize.minimize`.

    The gradient is linearised once at each point, and every product there reuses that.
    All is compiled, unless `f` branches on its values.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, from a vector to a scalar. Arrays and floats in `args` are
        traced, and anything else must be hashable. It runs in JAX's own precision:
        float32, unless ``jax_enable_x64`` is set.

    Returns
    -------
    dict
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_jax(f))``.
    """
    return _keywords(_Jax(_library("jax", f), f))


def from_torch(f: Callable[..., Any], /) -> dict[str, Any]:
    """Differentiate a PyTorch function for `scipy.optimize.minimize`.

    One forward pass and one graph of the gradient serve all the products at a point.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, from a vector on the CPU to a scalar. `x` is float64 if `f`
        accepts that, and otherwise float32. `args` are passed as they are.

    Returns
    -------
    dict
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_torch(f))``.
    """
    return _keywords(_Torch(_library("torch", f), f))


def _library(name: str, f: object) -> Any:
    if not callable(f):
        raise ValueError(f"f must be callable, got {type(f).__name__}")
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"from_{name} needs {name}: pip install {name}") from error


def _keywords(adapter: "_Jax | _Torch") -> dict[str, Any]:
    return {"fun": adapter.fun, "jac": adapter.jac, "hessp": adapter.hessp}


class _Latest:
    """Work that was done for one x and one set of `args`."""

    def __init__(self) -> None:
        self.entry: tuple[bytes, tuple[Any, ...], Any] | None = None

    def get(self, x: Any, args: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        key, entry = np.asarray(x).tobytes(), self.entry
        same = entry is not None and list(map(id, args)) == list(map(id, entry[1]))
        if entry is None or not same or key != entry[0]:
            self.entry = entry = None  # free its memory first
            self.entry = entry = (key, args, compute())
        return entry[2]


class _Jax:
    def __init__(self, jax: Any, f: Callable[..., Any]) -> None:
        self._jax, self._latest = jax, _Latest()

        def value(layout: Any, x: Any, traced: list[Any]) -> Any:
            tree, fixed = layout
            leaves = [b if a is None else a for a, b in zip(traced, fixed, strict=True)]
            return jax.numpy.reshape(f(x, *jax.tree.unflatten(tree, leaves)), ())

        def gradient(layout: Any, x: Any, traced: list[Any]) -> Any:
            result, g = jax.value_and_grad(value, 1)(layout, x, traced)
            return g.astype(result.dtype)  # as precise as f, whatever x is

        def linearize(layout: Any, x: Any, traced: list[Any]) -> Any:
            return jax.linearize(partial(gradient, layout, traced=traced), x)[1]

        def apply(linear: Any, p: Any) -> Any:
            return linear(p) if p.ndim == 1 else jax.vmap(linear, 1, 1)(p)

        self._plain: list[Any] = [value, gradient, linearize, apply]
        self._functions = [jax.jit(each, static_argnums=0) for each in self._plain[:3]]
        self._functions.append(jax.jit(apply))

    def fun(self, x: Any, *args: Any) -> NDArray[Any]:
        return np.asarray(self._call(0, x, args))

    def jac(self, x: Any, *args: Any) -> NDArray[Any]:
        self._latest.entry = None  # a new run may have changed `args` in place
        return np.asarray(self._call(1, x, args))

    def hessp(self, x: Any, p: Any, *args: Any) -> NDArray[Any]:
        linear = self._latest.get(x, args, partial(self._call, 2, x, args))
        return np.asarray(self._functions[3](linear, self._vector(p)))

    def _vector(self, x: Any) -> NDArray[Any]:
        return np.asarray(x, self._jax.dtypes.canonicalize_dtype(float))

    def _call(self, which: int, x: Any, args: tuple[Any, ...]) -> Any:
        jax = self._jax
        leaves, tree = jax.tree.flatten(args)
        kinds = (jax.Array, np.ndarray, np.floating, float)
        traced = [each if isinstance(each, kinds) else None for each in leaves]
        fixed = tuple(None if isinstance(each, kinds) else each for each in leaves)
        arguments = (tree, fixed), self._vector(x), traced
        try:
            return self._functions[which](*arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            self._functions = self._plain  # f needs its values, so it cannot be traced
        return self._plain[which](arguments[0], jax.numpy.asarray(arguments[1]), traced)


class _Torch:
    def __init__(self, torch: Any, f: Callable[..., Any]) -> None:
        self._torch, self._f = torch, f
        self._dtype: Any = None
        self._forward, self._backward = _Latest(), _Latest()

    def fun(self, x: Any, *args: Any) -> NDArray[Any]:
        self._forward.entry = None  # a new run may have changed `args` in place
        return _to_numpy(self._value(x, args)[1])

    def jac(self, x: Any, *args: Any) -> NDArray[Any]:
        self._backward.entry = None
        _, value, gradient = self._gradient(x, args)
        return _to_numpy(gradient.to(value.dtype))  # as precise as f, whatever x is

    def hessp(self, x: Any, p: Any, *args: Any) -> NDArray[Any]:
        if np.ndim(p) == 2:
            return np.column_stack([self.hessp(x, each, *args) for each in p.T])
        leaf, value, gradient = self._gradient(x, args)
        direction = self._torch.tensor(np.ascontiguousarray(p), dtype=leaf.dtype)
        return _to_numpy(self._pull_back(gradient, leaf, direction).to(value.dtype))

    def _value(self, x: Any, args: tuple[Any, ...]) -> Any:
        torch = self._torch

        def evaluate(dtype: Any) -> tuple[Any, Any]:
            leaf = torch.tensor(np.asarray(x), dtype=dtype, requires_grad=True)
            with torch.enable_grad():
                value = self._f(leaf, *args).reshape(())
            self._dtype = dtype
            return leaf, value

        def compute() -> tuple[Any, Any]:
            try:
                return evaluate(self._dtype or torch.float64)
            except RuntimeError:  # as when float64 meets float32 weights
                if self._dtype is not None:
                    raise
                return evaluate(torch.float32)

        return self._forward.get(x, args, compute)

    def _gradient(self, x: Any, args: tuple[Any, ...]) -> Any:
        def compute() -> tuple[Any, Any, Any]:
            leaf, value = self._value(x, args)
            with self._torch.enable_grad():
                return leaf, value, self._pull_back(value, leaf, None)

        return self._backward.get(x, args, compute)

    def _pull_back(self, output: Any, leaf: Any, direction: Any) -> Any:
        """The gradient, with its graph; or the product of its Jacobian."""
        result = None
        if output.requires_grad:
            (result,) = self._torch.autograd.grad(
                output, leaf, direction, True, direction is None, allow_unused=True
            )
        if result is None and direction is None:
            raise ValueError("f must be computed from x by PyTorch operations")
        return self._torch.zeros_like(leaf) if result is None else result


def _to_numpy(tensor: Any) -> NDArray[Any]:
    return np.array(tensor.detach().cpu().numpy())
