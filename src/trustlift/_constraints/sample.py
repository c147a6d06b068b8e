"""f and the constraints at one point. Each is differenced alone, never their sum."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.intervals import FORWARD, movable, moved
from .._derivatives.noise import irregular
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.checks import quiet
from .._linalg.lazy import lazy
from .._linalg.matrices import Matrix, as_dense
from .._linalg.types import EPS, Array, Index
from .forms import Block

# Up to this n, and so many entries of the Jacobian, all is dense. Empirical.
_DENSE_ORDER, _DENSE_ENTRIES = 100, 10**6
_SHRUNK = 10.0  # x has left its start once it is this many times smaller
_STAYS, _ALL_BUT_ZERO = 0.3, 1e-4  # shares of a variable's value, and of its start


class Rows:
    """The blocks, stacked: `lower` ≤ c(x) ≤ `upper`.

    Attributes
    ----------
    sighted, exact
        Whether all first derivatives are given, and all second ones too.
    size
        How much each row changes as the variables change by their `scale`.
    """

    def __init__(self, objective: Objective, blocks: list[Block]) -> None:
        self.objective, self.blocks = objective, blocks
        self.lower = np.concatenate([block.lower for block in blocks])
        self.upper = np.concatenate([block.upper for block in blocks])
        self._ends = np.cumsum([block.lower.size for block in blocks])
        n, m = objective.calls.n, self.lower.size
        self.dense = n <= _DENSE_ORDER and m * n <= _DENSE_ENTRIES
        self.sighted = objective.calls.has_gradient and all(
            b.has_jacobian for b in blocks
        )
        self.exact = (
            self.sighted and objective.exact and all(b.has_hessian for b in blocks)
        )
        self.size, self._shrunk = np.ones(m), 1.0
        self._own, self._x = np.ones(n), objective.sizes.x0

    @property
    def precision(self) -> float:
        return max(block.eps for block in self.blocks)

    def scale(self, x: Array) -> Array:
        """The size of each variable. It leaves a far start behind."""
        return self.objective.sizes.typical(x, np.minimum(self._own, self._shrunk))

    def arrive(self, x: Array) -> None:
        """One step nearer to 0 does not show that x belongs there. That takes all
        of x, or a variable that stays at a value which is not all but 0.
        """
        shares = np.abs(x) / self.objective.sizes.typical(x)
        self._shrunk = min(max(_SHRUNK * float(shares.max()), self._shrunk / 3), 1.0)
        stays = (np.abs(x - self._x) < _STAYS * np.abs(x)) & (shares > _ALL_BUT_ZERO)
        own = np.where(stays, self._own / 3, self._own)
        self._own, self._x = np.minimum(np.maximum(own, _SHRUNK * shares), 1.0), x

    def split(self, v: Array) -> list[Array]:
        return np.split(v, self._ends[:-1])

    def values(self, x: Array) -> Array:
        return np.concatenate([block.value(x) for block in self.blocks])

    @quiet
    def beyond(self, c: Array) -> Array:
        """How far each value lies above its upper limit, or below its lower."""
        excess: Array = c - np.minimum(np.maximum(c, self.lower), self.upper)
        return excess

    def name(self, row: int) -> str:
        k = int(np.searchsorted(self._ends, row, "right"))
        block = self.blocks[k]
        within = row - self._ends[k] + block.lower.size
        return f"row {within} of {block.name}" if block.lower.size > 1 else block.name


class Sample:
    """Nothing here depends on the multipliers, so it outlasts their updates."""

    def __init__(self, rows: Rows, x: Array) -> None:
        self._rows, self.x = rows, x
        self.point = Point(rows.objective, x)
        self._jacobians: dict[bool, Matrix] = {}

    @lazy
    def c(self) -> Array:
        return self._rows.values(self.x)

    def gradient(self, careful: bool) -> Array:
        point = self.point.refined() if careful else self.point
        gradient, self.point = point.g, point
        return gradient

    def jacobian(self, careful: bool) -> Matrix:
        """Dense if the problem is, or else sparse."""
        rows, known = self._rows, self._jacobians
        careful = careful or rows.sighted or True in known
        if careful not in known:
            each = zip(
                rows.blocks, rows.split(self.c), rows.split(rows.size), strict=True
            )
            parts: Any = [
                block.jacobian(self.x)
                if block.has_jacobian
                else self._differences(block, c, size, careful)
                for block, c, size in each
            ]
            if rows.dense:
                known[careful] = np.concatenate([as_dense(part) for part in parts])
            else:
                parts = [sparse.csr_array(part) for part in parts]
                known[careful] = (
                    parts[0]
                    if len(parts) == 1
                    else sparse.csr_array(sparse.vstack(parts))
                )
        return known[careful]

    @quiet
    def slope(self, v: Array, careful: bool) -> Array:
        """The gradient of the Lagrangian, f + vᵀc."""
        gradient: Array = self.gradient(careful) + v @ self.jacobian(careful)
        return gradient

    def terms(self, v: Array) -> Iterator[tuple[str, Point]]:
        """f and each vᵀc that has curvature, as functions with their own Hessians.

        Each comes with the words that follow `jac` in a message about it.
        """
        yield "", self.point
        for block, weights in zip(self._rows.blocks, self._rows.split(v), strict=True):
            if not block.linear and weights.any():
                yield (
                    f" of {block.name}",
                    self._weighted(block, weights, self.point.careful),
                )

    def _weighted(
        self,
        block: Block,
        weights: Array,
        careful: bool,
        seen: dict[bytes, Array] | None = None,
    ) -> Point:
        outer = self._rows.objective

        def value(x: Array) -> float:
            c = block.value(x)
            if seen is not None:
                seen[x.tobytes()] = c
            return float(weights @ c)

        def gradient(x: Array) -> Any:
            return weights @ block.jacobian(x)

        jac = gradient if block.has_jacobian else None
        hess = partial(block.hessian, v=weights) if block.has_hessian else None
        objective = Objective(
            value, outer.sizes.x0, (), jac, hess, None, False, outer.box
        )
        objective.sizes = outer.sizes
        objective.calls.f_eps = objective.calls.g_eps = block.eps
        return Point(objective, self.x, careful)

    @quiet
    def _differences(
        self, block: Block, c: Array, size: Array, careful: bool
    ) -> Matrix:
        """With care, at the four nodes that suit a mixture of the rows."""
        x, objective = self.x, self._rows.objective
        seen: dict[bytes, Array] = {}
        index: Index = movable(objective.box, x)
        if careful:
            mixture = self._weighted(
                block,
                irregular(c.size) / size,
                True,
                seen if self._rows.dense else None,
            )
            at = mixture.stencil.at
        else:
            h = 2 * block.eps**0.5 * objective.sizes.lengths(x)
            at = FORWARD.nodes(
                x, index, np.maximum(h, 16 * EPS * np.abs(x))[index], objective.box
            )
        places, entries = [np.zeros(0, int)] * x.size, [np.zeros(0)] * x.size
        for i, nodes in zip(index, at, strict=True):
            points, t = [moved(x, i, node) for node in nodes], nodes - x[i]
            values = [
                seen[key] if (key := p.tobytes()) in seen else block.value(p)
                for p in points
            ]
            # The slope at x of the polynomial through x and the nodes.
            ratios = t / (t - t[:, None])
            np.fill_diagonal(ratios, 1.0)
            column = ratios.prod(axis=1) / t @ (np.array(values) - c)
            places[i] = np.flatnonzero(column)
            entries[i] = column[places[i]]
        starts = np.cumsum([0, *map(len, places)])
        layout = np.concatenate(entries), np.concatenate(places), starts
        return sparse.csr_array(sparse.csc_array(layout, (c.size, x.size)))
