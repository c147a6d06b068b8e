"""What the minimiser tells its user: callbacks, the live table and the result."""

import inspect
import math
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.optimize import OptimizeResult

from .._derivatives.calls import OutOfCalls
from .._derivatives.intervals import movable, moved
from .._derivatives.noise import MARGIN
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError, entry_point
from .._linalg.operators import is_matrix_free
from .._linalg.types import Array
from .._minimize.stop.outcomes import CUT_SHORT, Stop
from .account import Account
from .habits import Display
from .messages import describe
from .results import CutShortResult, InverseHessian


class _Form(Enum):
    """What a callback takes. Only the last may stop the run by what it returns."""

    X = auto()
    RESULT = auto()
    X_AND_STATE = auto()


class Reporter:
    def __init__(
        self,
        objective: Objective,
        callback: Callable[..., object] | None,
        display: Display,
        return_all: bool,
        with_bounds: bool,
    ) -> None:
        if not (callback is None or callable(callback)):
            raise ValueError(f"callback must be callable, got {callback!r}")
        self._objective, self._callback, self._display = objective, callback, display
        self._form = None if callback is None else _form_of(callback)
        self._path: list[Any] | None = [] if return_all else None
        self._with_bounds, self._began = with_bounds, time.perf_counter()

    def begin(self, account: Account) -> None:
        self._account = account
        if self._path is not None:
            self._path.append(account.x.copy())
        if self._display.table:
            print(
                f"{'iter':>5} {'f':>16} {'|g|':>10} {'radius':>10} {'ratio':>10} "
                f"{'nhev':>8}  step{account.more_columns}"
            )

    def watch(self) -> bool:
        """Report one iteration; return whether the callback asks to stop."""
        account = self._account
        if self._path is not None:
            self._path.append(account.x.copy())
        if self._display.table:
            state, (ratio, accepted) = account.fields(), account.latest_step
            violation = state.get("constr_violation")
            print(
                f"{state['nit']:5d} {state['fun']:16.8e} {account.optimality:10.2e} "
                f"{state['trust_radius']:10.2e} {ratio:10.3g} "
                f"{self._objective.calls.nhev:8d}  "
                f"{'accepted' if accepted else 'rejected'}"
                + ("" if violation is None else f" {violation:10.2e}"),
                flush=True,
            )
        if self._callback is None:
            return False
        try:
            if self._form is _Form.X:
                self._callback(account.x.copy())
                return False
            result: Any = self._completed(OptimizeResult(**self._state()))
            if self._form is _Form.X_AND_STATE:
                return bool(self._callback(account.x.copy(), result))
            vars(result).pop("optimality", None)
            result["optimality"] = account.optimality  # in the norm of gtol
            self._callback(intermediate_result=result)
        except StopIteration:
            return True
        return False

    def result(
        self, stop: Stop, hess_inv: bool, insisted: bool, waived: str
    ) -> OptimizeResult:
        """Only a user who `insisted` pays for `hess_inv` after a run was cut short.

        The option that is `waived`, if any, could not be met.
        """
        account, calls = self._account, self._objective.calls
        status, message = describe(stop, account, calls, waived)
        inverse = None
        if hess_inv and (stop not in CUT_SHORT or insisted or account.knows_hessian):
            with suppress(OutOfCalls):
                inverse = _inverse(account, stop is not Stop.NON_FINITE)
        result, x = self._state(), account.x
        gave_entries = calls.has_hess and not is_matrix_free(account.point.raw_hessian)
        result.update(
            success=status == 0,
            status=status,
            message=message,
            min_curvature=account.lowest,
            factorized=account.factorized and gave_entries,
            active_mask=np.zeros(x.size, int),
        )
        if box := self._objective.box:
            result["active_mask"][x >= box.upper] = 1
            result["active_mask"][x <= box.lower] = -1
        if inverse is not None:
            result["hess_inv"] = inverse
        if self._path is not None:
            result["allvecs"] = self._path
        if self._display.summary:
            _summarize(result, self._display.warns)
        if hess_inv and inverse is None:
            buy = partial(_inverse_later, self._objective, account, result["fun"])
            return self._completed(CutShortResult(result, buy, calls.maxfun < math.inf))
        return self._completed(OptimizeResult(**result))

    def _state(self) -> dict[str, Any]:
        calls, account = self._objective.calls, self._account
        state = {"x": account.x.copy(), **account.fields()}
        if calls.has_hess:
            state["hess"] = account.point.raw_hessian
        return state | {"nfev": calls.nfev, "njev": calls.njev, "nhev": calls.nhev}

    def _completed(self, result: OptimizeResult) -> OptimizeResult:
        """Add what programs for `trust-constr` and SLSQP read.

        Without bounds or constraints these say nothing new, so they are attributes and
        no keys, and are not printed. Nor is the time, which differs between equal runs.
        """
        account, fields = self._account, cast(Any, result)
        x, g, objective = result.x, result.jac, self._objective
        if (box := objective.box) and not objective.calls.has_gradient:
            free = movable(box, x)  # no difference is taken along the others
            fields.jac = moved(np.full(x.size, math.nan), free, g[free])
        more = {
            "grad": fields.jac,
            "niter": fields.nit,
            "tr_radius": fields.trust_radius,
        }
        more |= account.first_order(x, g, self._with_bounds)
        listed = more["v"] or self._form is _Form.X_AND_STATE
        (fields if listed else vars(result)).update(more)
        vars(result)["execution_time"] = time.perf_counter() - self._began
        return result


def _inverse(account: Account, sound: bool = True) -> Array:
    """`hess_inv`, which is NaN throughout if the Hessian is not finite."""
    with suppress(NonFiniteError):
        if sound:
            return account.inverse_hessian().view(InverseHessian)
    return np.full((account.x.size, account.x.size), math.nan).view(InverseHessian)


@entry_point
def _inverse_later(objective: Objective, account: Account, f: float) -> Array:
    objective.calls.maxfun = math.inf
    now = Point(objective, account.x)
    if not (math.isnan(f) or now.f == f or abs(now.f - f) <= MARGIN * now.noise):
        warnings.warn(
            "hess_inv is NaN, because fun has changed since the run was cut short. "
            "Read it sooner, or pass hess_inv=True.",
            RuntimeWarning,
            stacklevel=4,
        )
        return _inverse(account, sound=False)
    return _inverse(account)


def _form_of(callback: Callable[..., object]) -> _Form:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # else it evaluates lazy annotations, and may raise
        import annotationlib

        options["annotation_format"] = annotationlib.Format.FORWARDREF
    try:
        parameters = inspect.signature(callback, **options).parameters
    except (TypeError, ValueError):  # some builtins have no signature
        return _Form.X
    if set(parameters) == {"intermediate_result"}:
        return _Form.RESULT
    required = [
        each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        for each in parameters.values()
    ]
    return _Form.X_AND_STATE if sum(required) == 2 else _Form.X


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
