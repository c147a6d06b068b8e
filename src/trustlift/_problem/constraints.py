"""Every form of constraint that SciPy takes becomes one: lower ≤ c(x) ≤ upper."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._linalg.box import Box
from .._linalg.checks import NonFiniteError, check_dense_size, numeric, precision, quiet
from .._linalg.matrices import Matrix, canonical_csr, finite_outside, or_zero_matrix
from .._linalg.operators import Operator, as_operator, is_matrix_free
from .._linalg.types import EPS, Array, Mask
from .differences.colouring import Colouring
from .objective import SCHEMES, imaginary_part, is_scheme, is_strategy

_UPPER_LIMITS = {"eq": 0.0, "ineq": math.inf}


class Constraint(ABC):
    """One of the user's constraints: m rows, in n variables.

    Attributes
    ----------
    name
        What messages call it.
    rows
        Their place in c, which stacks all the constraints.
    lower, upper
        The limits of each row, which are equal in an equality.
    is_inequality, keep_feasible
        The inequalities, and those of them that f must never be called beyond.
    free
        The rows with no limit. They count as 0, so that they may be NaN.
    at_start
        The value at x0.
    has_jacobian, has_hessian
        Whether `jacobian` and `hessian` may be called.
    complex_step
        Whether its Hessian is to come from complex steps in `jacobian`.
    colouring
        How its Jacobian is sparse, if that is known and has to be differenced.
    relative_step
        The user's hint for those differences, or None.
    nfev, njev, nhev
        Calls to the user's functions, so none where it is linear.
    """

    linear: bool
    has_jacobian = has_hessian = True
    complex_step = False
    nfev = njev = nhev = 0
    colouring: Colouring | None = None
    relative_step: Any = None
    _eps = EPS
    _latest: tuple[Array, Array] | None = None

    def __init__(self, name: str, n: int, start: int, first: Array, given: Any) -> None:
        self.name, self._n, self.rows = name, n, slice(start, start + first.size)
        self.lower, self.upper, keep = _limits(given, name, first.size)
        self.free = (self.lower == -math.inf) & (self.upper == math.inf)
        self.is_inequality = (self.lower < self.upper) & ~self.free
        self.keep_feasible = keep & self.is_inequality
        self._any_free, self._any_kept = (
            bool(self.free.any()),
            bool(self.keep_feasible.any()),
        )
        self.at_start = np.where(self.free, 0.0, first)

    @property
    def eps(self) -> float:
        """The relative rounding error of the coarsest values so far."""
        return self._eps

    def value(self, x: Array) -> Array:
        """c(x), of shape (m,). It may hold NaN or infinity."""
        if self._latest and (self._latest[0] == x).all():
            return self._latest[1].copy()
        c = self.whole_value(x)
        c = np.where(self.free, 0.0, c) if self._any_free else c
        if self._any_kept:  # then `FeasibleRegion` asks too, just before or after
            self._latest = x.copy(), c.copy()
        return c

    def check_difference_size(self) -> None:
        """For a Jacobian that is differenced, and is not known to be sparse."""
        remedy = "Give it a sparse jac, or finite_diff_jac_sparsity."
        name = f"Differencing {self.name}"
        check_dense_size(self.lower.size, self._n, name, remedy)

    def drop_colouring(self) -> None:
        self.colouring = None

    def entry_name(self, row: int) -> str:
        return f"row {row} of {self.name}" if self.lower.size > 1 else self.name

    def _without_free(self, J: Any) -> Matrix:
        """In place."""
        if self._any_free and isinstance(J, np.ndarray):
            J[self.free] = 0.0
        elif self._any_free:
            J.data[self.free.repeat(np.diff(J.indptr))] = 0.0
        return cast(Matrix, J)

    @abstractmethod
    def whole_value(self, x: Array) -> Array:
        """With the entries that have no limit."""

    @abstractmethod
    def jacobian(self, x: Any, imaginary: bool = False) -> Matrix:
        """Dense or CSR, of shape (m, n), and perhaps not finite. Never write to it."""

    @abstractmethod
    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        """Σ vᵢ∇²cᵢ(x). What is not finite at a variable on a bound is cleared."""


class _Linear(Constraint):
    linear = True

    def __init__(self, name: str, given: Any, x0: Array, start: int) -> None:
        rows = np.shape(given.A)[0] if np.ndim(given.A) == 2 else 1
        self._A = A = _matrix(given.A, f"A of {name}", rows, x0.size)
        if not np.isfinite(A if isinstance(A, np.ndarray) else A.data).all():
            raise ValueError(f"A of {name} has non-finite entries (NaN or inf)")
        super().__init__(name, x0.size, start, self.whole_value(x0), given)
        self._J = self._without_free(A.copy()) if self._any_free else A

    @quiet
    def whole_value(self, x: Array) -> Array:
        return np.asarray(self._A @ x)

    def jacobian(self, x: Any, imaginary: bool = False) -> Matrix:
        return self._J

    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        zero = sparse.csr_array((self._n, self._n), dtype=np.float64)
        return as_operator(zero, f"hess of {self.name}", self._n)


class _Nonlinear(Constraint):
    linear = False

    def __init__(
        self, name: str, given: Any, x0: Array, start: int, args: tuple[Any, ...] = ()
    ) -> None:
        if not callable(given.fun):
            raise ValueError(f"fun of {name} must be callable, got {given.fun!r}")
        self.name, self._args = name, args
        self._fun: Callable[..., Any] = given.fun
        self._jac, self._hess = given.jac, given.hess
        self.has_jacobian = _is_given(given.jac, f"jac of {name}")
        updated = is_strategy(given.hess)
        self.has_hessian = not updated and _is_given(given.hess, f"hess of {name}")
        self.complex_step = self.has_jacobian and given.hess == "cs"
        super().__init__(name, x0.size, start, self._evaluate(x0), given)
        if not self.has_jacobian:
            self.relative_step = given.finite_diff_rel_step
            if (pattern := given.finite_diff_jac_sparsity) is not None:
                self.colouring = self._colour(pattern)

    def _colour(self, pattern: Any) -> Colouring | None:
        """None unless colours save calls."""
        if (
            isinstance(pattern, tuple)
            and len(pattern) == 2
            and np.ndim(pattern[0]) == 2
        ):
            pattern = pattern[0]  # SciPy lets its groups come with it
        name = f"finite_diff_jac_sparsity of {self.name}"
        pattern = _matrix(pattern, name, self.at_start.size, self._n)
        colouring = Colouring(
            cast(Any, sparse.csr_array(self._without_free(pattern))) != 0
        )
        return colouring if colouring.count < self._n else None

    def _evaluate(self, x: Array) -> Array:
        self.nfev += 1
        result = self._fun(x.copy(), *self._args)
        result = numeric(result, f"the value of {self.name}", real_part=True)
        self._eps = max(self._eps, precision(result.dtype))
        return np.array(result, dtype=np.float64, order="C").reshape(-1)

    def whole_value(self, x: Array) -> Array:
        result = self._evaluate(x)
        if result.size != self.at_start.size:
            raise ValueError(
                f"the value of {self.name} changed size, from {self.at_start.size} "
                f"at x0 to {result.size}"
            )
        return result

    def jacobian(self, x: Any, imaginary: bool = False) -> Matrix:
        self.njev += 1
        result, m = self._jac(x.copy(), *self._args), self.at_start.size
        name = f"jac of {self.name}"
        if imaginary:
            result = imaginary_part(result, name)
        if m == 1 and not (sparse.issparse(result) or is_matrix_free(result)):
            result = numeric(result, name, real_part=True)
            if result.size == 1:  # SLSQP spreads it over the row, as suits a sum
                result = np.full(self._n, result.item())
        return self._without_free(_matrix(result, name, m, self._n))

    def hessian(self, x: Array, v: Array, box: Box | None = None) -> Operator:
        self.nhev += 1
        result, name = self._hess(x.copy(), v.copy()), f"hess of {self.name}"
        result = or_zero_matrix(result, self._n)
        if sparse.issparse(result):
            result = cast(Any, result).copy()
        elif not (is_matrix_free(result) or callable(result)):
            result = np.array(numeric(result, name, real_part=True))
        try:
            return as_operator(result, name, self._n, rounded=True)
        except NonFiniteError:
            if box is None:
                raise
            cleared = finite_outside(result, box.inside(x))
            return as_operator(cleared, name, self._n, rounded=True)


def as_constraints(given: Any, x0: Array, box: Box | None = None) -> list[Constraint]:
    """In the user's order. Each function is called once, at x0."""
    named = _named(given)
    for _, each in named:
        fun = each.get("fun") if isinstance(each, Mapping) else getattr(each, "fun", 0)
        if start_run := getattr(fun, "start_run", None):  # see `_autodiff`
            start_run(*(box or (None, None)))
    found: list[Constraint] = []
    for name, each in named:
        found.append(_constraint(name, each, x0, found[-1].rows.stop if found else 0))
    return found


