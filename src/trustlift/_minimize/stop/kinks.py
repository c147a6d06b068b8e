"""Walls and kinks. One along an axis holds its variable, as a bound does.

Along any other, f may fall although it rises along every axis.
"""

import itertools

import numpy as np

from ..._derivatives.intervals import moved
from ..._derivatives.point import Point
from ..._linalg.checks import quiet
from ..._linalg.types import Array, Index

# All empirical.
_SEEN = 8  # a multiple of the noise
_CURVED = 3.3  # a parabola rises 4.7 times as much at 2.17 times the distance
_SLOPED = 1.5  # a straight line rises 2.17 times as much, and a wall no more
_NEAR = 0.5  # the power of the precision at which a variable is tried


@quiet
def straddles_kink(point: Point) -> bool:
    """Whether differences of f cross a wall or a kink that lies along no axis."""
    if point.objective.calls.has_gradient or (stencil := point.stencil).clear.all():
        return False
    near, far = (np.abs(each).sum(axis=1) for each in np.split(stencil.rise, 2, axis=1))
    rough = ~stencil.clear & (far > _SEEN * point.rounding)
    rough &= (near == 0) | ~(far > _CURVED * near) | (far > 1e6 * near)
    if rough.sum() < 2 or not (rough & (near > _SEEN * point.noise)).any():
        return False
    return any(
        _are_coupled(
            point,
            stencil.variables[rough],
            stencil.at[rough, k],
            stencil.rise[rough, k],
        )
        for k in (slice(2), slice(2, 4))
    )


@quiet
def without_pinned(point: Point) -> Point | None:
    """The same point, without the variables that kinks along their axes hold."""
    objective, x = point.objective, point.x
    t = objective.eps**_NEAR * objective.sizes.reach(x)[:, None]
    at = x[:, None] + t * [1, -1, 2.17, -2.17]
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
