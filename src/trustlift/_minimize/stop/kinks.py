"""Walls and kinks. One along an axis holds its variable, as a bound does.

Along any other, f may fall although it rises along every axis.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..._derivatives.intervals import moved
from ..._derivatives.point import Point
from ..._linalg.checks import quiet
from ..._linalg.types import Array, Index
from ..step.acceptance import fails_on_a_bound

# All empirical.
_SEEN = 8  # a multiple of the noise
_CURVED = 3.3  # a parabola rises 4.7 times as much at 2.17 times the distance
_MULTIPLES = np.array([1, -1, 2.17, -2.17])
_SLOPED = 1.5  # a straight line rises 2.17 times as much, and a wall no more
_NEAR = 0.5  # the power of the precision at which a variable is tried


@quiet
def straddles_kink(point: Point) -> bool:
    """Whether differences of f cross a wall or a kink that lies along no axis."""
    if point.objective.calls.has_gradient:
        return False
    stencil, x, box = point.stencil, point.x, point.objective.box
    index, offsets = stencil.variables, stencil.at - x[stencil.variables, None]
    # A kink drives a stencil to one side, or its interval down until it shows nothing.
    aside = offsets[:, 0] * offsets[:, 1] > 0
    aside &= box.inside(x)[index] if box else True
    if (suspect := ~stencil.clear | aside).sum() < 2:
        return False
    nodes = _nodes(point)[index]
    blind = aside | (np.abs(offsets[:, 0]) < nodes[:, 0] - x[index])
    at, rise = stencil.at.copy(), stencil.rise.copy()
    for row in np.flatnonzero(suspect & blind):
        others = [point.objective.at(moved(x, index[row], t)) for t in nodes[row]]
        at[row], rise[row] = nodes[row], [other.f - point.f for other in others]
    near, far = (np.abs(each).sum(axis=1) for each in np.split(rise, 2, axis=1))
    rough = suspect & (far > _SEEN * point.rounding)
    rough &= (near == 0) | ~(far > _CURVED * near) | (far > 1e6 * near)
    if rough.sum() < 2 or not (rough & (near > _SEEN * point.noise)).any():
        return False
    return any(
        _are_coupled(point, index[rough], at[rough, k], rise[rough, k])
        for k in (slice(2), slice(2, 4))
    )


def lower_node(point: Point, least: Callable[[], float]) -> Point | None:
    """A node of the differences where f is clearly lower, whatever they came to."""
    stencil = point.stencil
    rise = np.where(np.isfinite(stencil.rise), stencil.rise, 0.0)
    if not ((gain := -rise.min(initial=0.0)) > 0 and gain > _SEEN * least()):
        return None
    row, k = np.unravel_index(rise.argmin(), rise.shape)
    node = point.objective.at(
        moved(point.x, stencil.variables[row], stencil.at[row, k])
    )
    return None if fails_on_a_bound(node) else node


@quiet
def without_pinned(point: Point) -> Point | None:
    """The same point, without the variables that kinks along their axes hold."""
    objective, x = point.objective, point.x
    at = _nodes(point)
    rise = np.zeros(at.shape)
    for i, nodes in enumerate(at):
        for k, node in enumerate(nodes):
            rise[i, k] = objective.at(moved(x, i, node)).f - point.f
            if not rise[i, k] > _SEEN * point.noise:
                break
    near, far = np.split(rise, 2, axis=1)
    pinned = (rise > 0).all(axis=1) & ~(far.sum(axis=1) > _CURVED * near.sum(axis=1))
    # With no slope on either side, x is in a well that is too narrow to be seen into.
    pinned &= (far > _SLOPED * near).any(axis=1)
    index = np.flatnonzero(pinned)
    if not index.size or _are_coupled(point, index, at[index, :2], rise[index, :2]):
        return None
    rest = point.again(careful=True)
    rest.g, rest.formed = point.g, point.formed
    rest.free = ~pinned if point.free is None else point.free & ~pinned
    return rest


def is_a_bowl(point: Point, step: Array) -> bool:
    """Whether f rises both ways as a parabola does, and not by crossing a kink."""
    others = [point.objective.at(point.x + k * step) for k in _MULTIPLES]
    rise = np.array([other.f for other in others]) - point.f
    seen = (rise > _SEEN * point.noise).all()
    return bool(seen and rise[2:].sum() > _CURVED * rise[:2].sum())


def _nodes(point: Point) -> Array:
    objective, x = point.objective, point.x
    t = objective.eps**_NEAR * objective.sizes.reach(x)[:, None]
    nodes: Array = x[:, None] + t * _MULTIPLES
    return nodes


def _are_coupled(point: Point, index: Index, at: Array, rise: Array) -> bool:
    """Whether the rises of two variables, each to either side, fail to add up."""
    pairs = itertools.combinations(range(index.size), 2)
    for pair, sides in itertools.product(pairs, ([0, 0], [0, 1])):
        rows = list(pair)
        corner = point.objective.at(moved(point.x, index[rows], at[rows, sides]))
        coupling = corner.f - point.f - rise[rows, sides].sum()
        if (
            not abs(coupling)
            <= 0.1 * np.abs(rise[rows]).sum(axis=1).min() + _SEEN * point.noise
        ):
            return True
    return False
