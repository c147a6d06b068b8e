"""Some of the components of F = (f, c), evaluated together as one vector."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._linalg.checks import MAX_DENSE_ENTRIES
from .._linalg.lazy import lazy
from .._linalg.types import EPS, Array, Index
from .constraints import Constraint
from .differences.intervals import moved
from .objective import Objective

if TYPE_CHECKING:
    from .point import Point

_ONE = np.ones(1)
_BATCH_ENTRIES = 10**6  # of points and their values are held at a time


class VectorFunction:
    """The `objective`, unless that is None, and then the `constraints`.

    Attributes
    ----------
    components
        The place in F of each entry of the vector.
    """

    def __init__(
        self, n: int, objective: Objective | None, constraints: Sequence[Constraint]
    ) -> None:
        self.n, self.objective = n, objective
        self.constraints = sorted(constraints, key=lambda each: bool(each.colouring))
        self._coloured = [each for each in self.constraints if each.colouring]
        places = [np.arange(c.rows.start, c.rows.stop) + 1 for c in self.constraints]
        self.components: Index = np.concatenate([np.arange(bool(objective)), *places])
        self.size = self.components.size
        self._batch = max(_BATCH_ENTRIES // (n + self.size), 16)

    @property
    def eps(self) -> float:
        """The precision of the coarsest values so far."""
        return self._coarsest(self.objective.f_eps if self.objective else EPS)

    @property
    def gradient_eps(self) -> float:
        return self._coarsest(self.objective.g_eps if self.objective else EPS)

    def _coarsest(self, eps: float) -> float:
        for each in self.constraints:
            eps = max(eps, each.eps)
        return eps

    def at(self, point: "Point") -> Array:
        """The values that a point holds."""
        if not self.constraints:
            return np.array([point.f])
        return np.append(point.f, point.c)[self.components]

    def weights(self, y: Array) -> Array:
        """Those of its entries in the Lagrangian, f + yᵀc."""
        return np.concatenate([_ONE, y])[self.components]

    def gradient_at(self, point: "Point", y: Array) -> Array:
        """Of its part of the Lagrangian, from the derivatives that a point holds."""
        if not self.constraints:
            return point.g
        weights = moved(np.zeros(y.size + 1), self.components, self.weights(y))
        gradient: Array = weights[0] * point.g + point.J.T @ weights[1:]
        return gradient

    def values(self, points: Iterable[Array]) -> Array:
        """One row for each of `points`, which are given away.

        All functions are called at one point before the next, since programs often
        share the work of the latest point among them.
        """
        if self.objective and not self.constraints:
            return self.objective.values(points)[:, None]

        def of_constraints(x: Array) -> Array:
            return np.concatenate([each.value(x) for each in self.constraints])

        if not self.objective:
            return np.reshape([of_constraints(x) for x in points], (-1, self.size))
        rows: list[Array] = []
        f = self.objective.values(_visiting(points, of_constraints, rows))
        return np.column_stack([f, np.reshape(rows, (-1, self.size - 1))])

    def weighted_values(self, points: Iterable[Array], weights: Array) -> Array:
        """`values` times `weights`, in memory that does not grow with the points."""
        if not self.constraints:
            return self.values(points)[:, 0]
        rest, sums = iter(points), [np.zeros(0)]
        while batch := list(islice(rest, self._batch)):
            sums.append(self.values(batch) @ weights)
        return np.concatenate(sums)

    def gradients(
        self, points: Iterable[Any], y: Array, imaginary: bool = False
    ) -> list[Array]:
        """Of its part of the Lagrangian, at each of `points`."""
        active = [each for each in self.constraints if y[each.rows].any()]
        if self.objective and not active:
            return self.objective.gradients(points, imaginary)

        def of_constraints(x: Array) -> Array:
            terms: Iterable[Any] = (
                y[each.rows] @ each.jacobian(x, imaginary) for each in active
            )
            return np.asarray(sum(terms, np.zeros(self.n)))

        if not self.objective:
            return [of_constraints(x) for x in points]
        sums: list[Array] = []
        visited = _visiting(points, of_constraints, sums)
        of_f = self.objective.gradients(visited, imaginary)
        return [g + rest for g, rest in zip(of_f, sums, strict=True)]

    def along_axes(
        self, x: Array, here: Array, index: Index, nodes: Array
    ) -> list[Any]:
        """The changes from the values `here`, as single variables go to their `nodes`.

        There is a matrix for each column of `nodes`, with a row for each variable of
        `index`. They are sparse if there are colours, or if they would be large.
        """
        if self._coloured:
            return self._by_colours(x, here, index, nodes)
        if self.size == 1 or self.n <= self._batch:
            pairs = zip(index.tolist(), nodes.tolist(), strict=True)
            values = self.values(moved(x, i, t) for i, row in pairs for t in row)
            changes = values.reshape(*nodes.shape, self.size) - here
            return [changes[:, k] for k in range(nodes.shape[1])]
        return [self._in_batches(x, here, index, column) for column in nodes.T]

    def _in_batches(self, x: Array, here: Array, index: Index, nodes: Array) -> Any:
        pieces, entries = [sparse.csr_array((0, self.size))], 0
        for start in range(0, index.size, self._batch):
            batch = slice(start, start + self._batch)
            pairs = zip(index[batch].tolist(), nodes[batch].tolist(), strict=True)
            changes = self.values(moved(x, i, t) for i, t in pairs) - here
            pieces.append(sparse.csr_array(changes))
            entries += pieces[-1].nnz
            if entries * index.size / batch.stop > MAX_DENSE_ENTRIES:  # at this rate
                for constraint in self.constraints:
                    constraint.check_difference_size()
        return sparse.vstack(pieces, "csr")

    def _by_colours(
        self, x: Array, here: Array, index: Index, nodes: Array
    ) -> list[Any]:
        start, blocks = self._uncoloured.size, []
        if start:
            blocks.append(self._uncoloured.along_axes(x, here[:start], index, nodes))
        for each in self._coloured:
            assert each.colouring is not None
            own, start = here[start : start + each.lower.size], start + each.lower.size
            changes = each.colouring.changes
            blocks.append([changes(each.value, x, own, index, to) for to in nodes.T])
        return [
            sparse.hstack([sparse.csr_array(part) for part in parts], "csr")
            for parts in zip(*blocks, strict=True)
        ]

    @lazy
    def _uncoloured(self) -> "VectorFunction":
        plain = [each for each in self.constraints if not each.colouring]
        return VectorFunction(self.n, self.objective, plain)


def _visiting(
    points: Iterable[Array], function: Callable[[Array], Array], results: list[Array]
) -> Iterator[Array]:
    """Pass `points` on, each as soon as `function` has added its result for it."""

    def visit(x: Array) -> Array:
        results.append(function(x))
        return x

    return map(visit, points)  # a generator would mangle a user's StopIteration
