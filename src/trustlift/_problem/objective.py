"""The user's objective: count the calls, pass copies in, and check what comes out."""

import math
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.box import Box
from .._linalg.checks import numeric, precision, scalar
from .._linalg.heartbeat import beat
from .._linalg.matrices import or_zero_matrix
from .._linalg.types import EPS, Array
from .workers import Raised, Workers

T = TypeVar("T")
SCHEMES = ("2-point", "3-point", "cs")
# `workers` is handed at most this many numbers at a time.
_BATCH_ENTRIES = 2**22
_DOUBLE = np.dtype(np.float64)


class OutOfCalls(Exception):
    """Raised in the place of a call to `fun` that would exceed `maxfun`."""


class Objective:
    """`fun`, `jac`, `hess` and `hessp`. Close `workers` after the last call.

    Attributes
    ----------
    has_gradient, has_hess, has_hessp, has_hessian
        Which are given. The last stands for either `hess` or `hessp`.
    scheme, strategy
        What `hess` asks for in their place, or None.
    f_eps, g_eps
        The rounding of f and of its gradient, read from the types they arrive in.
    """

    def __init__(
        self,
        fun: Any,
        n: int,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        *,
        box: Box | None = None,
        block: bool = False,
        workers: Any = None,
        maxfun: float = math.inf,
        eps: float = EPS,
    ) -> None:
        _check_forms(fun, jac, hess, hessp)
        if start_run := getattr(fun, "start_run", None):  # see `_autodiff`
            start_run(*(box or (None, None)))
        # `minimize` turns jac=True into a memoising object and a method of it, which
        # could not be shared among workers.
        if type(fun).__name__ == "MemoizeJac" and jac == getattr(fun, "derivative", 0):
            fun, jac = fun.fun, True
        self.n, self._args, self._fun, self.joint = n, args, fun, jac is True
        self._jac: Any = fun if jac is True else jac
        self._hess, self._hessp, self.block = hess, hessp, block
        self.has_gradient, self.has_hess = callable(self._jac), callable(hess)
        self.has_hessp = callable(hessp) and not self.has_hess
        self.has_hessian = self.has_hess or self.has_hessp
        wanted = None if self.has_hessian else hess
        self.scheme = wanted if isinstance(wanted, str) and self.has_gradient else None
        self.strategy = None if isinstance(wanted, str) else wanted
        self.workers = Workers(workers, (fun, self._jac, args), not self.has_gradient)
        self.maxfun = maxfun
        self.nfev = self.njev = self.nhev = 0
        self.f_eps = self.g_eps = eps
        self._hessians = 0
        self._skewed: set[int] = set()

    @property
    def eps(self) -> float:
        """The precision of the gradient, or of f where that is all there is."""
        return self.g_eps if self.has_gradient else self.f_eps

    @property
    def passes(self) -> float:
        """The gradients and products so far. n values of f count as a gradient."""
        return self.nhev + (self.njev if self.has_gradient else self.nfev / self.n)

    def lift_maxfun(self) -> None:
        self.maxfun = math.inf

    def value(self, x: Array) -> tuple[float, Array | None]:
        """f, and the gradient too if it comes with f."""
        self._spend(1)
        result = self._fun(x.copy(), *self._args)
        if not self.joint:
            return self._as_value(result), None
        f, g = _split(result)
        value = self._as_value(f)
        return value, self._as_gradient(g) if math.isfinite(value) else None

    def gradient(self, x: Array, known: Array | None = None) -> Array:
        """The gradient. One that is `known` from `value` only counts as used."""
        if known is None and self.joint:
            self._spend(1)
            known = self._as_gradient(_split(self._jac(x.copy(), *self._args))[1])
        elif known is None:
            known = self._as_gradient(self._jac(x.copy(), *self._args))
        self.njev += 1
        return known

    def values(self, points: Iterable[Array]) -> Array:
        """f at each of `points`, which are given away."""

        def first(result: Any) -> float:
            return self._as_value(_split(result)[0])

        read = first if self.joint else self._as_value
        return np.array(self._map(self._fun, points, read, True))

    def gradients(self, points: Iterable[Any], imaginary: bool = False) -> list[Array]:
        """The gradient, or its `imaginary` part, at each of `points`."""

        def read(result: Any) -> Array:
            self.njev += 1
            g = _split(result)[1] if self.joint else result
            return self._as_gradient(imaginary_part(g, "jac") if imaginary else g)

        return self._map(self._jac, points, read, self.joint)

    def hess(self, x: Array) -> Any:
        self.nhev += 1
        return or_zero_matrix(self._hess(x.copy(), *self._args), self.n)

    def hessp(self, x: Array, p: Array) -> Any:
        self.nhev += 1
        return self._hessp(x.copy(), p, *self._args)

    def new_hessian(self, least: float) -> Callable[[float], bool]:
        """Count a Hessian. The result says whether its asymmetry would be an error.

        A wrong formula shows at most points. At a few, a right one can lose all its
        digits, and f then judges the steps as it does on any poor model. One whose size
        is below the `least` is all rounding.
        """
        self._hessians = number = self._hessians + 1

        def at_fault(size: float) -> bool:
            if size < least:
                return False
            self._skewed.add(number)
            return 2 * len(self._skewed) > self._hessians

        return at_fault

    def _spend(self, calls: int) -> None:
        beat()
        if self.nfev + calls > self.maxfun:
            raise OutOfCalls
        self.nfev += calls

    def _as_value(self, result: Any) -> float:
        if isinstance(result, float):
            return float(result)
        array = numeric(result, "the value of fun", real_part=True)
        self.f_eps = precision(array.dtype)
        return scalar(array, "the value of fun")

    def _as_gradient(self, result: Any) -> Array:
        n = self.n
        if (
            type(result) is np.ndarray
            and result.dtype is _DOUBLE
            and result.shape == (n,)
        ):
            return result.copy()
        array = numeric(result, "the value of jac", real_part=True)
        if array.size != n:
            raise ValueError(
                f"the value of jac must have shape ({n},), got shape {array.shape}"
            )
        self.g_eps = precision(array.dtype)
        return np.array(array, dtype=np.float64).reshape(n)

    def _map(
        self, function: Any, points: Iterable[Any], read: Callable[[Any], T], cost: int
    ) -> list[T]:
        results: list[T] = []
        if not self.workers.ready():
            for x in points:
                self._spend(cost)
                results.append(read(function(x, *self._args)))
            return results
        rest = iter(points)
        while batch := list(islice(rest, max(_BATCH_ENTRIES // self.n, 16))):
            self._spend(cost * len(batch))
            for result in self.workers.map(function, self._args, batch):
                if isinstance(result, Raised):
                    raise result.error
                results.append(read(result))
        return results


def _check_forms(fun: Any, jac: Any, hess: Any, hessp: Any) -> None:
    if not callable(fun):
        raise ValueError(f"fun must be callable, got {type(fun).__name__}")
    if not (callable(jac) or isinstance(jac, bool | None) or is_scheme(jac)):
        raise ValueError(f"jac must be callable, True or None, got {jac!r}")
    if not (callable(hess) or hess is None or is_strategy(hess) or is_scheme(hess)):
        raise ValueError(
            f"hess must be callable, one of {SCHEMES}, a HessianUpdateStrategy or "
            f"None, got {hess if isinstance(hess, str) else type(hess).__name__!r}"
        )
    if not (hessp is None or callable(hessp)):
        raise ValueError(f"hessp must be callable or None, got {type(hessp).__name__}")


def is_scheme(value: Any) -> bool:
    return isinstance(value, str) and value in SCHEMES


def is_strategy(value: Any) -> bool:
    return HessianUpdateStrategy in type(value).__mro__


def imaginary_part(value: Any, name: str) -> Any:
    """Of what the derivative `name` returned at a complex point."""
    if not np.iscomplexobj(value):
        raise ValueError(f"hess='cs' needs a {name} that is complex for complex x")
    return value.imag if hasattr(value, "imag") else np.imag(value)


def _split(result: Any) -> Any:
    try:
        value, gradient = result
    except (TypeError, ValueError):
        raise ValueError("with jac=True, fun must return (value, gradient)") from None
    return value, gradient
