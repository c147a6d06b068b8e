"""Differences of the gradient at one point, within the bounds.

The powers of the precision, and the factors, are empirical.
"""

from collections.abc import Callable

import numpy as np

from .._linalg.checks import precision, quiet
from .._linalg.types import Array
from .backend import Result
from .region import Region

# Shares of a move. They are incommensurate, so that rounded values seldom agree.
_BOTH_SIDES, _ONE_SIDE = (1.0, -0.61, 0.37, -0.83), (1.0, 0.61, 0.37, 0.23)
_RUNG, _RUNGS = 30.0, 6  # the ladder of steps that `tune` tries, up and down
_RETRIES = 6  # how often a step is shortened where it leaves the domain of f
# Within this and its inverse, float32 holds even the square of a number.
_SINGLE_RANGE = 1e18


class Differences:
    """`gradient` is NaN outside the domain of f, and `g` is its value at x.

    Attributes
    ----------
    stretch
        Each variable's step, as a multiple of the usual one.
    """

    def __init__(
        self,
        gradient: Callable[[Array], Result],
        x: Array,
        g: Result,
        region: Region,
        stretch: Array,
    ) -> None:
        self._gradient, self.x, self._region = gradient, x, region
        self.g, self._dtype = g.astype(float), g.dtype
        self.precision, self.stretch = precision(g.dtype), stretch
        self._usual = self.precision**0.4 * np.maximum(np.abs(x), 1.0)
        self._box = region.around(x, self._usual * self.stretch)
        self._room = np.maximum(self._box.upper - x, x - self._box.lower)
        # Less room than this is lost in the rounding of x.
        self.movable = self._room > np.maximum(16 * self.precision * np.abs(x), 1e-150)

    def move(self, seed: int, stretch: Array) -> tuple[Array, tuple[float, ...]]:
        """An uneven move of all the variables, and shares of it that stay in bounds."""
        h = self._steps(stretch)
        draw = np.random.default_rng(seed).uniform(-0.5, 0.5, h.size)
        move = h * (draw + np.copysign(0.5, draw))
        ahead, behind = self._fits(move), self._fits(-move)
        shares = _BOTH_SIDES if (ahead & behind).all() else _ONE_SIDE
        return np.where(ahead, move, -move), shares

    @quiet
    def quotient(self, move: Array, share: float) -> Array:
        """An estimate of H @ move, of first order."""
        change: Array = self._gradient(self._box.clip(self.x + share * move)) - self.g
        return change / share

    @quiet
    def tune(self) -> None:
        """Find for each variable a step at which its own row of H is steady."""
        start, tolerance = self.stretch, self.precision**0.25
        best, rounded = self._unsteadiness(start)
        # A longer step is taken only if it is good; a shorter, if it is much better.
        for rung, rows, enough in (
            (1 / _RUNG, ~rounded, 0.1),
            (_RUNG, np.ones_like(rounded), tolerance),
        ):
            for power in range(1, _RUNGS + 1):
                rows = rows & self.movable & (best > tolerance)
                if not rows.any():
                    break
                trial = np.where(rows, start * rung**power, self.stretch)
                error, rounded = self._unsteadiness(trial)
                better = rows & (error < np.minimum(best / 3, enough))
                self.stretch = np.where(better, trial, self.stretch)
                best = np.where(better, error, best)
                rows &= rounded == (rung > 1)

    @quiet
    def product(self, p: Array) -> Result:
        """H @ p, to second order. A variable that cannot move has no row or column."""
        if p.ndim == 2:
            return np.column_stack([self.product(each) for each in p.T])
        h, v = self._steps(self.stretch), np.where(self.movable, p, 0.0)
        ahead, behind = self._fits(np.copysign(h, v)), self._fits(np.copysign(h, -v))
        # A step that the box has cut short would shorten the others' too.
        narrow = h == self._room
        total = self._along(v * (ahead & behind), h, True)
        for part in (narrow, ~narrow):
            total += self._along(v * (part & ahead & ~behind), h, False)
            total -= self._along(-v * (part & ~ahead), h, False)
        return self._tagged(np.where(self.movable, total, 0.0))

    def _steps(self, stretch: Array) -> Array:
        h = np.maximum(self._usual * stretch, 64 * self.precision * np.abs(self.x))
        return np.where(self.movable, np.minimum(h, self._room), 0.0)

    def _fits(self, move: Array) -> Result:
        return np.abs(move) <= self._box.room(self.x, move)

    def _along(self, v: Array, h: Array, central: bool) -> Array:
        """H @ v, by a move along v that takes no variable further than its step."""
        if not v.any():
            return np.zeros(v.size)
        size = float(np.abs(v[v != 0] / h[v != 0]).max())
        for _ in range(_RETRIES):
            move = v / size
            ends = {t: self.quotient(move, t) for t in (1.0, -1.0)[: 1 + central]}
            ends = {t: each for t, each in ends.items() if np.isfinite(each).all()}
            if len(ends) == 2:
                return (ends[1.0] + ends[-1.0]) * (size / 2)
            if ends:  # one side only: extrapolate to a step of zero
                share, far = ends.popitem()
                slope: Array = 2 * self.quotient(move, share / 2) - far
                return slope * size
            size *= 16
        return np.full(v.size, np.nan)

    def _unsteadiness(self, stretch: Array) -> tuple[Array, Result]:
        """Each row's relative error, and whether it is that of too short a step."""
        move, shares = self.move(0, stretch)
        a, b = (self.quotient(move, t) for t in shares[:2])
        size = np.maximum(np.abs(a), np.abs(b))
        spread = np.abs(a - b) / size
        rounding = self.precision * (np.abs(self.g) / size + np.abs(self.x / move))
        error = np.nan_to_num(spread + rounding, nan=np.inf, posinf=np.inf)
        return error, (size == 0) | (10 * rounding > spread)

    def _tagged(self, product: Array) -> Result:
        """The type tells the minimiser that differences have lost half the digits."""
        if self._dtype != np.float64:
            return product.astype(self._dtype)
        sizes = np.abs(product[product != 0])
        safe = ((sizes > 1 / _SINGLE_RANGE) & (sizes < _SINGLE_RANGE)).all()
        return product.astype(np.float32) if safe else product
