"""Derivatives from a JAX or a PyTorch function."""

import importlib
import math
from collections.abc import Callable
from typing import Any

from .adapter import Adapter
from .region import Region
from .rows import Rows
from .with_jax import Jax, JaxRows
from .with_torch import Torch, TorchRows


def from_jax(
    f: Callable[..., Any], /, *, lb: Any = None, ub: Any = None, args: Any = ()
) -> Any:
    """Differentiate a JAX function for `scipy.optimize.minimize`.

    The gradient is linearised once at each point, and every product there reuses that.
    All is compiled, unless `f` branches on its values. Each run traces `f` anew, and
    compiles again only if the trace has changed. Products that JAX cannot give, or
    gives wrongly, come from differences of the gradient.

    Parameters
    ----------
    f : callable
        ``f(x, *args)``, from a vector to a scalar. Arrays and floats in `args` are
        traced if `f` allows it and no digits are lost by that; anything else is passed
        as it is. It runs in JAX's own precision: float32, unless ``jax_enable_x64`` is
        set.
    lb, ub : array_like, optional
        With either, `f` is a constraint, ``lb <= f(x, *args) <= ub``. It may then
        return a vector, or a list of scalars and vectors. Its Jacobian is dense, and
        may have up to 10⁸ entries.
    args : tuple, optional
        For a constraint alone. An objective takes those of `minimize`.

    Returns
    -------
    dict or NonlinearConstraint
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_jax(f))``. Or the constraint, with
        its `jac` and `hess`.
    """
    return _derived("jax", Jax, JaxRows, f, lb, ub, args)


def from_torch(
    f: Callable[..., Any], /, *, lb: Any = None, ub: Any = None, args: Any = ()
) -> Any:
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
    lb, ub : array_like, optional
        With either, `f` is a constraint, ``lb <= f(x, *args) <= ub``. It may then
        return a vector, or a list of scalars and vectors. Its Jacobian is dense, and
        may have up to 10⁸ entries.
    args : tuple, optional
        For a constraint alone. An objective takes those of `minimize`.

    Returns
    -------
    dict or NonlinearConstraint
        The keywords `fun`, `jac` and `hessp`, as in
        ``minimize(x0=x0, method=trust_pg2, **from_torch(f))``. Or the constraint, with
        its `jac` and `hess`.
    """
    return _derived("torch", Torch, TorchRows, f, lb, ub, args)


def _derived(
    name: str,
    scalar: type[Jax | Torch],
    vector: type[JaxRows | TorchRows],
    f: Any,
    lb: Any,
    ub: Any,
    args: Any,
) -> Any:
    if not callable(f):
        raise ValueError(f"f must be callable, got {type(f).__name__}")
    try:
        library = importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"from_{name} needs {name}: pip install {name}") from error
    region, args = Region(), args if isinstance(args, tuple) else (args,)
    if lb is None and ub is None:
        if args:
            raise ValueError("args needs lb or ub: pass an objective's to minimize")
        return Adapter(scalar(library, f, region), region).keywords()
    rows = vector(library, f, region)
    weighted = Adapter(scalar(library, rows.weighted, region), region)
    limits = -math.inf if lb is None else lb, math.inf if ub is None else ub
    return Rows(rows, weighted, region, args).constraint(*limits)
