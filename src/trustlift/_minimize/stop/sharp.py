"""Whether a point is a minimum although it is on kinks that lie along no axis.

f rises along the directions in which the gradients around x surround 0, which a few
samples can show (after Burke, Lewis and Overton, 2005).
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from ..._derivatives.intervals import moved
from ..._derivatives.noise import MARGIN
from ..._derivatives.point import Point
from ..._linalg.blas import irregular, norm
from ..._linalg.checks import quiet
from ..._linalg.types import Array

# All empirical.
_AROUND, _INTERVAL = 0.45, 1e-3  # a power of the precision, and a share of that
_ZERO, _SMALL = 1e-3, 1e-2  # shares of the gradients
_ALONG = 1e-4  # a share of the reach
_SAMPLES, _LARGEST = 8, 20  # so many for each variable, up to this n
SEEN = 8  # a multiple of the noise
CURVED = 3.3  # a parabola rises 4.7 times as much at 2.17 times the distance
MULTIPLES = np.array([1, -1, 2.17, -2.17])


@quiet
def is_sharp_minimum(point: Point) -> bool:
    """Whether f rises across the kinks, and has a smooth minimum along them."""
    objective, x = point.objective, point.x
    t = objective.eps**_AROUND * (reach := point.reach)
    box, jitter = objective.box, np.random.default_rng(0)
    hemmed = box and ((x - 2 * t < box.lower) | (x + 2 * t > box.upper)).any()
    if objective.calls.has_gradient or hemmed or x.size > _LARGEST:
        return False
    # The directions that are still open, and the gradients that have been seen.
    basis, seen, way = np.eye(x.size), np.zeros((0, x.size)), np.ones(x.size)
    for _ in range(_SAMPLES * x.size):
        step = way / np.abs(way).max() + jitter.uniform(-0.1, 0.1, x.size)
        if (g := _gradient(point, x + t * step, t)) is None:
            continue
        seen = np.vstack([seen, g])
        lengths = np.linalg.norm(parts := seen @ basis, axis=1)
        if not (steep := lengths > _SMALL * np.linalg.norm(seen, axis=1))[-1]:
            return all(is_a_bowl(point, _ALONG * reach * v) for v in basis.T)
        parts = parts[steep] / lengths[steep, None]
        weights = _nearest_to_zero(parts)
        if norm(way := basis @ (weights @ -parts)) <= _ZERO:
            basis = basis @ null_space(parts[weights > _SMALL], _SMALL)
            if not basis.size:
                return True
            way = basis[:, 0]
    return False


def is_a_bowl(point: Point, step: Array) -> bool:
    """Whether f rises both ways as a parabola does, and not by crossing a kink."""
    others = [point.at(point.x + k * step) for k in MULTIPLES]
    rise = np.array([other.f for other in others]) - point.f
    seen = (rise > SEEN * point.noise).all()
    return bool(seen and rise[2:].sum() > CURVED * rise[:2].sum())


def _gradient(point: Point, y: Array, unit: Array) -> Array | None:
    """At y, in that unit; unless noise, a wall or a kink spoils the differences."""
    nodes, other = y + _INTERVAL * unit, y - _INTERVAL * unit * irregular(y.size)
    values = point.objective.calls.values(
        [y.copy(), other.copy(), *(moved(y, i, node) for i, node in enumerate(nodes))]
    )
    slopes: Array = (values[2:] - values[0]) / (nodes - y)
    miss = abs(values[1] - values[0] - slopes @ (other - y)) + MARGIN * point.noise
    slopes *= unit
    return slopes if miss < _SMALL * _INTERVAL * norm(slopes) < np.inf else None


def _nearest_to_zero(rows: Array) -> Array:
    """The weights of the shortest mean of the rows."""
    matrix = np.vstack([rows.T, np.ones(len(rows))])
    weights: Array = nnls(matrix, np.eye(len(matrix))[-1])[0]
    return weights / float(weights.sum())
