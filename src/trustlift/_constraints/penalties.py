"""How much each row's violation costs, in a way that depends on no unit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._derivatives.noise import irregular
from .._linalg.blas import norm
from .._linalg.checks import quiet
from .._linalg.cholesky import factorize
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .sample import Rows, Sample

# All empirical. These are levels: the first, that which all but enforces a row, the
# most that is kept on relaxing, and those that crush f's slope and that are of no use.
_FIRST, _STIFF, _RELAXED, _CRUSHING, _HUGE = 30.0, 1e7, 1e4, 1e10, 1e12
_CONVEX = 1e8  # the highest level that convexity is worth
_RAISE = 10.0
_LOOK = 0.05  # a share of each variable's size
_OUTWEIGHS = 1e8  # multipliers of so many times f's slope leave it no say
_OUTGROWN = 30.0  # sizes that have changed so many times are measured again
_STRAYED = 2.0  # a violation, in the size of its row
_LEAST_SHARE = 0.01


class Penalties:
    """ρ = `level`·`force`/size², for each row.

    Attributes
    ----------
    force
        How much f changes as a typical variable changes by its length.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self.force, self._first_force = rows, 1.0, 1.0
        self._share: Array | float = 1.0
        self._tolerable = rows.size
        self.level, self._least = np.full(rows.size.size, _FIRST), _FIRST

    @property
    def values(self) -> Array:
        return self._at(self.level)

    @property
    def stiff(self) -> Array:
        """So large that a row is all but enforced."""
        return self._at(np.maximum(1e3 * self.level, _STIFF))

    @property
    def are_huge(self) -> bool:
        return bool(self.level.max() > _HUGE)

    def of_bounds(self, lengths: Array) -> Array:
        return 100 * _STIFF * self.force / lengths**2

    @quiet
    def start(
        self, sample: Sample, at: Callable[[Array], Sample], factor: float = 1.0
    ) -> None:
        rows, x, self._share = self._rows, sample.x, 1.0
        size, force = self._slopes(sample)
        # Where a slope all but vanishes, values show more.
        way = _LOOK * rows.scale(x) * irregular(x.size)
        if box := rows.objective.box:
            way = np.where(box.room(x, way) >= box.room(x, -way), way, -way)
        other = at(x + way)
        rise = np.abs(other.c - sample.c) / x.size**0.5
        vanishes = size < rise
        if not rows.dense:  # so that no quadratic program keeps the steps near the rows
            self._share = np.where(
                vanishes, 1.0, _straightness(sample, at(x + way * (x != 0)), size)
            )
        size = np.where(vanishes, rise / _LOOK, self._share * size)
        if force < (change := abs(other.point.f - sample.point.f) / x.size) < math.inf:
            force = change / _LOOK
        rows.size = np.where((size > 0) & (size < math.inf), size, 1.0)
        self.force = self._first_force = force if 0 < force < math.inf else 1.0
        self._least, self._tolerable = _FIRST, rows.size + np.abs(rows.beyond(sample.c))
        self.level = np.full(size.size, factor * self._least)

    @quiet
    def follow(self, sample: Sample, W: Operator) -> None:
        """Move the sizes towards those at a new point."""
        rows, (size, force) = self._rows, self._slopes(sample)
        if W.matrix is not None:  # at a minimum of f itself, curvature is what is left
            curvature = np.abs(W.matrix.diagonal()) * rows.scale(sample.x) ** 2
            force = max(force, min(self.force, 0.3 * float(curvature.mean())))
        rows.size = np.clip(
            size,
            rows.size / np.where(rows.beyond(sample.c) == 0, 4, 1e3),
            rows.size * np.where(self._may_grow(sample), 100, 1),
        )
        self.force = float(np.clip(force, self.force / 30, self.force * 100))

    @quiet
    def are_outgrown(self, sample: Sample) -> bool:
        size, force = self._slopes(sample)
        grown = (size > _OUTGROWN * self._rows.size) & self._may_grow(sample)
        grown |= (size < self._rows.size / _OUTGROWN) & (
            self._rows.beyond(sample.c) != 0
        )
        return bool(grown.any()) or force > _OUTGROWN * self.force

    @quiet
    def are_ignored(self, sample: Sample, before: Sample) -> bool:
        """Whether f is pulling x away: their own sum has grown by far, or a violation
        has left the first sizes behind, as it may at a pole.
        """
        now, then = (np.abs(self._rows.beyond(each.c)) for each in (sample, before))
        weights = np.sqrt(self.level / self.level.min()) / self._rows.size
        strayed = (now * weights).max() > 2 * norm(then * weights) + _STRAYED
        left = (now > _OUTGROWN * self._tolerable + 2 * then).any()
        return bool(strayed or left) and not self.are_huge

    @quiet
    def outweigh_f(self, sample: Sample, v: Array) -> bool:
        """Whether f no longer has a say in where the merit is least."""
        size, force = self._slopes(sample)
        return bool(np.abs(v * size).max() > _OUTWEIGHS * max(self.force, force))

    def _at(self, level: Array) -> Array:
        penalties: Array = level * self.force / self._rows.size**2
        return penalties

    def _may_grow(self, sample: Sample) -> Mask:
        """A larger size lowers a penalty, which a row that strays has not earned."""
        may: Mask = np.abs(self._rows.beyond(sample.c)) <= self._tolerable
        return may

    @quiet
    def are_crushing(self, sample: Sample, active: Mask) -> bool:
        """Whether their rounding could hide the slope along the constraints."""
        size, force = self._slopes(sample)[0], self.force_at(sample)
        return bool((self.values * size**2 > _CRUSHING * force)[active].any())

    def force_at(self, sample: Sample) -> float:
        """`force`, without what an excursion has left in it."""
        return min(self.force, max(self._slopes(sample)[1], self._first_force))

    def relax(self, sample: Sample) -> None:
        self.force = self.force_at(sample)
        self._rows.size = np.maximum(self._rows.size, self._slopes(sample)[0])
        self.level, self._least = (
            np.minimum(self.level, _RELAXED),
            min(self._least, _RELAXED),
        )

    def tighten(self, which: Mask | None = None) -> None:
        """Raise some rows for now, or all of them for good."""
        self.level = self.level * (
            _RAISE if which is None else np.where(which, _RAISE, 1.0)
        )
        self._least *= _RAISE if which is None else 1.0

    def ease(self, firmly: bool) -> bool:
        """Lower what was raised for now, or `firmly` all. Say whether there was any."""
        if firmly:
            self._least = max(self._least / _RAISE, _FIRST)
        level, self.level = self.level, np.maximum(self.level / _RAISE, self._least)
        return bool((level > self.level).any())

    @quiet
    def make_convex(self, W: Array, J: Array, active: Mask, free: Mask) -> bool:
        """Raise them if that is all that the merit lacks to be convex, and say so."""
        normals = J[active][:, free]
        W, penalty = W[free][:, free], normals.T * self.values[active] @ normals
        if not (W.size and active.any()):
            return False
        for k in range(int(math.log10(max(_CONVEX / self.level.max(), 1.0))) + 1):
            H = W + 0.5 * _RAISE**k * penalty
            if factorize(
                H
                + np.diag(
                    1e-12 * np.abs(H.diagonal()) + 1e-8 * np.abs(W.diagonal()) + 1e-300
                )
            ):
                self.level = self.level * _RAISE**k
                return k > 0
        return False

    def _slopes(self, sample: Sample) -> tuple[Array, float]:
        rows = self._rows
        lengths = rows.scale(sample.x)
        J: Any = sample.jacobian(False)
        size = self._share * np.sqrt((J * J) @ (lengths * lengths))
        size = np.maximum(size, 0.1 * np.abs(rows.beyond(sample.c)))
        return size, float(np.abs(sample.gradient(False) * lengths).mean())


def _straightness(sample: Sample, other: Sample, size: Array) -> Array:
    """A row that curves within a look is smaller than its slope suggests."""
    miss = np.abs(other.c - sample.c - sample.jacobian(False) @ (other.x - sample.x))
    share: Array = np.maximum(np.fmin(_LOOK**2 * size / miss, 1.0), _LEAST_SHARE)
    return share
