"""The user's function and derivatives, in every form that `minimize` allows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError, flat, precision, scalar
from .._linalg.operators import Operator, UserOperator, as_operator
from .._linalg.types import EPS, Array
from .differences import SCHEMES, difference_gradient, difference_hessian


class Objective:
    """Counts the calls, passes copies in, and checks and copies what comes out.

    Attributes
    ----------
    f_eps, g_eps
        The rounding of f and of its gradient, read from the types they arrive in.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        n: int,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Any,
        block: bool,
    ) -> None:
        _check_forms(fun, jac, hess, hessp)
        self._fun, self._n, self._args, self._block = fun, n, args, block
        self._jac = jac if callable(jac) else None
        # `minimize` turns jac=True into a memoising object and a method of it.
        self._joint = jac is True or getattr(jac, "__self__", None) is fun
        self._joint &= jac is True or type(fun).__name__ == "MemoizeJac"
        self._hess = hess if callable(hess) else None
        self._hessp: Any = None if self._hess else hessp
        given = None if self._hess or hessp else hess
        self._scheme = given if isinstance(given, str) else "2-point"
        self._strategy = None if isinstance(given, str) else given
        self.nfev = self.njev = self.nhev = 0
        self.f_eps = self.g_eps = EPS
        self._latest_pair: tuple[Array, Any, Any] | None = None
        self._latest_hessian: tuple[Array, Any] | None = None
        self._secant_base: tuple[Array, Array] | None = None
        self._refined_step: float | None = None

    @property
    def has_gradient(self) -> bool:
        return self._joint or self._jac is not None

    @property
    def has_hessian(self) -> bool:
        return self._hess is not None

    @property
    def differenced(self) -> bool:
        """Whether the true Hessian is reached through differences only."""
        return self._hess is None and self._hessp is None

    @property
    def quasi_newton(self) -> bool:
        return self._strategy is not None

    def value(self, x: Array) -> float:
        if self._joint:
            result = self._pair(x)[0]
        else:
            self.nfev += 1
            result = self._fun(x.copy(), *self._args)
        if isinstance(result, float):
            return float(result)
        value = scalar(result, "the value of fun")
        self.f_eps = precision(flat(result, "the value of fun").dtype)
        return value

    def gradient(self, x: Array) -> Array:
        g = self._unchecked_gradient(x)
        if not norm(g) < math.inf:
            raise NonFiniteError("the gradient")
        return g

    def _unchecked_gradient(self, x: Array) -> Array:
        if not self.has_gradient:
            step = self._refined_step or self.f_eps ** (1 / 3)
            return difference_gradient(self.value, x, step, bool(self._refined_step))
        result = flat(self._call_jac(x), "the value of jac", self._n)
        self.g_eps = precision(result.dtype)
        return np.array(result, dtype=np.float64)

    def _call_jac(self, x: Array) -> Any:
        self.njev += 1
        if self._joint:
            return self._pair(x)[1]
        assert self._jac is not None
        return self._jac(x.copy(), *self._args)

    def _pair(self, x: Array) -> tuple[Any, Any]:
        if self._latest_pair is None or not np.array_equal(x, self._latest_pair[0]):
            self.nfev += 1
            f = self._fun(x.copy(), *self._args)
            if self._jac is not None:
                g = self._jac(x, *self._args)
            elif isinstance(f, tuple | list) and len(f) == 2:
                f, g = f
            else:
                raise ValueError("with jac=True, fun must return (value, gradient)")
            self._latest_pair = (x, f, g)
        return self._latest_pair[1:]

    def refine_gradient(self, f: float, gtol: float) -> bool:
        """Switch differences to fourth order, with a step that suits `gtol`."""
        if self.has_gradient or self._refined_step:
            return False
        wanted = 10 * self.f_eps * abs(f) * math.sqrt(self._n) / (gtol or EPS)
        shortest, longest = self.f_eps ** (1 / 3), self.f_eps ** (1 / 5)
        self._refined_step = min(max(wanted, shortest), longest)
        return True

    def drop_quasi_newton(self) -> bool:
        """Switch from a quasi-Newton model, if there is one, to differences."""
        dropped, self._strategy = self.quasi_newton, None
        return dropped

    def gradient_error(self, f: float) -> float:
        """The error that the rounding of f leaves in a component of the gradient."""
        if self.has_gradient:
            return 0.0
        return (
            0.25 * self.f_eps * abs(f) / (self._refined_step or self.f_eps ** (1 / 3))
        )

    def raw_hessian(self, x: Array) -> Any:
        """What `hess` returns at x, or None without it."""
        if self._hess is None:
            return None
        if self._latest_hessian is None or self._latest_hessian[0] is not x:
            self._latest_hessian = None
            self.nhev += 1
            self._latest_hessian = (x, self._hess(x.copy(), *self._args))
        return self._latest_hessian[1]

    def hessian(self, x: Array, g: Array) -> Operator:
        """The H of the model at an accepted point."""
        if self._strategy is None:
            return self.true_hessian(x, g)
        if self._secant_base is None:
            self._strategy.initialize(self._n, "hess")
        else:
            step, change = x - self._secant_base[0], g - self._secant_base[1]
            if step.any() and change.any():
                self._strategy.update(step, change)
        self._secant_base = (x, g)
        return UserOperator(self._strategy.dot, self._n, "hess")

    def true_hessian(self, x: Array, g: Array) -> Operator:
        """The Hessian of f itself, never a quasi-Newton model of it."""
        if self._hess is not None:
            return as_operator(self.raw_hessian(x), "hess", self._n, self._block, True)
        if self._hessp is not None:

            def product(p: Array) -> Any:
                self.nhev += 1
                return self._hessp(x.copy(), p, *self._args)

            return UserOperator(
                product, self._n, "hessp", product if self._block else None
            )
        if not self.has_gradient:
            noise = self.f_eps ** (2 / 3)
            return difference_hessian(self.gradient, x, g, "3-point", noise)
        gradient = self._complex_gradient if self._scheme == "cs" else self.gradient
        return difference_hessian(gradient, x, g, self._scheme, self.g_eps)

    def _complex_gradient(self, z: Array) -> Any:
        result = np.asarray(self._call_jac(z)).reshape(self._n)
        if not np.iscomplexobj(result):
            raise ValueError("hess='cs' needs a jac that is complex for complex x")
        return result


def _check_forms(fun: Any, jac: Any, hess: Any, hessp: Any) -> None:
    if not callable(fun):
        raise ValueError(f"fun must be callable, got {type(fun).__name__}")
    if not (callable(jac) or isinstance(jac, bool | None) or _is_scheme(jac)):
        raise ValueError(f"jac must be callable, True or None, got {jac!r}")
    strategy = hess is None or HessianUpdateStrategy in type(hess).__mro__
    if not (callable(hess) or strategy or _is_scheme(hess)):
        raise ValueError(
            f"hess must be callable, one of {SCHEMES}, a HessianUpdateStrategy or "
            f"None, got {hess if isinstance(hess, str) else type(hess).__name__!r}"
        )
    if not (hessp is None or callable(hessp)):
        raise ValueError(f"hessp must be callable or None, got {type(hessp).__name__}")


def _is_scheme(value: Any) -> bool:
    return isinstance(value, str) and value in SCHEMES
