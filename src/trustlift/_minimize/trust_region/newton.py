"""Steps on the true Hessian."""

from collections.abc import Callable

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._problem.point import Accuracy, Point
from ..._quadratic.box.subproblems import Subproblems
from ..._subproblem.when_to_factorize import SMALL_ORDER
from . import constants as const
from .bounds import Move
from .correction import second_order_correction
from .hessians import TrueHessians
from .model import Model
from .region import TrustRegion

OtherSteps = Callable[[Model, float], Move]


class Newton:
    """A `Descent`. `other_steps`, if given, takes the place of our subproblem."""

    def __init__(
        self,
        point: Point,
        subproblems: Subproblems,
        region: TrustRegion,
        other_steps: OtherSteps | None,
    ) -> None:
        self._subproblems, self._region = subproblems, region
        self._other_steps = other_steps
        self._hessians = TrueHessians(point, subproblems)
        self._model: Model | None = None
        self._accuracy, self._corrects = Accuracy.ADAPTIVE, False
        self._steps = 0

    @property
    def approximate(self) -> bool:
        """Whether H rests on secant updates."""
        return bool(self._hessians.aged or self._hessians.strategy)

    def propose(self, here: Point) -> tuple[Point, Step] | None:
        subproblems, region = self._subproblems, self._region
        model = self._model or Model(here, self._hessians.at(here), subproblems)
        self._model, self._steps = model, self._steps + 1
        if self._other_steps:
            if not region.radius >= 0:
                region.open(region.given or 1.0)
            try:
                x, step = self._other_steps(model, min(region.radius, region.longest))
            except np.linalg.LinAlgError:
                return None
            return model.point_at(x, step, self._accuracy), step
        there, step = model.trial(region, self._accuracy)
        small = model.H.storage and model.H.n <= SMALL_ORDER and not subproblems.metric
        self._corrects = bool(small and self._steps > const.STEPS_BEFORE_CORRECTION)
        if self._corrects:
            there = second_order_correction(model, there, step, region.longest)
        return there, step

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> bool:
        self._resize(here, step, ratio)
        # Along a valley that is flatter than gtol, a short step ends on its floor.
        if (
            self._corrects
            and self._steps % const.STEPS_BEFORE_CORRECTION < const.SHORTENED_STEPS
        ):
            region, gtol = self._region, self._subproblems.gtol
            if -step.value < const.FLAT_VALLEY * gtol * norm(step.x):
                region.limit(step.length / 2)
        return self.arrive(here, there)

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        worn_out = self._hessians.is_worn_out()
        if not (worn_out and rejections == 1):  # else H is to blame, not the radius
            self._resize(here, step, ratio)
        lesser = not (here.accurate or self._hessians.strategy)
        return not (
            worn_out or (lesser and self._region.blames_derivatives(rejections))
        )

    def arrive(self, here: Point, there: Point) -> bool:
        self._model = None
        self._subproblems.release()
        step, change = there.x - here.x, there.g - here.g
        self._region.follow(None if here.problem.low_memory else step)
        self._hessians.follow(step, change)
        if self._subproblems.pairs:
            self._subproblems.pairs.add(step, change)
        return True

    def leave(self) -> None:
        self._model = None
        self._hessians.forget()

    def require_accuracy(self) -> None:
        """From now on, use checked differences and no strategy of the user's."""
        self._hessians.drop_strategy()
        self._accuracy = Accuracy.CHECKED

    def _resize(self, here: Point, step: Step, ratio: float) -> None:
        self._subproblems.units.note(step, ratio)
        self._region.update(step, ratio, dot(here.g, step.x))
