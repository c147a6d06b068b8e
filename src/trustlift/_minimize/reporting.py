"""What the minimiser tells its user: callbacks, the live table and the result."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from .._derivatives.objective import Objective
from .._linalg.blas import norm
from .loop import Loop, Stop

# The codes 0 to 3 and 99, and the first sentence of their messages, are SciPy's.
_OUTCOMES = {
    Stop.CONVERGED: (0, "Optimization terminated successfully."),
    Stop.MAXITER: (1, "Maximum number of iterations has been exceeded."),
    Stop.STALLED: (
        2,
        "A bad approximation caused failure to predict improvement. Check the "
        "derivatives, or raise gtol if rounding keeps the gradient above it.",
    ),
    Stop.ROUNDED_GRADIENT: (
        2,
        "Differences of fun cannot resolve a gradient as small as gtol. Pass jac, "
        "or raise gtol.",
    ),
    Stop.LINALG: (3, "A linalg error occurred, such as a non-psd Hessian."),
    Stop.NON_FINITE: (3, "Stopped at the last good point, because {fault}."),
    Stop.UNBOUNDED: (4, "The function appears to be unbounded below."),
    Stop.UNCERTIFIED: (
        5,
        "The gradient is small, but the curvature check ran out of products. Raise "
        "curvature_tol, or precondition with M or Minv.",
    ),
    Stop.CALLBACK: (99, "`callback` raised `StopIteration`."),
}


class Reporter:
    def __init__(
        self,
        objective: Objective,
        callback: Callable[..., object] | None,
        disp: bool,
        return_all: bool,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable, got {callback!r}")
        self._objective, self._callback, self._disp = objective, callback, disp
        self._wants_result = callback is not None and _takes_result(callback)
        self._path: list[Any] | None = [] if return_all else None

    def begin(self, loop: Loop) -> None:
        if self._path is not None:
            self._path.append(loop.point.x.copy())
        if self._disp:
            print(
                f"{'iter':>5} {'f':>16} {'|g|':>10} {'radius':>10} {'ratio':>10} "
                f"{'nhev':>8}  step"
            )

    def watch(self, loop: Loop) -> bool:
        """Report one iteration; return whether the callback asks to stop."""
        x, f, g = loop.point
        if self._path is not None:
            self._path.append(x.copy())
        if self._disp:
            print(
                f"{loop.nit:5d} {f:16.8e} {norm(g):10.2e} {loop.radius.value:10.2e} "
                f"{loop.ratio:10.3g} {self._objective.nhev:8d}  "
                f"{'accepted' if loop.accepted else 'rejected'}",
                flush=True,
            )
        if self._callback is None:
            return False
        try:
            if self._wants_result:
                self._callback(intermediate_result=OptimizeResult(**self._state(loop)))
            else:
                self._callback(x.copy())
        except StopIteration:
            return True
        return False

    def result(self, loop: Loop, stop: Stop) -> OptimizeResult:
        status, message = _OUTCOMES[stop]
        result = self._state(loop)
        result.update(
            success=status == 0,
            status=status,
            message=message.format(fault=loop.fault),
            min_curvature=loop.curvature.lowest if loop.curvature else math.nan,
            factorized=loop.factorized,
        )
        if self._path is not None:
            result["allvecs"] = self._path
        if self._disp:
            _summarize(result)
        return OptimizeResult(**result)

    def _state(self, loop: Loop) -> dict[str, Any]:
        x, f, g = loop.point
        objective = self._objective
        state = {"x": x.copy(), "fun": f, "jac": g.copy(), "nit": loop.nit}
        if objective.has_hessian:
            state["hess"] = objective.raw_hessian(x)
        counts = {
            "nfev": objective.nfev,
            "njev": objective.njev,
            "nhev": objective.nhev,
        }
        return state | counts | {"trust_radius": loop.radius.value}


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
