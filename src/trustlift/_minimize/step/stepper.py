"""Propose trial points, and learn from what becomes of them."""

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
from .hessians import Hessians
from .model import Model
from .radius import FIRST_CHANGE, Radius
from .subproblems import Subproblems

# All empirical.
_FLATTER = 0.1  # a share of gtol
_CRAWL = 30  # steps on true curvature, after which a small problem's are bent
_SETTLING = 8  # of so many steps, these may be shortened to meet gtol
_SOON = 4  # a saddle this few steps after another keeps its radius


class StepFailed(Exception):
    """Another subproblem class met a `LinAlgError`."""


class Stepper:
    """`other_steps`, if given, takes the place of ours, except away from a saddle."""

    def __init__(
        self,
        point: Point,
        subproblems: Subproblems,
        settings: Settings,
        other_steps: Callable[[Model, float], Move] | None,
    ) -> None:
        self.subproblems, self.units = subproblems, subproblems.units
        self.hessians = Hessians(
            point, subproblems, 0 if other_steps else settings.maxiter
        )
        self.radius = Radius(settings.initial_radius)
        self.settings, self._other_steps = settings, other_steps
        self._model: Model | None = None
        self._last_step: Array | None = None
        self._crawls = False
        self._steps = self._true_steps = self._reopen_at = 0

    def propose(self, point: Point) -> Move:
        radius, longest, model = self.radius, self.longest, self._model_at(point)
        if self._other_steps:
            radius.start(1.0)
            try:
                return self._other_steps(model, min(radius.value, longest))
            except np.linalg.LinAlgError:
                raise StepFailed from None
        if not self._steps or math.isnan(radius.value):
            given = None if self._steps else self.settings.initial_radius
            guessed = self.hessians.guessed and self.units.by_size and not given
            radius.value = FIRST_CHANGE if guessed else model.first_radius(given)
        move = model.step(radius.value, longest)
        self._true_steps += not self.hessians.guessed
        small = model.H.storage and model.H.n <= SMALL_ORDER
        self._crawls = bool(small) and self._true_steps > _CRAWL
        if self._crawls and not self.subproblems.metric:
            return bend(model, move, longest, self.hessians.careful)
        return move

    def open_for(self, point: Point, direction: Array, stalled: bool) -> None:
        """Make ready to escape along a direction of negative curvature."""
        model, radius = self._model_at(point), self.radius
        self.subproblems.follow(direction)
        length = model.length_of(direction) / norm(direction)
        if self.units.by_size:
            length = FIRST_CHANGE
        # Soon after another escape, the radius already suits this one.
        if stalled or self._steps >= self._reopen_at:
            radius.reopen(length, widest=True)
            radius.reopen(model.least_radius)
        radius.start(length)

    def escape(self, point: Point, direction: Array) -> Move:
        self._reopen_at = self._steps + _SOON
        model = self._model_at(point)
        return model.escape(direction, self.radius.value, self.longest)

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> None:
        self._resize(here, step, ratio)
        # Along a valley that is flatter than gtol, a short step ends on its floor.
        gtol = self.settings.gtol
        due = self._crawls and self._true_steps % _CRAWL < _SETTLING
        if gtol and due and -step.value < _FLATTER * gtol * norm(step.x):
            self.radius.value = min(self.radius.value, step.length / 2)
        self.hessians.calibrate(step, ratio)
        self._arrive(here, there)

    def choose_order(self, here: Point, step: Step) -> bool:
        """Suit differences of f to the steps; say whether this one wanted better."""
        if here.objective.calls.has_gradient or self._model is None:
            return False
        values, matrix = here.objective.values, self._model.H.matrix
        curvature = None if matrix is None else matrix.diagonal()
        before = values.order
        values.choose_order(here.f, step.x, -step.value, curvature)
        return values.order > before and not here.careful

    def reject(
        self, here: Point, step: Step, ratio: float, rejections: int, blurred: bool
    ) -> Point:
        """The point to go on from, with better derivatives if those are to blame."""
        if blurred:
            self._steps += 1
            self.forget_model()
            return here.again()
        approximate = self.hessians.approximate
        self.hessians.calibrate(step, ratio)
        doubted = self.hessians.doubt(here, rejections)
        if doubted and approximate and rejections < 2:
            self._steps += 1
        else:
            self._resize(here, step, ratio)
        if doubted or self.hessians.stiffen(here, step, ratio):
            self.forget_model()
        return here.refined() if doubted and rejections > 2 else here

    def jump(self, here: Point, there: Point) -> None:
        """Go on from a point that was not proposed here."""
        self._steps += 1
        self._arrive(here, there)
        if (step := there.x - here.x).any() and not self.subproblems.metric:
            self.radius.reopen(min(self.units.length_of(step), self._cap))

    @property
    def _cap(self) -> float:
        return 1.0 if self.units.by_size else math.inf

    def forget_model(self) -> None:
        self._model = None
        self.subproblems.release()

    @property
    def longest(self) -> float:
        first = self.settings.initial_radius if self.radius.untried else None
        return min(self.settings.max_radius, first or math.inf)

    def _model_at(self, point: Point) -> Model:
        if self._model is None or self._model.point is not point:
            self.forget_model()
            H, units, old = self.hessians.at(point), self.units, self.units.unit
            if not (
                self.settings.initial_radius and self.radius.untried and self._steps
            ):
                units.update(point, H, self.hessians.guessed)
                if units.unit is not old and not H.storage and self.hessians.guessed:
                    H = self.hessians.at(point)  # which starts from the units
                if not (units.by_size and self.hessians.guessed):
                    self.restate(point, old)
            self._model = Model(point, H, self.subproblems, self.settings.gtol or 0.0)
        return self._model

    def restate(self, point: Point, old: Array | None) -> None:
        """Carry the radius and the forcing term over from the `old` units."""
        units, step = self.units, self._last_step
        if units.unit is old:
            return
        g = point.projected_gradient
        if slope := norm(g if old is None else g * old):
            self.subproblems.forcing.rescale(units.slope_of(g) / slope)
        if step is None:
            step = g if old is None else g * old * old
        if before := norm(step if old is None else step / old):
            factor = units.length_of(step) / before
            self.radius.rescale(min(factor, 10.0) if units.by_size else factor)

    def _resize(self, here: Point, step: Step, ratio: float) -> None:
        units = self.units
        self._steps += 1
        units.note(step, ratio)
        plain = step.length if units.unit is None else norm(step.x)
        slope = dot(here.g, step.x)
        if self.hessians.guessed:
            self.radius.update_for_secant(
                step, ratio, slope, plain, self._cap * here.x.size**0.5
            )
        else:
            self.radius.update(step, ratio, slope, plain, units.by_size)

    def _arrive(self, here: Point, there: Point) -> None:
        self._model, self._last_step = None, there.x - here.x
        self.subproblems.release()
        change = there.g - here.g
        self.subproblems.arrive(self._last_step, change)
        self.hessians.arrive(self._last_step, change)
        self.hessians.watch(here, there, self._last_step)
        if here.objective.lean:
            self._last_step = None
