"""Walls and kinks. One along an axis holds its variable, as a bound does.

Along any other, f may fall although it rises along every axis.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..._derivatives.intervals import moved
from ..._derivatives.point import Point
from ..._linalg.checks import quiet
from ..._linalg.types import Array, Index, Mask
from .evidence import Evidence, Outcome
from .outcomes import Stop
from .sharp import CURVED, MULTIPLES, SEEN, is_sharp_minimum

# All empirical.
_SLOPED = 1.5  # a straight line rises 2.17 times as much, and a wall no more
_NEAR = 0.5  # the power of the precision at which a variable is tried


def reconsider(
    at: Evidence, stop: Stop, judge: Callable[[Evidence], Outcome]
) -> Outcome:
    """Overrule a success that a kink has faked, or a stall at a minimum on kinks.

    `judge` gives the verdict for a smooth function.
    """
    point, thorough = at.point, at.dense and at.gtol is None
    if stop is Stop.STALLED and not thorough:
        return stop
    if not _straddles_kink(point, thorough):
        if stop is Stop.CONVERGED:
            return stop
        if rest := _without_pinned(point):
            other = Evidence(rest, at.occasion, at.progress, at.subproblems, at.referee)
            outcome, at.lowest = judge(other), other.lowest
            if outcome is not Stop.STALLED:
                return outcome
    return Stop.CONVERGED if thorough and is_sharp_minimum(point) else Stop.STALLED


@quiet
def _straddles_kink(point: Point, formed: bool) -> bool:
    """Whether differences of f cross a wall or a kink that lies along no axis."""
    index = np.flatnonzero(_suspects(point, formed))
    if index.size < 2:
        return False
    at = _nodes(point)[index]
    if not point.objective.calls.has_gradient:  # a wider stencil may have met more
        nodes = point.stencil.at[np.isin(point.stencil.variables, index)]
        x = point.x[index]
        wider = (nodes[:, 0] >= at[:, 0]) & (nodes[:, 1] < x)
        at[wider] = nodes[wider]
    rise = _rises(point, index, at)
    near, far = (np.abs(each).sum(axis=1) for each in np.split(rise, 2, axis=1))
    rough = far > SEEN * point.rounding
    rough &= (near == 0) | ~(far > CURVED * near) | (far > 1e6 * near)
    if rough.sum() < 2 or not (rough & (near > SEEN * point.noise)).any():
        return False
    return any(
        _are_coupled(point, index[rough], at[rough, k], rise[rough, k])
        for k in (slice(2), slice(2, 4))
    )


@quiet
def _without_pinned(point: Point) -> Point | None:
    """The same point, without the variables that kinks along their axes hold."""
    x, at = point.x, _nodes(point)
    rise = np.zeros(at.shape)
    for i, nodes in enumerate(at):
        for k, node in enumerate(nodes):
            rise[i, k] = point.at(moved(x, i, node)).f - point.f
            if not rise[i, k] > SEEN * point.noise:
                break
    near, far = np.split(rise, 2, axis=1)
    pinned = (rise > 0).all(axis=1) & ~(far.sum(axis=1) > CURVED * near.sum(axis=1))
    # With no slope on either side, x is in a well that is too narrow to be seen into.
    pinned &= (far > _SLOPED * near).any(axis=1)
    index = np.flatnonzero(pinned)
    if not index.size or _are_coupled(point, index, at[index, :2], rise[index, :2]):
        return None
    rest = point.again(careful=True)
    rest.g, rest.formed = point.g, point.formed
    rest.free = ~pinned if point.free is None else point.free & ~pinned
    return rest


def _suspects(point: Point, formed: bool) -> Mask:
    """The variables whose differences are unclear, or were driven to one side."""
    objective, x = point.objective, point.x
    suspect = np.zeros(x.size, bool)
    if not objective.calls.has_gradient:
        stencil, box = point.stencil, objective.box
        index, offsets = stencil.variables, stencil.at - x[stencil.variables, None]
        aside = offsets[:, 0] * offsets[:, 1] > 0
        suspect[index] = ~stencil.clear | aside & (
            box.inside(x)[index] if box else True
        )
    elif formed and objective.differenced and point.g_norm:
        suspect |= (point.formed.holds == 0) & (point.projected_gradient != 0)
    return suspect


def _rises(point: Point, index: Index, at: Array) -> Array:
    rows = zip(index, at, strict=True)
    values = [[point.at(moved(point.x, i, t)).f for t in row] for i, row in rows]
    return np.subtract(values, point.f)


def _nodes(point: Point) -> Array:
    objective, x = point.objective, point.x
    t = objective.eps**_NEAR * point.reach[:, None]
    nodes: Array = x[:, None] + t * MULTIPLES
    return nodes


def _are_coupled(point: Point, index: Index, at: Array, rise: Array) -> bool:
    """Whether the rises of two variables, each to either side, fail to add up."""
    pairs = itertools.combinations(range(index.size), 2)
    for pair, sides in itertools.product(pairs, ([0, 0], [0, 1])):
        rows = list(pair)
        corner = point.at(moved(point.x, index[rows], at[rows, sides]))
        coupling = corner.f - point.f - rise[rows, sides].sum()
        if (
            not abs(coupling)
            <= 0.1 * np.abs(rise[rows]).sum(axis=1).min() + SEEN * point.noise
        ):
            return True
    return False
