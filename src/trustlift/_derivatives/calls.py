"""The user's functions: count the calls, pass copies in, and check what comes out."""

import math
import multiprocessing
import pickle
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeWarning

from .._linalg.checks import flat, integer, precision, scalar
from .._linalg.lazy import lazy
from .._linalg.types import EPS, Array

T = TypeVar("T")
# `workers` is handed at most this many numbers at a time.
_BATCH_ENTRIES = 2**22


class Calls:
    """`fun`, `jac`, `hess` and `hessp`. Close `resources` after the last call.

    Attributes
    ----------
    f_eps, g_eps
        The rounding of f and of its gradient, read from the types they arrive in.
    """

    def __init__(
        self,
        fun: Any,
        n: int,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Any,
        workers: Any = None,
    ) -> None:
        # `minimize` turns jac=True into a memoising object and a method of it, which
        # could not be shared among workers.
        if type(fun).__name__ == "MemoizeJac" and jac == getattr(fun, "derivative", 0):
            fun, jac = fun.fun, True
        self.n, self._args, self._fun, self._joint = n, args, fun, jac is True
        self._jac: Any = fun if jac is True else jac
        self._hess, self._hessp = hess, hessp
        self.has_gradient, self.has_hess = callable(self._jac), callable(hess)
        self.has_hessp = callable(hessp) and not self.has_hess
        if not (workers is None or callable(workers)):
            workers = integer(workers, "workers", -1)
        self._workers = workers
        self.resources = ExitStack()
        self.nfev = self.njev = self.nhev = 0
        self.f_eps = self.g_eps = EPS

    def value(self, x: Array) -> tuple[float, Array | None]:
        """f, and the gradient too if it comes with f."""
        self.nfev += 1
        result = self._fun(x.copy(), *self._args)
        if not self._joint:
            return self._as_value(result), None
        f, g = _split(result)
        value = self._as_value(f)
        return value, self._as_gradient(g) if math.isfinite(value) else None

    def gradient(self, x: Array, known: Array | None = None) -> Array:
        """The gradient. One that is `known` from `value` only counts as used."""
        self.njev += 1
        if known is not None:
            return known
        return self._as_gradient(self._unpack(self._jac(x.copy(), *self._args)))

    def values(self, points: Iterable[Array]) -> Array:
        """f at each of `points`, which are given away. Not for `jac=True`."""
        results = self._map(self._fun, points, self._as_value)
        self.nfev += len(results)
        return np.array(results)

    def gradients(self, points: Iterable[Any], imaginary: bool = False) -> list[Array]:
        """The gradient, or its `imaginary` part, at each of `points`."""

        def read(result: Any) -> Array:
            self.njev += 1
            g = self._unpack(result)
            if imaginary and not np.iscomplexobj(g):
                raise ValueError("hess='cs' needs a jac that is complex for complex x")
            return self._as_gradient(np.imag(g) if imaginary else g)

        return self._map(self._jac, points, read)

    def hess(self, x: Array) -> Any:
        self.nhev += 1
        return self._hess(x.copy(), *self._args)

    def hessp(self, x: Array, p: Array) -> Any:
        self.nhev += 1
        return self._hessp(x.copy(), p, *self._args)

    def _as_value(self, result: Any) -> float:
        if isinstance(result, float):
            return float(result)
        value = scalar(result, "the value of fun")
        self.f_eps = precision(flat(result, "the value of fun").dtype)
        return value

    def _as_gradient(self, result: Any) -> Array:
        vector = flat(result, "the value of jac", self.n)
        self.g_eps = precision(vector.dtype)
        return np.array(vector, dtype=np.float64)

    def _unpack(self, result: Any) -> Any:
        self.nfev += self._joint
        return _split(result)[1] if self._joint else result

    def _map(
        self, function: Any, points: Iterable[Any], read: Callable[[Any], T]
    ) -> list[T]:
        if self._mapper is None:
            return [read(function(x, *self._args)) for x in points]
        call, rest = partial(_call, function, self._args), iter(points)
        results: list[T] = []
        while batch := list(islice(rest, max(_BATCH_ENTRIES // self.n, 16))):
            results += map(read, self._mapper(call, batch))
        return results

    @lazy
    def _mapper(self) -> Callable[..., Iterable[Any]] | None:
        workers = self._workers
        if callable(workers) or workers in (None, 0, 1):
            return workers if callable(workers) else None
        try:
            pickle.dumps((self._fun, self._jac, self._args))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            message = f"workers is ignored, since fun cannot be pickled: {error}"
            warnings.warn(message, OptimizeWarning, stacklevel=2)
            return None
        pool = multiprocessing.Pool(None if workers == -1 else workers)
        return self.resources.enter_context(pool).map


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    # Copied, since the function may write its next result over this one.
    result = function(x, *args)
    return result.copy() if isinstance(result, np.ndarray) else result


def _split(result: Any) -> Any:
    try:
        value, gradient = result
    except (TypeError, ValueError):
        raise ValueError("with jac=True, fun must return (value, gradient)") from None
    return value, gradient
