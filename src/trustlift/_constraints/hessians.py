"""Where W, the Hessian of the Lagrangian, comes from."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.directional import difference_products
from .._engines.warm_start import RandomSource
from .._linalg.checks import NonFiniteError
from .._linalg.matrices import symmetric_matrix
from .._linalg.metrics import Metric
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import EPS, Array
from .blind import Blind, SumDifferences
from .forms import Block
from .model import Curvature
from .problem import Problem, Sample
from .scale import Scale
from .secant import Secant
from .slopes import Slopes
from .system import FEW_ROWS

# W is formed up to the n at which `hess_inv` needs it anyway, and else along a few
# directions; beyond that, Krylov spaces take fewer calls. From values, and for
# plain PG2, it is formed for longer.
_SMALL, _FEW, _MOST = 50, 20, 120
_PROBES, _UNEVEN = 3, 30.0


class Hessians:
    """Each function's part is given, or differenced from its gradient or its values.

    Unless all are given, steps use a secant model of the sum while that serves.

    Attributes
    ----------
    guessing
        Whether they still do.
    most_formed
        The most directions along which W is worth forming.
    """

    def __init__(
        self,
        problem: Problem,
        scale: Scale,
        noise: RandomSource,
        metric: Callable[[Array], Metric] | None,
        accelerated: bool,
    ) -> None:
        """Unless it is `accelerated`, a step takes far more products."""
        self._problem, self.scale, self._accelerated = problem, scale, accelerated
        self.noise, self._metric = noise, metric
        self.slopes = Slopes(problem, scale, self._plan)
        self._even, self._wary, self._guesses = True, False, 0
        self._plan()

    def _plan(self) -> None:
        problem, missing = self._problem, self._problem.objective.differenced
        entries = [b.has_hessian or _by_colours(b) for b in problem.blocks]
        pairs = zip(entries, problem.blocks, strict=True)
        blind = [not (known or block.has_jacobian) for known, block in pairs]
        self._blind = Blind(problem, missing and not problem.calls.has_gradient, blind)
        self.all_given = not missing and all(entries)
        self.most_formed = _SMALL if problem.n <= _SMALL else _FEW
        if self._blind or not self._accelerated:
            self.most_formed = _MOST
        # The user's preconditioner knows more than secants would learn.
        prepared = bool(self._metric) and problem.sighted and problem.n > _SMALL
        self.guessing = not (self.all_given or prepared)
        self._secant = Secant(problem.n) if self.guessing else None

    @property
    def knows_nothing(self) -> bool:
        return self.guessing and not self._secant

    def forget(self) -> None:
        if self._secant:
            self._secant.clear()

    def sharpen(self) -> bool:
        """From now on use better slopes, or else the true W. False if both are."""
        guessed = self.guessing
        if self.slopes.sharpen():
            return True
        self.guessing = False
        return guessed

    def at(self, sample: Sample, y: Array) -> Curvature:
        try:
            return self._at(sample, y)
        except NonFiniteError:
            if self._wary or not (self._problem.box or self._problem.fence):
                raise
        self._wary = True
        return self._at(sample, y)

    def _at(self, sample: Sample, y: Array) -> Curvature:
        scale, n, guess = self.scale, sample.x.size, None
        if self._secant is not None:
            guess = self._secant.model(
                scale.unit[:n], scale.force, self.slopes.diagonal(y)
            )
            if self.guessing:
                return guess
        given = self._given(sample, y)
        if self.all_given and all(H.storage for H in given):
            matrices: Any = [H.matrix for H in given]
            total = sum(matrices[1:], matrices[0])
            W: Any = total if sparse.issparse(total) else np.asarray(total)
            eps = max(H.eps for H in given)
            return Curvature(np.abs(W.diagonal()), W, eps=eps)
        if n <= self.most_formed:
            axes = np.eye(n)[~self._problem.fixed[:n]]
            return self.along(sample, y, axes, 0.0, given)[0]
        return self.by_products(sample, y, guess, given)

    def follow(self, old: Sample, new: Sample, y: Array) -> None:
        """Learn from a step; but give up secants after many more than they hold."""
        if self._secant is not None:
            self._secant.add(new.x - old.x, new.slope(y) - old.slope(y))
            self._guesses += 1
            if self._guesses > 60 + 6 * min(new.x.size, self._secant.capacity):
                self.guessing, self.slopes.careful = False, True

    def by_products(
        self,
        sample: Sample,
        y: Array,
        guess: Curvature | None,
        given: list[Operator] | None = None,
    ) -> Curvature:
        """The true W as an operator. A `guess` or a diagonal stands in for it."""
        parts = self._first_order(sample, y, given)
        if self._blind:
            x, box, h = sample.x, self._problem.box, self._steps(sample.x)
            values = SumDifferences(self._weighted(y), self.scale, box)
            gradient = partial(values.plain_gradient, h=h)
            eps = self._problem.eps**0.3
            parts.append(
                difference_products(gradient, x, gradient(x), h, box, False, eps)
            )
        product = partial(_sum_of_products, parts)
        if self._metric:
            guess = self._like(self._metric(sample.x), product) or guess
        elif guess:  # which may be far too stiff, and must not then lend W its size
            root = np.sqrt(guess.sizes)
            z = self.noise.generator.standard_normal(root.size) / root
            if not 1e-4 < np.mean((product(z) / root) ** 2) < 1e8:
                guess = None
        guess = guess or self._diagonal_like(product)
        return replace(guess, product=product, eps=max(H.eps for H in parts))

    def along(
        self,
        sample: Sample,
        y: Array,
        Z: Array,
        firm: float,
        given: list[Operator] | None = None,
    ) -> tuple[Curvature, float]:
        """W along the rows of Z, which are orthonormal in the units, and the error of
        its eigenvalues. Across them it is as stiff, or at least `firm`.
        """
        k, d = len(Z), self.scale.unit[: sample.x.size]
        directions = Z * d
        matrix, error, sizes = np.zeros((k, k)), 0.0, np.zeros(d.size)
        for H in self._first_order(sample, y, given) if k else ():
            images = np.array([H(v) for v in directions])
            part, sizes = (
                images @ directions.T,
                sizes + np.linalg.norm(images, axis=0) / d,
            )
            skew, size = np.abs(part - part.T).max(), np.abs(part).max()
            if not H.trusted:
                H.check_symmetry(skew, size)
            matrix += 0.5 * (part + part.T)
            error += max(skew * k**0.5, H.eps * size)
        if self._blind and k:
            part, blur = self._second_differences(sample, y, directions)
            matrix, error = matrix + part, error + blur
            sizes += np.inf
        if not np.isfinite(matrix).all():
            raise NonFiniteError("the Hessian of the Lagrangian")
        # Both overstate the diagonal of W: one by its rows, and one by projection.
        sizes = np.minimum(sizes, np.abs((matrix @ Z * Z).sum(axis=0)) / d / d)
        size = np.abs(matrix).max(initial=0.0)
        W = Z.T @ matrix @ Z + (np.eye(d.size) - Z.T @ Z) * max(size, firm)
        W = W / d / d[:, None]
        return Curvature(sizes, W, eps=error / (size or np.inf)), error

    def _given(self, sample: Sample, y: Array) -> list[Operator]:
        """What is not finite on a bound or a fence is taken from just inside it."""
        problem, x = self._problem, sample.x
        coloured = [
            self._coloured(sample, y, block, part)
            for block, part in zip(problem.blocks, problem.parts, strict=True)
            if _by_colours(block) and y[part].any()
        ]
        if self._wary and problem.fence:
            inside = problem.fence.deeper(x, EPS**0.5)
            sample = sample if inside is None else problem.at(inside)
        elif self._wary and (box := problem.box):
            room = np.minimum(
                EPS**0.5 * self.scale.lengths(x), (box.upper - box.lower) / 2
            )
            sample = problem.at(x + room * (1.0 * (x == box.lower) - (x == box.upper)))
        given = [] if problem.objective.differenced else [sample.point.hessian]
        return (
            given
            + coloured
            + [
                block.hessian(sample.x, y[part], problem.box)
                for block, part in zip(problem.blocks, problem.parts, strict=True)
                if block.has_hessian and not block.linear and y[part].any()
            ]
        )

    def _coloured(
        self, sample: Sample, y: Array, block: Block, part: slice
    ) -> Operator:
        assert block.colours is not None
        x, h = self._centre(sample, True)
        here = sample.c[part] if (x == sample.x).all() else block.value(x)
        noise = sample.noise[1:][part]
        W = block.colours.hessian(block.value, x, here, h, y[part], noise)
        name = f"the Hessian of {block.name}"
        return MatrixOperator(symmetric_matrix(W, name, x.size), name, block.eps**0.4)

    def _first_order(
        self, sample: Sample, y: Array, given: list[Operator] | None
    ) -> list[Operator]:
        """The given parts of W, and one more for those that have only a gradient."""
        problem, calls = self._problem, self._problem.calls
        parts = self._given(sample, y) if given is None else [*given]
        of_f = problem.objective.differenced and calls.has_gradient
        weights, blocks = np.zeros(y.size), []
        for block, part in zip(problem.blocks, problem.parts, strict=True):
            if block.has_jacobian and not block.has_hessian and y[part].any():
                weights[part] = y[part]
                blocks.append((block, y[part]))

        def gradient(x: Array) -> Array:
            g: Array = calls.gradient(x) if of_f else np.zeros(x.size)
            for block, v in blocks:
                J: Any = block.jacobian(x)
                g = g + J.T @ v
            return g

        if of_f or blocks:
            here = sample.g * of_f + sample.J.T @ weights
            parts.append(self._by_gradients(gradient, sample, here))
        return parts

    def _by_gradients(
        self, gradient: Callable[[Array], Array], sample: Sample, here: Array
    ) -> Operator:
        """Near 0 a curvature may change within the interval, as that of x log x does.

        Such a variable gets a diagonal entry from a shorter interval, and no others.
        """
        problem, x, lengths = self._problem, sample.x, self.scale.lengths(sample.x)
        root, own = problem.eps**0.5, np.zeros(x.size)
        h = np.maximum(root * lengths, 16 * EPS * np.abs(x))
        if (tiny := (x != 0) & (np.abs(x) < 100 * h)).any():
            ends = [
                problem.at(x + tiny * move).x
                for move in (1e-3 * x, np.sign(x) * 100 * h)
            ]
            short, long = (gradient(end) - here for end in ends)
            own = short / (ends[0] - x)
            steep = np.abs(own) > 3 * np.abs(long / (ends[1] - x))
            own[~(tiny & steep & (np.abs(short) > 1e-7 * np.abs(here)))] = 0.0
        apart = (own != 0) | (False if sample.chords is None else sample.chords)

        def products(of: Callable[[Array], Array]) -> Operator:
            return difference_products(of, x, here, h, problem.box, False, 4 * root)

        if not apart.any():
            return products(gradient)
        rest = products(lambda z: np.where(apart, here, gradient(z)))
        H = Operator(lambda v: rest(v * ~apart) + own * v, x.size, rest.name, rest.eps)
        H.trusted = True
        return H

    def _weighted(self, y: Array) -> Blind:
        self._blind.weights = np.concatenate([[1.0], y])
        return self._blind

    def _steps(self, x: Array) -> Array:
        if self.slopes.steps is None:
            return self.scale.lengths(x) * float(self._problem.eps**0.25)
        return self.slopes.steps

    def _centre(self, sample: Sample, moving: Any) -> tuple[Array, Array]:
        """The nearest point with room for second differences, and their intervals."""
        x, h, box = sample.x, self._steps(sample.x), self._problem.box
        if box:
            h = np.minimum(h, (box.upper - box.lower) / 4)
            x = np.clip(x, box.lower + 2 * h * moving, box.upper - 2 * h * moving)
        return x, h

    def _second_differences(
        self, sample: Sample, y: Array, directions: Array
    ) -> tuple[Array, float]:
        """From k² + k values, around a centre that leaves room within the bounds."""
        function, box = self._weighted(y), self._problem.box
        centre, h = self._centre(sample, directions.any(axis=0))
        value = float(function.known(sample) @ function.weights)
        if (centre != sample.x).any():
            value = function.values([centre.copy()])[0]
        t = np.fmin.reduce(np.where(directions, h / np.abs(directions), np.inf), axis=1)
        moves, (i, j) = t[:, None] * directions, np.triu_indices(t.size)
        ways = (moves[a] + moves[b] * (a != b) for a, b in zip(i, j, strict=True))
        points = (centre + side * way for way in ways for side in (1, -1))
        rises = function.values(box.clip(x) if box else x for x in points) - value
        bends = np.zeros((t.size, t.size))
        bends[i, j] = bends[j, i] = rises.reshape(-1, 2).sum(axis=1)
        own = bends.diagonal().copy()
        bends = 0.5 * (bends - own - own[:, None])
        np.fill_diagonal(bends, own)
        matrix = bends / t / t[:, None]
        blur = 4 * sample.noise_of(y) * t.size**0.5 / t.min() ** 2
        return matrix, blur + self._problem.eps**0.5 * np.abs(matrix).max()

    def _like(
        self, metric: Metric, product: Callable[[Array], Array]
    ) -> Curvature | None:
        """The user's `M` or `Minv`, brought to the size of W."""
        w = self.noise.generator.standard_normal(self._problem.n)
        z = metric.primal(w)
        if not (size := metric.dual_norm(product(z)) / metric.length(w, z)):
            return None
        if metric.explicit:
            M: Any = metric.entries()
            M = size * (M if isinstance(M, np.ndarray) else sparse.csr_array(M))
            return Curvature(M.diagonal(), M)
        if self._problem.m > FEW_ROWS:
            return None
        plain = self._diagonal_like(product)
        return replace(plain, inverse=lambda w: metric.primal(w) / size)

    def _diagonal_like(self, product: Callable[[Array], Array]) -> Curvature:
        """A diagonal as large as the rows of W, from a few random products.

        It is even unless they clearly differ, since noise in it would split eigenvalues
        that were equal.
        """
        n, scale = self._problem.n, self.scale

        def rows(unit: Array) -> Array:
            probes = self.noise.generator.standard_normal((_PROBES, n)) * unit
            sizes: Array = np.sqrt(np.mean([product(z) ** 2 for z in probes], axis=0))
            return sizes / unit

        d, middle = scale.unit[:n], 0.0
        if self._even and (sizes := rows(np.ones(n))).any():
            low, middle, high = np.quantile(sizes[sizes > 0], [0.03, 0.5, 0.97])
            self._even = high < _UNEVEN * low
        if not self._even:
            sizes = rows(d)
        diagonal = np.where(sizes > 0, middle, 0.0) if self._even else sizes
        return Curvature(sizes, np.maximum(diagonal, 1e-6 * scale.force / d / d))


def _by_colours(block: Block) -> bool:
    return bool(
        block.colours and block.colours.curves_cheaply and not block.has_hessian
    )


def _sum_of_products(parts: list[Operator], p: Array) -> Array:
    image = parts[0](p) if parts else np.zeros(p.size)
    for H in parts[1:]:
        image += H(p)
    return image
