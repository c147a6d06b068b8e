"""How much each row's violation costs, in a way that depends on no unit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._derivatives.noise import irregular
from .._linalg.checks import quiet
from .._linalg.cholesky import factorize
from .._linalg.types import Array, Mask
from .sample import Rows, Sample

T = dict(first=30., stiff=1e7, reach=3., free=50, fall=.25, loose=.01, greed=2., lam=1, guess=1., ease=1e-2, down=4., convex=3)
# All empirical.
RAISE = 10.0


class Penalties:
    """ρ = `level`·`force`/size², for each row.

    Attributes
    ----------
    force
        How much f changes as a typical variable changes by its length.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self.force = rows, 1.0
        self.level, self._least = np.full(rows.size.size, T['first']), T['first']

    @property
    def values(self) -> Array:
        return self.level * self.force / self._rows.size**2

    @property
    def stiff(self) -> Array:
        """So large that a row is all but enforced."""
        return np.maximum(1e3 * self.level, T['stiff']) * self.force / self._rows.size**2

    def of_bounds(self, lengths: Array) -> Array:
        return 100 * T['stiff'] * self.force / lengths**2

    @quiet
    def start(self, sample: Sample, at: Callable[[Array], Sample], factor: float = 1.0) -> None:
        rows, x = self._rows, sample.x
        size, force = self._slopes(sample)
        if not (size.all() and force):  # a slope that vanishes shows no size
            other = at(x + 0.1 * rows.objective.sizes.typical(x) * irregular(x.size))
            size = np.where(size > 0, size, 10 * np.abs(other.c - sample.c))
            force = force or 10 * abs(other.point.f - sample.point.f) / x.size
        rows.size = np.where((size > 0) & (size < math.inf), size, 1.0)
        self.force = force if 0 < force < math.inf else 1.0
        self._least = T['first']
        self.level = np.full(size.size, factor * self._least)

    @quiet
    def follow(self, sample: Sample) -> None:
        """Move the sizes towards those at a new point."""
        rows, (size, force) = self._rows, self._slopes(sample)
        rows.size = np.clip(size, rows.size / 4, rows.size * 100)
        self.force = float(np.clip(force, self.force / T['down'], self.force * 100))

    def tighten(self, which: Mask | None = None) -> None:
        """Raise some rows for now, or all of them for good."""
        self.level = self.level * (RAISE if which is None else np.where(which, RAISE, 1.0))
        self._least *= RAISE if which is None else 1.0

    def ease(self) -> bool:
        """Lower what was raised for now, and say whether there was any."""
        level, self.level = self.level, np.maximum(self.level / RAISE, self._least)
        return bool((level > self.level).any())

    @quiet
    def make_convex(self, W: Array, J: Array, active: Mask, free: Mask) -> bool:
        """Raise them if that is all that the merit lacks to be convex, and say so."""
        normals = J[active][:, free]
        W, penalty = W[free][:, free], normals.T * self.values[active] @ normals
        if not (W.size and active.any()):
            return False
        for k in range(8):
            H = W + 0.5 * RAISE**k * penalty
            if factorize(H + np.diag(1e-12 * np.abs(H.diagonal()) + 1e-8 * np.abs(W.diagonal()) + 1e-300)):
                self.level = self.level * RAISE**k
                return k > 0
        return False

    def _slopes(self, sample: Sample) -> tuple[Array, float]:
        rows = self._rows
        lengths = rows.objective.sizes.typical(sample.x)
        J: Any = sample.jacobian(False)
        size = np.sqrt((J * J) @ (lengths * lengths))
        size = np.maximum(size, 0.1 * np.abs(rows.beyond(sample.c)))
        return size, float(np.abs(sample.gradient(False) * lengths).mean())
