"""The functions that lack a derivative, and their values along the axes."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.from_values import ValueDifferences
from .._derivatives.intervals import moved
from .._linalg.checks import MAX_DENSE_ENTRIES
from .._linalg.matrices import as_dense, scaled
from .._linalg.types import Array, Index
from .forms import Block
from .problem import Problem, Sample
from .scale import Scale

_KEPT = 10**6  # values are remembered, not asked for again, up to so many entries


class Blind:
    """Some of the functions, as one vector and as a weighted sum.

    The vector is (f, c), with zeros for the functions that are left out.

    Attributes
    ----------
    coloured
        Those of its blocks whose variables move many at a time, with their rows in c.
    """

    def __init__(self, problem: Problem, of_f: bool, of_blocks: list[bool]) -> None:
        self._problem, self._of_f = problem, of_f
        each = zip(problem.blocks, problem.parts, of_blocks, strict=True)
        self._blocks = [(block, part) for block, part, chosen in each if chosen]
        self.coloured = [each for each in self._blocks if each[0].colours]
        self.n, self.f_eps, self.least = problem.n, problem.eps, problem.calls.least
        self.weights = np.ones(problem.m + 1)
        self.chosen = np.repeat(
            [of_f, *of_blocks], [1, *(b.lower.size for b in problem.blocks)]
        )
        self.seen: dict[tuple[str, bytes], Array] | None = None
        self._plain = self
        if self.coloured:
            pairs = zip(of_blocks, problem.blocks, strict=True)
            self._plain = Blind(problem, of_f, [a and not b.colours for a, b in pairs])

    def __bool__(self) -> bool:
        return self._of_f or bool(self._blocks)

    @property
    def batch(self) -> int:
        """So many points at a time keep the memory linear."""
        return max(_KEPT // (self.n + self.weights.size), 16)

    def remember(self, wanted: bool) -> None:
        self.seen = {} if wanted else None
        if self._plain and self.n > self.batch:
            self._plain.seen = None
        else:
            self._plain.seen = self.seen

    def known(self, sample: Sample) -> Array:
        return np.where(self.chosen, np.append(sample.f, sample.c), 0.0)

    def vectors(self, points: list[Array]) -> Array:
        """One row for each of `points`, which are given away.

        All functions are called at one point before the next, since programs often
        share the work of the latest point among them.
        """
        found = np.zeros((len(points), self.weights.size))
        if self.seen is not None:
            keys = [("", x.tobytes()) for x in points]
            if all(key in self.seen for key in keys):
                return np.reshape([self.seen[key] for key in keys], found.shape)
            self.seen.update(zip(keys, found, strict=True))

        def with_rows(k: int) -> Array:
            for block, part in self._blocks:
                found[k, 1:][part] = block.value(points[k])
            return points[k]

        visits = map(with_rows, range(len(points)))
        if self._of_f:
            found[:, 0] = self._problem.calls.values(visits)
        else:
            list(visits)
        return found

    def values(self, points: Iterable[Array]) -> Array:
        rest, sums = iter(points), [np.zeros(0)]
        while batch := [x for _, x in zip(range(self.batch), rest, strict=False)]:
            sums.append(self.vectors(batch) @ self.weights)
        return np.concatenate(sums)

    def rises(self, x: Array, here: Array, index: Index, to: Array) -> Any:
        """Column j is the change of the vector as xⱼ alone goes `to` its value.

        The matrix is dense if that takes little memory.
        """
        plain, whole = self._plain, x.size <= self.batch
        pieces, shape = [], (here.size, x.size)
        found: Any = np.zeros(shape) if whole else sparse.csr_array(shape)
        for first in range(0, index.size if plain else 0, self.batch):
            some = slice(first, first + self.batch)
            nodes = zip(index[some].tolist(), to[some].tolist(), strict=True)
            piece = plain.vectors([moved(x, i, t) for i, t in nodes])
            piece = piece - np.where(plain.chosen, here, 0.0)
            if whole:
                found[:, index] = piece.T
            else:
                pieces.append(sparse.coo_array(piece))
                # At this rate, the whole would have so many entries.
                entries = sum(each.nnz for each in pieces) * index.size / some.stop
                if entries > MAX_DENSE_ENTRIES:
                    for block, _ in plain._blocks:
                        block.check_difference_size()
        if pieces:
            stack: Any = sparse.vstack(pieces, "coo")
            found = sparse.csr_array((stack.data, (stack.col, index[stack.row])), shape)
        for block, part in self.coloured:
            assert block.colours is not None
            c = partial(self._rows, block)
            own = block.colours.rises(c, x, here[1:][part], index, to).tocoo()
            places = own.row + part.start + 1, own.col
            own = sparse.csr_array((own.data, places), shape)
            found = found + (as_dense(own) if whole else own)
        return found

    def polynomials(self, sample: Sample, index: Index, at: Array) -> tuple[Any, Any]:
        """The slopes at x of those through x and each variable's row of nodes.

        Also the curvatures of the parabolas through its first two, if it has two.
        """
        x, here, width = sample.x, self.known(sample), at.shape[1]
        rises = [self.rises(x, here, index, to) for to in at.T]
        t, ones = at - x[index, None], np.ones(here.size)

        def combined(weights: Array) -> Any:
            each = (moved(np.zeros(x.size), index, column) for column in weights.T)
            terms = [scaled(A, ones, w) for A, w in zip(rises, each, strict=False)]
            return sum(terms[1:], terms[0])

        ratios = t[:, None, :] / (t[:, None, :] - t[:, :, None])
        ratios[:, range(width), range(width)] = 1.0
        slopes = combined(ratios.prod(axis=2) / t)
        if width < 2:
            return slopes, None
        return slopes, combined(2 / t[:, :2] / (t[:, :2] - t[:, 1::-1]))

    def _rows(self, block: Block, x: Array) -> Array:
        if self.seen is None:
            return block.value(x)
        if (key := (block.name, x.tobytes())) not in self.seen:
            self.seen[key] = block.value(x)
        return self.seen[key]


class SumDifferences(ValueDifferences):
    """Of the weighted sum of `blind`, which colours spare calls too."""

    def __init__(self, blind: Blind, scale: Scale, box: Any) -> None:
        super().__init__(blind, scale, box)
        self._blind = blind
        self._centre: tuple[Array, Array] | None = None

    def stand_at(self, sample: Sample) -> None:
        self._centre = sample.x, self._blind.known(sample)

    def rises(self, x: Array, f: float, index: Index, at: Array) -> Array:
        blind = self._blind
        if not (self._centre and self._centre[0] is x):
            if not blind.coloured:
                return super().rises(x, f, index, at)
            self._centre = x, blind.vectors([x.copy()])[0]
        each = (blind.rises(x, self._centre[1], index, to) for to in at.T)
        return np.transpose([(A.T @ blind.weights)[index] for A in each])
