"""The steps of a large run without a Hessian: those of L-BFGS."""

import math
from functools import cache

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from ..._problem.hessians.bfgs import damped
from ..._problem.hessians.scaled_bfgs import ScaledBFGS
from ..._problem.point import Point
from ..._quadratic.box.constants import BFGS_STEP_WORK
from ..._quadratic.box.subproblems import Subproblems
from . import constants as const
from .bounds import Move
from .model import Model
from .quasi_newton import QuasiNewton


class LimitedMemoryModel(Model):
    """It is convex, so as in a line search its step is only shortened and projected."""

    def __init__(
        self, point: Point, pairs: ScaledBFGS, subproblems: Subproblems
    ) -> None:
        matrix = cache(lambda: pairs.matrix_from(1 / pairs.diagonal))

        def product(v: Array) -> Array:
            return B.times(v) if (B := matrix()) else v / pairs.diagonal

        H = Operator(product, point.x.size, "the L-BFGS model")
        super().__init__(point, H, subproblems)
        self._pairs = pairs

    @lazy
    @quiet
    def direction(self) -> Array:
        """−B⁻¹g. A variable that the diagonal alone takes to a bound goes straight
        there, or it would cut short the step of the others (Bertsekas, 1982).
        """
        x, g, box = self.point.x, self.point.g, self.point.problem.box
        plain, free = -self._pairs.diagonal * g, self.point.free
        if box and free is not None:
            plain *= free
            free = free & (box.room(x, plain) > np.abs(plain))
        frame = Frame(x.size, free, None)
        if not (inverse := self._pairs.inverse(frame)):
            return plain
        p = frame.extend(-inverse(frame.restrict(g)))
        if not -math.inf < dot(p, g) < 0:
            return plain
        return p if free is None else np.where(free, p, plain)

    @quiet
    def _direct_move(self, radius: float, longest: float) -> Move | None:
        point, p, box = self.point, self.direction, self.point.problem.box
        whole = self.units.length_of(p)
        if not 0 < whole < math.inf:
            return None
        t = min(radius / whole, 1.0, 1.0 if longest == math.inf else longest / norm(p))
        limited = t < 1
        for _ in range(const.MAX_BACKTRACKS):
            x = point.x + (step := t * p)
            step = box.clip(x) - point.x if box else step
            # What the bounds leave of the step has to be downhill as a whole.
            if (slope := dot(point.g, step)) < 0:
                break
            t *= const.MAX_CUT
        # The model has its minimum along the direction at t = 1.
        value = slope * (1 - 0.5 * t)
        return Move(x, Step(step, value, t * whole, 0.0, limited))

    def _first_radius(self, given: float | None) -> float:
        if given:
            return super()._first_radius(given)
        return self.units.length_of(self.direction) or 1.0


class LimitedQuasiNewton(QuasiNewton):
    """Its pairs are the model, and also precondition any subproblem on that."""

    _pairs: ScaledBFGS | None = None
    _latest: LimitedMemoryModel | None = None
    _ratio = -math.inf  # of the latest rejected step

    def _model_at(self, point: Point) -> Model:
        units, old, box = self._units, self._units.unit, point.problem.box
        if not (pairs := self._pairs):
            self._pairs = pairs = self._subproblems.start_model(self._first_at(point))
        if not box:
            units.count_work(BFGS_STEP_WORK)
            units.renew(point, None)
            if units.unit is not old and units.unit is not None:
                pairs.reshape(units.unit**2)
        self._latest = LimitedMemoryModel(point, pairs, self._subproblems)
        return self._latest

    def _first_at(self, point: Point) -> Array:
        """The diagonal of a step down the gradient, as far as a typical length.

        With bounds, the units are found here and for good. Projected steps may land
        beside a pole, as of x log x, whose curvature says nothing of the way ahead.
        """
        units = self._units
        if point.problem.box and units.automatic:
            units.from_rows(point, point.hessian, point.free)
        slope = units.slope_of(point.projected_gradient)
        unit = np.ones(point.x.size) if units.unit is None else units.unit
        return self._typical_length(point) / (slope or 1.0) * unit * unit

    def _learn(self, here: Point, there: Point, step: Array, change: Array) -> bool:
        if self._pairs and self._latest:
            if not dot(step, change) > 0:
                change = damped(step, change, self._latest.H(step))
            self._pairs.update(step, change, here.free)
        return True

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        """While shorter steps agree ever better with the model, they were only long."""
        mends, self._ratio = ratio > self._ratio, ratio
        patient = (
            ratio > const.SOME_GAIN or rejections < 2 * const.SUSPICIOUS_REJECTIONS
        )
        return super().reject(here, step, ratio, rejections) or (mends and patient)

    def leave(self) -> None:
        self._pairs = self._latest = None
        self._subproblems.end_model()
