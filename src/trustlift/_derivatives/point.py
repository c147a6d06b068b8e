"""f and its derivatives at one point, from whichever source the objective has."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError
from .._linalg.lazy import lazy
from .._linalg.matrices import as_dense
from .._linalg.operators import Operator, UserOperator, as_operator
from .._linalg.types import Array, Mask
from .calls import Calls
from .directional import JointSteps, difference_products
from .formed import Formed, from_columns
from .from_gradients import GradientDifferences
from .from_values import Stencil, ValueDifferences

if TYPE_CHECKING:
    from .objective import Objective

_LEAN_PARTS = 12  # where memory is short, the steps are checked in so many parts


class Point:
    """f and its true derivatives at x. Nothing is evaluated early, or twice."""

    def __init__(self, objective: "Objective", x: Array) -> None:
        self.objective, self.x = objective, x
        self.careful = objective.careful
        self._known_gradient: Array | None = None
        self._nodes: Stencil | None = None

    def afresh(self) -> "Point":
        """The same point, with its differences yet to be taken."""
        other, calls = Point(self.objective, self.x), self.objective.calls
        kept = ["f", *["g"] * calls.has_gradient, *["raw_hessian"] * calls.has_hess]
        other._nodes = self._nodes
        vars(other).update({key: vars(self)[key] for key in kept if key in vars(self)})
        return other

    def beside(self, x: Array, predict: bool) -> "Point":
        """Another point, which shares a differenced Hessian if it is close enough.

        With `predict`, a differenced gradient then comes from that Hessian too.
        """
        other = self.objective.at(x)
        other.careful = self.careful
        if self.objective.differenced and "formed" in vars(self):
            source: Any = ValueDifferences if self._nodes else GradientDifferences
            steps = self.objective.source(source, x).steps
            if (np.abs(x - self.x) <= 1e-6 * steps.h / steps.relative).all():
                other.formed = self.formed
                if self._nodes and predict:  # as good as new differences would be
                    other.g = self.g + self.formed.matrix @ (x - self.x)
        return other

    @lazy
    def f(self) -> float:
        f, self._known_gradient = self.objective.calls.value(self.x)
        return f

    @lazy
    def g(self) -> Array:
        calls = self.objective.calls
        if calls.has_gradient:
            g = calls.gradient(self.x, self._known_gradient)
        else:
            g = self._differenced_gradient()
        if not norm(g) < math.inf:
            raise NonFiniteError("the gradient")
        return g

    @lazy
    def free(self) -> Mask | None:
        """The variables that no bound holds; None without bounds."""
        box = self.objective.box
        return box.free(self.x, self.g) if box else None

    @property
    def projected_gradient(self) -> Array:
        return self.g if self.free is None else self.g * self.free

    def _differenced_gradient(self) -> Array:
        if self.careful:
            return self.stencil.gradient
        f, secant = self.f, self.objective.secant  # f first, for its precision
        values = self.objective.source(ValueDifferences, self.x)
        g, self._nodes = values.gradient(
            self.x, f, secant.matters if secant and secant.hopeful else None
        )
        return g

    @lazy
    def stencil(self) -> Stencil:
        f = self.f
        values = self.objective.source(ValueDifferences, self.x)
        self._nodes = values.stencil(self.x, f, self.careful, self._nodes)
        return self._nodes

    def too_fine(self, step: Array) -> bool:
        """Whether the error of a differenced gradient could be all that asks for it."""
        if self.objective.calls.has_gradient:
            return False
        steps = self.objective.source(ValueDifferences, self.x).steps
        return bool((np.abs(step) <= steps.relative * steps.h).all())

    def measure_noise(self) -> None:
        """Find the error of f here, if the gradient rests on it."""
        if not self.objective.calls.has_gradient:
            values = self.objective.source(ValueDifferences, self.x)
            values.measure_noise(self.x, self.f, self.stencil)

    @lazy
    def raw_hessian(self) -> Any:
        """What `hess` returns, or None without it."""
        calls = self.objective.calls
        return calls.hess(self.x) if calls.has_hess else None

    @lazy
    def hessian(self) -> Operator:
        """The user's Hessian, or else products by differences."""
        objective, calls, x = self.objective, self.objective.calls, self.x
        n, block = x.size, objective.block
        if calls.has_hess:
            try:
                return as_operator(self.raw_hessian, "hess", n, block, rounded=True)
            except NonFiniteError:
                value = self._finite_on_bounds(self.raw_hessian)
                return as_operator(value, "hess", n, block, rounded=True)
        if calls.has_hessp:
            product = partial(calls.hessp, x)
            return UserOperator(product, n, "hessp", product if block else None)
        if objective.scheme == "cs":
            return Operator(partial(_complex_step, calls, x), n, "jac", calls.g_eps)
        g, box = self.g, objective.box
        if not calls.has_gradient:
            values = objective.source(ValueDifferences, x)
            gradient, h = values.plain_gradient, values.steps.h.copy()
            eps = calls.f_eps ** (0.4 if self.careful else 0.25)
            return difference_products(
                gradient, x, gradient(x), h, box, self.careful, eps
            )
        parts = _LEAN_PARTS if objective.lean else 1
        h = objective.source(JointSteps, x).at(x, g, self.careful, parts)
        eps = calls.g_eps**0.5
        if central := objective.scheme == "3-point":
            h, eps = h * calls.g_eps ** (-1 / 6), calls.g_eps ** (2 / 3)
        return difference_products(calls.gradient, x, g, h, box, central, eps)

    @lazy
    def formed(self) -> Formed:
        """The Hessian as a dense matrix, for a small n."""
        objective, x, g = self.objective, self.x, self.g
        if not objective.differenced or objective.scheme == "cs":
            return self._formed_by_products(self.hessian)
        if objective.calls.has_gradient:
            careful = self.careful or objective.scheme == "3-point"
            formed = objective.source(GradientDifferences, x).hessian(x, g, careful)
        else:
            values = objective.source(ValueDifferences, x)
            formed = values.hessian(x, self.f, self.stencil)
        if not np.isfinite(formed.matrix).all():
            raise NonFiniteError("the Hessian by differences")
        return formed

    def _formed_by_products(self, H: Operator) -> Formed:
        if H.matrix is not None:
            matrix = as_dense(H.matrix)
            return Formed(matrix, 2 * H.eps * np.abs(matrix.diagonal()))
        columns = np.array([H(unit) for unit in np.eye(H.n)])
        if not np.isfinite(columns).all():
            columns = self._finite_on_bounds(columns)
        if not np.isfinite(columns).all():
            raise NonFiniteError(f"the product with {H.name}")
        H.check_symmetry(np.abs(columns - columns.T).max(), np.abs(columns).max())
        return from_columns(columns, 2 * H.eps * np.abs(columns.diagonal()))

    def _finite_on_bounds(self, matrix: Any) -> Any:
        """Clear what is not finite at variables on a bound, as x^1.5 is at 0."""
        if self.objective.box is None:
            return matrix
        inside = self.objective.box.inside(self.x)
        if not sparse.issparse(matrix):
            return np.where(np.isfinite(matrix) | inside & inside[:, None], matrix, 0.0)
        entries = cast(Any, matrix).tocoo(copy=True)
        kept = np.isfinite(entries.data) | inside[entries.row] & inside[entries.col]
        entries.data[~kept] = 0.0
        return entries


def _complex_step(calls: Calls, x: Array, v: Array) -> Array:
    h = 1e-30 / (norm(v) or 1.0)
    return calls.gradients([x + 1j * h * v], imaginary=True)[0] / h
