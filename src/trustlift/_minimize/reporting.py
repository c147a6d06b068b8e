"""What the minimiser tells its user: callbacks, the live table and the result."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError
from .._linalg.operators import is_matrix_free
from .._linalg.types import Array
from .covariance import inverse_hessian
from .loop import Loop
from .settings import Settings
from .stopping import Stop

# The codes 0 to 3 and 99, and the first sentence of their messages, are SciPy's.
_OUTCOMES = {
    Stop.CONVERGED: (0, "Optimization terminated successfully."),
    Stop.MAXITER: (1, "Maximum number of iterations has been exceeded."),
    Stop.STALLED: (
        2,
        "A bad approximation caused failure to predict improvement. {advice}.",
    ),
    Stop.UNRESOLVED: (
        2,
        "The rounding of fun hides its slope and curvature, so this point cannot be "
        "told from a minimum. Pass jac, or remove a large constant from fun{or_gtol}.",
    ),
    Stop.LINALG: (3, "A linalg error occurred, such as a non-psd Hessian."),
    Stop.NON_FINITE: (3, "Stopped at the last good point, because {fault}."),
    Stop.UNBOUNDED: (
        4,
        "The function appears to be unbounded below. If it cannot be, it falls for as "
        "long as x grows.",
    ),
    Stop.UNCERTIFIED: (
        5,
        "The gradient is small, but the curvature check could not tell a minimum from "
        "a saddle. Raise curvature_tol, or precondition with M or Minv.",
    ),
    Stop.DRIFT: (
        6,
        "The function levels off as x drifts away, so it appears to have an infimum "
        "and no minimum in that direction. Add bounds or a penalty, or start "
        "elsewhere.",
    ),
    Stop.CALLBACK: (99, "`callback` raised `StopIteration`."),
}


class Reporter:
    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        callback: Callable[..., object] | None,
        disp: bool,
        return_all: bool,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable, got {callback!r}")
        self._objective, self._settings = objective, settings
        self._callback, self._disp = callback, disp
        self._wants_result = callback is not None and _takes_result(callback)
        self._path: list[Any] | None = [] if return_all else None

    def begin(self, loop: Loop) -> None:
        if self._path is not None:
            self._path.append(loop.iterate.x.copy())
        if self._disp:
            print(
                f"{'iter':>5} {'f':>16} {'|g|':>10} {'radius':>10} {'ratio':>10} "
                f"{'nhev':>8}  step"
            )

    def watch(self, loop: Loop) -> bool:
        """Report one iteration; return whether the callback asks to stop."""
        x, f, _ = loop.iterate
        if self._path is not None:
            self._path.append(x.copy())
        if self._disp:
            print(
                f"{loop.nit:5d} {f:16.8e} {loop.model.g_norm:10.2e} "
                f"{self._radius(loop):10.2e} {loop.ratio:10.3g} "
                f"{self._objective.calls.nhev:8d}  "
                f"{'accepted' if loop.accepted else 'rejected'}",
                flush=True,
            )
        if self._callback is None:
            return False
        try:
            if self._wants_result:
                state = self._state(loop, loop.model.point)
                state["optimality"] = loop.model.g_norm
                self._callback(intermediate_result=OptimizeResult(**state))
            else:
                self._callback(x.copy())
        except StopIteration:
            return True
        return False

    def result(self, loop: Loop, stop: Stop, hess_inv: bool) -> OptimizeResult:
        status, message = _OUTCOMES[stop]
        point, x = loop.model.point, loop.iterate.x
        point = point if point.x is x else Point(self._objective, x)
        inverse = _inverse(loop, point, stop) if hess_inv else None
        result = self._state(loop, point)
        result.update(
            success=status == 0,
            status=status,
            message=message.format(fault=loop.fault, **self._advice()),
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
        return OptimizeResult(**result)

    def _gave_entries(self, point: Point) -> bool:
        return self._objective.calls.has_hess and not is_matrix_free(point.raw_hessian)

    def _advice(self) -> dict[str, str]:
        """What to try, in terms of what the user gave."""
        calls = self._objective.calls
        given = ["jac"] * calls.has_gradient + ["hess"] * calls.has_hess
        given += ["hessp"] * calls.has_hessp
        advice = f"Check {' and '.join(given)} against fun"
        if not given:
            advice = "Check that fun is smooth and free of noise, or pass jac"
        or_gtol = "" if self._settings.gtol is None else ", or raise gtol"
        return {"advice": advice + or_gtol, "or_gtol": or_gtol}

    def _radius(self, loop: Loop) -> float:
        radius = loop.radius.plain
        return min(1.0 if math.isnan(radius) else radius, self._settings.max_radius)

    def _state(self, loop: Loop, point: Point) -> dict[str, Any]:
        x, f, g = loop.iterate
        calls = self._objective.calls
        state = {"x": x.copy(), "fun": f, "jac": g.copy(), "nit": loop.nit}
        if calls.has_hess:
            state["hess"] = point.raw_hessian
        counts = {"nfev": calls.nfev, "njev": calls.njev, "nhev": calls.nhev}
        return state | counts | {"trust_radius": self._radius(loop)}


def _inverse(loop: Loop, point: Point, stop: Stop) -> Array:
    """`hess_inv`, which is NaN throughout if the Hessian is not finite."""
    if not (point.careful or point.objective.exact):
        point.objective.take_care()
        point = point.afresh()
    with suppress(NonFiniteError):
        if stop is not Stop.NON_FINITE:
            return inverse_hessian(point, loop.checked)
    return np.full((point.x.size, point.x.size), math.nan)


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
