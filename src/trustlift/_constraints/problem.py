"""The whole problem, and its values at one point.

Variables and rows are treated alike: w = (x, c) has n + m entries, each between two
limits. An equality is an entry whose limits are equal, and so is a fixed variable.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.noise import measure_noise
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.box import Box
from .._linalg.dual_active_set import is_tall
from .._linalg.lazy import lazy
from .._linalg.matrices import Matrix, as_dense
from .._linalg.types import Array, Mask
from .fence import Fence
from .forms import Block

# Dense algebra is the quicker up to this n and so many entries of J, and wherever the
# zeros are under so many times the other entries. Empirical.
_DENSE_ORDER, _DENSE_ENTRIES, _ZEROS = 200, 2 * 10**5, 8


class Problem:
    """Minimise f(x) with (x, c(x)) within `limits`. c stacks the `blocks`.

    Attributes
    ----------
    sighted
        Whether all first derivatives are given.
    is_tall
        Whether there are many inequalities on few variables.
    """

    def __init__(
        self, objective: Objective, blocks: list[Block], fence: Fence | None = None
    ) -> None:
        self.objective, self.blocks, self.fence = objective, blocks, fence
        self.calls, self.box = objective.calls, objective.box
        self.n = n = self.calls.n
        ends = np.cumsum([block.lower.size for block in blocks]).tolist()
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.m: int = ends[-1]
        lower, upper = self.box or (np.full(n, -math.inf), np.full(n, math.inf))
        self.limits = Box(
            np.concatenate([lower, *(block.lower for block in blocks)]),
            np.concatenate([upper, *(block.upper for block in blocks)]),
        )
        self.row_limits = Box(self.limits.lower[n:], self.limits.upper[n:])
        self.fixed = self.limits.lower == self.limits.upper
        self.inequalities = int(
            np.count_nonzero(np.isfinite(self.limits) & ~self.fixed)
        )
        self.has_interior = self.inequalities > 0
        unequal = sum(np.count_nonzero(block.unequal) for block in blocks)
        self.is_tall = is_tall(int(unequal), n)
        self.measured_noise: tuple[Array, Array] | None = None  # with the values there
        self.sighted = self.calls.has_gradient and all(b.has_jacobian for b in blocks)

    @property
    def eps(self) -> float:
        """The precision of the coarsest function so far."""
        return max(self.calls.f_eps, self.calls.g_eps, *(b.eps for b in self.blocks))

    def start(self, x: Array) -> "Sample":
        sample = Sample(self, x)
        sample.c = np.concatenate([block.first for block in self.blocks])
        inside = self.fence.check_start(x) if self.fence else x
        return sample if inside is x else Sample(self, inside)

    def at(self, x: Array) -> "Sample":
        """The sample at x, once that is moved into the bounds, in place, and the fence.

        Where the fence shows no way in, f is NaN.
        """
        x = self.box.clip(x) if self.box else x
        inside = self.fence.retracted(x) if self.fence else x
        sample = Sample(self, x if inside is None else inside)
        if inside is None:
            sample.point.f = math.nan
        return sample

    def values(self, x: Array) -> Array:
        return np.concatenate([block.value(x) for block in self.blocks])

    def measure_noise(self, sample: "Sample", lengths: Array) -> Array:
        """Of f and of each row. Later samples are taken to have it too."""

        def evaluate(points: Iterable[Array]) -> list[Array]:
            samples = (Sample(self, x) for x in points)
            return [np.append(each.f, each.c) for each in samples]

        # The rounding of values that lie far from x is not the noise at x.
        lengths = np.where(
            sample.x, np.minimum(lengths, 1e6 * np.abs(sample.x)), lengths
        )
        where = sample.x, np.append(sample.f, sample.c), lengths, self.box, self.eps
        noise = measure_noise(evaluate, *where)
        noise[0] *= not 0 < 100 * abs(sample.f) < noise[0]
        self.measured_noise = noise, np.abs(where[1])
        return noise

    def stack(self, parts: list[Any]) -> Matrix:
        """The Jacobian from those of the blocks, in the storage that suits it."""
        n, m = self.n, self.m
        if not (dense := n <= _DENSE_ORDER and m * n <= _DENSE_ENTRIES):
            each = (p if isinstance(p, np.ndarray) else p.data for p in parts)
            entries = sum(int(np.count_nonzero(stored)) for stored in each)
            dense = n * (n + m) <= _ZEROS * entries
        if dense:
            return np.concatenate([as_dense(part) for part in parts])
        parts = [sparse.csr_array(p) if isinstance(p, np.ndarray) else p for p in parts]
        whole: Any = parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")
        return whole  # type: ignore[no-any-return]

    def name(self, row: int) -> str:
        k = next(k for k, part in enumerate(self.parts) if row < part.stop)
        return self.blocks[k].row_name(row - self.parts[k].start)


class Sample:
    """f and c at x. `Slopes` adds their first derivatives, g and J.

    Attributes
    ----------
    careful
        Whether those are given, or come from checked differences of higher order.
    chords
        The variables whose slopes do not exist here, if any.
    """

    J: Any
    chords: Mask | None = None

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self.point = Point(problem.objective, x)
        self.g = np.broadcast_to(math.nan, x.size)
        self.has_slopes = self.careful = False

    @property
    def f(self) -> float:
        return self.point.f

    @lazy
    def c(self) -> Array:
        return self.problem.values(self.x)

    @lazy
    def w(self) -> Array:
        return np.concatenate([self.x, self.c])

    @lazy
    def excess(self) -> Array:
        """How far each row lies above its upper limit, or below its lower."""
        excess: Array = self.c - self.problem.row_limits.clip(self.c.copy())
        return excess

    @lazy
    def slack(self) -> Array:
        """How far each row is from its nearer limit, on either side of it."""
        slack: Array = np.abs(self.c - self.problem.row_limits).min(axis=0)
        return slack

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.f) and bool(np.isfinite(self.c).all())

    def meets(self, share: float) -> bool:
        """Whether each row is met to this share of its own terms."""
        return bool((np.abs(self.excess) <= share * self.terms).all())

    @property
    def is_repelled(self) -> bool:
        """Whether f falls infinitely fast away from some bound, as −√x does."""
        if not (self.problem.calls.has_gradient and (box := self.problem.box)):
            return False
        g = self.point.given_gradient
        return bool(
            (np.isinf(g) & (self.x == np.where(g < 0, box.lower, box.upper))).any()
        )

    def take(self, g: Array, J: Matrix, careful: bool) -> None:
        self.g, self.J, self.careful, self.has_slopes = g, J, careful, True
        self.magnitudes: Any = abs(J)
        # The size of the terms of each row, whose rounding it inherits.
        self.terms: Array = np.abs(self.c) + self.magnitudes @ np.abs(self.x)

    @lazy
    def _rounding(self) -> Array:
        f = abs(self.f) + np.abs(self.g) @ np.abs(self.x)
        rounding: Array = self.problem.eps * np.append(f, self.terms)
        return rounding

    @property
    def noise(self) -> Array:
        """The errors of f and of each row: their rounding, or as last measured."""
        if self.problem.measured_noise is None:
            return self._rounding
        # What was measured on far larger values may only have been their rounding.
        noise, values = self.problem.measured_noise
        share = np.fmin(1e3 * self._rounding / (self.problem.eps * values), 1.0)
        # And no noise excuses a violation in the leading digits of a row.
        noise = np.minimum(share * noise, np.append(np.inf, 1e-4 * self.terms))
        largest: Array = np.maximum(self._rounding, noise)
        return largest

    def noise_of(self, y: Array) -> float:
        """The error of the Lagrangian."""
        return float(self.noise[0] + np.abs(y) @ self.noise[1:])

    def slope(self, y: Array) -> Array:
        """The gradient of the Lagrangian, f + yᵀc."""
        slope: Array = self.g + self.J.T @ y
        return slope
