"""The fields in which SLSQP and `trust-constr` report on a point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._constraints.forms import Block
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import Array


@quiet
def first_order_fields(
    x: Array,
    slope: Array,
    box: Box | None,
    with_bounds: bool,
    differenced: bool,
    blocks: Sequence[Block] = (),
    values: Sequence[Array] = (),
    v: Sequence[Array] = (),
) -> dict[str, Any]:
    """From the `slope` of the Lagrangian, and each block's `values` and multipliers.

    No difference fits within the bounds of a fixed variable. So its multiplier is NaN
    if any part of the slope is `differenced`.
    """
    left = projected(x, slope, box)
    fields = {
        "v": [*v],
        "constr": [*values],
        "lagrangian_grad": left,
        "optimality": float(max(left.max(), -left.min())) + 0.0,
        "multipliers": _slsqp_multipliers(blocks, v),
        "constr_nfev": [block.nfev for block in blocks] + [0] * with_bounds,
        "constr_njev": [block.njev for block in blocks] + [0] * with_bounds,
        "constr_nhev": [block.nhev for block in blocks] + [0] * with_bounds,
    }
    if with_bounds:
        borne = np.nan_to_num(left - slope, copy=False)
        if box and differenced:
            borne[box.lower == box.upper] = math.nan
        fields |= {"v": [*v, borne], "constr": [*values, x.copy()]}
    return fields


def projected(x: Array, slope: Array, box: Box | None) -> Array:
    """The part of a slope that no bound bears."""
    return slope * box.free(x, slope) if box else slope


def _slsqp_multipliers(blocks: Sequence[Block], v: Sequence[Array]) -> Array:
    """For f − mᵀc, where each finite limit of an inequality is a row of its own.

    The equalities come first. SciPy splits a constraint that has both kinds of row, and
    puts its inequalities last.
    """
    equal = [np.zeros(0)]
    plain: list[Array] = []
    split: list[Array] = []
    for block, y in zip(blocks, v, strict=True):
        fixed = block.lower == block.upper
        equal.append(0.0 - y[fixed])
        (split if fixed.any() else plain).extend(
            np.maximum(pull, 0.0)[~fixed & np.isfinite(limit)] + 0.0
            for pull, limit in ((-y, block.lower), (y, block.upper))
        )
    return np.concatenate(equal + plain + split)
