"""What the minimiser tells its user: callbacks and the result."""

import inspect
import math
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from enum import Enum, auto
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError, entry_point
from .._linalg.heartbeat import TASK, WATCHER, using
from .._linalg.operators import is_matrix_free
from .._linalg.types import Array
from .._minimize.iterate import Iterate
from .._minimize.stop import CUT_SHORT, Stop
from .._problem.differences.intervals import moved
from .._problem.noise import NOISE_MARGIN
from .._problem.objective import OutOfCalls
from .._problem.point import Point
from .._problem.problem import Problem
from .covariance import inverse_hessian
from .habits import Display
from .layouts import first_order_fields, projected
from .results import CutShortResult, InverseHessian
from .table import Table


class _CallbackForm(Enum):
    """What a callback takes. Only the last may stop the run by what it returns."""

    X = auto()
    RESULT = auto()
    X_AND_STATE = auto()


class Reporter:
    def __init__(
        self,
        problem: Problem,
        callback: Callable[..., object] | None,
        display: Display,
        return_all: bool,
        with_bounds: bool,
        max_radius: float,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable, got {callback!r}")
        self._problem, self._callback, self._display = problem, callback, display
        self._form = None if callback is None else _form_of(callback)
        self._path: list[Any] | None = [] if return_all else None
        self._with_bounds, self._max_radius = with_bounds, max_radius
        self._began, self._errors = time.perf_counter(), np.geterr()
        self._table = Table(problem) if display.table else None

    def showing_progress(self) -> AbstractContextManager[None]:
        """Between the rows of the table, if there is one."""
        return using(WATCHER, self._table.show_progress if self._table else None)

    def watch(self, iterate: Iterate) -> bool:
        """Report an iterate; return whether the callback asks to stop."""
        if self._path is not None:
            self._path.append(iterate.point.x.copy())
        if not iterate.nit:
            if self._table:
                self._table.print_header()
            return False
        if self._table:
            state = self._state(iterate)
            self._table.print_iteration(iterate, state, _optimality(iterate))
        if self._callback is None:
            return False
        try:
            with np.errstate(**self._errors):
                return self._call_back(self._callback, iterate)
        except StopIteration:
            return True

    def _call_back(self, callback: Callable[..., object], iterate: Iterate) -> bool:
        if self._form is _CallbackForm.X:
            callback(iterate.point.x.copy())
            return False
        result: Any = self._completed(
            OptimizeResult(**self._with_hess(iterate)), iterate
        )
        if self._form is _CallbackForm.X_AND_STATE:
            return bool(callback(iterate.point.x.copy(), result))
        vars(result).pop("optimality", None)
        result["optimality"] = _optimality(iterate)  # in the norm of gtol
        callback(intermediate_result=result)
        return False

    def result(
        self,
        iterate: Iterate,
        status: int,
        message: str,
        hess_inv: bool,
        insisted: bool,
    ) -> OptimizeResult:
        """Only a user who `insisted` pays for `hess_inv` after a run was cut short."""
        objective, point, inverse = self._problem.objective, iterate.point, None
        free = iterate.hessian or (point.problem.is_exact and objective.has_hess)
        if hess_inv and (iterate.stop not in CUT_SHORT or insisted or free):
            with suppress(OutOfCalls):
                inverse = inverse_or_nan(iterate, iterate.stop is not Stop.NON_FINITE)
        result, x = self._with_hess(iterate), point.x
        gave_entries = objective.has_hess and not is_matrix_free(point.raw_hessian)
        result.update(
            success=status == 0,
            status=status,
            message=message,
            min_curvature=iterate.min_curvature,
            factorized=iterate.factorized and gave_entries,
            active_mask=np.zeros(x.size, int),
        )
        if box := self._problem.box:
            result["active_mask"][x >= box.upper] = 1
            result["active_mask"][x <= box.lower] = -1
        if inverse is not None:
            result["hess_inv"] = inverse
        if self._path is not None:
            result["allvecs"] = self._path
        if self._display.summary:
            _summarize(result, self._display.warns)
        if hess_inv and inverse is None:
            buy = partial(_inverse_later, iterate, result["fun"])
            later = CutShortResult(result, buy, objective.maxfun < math.inf)
            return self._completed(later, iterate)
        return self._completed(OptimizeResult(**result), iterate)

    def _state(self, iterate: Iterate) -> dict[str, Any]:
        """What the budget had no room for is NaN."""
        point, objective = iterate.point, self._problem.objective
        state = {"x": point.x.copy(), "fun": point.known("f", math.nan)}
        state["jac"] = _gradient(point).copy()
        if self._problem.m:
            violation = point.with_constraints().violation
            state["constr_violation"] = float(np.abs(violation).max())
        radius = min(iterate.radius, self._max_radius)
        counts = {
            "nfev": objective.nfev,
            "njev": objective.njev,
            "nhev": objective.nhev,
        }
        return state | {"nit": iterate.nit, "trust_radius": radius} | counts

    def _with_hess(self, iterate: Iterate) -> dict[str, Any]:
        given = self._problem.objective.has_hess
        hess = {"hess": iterate.point.raw_hessian} if given else {}
        return self._state(iterate) | hess

    def _completed(self, result: OptimizeResult, iterate: Iterate) -> OptimizeResult:
        """Add what programs for `trust-constr` and SLSQP read.

        Without bounds or constraints these say nothing new, so they are attributes and
        no keys, and are not printed. Nor is the time, which differs between equal runs.
        """
        problem, fields = self._problem, cast(Any, result)
        gradient = _lagrangian_gradient(iterate) if problem.m else fields["jac"]
        if problem.box and not problem.objective.has_gradient:
            free = problem.movable  # no difference is taken along the others
            fields["jac"] = moved(
                np.full(problem.n, math.nan), free, fields["jac"][free]
            )
        more = {
            "grad": fields["jac"],
            "niter": fields["nit"],
            "tr_radius": fields["trust_radius"],
            "constr_violation": fields.get("constr_violation", 0.0),
        }
        more |= first_order_fields(problem, iterate, gradient, self._with_bounds)
        listed = more["v"] or self._form is _CallbackForm.X_AND_STATE
        (fields if listed else vars(result)).update(more)
        vars(result)["execution_time"] = time.perf_counter() - self._began
        return result


def _gradient(point: Point) -> Array:
    g: Array = point.known("g", np.broadcast_to(math.nan, point.x.size))
    return g


def _lagrangian_gradient(iterate: Iterate) -> Array:
    point = iterate.point
    if point.problem.m and point.known("derivatives") is not None:
        return point.lagrangian_gradient(iterate.y)
    saved = iterate.lagrangian_gradient
    return (_gradient(point) if saved is None else saved).copy()


def _optimality(iterate: Iterate) -> float:
    point = iterate.point
    return norm(projected(point.x, _lagrangian_gradient(iterate), point.problem.box))


@using(TASK, "computing hess_inv")
def inverse_or_nan(iterate: Iterate, sound: bool = True) -> Array:
    """`hess_inv`, which is NaN throughout if the Hessian is not finite."""
    with suppress(NonFiniteError):
        if sound:
            return inverse_hessian(iterate).view(InverseHessian)
    return np.full((iterate.point.x.size,) * 2, math.nan).view(InverseHessian)


@entry_point
def _inverse_later(iterate: Iterate, f: float) -> Array:
    iterate.point.objective.lift_maxfun()
    now = Point(iterate.point.problem, iterate.point.x)
    if not (math.isnan(f) or now.f == f or abs(now.f - f) <= NOISE_MARGIN * now.noise):
        warnings.warn(
            "hess_inv is NaN, because fun has changed since the run was cut short. "
            "Read it sooner, or pass hess_inv=True.",
            RuntimeWarning,
            stacklevel=4,
        )
        return inverse_or_nan(iterate, sound=False)
    return inverse_or_nan(iterate)


def _form_of(callback: Callable[..., object]) -> _CallbackForm:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # else it evaluates lazy annotations, and may raise
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        parameters = inspect.signature(callback, **options).parameters
    except (TypeError, ValueError):  # some builtins have no signature
        return _CallbackForm.X
    if set(parameters) == {"intermediate_result"}:
        return _CallbackForm.RESULT
    required = [
        each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        for each in parameters.values()
    ]
    return _CallbackForm.X_AND_STATE if sum(required) == 2 else _CallbackForm.X


def _summarize(result: dict[str, Any], warns: bool) -> None:
    if result["success"] or not warns:
        print(result["message"])
    else:
        warnings.warn(result["message"], RuntimeWarning, stacklevel=6)
    print(f"         Current function value: {result['fun']:f}")
    print(f"         Iterations: {result['nit']}")
    print(f"         Function evaluations: {result['nfev']}")
    print(f"         Gradient evaluations: {result['njev']}")
    print(f"         Hessian evaluations: {result['nhev']}")
