"""When a point is a solution. As in the verdict, only evidence at x is heard."""

from typing import Any

import numpy as np

from .._derivatives.noise import MARGIN, measure_noise
from .._linalg.matrices import as_dense
from .._linalg.types import Array
from .merit import MeritPoint

# Powers of the precision, as shares of the terms of each row. All empirical: what a
# last step aims at, what is required, and what will do where no more can be had.
POLISHED, REQUIRED, _AT_A_PINCH = 0.92, 0.75, 0.68
_OF_OTHERS = 0.1
_LEVEL = 1e-7  # a share of the slope of f


def is_feasible(point: MeritPoint, gtol: float | None, power: float = REQUIRED) -> bool:
    d = np.abs(point.d)
    if gtol is not None:
        return bool(d.max() < gtol or not d.any())
    return bool((d <= _allowed(point, power)).all())


def is_feasible_but_for_noise(point: MeritPoint) -> bool:
    merit, rows = point.merit, point.merit.rows
    noise = measure_noise(
        lambda points: [rows.values(x) for x in points],
        point.x,
        point.sample.c,
        _sizes(point),
        merit.box,
        rows.precision,
    )
    return bool(
        (np.abs(point.d) <= MARGIN * noise + _allowed(point, _AT_A_PINCH)).all()
    )


def is_stationary(point: MeritPoint) -> bool:
    """Whether the active rows account for the gradient of f, whatever the penalties."""
    size = point.merit.rows.scale(point.x)
    size = size if point.free is None else size * point.free
    normals = as_dense(point.J)[point.active & (point.v != 0)] * size
    normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
    slope = point.sample.gradient(True) * size
    slope -= np.linalg.lstsq(normals.T, slope, rcond=None)[0] @ normals
    force = point.merit.penalties.force_at(point.sample)
    return bool(np.abs(slope).max() <= _LEVEL * force)


def _allowed(point: MeritPoint, power: float) -> Array:
    J: Any = point.J
    eps = point.merit.calls.f_eps
    allowed: Array = eps**power * (point.spread + _OF_OTHERS * (abs(J) @ _sizes(point)))
    return allowed


def _sizes(point: MeritPoint) -> Array:
    """A variable at 0 has the errors of the others, and no memory of a far start."""
    typical = point.merit.sizes.typical(point.x)
    largest = np.abs(point.x).max()
    sizes: Array = np.minimum(typical, largest + point.merit.calls.f_eps * typical)
    return sizes
