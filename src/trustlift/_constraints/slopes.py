"""First derivatives. Whatever is missing is differenced, all at the same points."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.from_values import ValueDifferences
from .._derivatives.intervals import FORWARD, Pattern, movable, moved
from .._derivatives.noise import irregular
from .._linalg.checks import NonFiniteError
from .._linalg.matrices import as_dense
from .._linalg.types import EPS, Array, Index
from .problem import Problem, Sample
from .scale import Scale

_KEPT = 10**6  # values are remembered, not asked for again, up to so many entries
_ACROSS = Pattern((1, -1), (1, 2))
_UNSEEN = 1e-4  # a length is too short if it changes no function by this share


class Blind:
    """The functions that lack a derivative, as one vector and as a weighted sum.

    The vector is (f, c), with zeros for the functions that are left out.
    """

    def __init__(self, problem: Problem, of_f: bool, of_blocks: list[bool]) -> None:
        self._problem, self._of_f = problem, of_f
        each = zip(problem.blocks, problem.parts, of_blocks, strict=True)
        self._blocks = [(block, part) for block, part, chosen in each if chosen]
        self.n, self.f_eps = problem.n, problem.eps
        self.weights = np.ones(problem.m + 1)
        self.chosen = np.repeat(
            [of_f, *of_blocks], [1, *(b.lower.size for b in problem.blocks)]
        )
        self.seen: dict[bytes, Array] | None = None

    def __bool__(self) -> bool:
        return self._of_f or bool(self._blocks)

    def known(self, sample: Sample) -> Array:
        return np.where(self.chosen, np.append(sample.f, sample.c), 0.0)

    def vectors(self, points: list[Array]) -> Array:
        """One row for each of `points`, which are given away."""
        found = np.zeros((len(points), self.weights.size))
        if self.seen is not None:
            keys = [x.tobytes() for x in points]
            if all(key in self.seen for key in keys):
                return np.reshape([self.seen[key] for key in keys], found.shape)
            self.seen.update(zip(keys, found, strict=True))
        for block, part in self._blocks if points else ():
            found[:, 1:][:, part] = [block.value(x) for x in points]
        if self._of_f:
            found[:, 0] = self._problem.calls.values(points)
        return found

    def values(self, points: Iterable[Array]) -> Array:
        rest, sums = iter(points), [np.zeros(0)]
        while batch := [x for _, x in zip(range(self.batch), rest, strict=False)]:
            sums.append(self.vectors(batch) @ self.weights)
        return np.concatenate(sums)

    @property
    def batch(self) -> int:
        """So many points at a time keep the memory linear."""
        return max(_KEPT // (self.n + self.weights.size), 16)


class Slopes:
    """Gives samples their g and J.

    Attributes
    ----------
    careful
        Whether differences are of the fourth order, with every interval checked.
    steps
        The intervals of the latest such differences.
    """

    def __init__(self, problem: Problem, scale: Scale) -> None:
        self._problem, self._scale, self.careful = problem, scale, False
        missing = [not block.has_jacobian for block in problem.blocks]
        self._blind = Blind(problem, not problem.calls.has_gradient, missing)
        self._checked = ValueDifferences(self._blind, scale, problem.box)
        self.steps: Array | None = None

    def add_to(self, sample: Sample, careful: bool = False) -> None:
        problem, careful = self._problem, careful or self.careful
        if sample.has_slopes and (sample.careful or not careful):
            return
        g, parts = self._given(sample)
        if self._blind:
            rest = self._with_care(sample) if careful else self._forward(sample)
            g, parts = self._merged(g, parts, rest)
        assert g is not None
        J = problem.stack(parts)
        if not _is_finite(g, J):
            if not (careful or problem.sighted):  # a wall may be on one side only
                return self.add_to(sample, careful=True)
            g, J = self._mended(sample, g, J)
        sample.take(g, J, careful or problem.sighted)

    def can_add_to(self, sample: Sample) -> bool:
        """Do so, unless a value or a slope there is not finite."""
        if sample.is_finite:
            with suppress(NonFiniteError):
                self.add_to(sample)
        return sample.has_slopes

    def sharpen(self) -> bool:
        """Be careful from now on; say whether that is news."""
        rough, self.careful = not (self.careful or self._problem.sighted), True
        return rough

    def _given(self, sample: Sample) -> tuple[Array | None, list[Any]]:
        problem, x = self._problem, sample.x
        g = sample.point.given_gradient if problem.calls.has_gradient else None
        return g, [b.jacobian(x) if b.has_jacobian else None for b in problem.blocks]

    def _merged(
        self, g: Array | None, parts: list[Any], columns: Any
    ) -> tuple[Array, list[Any]]:
        if g is None:
            g = as_dense(columns[:1])[0]
        return g, [
            columns[rows.start + 1 : rows.stop + 1] if part is None else part
            for part, rows in zip(parts, self._problem.parts, strict=True)
        ]

    def _forward(self, sample: Sample) -> Any:
        """A start near 0 may be no size at all. Then its variable tries its reach."""
        x, scale = sample.x, self._scale
        lengths, index = scale.lengths(x), movable(self._problem.box, x)
        columns = self._chords(self._blind, sample, lengths, index, FORWARD)
        if not scale.measured and (short := lengths < scale.reach(x)).any():
            size = abs(columns)
            terms = np.abs(self._blind.known(sample)) + size @ lengths
            shares = size.T @ np.where(terms > 0, 1 / terms, 0.0) * lengths
            if (short := short & (shares < _UNSEEN)).any():
                lengths = np.where(short, scale.reach(x), lengths)
                columns = self._chords(self._blind, sample, lengths, index, FORWARD)
        return columns

    def _chords(
        self,
        blind: Blind,
        sample: Sample,
        lengths: Array,
        index: Index,
        pattern: Pattern,
    ) -> Any:
        x, box = sample.x, self._problem.box
        h = np.maximum(self._problem.eps**0.5 * lengths, 16 * EPS * np.abs(x))
        return _columns(blind, sample, index, pattern.nodes(x, index, h[index], box))

    def _with_care(self, sample: Sample) -> Any:
        """At the four nodes a variable that suit a mixture of all the functions."""
        blind, scale, x = self._blind, self._scale, sample.x
        sizes = np.concatenate([[scale.force], scale.unit[x.size :]])
        blind.weights, blind.f_eps = irregular(sizes.size) / sizes, self._problem.eps
        blind.seen = {} if x.size <= blind.batch else None
        value = float(blind.known(sample) @ blind.weights)

        @cache
        def noise() -> float:
            """Of each function apart, or a smooth one would hide another's steps."""
            each = self._problem.measure_noise(sample, scale.lengths(x)) * blind.chosen
            slack = np.append(0.0, sample.slack)
            rough = self._problem.eps**0.75 * (
                np.abs(blind.known(sample)) + sizes + slack
            )
            self.careful |= bool((each > rough).any())
            return max(float(each @ blind.weights), EPS * abs(value))

        try:
            stencil = self._checked.stencil(x, value, noise, True)
            self.steps = moved(scale.lengths(x), stencil.variables, stencil.steps(x))
            return _columns(blind, sample, stencil.variables, stencil.at)
        finally:
            blind.seen = None

    def _mended(self, sample: Sample, g: Array, J: Any) -> tuple[Array, Any]:
        """On a bound or at 0 a slope may not exist, as for √x. A chord replaces it."""
        problem, x = self._problem, sample.x
        broken = ~np.isfinite(g + np.ones(problem.m) @ J)
        sample.chords = broken
        inside = (x != 0) & (problem.box.inside(x) if problem.box else True)
        if not (broken & inside).any():
            everything = Blind(problem, True, [True] * len(problem.blocks))
            index = np.intersect1d(movable(problem.box, x), np.flatnonzero(broken))
            chords = self._chords(
                everything, sample, self._scale.lengths(x), index, _ACROSS
            )
            chord, parts = self._merged(None, [None] * len(problem.blocks), chords)
            g, J = np.where(np.isfinite(g), g, chord), sparse.csr_array(J, copy=True)
            J.data[broken[J.indices]] = 0.0
            J = problem.stack([J + sparse.csr_array(problem.stack(parts))])
        if not np.isfinite(g).all():
            raise NonFiniteError("the gradient")
        if not _is_finite(g, J):
            raise NonFiniteError("the Jacobian of the constraints")
        return g, J


