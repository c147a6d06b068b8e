"""Propose trial points, and learn from what becomes of them.

Without a Hessian, a run climbs one ladder, and never down it:

1. a `guess` by BFGS, for as long as it works;
2. a Hessian by differences, which secant updates carry while they can;
3. the same, with every point taken with care.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.types import Array
from ..._subproblem.when_to_factorize import SMALL_ORDER
from ..settings import Settings
from .bending import bend
from .bounds import Move
from .guess import first_guess
from .hessians import Hessians
from .model import Model
from .radius import FIRST_CHANGE, Radius
from .subproblems import Subproblems

# All empirical.
_REJECTIONS = 4  # so many in a row call for better derivatives
_CRAWL = 30  # steps on true curvature, after which a small problem's are bent
_SETTLING = 8  # of so many steps, these may be shortened to meet gtol
_FLATTER = 0.1  # a share of gtol


class StepFailed(Exception):
    """Another subproblem class met a `LinAlgError`."""


class Stepper:
    """`other_steps`, if given, takes the place of our subproblem."""

    def __init__(
        self,
        point: Point,
        subproblems: Subproblems,
        settings: Settings,
        other_steps: Callable[[Model, float], Move] | None,
    ) -> None:
        self.subproblems, self.units = subproblems, subproblems.units
        self.settings, self._other_steps = settings, other_steps
        self.radius, self._objective = Radius(), point.objective
        maxiter = 0 if other_steps else settings.maxiter
        self._guess = first_guess(point, subproblems, maxiter)
        self._hessians = Hessians(point, subproblems)
        self._model: Model | None = None
        self._unit = self.units.unit  # that of the radius
        self._last_step: Array | None = None
        self._careful = self._crawls = False
        self._true_steps = 0

    @property
    def approximate(self) -> bool:
        """Whether H rests on secant updates."""
        return bool(self._guess or self._hessians.aged or self._hessians.strategy)

    @property
    def plain_radius(self) -> float:
        """In the user's units, along the latest step that was taken."""
        unit, radius = self._unit, self.radius.value
        step = unit if self._last_step is None else self._last_step
        if math.isnan(radius):
            return self.settings.initial_radius or 1.0
        if unit is None or step is None or not step.any():
            return radius
        return radius * norm(step) / norm(step / unit)

    def propose(self, point: Point) -> tuple[Point, Step]:
        model = self._model or self._new_model(point)
        radius, longest = self.radius.value, self._longest()
        if self._other_steps:
            try:
                move = self._other_steps(model, min(radius, longest))
            except np.linalg.LinAlgError:
                raise StepFailed from None
        else:
            move = model.step(radius, longest)
        there = Point(point.objective, move.x, self._careful)
        if not self._guess:
            self._true_steps += 1
            small = model.H.storage and model.H.n <= SMALL_ORDER
            ours = not (self._other_steps or self.subproblems.metric)
            self._crawls = bool(small and ours and self._true_steps > _CRAWL)
            if self._crawls:
                there = bend(model, there, move.step, longest)
        if not point.objective.calls.has_gradient:
            values, matrix = point.objective.values, model.H.matrix
            curvature = None if matrix is None else matrix.diagonal()
            values.choose_order(point.f, move.step.x, -move.step.value, curvature)
        return there, move.step

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> None:
        self._resize(here, step, ratio)
        # Along a valley that is flatter than gtol, a short step ends on its floor.
        if self._crawls and (gtol := self.settings.gtol):
            flatter = -step.value < _FLATTER * gtol * norm(step.x)
            if flatter and self._true_steps % _CRAWL < _SETTLING:
                self.radius.value = min(self.radius.value, step.length / 2)
        self._arrive(here, there)

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> Point:
        """The point to go on from, with better derivatives if those are to blame."""
        worn_out = self._hessians.is_worn_out()
        if not (worn_out and rejections == 1):
            self._resize(here, step, ratio)
        # A first step has no scale, and rejections are how it finds one.
        due = rejections % (_REJECTIONS * (1 + self.radius.untried)) == 0
        lesser = self._guess or not (here.careful or self._hessians.strategy)
        if worn_out or (due and lesser):
            self.climb()
            return here.refined() if rejections > 2 else here
        curvature = 2 * (ratio * step.value - dot(here.g, step.x))
        if self._guess and self._guess.refused(step.x, curvature):
            self._forget_model()
        return here

    def jump(self, here: Point, there: Point) -> None:
        """Go on from a point that was not proposed here."""
        self._arrive(here, there)
        self.radius.untried = False
        if not self.subproblems.metric:
            length = self.units.length_of(there.x - here.x)
            self.radius.reopen(min(length, 1.0) if self.units.by_size else length)

    def share_allowed(self, here: Point, there: Point) -> float:
        """Of the way to a point that was not proposed here."""
        if (longest := self._longest()) == math.inf:
            return 1.0
        length = self.subproblems.plain_length(here.x, there.x - here.x)
        return longest / length if length else 1.0

    def climb(self, to_the_top: bool = False) -> None:
        """Go on from true curvature."""
        self._forget_model()
        if self._guess:
            self._guess.end(self._objective)
            self._guess = None
        self._hessians.forget()
        if to_the_top:
            self._hessians.strategy, self._careful = None, True

    def _longest(self) -> float:
        first = self.settings.initial_radius if self.radius.untried else None
        return first or self.settings.max_radius

    def _forget_model(self) -> None:
        self._model = None
        self.subproblems.release()

    def _new_model(self, point: Point) -> Model:
        H, radius = (self._guess or self._hessians).at(point), self.radius
        if self.units.unit is not self._unit:
            if not (self.units.by_size and self._guess):
                self._restate(point)
            self._unit = self.units.unit
        self._model = model = Model(point, H, self.subproblems, self.settings.gtol)
        if math.isnan(radius.value):
            radius.value = self._first_radius(model)
        return model

    def _first_radius(self, model: Model) -> float:
        given = self.settings.initial_radius if self.radius.untried else None
        if self._other_steps:
            return given or 1.0
        if self._guess and self.units.by_size and not given:
            return FIRST_CHANGE
        return model.first_radius(given)

    def _restate(self, point: Point) -> None:
        """Carry the radius and the forcing term over to new units."""
        units, old, step = self.units, self._unit, self._last_step
        g = point.projected_gradient
        if slope := norm(g if old is None else g * old):
            self.subproblems.forcing.rescale(units.slope_of(g) / slope)
        if step is None:
            step = g if old is None else g * old * old
        if before := norm(step if old is None else step / old):
            factor = units.length_of(step) / before
            self.radius.rescale(min(factor, 10.0) if units.by_size else factor)

    def _resize(self, here: Point, step: Step, ratio: float) -> None:
        by_size, slope = self.units.by_size, dot(here.g, step.x)
        if not by_size:
            self.units.note(step, ratio)
        if self._guess:
            cap = here.x.size**0.5 if by_size else math.inf
            self.radius.update_for_secant(step, ratio, slope, cap)
        else:
            self.radius.update(step, ratio, slope, by_size)
            self._hessians.calibrate(step, ratio)

    def _arrive(self, here: Point, there: Point) -> None:
        self._forget_model()
        step, change = there.x - here.x, there.g - here.g
        self._last_step = None if here.objective.lean else step
        self.subproblems.arrive(step, change)
        if not self._guess:
            self._hessians.follow(step, change)
        elif not self._guess.follow(here, there, step, change):
            self.climb()
