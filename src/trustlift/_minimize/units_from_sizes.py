"""Units for a small problem: the sizes of the variables themselves.

Its subproblems are solved outright, so only the shape of the region matters, and a
region of relative changes keeps a fit off its plateaus.
"""

import numpy as np

from .._linalg.checks import quiet
from .._linalg.matrices import Matrix, as_dense
from .._linalg.types import Array

# All empirical.
_FLOOR = 0.1  # as a rule, a unit is at least this share of the variable's first size
# A start below 1/_VANISHING of a variable's length, or above _OFFSET, is not its size.
_VANISHING, _OFFSET = 1e3, 100.0
# Sizes that differ by over _UNLIKE are chance, if the rows of H are within _ALIKE.
_UNLIKE, _ALIKE = 3.0, 100.0


class Sizes:
    """Neither a start of 0 or 1e-9 nor an offset of 1e8 is a variable's size.

    The first Hessian shows both, by the *length* over which each variable changes f as
    much as the best of them can.
    """

    def __init__(self, x0: Array) -> None:
        self._start, self._share = np.abs(x0), np.ones(x0.size)
        self._checked = False

    def units(self, H: Matrix, x: Array, g: Array) -> Array | None:
        """None where the user's own units will do."""
        entries, size = np.abs(as_dense(H)), np.abs(x)
        if not self._checked and g.any():
            self._check(entries.diagonal(), np.abs(g), np.maximum(self._start, size))
        own, floor = self._share * size, _FLOOR * self._start
        if (own < floor).any():
            floor = _lowered(floor, own, entries.diagonal(), np.abs(g))
        unit: Array = np.maximum(own, floor)
        unit[unit < 1e-150] = 1.0
        rows, sizes = entries.max(axis=0).tolist(), unit.tolist()
        alike = 0 < max(rows) <= _ALIKE * min(rows)
        return None if alike and max(sizes) > _UNLIKE * min(sizes) else unit

    @quiet
    def _check(self, curvature: Array, slope: Array, size: Array) -> None:
        reach = np.where(size > 0, np.maximum(size, 1.0), np.inf)
        falls = np.fmin(slope * slope / curvature, slope * reach)
        fall = falls.max(where=falls < np.inf, initial=0.0) or slope.max()
        length = np.fmin(np.sqrt(fall / curvature), fall / slope)
        # A variable on a plateau has a great length too, so `reach` limits the change.
        raised = np.minimum(length, np.where(length < np.inf, reach, 1.0))
        self._start = np.where(
            size < length / _VANISHING, np.maximum(size, raised), size
        )
        self._share = np.fmin(_OFFSET * length / size, 1.0)
        self._start *= self._share
        self._checked = True


@quiet
def _lowered(floor: Array, own: Array, curvature: Array, slope: Array) -> Array:
    """No floor changes f by more than some variable's own size, or own step, does.

    That tells a variable which belongs far below its start from one that crosses 0.
    """
    falls = np.fmin(slope * slope / curvature, slope * np.maximum(own, floor))
    change = np.fmax(falls, curvature * own * own).max()
    return np.fmin(floor, np.sqrt(change / curvature)) if change else floor
