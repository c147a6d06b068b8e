"""First derivatives. Whatever is missing is differenced, all at the same points."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning

from .._derivatives.intervals import FORWARD, Pattern, movable, moved
from .._derivatives.noise import MARGIN
from .._linalg.blas import irregular
from .._linalg.checks import MAX_DENSE_ENTRIES, NonFiniteError
from .._linalg.matrices import as_dense, scaled
from .._linalg.types import EPS, Array, Index
from .blind import Blind, SumDifferences
from .fenced import gradient_beside
from .problem import Problem, Sample
from .scale import Scale

_ACROSS = Pattern((1, -1), (1, 2))
# All empirical.
_UNSEEN = 1e-4  # a length is too short if it changes no function by this share
_CENTRAL = 0.3  # the interval of a central difference, as a power of the precision
_SPOILT = 0.1  # forward differences will do while their error is this share of a gain


class Slopes:
    """Gives samples their g and J.

    Differences are forward ones at first. The gradients numbered 0, 4, 16, 64... are
    central, and so also show each function's curvature along the axes. That takes the
    bias out of the others, and gives the diagonal of W.

    Attributes
    ----------
    careful
        Whether differences are of the fourth order, with every interval checked.
    ending
        Whether they are so for now, because the next sample may be the last.
    plain
        Whether they are forward ones alone, which seldom straddle a kink.
    steps
        The intervals of the latest careful differences.
    """

    def __init__(
        self, problem: Problem, scale: Scale, replan: Callable[[], None]
    ) -> None:
        """`replan` is called if a block loses its colours."""
        self._problem, self._scale, self._replan = problem, scale, replan
        self.careful = self.ending = self.plain = self._blurred = False
        self.steps: Array | None = None
        self._bends: Any = None
        self._count = self._due = 0
        self._all_blind = not problem.calls.has_gradient and all(
            block.linear or not block.has_jacobian for block in problem.blocks
        )
        self._plan()

    def _plan(self) -> None:
        problem = self._problem
        missing = [not block.has_jacobian for block in problem.blocks]
        self._blind = Blind(problem, not problem.calls.has_gradient, missing)
        self._checked = SumDifferences(self._blind, self._scale, problem.box)

    def diagonal(self, y: Array) -> Array | None:
        """That of W, if differences have shown all its parts.

        They are added in magnitude, or chance would leave some entries near 0.
        """
        if self._bends is None or not self._all_blind:
            return None
        diagonal: Array = abs(self._bends).T @ np.append(1.0, np.abs(y))
        return diagonal

    def follow(self, sample: Sample, y: Array, step: Array, gain: float) -> None:
        """Go central where forward differences would have spoilt a step's `gain`."""
        if self._blind:
            h = self._interval(sample.x, self._scale.lengths(sample.x), 0.5)
            noise = (sample.noise * self._blind.chosen) @ np.abs(np.append(1.0, y))
            self._blurred = noise * (np.abs(step) / h).sum() > _SPOILT * gain

    def add_to(self, sample: Sample, careful: bool = False) -> None:
        problem, careful = self._problem, careful or self.careful
        careful |= self.ending and not sample.has_slopes
        if sample.has_slopes and (sample.careful or not careful):
            return
        if problem.fence:
            problem.fence.lengths = self._scale.lengths(sample.x)
        g, parts = self._given(sample)
        if self._blind:
            rest = self._with_care(sample) if careful else self._quickly(sample)
            g, parts = self._merged(g, parts, rest)
        assert g is not None
        J = problem.stack(parts)
        if not _is_finite(g, J):
            if not (careful or problem.sighted):  # a wall may be on one side only
                self._bends = None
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

    def _quickly(self, sample: Sample) -> Any:
        """A start near 0 may be no size at all. Then its variable tries its reach."""
        x, scale, due = sample.x, self._scale, self._count == self._due
        central = (self._blurred or (due and self._all_blind)) and not self.plain
        self._count += 1
        self._due = max(4 * self._due, 4) if due else self._due
        lengths, index = scale.lengths(x), movable(self._problem.box, x)
        columns = self._columns(sample, lengths, index, central)
        if not scale.measured and (short := lengths < scale.reach(x)).any():
            size = abs(columns)
            terms = np.abs(self._blind.known(sample)) + size @ lengths
            terms[1:][scale.idle_rows(sample, columns[1:])] = 0.0
            shares = size.T @ np.where(terms > 0, 1 / terms, 0.0) * lengths
            if (short := short & (shares < _UNSEEN)).any():
                lengths = np.where(short, scale.reach(x), lengths)
                columns = self._columns(sample, lengths, index, central)
        return columns

    def _columns(
        self, sample: Sample, lengths: Array, index: Index, central: bool
    ) -> Any:
        x, pattern = sample.x, _ACROSS if central else FORWARD
        h = self._interval(x, lengths, _CENTRAL if central else 0.5)
        at = pattern.nodes(x, index, h[index], self._problem.box)
        slopes = self._through(sample, index, at)
        h = _first_moves(x, index, at)
        if central:
            short = np.minimum(self._interval(x, lengths, 0.5), np.abs(h))
            if not self._explains(sample, slopes, np.copysign(short, h)):
                self._bends = None
                return self._columns(sample, lengths, index, False)
        elif not (self.plain or self._bends is None):
            return slopes - scaled(self._bends, np.full(slopes.shape[0], 0.5), h)
        return slopes

    def _explains(self, sample: Sample, slopes: Any, h: Array) -> bool:
        """Whether central slopes predict one short move of all the variables.

        Their intervals are unchecked, and may span a kink or a steep rise.
        """
        if self._bends is None:
            return False
        x, here = sample.x, self._blind.known(sample)
        there = x + h * irregular(x.size) / 1.5
        way, size = there - x, abs(slopes)
        miss = np.abs(self._blind.vectors([there])[0] - here - slopes @ way)
        allowed = MARGIN * self._problem.eps * (np.abs(here) + size @ np.abs(x))
        allowed += (
            0.01 * size @ np.abs(way) + (abs(self._bends) ** 0.5 @ np.abs(way)) ** 2
        )
        return bool((miss <= allowed).all())

    def _interval(self, x: Array, lengths: Array, power: float) -> Array:
        h = np.maximum(self._problem.eps**power * lengths, 16 * EPS * np.abs(x))
        return self._blind.least.raised(h, x, lengths)

    def _through(self, sample: Sample, index: Index, at: Array) -> Any:
        """The slopes from these nodes. Curvatures above the rounding are kept."""
        x, blind = sample.x, self._blind
        slopes, bends = blind.polynomials(sample, index, at)
        if bends is not None:
            terms = np.abs(blind.known(sample)) + abs(slopes) @ np.abs(x)
            least = MARGIN * self._problem.eps * terms + 1e-290
            h = _first_moves(x, index, at)
            clear = abs(scaled(bends, 1 / least, h * h)) > 1
            self._bends = bends * clear if _is_finite(terms, bends) else None
        return slopes

    def _with_care(self, sample: Sample) -> Any:
        """At the four nodes a variable that suit a mixture of all the functions."""
        blind, scale, x = self._blind, self._scale, sample.x
        sizes = np.concatenate([[scale.force], scale.unit[x.size :]])
        blind.weights, blind.f_eps = irregular(sizes.size) / sizes, self._problem.eps
        blind.remember(True)
        self._checked.stand_at(sample)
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
            columns = self._through(sample, stencil.variables, stencil.at)
        finally:
            blind.remember(False)
        if (
            not stencil.clear.all()
            and (beside := self._beside_fence(sample)) is not None
        ):
            return beside
        way = _first_moves(x, stencil.variables, stencil.at)
        if self._drops_colours(sample, columns, way):
            self._plan()
            self._replan()
            return self._with_care(sample)
        return columns

    def _beside_fence(self, sample: Sample) -> Any:
        """The columns, if a fence is so near that it may be why no interval suits."""
        problem, x, fence = self._problem, sample.x, self._problem.fence
        if problem.calls.has_gradient or not fence:
            return None
        if x.size * (x.size + problem.m) > MAX_DENSE_ENTRIES:
            return None
        if not fence.is_near(x, problem.eps ** (1 / 3)):
            return None
        index, self.steps = movable(problem.box, x), None
        h = self._interval(x, fence.lengths, 1 / 3)
        at = _ACROSS.nodes(x, index, h[index], problem.box)
        columns = as_dense(self._blind.polynomials(sample, index, at)[0])
        columns[0] = gradient_beside(fence, problem.calls, x, columns[0])
        return columns

    def _drops_colours(self, sample: Sample, columns: Any, way: Array) -> bool:
        """A pattern that lacks an entry would spoil the slopes, and so `success`."""
        x = sample.x
        for block, part in self._blind.coloured:
            assert block.colours is not None
            J, here = columns[part.start + 1 : part.stop + 1], sample.c[part]
            noise = block.eps * (np.abs(here) + abs(J) @ np.abs(x))
            row = block.colours.incomplete_row(block.value, x, here, J, way, noise)
            if row is not None:
                block.colours = None
                warnings.warn(
                    f"finite_diff_jac_sparsity is ignored, since {block.row_name(row)} "
                    "depends on a variable that it leaves out.",
                    OptimizeWarning,
                    stacklevel=2,
                )
                return True
        return False

    def _mended(self, sample: Sample, g: Array, J: Any) -> tuple[Array, Any]:
        """On a bound or at 0 a slope may not exist, as for √x. A chord replaces it."""
        problem, x = self._problem, sample.x
        broken = ~np.isfinite(g + np.ones(problem.m) @ J)
        sample.chords = broken
        inside = (x != 0) & (problem.box.inside(x) if problem.box else True)
        if not (broken & inside).any():
            everything = Blind(problem, True, [True] * len(problem.blocks))
            index = np.intersect1d(movable(problem.box, x), np.flatnonzero(broken))
            h = self._interval(x, self._scale.lengths(x), 0.5)
            at = _ACROSS.nodes(x, index, h[index], problem.box)
            chords, _ = everything.polynomials(sample, index, at)
            chord, parts = self._merged(None, [None] * len(problem.blocks), chords)
            g, J = np.where(np.isfinite(g), g, chord), sparse.csr_array(J, copy=True)
            J.data[broken[J.indices]] = 0.0
            J = problem.stack([J + sparse.csr_array(problem.stack(parts))])
        if not np.isfinite(g).all():
            raise NonFiniteError("the gradient")
        if not _is_finite(g, J):
            row = int(np.isfinite(abs(J) @ np.ones(x.size)).argmin())
            raise NonFiniteError(f"the Jacobian of {problem.name(row)}")
        return g, J


def _first_moves(x: Array, index: Index, at: Array) -> Array:
    """From x to each variable's first node, and 0 for those that have none."""
    return moved(0 * x, index, at[:, 0] - x[index])


def _is_finite(g: Array, J: Any) -> bool:
    entries = J if isinstance(J, np.ndarray) else J.data
    return bool(np.isfinite(g).all() and np.isfinite(entries).all())
