"""Steps on the true Hessian."""

from collections.abc import Callable

import numpy as np

from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._subproblem.when_to_factorize import SMALL_ORDER
from .bending import bend
from .bounds import Move
from .hessians import Hessians
from .model import Model
from .region import Region
from .subproblems import Subproblems

# All empirical.
_CRAWL = 30  # after so many steps, those of a small problem are bent
_SETTLING = 8  # of so many steps, these may be shortened to meet gtol
_FLATTER = 0.1  # a share of gtol

OtherSteps = Callable[[Model, float], Move]


class StepFailed(Exception):
    """Another subproblem class met a `LinAlgError`."""


class Newton:
    """A `Descent`. `other_steps`, if given, takes the place of our subproblem."""

    def __init__(
        self,
        point: Point,
        subproblems: Subproblems,
        region: Region,
        other_steps: OtherSteps | None,
    ) -> None:
        self._subproblems, self._region = subproblems, region
        self._other_steps = other_steps
        self._hessians = Hessians(point, subproblems)
        self._model: Model | None = None
        self._careful = self._crawls = False
        self._steps = 0

    @property
    def approximate(self) -> bool:
        """Whether H rests on secant updates."""
        return bool(self._hessians.aged or self._hessians.strategy)

    def propose(self, here: Point) -> tuple[Point, Step]:
        subproblems, region = self._subproblems, self._region
        model = self._model or Model(here, self._hessians.at(here), subproblems)
        self._model, self._steps = model, self._steps + 1
        if self._other_steps:
            region.radius = region.radius if region.radius >= 0 else region.given or 1.0
            try:
                x, step = self._other_steps(model, min(region.radius, region.longest))
            except np.linalg.LinAlgError:
                raise StepFailed from None
            return model.point_at(x, step, self._careful), step
        there, step = model.trial(region, self._careful)
        small = model.H.storage and model.H.n <= SMALL_ORDER and not subproblems.metric
        self._crawls = bool(small and self._steps > _CRAWL)
        return bend(model, there, step, region.longest) if self._crawls else there, step

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> bool:
        self._resize(here, step, ratio)
        # Along a valley that is flatter than gtol, a short step ends on its floor.
        if self._crawls and self._steps % _CRAWL < _SETTLING:
            region, gtol = self._region, self._subproblems.gtol
            if -step.value < _FLATTER * gtol * norm(step.x):
                region.radius = min(region.radius, step.length / 2)
        return self.arrive(here, there)

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        worn_out = self._hessians.is_worn_out()
        if not (worn_out and rejections == 1):  # else H is to blame, not the radius
            self._resize(here, step, ratio)
        lesser = not (here.careful or self._hessians.strategy)
        return not (worn_out or (lesser and self._region.fails(rejections)))

    def arrive(self, here: Point, there: Point) -> bool:
        self._model = None
        self._subproblems.release()
        step, change = there.x - here.x, there.g - here.g
        self._region.latest = None if here.objective.lean else step
        self._hessians.follow(step, change)
        if self._subproblems.pairs:
            self._subproblems.pairs.add(step, change)
        return True

    def leave(self) -> None:
        self._model = None
        self._hessians.forget()

    def take_care(self) -> None:
        """Climb to the last rung."""
        self._hessians.strategy, self._careful = None, True

    def _resize(self, here: Point, step: Step, ratio: float) -> None:
        self._subproblems.units.note(step, ratio)
        self._region.update(step, ratio, dot(here.g, step.x))
