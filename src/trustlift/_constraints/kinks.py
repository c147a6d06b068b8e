"""Find a kink or a jump in f or a row, and say whether a point on one is stationary."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._derivatives.noise import MARGIN
from .._linalg.blas import irregular, norm
from .._linalg.matrices import as_dense
from .._linalg.types import EPS, Array, Mask
from .problem import Problem, Sample
from .state import State

# A fourth difference falls 16 times with each halving where its function is smooth, 2
# times on average across a kink, and not at all across a jump.
_FEWEST, _HALVINGS, _SMOOTH = 5, 14, 10.0
# Powers of the precision: slopes are gathered within 1e-6, and must cancel to 1e-4.
_NEARBY, _CANCELLED = 0.38, 0.25


class Kink(NamedTuple):
    """In a `row`, or in f if that is −1."""

    row: int
    is_jump: bool

    def words(self, problem: Problem) -> str:
        name = "fun" if self.row < 0 else problem.name(self.row)
        return f"{name} has a {'jump' if self.is_jump else 'kink'}"


def kink_along(state: State, way: Array) -> Kink | None:
    """One within about `way` of x, on either side, unless its row is far inside."""
    sample, problem = state.sample, state.problem
    x, first, last = sample.x, -0.63, 1.0
    way = way * (np.abs(way) > 1e-9 * np.abs(x))
    if not way.any():
        return None
    coarse = EPS * np.abs(x / way)[way != 0].max()
    if box := problem.box:
        first = max(first, -np.nanmin(box.room(x, -way) / np.abs(way)))
        last = min(last, np.nanmin(box.room(x, way) / np.abs(way)))
    near = sample.slack < 10 * (sample.magnitudes @ np.abs(way))
    heard = np.append(True, near | (sample.excess != 0) | (state.y != 0))

    def at(t: float) -> Array:
        other = Sample(problem, box.clip(x + t * way) if box else x + t * way)
        shut = problem.fence and not problem.fence.holds(other.x)
        return np.append(math.nan if shut else other.f, other.c)

    nodes = np.linspace(first, last, 5)
    values = np.array([at(t) for t in nodes])
    sizes: list[Array] = []
    for count in range(_HALVINGS):
        middles = 0.5 * (nodes[:-1] + nodes[1:])
        nodes = np.insert(nodes, [1, 2, 3, 4], middles)
        values = np.insert(values, [1, 2, 3, 4], [at(t) for t in middles], axis=0)
        each = np.nan_to_num(np.abs(np.diff(values, 4, axis=0)[::2]), posinf=0.0)
        noise = sample.noise + problem.eps * np.fmax.reduce(np.abs(values))
        noise += (
            coarse * (np.fmax.reduce(values) - np.fmin.reduce(values)) / np.ptp(nodes)
        )
        sizes.append(each.max(axis=0))
        heard &= sizes[-1] > 16 * MARGIN * noise
        if count:
            heard &= sizes[-1] * _SMOOTH > sizes[-2]
        if not heard.any():
            return None
        # The function whose roughness is most confined to one place leads the way.
        spread = np.where(heard, each.min(axis=0) / sizes[-1], math.inf)
        start = 2 * int(each[:, k := int(spread.argmin())].argmax())
        nodes, values = nodes[start : start + 5], values[start : start + 5]
        if count >= _FEWEST and sizes[-1][k] < 1e3 * MARGIN * noise[k]:
            break
    # Noise is everywhere, and a singularity on a bound is at the end.
    if spread[k] > 1e-3 or nodes[0] == first or nodes[-1] == last:
        return None
    if state.finds_noise() and sizes[-1][k] < 16 * MARGIN * sample.noise[k]:
        return None
    return Kink(k - 1, bool(sizes[-1][k] > 0.3 * sizes[-6][k]))


def kink_near(state: State, times: float = 10.0) -> Kink | None:
    """Within so many times the distance at which `is_stationary` gathers slopes."""
    x, problem = state.sample.x, state.problem
    way = times * problem.eps**_NEARBY * _lengths(state) * irregular(x.size)
    if box := problem.box:
        way *= np.minimum(x - box.lower, box.upper - x) > way
    return kink_along(state, way)


def has_collapsed(state: State) -> Mask:
    """The variables that are all but 0, where the tip of a cone looks round."""
    x = state.sample.x
    return np.abs(x) < 1e-6 * state.scale.horizon(x)


def _lengths(state: State) -> Array:
    x, scale = state.sample.x, state.scale
    return np.maximum(scale.lengths(x), 0.1 * scale.horizon(x) * has_collapsed(state))


def _are_true(state: State, sample: Sample) -> bool:
    """Whether its slopes are one piece's. Differences may have crossed a kink."""
    problem, x = state.problem, sample.x
    if problem.sighted:
        return True
    way = state.hessians.noise.generator.standard_normal(x.size)
    other = problem.at(x + 2 * problem.eps**0.5 * state.scale.lengths(x) * way)
    slopes, way = np.vstack([sample.g, as_dense(sample.J)]), other.x - x
    miss = np.append(other.f - sample.f, other.c - sample.c) - slopes @ way
    allowed = 1e-5 * np.abs(slopes) @ np.abs(way) + MARGIN * x.size * sample.noise
    return bool((np.abs(miss) <= allowed).all())


def mend_slopes(state: State, sample: Sample) -> None:
    """If its differences have crossed a kink, take those of a point beside it."""
    problem, x, other = state.problem, sample.x, sample
    for times in (3, 10, 30):
        if other.has_slopes and _are_true(state, other):
            return sample.take(other.g, other.J, other.careful)
        way = state.hessians.noise.generator.standard_normal(x.size)
        other = problem.at(x + times * problem.eps**0.5 * state.scale.lengths(x) * way)
        state.slopes.can_add_to(other)


def is_stationary(state: State) -> bool:
    """Whether slopes from around x can cancel, with multipliers (Goldstein, 1977).

    What is left of the nearest combination points to where the next slopes are taken.
    """
    here, problem, n = state.sample, state.problem, state.problem.n
    d, eps = _lengths(state), problem.eps
    reach = eps**_NEARBY * np.append(d, here.magnitudes @ d)
    lower, upper = (np.abs(here.w - limit) <= reach for limit in problem.limits)
    of_f, of_limits = np.zeros((0, n)), np.zeros((0, n))
    heading = np.zeros(n)
    for count in range(4 * n + 12):
        way = heading + 0.1 * state.hessians.noise.generator.standard_normal(n)
        sample = problem.at(here.x + eps**_NEARBY * d * way) if count else here
        if not (state.slopes.can_add_to(sample) and _are_true(state, sample)):
            continue
        slopes = np.vstack([np.eye(n), as_dense(sample.J) * d])
        slopes /= np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
        new = np.vstack([slopes[upper], -slopes[lower]])
        of_limits = np.unique(np.vstack([of_limits, new]), axis=0)
        of_f = np.vstack([of_f, sample.g * d])
        if not (force := np.abs(of_f).max()):
            return True
        columns = np.vstack([of_f / force, of_limits]).T
        of_sum = np.arange(columns.shape[1]) < len(of_f)
        matrix = np.vstack([of_sum, columns])
        try:
            weights = nnls(matrix, np.eye(1, len(matrix))[0])[0]
        except RuntimeError:  # out of iterations
            return False
        left, terms = columns @ weights, np.abs(columns) @ weights
        if (np.abs(left) <= eps**_CANCELLED * (terms + 0.1 * terms.max())).all():
            return True
        heading = -left / norm(left)
    return False
