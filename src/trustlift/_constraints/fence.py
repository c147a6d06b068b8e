"""Keep f from being called beyond the rows that have `keep_feasible`.

A trial beyond the fence is moved just inside it. `fenced` deals with differences.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.intervals import FORWARD, movable, moved
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.least_move import least_move
from .._linalg.matrices import as_dense, compressed, scaled, unit_rows
from .._linalg.types import EPS, Array, Mask
from .forms import Block

_BEYOND = 1.1  # a move into the fence goes so many times the way to it
_STALE = 1e-3  # slopes are taken again after a move of this share of the lengths
_ROUNDS, _MOST_NODES, _DENSE_ORDER = 20, 5, 100


class Fence:
    """The bounds, and the `chosen` rows of each block. Each finite limit has a gap.

    Attributes
    ----------
    lengths
        The units in which moves are least.
    """

    def __init__(
        self, blocks: list[Block], chosen: list[Mask], box: Box | None, x: Array
    ) -> None:
        pairs = zip(blocks, chosen, strict=True)
        self._blocks = [(block, rows) for block, rows in pairs if rows.any()]
        self._box, self.lengths = box, np.where(x, np.abs(x), 1.0)
        ends: list[Any] = [(b.lower[rows], b.upper[rows]) for b, rows in self._blocks]
        self._moving = np.ones(x.size)
        if box:
            self._moving[box.lower == box.upper] = 0.0
            ends.append(tuple(np.where(self._moving, e, np.inf) for e in box))
        limits = np.concatenate(ends or [np.zeros((2, 0))], axis=1)
        side, self._index = np.nonzero(np.isfinite(limits))
        self._sign, self._limit = np.where(side, -1.0, 1.0), limits[side, self._index]
        self._of_rows = self._index < limits.shape[1] - x.size * bool(box)
        self._at, self._slopes = np.full(x.size, math.inf), sparse.csr_array((0, 0))
        # f may add up a linear row in another order, so that row keeps a rounding away.
        self._sums = [_sums(block, rows, x) for block, rows in self._blocks]

    @quiet
    def check_start(self, x: Array) -> Array:
        """x, or the nearest point within if only rounding puts it beyond a limit."""
        for block, rows in self._blocks:
            miss = np.maximum(block.lower - block.first, block.first - block.upper)
            if (beyond := rows & ~(miss <= 0)).any():
                J: Any = self._jacobian(block, x)
                terms = np.abs(block.first) + abs(J) @ np.abs(x)
                if (beyond := beyond & ~(miss <= 16 * block.eps * terms)).any():
                    i = int(beyond.argmax())
                    raise ValueError(
                        f"x0 violates {block.row_name(i)}, which has keep_feasible: "
                        f"{block.first[i]} is not in [{block.lower[i]}, "
                        f"{block.upper[i]}]"
                    )
        if (inside := self.retracted(x)) is None:
            self._sums = [None] * len(self._sums)
        return x if inside is None else inside

    @quiet
    def holds(self, x: Array) -> bool:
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
    def deeper(self, x: Array, share: float) -> Array | None:
        """A point near x that lies this share of the lengths within every limit."""
        for _ in range(_ROUNDS):
            gaps = self._gaps(x)
            room = share * (abs(self._slopes_at(x)) @ self.lengths)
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
            share = min(max(np.abs(move / self.lengths).max(), eps), 0.5)
            enough = min(math.ceil(math.log(100 * eps, share)), _MOST_NODES)
            if enough > count:
                count = enough
                needs = np.maximum(needs, self._needs(x, gaps, count, 1.0))
                continue
            nodes = [self._clipped(x + k * move) for k in range(1, count + 1)]
            lack = np.max([-self._gaps(z) / k for k, z in enumerate(nodes, 1)], axis=0)
            if (lack <= 0).all():
                return nodes
            more = self._slopes @ move + 2 * lack + self._rounding(x)
            needs = np.where(lack <= 0, needs, np.maximum(needs, more))
        return []

    def is_near(self, x: Array, share: float) -> bool:
        """Whether a move of this share of the lengths can reach a row's limit."""
        return bool(self._near(x, share)[self._of_rows].any())

    def frame(self, x: Array, share: float) -> tuple[Array, int]:
        """Orthonormal rows, in the lengths, and how many of the first cross the limits
        that are so near. They leave out the variables that are as near a bound.
        """
        near = self._near(x, share)
        G = scaled(self._slopes_at(x), np.ones(near.size), self.lengths)
        free = (self._moving > 0) & (abs(G[near & ~self._of_rows]).sum(axis=0) == 0)
        G = unit_rows(G[near & self._of_rows][:, free])
        _, values, basis = np.linalg.svd(compressed(G))
        return basis @ np.eye(x.size)[free], int((values > share).sum())

    def _near(self, x: Array, share: float) -> Mask:
        near: Mask = self._gaps(x) <= share * (abs(self._slopes_at(x)) @ self.lengths)
        return near

    def _clipped(self, x: Array) -> Array:
        return self._box.clip(x) if self._box else x

    def _gaps(self, x: Array) -> Array:
        values, margins = [np.zeros(0)], [np.zeros(0)]
        for (block, rows), sums in zip(self._blocks, self._sums, strict=True):
            values.append(block.value(x)[rows])
            margins.append(np.zeros(values[-1].size) if sums is None else sums @ abs(x))
        if self._box:
            values.append(x)
            margins.append(np.zeros(x.size))
        value, margin = (np.concatenate(e)[self._index] for e in (values, margins))
        gaps: Array = self._sign * (value - self._limit) - margin
        return gaps

    def _rounding(self, x: Array) -> Array:
        eps = max((block.eps for block, _ in self._blocks), default=EPS)
        rounding: Array = eps * (abs(self._slopes) @ np.abs(x) + np.abs(self._limit))
        return rounding

    def _needs(self, x: Array, gaps: Array, count: int, roundings: float) -> Array:
        """What a move must add to each gap, if it is to be made `count` times."""
        self._slopes_at(x)
        over = roundings * self._rounding(x) - _BEYOND * gaps
        return np.where(gaps < 0, over, -gaps / count)

    def _move(self, x: Array, needs: Array, moving: Any = True) -> Array | None:
        unit = self.lengths * self._moving * moving
        G = scaled(self._slopes, np.ones(needs.size), unit)
        move = least_move(G, needs, self._of_rows)
        return None if move is None else move * unit

    def _slopes_at(self, x: Array) -> Any:
        if not (np.abs(x - self._at) <= _STALE * self.lengths).all():
            parts = [
                sparse.csr_array(self._jacobian(block, x))[np.flatnonzero(rows)]
                for block, rows in self._blocks
            ]
            parts.append(sparse.eye_array(x.size, format="csr"))
            whole = sparse.vstack(parts, "csr")[self._index]
            self._at, self._slopes = x.copy(), scaled(whole, self._sign, self._moving)
        return self._slopes

    def _jacobian(self, block: Block, x: Array) -> Any:
        if block.has_jacobian:
            return block.jacobian(x)
        index, here = movable(self._box, x), block.value(x)
        h = block.eps**0.5 * np.maximum(self.lengths, np.abs(x))
        to = FORWARD.nodes(x, index, h[index], self._box)[:, 0]
        if block.colours:
            rises = block.colours.rises(block.value, x, here, index, to)
        else:
            block.check_difference_size()
            rises = np.zeros((here.size, x.size))
            for i, t in zip(index, to, strict=True):
                rises[:, i] = block.value(moved(x, i, t)) - here
        runs = moved(np.ones(x.size), index, to - x[index])
        return scaled(rises, np.ones(here.size), 1 / runs)


def fence_of(blocks: list[Block], box: Box | None, x: Array) -> Fence | None:
    kept = [block.kept for block in blocks]
    for block in blocks:
        if block.kept.any() and not (block.has_jacobian or block.colours):
            block.check_difference_size()
    return Fence(blocks, kept, box, x) if any(rows.any() for rows in kept) else None


def _sums(block: Block, rows: Mask, x: Array) -> Any:
    """Times |x|, the rounding of each linear row that has several terms."""
    if not block.linear:
        return None
    A: Any = abs(sparse.csr_array(block.jacobian(x))[np.flatnonzero(rows)])
    several = (A != 0).sum(axis=1) > 1
    sums = scaled(A, 2 * EPS * several, np.ones(x.size))
    return as_dense(sums) if x.size <= _DENSE_ORDER else sums
