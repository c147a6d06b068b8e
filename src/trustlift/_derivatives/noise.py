"""The one measurement of a function's noise (after Moré and Wild's ECnoise, 2011).

Third differences over a tiny spacing hold nothing of the smooth part. They are noise
only if most are alike in size and they change sign: a wall or a kink gives a few large
ones, and then the measurement knows nothing.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._linalg.blas import irregular
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import Array

# A change of f counts once it is this many times the noise. Empirical, like the rest.
MARGIN = 16
# Uneven, since the rounding of a straight line repeats itself over even steps.
_NODES = np.array([0, 1.13, 1.91, 3.07, 4.23, 4.89, 6.17, 7.03, 8.0])
# The first spacing is this power of the precision. While values repeat it is widened.
_FINEST, _WIDER, _WIDEST = 0.7, 100.0, 3e-3
_ALIKE = 300


def _third_differences() -> Array:
    """Each row has length 1, so that it keeps the deviation of independent errors."""
    rows = np.eye(_NODES.size)
    for k in (1, 2, 3):
        rows = np.diff(rows, axis=0) / (_NODES[k:] - _NODES[:-k])[:, None]
    rows /= np.sqrt((rows * rows).sum(axis=1, keepdims=True))
    return rows


_THIRD = _third_differences()


@quiet
def measure_noise(
    evaluate: Callable[[Iterable[Array]], Any],
    x: Array,
    value: Any,
    lengths: Array,
    box: Box | None,
    eps: float,
) -> Array:
    """The deviation of each entry of a function that has this `value` at x.

    It is 0 where it is not known. `evaluate` takes several points at once, and
    `lengths` is overwritten.
    """
    way = np.maximum(lengths, 1e-3 * np.abs(x), out=lengths)
    way *= irregular(x.size)
    if box:
        way = np.where(box.room(x, way) >= box.room(x, -way), way, -way)
    noise, repeats = np.zeros(np.shape(value)), np.ones(np.shape(value), bool)
    spacing = eps**_FINEST

    def along(multiples: Iterable[float]) -> Array:
        points = (x + (k * spacing) * way for k in multiples)
        values = evaluate(box.clip(p) if box else p for p in points)
        return np.asarray(np.array(values) - value)

    # A rounded f is level far around its minimum, so it is followed further, in shorter
    # strides. A vector is not: entries that are constant would pay for that every time.
    while spacing < (_WIDEST if noise.ndim else 10 * _WIDEST) and repeats.any():
        if (last := along(_NODES[-1:])).any():
            rises = np.concatenate([0 * last, along(_NODES[1:-1]), last])
            third = _THIRD @ rises
            size = np.abs(third).max(axis=0)
            alike = (_ALIKE * np.abs(third) > size).sum(axis=0) > 3
            known = alike & (third.min(axis=0) < 0) & (third.max(axis=0) > 0)
            level = 1.25 * np.abs(third).mean(axis=0)  # as for a normal distribution
            noise = np.where(repeats & known, level, noise)
            repeats &= ~known & (np.diff(rises, axis=0) == 0).any(axis=0)
        spacing *= _WIDER if spacing * _WIDER < _WIDEST else 5
    return noise
