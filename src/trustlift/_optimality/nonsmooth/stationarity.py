"""Whether a point on a kink is stationary, by gradient sampling."""

import math

import numpy as np
from scipy.optimize import nnls

from ..._engines.warm_start import RandomSource
from ..._linalg.blas import irregular, norm
from ..._linalg.matrices import as_dense, unit_rows
from ..._linalg.types import Array
from ..._problem.differences.jacobian import LOCAL_STEP
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Accuracy, Point
from . import constants as const
from .kinks import sampling_radius


def is_stationary(point: Point, random: RandomSource) -> bool:
    """Whether gradients from around x can cancel, with multipliers (Goldstein, 1977).

    Steep sides may hide a slope along a ridge, or fake its cancellation as they turn.
    So what is left must be small beside f itself, unless the gradients surround 0.
    """
    samples, eps, n = _Samples(point, random), point.problem.eps, point.x.size
    steepness = _steepness(point, 1.0)
    # Across a kink the slopes do not grow with the distance. If they do, as along a
    # variable with a large offset, their size and their spread come from curvature.
    sharp = steepness <= const.CURVED_GROWTH * _steepness(point, const.NEARER)
    vanished = sharp and abs(point.f) <= eps**const.VANISHED * steepness
    allowed = math.inf if vanished else const.RIDGE_SLOPE * abs(point.f)
    radius = eps**const.SAMPLING_RADIUS
    if samples.are_exact and radius * steepness > const.SAMPLED_SHARE * allowed:
        radius = const.SAMPLED_SHARE * allowed / steepness
    if (left := samples.nearest(np.zeros(n), radius)) is None:
        return False
    if max(left, radius * steepness) <= allowed:
        return True
    corners = const.SHARP * samples.sizes * np.vstack([np.eye(n), -np.ones(n) / n])
    return sharp and all(samples.nearest(each, radius) is not None for each in corners)


def _steepness(point: Point, share: float) -> float:
    """The largest slope, in the lengths, at this share of the sampling radius."""
    move = share * sampling_radius(point) * irregular(point.x.size)
    beside = point.at(point.x + move, Accuracy.LOCAL)
    g = beside.g if beside.is_differentiable else point.g
    return float(np.abs(g * point.local_lengths).max())


class _Samples:
    """Gradients of f and of the active constraints near a point, in its lengths."""

    def __init__(self, point: Point, random: RandomSource) -> None:
        self._point, self._random, n = point, random, point.x.size
        self._of_f, self._normals = np.zeros((0, n)), np.zeros((0, n))
        radius = sampling_radius(point)
        reach = np.append(radius, point.J_magnitudes @ radius)
        self._lower, self._upper = (
            np.abs(point.w - e) <= reach for e in point.problem.limits
        )
        near = (self._lower | self._upper)[n:]
        self.are_exact = point.objective.has_gradient and all(
            each.has_jacobian or not near[each.rows].any()
            for each in point.problem.constraints
        )
        self._budget = const.SAMPLES_PER_VARIABLE * (n + 2)

    @property
    def sizes(self) -> Array:
        sizes: Array = np.abs(self._of_f).max(axis=0)
        return sizes

    def nearest(self, target: Array, radius: float) -> float | None:
        """How closely a combination meets the target; None unless it all but does.

        What it misses by points to where the next sample is taken.
        """
        heading, share = np.zeros(target.size), self._point.problem.eps**const.CANCELLED
        while True:
            if len(self._of_f):
                if not (largest := self.sizes.max()):
                    return 0.0
                # Around 0, each variable has to be surrounded in its own measure.
                scale = np.where(target.any() & (self.sizes > 0), self.sizes, largest)
                normals = unit_rows(self._normals * (largest / scale))
                terms = _shortest_combination((self._of_f - target) / scale, normals)
                if terms is None:
                    return None
                left, sizes = terms.sum(axis=0), np.abs(terms).sum(axis=0)
                sizes += const.SMALL_ENTRY * sizes.max()
                if (np.abs(left) <= share * sizes).all():
                    return float(np.abs(left).max() * largest)
                heading = -left / scale / norm(left / scale)
            if not self._budget:
                return None
            self._budget -= 1
            scatter = self._random.generator.standard_normal(heading.size)
            self._add(radius * (heading + const.SCATTER * scatter))

    def _add(self, move: Array) -> None:
        point, d = self._point, self._point.local_lengths
        other = point.at(point.x + d * move, Accuracy.LOCAL)
        if other.is_differentiable and _is_on_one_piece(other, self._random):
            normals = np.vstack([np.eye(d.size), as_dense(other.J) * d])
            normals /= np.abs(normals).max(axis=1, keepdims=True) + 1e-300
            new = [normals[self._upper], -normals[self._lower]]
            self._normals = np.unique(np.vstack([self._normals, *new]), axis=0)
            self._of_f = np.vstack([self._of_f, other.g * d])


def _shortest_combination(of_f: Array, normals: Array) -> Array | None:
    """The terms of a mean of the first rows, plus multiples of the others."""
    rows = np.vstack([of_f, normals])
    matrix = np.vstack([np.arange(len(rows)) < len(of_f), rows.T])
    try:
        weights = nnls(matrix, np.eye(1, len(matrix))[0])[0]
    except RuntimeError:  # out of iterations
        return None
    terms: Array = weights[:, None] * rows
    return terms


def with_true_gradients(point: Point, random: RandomSource) -> Point:
    """If its differences have crossed a kink, take those of a point beside it."""
    other = point
    for times in const.NEIGHBOURS:
        if other.is_differentiable and _is_on_one_piece(other, random):
            known = {
                "f": point.f,
                "c": point.c,
                "g": other.g,
                "derivatives": other.derivatives,
            }
            return Point(point.problem, point.x, point.accuracy, **known)
        other = _neighbour(point, times, random)
    return point


def _is_on_one_piece(point: Point, random: RandomSource) -> bool:
    """Whether its first derivatives are those of one smooth piece of each function."""
    if point.problem.has_gradients:
        return True
    other = _neighbour(point, 2, random)
    slopes = np.vstack([point.g, as_dense(point.J)])
    step = other.x - point.x
    miss = np.append(other.f - point.f, other.c - point.c) - slopes @ step
    allowed = const.ONE_PIECE * np.abs(slopes) @ np.abs(step)
    allowed += NOISE_MARGIN * step.size * point.expected_error
    differenced = point.problem.differences.function.components
    return bool((np.abs(miss) <= allowed)[differenced].all())


def _neighbour(point: Point, times: float, random: RandomSource) -> Point:
    """At random, about so many forward steps away."""
    step = times * point.problem.eps**LOCAL_STEP * point.local_lengths
    return point.at(
        point.x + step * random.generator.standard_normal(step.size), Accuracy.LOCAL
    )
