"""The function to be minimised, and the sources of its derivatives."""

import math
from collections.abc import Callable
from typing import Any

from scipy.optimize import HessianUpdateStrategy

from .._linalg.box import Box
from .._linalg.lazy import lazy
from .._linalg.types import Array
from .calls import Calls
from .directional import JointIntervals
from .from_gradients import GradientDifferences
from .from_values import ValueDifferences
from .secant import Strategy
from .sizes import Sizes

SCHEMES = ("2-point", "3-point", "cs")


class Objective:
    """The user's functions, and what their differences learn from point to point.

    Attributes
    ----------
    differenced
        Whether the Hessian has to come from differences.
    exact
        Whether nothing has to.
    lean
        Whether memory is short.
    """

    def __init__(
        self,
        fun: Any,
        x: Array,
        args: tuple[Any, ...],
        jac: Any,
        hess: Any,
        hessp: Any,
        block: bool,
        box: Box | None = None,
        workers: Any = None,
        lean: bool = False,
        maxfun: float = math.inf,
        make_calls: Callable[..., Calls] = Calls,
    ) -> None:
        _check_forms(fun, jac, hess, hessp)
        calls = make_calls(fun, x.size, args, jac, hess, hessp, workers, maxfun)
        self.calls, self.sizes = calls, Sizes(x)
        self.box, self.block, self.lean = box, block, lean
        self.differenced = not (calls.has_hess or calls.has_hessp)
        self.exact = calls.has_gradient and not self.differenced
        given = hess if self.differenced else None
        self.scheme = given if isinstance(given, str) and calls.has_gradient else None
        self.strategy = None if isinstance(given, str | None) else Strategy(given)
        if start_run := getattr(fun, "start_run", None):  # see `autodiff`
            start_run(*(box or (None, None)))

    @property
    def eps(self) -> float:
        """The precision of the gradient, or of f where that is all there is."""
        return self.calls.g_eps if self.calls.has_gradient else self.calls.f_eps

    @lazy
    def values(self) -> ValueDifferences:
        return ValueDifferences(self.calls, self.sizes, self.box)

    @lazy
    def gradients(self) -> GradientDifferences:
        return GradientDifferences(self.calls, self.sizes, self.box)

    @lazy
    def joint_intervals(self) -> JointIntervals:
        return JointIntervals(self.calls, self.sizes, self.box)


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
