"""Differences of f beside a `keep_feasible` constraint.

One may ask for a value just outside the feasible region, and gets that of a polynomial
through points within.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.checks import MAX_DENSE_ENTRIES, quiet
from .._linalg.types import Array
from .feasible_region import FeasibleRegion
from .objective import Objective

if TYPE_CHECKING:
    from .point import Point


class RestrictedObjective(Objective):
    """Outside the region, a point's f is NaN, and differences are extrapolated."""

    def __init__(
        self, region: FeasibleRegion, *arguments: Any, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self._region = region

    def value(self, x: Array) -> tuple[float, Array | None]:
        return super().value(x) if self._region.contains(x) else (math.nan, None)

    def gradient(self, x: Array, known: Array | None = None) -> Array:
        if known is not None or self._region.contains(x):
            return super().gradient(x, known)
        return self.gradients([x.copy()])[0]

    def values(self, points: Iterable[Array]) -> Array:
        counts: list[int] = []
        found = super().values(self._within(points, self.f_eps, counts))
        return np.array(_extrapolated(found, counts))

    def gradients(self, points: Iterable[Any], imaginary: bool = False) -> list[Array]:
        if imaginary:  # such points have an iterate for their real part
            return super().gradients(points, imaginary)
        counts: list[int] = []
        found = super().gradients(self._within(points, self.g_eps, counts))
        return _extrapolated(np.reshape(found, (-1, self.n)), counts)

    def _within(
        self, points: Iterable[Array], eps: float, counts: list[int]
    ) -> Iterator[Array]:
        for x in points:
            nodes = [x] if self._region.contains(x) else self._region.nodes(x, eps)
            counts.append(len(nodes))
            yield from nodes


@quiet
def _extrapolated(found: Array, counts: list[int]) -> list[Any]:
    """For each run of values at 1, 2... the value of their polynomial at 0."""
    results, start = [], 0
    for count in counts:
        run, start = found[start : start + count], start + count
        if not count:
            results.append(np.full(found.shape[1:], math.nan))
            continue
        weights = [(-1) ** k * math.comb(count, k + 1) for k in range(1, count)]
        results.append(run[0] + np.dot(weights, run[1:] - run[0]))
    return results


def is_singular_on_boundary(point: "Point") -> bool:
    """Whether a `keep_feasible` constraint may be why no interval suits f."""
    problem = point.problem
    if problem.objective.has_gradient or not (region := problem.region):
        return False
    unclear = problem.n**2 <= MAX_DENSE_ENTRIES and not point.stencil.clear.all()
    return unclear and region.is_near(point.x, problem.eps ** (1 / 3))


def gradient_near_boundary(point: "Point", g: Array) -> Array:
    """g, corrected by central differences across the boundary and along it.

    The boundary is often where f ends, as a power of the gap does. Every axis crosses
    that singularity, but a direction along the boundary does not.
    """
    x, objective, lengths = point.x, point.objective, point.lengths
    assert point.problem.region is not None
    long, short = objective.f_eps ** (1 / 3), objective.f_eps**0.5
    frame, across = point.problem.region.frame(x, long)
    h = np.where(np.arange(len(frame)) < across, short, long)
    steps = frame * lengths * h[:, None]
    ends = objective.values(x + side * step for step in steps for side in (1, -1))
    slopes = (ends[::2] - ends[1::2]) / (2 * h)
    better: Array = np.where(frame.any(axis=0), slopes @ frame / lengths, g)
    return better
