"""Choose where each derivative comes from, and how much care it is taken with."""

import math
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.box import Box
from .._linalg.frames import Frame
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import EPS, Array
from .calls import Calls
from .from_values import ValueDifferences
from .point import Point
from .quasi_newton import Secant, Strategy

T = TypeVar("T")
SCHEMES = ("2-point", "3-point", "cs")
# Both empirical. So many rejections in a row call for care, over so many points.
_REJECTIONS, _CAREFUL_POINTS = 4, 3


class Objective:
    """The sources of the derivatives, and what they have learnt about the function.

    `lean` says that memory is short.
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
    ) -> None:
        _check_forms(fun, jac, hess, hessp)
        self.calls = calls = Calls(fun, x.size, args, jac, hess, hessp, workers)
        self.box, self.block, self.lean = box, block, lean
        self.differenced = not (calls.has_hess or calls.has_hessp)
        given = hess if self.differenced else None
        self.scheme = given if isinstance(given, str) and calls.has_gradient else None
        self.strategy = None if isinstance(given, str | None) else Strategy(given)
        self._care = 0.0
        self._sources: dict[type, Any] = {}
        self.secant: Secant | None = None

    def at(self, x: Array) -> Point:
        """The point at x, which is moved into the box in place."""
        return Point(self, self.box.clip(x) if self.box else x)

    def source(self, kind: type[T], x: Array) -> T:
        """The one instance of a kind of differences, which starts where first used."""
        if kind not in self._sources:
            self._sources[kind] = kind(self.calls, x, self.box)  # type: ignore[call-arg]
        source: T = self._sources[kind]
        return source

    @property
    def careful(self) -> bool:
        """Whether differences are now of the higher order, with every step checked."""
        return self._care > 0

    @property
    def eps(self) -> float:
        """The precision of the gradient, or of f where that is all there is."""
        return self.calls.g_eps if self.calls.has_gradient else self.calls.f_eps

    @property
    def exact(self) -> bool:
        return self.calls.has_gradient and not self.differenced

    def noise(self, f: float) -> float:
        """The error of a value of f, as far as it is known."""
        values: ValueDifferences | None = self._sources.get(ValueDifferences)
        return values.noise(f) if values else self.calls.f_eps * abs(f)

    def model_hessian(self, point: Point, small: bool) -> Operator:
        """The H that the steps from `point` are to use."""
        if self.strategy:
            return self.strategy.at(point.x, point.g)
        if not small:
            return _past_rounding(point.hessian)
        if not self.differenced and point.hessian.storage:
            return _past_rounding(point.hessian)
        x, secant = point.x, self.secant
        formed = not self.differenced or "formed" in vars(point)
        if formed or not (secant and secant.follow(x, point.g)):
            if self.differenced and point.formed.blurred():
                self.take_care()
            self.secant = secant = Secant(point.formed.matrix, x, point.g)
        eps = self.calls.g_eps if self.differenced else point.hessian.eps
        return MatrixOperator(secant.matrix, "the Hessian", eps)

    def advance(self) -> None:
        """Count a step. Care lasts for a few of them."""
        self._care = max(self._care - 1, 0)

    def take_care(self, for_good: bool = False) -> None:
        self._care = math.inf if for_good else max(self._care, _CAREFUL_POINTS)

    def reconsider(self, point: Point, rejections: int) -> bool:
        """After a rejected step, say whether better derivatives are to be taken."""
        if self.secant and self.secant.age:
            return not self.secant.bear(0.5) and self.drop_secant()
        if rejections % _REJECTIONS or self.exact or point.careful or self.strategy:
            return False
        self.take_care()
        self.drop_secant()
        return True

    def drop_secant(self) -> bool:
        """Give up a Hessian that secant updates have carried; say if there was one."""
        secant, self.secant = self.secant, None
        return secant is not None and secant.age > 0

    def drop_models(self) -> bool:
        """The same, and the user's quasi-Newton strategy too."""
        strategy, self.strategy = self.strategy, None
        return self.drop_secant() or strategy is not None


def _past_rounding(H: Operator) -> Operator:
    """Lift entries of low precision, whose rounding looks like negative curvature."""
    if H.eps == EPS or H.matrix is None:
        return H
    lift = H.eps * math.sqrt(H.n) * np.abs(H.matrix.diagonal())
    return MatrixOperator(Frame(H.n, None, None).matrix(H.matrix, lift), H.name, H.eps)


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
