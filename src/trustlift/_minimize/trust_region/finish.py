"""When a large run has come far enough: f has its last digits, or the user's."""

import math

import numpy as np

from ..._engines.interface import Step
from ..._linalg.types import Array
from ..._optimality.inputs import Aids, Estimate, Tolerances
from ..._problem.point import Point
from ..._quadratic.box.units import Units
from . import constants as const
from .forecast import Forecast


class Finish:
    """`is_linear` holds for as long as the steps are those of L-BFGS."""

    def __init__(self, tolerances: Tolerances, units: Units, is_linear: bool) -> None:
        self._tolerances, self._units, self.is_linear = tolerances, units, is_linear
        self._gains, self._moves = Forecast(), Forecast()
        # The decrease that is left, and the factor by which each pass lessens it.
        self._left, self._rate, self._passes = math.inf, 1.0, 0.0
        self._is_hidden = False  # whether only a constant in f hides the gains
        self._estimate: tuple[Array, Estimate] | None = None

    def expect_newton_steps(self) -> None:
        self.is_linear, self._estimate = False, None

    @property
    def is_fast(self) -> bool:
        """Whether the run converges so fast that its latest step shows what is left."""
        return not self.is_linear and self._gains.is_collapsing

    @property
    def patience(self) -> float:
        """The steps over which progress is sure to show in f or its gradient."""
        if self._is_hidden:
            return math.inf
        return self._gains.window if self.is_linear else 1

    def record(self, point: Point, step: Step, gain: float, slowing: float) -> None:
        """Note an accepted step to `point`. The next looks `slowing` times as long."""
        before, self._passes = self._passes, point.objective.passes
        self._gains.add(gain)
        (left, rate), self._estimate = self._gains.rest(), None
        if self.is_linear:
            self._left, self._rate = left, rate
        else:
            self._left = -step.value * slowing * slowing
            self._rate = slowing ** (2 / max(self._passes - before, 1))
        tolerances = self._tolerances
        ahead = self._move_ahead(point, step) if tolerances.xtol else None
        # Steps that the radius keeps short gain little, however much is left.
        if step.hits_boundary or not point.objective.has_gradient:
            return
        if left < tolerances.ftol * abs(point.f):
            self._estimate = point.x, Estimate(step.x, left)
        elif ahead is not None and tolerances.allow(point, ahead, left):
            self._estimate = point.x, Estimate(ahead, left)

    def _move_ahead(self, point: Point, step: Step) -> Array | None:
        """The step, made as long as all that are to come, as `xtol` measures them.

        None while they hardly shrink: in a narrow valley the first ones are all short.
        """
        self._moves.add(move := float(np.abs(step.x / np.fmin(point.reach, 1)).max()))
        if (rest := self._moves.rest()[0]) > const.MOST_AHEAD * self._moves.total:
            return None
        return step.x * (min(rest / move, 1e100) if move else 1.0)

    def is_reached(self, point: Point, step: Step, fall: float, noise: float) -> bool:
        """After that step. `fall` is the decrease of f so far, `noise` its error."""
        if self._estimate:
            return True
        if not point.f:
            return False
        share = max(const.LAST_DIGITS, point.objective.f_eps, noise / abs(point.f))
        size = self.size(point, step, fall)
        goal, hides = share * size, size < const.CONSTANT * abs(point.f)
        self._is_hidden = hides and -step.value > goal
        if self._left > goal:
            return False
        # Long steps that gain so little may be following a drift.
        if not 0 < self._moved(point, step) <= const.SETTLED * share:
            return False
        if share == const.LAST_DIGITS and self._is_cheap(const.FURTHER_DIGITS * goal):
            goal *= const.FURTHER_DIGITS
        return self._left <= goal

    def size(self, point: Point, step: Step, fall: float) -> float:
        """|f|. A gradient sees past a constant in it, so its changes count instead."""
        if not (point.objective.has_gradient and (moved := self._moved(point, step))):
            return abs(point.f)
        return min(abs(point.f), max(fall, -step.value / moved))

    def _moved(self, point: Point, step: Step) -> float:
        """The square of the step, as a share of x."""
        share = step.length / self._units.length_of(point.reach)
        return share * share

    def _is_cheap(self, goal: float) -> bool:
        """Whether the decrease that is left can be brought down to that."""
        passes = max(const.CHEAP_SHARE * self._passes, const.CHEAP_PASSES)
        return bool(self._left * self._rate**passes <= goal)

    def aids(self, aids: Aids, point: Point, noise: float) -> Aids:
        """With all that spares the optimality test there an accurate Newton step."""
        known, digits = self._estimate, const.FORECAST_ERROR * const.LAST_DIGITS
        estimate = known[1] if known and known[0] is point.x else None
        return aids._replace(estimate=estimate, noise=noise, last_digits=digits)
