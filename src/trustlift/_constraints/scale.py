"""The units of a run: of each variable, of each row, and of f."""

from typing import Any

import numpy as np

from .._derivatives.sizes import UNSHOWN
from .._linalg.types import Array, Mask
from .problem import Problem, Sample

_FLOOR = 0.3  # a unit keeps this share of the first, so that its variable can cross 0
_GROWTH = 10.0  # and is at most so many times the variable's size
_STIFF = 10.0
_TINY = 1e-290


class Scale:
    """Each function is measured by its largest term, and each variable by the distance
    over which it changes some function that much.

    Units shape the steps. What `success` means does not rest on them.

    Attributes
    ----------
    size
        The magnitude of each variable, which remembers that of its recent past.
    unit
        Of the variables, unless those are `given`, and then of the rows.
    force
        The unit of f.
    """

    def __init__(self, problem: Problem, x: Array, given: Array | None) -> None:
        self._given = given
        lower, upper = (limit[: x.size] for limit in problem.limits)
        self._width, limits = upper - lower, np.abs([lower, upper])
        # A bound hints at the size of a variable, unless it stands for 0 or infinity.
        sized = (limits > 1e-6) & (limits < 1e9)
        self._hint = np.where(sized, limits, np.inf).min(axis=0)
        self.unit, self.force = np.ones(problem.n + problem.m), 1.0
        self.start_at(x)

    def start_at(self, x: Array) -> None:
        self._x, self.size, self._origin = x, np.abs(x), x
        self._raised: Array | float = 0.0
        self._most = np.full(x.size, np.inf)
        self._first: Array = np.where(self.size < UNSHOWN, 1.0, self.size)
        self._lengths: Array = np.where(self.size > 1e-150, self.size, 1.0)
        if self._given is not None:
            self._first = self._lengths = self._given
        self._unshown, self._horizon = self.size < self._first, self._first
        self.unit = np.concatenate([self._lengths, self.unit[x.size :]])
        self._floor, self.measured, self._moved = _FLOOR, False, False

    def start_again(self, sample: Sample) -> bool:
        """Forget the way here; say whether that changes a unit by two digits."""
        before, horizon = self.unit, self._horizon
        self.start_at(sample.x)
        self._horizon = np.maximum(self._horizon, np.minimum(horizon, 1.0))
        self.measure(sample, None)
        changes = np.concatenate([self.unit / before, self._horizon / horizon])
        return bool(np.abs(np.log10(changes)).max() > 2)

    def reach(self, x: Array) -> Array:
        """How far from x a difference may go."""
        reach: Array = np.maximum(np.abs(x), np.maximum(self._first, self._raised))
        return reach

    def horizon(self, x: Array) -> Array:
        """How far a variable might belong from x, even if f is steep here."""
        horizon: Array = np.maximum(self.reach(x), self._horizon)
        return horizon

    def lengths(self, x: Array) -> Array:
        """The distances over which the functions are expected to change."""
        lengths: Array = np.maximum(self._lengths, np.abs(x))
        unsized = np.maximum(lengths, np.minimum(1e3 * lengths, 1.0))
        return np.where(self._unshown & (x == 0), unsized, lengths)

    def idle_rows(self, sample: Sample, J: Any) -> Mask:
        """Those that only hold a start near 0 against 0, as x ≥ 0 does.

        They respond at any scale, and so show no size.
        """
        dust = sample.x * (self._unshown & (not self._moved))
        own, rest = abs(J) @ np.abs(dust), sample.c - J @ dust
        alone = own > 0.3 * (abs(J) @ np.abs(sample.x))
        gap = np.abs(rest - sample.problem.row_limits).min(axis=0)
        idle: Mask = alone & (gap < 1e-4 * own)
        return idle

    def arrive(self, x: Array) -> None:
        """A size follows its variable down, unless that has leapt to all but 0.

        Such a size, and the floor, shrink only when all the variables do.
        """
        if not self._moved:
            self.size = np.where(self._unshown, self.unit[: x.size], self.size)
            self._first = np.where(self._unshown, self.size, self._first)
        size, now, self._moved = self.size, np.abs(x), True
        shares = now / size
        vanished = (shares < 1e-4) & ~(np.abs(x - self._x) < 0.3 * now)
        most = shares.max(where=size > 0, initial=0.0)
        shrink = min(max(10 * most, 1e-3), 1.0) if most else 1.0
        size = np.where(vanished, shrink, min(shrink, 0.5)) * size
        self.size, self._x = np.maximum(size, now), x
        sunk = max(100 * _FLOOR * (now / self._first).max(), 0.5 * self._floor)
        self._floor = min(shrink * self._floor, sunk)

    def measure(
        self, sample: Sample, curvature: Array | None, y: Array | None = None
    ) -> None:
        """From the slopes at a sample, and the magnitudes of W's diagonal."""
        if self._given is None:
            unit = self._of_variables(sample, curvature)
        else:  # which fixes the proportions, but must not hold x back
            unit = self._given * max((self.size / self._given).max(), 1.0)
        moving = unit * (self._width > 0)
        rows, excess = _largest(sample.magnitudes, moving, 1), np.abs(sample.excess)
        rows = np.maximum(rows, np.where(rows > _TINY, 1e-6, 1.0) * excess)
        # A row that is flat where it starts will yet have to change by its slack.
        slack = sample.slack
        rows = np.maximum(rows, np.where((excess > 0) | (slack == np.inf), 0.0, slack))
        rows = np.where(rows > _TINY, rows, self.unit[unit.size :])
        force = _force(sample, moving, curvature, None if y is None else y * rows)
        self.force = force or (self.force if self.measured else abs(sample.f) or 1.0)
        self.unit, self.measured = np.concatenate([unit, rows]), True

    def correct_force(self, sample: Sample, curvature: Array, y: Array) -> None:
        """Secants may have made it far too large."""
        n = sample.x.size
        force = _force(sample, self.unit[:n], curvature, y * self.unit[n:])
        if 0 < 10 * force < self.force:
            self.force = force

    def is_misled(self, sample: Sample, curvature: Array) -> bool:
        """Whether the true curvature calls for far other units than its guess did."""
        unit, most = self.unit[: sample.x.size], self._stiff_lengths(sample, curvature)
        wrong = (unit > 10 * most) | (curvature * unit**2 > 1e3 * self.force)
        wrong |= (unit >= self._most) & (
            unit < 0.1 * np.minimum(most, np.abs(sample.x))
        )
        return self._given is None and bool(wrong.any())

    def _of_variables(self, sample: Sample, curvature: Array | None) -> Array:
        size, first = self.size, self._first
        longest = _GROWTH * np.maximum(size, 0.1 * first)
        unshown = not self._moved and self._unshown.any()
        idle = self.idle_rows(sample, sample.J) if unshown else False
        lengths = _lengths(sample, size, curvature, idle)
        if unshown:
            hinted = self._hint < np.inf
            guess = np.where(hinted, self._hint, 1.0)
            if (unknown := (size == 0) & ~(lengths < np.inf)).any():
                size = np.where(unknown, np.minimum(guess, self._width), size)
                lengths = _lengths(sample, size, curvature, idle)
            most = np.where(hinted, _GROWTH, _GROWTH**3) * guess
            longest = np.where(self._unshown, most, longest)
        lengths = np.where(lengths < np.inf, lengths, self.reach(sample.x))
        unit = np.maximum(np.minimum(np.minimum(lengths, longest), self._width), size)
        self._lengths = unit = np.where(unit > 1e-150, unit, first)
        if self._moved:
            self._raised = self._outgrown(sample)
            self._lengths = np.maximum(unit, self._raised)
            unit = np.maximum(self._lengths, self._floor * first)
        if curvature is not None:
            self._most = self._stiff_lengths(sample, curvature)
        least: Array = np.minimum(unit, self._most)
        return least

    def _outgrown(self, sample: Sample) -> Array | float:
        """A first size that was only a guess grows with the other variables, for as
        long as it changes no function much.
        """
        growth = _FLOOR * (self.size / self._first).max()
        if growth < _GROWTH or not self._unshown.any():
            return 0.0
        most = np.minimum(0.1 * _lengths(sample, self.size, None), self._width)
        raised: Array = np.minimum(growth * self._first, most) * self._unshown
        return raised

    def _stiff_lengths(self, sample: Sample, curvature: Array) -> Array:
        """No offset or far start may let one variable's curvature dwarf all else."""
        size = np.abs(sample.x)
        own = np.clip(100 * np.abs(sample.x - self._origin), 1e-3 * size, size)
        force = max(_force(sample, size, None), _force(sample, own, curvature))
        most: Array = np.maximum(own, _STIFF * np.sqrt((force or np.inf) / curvature))
        return most


