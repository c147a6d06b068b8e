"""Find the variable in which a given derivative disagrees with differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._linalg.blas import irregular
from .._linalg.checks import quiet
from .._linalg.types import Array, Index
from .point import Point

# All empirical. An error counts beyond this many times the spread of the differences,
# and beyond this share of the derivative.
_SPREADS, _SHARE = 10.0, 1e-3
_NODES = np.array([1.0, 2.1, 4.3])


class Mismatch(NamedTuple):
    given: str
    differenced: str
    variable: int


@quiet
def find_mismatch(point: Point) -> Mismatch | None:
    """A few calls for the Hessian, and about 12·log₂ n for the gradient."""
    objective, calls, x = point.objective, point.objective.calls, point.x
    if not calls.has_gradient:
        return None
    share = objective.eps ** (1 / 3) * irregular(x.size)
    way = share * objective.sizes.lengths(x)
    if box := objective.box:
        # A bound near 0 may keep x from a pole, and only one side can then be heard.
        beside = np.minimum(x - box.lower, box.upper - x) < _NODES[-1] * way
        way = np.where(beside & (x != 0), share * np.abs(x), way)
        way = np.where(box.room(x, way) >= box.room(x, -way), way, -way)
        way *= box.room(x, way) > _NODES[-1] * np.abs(way)

    def error_in(index: Index) -> float:
        v = np.zeros(x.size)
        v[index] = way[index]
        given, floor = point.g @ v, _SHARE * np.abs(point.g) @ np.abs(v) + point.noise
        return float(_excess(point, calls.values, point.f, v, given, floor))

    index: Any = np.arange(x.size)
    while index.size > 1:
        index = max(np.array_split(index, 2), key=error_in)
    if error_in(index) > 1:
        return Mismatch("jac", "fun", int(index[0]))
    if objective.differenced:
        return None
    given = point.hessian(way)
    floor = _SHARE * np.abs(given) + _SPREADS * calls.g_eps * np.abs(point.g)
    rows = _excess(point, calls.gradients, point.g, way, given, floor)
    if rows.max() > 1:
        return Mismatch(
            "hess" if calls.has_hess else "hessp", "jac", int(rows.argmax())
        )
    return None


def _excess(
    point: Point,
    evaluate: Callable[[list[Array]], Any],
    value: Any,
    v: Array,
    given: Any,
    floor: Any,
) -> Array:
    """The error of a derivative along v, over what the differences leave in doubt.

    Each side of x has a say, so that a kink blames nobody.
    """
    box, slopes = point.objective.box, []
    for t in (_NODES, -_NODES):
        if box is None or (box.room(point.x, t[-1] * v) >= np.abs(t[-1] * v)).all():
            rises = np.array(evaluate([point.x + each * v for each in t])) - value
            q = (rises.T / t).T
            slopes += [
                (t[i + 1] * q[i] - t[i] * q[i + 1]) / (t[i + 1] - t[i]) for i in (0, 1)
            ]
    doubt = _SPREADS * np.ptp(slopes, axis=0) + floor
    excess: Array = np.nan_to_num(np.abs(np.mean(slopes, axis=0) - given) / doubt)
    return excess
