"""f and its derivatives at one point, from whichever source the objective has."""

import math
from functools import partial
from typing import Any

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError
from .._linalg.lazy import lazy
from .._linalg.matrices import as_dense, finite_outside
from .._linalg.operators import Operator, UserOperator, as_operator
from .._linalg.types import Array, Mask
from .calls import Calls
from .directional import difference_products
from .formed import Formed, from_columns
from .from_values import Stencil
from .noise import measure_noise
from .objective import Objective

# Both empirical.
_SHRUNK = 1e3  # a variable has shrunk once its reach is so many times its length
_LEAN_PARTS = 12  # where memory is short, the intervals are checked in so many parts


class Point:
    """f and its true derivatives at x. Nothing is evaluated early, or twice.

    At a `careful` point, differences are of the higher order and every interval is
    checked. Only such a point gets a verdict.
    """

    _known_gradient: Array | None = None
    _nodes: Stencil | None = None

    def __init__(self, objective: Objective, x: Array, careful: bool = False) -> None:
        self.objective, self.x = objective, x
        self.careful = careful or objective.exact

    def at(self, x: Array, careful: bool = False) -> "Point":
        """The point of the same function at x, which is moved into the box in place.

        A move that overflow has turned to NaN is not made.
        """
        np.copyto(x, self.x, where=np.isnan(x))
        box = self.objective.box
        return Point(self.objective, box.clip(x) if box else x, careful)

    def refined(self) -> "Point":
        """The same point, taken with care."""
        return self if self.careful else self.again(careful=True)

    def again(self, careful: bool = False) -> "Point":
        """The same point, with its differences yet to be taken."""
        other = Point(self.objective, self.x, careful)
        other.f, other._nodes = self.f, self._nodes
        if self.objective.calls.has_gradient:
            other.g = self.g
        if self.objective.calls.has_hess:
            other.raw_hessian = self.raw_hessian
        return other

    @property
    def reach(self) -> Array:
        """How far from x a difference or a look may go."""
        return self.objective.sizes.reach(self.x)

    @lazy
    def f(self) -> float:
        f, self._known_gradient = self.objective.calls.value(self.x)
        return f

    @property
    def rounding(self) -> float:
        """The least error of f."""
        return self.objective.calls.f_eps * abs(self.f) + self.rounding_by_x

    @lazy
    def rounding_by_x(self) -> float:
        """What the rounding of x does to f. Differences may have crossed a wall, so
        only a given gradient has a say in it.
        """
        if not (calls := self.objective.calls).has_gradient:
            return 0.0
        return calls.f_eps * dot(np.abs(self.projected_gradient), np.abs(self.x))

    @lazy
    def noise(self) -> float:
        """The error of f, measured here. Where that tells nothing, its rounding."""
        objective, calls = self.objective, self.objective.calls
        sizes, x, box, eps = objective.sizes, self.x, objective.box, calls.f_eps

        def over(span: Array) -> float:
            return float(measure_noise(calls.values, x, self.f, span, box, eps))

        noise = over(sizes.lengths(x))
        # A variable that has shrunk may still be added to something of its old size.
        if (sizes.reach(x) > _SHRUNK * sizes.lengths(x)).any():
            noise = max(noise, over(sizes.reach(x)))
        # Or f may bend on its new scale, as beside a pole, which hides the noise.
        if not noise and (np.abs(x) < sizes.lengths(x)).any(where=x != 0):
            noise = over(np.abs(x))
        return max(noise, eps * abs(self.f))

    @lazy
    def given_gradient(self) -> Array:
        """What `jac` returns, finite or not."""
        return self.objective.calls.gradient(self.x, self._known_gradient)

    @lazy
    def g(self) -> Array:
        sighted = self.objective.calls.has_gradient
        g = self.given_gradient if sighted else self._differenced_gradient()
        if not (length := norm(g)) < math.inf:
            raise NonFiniteError("the gradient")
        if self.objective.box is None:
            self.free, self.g_norm = None, length
        return g

    @lazy
    def free(self) -> Mask | None:
        """The variables that no bound holds; None without bounds."""
        box = self.objective.box
        return box.free(self.x, self.g) if box else None

    @property
    def projected_gradient(self) -> Array:
        return self.g if (free := self.free) is None else self.g * free

    @lazy
    def g_norm(self) -> float:
        """Of the projected gradient."""
        return norm(self.projected_gradient)

    def _differenced_gradient(self) -> Array:
        f, values = self.f, self.objective.values  # f first, for its precision
        if values.order == 1 and not self.careful:
            g = values.forward(self.x, f)
            if norm(g) < math.inf:
                return g
        return self.stencil.gradient

    @lazy
    def stencil(self) -> Stencil:
        f, values = self.f, self.objective.values
        careful = self.careful or values.order == 4
        stencil = values.stencil(self.x, f, lambda: self.noise, careful, self._nodes)
        self._nodes = stencil
        return stencil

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
            fault = calls.new_hessian()
            try:
                return as_operator(self.raw_hessian, "hess", n, block, True, fault)
            except NonFiniteError:
                value = self._finite_on_bounds(self.raw_hessian)
                return as_operator(value, "hess", n, block, True, fault)
        if calls.has_hessp:
            product = partial(calls.hessp, x)
            pairs = product if block else None
            return UserOperator(product, n, "hessp", pairs, calls.new_hessian())
        if objective.scheme == "cs":
            return Operator(partial(_complex_step, calls, x), n, "jac", calls.g_eps)
        box = objective.box
        if not calls.has_gradient:
            _ = self.stencil  # which checks the intervals
            h = objective.values.intervals(x)
            gradient = partial(objective.values.plain_gradient, h=h)
            eps = calls.f_eps ** (0.4 if self.careful else 0.25)
            return difference_products(
                gradient, x, gradient(x), h, box, self.careful, eps
            )
        g, parts = self.g, _LEAN_PARTS if objective.lean else 1
        h = objective.joint_intervals.at(x, g, self.careful, parts)
        eps = objective.joint_intervals.precision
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
            formed = objective.gradients.hessian(x, g, careful)
        else:
            stencil = self.stencil
            formed = objective.values.hessian(x, self.f, lambda: self.noise, stencil)
        if not np.isfinite(formed.matrix).all():
            raise NonFiniteError("the Hessian by differences")
        return formed

    def _formed_by_products(self, H: Operator) -> Formed:
        if H.matrix is not None:
            matrix = as_dense(H.matrix)
            return Formed(matrix, 2 * H.eps * np.abs(matrix.diagonal()))
        columns = np.array([H(unit) for unit in np.eye(H.n)])
        if not (finite := np.isfinite(columns)).all():
            # One infinite entry spoils its place in every product, as inf·0 is NaN.
            columns = self._finite_on_bounds(np.where(finite, columns, columns.T))
        if not np.isfinite(columns).all():
            raise NonFiniteError(f"the product with {H.name}")
        H.check_symmetry(np.abs(columns - columns.T).max(), np.abs(columns).max())
        return from_columns(columns, 2 * H.eps * np.abs(columns.diagonal()))

    def _finite_on_bounds(self, matrix: Any) -> Any:
        """Clear what is not finite at variables on a bound, as x^1.5 is at 0."""
        box = self.objective.box
        return finite_outside(matrix, box.inside(self.x)) if box else matrix


def _complex_step(calls: Calls, x: Array, v: Array) -> Array:
    h = 1e-30 / (norm(v) or 1.0)
    return calls.gradients([x + 1j * h * v], imaginary=True)[0] / h
