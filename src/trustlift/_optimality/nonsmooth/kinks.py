"""Find a kink or a jump, in f or a constraint."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import irregular
from ..._linalg.types import EPS, Array
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from ..._problem.problem import Problem
from . import constants as const


class Kink(NamedTuple):
    """In a `row` of c, or in f if that is −1."""

    row: int
    is_jump: bool

    def describe(self, problem: Problem) -> str:
        name = "fun" if self.row < 0 else problem.constraint_name(self.row)
        return f"{name} has a {'jump' if self.is_jump else 'kink'}"


def kink_along(point: Point, y: Array, step: Array) -> Kink | None:
    """One within about `step` of x, on either side, unless its constraint is far from
    its limits and has no multiplier in y.
    """
    problem, x, first, last = point.problem, point.x, -const.BEHIND, 1.0
    step = step * (np.abs(step) > const.MIN_MOVE * np.abs(x))
    if not step.any():
        return None
    coarse = EPS * np.abs(x / step)[step != 0].max()
    if box := problem.box:
        first = max(first, -np.nanmin(box.room(x, -step) / np.abs(step)))
        last = min(last, np.nanmin(box.room(x, step) / np.abs(step)))
    near = point.slack < const.NEAR_LIMIT * (point.J_magnitudes @ np.abs(step))
    suspect = np.append(True, near | (point.violation != 0) | (y[: problem.m] != 0))

    def at(t: float) -> Array:
        other = Point(problem, box.clip(x + t * step) if box else x + t * step)
        return np.append(other.f, other.c)

    nodes = np.linspace(first, last, 5)
    values = np.array([at(t) for t in nodes])
    sizes: list[Array] = []
    for count in range(const.MAX_HALVINGS):
        middles = 0.5 * (nodes[:-1] + nodes[1:])
        nodes = np.insert(nodes, [1, 2, 3, 4], middles)
        values = np.insert(values, [1, 2, 3, 4], [at(t) for t in middles], axis=0)
        each = np.nan_to_num(np.abs(np.diff(values, 4, axis=0)[::2]), posinf=0.0)
        noise = point.expected_error + problem.eps * np.fmax.reduce(np.abs(values))
        noise += (
            coarse * (np.fmax.reduce(values) - np.fmin.reduce(values)) / np.ptp(nodes)
        )
        sizes.append(each.max(axis=0))
        suspect &= sizes[-1] > const.ROUGH * NOISE_MARGIN * noise
        if count > 1:  # one halving may by chance put the kink where it cancels
            suspect &= sizes[-1] * const.SMOOTH_DECAY**2 > sizes[-3]
        if count == 2 and suspect.any() and problem.noise.exceeds_expectation(point):
            suspect &= sizes[-1] > const.ROUGH * NOISE_MARGIN * point.expected_error
        if not suspect.any():
            return None
        # The function whose roughness is most confined to one place leads the way.
        spread = np.where(suspect, each.min(axis=0) / sizes[-1], math.inf)
        start = 2 * int(each[:, k := int(spread.argmin())].argmax())
        nodes, values = nodes[start : start + 5], values[start : start + 5]
        if (
            count >= const.MIN_HALVINGS
            and sizes[-1][k] < const.BARELY_ROUGH * NOISE_MARGIN * noise[k]
        ):
            break
    # Noise is everywhere, and a singularity on a bound is at the end.
    if spread[k] > const.CONFINED or nodes[0] == first or nodes[-1] == last:
        return None
    # The trust-region method copes with a jump in the curvature, and SQP does not.
    left = float(sizes[-1][k] / sizes[-6][k])
    if left < const.KINK_DECAY and not problem.m:
        return None
    return Kink(k - 1, left > const.JUMP_DECAY)


def kink_near(point: Point, y: Array, distance: Array) -> Kink | None:
    """Within about this `distance` in each variable."""
    x, step = point.x, distance * irregular(distance.size)
    if box := point.problem.box:
        step *= np.minimum(x - box.lower, box.upper - x) > step
    return kink_along(point, y, step)


def sampling_radius(point: Point) -> Array:
    """The distance within which a kink counts as being at x."""
    radius: Array = point.problem.eps**const.SAMPLING_RADIUS * point.local_lengths
    return radius
