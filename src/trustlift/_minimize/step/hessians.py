"""Which H the steps use. A run climbs one ladder, and never down it.

1. A secant model that was guessed, or the user's own, for as long as it works.
2. A Hessian by differences, which secant updates carry while they can.
3. The same, from careful differences.

The user's `hess` or `hessp` stands at the top from the start.
"""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.secant import Carried, Guessed
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.operators import MatrixOperator, Operator, lifted
from ..._linalg.types import EPS, Array
from ..._subproblem.when_to_factorize import SMALL_ORDER
from ..units.units import TINY_ORDER
from .radius import FIRST_CHANGE
from .subproblems import Subproblems

# All empirical.
_DEAR = 0.7  # a tiny H is formed once its solves take this share of n products
_CRAWL = 8  # so many steps for each variable show that it is worth forming anyway
_STEPS, _STEPS_A_VARIABLE = 30, 10  # a guess has had its chance after these
_LIMITED_STEPS = 500  # or after these, if its memory is limited
_RESERVED = 100  # iterations of `maxiter` that it leaves, with half of the others
_REJECTIONS = 4  # so many in a row call for better derivatives
_TOO_STIFF = 1.25  # a reduction ratio
_QUADRATIC = 1e-4  # the error of the trapezoid rule along a step
_WORK = 0.3  # a secant step counts as so many products towards new units
# Curvature below this share of the diagonal cannot be told from rounding, nor can the
# slope along it. Without a floor there, steps would wander along flat directions.
_FLAT = 500 * EPS


class Hessians:
    """`patience` bounds the iterations of the first rung; at 0 it is left out.

    Attributes
    ----------
    guessed
        Whether our own secant model, which has seen no true curvature, is in use.
    careful
        Whether every point is to be taken with care.
    """

    def __init__(self, point: Point, subproblems: Subproblems, maxiter: float) -> None:
        objective, n = point.objective, point.x.size
        self._subproblems, self._strategy = subproblems, objective.strategy
        self._patience = min(_STEPS + _STEPS_A_VARIABLE * n, (maxiter - _RESERVED) / 2)
        asked = objective.scheme or objective.strategy or subproblems.metric
        self.guessed = objective.differenced and not asked and self._patience > 0
        self._limited = self.guessed and not subproblems.is_small(point)
        if self._limited:
            self.guessed = self._limited = subproblems.start_model()
            self._patience = min(self._patience, _LIMITED_STEPS)
        self._secant: Guessed | Carried | None = None
        self.careful, self._arrivals = False, 0
        self._dear, self._exact_steps = False, 0
        self._lift = 1.0  # the share of its error by which a formed H is raised

    @property
    def approximate(self) -> bool:
        """Whether H rests on secant updates."""
        aged = self._secant is not None and self._secant.age > 0
        return self.guessed or aged or self._strategy is not None

    def at(self, point: Point) -> Operator:
        if self._strategy:
            return self._strategy.at(point.x, point.g)
        if self._limited:
            return self._limited_memory(point)
        if self.guessed and self._secant is None:
            self._secant = self._first_guess(point)
        if self._secant:
            eps = point.objective.calls.g_eps
            return MatrixOperator(self._secant.matrix, "the Hessian", eps)
        if not self._forms(point):
            return lifted(point.hessian)
        if not point.objective.differenced and point.hessian.storage:
            return lifted(point.hessian, _FLAT)
        matrix, error, _ = point.formed
        lift = np.maximum(self._lift * error, _FLAT * np.abs(matrix.diagonal()))
        matrix = matrix + np.diag(lift).T
        if not point.objective.differenced:
            return MatrixOperator(matrix, "the Hessian", point.hessian.eps)
        self._secant = Carried(matrix)
        return self.at(point)

    def watch(self, here: Point, there: Point, step: Array) -> None:
        """On a quadratic, one Hessian ends what a guess may take many times n for."""
        if isinstance(self._secant, Guessed):
            fall, by_slopes = here.f - there.f, -0.5 * dot(here.g + there.g, step)
            exact = abs(fall - by_slopes) <= _QUADRATIC * fall
            self._exact_steps = self._exact_steps + 1 if exact else 0
            if self._exact_steps > _STEPS // 3 + step.size:
                self._drop_secant()

    def arrive(self, step: Array, change: Array) -> None:
        """Follow an accepted step, along which the gradient made this `change`."""
        self._arrivals += 1
        failed = self._secant and not self._secant.follow(step, change)
        if failed or (self.guessed and self._arrivals >= self._patience):
            self._drop_secant()

    def calibrate(self, step: Step, ratio: float) -> None:
        """An error is only an estimate, and is less if f finds the model too stiff."""
        if ratio > _TOO_STIFF and not self.guessed:
            self._lift = max(self._lift / 10, 1e-6)
        elif ratio < 0.25 and not step.hits_boundary:
            self._lift = min(10 * self._lift, 1.0)

    def stiffen(self, point: Point, step: Step, ratio: float) -> bool:
        """Let a guess learn from the value of f at a rejected step, and say so."""
        if not (isinstance(self._secant, Guessed) and self._secant.age):
            return False
        self._secant.stiffen(step.x, 2 * (ratio * step.value - dot(point.g, step.x)))
        return True

    def doubt(self, point: Point, rejections: int) -> bool:
        """After a rejected step, climb a rung if H is to blame, and say so."""
        if isinstance(secant := self._secant, Carried) and secant.age:
            blamed = not secant.bear(0.5)
        else:
            # A first step has no scale, and rejections are how it finds one.
            due = rejections % (_REJECTIONS * (1 if self._arrivals else 2)) == 0
            blamed = due and (self.guessed or not (point.careful or self._strategy))
        if blamed:
            self._drop_secant()
        return blamed

    def renew(self, stalled: bool) -> None:
        """Go on from true curvature. After a stall, at the top of the ladder."""
        self._drop_secant()
        if stalled:
            self._strategy, self.careful = None, True

    def _drop_secant(self) -> None:
        if self._limited:
            self._subproblems.end_model()
        self._secant, self.guessed, self._limited = None, False, False

    def _forms(self, point: Point) -> bool:
        objective, small = point.objective, self._subproblems.is_small(point)
        if not small or objective.differenced or point.hessian.storage:
            return small
        n, spent = point.x.size, objective.calls.nhev / max(self._arrivals, 2)
        self._dear |= n <= 3 or (n <= TINY_ORDER and spent >= _DEAR * n)
        crawled = n <= min(self._arrivals // _CRAWL, SMALL_ORDER)
        return not objective.block and (self._dear or crawled)

    def _first_guess(self, point: Point) -> Guessed:
        units, sizes, x = self._subproblems.units, point.objective.sizes, point.x
        g = point.projected_gradient
        if units.automatic and x.size <= SMALL_ORDER:
            sizes.guess(x, point.f, g)
            return Guessed(sizes.lengths(x), g, FIRST_CHANGE)
        unit = np.ones(x.size) if units.unit is None else units.unit
        return Guessed(unit, g, self._first_length(point))

    def _limited_memory(self, point: Point) -> Operator:
        units = self._subproblems.units
        units.work += _WORK
        slope = units.slope_of(point.projected_gradient)
        return self._subproblems.model(lambda: slope / self._first_length(point))

    def _first_length(self, point: Point) -> float:
        """That of a typical variable."""
        lengths, unit = (
            point.objective.sizes.lengths(point.x),
            self._subproblems.units.unit,
        )
        return norm(lengths if unit is None else lengths / unit) / math.sqrt(
            point.x.size
        )
