"""A vector function, as the `fun`, `jac` and `hess` of a constraint."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._linalg.checks import MAX_DENSE_ENTRIES, check_dense_size
from .._linalg.types import Array
from .adapter import Adapter
from .backend import Call, Result, RowsBackend
from .region import Region

_FORMED = 200  # up to this n, or 4 for each row, the Hessian is a matrix


class Rows:
    """From a backend whose gradient is the Jacobian, and the `weighted` sum of rows."""

    def __init__(
        self,
        backend: RowsBackend,
        weighted: Adapter,
        region: Region,
        args: tuple[Any, ...],
    ) -> None:
        self._backend, self._weighted = backend, weighted
        self._region, self._args = region, args

    def constraint(self, lb: Any, ub: Any) -> NonlinearConstraint:
        fun: Any = partial(self.fun)  # a method cannot take attributes
        fun.start_run = self.start_run
        hess: Any = self.hess  # the stubs leave out its second argument
        return NonlinearConstraint(fun, lb, ub, self.jac, hess)

    def start_run(self, lower: Array | None, upper: Array | None) -> None:
        self._backend.forget()
        self._weighted.start_run(lower, upper)

    def fun(self, x: Any) -> Result:
        c = self._backend.value(call := self._visit(x))
        remedy = "Write it as a NonlinearConstraint with a sparse jac."
        check_dense_size(c.size, call.x.size, "The constraint's Jacobian", remedy)
        return c

    def jac(self, x: Any) -> Result:
        return self._backend.gradient(self._visit(x))

    def hess(self, x: Any, v: Any) -> Any:
        x, v = np.array(x, float), np.array(v, float).reshape(-1)
        weights = self._backend.as_weights(v)

        def times(p: Any) -> Result:
            return self._weighted.hessp(x, p, weights, *self._args)

        if x.size > max(_FORMED, 4 * v.size) or x.size**2 > MAX_DENSE_ENTRIES:
            operator: Any = LinearOperator
            return operator((x.size, x.size), lambda p: times(p.ravel()), dtype=float)
        H = times(np.eye(x.size))
        return (H + H.T) / 2

    def _visit(self, x: Any) -> Call:
        call = Call(np.array(x, float), self._args)
        self._region.visit(call.x)
        return call
