"""The bounds and constraints that hold at a point, and the moves that keep to them."""

import math
from collections import deque

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.lazy import lazy
from .._linalg.matrices import row_norms, scaled
from .._linalg.null_space import NullSpace, null_space
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .._problem.differences.intervals import moved
from .._problem.hessians.lagrangian import lagrangian_hessian
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Accuracy, Point
from . import constants as const
from .active_set import ActiveSet
from .feasibility import resolution
from .multipliers import Doubts, Normals
from .retraction import Retraction


class ActiveConstraints(ActiveSet):
    """For m > 0. A `guess` of y only shortens the search for the multipliers.
    `doubts` discount parts of the Jacobian.

    Attributes
    ----------
    multipliers
        That of each entry of w: positive on an upper limit. `y` views the last m.
    distance
        From each entry that is held to its limit.
    """

    free: Mask
    inside: Mask

    def __init__(
        self,
        point: Point,
        near: Array | None = None,
        guess: Array | None = None,
        doubts: Doubts | None = None,
    ) -> None:
        self.point, problem, n = point, point.problem, point.x.size
        w, (lower, upper) = point.w, problem.limits
        self._resolution = resolution(point)
        reached = np.append(np.zeros(n), self._resolution)
        within = reached if near is None else np.maximum(reached, near)
        low, high = w - lower <= within, upper - w <= within
        index = np.flatnonzero(low | high | problem.fixed)
        self._signs = ((1.0 * high - low) * ~problem.fixed)[index]
        self._vanish = doubts.vanish if doubts else np.zeros(problem.m, bool)
        self._normals = Normals(point, index, doubts)
        first = 0 * w
        if guess is not None:
            first = np.append(-point.lagrangian_gradient(guess), guess)
        found = self._normals.multipliers(self._signs, first[index])
        self.multipliers = moved(0 * w, index, found)
        self.y = self.multipliers[n:]
        self.free = ~problem.fixed & (self.multipliers == 0)
        self.inside = self.free & (np.minimum(w - lower, upper - w) > reached)
        self._targets = np.where(self.multipliers > 0, upper, lower)
        self.distance = np.where(self.free, 0.0, self._targets - w)
        # No solver can come nearer to a limit than the rounding of x allows.
        self._rounding = const.ON_LIMIT * point.rounding_error[1:]
        beyond = np.abs(self.distance) - np.append(np.zeros(n), self._rounding)
        self.gap = dot(np.abs(self.multipliers), np.maximum(beyond, 0.0))
        self.jump = self.distance[:n] if self.distance[:n].any() else None
        self._face = Retraction(point, self._normals, ~self.free, self._targets)

    @lazy
    def _retraction(self) -> Retraction:
        """A step may leave the limits that are only weakly active."""
        if not (weak := self.weak(0.0, None) & ~self.free).any():
            return self._face
        return Retraction(self.point, self._normals, ~(self.free | weak), self._targets)

    @lazy
    def normal_step(self) -> Array | None:
        violated = (np.abs(self.point.violation) > self._rounding).any()
        return self._face.normal_step() if self.gap or violated else self.jump

    @lazy
    def g(self) -> Array:
        return self.point.lagrangian_gradient(self.y)

    @lazy
    def error(self) -> float:
        misses = np.append(self.distance, self.point.violation)
        slack = np.sign(self.multipliers) * self.distance
        slack[self.point.x.size :] -= self._rounding
        products = np.abs(self.multipliers) * slack * ~self.point.problem.fixed
        return max(norm(self.residual), np.abs(misses).max(), float(products.max()))

    @property
    def slope(self) -> float:
        """What the residual would gain, over the lengths of the variables."""
        return dot(np.abs(self.residual), self.point.lengths)

    @property
    def is_degenerate(self) -> bool:
        return self._normals.dependent_entry is not None

    def degenerate_row(self) -> int | None:
        entry = self._normals.dependent_entry
        return None if entry is None else entry - self.point.x.size

    @property
    def cancellation(self) -> float:
        """How many times the terms that balance the gradient are larger than it is."""
        point, n = self.point, self.point.x.size
        terms = np.abs(self.multipliers[:n]) + point.J_magnitudes.T @ np.abs(self.y)
        size = dot(np.abs(point.g), point.lengths)
        return dot(terms, point.lengths) / (size or math.inf)

    @property
    def sides(self) -> Array:
        """−1 for an entry of w that is held on its lower limit, 1 on its upper."""
        return np.where(self.multipliers > 0, 1.0, -1.0) * ~self.free

    def reported_y(self) -> Array:
        """The multipliers of least norm in the user's units."""
        index = self._normals.index
        found = self._normals.shortest_like(self.multipliers[index], self._signs)
        return moved(0 * self.multipliers, index, found)[self.point.x.size :]

    def weak(self, diagonal: Array | float, gtol: float | None) -> Mask:
        point, normals = self.point, self._normals
        worth = np.abs(self.multipliers[normals.index]) * normals.lengths
        slope = float(np.abs(point.g * normals.d).max())
        error = max(const.WEAK, point.problem.eps ** (2 / 3)) * slope
        if not point.objective.has_gradient:
            error += point.objective.f_eps * abs(point.f) / point.problem.eps ** (1 / 3)
        weak = moved(self.free, normals.index, worth <= error)
        return weak & ~self.inside & ~point.problem.fixed

    def movable(self, weak: Mask) -> Mask:
        index = self._normals.index
        return moved(weak, index, self._normals.can_leave(weak[index], self._signs))

    def rates(self, v: Array) -> Array:
        point, d = self.point, self._normals.d
        return np.append(v / d, point.J @ v / (point.J_magnitudes @ d + 1e-300))

    def tangent_space(self, free: Mask) -> NullSpace:
        """The steps that change only `free` entries, in the user's units."""
        n, d = self.point.x.size, self._normals.d
        rows = self.point.J[np.flatnonzero(~(free[n:] | self._vanish))]
        lengths = row_norms(scaled(rows, np.ones(rows.shape[0]), d))
        rows = scaled(rows, 1 / np.where(lengths > 0, lengths, 1.0), d)
        return null_space(rows, free[:n], self._normals.error).unscaled(d)

    # Other points

    @lazy
    def f(self) -> float:
        return self.value(self.point)

    def at(self, x: Array, accuracy: Accuracy = Accuracy.ADAPTIVE) -> Point:
        return deque(self._retraction.points(x, accuracy), 1)[0]

    def probe(self, x: Array, low: float, high: float) -> tuple[float, Point]:
        """The Lagrangian hardly changes on the way back to the constraints. So that is
        cut short once it shows f to be level, or higher.
        """
        before = math.nan
        for other in self._retraction.points(x, Accuracy.ADAPTIVE):
            value = self._lagrangian(other)
            settled = abs(value - before) < const.SETTLED * (value - high)
            if low <= value <= high or settled:
                return value, other
            before = value
        return self.value(other), other

    def value(self, other: Point) -> float:
        """That of the Lagrangian, so that a slight violation gains nothing. Inside a
        limit it is f itself, but for rounding.
        """
        violation = np.abs(other.violation)
        allowed = np.maximum(self._allowed, np.abs(self.point.violation))
        if not (violation <= allowed).all():
            move, d = other.x - self.point.x, self.point.lengths
            moves = self.point.J_magnitudes @ (np.abs(move / d).max() * d * (move != 0))
            allowed += NOISE_MARGIN * other.problem.precisions[1:] * moves
            if self._normals.has_zero and other.is_differentiable:
                allowed += const.ON_LIMIT * other.rounding_error[1:]
            if not (violation <= allowed).all():
                return math.inf
        return self._lagrangian(other, -np.abs(self.y) * self._rounding)

    @lazy
    def _allowed(self) -> Array:
        """The violation of another point. Multipliers of degenerate constraints do not
        price it, so only rounding is allowed there.
        """
        if not self.is_degenerate:
            return self._resolution
        error = const.ON_LIMIT * self.point.expected_error[1:]
        allowed: Array = np.minimum(np.maximum(self._rounding, error), self._resolution)
        return allowed

    def _lagrangian(self, other: Point, least: Array | float = -math.inf) -> float:
        """No constraint's term counts as below the `least`."""
        misses = np.where(self.y != 0, other.c - self._targets[other.x.size :], 0.0)
        return other.f + float(np.maximum(self.y * misses, least).sum())

    def meets_limit(self, other: Point, direction: Array) -> bool:
        rates = self.rates(direction)
        moving = self.free & (np.abs(rates) > const.MOVING * np.abs(rates).max())
        return bool((other.problem.limits.room(other.w, rates) < np.inf)[moving].any())

    def gradient_at(self, other: Point) -> Array:
        return other.lagrangian_gradient(self.y)

    def hessian_at(self, other: Point) -> Operator:
        return lagrangian_hessian(other, self.y)

    def residual_at(self, other: Point) -> Array:
        return self._face.along_constraints(self.gradient_at(other))

    @lazy
    def rounding(self) -> float:
        return self.point.lagrangian_rounding(self.y)

    def noise_at(self, point: Point) -> float:
        return point.lagrangian_noise(self.y)
