"""The units of a step: of each variable, of each constraint, and of f."""

import numpy as np

from ..._linalg.dual_active_set import is_tall
from ..._linalg.matrices import largest_entries
from ..._linalg.types import Array
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..options import StepOptions
from . import constants as const

_TINY = 1e-290


class ModelUnits:
    """Each function is measured by its largest term, and each variable by the distance
    over which it changes some function that much. They start from the `Scaling`.

    Attributes
    ----------
    size
        The magnitude of each variable, which remembers that of its recent past.
    unit
        Of the variables, unless the user has given those, and then of the constraints.
    is_tall
        Whether there are many inequalities on few variables.
    """

    def __init__(self, problem: Problem, options: StepOptions) -> None:
        self._given, n = options.x_scale, problem.n
        if self._given is None and not (options.automatic or options.metric):
            self._given = np.ones(n)
        self._width = problem.limits.upper[:n] - problem.limits.lower[:n]
        self.unit, self.f_unit, self._restarts = np.ones(n + problem.m), 0.0, 0
        count = sum(np.count_nonzero(c.is_inequality) for c in problem.constraints)
        self.is_tall = is_tall(int(count), n)

    def start_at(self, point: Point) -> None:
        x, scaling = point.x, point.problem.scaling
        scaling.correct(point)
        self._first = scaling.typical() if self._given is None else self._given
        self._x, self._origin = x, scaling.start
        self.size = np.where(
            np.abs(x) < const.VANISHED * self._first, self._first, np.abs(x)
        )
        self._most, self._floor = np.full(x.size, np.inf), const.MIN_UNIT
        self.measure(point, None)

    def start_again(self, point: Point) -> bool:
        """Forget the way here; say whether that changes a unit much."""
        if self._restarts >= const.MAX_RESCALINGS:
            return False
        before, reach = self.unit, point.reach
        point.problem.scaling.restart(point.x)
        self.start_at(point)
        changes = np.concatenate([self.unit / before, point.reach / reach])
        changed = bool(np.abs(np.log10(changes)).max() > const.RESCALING_DIGITS)
        self._restarts += changed
        return changed

    def arrive(self, x: Array) -> None:
        """A size follows its variable down, unless that has leapt to all but 0.

        Such a size, and the floor, shrink only when all the variables do.
        """
        size, now = self.size, np.abs(x)
        shares = now / size
        crept = np.abs(x - self._x) < const.SMALL_MOVE * now
        vanished = (shares < const.VANISHED) & ~crept
        most = shares.max(where=size > 0, initial=0.0)
        shrink = min(max(const.SIZE_LAG * most, const.MIN_SHRINK), 1.0) if most else 1.0
        size = np.where(vanished, shrink, min(shrink, const.SIZE_DECAY)) * size
        self.size, self._x = np.maximum(size, now), x
        sunk = const.FLOOR_LAG * const.MIN_UNIT * (now / self._first).max()
        sunk = max(sunk, const.SIZE_DECAY * self._floor)
        self._floor = min(shrink * self._floor, sunk)

    def measure(
        self,
        point: Point,
        curvature: Array | None,
        y: Array | None = None,
        of_constraints: Array | None = None,
    ) -> None:
        """From the first derivatives, and the magnitudes of W's diagonal. The units
        `of_constraints` may be given.
        """
        if self._given is None:
            unit = self._of_variables(point, curvature)
        else:  # which fixes the proportions, but must not hold x back
            unit = self._given * max((self.size / self._given).max(), 1.0)
        moving = unit * (self._width > 0)
        of_c = (
            self._of_constraints(point, moving)
            if of_constraints is None
            else of_constraints
        )
        term = _largest_term(point, moving, curvature, None if y is None else y * of_c)
        self.f_unit = term or self.f_unit or abs(point.f) or 1.0
        self.unit = np.concatenate([unit, of_c])

    def correct_f_unit(self, point: Point, curvature: Array, y: Array) -> None:
        """A quasi-Newton model may have made it far too large."""
        n = point.x.size
        term = _largest_term(point, self.unit[:n], curvature, y * self.unit[n:])
        if 0 < const.WRONG_UNIT * term < self.f_unit:
            self.f_unit = term

    def are_wrong_for(self, point: Point, curvature: Array) -> bool:
        """Whether the true curvature calls for far other units than its model did."""
        unit, most = self.unit[: point.x.size], self._stiff_lengths(point, curvature)
        wrong = unit > const.WRONG_UNIT * most
        wrong |= curvature * unit**2 > const.WRONG_F_UNIT * self.f_unit
        short = const.WRONG_UNIT * unit < np.minimum(most, np.abs(point.x))
        wrong |= (unit >= self._most) & short
        return self._given is None and bool(wrong.any())

    def _of_variables(self, point: Point, curvature: Array | None) -> Array:
        size, first = self.size, self._first
        longest = np.minimum(np.maximum(const.MAX_UNIT * size, first), self._width)
        lengths = response_lengths(point, size, curvature)
        lengths = np.where(
            lengths < np.inf, lengths, np.maximum(np.abs(point.x), first)
        )
        unit = np.maximum(np.minimum(lengths, longest), size)
        unit = np.where(unit > 1e-150, unit, first)
        point.problem.scaling.shrink(unit)
        unit = np.maximum(unit, self._floor * first)
        if curvature is not None:
            self._most = self._stiff_lengths(point, curvature)
        least: Array = np.minimum(unit, self._most)
        return least

    def _of_constraints(self, point: Point, unit: Array) -> Array:
        of_c = largest_entries(point.J_magnitudes, unit, 1)
        violation = np.abs(point.violation)
        share = np.where(of_c > _TINY, 1 / const.MAX_VIOLATION, 1.0)
        of_c = np.maximum(of_c, share * violation)
        # One that is flat where it starts will yet have to change by its slack.
        slack = np.where((violation > 0) | (point.slack == np.inf), 0.0, point.slack)
        of_c = np.maximum(of_c, slack)
        return np.where(of_c > _TINY, of_c, self.unit[unit.size :])

    def _stiff_lengths(self, point: Point, curvature: Array) -> Array:
        """No offset or far start may let one variable's curvature dwarf all else.

        So f is measured over the way that each variable has come, or has yet to go.
        """
        size, slope = np.abs(point.x), np.abs(point.g)
        way = np.minimum(const.WAY_BEHIND * np.abs(point.x - self._origin), size)
        ahead = np.fmin(const.WAY_AHEAD * slope / curvature, size)
        each = curvature * np.maximum(size, self.size) ** 2
        softest = each.min(where=each > _TINY, initial=np.inf)
        stiffest = (curvature * size * size).max()
        least = min(softest, const.SOFT_TERM * stiffest or np.inf)
        term = max((slope * ahead).max(), (curvature * way * way).max(), least)
        most: Array = np.maximum(way, const.STIFF_LENGTH * np.sqrt(term / curvature))
        return np.maximum(most, const.MIN_STIFF_UNIT * size)


def _largest_term(
    point: Point, size: Array, curvature: Array | None, others: Array | None = None
) -> float:
    """Of the Lagrangian, whose constraints have the terms `others`. Or else 0."""
    slope = np.abs(point.g)
    if curvature is not None:
        slope = np.maximum(slope, curvature * size)
    term = float((slope * size).max())
    if others is not None:
        term = max(term, float(np.abs(others).max(initial=0.0)))
    return term if term > _TINY else 0.0


def response_lengths(point: Point, size: Array, curvature: Array | None) -> Array:
    """Over which each variable changes some function by its largest term."""
    J = point.J_magnitudes
    terms = np.maximum(largest_entries(J, size, 1), np.abs(point.c))
    terms = np.maximum(terms, np.abs(point.violation))
    rates = largest_entries(J, np.where(terms > _TINY, 1 / terms, 0.0), 0)
    if term := _largest_term(point, size, curvature):
        rates = np.maximum(rates, np.abs(point.g) / term)
        if curvature is not None:
            rates = np.maximum(rates, np.sqrt(curvature / term))
    lengths: Array = 1 / rates
    return lengths