def restricts(constraints: Any) -> bool:
    """False if there is plainly nothing to satisfy. Nothing is evaluated.

    An iterator is left unread for `as_constraints`, and so counts as a restriction.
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


def _constraint(name: str, given: Any, x0: Array, start: int) -> Constraint:
    if isinstance(given, LinearConstraint):
        return _Linear(name, given, x0, start)
    if isinstance(given, NonlinearConstraint):
        return _Nonlinear(name, given, x0, start)
    if isinstance(given, Mapping):
        return _from_dict(name, given, x0, start)
    raise ValueError(
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
        f"got {type(given).__name__}"
    )


def _from_dict(
    name: str, given: Mapping[str, Any], x0: Array, start: int
) -> Constraint:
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
    return _Nonlinear(name, standard, x0, start, tuple(args))


def _is_given(derivative: Any, name: str) -> bool:
    """True for a function, and False for what asks for an approximation."""
    if derivative is None or is_scheme(derivative):
        return False
    if not callable(derivative):
        raise ValueError(
            f"{name} must be callable or one of {SCHEMES}, got {derivative!r}"
        )
    return True


def _matrix(value: Any, name: str, m: int, n: int) -> Matrix:
    """A float64 copy of shape (m, n). A single row or column may come as a vector."""
    if is_matrix_free(value):
        raise ValueError(
            f"{name} must have entries, dense or sparse, not be an operator"
        )
    is_sparse = sparse.issparse(value)
    if not is_sparse:
        value = numeric(value, name, real_part=True)
        if value.ndim > 2 and math.prod(value.shape[:-2]) == 1:
            value = value.reshape(value.shape[-2:])
    as_vector = value.ndim < 2 and min(m, n) <= 1 and math.prod(value.shape) == m * n
    if value.shape != (m, n) and not as_vector:
        raise ValueError(f"{name} must have shape ({m}, {n}), got shape {value.shape}")
    if not is_sparse:
        return np.array(value, dtype=np.float64, order="C").reshape(m, n)
    return canonical_csr(value.reshape((m, n)), name, copy=True)


def _limits(given: Any, name: str, m: int) -> tuple[Array, Array, Mask]:
    lower, upper, keep = (
        _for_each_row(getattr(given, key), f"{key} of {name}", m)
        for key in ("lb", "ub", "keep_feasible")
    )
    faults = {
        "has a limit that is NaN": np.isnan(lower) | np.isnan(upper),
        "has lb > ub": lower > upper,
        "has a limit that no finite value meets": np.isinf(lower) & (lower == upper),
    }
    for fault, rows in faults.items():
        if rows.any():
            i = int(rows.argmax())
            raise ValueError(f"{name} {fault} (row {i}: lb={lower[i]}, ub={upper[i]})")
    return lower, upper, keep != 0


def _for_each_row(value: Any, name: str, m: int) -> Array:
    array = numeric(value, name)
    if array.size not in (1, m):
        raise ValueError(
            f"{name} must be a scalar or have shape ({m},), like the constraint's "
            f"value, got shape {array.shape}"
        )
    return np.full(m, array.reshape(-1), dtype=np.float64)
