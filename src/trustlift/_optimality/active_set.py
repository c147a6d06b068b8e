"""The bounds that hold at a point, and the moves that keep to them."""

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError
from .._linalg.lazy import lazy
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .._problem.point import Accuracy, Point
from . import constants as const


class ActiveSet:
    """For m = 0; `ActiveConstraints` extends it. A mask has an entry for each of
    w = (x, c), and None stands for all of them.

    A limit is active if it is reached, or within the distance `near`.

    Attributes
    ----------
    y
        The multipliers of the constraints.
    g
        The gradient of the Lagrangian.
    free
        The entries that no multiplier holds.
    gap
        What f would change by, if those that are held were exactly on their limits.
    jump
        The step that takes the variables which are held to their bounds, if any.
    """

    def __init__(self, point: Point, near: Array | None = None) -> None:
        self.point, self.y, self.gap = point, np.zeros(0), 0.0
        self.jump: Array | None = None
        if near is not None and (box := point.problem.box):
            room = box.room(point.x, -point.g)
            pushed = (room > 0) & (room <= near) & (point.g != 0)
            if pushed.any():
                self.free = point.free & ~pushed
                self.jump = np.where(pushed, -np.sign(point.g) * room, 0.0)
                self.gap = -dot(point.g, self.jump)

    @lazy
    def g(self) -> Array:
        return self.point.g

    @lazy
    def normal_step(self) -> Array | None:
        """The shortest step to the limits that are held, to first order."""
        return self.jump

    @lazy
    def free(self) -> Mask | None:
        return self.point.free

    @lazy
    def inside(self) -> Mask | None:
        """The free entries that are off their limits."""
        box, free = self.point.problem.box, self.free
        return box.inside(self.point.x) & free if box and free is not None else free

    @lazy
    def inward(self) -> Array:
        """1 for an entry whose nearer limit is its lower one, and −1 for the others."""
        w, (lower, upper) = self.point.w, self.point.problem.limits
        return np.where(w - lower <= upper - w, 1.0, -1.0)

    @property
    def residual(self) -> Array:
        """The gradient of the Lagrangian, without what the bounds bear."""
        return self.g if self.free is None else self.g * self.free[: self.g.size]

    @lazy
    def error(self) -> float:
        """What `gtol` bounds: the residual, each distance from a limit that holds, and
        each product of that with its multiplier.
        """
        if self.jump is None:
            return self.point.g_norm
        misses = np.abs(self.jump) * np.maximum(np.abs(self.g), 1.0)
        return max(norm(self.residual), float(misses.max()))

    @property
    def is_degenerate(self) -> bool:
        """Whether the gradients of the active constraints may be dependent."""
        return False

    def degenerate_row(self) -> int | None:
        """A constraint that takes part in that."""
        return None

    def weak(self, diagonal: Array | float, gtol: float | None) -> Mask | None:
        """The entries on a limit whose multipliers may be 0, given that of H."""
        point, x, box = self.point, self.point.x, self.point.problem.box
        if box is None or self.inside is None or self.free is None:
            return None
        size = abs(point.f) + dot(diagonal * x, x * self.inside)
        error = point.objective.eps**0.5 * (size / point.reach + diagonal * point.reach)
        small = np.abs(point.g) <= (error if gtol is None else gtol)
        weak: Mask = (small | self.free) & ~self.inside & (box.lower < box.upper)
        return weak

    def movable(self, weak: Mask) -> Mask:
        """Those of them that some step can leave, while it crosses none of the rest."""
        return weak

    def room_along(self, v: Array) -> Array:
        """The multiple of v that takes each entry of w to a limit."""
        point = self.point
        change = np.append(v, point.J @ v)
        room = np.maximum(point.problem.limits.room(point.w, change), 0.0)
        moves = np.abs(rates := self.rates(v)) > const.FLAT * np.abs(rates).max()
        if self.inside is not None:  # only a limit that is reached can block a rounding
            moves |= self.inside & (change != 0)
        return np.where(moves, room / np.abs(change), np.inf)

    def rates(self, v: Array) -> Array:
        """How fast each entry of w changes along v, for its size."""
        return v / self.point.reach

    # Other points

    @property
    def f(self) -> float:
        return self.point.f

    def at(self, x: Array, accuracy: Accuracy = Accuracy.ADAPTIVE) -> Point:
        """The point at x, once that is moved back to the limits, in place."""
        return self.point.at(x, accuracy)

    def probe(self, x: Array, low: float, high: float) -> tuple[float, Point]:
        """The `value` there, and the point. Unless the value is below `low`, it need
        only show whether it is above `high`, and the point need not be feasible.
        """
        return (other := self.point.at(x)).f, other

    def value(self, other: Point) -> float:
        """f there, to be compared with `f`. It is not finite at an infeasible point."""
        return other.f

    def meets_limit(self, other: Point, direction: Array) -> bool:
        """Whether a ray from there would."""
        if (box := other.problem.box) is None:
            return False
        return bool((box.room(other.x, direction) < np.inf)[direction != 0].any())

    def gradient_at(self, other: Point) -> Array:
        """Of the Lagrangian with these multipliers."""
        return other.g

    def hessian_at(self, other: Point) -> Operator:
        return other.hessian

    def residual_at(self, other: Point) -> Array:
        """The gradient there that multipliers like these leave."""
        return other.projected_gradient

    @property
    def rounding(self) -> float:
        """The least error of `f`."""
        return self.point.rounding

    def noise_at(self, point: Point) -> float:
        """The error of a `value`, measured at that point."""
        return point.noise


def whole_size(point: Point) -> Array:
    """The error of the larger variables reaches those that are at 0. So each has the
    size of the largest, as far as its own reach allows.
    """
    size: Array = np.minimum(np.abs(point.x).max(), point.reach)
    return size


def beside_bounds(point: Point, eps: float) -> Mask | None:
    """The variables that only rounding to this precision keeps off their bounds."""
    if (box := point.problem.box) is None:
        return None
    room = box.distance(point.x)
    beside: Mask = (room > 0) & (room <= eps**const.BESIDE * whole_size(point))
    return beside


def fails_on_a_bound(point: Point) -> bool:
    """Whether the gradient is not finite on a bound, as that of x·log x is at 0."""
    box = point.problem.box
    if point.problem.m:
        return not point.is_differentiable
    if box is None or box.inside(point.x)[box.lower < box.upper].all():
        return False
    try:
        _ = point.g
    except NonFiniteError:
        return True
    return False
