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
    objective, box, x = point.objective, point.problem.box, point.x
    if not objective.has_gradient:
        return None
    share = objective.eps ** (1 / 3) * irregular(x.size)
    step = share * point.lengths
    if box:
        # A bound near 0 may keep x from a pole, and only one side can then be used.
        beside = np.minimum(x - box.lower, box.upper - x) < _NODES[-1] * step
        step = np.where(beside & (x != 0), share * np.abs(x), step)
        step = np.where(box.room(x, step) >= box.room(x, -step), step, -step)
        step *= box.room(x, step) > _NODES[-1] * np.abs(step)

    def error_in(index: Index) -> float:
        v = np.zeros(x.size)
        v[index] = step[index]
        given, floor = point.g @ v, _SHARE * np.abs(point.g) @ np.abs(v) + point.noise
        return float(_excess(point, objective.values, point.f, v, given, floor))

    index: Any = np.arange(x.size)
    while index.size > 1:
        index = max(np.array_split(index, 2), key=error_in)
    if error_in(index) > 1:
        return Mismatch("jac", "fun", int(index[0]))
    if not objective.has_hessian:
        return None
    given = point.hessian(step)
    floor = _SHARE * np.abs(given) + _SPREADS * objective.g_eps * np.abs(point.g)
    rows = _excess(point, objective.gradients, point.g, step, given, floor)
    if rows.max() > 1:
        return Mismatch(
            "hess" if objective.has_hess else "hessp", "jac", int(rows.argmax())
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
    """The error of a derivative along v, over the uncertainty of the differences.

    Each side of x has a say, so that a kink blames nobody.
    """
    box, slopes = point.problem.box, []
    for t in (_NODES, -_NODES):
        if box is None or (box.room(point.x, t[-1] * v) >= np.abs(t[-1] * v)).all():
            changes = np.array(evaluate([point.x + each * v for each in t])) - value
            q = (changes.T / t).T
            slopes += [
                (t[i + 1] * q[i] - t[i] * q[i + 1]) / (t[i + 1] - t[i]) for i in (0, 1)
            ]
    uncertainty = _SPREADS * np.ptp(slopes, axis=0) + floor
    excess: Array = np.nan_to_num(np.abs(np.mean(slopes, axis=0) - given) / uncertainty)
    return excess
