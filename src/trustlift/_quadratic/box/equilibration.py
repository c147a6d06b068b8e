"""Units for a large problem, in which the rows of the Hessian are alike in size."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.blas import median
from ..._linalg.checks import NonFiniteError
from ..._linalg.frames import Frame
from ..._linalg.operators import Operator, View, passes_stop_iteration
from ..._linalg.types import Array, Mask
from . import constants as const

_OUTLIER = math.log(const.OUTLIER_ROW)


@passes_stop_iteration
def equilibrate(
    H: Operator,
    x: Array,
    g: Array,
    free: Mask | None,
    unit: Array | None,
    random: RandomSource,
    for_certificate: bool,
) -> Array | None:
    """Improve `unit` where the rows of H clearly differ; else return it as it is.

    Noise in a unit splits eigenvalues that were equal, which costs products. So only
    the part of a row's estimate that the probes agree on is adopted. The first probe
    may also serve `for_certificate`, which follows.
    """
    for _ in range(const.SCALING_SWEEPS if H.storage is None else 1):
        frame = Frame(H.n, free, unit)
        if frame.size < 2:
            break
        for rows, variance in _row_sizes(H, frame, random, for_certificate):
            logs = _centred_logs(rows, frame, x, g)
            # Two probes make many a row look small, yet can show that all is well.
            alike = logs.max() < _OUTLIER and logs.min() > -2 * _OUTLIER
            if (
                alike
                and logs.var() - variance < const.LATER_SPREAD**2 / 2
                and unit is None
            ):
                return None
        del rows
        for_certificate = False
        if frame.unit is not None:
            plain = logs - 2 * np.log(frame.unit)
            plain -= median(plain)
            if plain.var() < logs.var() and np.abs(plain).max() < _OUTLIER:
                unit, logs = None, plain  # earlier units that no longer pay
        outliers = np.abs(logs) > _OUTLIER
        total = float(logs[~outliers].var())
        spread = const.FIRST_SPREAD if unit is None else const.LATER_SPREAD
        clear = total - variance > max(spread * spread, variance)
        if not (clear or outliers.any()):
            break
        logs[~outliers] *= 1 - variance / total if clear else 0.0
        unit = frame.extend(-0.5 * logs) + (0.0 if unit is None else np.log(unit))
        np.exp(np.clip(unit, -150, 150, out=unit), out=unit)
        if variance < const.DIAGONAL_VARIANCE:
            break
    return unit


def _centred_logs(rows: Array, frame: Frame, x: Array, g: Array) -> Array:
    """log(row/median), and 0 for a row that shows nothing."""
    # Where curvature vanishes, the slope keeps the region from opening for ever.
    if (size := np.abs(frame.step_in(x))).any():
        np.maximum(size, max(median(size[size > 0]), 1e-150), out=size)
        np.maximum(rows, const.MIN_ROW * np.abs(frame.gradient_in(g)) / size, out=rows)
    known = rows > 1e-280
    logs: Array = np.log(rows, out=np.zeros(rows.size), where=known)
    return logs - known * median(logs[known]) if known.any() else logs


def _row_sizes(
    H: Operator, frame: Frame, random: RandomSource, for_certificate: bool
) -> Iterator[tuple[Array, float]]:
    """Ever better sizes of the rows, and the variance of their logarithms' errors.

    From products, it is the root mean square of (Hz)ᵢ/zᵢ over random z (Bradley and
    Murray, 2011). The entries of z vary in size, or those of a stencil would cancel.
    """
    if H.matrix is not None:
        yield _row_sizes_from_entries(H.matrix, frame), 0.0
        return
    view, halves = View(H, frame), np.zeros((2, frame.size))
    for probe in range(const.ROW_PROBES):
        z = random.generator.random(frame.size) - 0.5
        z += np.copysign(0.75, z)
        product = view(z)
        if not np.isfinite(product).all():
            raise NonFiniteError(f"the product with {H.name}")
        if for_certificate and probe == 0:
            random.mix(product)
        product /= z
        np.hypot(halves[probe % 2], product, out=halves[probe % 2])
        del product
        if probe % 2:
            z = np.log(halves[0] + 1e-300) - np.log(halves[1] + 1e-300)
            variance = float(np.minimum(z * z, 9.0).mean()) / 4
            del z
            yield np.hypot(*halves) / math.sqrt(probe + 1), variance
            if variance < const.DIAGONAL_VARIANCE:
                return


def _row_sizes_from_entries(matrix: Any, frame: Frame) -> Array:
    """The diagonal, which is the best choice for a definite matrix; or else the row."""
    rows: Array = np.abs(frame.restrict(matrix.diagonal()))
    rows = rows if frame.unit is None else rows * frame.unit**2
    if not rows.all():
        sums = frame.gradient_in(abs(matrix) @ frame.step_out(np.ones(frame.size)))
        rows = np.where(rows > 0, rows, sums)
    return rows
