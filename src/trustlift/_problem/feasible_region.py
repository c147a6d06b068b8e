"""The region within some inequality constraints, and the shortest moves into it.

f is never called outside that of the `keep_feasible` constraints.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.least_move import least_move
from .._linalg.matrices import as_dense, compressed, scaled, unit_rows
from .._linalg.types import EPS, Array, Mask
from .constraints import Constraint
from .differences.intervals import FORWARD, movable
from .scaling import Scaling
from .vector_function import VectorFunction

_BEYOND = 1.1  # a move into the region goes so many times the way to it
_STALE = 1e-3  # the Jacobian is taken again after a move of this share of the lengths
_ROUNDS, _MOST_NODES, _DENSE_ORDER = 20, 5, 100


class FeasibleRegion:
    """The bounds, and the `chosen` rows of each constraint.

    Each finite limit has a gap. Moves are shortest in the lengths of the `scaling`.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        chosen: list[Mask],
        box: Box | None,
        scaling: Scaling,
    ) -> None:
        x = scaling.x0
        pairs = zip(constraints, chosen, strict=True)
        self._constraints = [
            (constraint, rows) for constraint, rows in pairs if rows.any()
        ]
        self._box, self._lengths = box, scaling.lengths
        ends: list[Any] = [
            (b.lower[rows], b.upper[rows]) for b, rows in self._constraints
        ]
        self._moving = np.ones(x.size)
        if box:
            self._moving[box.lower == box.upper] = 0.0
            ends.append(tuple(np.where(self._moving, e, np.inf) for e in box))
        limits = np.concatenate(ends or [np.zeros((2, 0))], axis=1)
        side, self._index = np.nonzero(np.isfinite(limits))
        self._sign, self._limit = np.where(side, -1.0, 1.0), limits[side, self._index]
        self._of_rows = self._index < limits.shape[1] - x.size * bool(box)
        self._at, self._gradients = np.full(x.size, math.inf), sparse.csr_array((0, 0))
        # f may sum a linear constraint in another order, so keep a rounding away.
        self._sums = [
            _sums(constraint, rows, x) for constraint, rows in self._constraints
        ]

    @quiet
    def check_start(self, x: Array) -> Array:
        """x, or the nearest point within if only rounding puts it beyond a limit."""
        for constraint, rows in self._constraints:
            miss = np.maximum(
                constraint.lower - constraint.at_start,
                constraint.at_start - constraint.upper,
            )
            if (beyond := rows & ~(miss <= 0)).any():
                J: Any = self._jacobian(constraint, x)
                terms = np.abs(constraint.at_start) + abs(J) @ np.abs(x)
                if (beyond := beyond & ~(miss <= 16 * constraint.eps * terms)).any():
                    i = int(beyond.argmax())
                    raise ValueError(
                        f"x0 violates {constraint.entry_name(i)}, which has "
                        f"keep_feasible: {constraint.at_start[i]} is not in "
                        f"[{constraint.lower[i]}, {constraint.upper[i]}]"
                    )
        if (inside := self.retracted(x)) is None:
            self._sums = [None] * len(self._sums)
        return x if inside is None else inside

    @quiet
    def contains(self, x: Array) -> bool:
        return bool((self._gaps(x) >= 0).all())

    @quiet
    def retracted(self, x: Array) -> Array | None:
        """x, or a point near it that is just within. None if none is found.

        What is on a bound stays there, if the others can do without it.
        """
        for count in range(_ROUNDS):
            if ((gaps := self._gaps(x)) >= 0).all():
                return x
            needs = self._needs(x, gaps, 1, 2.0**count)
            move = self._move(x, needs, self._box.inside(x)) if self._box else None
            if move is None and (move := self._move(x, needs)) is None:
                break
            x = self._clipped(x + move)
        return None

    @quiet
    def interior_point(self, x: Array, share: float) -> Array | None:
        """A point near x that lies this share of the lengths within every limit."""
        for _ in range(_ROUNDS):
            gaps = self._gaps(x)
            room = share * (abs(self._gradients_at(x)) @ self._lengths(x))
            if (gaps > 0.5 * room).all():
                return x
            if (move := self._move(x, room - gaps)) is None:
                share *= 0.1
            else:
                x = self._clipped(x + move)
        return None

    @quiet
    def nodes(self, x: Array, eps: float) -> list[Array]:
        """x + u, x + 2u... within, and enough of them to find f(x) to about `eps`.

        There are none if no such line is found.
        """
        gaps, count = self._gaps(x), 1
        needs = self._needs(x, gaps, count, 1.0)
        for _ in range(_ROUNDS):
            if (move := self._move(x, needs)) is None:
                break
            share = min(max(np.abs(move / self._lengths(x)).max(), eps), 0.5)
            enough = min(math.ceil(math.log(100 * eps, share)), _MOST_NODES)
            if enough > count:
                count = enough
                needs = np.maximum(needs, self._needs(x, gaps, count, 1.0))
                continue
            nodes = [self._clipped(x + k * move) for k in range(1, count + 1)]
            lack = np.max([-self._gaps(z) / k for k, z in enumerate(nodes, 1)], axis=0)
            if (lack <= 0).all():
                return nodes
            more = self._gradients @ move + 2 * lack + self._rounding(x)
            needs = np.where(lack <= 0, needs, np.maximum(needs, more))
        return []

    def is_near(self, x: Array, share: float) -> bool:
        """Whether a move of this share of the lengths can reach a limit."""
        return bool(self._near(x, share)[self._of_rows].any())

    def frame(self, x: Array, share: float) -> tuple[Array, int]:
        """Orthonormal rows, in the lengths, and how many of the first cross the limits
        that are so near. They leave out the variables that are as near a bound.
        """
        near = self._near(x, share)
        G = scaled(self._gradients_at(x), np.ones(near.size), self._lengths(x))
        free = (self._moving > 0) & (abs(G[near & ~self._of_rows]).sum(axis=0) == 0)
        G = unit_rows(G[near & self._of_rows][:, free])
        _, values, basis = np.linalg.svd(compressed(G))
        return basis @ np.eye(x.size)[free], int((values > share).sum())

    def _near(self, x: Array, share: float) -> Mask:
        near: Mask = self._gaps(x) <= share * (
            abs(self._gradients_at(x)) @ self._lengths(x)
        )
        return near

    def _clipped(self, x: Array) -> Array:
        return self._box.clip(x) if self._box else x

    def _gaps(self, x: Array) -> Array:
        values, margins = [np.zeros(0)], [np.zeros(0)]
        for (constraint, rows), sums in zip(self._constraints, self._sums, strict=True):
            values.append(constraint.value(x)[rows])
            margins.append(np.zeros(values[-1].size) if sums is None else sums @ abs(x))
        if self._box:
            values.append(x)
            margins.append(np.zeros(x.size))
        value, margin = (np.concatenate(e)[self._index] for e in (values, margins))
        gaps: Array = self._sign * (value - self._limit) - margin
        return gaps

    def _rounding(self, x: Array) -> Array:
        eps = max((constraint.eps for constraint, _ in self._constraints), default=EPS)
        rounding: Array = eps * (abs(self._gradients) @ np.abs(x) + np.abs(self._limit))
        return rounding

    def _needs(self, x: Array, gaps: Array, count: int, roundings: float) -> Array:
        """What a move must add to each gap, if it is to be made `count` times."""
        self._gradients_at(x)
        over = roundings * self._rounding(x) - _BEYOND * gaps
        return np.where(gaps < 0, over, -gaps / count)

    def _move(self, x: Array, needs: Array, moving: Any = True) -> Array | None:
        unit = self._lengths(x) * self._moving * moving
        G = scaled(self._gradients, np.ones(needs.size), unit)
        move = least_move(G, needs, self._of_rows)
        return None if move is None else move * unit

    def _gradients_at(self, x: Array) -> Any:
        if not (np.abs(x - self._at) <= _STALE * self._lengths(x)).all():
            parts = [
                sparse.csr_array(self._jacobian(constraint, x))[np.flatnonzero(rows)]
                for constraint, rows in self._constraints
            ]
            parts.append(sparse.eye_array(x.size, format="csr"))
            whole = sparse.vstack(parts, "csr")[self._index]
            self._at, self._gradients = (
                x.copy(),
                scaled(whole, self._sign, self._moving),
            )
        return self._gradients

    def _jacobian(self, constraint: Constraint, x: Array) -> Any:
        if constraint.has_jacobian:
            return constraint.jacobian(x)
        index, here = movable(self._box, x.size), constraint.value(x)
        h = constraint.eps**0.5 * self._lengths(x)
        nodes = FORWARD.nodes(x, index, h[index], self._box)
        function = VectorFunction(x.size, None, [constraint])
        slopes = function.along_axes(x, here, index, nodes)[0] / (
            nodes - x[index, None]
        )
        return (
            sparse.csr_array(slopes.T) @ sparse.eye_array(x.size, format="csr")[index]
        )


def keep_feasible_region(
    constraints: Sequence[Constraint], box: Box | None, scaling: Scaling
) -> FeasibleRegion | None:
    kept = [constraint.keep_feasible for constraint in constraints]
    return (
        FeasibleRegion(constraints, kept, box, scaling)
        if any(map(np.any, kept))
        else None
    )


def _sums(constraint: Constraint, rows: Mask, x: Array) -> Any:
    """Times |x|, the rounding of each linear constraint that has several terms."""
    if not constraint.linear:
        return None
    A: Any = abs(sparse.csr_array(constraint.jacobian(x))[np.flatnonzero(rows)])
    several = (A != 0).sum(axis=1) > 1
    sums = scaled(A, 2 * EPS * several, np.ones(x.size))
    return as_dense(sums) if x.size <= _DENSE_ORDER else sums
