"""Every form of constraint that SciPy takes becomes a block, lower ≤ c(x) ≤ upper."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from .._linalg.box import Box
from .._linalg.checks import NonFiniteError, check_real, numeric, precision, quiet
from .._linalg.matrices import Matrix, finite_outside
from .._linalg.operators import Operator, as_operator, is_matrix_free
from .._linalg.types import EPS, Array

_SCHEMES = ("2-point", "3-point", "cs")
_STRATEGY: type = HessianUpdateStrategy  # a class, though the stubs make it a protocol
_UPPER_LIMITS = {"eq": 0.0, "ineq": math.inf}


class Block(ABC):
    """One of the user's constraints: m rows, in n variables.

    Attributes
    ----------
    name
        What messages call it.
    lower, upper
        The limits of each row, which are equal in an equality.
    first
        The value at x0.
    has_jacobian, has_hessian
        Whether `jacobian` and `hessian` may be called.
    nfev, njev, nhev
        Calls to the user's functions, so none where the block is linear.
    """

    linear: bool
    has_jacobian = has_hessian = True
    nfev = njev = nhev = 0
    _eps = EPS

    def __init__(self, name: str, n: int, first: Array, given: Any) -> None:
        self.name, self._n, self.first = name, n, first
        self.lower, self.upper = _limits(given, name, first.size)

    @property
    def eps(self) -> float:
        """The relative rounding error of the coarsest values so far."""
        return self._eps

    @abstractmethod
    def value(self, x: Array) -> Array:
        """c(x), of shape (m,). It may hold NaN or infinity."""

    @abstractmethod
    def jacobian(self, x: Array) -> Matrix:
        """Dense or CSR, of shape (m, n), and perhaps not finite. Never write to it."""

    @abstractmethod
    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        """Σ vᵢ∇²cᵢ(x). What is not finite at a variable on a bound is cleared."""


class _Linear(Block):
    linear = True

    def __init__(self, name: str, given: Any, x0: Array) -> None:
        rows = np.shape(given.A)[0] if np.ndim(given.A) == 2 else 1
        self._A = A = _matrix(given.A, f"A of {name}", rows, x0.size)
        if not np.isfinite(A if isinstance(A, np.ndarray) else A.data).all():
            raise ValueError(f"A of {name} has non-finite entries (NaN or inf)")
        super().__init__(name, x0.size, self.value(x0), given)

    @quiet
    def value(self, x: Array) -> Array:
        return np.asarray(self._A @ x)

    def jacobian(self, x: Array) -> Matrix:
        return self._A

    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        zero = sparse.csr_array((self._n, self._n), dtype=np.float64)
        return as_operator(zero, f"hess of {self.name}", self._n)


class _Nonlinear(Block):
    linear = False

    def __init__(
        self, name: str, given: Any, x0: Array, args: tuple[Any, ...] = ()
    ) -> None:
        if not callable(given.fun):
            raise ValueError(f"fun of {name} must be callable, got {given.fun!r}")
        self.name, self._args = name, args
        self._fun: Callable[..., Any] = given.fun
        self._jac, self._hess = given.jac, given.hess
        self.has_jacobian = _is_given(given.jac, f"jac of {name}")
        updated = isinstance(given.hess, _STRATEGY)
        self.has_hessian = not updated and _is_given(given.hess, f"hess of {name}")
        super().__init__(name, x0.size, self._evaluate(x0), given)

    def _evaluate(self, x: Array) -> Array:
        self.nfev += 1
        result = numeric(self._fun(x.copy(), *self._args), f"the value of {self.name}")
        self._eps = max(self._eps, precision(result.dtype))
        return np.array(result, dtype=np.float64, order="C").reshape(-1)

    def value(self, x: Array) -> Array:
        result = self._evaluate(x)
        if result.size != self.first.size:
            raise ValueError(
                f"the value of {self.name} changed size, from {self.first.size} "
                f"at x0 to {result.size}"
            )
        return result

    def jacobian(self, x: Array) -> Matrix:
        self.njev += 1
        result = self._jac(x.copy(), *self._args)
        return _matrix(result, f"jac of {self.name}", self.first.size, self._n)

    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        self.nhev += 1
        result, name = self._hess(x.copy(), v.copy()), f"hess of {self.name}"
        if sparse.issparse(result):
            result = cast(Any, result).copy()
        elif not (is_matrix_free(result) or callable(result)):
            result = np.array(numeric(result, name))
        try:
            return as_operator(result, name, self._n, rounded=True)
        except NonFiniteError:
            if box is None:
                raise
            cleared = finite_outside(result, box.inside(x))
            return as_operator(cleared, name, self._n, rounded=True)


def as_blocks(constraints: Any, x0: Array) -> list[Block]:
    """One block for each constraint, in order. Each function is called once, at x0."""
    return [_block(name, each, x0) for name, each in _named(constraints)]


def restricts(constraints: Any) -> bool:
    """False if there is plainly nothing to satisfy. Nothing is evaluated.

    An iterator is left unread for `as_blocks`, and so counts as a restriction.
    """
    return isinstance(constraints, Iterator) or not all(
        _is_free(each) for _, each in _named(constraints)
    )


def _is_free(given: Any) -> bool:
    try:
        lower, upper = numeric(given.lb, "lb"), numeric(given.ub, "ub")
    except (AttributeError, ValueError):
        return False
    return bool(np.all(lower == -math.inf) and np.all(upper == math.inf))


def _named(constraints: Any) -> list[tuple[str, Any]]:
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    if isinstance(constraints, np.ndarray):
        constraints = constraints.ravel()
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [("constraints", constraints)]
    return [(f"constraints[{i}]", each) for i, each in enumerate(constraints)]


def _block(name: str, given: Any, x0: Array) -> Block:
    if isinstance(given, LinearConstraint):
        return _Linear(name, given, x0)
    if isinstance(given, NonlinearConstraint):
        return _Nonlinear(name, given, x0)
    if isinstance(given, Mapping):
        return _from_dict(name, given, x0)
    raise ValueError(
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
        f"got {type(given).__name__}"
    )


def _from_dict(name: str, given: Mapping[str, Any], x0: Array) -> Block:
    for key in ("type", "fun"):
        if key not in given:
            raise ValueError(f"{name} has no {key!r}")
    kind, args = given["type"], given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in _UPPER_LIMITS:
        raise ValueError(f"type of {name} must be 'eq' or 'ineq', got {kind!r}")
    if not np.iterable(args):
        raise ValueError(f"args of {name} must be a sequence, got {args!r}")
    upper, jac = _UPPER_LIMITS[kind.lower()], given.get("jac", "2-point")
    standard = NonlinearConstraint(given["fun"], 0.0, upper, jac)
    return _Nonlinear(name, standard, x0, tuple(args))


def _is_given(derivative: Any, name: str) -> bool:
    """True for a function, and False for what asks for an approximation."""
    if derivative is None or (isinstance(derivative, str) and derivative in _SCHEMES):
        return False
    if not callable(derivative):
        raise ValueError(
            f"{name} must be callable or one of {_SCHEMES}, got {derivative!r}"
        )
    return True


def _matrix(value: Any, name: str, m: int, n: int) -> Matrix:
    """A float64 copy of shape (m, n). A single row or column may come as a vector."""
    if is_matrix_free(value):
        raise ValueError(
            f"{name} must have entries, dense or sparse, not be an operator"
        )
    is_sparse = sparse.issparse(value)
    if is_sparse:
        check_real(value.dtype, name, type(value))
    else:
        value = numeric(value, name)
    as_vector = value.ndim < 2 and min(m, n) <= 1 and math.prod(value.shape) == m * n
    if value.shape != (m, n) and not as_vector:
        raise ValueError(f"{name} must have shape ({m}, {n}), got shape {value.shape}")
    if not is_sparse:
        return np.array(value, dtype=np.float64, order="C").reshape(m, n)
    matrix = sparse.csr_array(value.reshape((m, n)), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    return matrix


def _limits(given: Any, name: str, m: int) -> tuple[Array, Array]:
    lower, upper, keep = (
        _for_each_row(getattr(given, key), f"{key} of {name}", m)
        for key in ("lb", "ub", "keep_feasible")
    )
    inequality = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    faults = {
        "has a limit that is NaN": np.isnan(lower) | np.isnan(upper),
        "has lb > ub": lower > upper,
        "has a limit that no finite value meets": np.isinf(lower) & (lower == upper),
        "asks for keep_feasible, but only bounds are kept exactly": (
            inequality & (keep != 0)
        ),
    }
    for fault, rows in faults.items():
        if rows.any():
            i = int(rows.argmax())
            raise ValueError(f"{name} {fault} (row {i}: lb={lower[i]}, ub={upper[i]})")
    return lower, upper


def _for_each_row(value: Any, name: str, m: int) -> Array:
    array = numeric(value, name)
    if array.size not in (1, m):
        raise ValueError(
            f"{name} must be a scalar or have shape ({m},), like the constraint's "
            f"value, got shape {array.shape}"
        )
    return np.full(m, array.reshape(-1), dtype=np.float64)
