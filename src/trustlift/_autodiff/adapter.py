"""The three keywords, and how long the work behind them stays valid."""

import math
from collections import deque
from functools import partial
from typing import Any

import numpy as np

from .._linalg.types import Array
from .backend import Backend, Call, Result
from .products import ProductHistory, Products
from .region import Region

_RECENT = 100  # points, at any of which a run may be resumed
_DIFFERENCE = 1e-2  # a move up to this, relative or absolute, is taken for a difference


class Adapter:
    """`fun`, `jac` and `hessp` from a backend.

    `trust_pg2` says when a run starts, but other callers do not. A run goes downhill,
    so any call that does not may start the next, and the backend looks at f again.
    """

    def __init__(self, backend: Backend, region: Region) -> None:
        self._backend, self._region = backend, region
        self._forget()

    def _forget(self) -> None:
        self._history, self._level = ProductHistory(), math.inf
        self._recent: deque[int] = deque(maxlen=_RECENT)
        self._last_fun: tuple[Call, float] | None = None
        self._last_jac: tuple[Call, Result] | None = None
        self._products: Products | None = None

    def keywords(self) -> dict[str, Any]:
        fun: Any = partial(self.fun)  # a method cannot take attributes
        fun.__name__, fun.start_run = "fun", self.start_run
        return {"fun": fun, "jac": self.jac, "hessp": self.hessp}

    def start_run(self, lower: Array | None, upper: Array | None) -> None:
        """Begin a run within these bounds. f and its data may have changed."""
        self._backend.forget()
        self._region.reset(lower, upper)
        self._forget()

    def fun(self, x: Any, *args: Any) -> Result:
        call = self._visit(x, args)
        value, key = self._backend.value(call), hash(call.x.tobytes())
        if revisited := key in self._recent:
            self._recent.clear()  # a run that is repeated would revisit them all
        if revisited or not self._descends(call, float(value)):
            if self._refresh(call):
                value = self._backend.value(call)
            if self._last_jac and call.repeats(self._last_jac[0]):
                self._last_jac = self._products = None  # data may change in place
        self._recent.append(key)
        self._last_fun = call, float(value)
        self._level = min(self._level, float(value))
        return value

    def jac(self, x: Any, *args: Any) -> Result:
        call, last, previous = self._visit(x, args), self._last_fun, self._last_jac
        self._last_jac = self._products = None
        again = previous is not None and call.repeats(previous[0])
        if last and call.repeats(last[0]) and not again:
            self._level = last[1]  # this is an iterate
        elif not (last and _is_difference(call, last[0])):
            self._refresh(call)
        g = self._backend.gradient(call)
        self._last_jac = call, g.copy()
        return g

    def hessp(self, x: Any, p: Any, *args: Any) -> Result:
        call, products = Call(np.array(x, float), args), self._products
        if products is None or not call.repeats(products.call):
            self._products = products = None  # free its memory first
            last = self._last_jac
            g = last[1] if last and call.repeats(last[0]) else self.jac(x, *args)
            products = Products(self._backend, self._region, call, g, self._history)
            self._products = products
        return products.times(np.asarray(p, float))

    def _descends(self, call: Call, value: float) -> bool:
        """Whether the call goes below the latest iterate and every trial since."""
        if self._last_fun is None:
            return self._last_jac is None  # nothing is assumed of f yet
        return call.has_args_of(self._last_fun[0]) and value < self._level < math.inf

    def _refresh(self, call: Call) -> bool:
        changed = self._backend.refresh(call)
        if changed:
            self._forget()
        return changed

    def _visit(self, x: Any, args: tuple[Any, ...]) -> Call:
        call = Call(np.array(x, float), args)
        self._region.visit(call.x)
        return call


def _is_difference(call: Call, base: Call) -> bool:
    if call.x.shape != base.x.shape or not call.has_args_of(base):
        return False
    move = np.abs(call.x - base.x) / (1 + np.abs(base.x))
    return bool(0 < move.max() <= _DIFFERENCE)
