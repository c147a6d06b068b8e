"""F = (f, c) and its true derivatives at one point."""

import math
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError
from .._linalg.lazy import lazy
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .differences.intervals import moved
from .differences.jacobian import Stencil, is_finite
from .first_derivatives import FirstDerivatives, first_derivatives
from .hessians.dense import DenseHessian
from .hessians.given import objective_hessian
from .objective import Objective
from .problem import Problem

# What does not depend on differences, and so holds for any point at the same x.
_OF_F = "f", "_value", "given_gradient", "raw_hessian", "given_hessian"
_EXACT = *_OF_F, "c", "given_jacobians", "_in_parent"
_ASSUMED_ERROR = 1e-13  # as a share of f; empirical


class Accuracy(Enum):
    """How the missing first derivatives of a point are differenced."""

    ADAPTIVE = auto()  # by the lowest order that would not have spoilt the latest step
    CHECKED = auto()  # by the highest, with every interval checked
    LOCAL = auto()  # by short forward steps, which seldom cross a kink


class Point:
    """It cannot be changed. Nothing is evaluated early, or twice.

    `known` gives any of its lazy attributes in advance.

    Attributes
    ----------
    accurate
        Whether its derivatives are given or checked. Only such a point is tested for
        optimality.
    """

    problem: Problem
    objective: Objective
    x: Array
    accuracy: Accuracy
    accurate: bool

    def __init__(
        self,
        problem: Problem,
        x: Array,
        accuracy: Accuracy = Accuracy.ADAPTIVE,
        **known: Any,
    ) -> None:
        vars(self).update(
            known,
            problem=problem,
            objective=problem.objective,
            x=x,
            accuracy=accuracy,
            accurate=problem.is_exact or accuracy is Accuracy.CHECKED,
        )

    if not TYPE_CHECKING:  # or a type checker would allow any attribute to be set

        def __setattr__(self, name, value):
            raise AttributeError(f"a Point cannot be changed, so it has no new {name}")

    def at(self, x: Array, accuracy: Accuracy = Accuracy.ADAPTIVE) -> "Point":
        """The point at x, once that is moved into the bounds, in place, and into the
        `keep_feasible` constraints. Where that fails, f is NaN.

        A move that overflow has turned to NaN is not made.
        """
        problem = self.problem
        np.copyto(x, self.x, where=np.isnan(x))
        if problem.box:
            problem.box.clip(x)
        if problem.region and (inside := problem.region.retracted(x)) is not None:
            x = inside
        return Point(problem, x, accuracy)

    def refined(self) -> "Point":
        """The same point, with accurate derivatives."""
        if self.accurate:
            return self
        stencil = self.known("stencil")
        return Point(
            self.problem, self.x, Accuracy.CHECKED, _earlier=stencil, **self._exact()
        )

    def afresh(self, accuracy: Accuracy | None = None) -> "Point":
        """The same point, with its differences yet to be taken."""
        return Point(self.problem, self.x, accuracy or self.accuracy, **self._exact())

    def without_constraints(self, problem: Problem) -> "Point":
        """The same point of a `problem` that has this one's for its parent."""
        if problem is self.problem:
            return self
        return Point(problem, self.x, _in_parent=self, **self._exact(_OF_F))

    def with_constraints(self) -> "Point":
        """The same point of the parent problem, if there is one."""
        if not (parent := self.problem.parent):
            return self
        return Point(parent, self.x, c=self._in_parent.c, **self._exact(_OF_F))

    def known(self, name: str, default: Any = None) -> Any:
        """A lazy attribute if it has been evaluated, and else the default."""
        return vars(self).get(name, default)

    def _exact(self, names: tuple[str, ...] = _EXACT) -> dict[str, Any]:
        held = vars(self)
        return {name: held[name] for name in names if name in held}

    # Values

    @lazy
    def _value(self) -> tuple[float, Array | None]:
        return (math.nan, None) if self.is_outside else self.objective.value(self.x)

    @lazy
    def _in_parent(self) -> "Point":
        assert self.problem.parent is not None
        return Point(self.problem.parent, self.x)

    @property
    def is_outside(self) -> bool:
        """Whether it violates a constraint of the parent problem."""
        return bool(self.problem.parent and self._in_parent.violation.any())

    @lazy
    def f(self) -> float:
        return self._value[0]

    @lazy
    def c(self) -> Array:
        return self.problem.constraint_values(self.x)

    @lazy
    def w(self) -> Array:
        return np.concatenate([self.x, self.c])

    @lazy
    def violation(self) -> Array:
        """How far each constraint lies above its upper limit, or below its lower."""
        violation: Array = self.c - self.problem.constraint_limits.clip(self.c.copy())
        return violation

    @lazy
    def slack(self) -> Array:
        """How far each constraint is from its nearer limit, on either side of it."""
        slack: Array = np.abs(self.c - self.problem.constraint_limits).min(axis=0)
        return slack

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f) and bool(np.isfinite(self.c).all())

    def misses(self, y: Array) -> Array:
        """For a constraint with a multiplier, the distance from its limit; and for any
        other, its violation.
        """
        return np.where(y != 0, self.slack, np.abs(self.violation))

    def is_feasible(self, share: float) -> bool:
        """Whether each constraint is met to this share of its own terms."""
        return bool((np.abs(self.violation) <= share * self.terms).all())

    # Sizes and errors

    @property
    def lengths(self) -> Array:
        return self.problem.scaling.lengths(self.x)

    @property
    def local_lengths(self) -> Array:
        return self.problem.scaling.local_lengths(self.x)

    @property
    def reach(self) -> Array:
        return self.problem.scaling.reach(self.x)

    @lazy
    def terms(self) -> Array:
        """The size of the terms of each constraint, whose rounding it inherits."""
        terms: Array = np.abs(self.c) + self.J_magnitudes @ np.abs(self.x)
        return terms

    @property
    def rounding(self) -> float:
        """The least error of f."""
        return self.objective.f_eps * abs(self.f) + self.rounding_by_x

    @lazy
    def rounding_by_x(self) -> float:
        """What the rounding of x does to f. Differences may have crossed a jump, so
        only a given gradient has a say in it, unless constraints hold it up.
        """
        if not (self.objective.has_gradient or self.problem.m):
            return 0.0
        g, box = self.g, self.problem.box
        g = g * box.inside(self.x) if box else g  # a variable on its bound is exact
        return self.objective.f_eps * dot(np.abs(g), np.abs(self.x))

    @lazy
    def rounding_error(self) -> Array:
        """The least error of each component of F."""
        if not self.problem.m:
            return np.array([self.rounding])
        return np.append(self.rounding, self.problem.precisions[1:] * self.terms)

    @lazy
    def measured_error(self) -> Array:
        """The noise of each component, measured here."""
        return self.problem.noise.measure(self)

    @property
    def expected_error(self) -> Array:
        """The rounding of each, or the noise that was last measured anywhere."""
        return self.problem.noise.expected(self)

    @property
    def noise(self) -> float:
        """That of f, measured here."""
        return float(self.measured_error[0])

    def lagrangian_error(self, y: Array) -> float:
        error = self.expected_error
        return _in_lagrangian(error, y)

    def lagrangian_rounding(self, y: Array) -> float:
        """The error of f + yᵀc that can be assumed without measuring it.

        The rounding of x moves its terms, but those moves cancel. So where they are
        large beside f, as they are for a variable with an offset, they do not count.
        """
        most = (self.objective.f_eps + _ASSUMED_ERROR) * abs(self.f)
        return min(_in_lagrangian(self.rounding_error, y), most)

    def lagrangian_noise(self, y: Array) -> float:
        """Measured here. A linear constraint has the rounding of its terms."""
        measured = self.problem.nonlinear.components
        error = moved(self.rounding_error, measured, self.measured_error[measured])
        return _in_lagrangian(error, y)

    # First derivatives

    @lazy
    def given_gradient(self) -> Array:
        """What `jac` returns, finite or not."""
        return self.objective.gradient(self.x, self.known("_value", (0, None))[1])

    @lazy
    def given_jacobians(self) -> list[Any]:
        """One for each constraint, or None where it has no `jac`."""
        constraints = self.problem.constraints
        return [c.jacobian(self.x) if c.has_jacobian else None for c in constraints]

    @lazy
    def stencil(self) -> Stencil:
        _ = self.f, self.c
        differences = self.problem.differences
        wide = self.accurate or differences.order == 4
        return differences.stencil(self, wide, self.known("_earlier"))

    @property
    def differenced_slopes(self) -> Any:
        """Of the functions that lack a first derivative, laid out as in a `Stencil`."""
        _ = self.f
        differences, local = self.problem.differences, self.accuracy is Accuracy.LOCAL
        if local or (differences.order == 1 and not self.accurate):
            slopes = differences.forward(self, local)
            if is_finite(slopes):  # else F may be finite on one side only
                return slopes
        return self.stencil.slopes

    @lazy
    def derivatives(self) -> FirstDerivatives:
        if self.problem.m:
            found = first_derivatives(self)
            vars(self).setdefault("g", found.g)
            return found
        return FirstDerivatives(self.g, np.zeros((0, self.x.size)))

    @lazy
    def g(self) -> Array:
        problem = self.problem
        if problem.m:
            return self.derivatives.g
        if problem.has_gradients:
            g = self.given_gradient
        else:
            slopes = self.differenced_slopes[:, 0]
            g = moved(np.zeros(problem.n), problem.differences.variables, slopes)
        if not (length := norm(g)) < math.inf:
            raise NonFiniteError("the gradient")
        if problem.box is None:
            vars(self).update(free=None, g_norm=length)
        return g

    @lazy
    def J(self) -> Any:
        return self.derivatives.J

    @lazy
    def J_magnitudes(self) -> Any:
        return abs(self.J)

    @lazy
    def is_differentiable(self) -> bool:
        """Whether F and its first derivatives are finite."""
        try:
            return self.is_finite and self.derivatives is not None
        except NonFiniteError:
            return False

    def lagrangian_gradient(self, y: Array) -> Array:
        gradient: Array = self.g + self.J.T @ y
        return gradient

    @lazy
    def free(self) -> Mask | None:
        """The variables that no bound holds against g; None without bounds."""
        box = self.problem.box
        return box.free(self.x, self.g) if box else None

    @property
    def projected_gradient(self) -> Array:
        return self.g if (free := self.free) is None else self.g * free

    @lazy
    def g_norm(self) -> float:
        """Of the projected gradient."""
        return norm(self.projected_gradient)

    # Second derivatives of f. `hessians.lagrangian` adds those of the constraints.

    @lazy
    def raw_hessian(self) -> Any:
        """What `hess` returns, or None without it."""
        return self.objective.hess(self.x) if self.objective.has_hess else None

    @lazy
    def given_hessian(self) -> Operator:
        return objective_hessian(self)

    @lazy
    def hessian(self) -> Operator:
        """The user's, or else products by differences."""
        return self.problem.hessian_sources[0].operator(self, np.zeros(self.problem.m))

    @lazy
    def dense_hessian(self) -> DenseHessian:
        """For a small n, and m = 0."""
        _ = self.g
        return self.problem.hessian_sources[0].dense(self)


def _in_lagrangian(error: Array, y: Array) -> float:
    """What these errors of F = (f, c) make of f + yᵀc."""
    return float(error[0] + np.abs(y) @ error[1:])
