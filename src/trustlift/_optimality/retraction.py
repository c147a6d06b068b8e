"""The way back to the active constraints, after a step along them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.least_norm import Pseudoinverse, pseudoinverse
from .._linalg.matrices import row_norms, scaled
from .._linalg.types import Array, Mask
from .._problem.point import Accuracy, Point
from . import constants as const
from .multipliers import Normals


class _Rows(NamedTuple):
    """Those of J that are `held`, with the `weights` that give them length 1."""

    J: Any
    held: Mask
    weights: Array
    inverse: Pseudoinverse


class Retraction:
    """To the `targets` of the entries of w that are `held`, by the shortest steps.

    It is Newton's method with the Jacobian of the given point. Where some constraint
    has no gradient there, each step takes a new Jacobian.
    """

    def __init__(
        self, point: Point, normals: Normals, held: Mask, targets: Array
    ) -> None:
        self._point, self._held, self._targets = point, held, targets
        self._d, self._error, self._fresh = normals.d, normals.error, normals.has_zero
        self._normals = normals
        self._known: _Rows | None = None

    def points(self, x: Array, accuracy: Accuracy) -> Iterator[Point]:
        """Ever nearer ones, from x. The last is on the limits unless that has failed.

        A variable stays on a bound that it meets, and a constraint on a limit that it
        has crossed.
        """
        point, n, d = self._point, x.size, self._d
        held, targets, box = self._held, self._targets.copy(), point.problem.box
        x, least = np.where(held[:n], targets[:n], x), math.inf
        earlier: tuple[Array, Array] | None = None
        for count in range(const.MAX_CORRECTIONS):
            other = point.at(x.copy(), accuracy)
            if not count:
                yield other
            if not np.isfinite(other.c).all():
                return
            clipped = (other.x != x) & (~box.inside(other.x) if box else False)
            if (crossed := np.append(clipped, other.violation != 0) & ~held).any():
                targets[n:][crossed[n:]] = (other.c - other.violation)[crossed[n:]]
                held, least, earlier = held | crossed, math.inf, None
            miss = np.where(held[n:], other.c - targets[n:], 0.0)
            fresh = self._fresh and miss.any() and other.is_differentiable
            base = other if fresh else point
            done = (np.abs(miss) <= const.ON_LIMIT * base.rounding_error[1:]).all()
            step = 0 * x if done else self._correction(base.J, held, miss)
            if not (size := norm(step / d)) < const.CONTRACTION * least:
                return
            if count:
                yield other
            if not size:
                return
            least, x = size, other.x - step
            if earlier:  # Anderson's acceleration, of depth one
                change = (step - earlier[1]) / d
                share = dot(change, step / d) / (dot(change, change) or 1.0)
                x = x - share * (x - earlier[0])
            earlier = other.x - step, step

    def normal_step(self) -> Array:
        """The step from the point itself that the Jacobian predicts."""
        point, n = self._point, self._d.size
        way = np.where(self._held, self._targets - point.w, 0.0)
        miss = (point.J @ way[:n] - way[n:]) * self._held[n:]
        if not miss.any():
            return way[:n]
        return way[:n] - self._correction(point.J, self._held, miss)

    def along_constraints(self, g: Array) -> Array:
        """What is left of a gradient, once multipliers have taken what they can."""
        return self._normals.remainder(g, self._held)

    def _correction(self, J: Any, held: Mask, miss: Array) -> Array:
        """The shortest step that changes the constraints which are `held` by `miss`."""
        n, known = self._d.size, self._known
        if J is self._point.J and held is self._held:
            changes = np.append(np.zeros(n), miss)
            return self._normals.step_for(changes, held) * ~held[:n]
        if not (known and known.J is J and np.array_equal(known.held, held)):
            rows = np.flatnonzero(held[n:])
            A = scaled(J[rows], np.ones(rows.size), self._d)
            weights = 1 / np.where((lengths := row_norms(A)) > 0, lengths, math.inf)
            alike = known and known.J is J and np.array_equal(known.held[n:], held[n:])
            like = known.inverse if known and alike else None
            A = scaled(A, weights, np.where(held[:n], 0.0, 1.0))
            inverse = pseudoinverse(A, self._error, like)
            self._known = known = _Rows(J, held, weights, inverse)
        step: Array = known.inverse.preimage(known.weights * miss[held[n:]])
        return step * self._d * ~held[:n]
