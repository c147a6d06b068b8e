"""Turn a radius into a trial point: the lifted subproblem on a face, then the bounds.

After Lin and Moré (1999). The variables that a bound holds against the gradient stay.
A projected search along the step of the others may fix many of them at once, and the
subproblem is solved again on the smaller face for as long as that is worth its cost.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.box import Box
from ..._linalg.checks import NonFiniteError
from ..._linalg.operators import Operator
from ..._linalg.types import Array, Mask
from ..._problem.point import Point
from ..._quadratic.box.face import Face
from ..._quadratic.box.subproblems import Subproblems
from . import constants as const


class Move(NamedTuple):
    """A trial point, and the step to it. The point lands on bounds exactly."""

    x: Array
    step: Step


def step_within(
    point: Point,
    H: Operator,
    face: Face,
    subproblems: Subproblems,
    radius: float,
    longest: float,
) -> Move:
    """A step within `radius` in the units, and `longest` in the user's own."""
    step, box = face.step(radius, longest), point.problem.box
    x = point.x + step.x
    if box is None:
        return Move(x, step)
    past = x + const.SNAP * step.x
    if not ((past < box.lower) | (past > box.upper)).any():
        return Move(x, step)
    del past
    x, residual, multiplier = point.x, point.g, step.multiplier
    value, length, hits_boundary = 0.0, 0.0, step.hits_boundary
    faces, kept = const.FACES_BY_ENTRIES if H.storage else const.FACES_BY_PRODUCTS
    for remaining in reversed(range(faces)):
        found, change, image, t = _search(box, H, x, residual, step)
        length += face.length_of(found - x, t * step.length)
        whole, x, value = found - point.x, found, value + change
        if subproblems.metric is None:
            length = face.length_of(whole, length)
        if image is None or not remaining or length >= const.FULL_STEP * radius:
            break
        if value <= kept * (value - change + step.value):
            break
        residual = residual + image
        assert face.free is not None
        free: Mask = face.free & box.free(x, residual) & (box.inside(x) | (step.x == 0))
        if not residual[free].any():
            break
        face = Face(subproblems, point.x, H, residual, free, face.forcing)
        left = longest - (norm(whole) if subproblems.metric is None else length)
        if not left > 0:
            break
        step = face.step(radius - length, left)
        hits_boundary |= step.hits_boundary
    return Move(x, Step(whole, value, length, multiplier, hits_boundary))


def _search(
    box: Box, H: Operator, x: Array, gradient: Array, step: Step
) -> tuple[Array, float, Array | None, float]:
    """Backtrack along the projected step: the point, the change in q, Hd and t.

    Hd is None if the step is whole. t does not stop short of the first bound, so that
    each search fixes a variable at least.
    """
    p, t = step.x, 1.0
    with np.errstate(all="ignore"):
        breaks = box.room(x, p) / np.abs(p) / (1 + const.SNAP)
    if not (breaks < 1).any():
        return box.clip(x + p), step.value, None, t
    first = float(breaks.min(where=breaks > 0, initial=1.0))
    for _ in range(const.MAX_BACKTRACKS):
        found = box.clip(x + t * p)
        np.copyto(found, np.where(p > 0, box.upper, box.lower), where=breaks <= t)
        d = found - x
        image, slope = H(d), dot(gradient, d)
        value = slope + 0.5 * dot(d, image)
        if not math.isfinite(value):
            raise NonFiniteError(f"the product with {H.name}")
        if value <= const.SUFFICIENT_DECREASE * min(slope, 0.0):
            return found, value, image, t
        least = -slope / (2 * (value - slope)) if slope < 0 else 0.0
        shorter = t * min(max(least, const.MIN_CUT), const.MAX_CUT)
        t = max(shorter, first) if t > first else shorter
    return x, 0.0, np.zeros(x.size), 0.0
