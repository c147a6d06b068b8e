"""Least squares with signs, and of least norm where that leaves a choice.

This is the method of Lawson and Hanson (1974), with rows taken up and dropped in blocks
while that makes progress. Each iterate has the right signs, so a search that is cut
short can only overstate the residual.
"""

from typing import Any, NamedTuple

import numpy as np

from .blas import norm
from .least_norm import Pseudoinverse
from .types import EPS, Array, Mask

# All empirical.
_MARGIN = 10  # on the measured error of a solve
_MAX_SOLVES, _MAX_FACTORS = 100, 10  # the latter after an interior method


class _Solution(NamedTuple):
    """`residual` is b − Aᵀy, and `slopes` is A times that. `inverse` is that of the
    rows in use, or None if the search was cut short.
    """

    y: Array
    residual: Array
    slopes: Array
    used: Mask
    inverse: Pseudoinverse | None


def signed_combination(
    A: Any, b: Array, signs: Array, whole: Pseudoinverse, guess: Array | None = None
) -> Array:
    """As `whole.combination`, with y·`signs` ≥ 0. A `guess` only saves time."""
    return _Search(A, b, signs, whole).run(0 * signs if guess is None else guess)


class _Search:
    def __init__(self, A: Any, b: Array, signs: Array, whole: Pseudoinverse) -> None:
        self._A, self._b, self._signs, self._whole = A, b, signs, whole
        self._rounding, self._budget = 100 * EPS * norm(b), _MAX_SOLVES

    def run(self, guess: Array) -> Array:
        signs, first = self._signs, self._on(np.ones(self._signs.size, bool))
        if (first.y * signs >= 0).all():
            return first.y
        used = (signs == 0) | ((guess if guess.any() else first.y) * signs > 0)
        best = self._on(used)
        if (best.y * signs < 0).any() or self._wanted(best).any():
            if (likely := self._whole.likely_rows(self._b, signs)) is not None:
                used, self._budget = likely, _MAX_FACTORS
            best = self._settled(0 * signs, used, boldly=True)
        while (wanted := self._wanted(best)).any():
            if not (better := self._improved(best, best.used | wanted)):
                break
            best = better
        return best.y

    def _wanted(self, best: _Solution) -> Mask:
        """The rows that would lower the residual; or else the norm."""
        A, signs, (y, _, slopes, used, inverse) = self._A, self._signs, best
        if inverse is None:
            return np.zeros(used.size, bool)
        pull, error = signs * slopes, self._error_of(best)
        wanted: Mask = ~used & (pull > error)
        if not wanted.any():
            spare = signs * (A @ inverse.preimage(y))
            wanted = ~used & (pull >= -error) & (spare > 1e-9 * norm(y))
        return wanted

    def _error_of(self, found: _Solution) -> float:
        """That of its residual, to which the rows in use should be orthogonal."""
        left = norm(found.slopes * found.used) if found.inverse else 0.0
        return self._rounding + _MARGIN * left

    def _improved(self, old: _Solution, used: Mask) -> _Solution | None:
        for boldly in (True, False):
            new = self._settled(old.y, used, boldly)
            error = max(self._error_of(old), self._error_of(new))
            gain = norm(old.residual) - norm(new.residual)
            shorter = norm(new.y) < (1 - 1e-9) * norm(old.y)
            if gain > self._rounding or (shorter and gain > -error):
                return new
        return None

    def _settled(self, y: Array, used: Mask, boldly: bool) -> _Solution:
        """Drop rows until the signs are right: all wrong ones, or the first to turn on
        the way from y.
        """
        while self._budget > 0 or (boldly and not y.any()):
            new = self._on(used)
            if not (wrong := new.y * self._signs < 0).any():
                return new
            if not boldly:
                shares = np.where(wrong, y / np.where(wrong, y - new.y, 1.0), np.inf)
                wrong = shares <= shares.min()
                y = (y + shares.min() * (new.y - y)) * ~wrong
            used = used & ~wrong
        return self._solution(y, used, None)

    def _on(self, used: Mask) -> _Solution:
        self._budget -= 1
        inverse = self._whole if used.all() else self._whole.of_rows(used)
        y = inverse.combination(self._b) * used
        y[(y * self._signs < 0) & (np.abs(y) <= self._rounding)] = 0.0
        return self._solution(y, used, inverse)

    def _solution(self, y: Array, used: Mask, of: Pseudoinverse | None) -> _Solution:
        residual = self._b - self._A.T @ y
        return _Solution(y, residual, self._A @ residual, used, of)
