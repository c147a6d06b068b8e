"""What the minimiser tells its user: callbacks, the live table and the result."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.merit import MeritPoint
from .._derivatives.calls import OutOfCalls
from .._derivatives.noise import MARGIN
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError, entry_point
from .._linalg.operators import is_matrix_free
from .._linalg.types import Array
from .._minimize.loop import Loop
from .._minimize.settings import Settings
from .._minimize.stop.curvature import Curvature
from .._minimize.stop.outcomes import Stop
from .constrained import constraint_fields
from .covariance import inverse_hessian
from .messages import describe
from .results import CutShortResult, InverseHessian

_CUT_SHORT = Stop.MAXITER, Stop.MAXFUN, Stop.CALLBACK


class Reporter:
    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        callback: Callable[..., object] | None,
        disp: bool,
        return_all: bool,
        with_bounds: bool,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable, got {callback!r}")
        self._objective, self._settings = objective, settings
        self._callback, self._disp, self._with_bounds = callback, disp, with_bounds
        self._wants_result = callback is not None and _takes_result(callback)
        self._path: list[Any] | None = [] if return_all else None

    def begin(self, loop: Loop) -> None:
        if self._path is not None:
            self._path.append(loop.iterate.x.copy())
        if self._disp:
            print(
                f"{'iter':>5} {'f':>16} {'|g|':>10} {'radius':>10} {'ratio':>10} "
                f"{'nhev':>8}  step"
                + "      violation"
                * isinstance(loop.point, MeritPoint)
            )

    def watch(self, loop: Loop) -> bool:
        """Report one iteration; return whether the callback asks to stop."""
        x = loop.iterate.x
        if self._path is not None:
            self._path.append(x.copy())
        if self._disp:
            state = self._fields(loop, loop.point)
            violation = state.get("constr_violation")
            print(
                f"{loop.nit:5d} {state['fun']:16.8e} {loop.point.g_norm:10.2e} "
                f"{self._radius(loop):10.2e} {loop.ratio:10.3g} "
                f"{self._objective.calls.nhev:8d}  "
                f"{'accepted' if loop.accepted else 'rejected'}"
                + ("" if violation is None else f" {violation:10.2e}"),
                flush=True,
            )
        if self._callback is None:
            return False
        try:
            if self._wants_result:
                state = self._state(loop, loop.point)
                state["optimality"] = loop.point.g_norm
                self._callback(intermediate_result=OptimizeResult(**state))
            else:
                self._callback(x.copy())
        except StopIteration:
            return True
        return False

    def result(
        self, loop: Loop, stop: Stop, hess_inv: bool, insisted: bool
    ) -> OptimizeResult:
        """Only a user who `insisted` pays for `hess_inv` after a run was cut short."""
        point, x = loop.point, loop.iterate.x
        point = point if point.x is x else point.objective.point(x)
        status, message = describe(stop, loop, self._objective, self._settings)
        checked = loop.checked
        free = checked or (point.objective.exact and self._objective.calls.has_hess)
        inverse = None
        if hess_inv and (stop not in _CUT_SHORT or insisted or free):
            with suppress(OutOfCalls):
                inverse = _inverse(point, checked, stop is not Stop.NON_FINITE)
        result = self._state(loop, point)
        result.update(
            success=status == 0,
            status=status,
            message=message,
            min_curvature=loop.lowest,
            factorized=loop.factorized and self._gave_entries(point),
            active_mask=np.zeros(x.size, int),
        )
        if box := self._objective.box:
            result["active_mask"][x >= box.upper] = 1
            result["active_mask"][x <= box.lower] = -1
        if inverse is not None:
            result["hess_inv"] = inverse
        if self._path is not None:
            result["allvecs"] = self._path
        if self._disp:
            _summarize(result)
        if hess_inv and inverse is None:
            buy = partial(_inverse_later, self._objective, point, result["fun"])
            return CutShortResult(result, buy, self._objective.calls.maxfun < math.inf)
        return OptimizeResult(**result)

    def _gave_entries(self, point: Point) -> bool:
        return self._objective.calls.has_hess and not is_matrix_free(
            _of_fun(point).raw_hessian
        )

    def _radius(self, loop: Loop) -> float:
        radius = loop.stepper.radius.plain
        return min(1.0 if math.isnan(radius) else radius, self._settings.max_radius)

    def _fields(self, loop: Loop, point: Point) -> dict[str, Any]:
        if isinstance(point, MeritPoint):
            return constraint_fields(point, self._with_bounds)
        return {"fun": loop.iterate.f, "jac": loop.iterate.g.copy()}

    def _state(self, loop: Loop, point: Point) -> dict[str, Any]:
        calls = self._objective.calls
        state = {
            "x": loop.iterate.x.copy(),
            **self._fields(loop, point),
            "nit": loop.nit,
        }
        if calls.has_hess:
            state["hess"] = _of_fun(point).raw_hessian
        counts = {"nfev": calls.nfev, "njev": calls.njev, "nhev": calls.nhev}
        return state | counts | {"trust_radius": self._radius(loop)}


def _of_fun(point: Point) -> Point:
    return point.sample.point if isinstance(point, MeritPoint) else point


def _inverse(point: Point, checked: Curvature | None, sound: bool = True) -> Array:
    """`hess_inv`, which is NaN throughout if the Hessian is not finite."""
    inverse = np.full((point.x.size, point.x.size), math.nan)
    with suppress(NonFiniteError):
        if sound:
            inverse = inverse_hessian(point.refined(), checked)
    return inverse.view(InverseHessian)


@entry_point
def _inverse_later(objective: Objective, point: Point, f: float) -> Array:
    objective.calls.maxfun = math.inf
    now = Point(objective, point.x)
    if not (math.isnan(f) or now.f == f or abs(now.f - f) <= MARGIN * now.noise):
        warnings.warn(
            "hess_inv is NaN, because fun has changed since the run was cut short. "
            "Read it sooner, or pass hess_inv=True.",
            RuntimeWarning,
            stacklevel=4,
        )
        return _inverse(point, None, sound=False)
    return _inverse(point, None)


def _takes_result(callback: Callable[..., object]) -> bool:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # else it evaluates lazy annotations, and may raise
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        parameters = inspect.signature(callback, **options).parameters
    except (TypeError, ValueError):  # some builtins have no signature
        return False
    return set(parameters) == {"intermediate_result"}


def _summarize(result: dict[str, Any]) -> None:
    if result["success"]:
        print(result["message"])
    else:
        warnings.warn(result["message"], RuntimeWarning, stacklevel=6)
    print(f"         Current function value: {result['fun']:f}")
    print(f"         Iterations: {result['nit']}")
    print(f"         Function evaluations: {result['nfev']}")
    print(f"         Gradient evaluations: {result['njev']}")
    print(f"         Hessian evaluations: {result['nhev']}")