def _force(
    sample: Sample, size: Array, curvature: Array | None, pulls: Array | None = None
) -> float:
    """The largest term of the Lagrangian, or 0 if there is none."""
    slope = np.abs(sample.g)
    if curvature is not None:
        slope = np.maximum(slope, curvature * size)
    force = float((slope * size).max())
    if pulls is not None:
        force = max(force, float(np.abs(pulls).max()))
    return force if force > _TINY else 0.0


def _lengths(
    sample: Sample, size: Array, curvature: Array | None, idle: Mask | bool = False
) -> Array:
    """Over which each variable changes some function by that function's largest term.

    A row that has no term yet is measured by the distance to its limit.
    """
    terms = np.maximum(_largest(sample.magnitudes, size, 1), np.abs(sample.c))
    terms = np.where(idle, 0.0, np.maximum(terms, np.abs(sample.excess)))
    if not terms.all():
        limits = np.abs(sample.problem.row_limits)
        terms = np.where(terms, terms, np.where(limits, limits, np.inf).min(axis=0))
    rates = _largest(sample.magnitudes, np.where(terms > _TINY, 1 / terms, 0.0), 0)
    if force := _force(sample, size, curvature):
        rates = np.maximum(rates, np.abs(sample.g) / force)
        if curvature is not None:
            rates = np.maximum(rates, np.sqrt(curvature / force))
    lengths: Array = 1 / rates
    return lengths


def _largest(magnitudes: Any, weights: Array, axis: int) -> Array:
    """The largest entry along an axis, with `weights` along that axis."""
    if isinstance(magnitudes, np.ndarray):
        weighted = magnitudes * (weights if axis else weights[:, None])
        largest: Array = weighted.max(axis=axis)
        return largest
    m, columns = magnitudes.shape[0], magnitudes.indices
    rows = np.arange(m).repeat(np.diff(magnitudes.indptr))
    along, across = (columns, rows) if axis else (rows, columns)
    largest = np.zeros(magnitudes.shape[1 - axis])
    np.maximum.at(largest, across, magnitudes.data * weights[along])
    return largest
