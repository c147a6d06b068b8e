"""`fun`, `jac` and `hessp` from a JAX or a PyTorch function."""

import importlib
from collections.abc import Callable
from typing import Any

from .adapter import Adapter
from .region import Region
from .with_jax import Jax
from .with_torch import Torch


def from_jax(f: Callable[..., Any], /) -> dict[str, Any]:
    """Differentiate a JAX function for `scipy.optimize.minimize`.

    The gradient is linearised once at each point, and every product there reuses that.
    All is compiled, unless `f` branches on its values. Each run traces `f` anew, and
    compiles again only if the trace has changed. Products that JAX cannot give, or
    gives wrongly, come from differences of the gradient.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, from a vector to a scalar. Arrays and floats in `args` are
        traced if `f` allows it, and anything else is passed as it is. It runs in JAX's
        own precision: float32, unless ``jax_enable_x64`` is set.

    Returns
    -------
    dict
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_jax(f))``.
    """
    return _keywords("jax", Jax, f)


def from_torch(f: Callable[..., Any], /) -> dict[str, Any]:
    """Differentiate a PyTorch function for `scipy.optimize.minimize`.

    One forward pass and one graph of the gradient serve all the products at a point.
    Products that PyTorch cannot give, or gives wrongly, come from differences of the
    gradient.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, from a vector on the CPU to a scalar. `x` is float64 if `f`
        accepts that, and otherwise float32. `args` are passed as they are. Outside
        its domain it may return `math.inf`.

    Returns
    -------
    dict
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_torch(f))``.
    """
    return _keywords("torch", Torch, f)


def _keywords(name: str, backend: type[Jax | Torch], f: Any) -> dict[str, Any]:
    if not callable(f):
        raise ValueError(f"f must be callable, got {type(f).__name__}")
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"from_{name} needs {name}: pip install {name}") from error
    region = Region()
    return Adapter(backend(library, f, region), region).keywords()