def _is_finite(g: Array, J: Any) -> bool:
    entries = J if isinstance(J, np.ndarray) else J.data
    return bool(np.isfinite(g).all() and np.isfinite(entries).all())


def _columns(blind: Blind, sample: Sample, index: Index, at: Array) -> Any:
    """The slopes at x of the polynomials through x and each variable's nodes."""
    x, centre, width = sample.x, blind.known(sample), at.shape[1]
    t = at - x[index, None]
    ratios = t[:, None, :] / (t[:, None, :] - t[:, :, None])
    ratios[:, range(width), range(width)] = 1.0
    weights, pieces = ratios.prod(axis=2) / t, []
    whole = x.size <= blind.batch
    count = x.size if whole else max(blind.batch // width, 1)
    for first in range(0, max(index.size, 1), count):
        some = slice(first, first + count)
        nodes = zip(index[some].tolist(), at[some].tolist(), strict=True)
        rises = (
            blind.vectors([moved(x, i, t) for i, row in nodes for t in row]) - centre
        )
        rises = rises.reshape(-1, width, centre.size)
        piece = np.einsum("ik,ikm->im", weights[some], rises)
        if whole:
            return moved(np.zeros((x.size, centre.size)), index, piece).T
        pieces.append(sparse.coo_array(piece))
    found: Any = sparse.vstack(pieces, "coo")
    places = found.col, index[found.row]
    return sparse.csr_array((found.data, places), (centre.size, x.size))
