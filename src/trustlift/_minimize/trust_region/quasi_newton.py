"""The first steps of a run without a Hessian: those of BFGS."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.types import Array
from ..._problem.differences.intervals import moved
from ..._problem.hessians.bfgs import DenseBFGS
from ..._problem.point import Point
from ..._quadratic.box.subproblems import Subproblems
from . import constants as const
from .model import Model
from .region import TrustRegion


class QuasiNewton(ABC):
    """A `Descent` that serves for at most so many `steps`."""

    def __init__(
        self, subproblems: Subproblems, region: TrustRegion, steps: float
    ) -> None:
        self._subproblems, self._units = subproblems, subproblems.units
        self._region, self._steps = region, steps
        self._model: Model | None = None

    @abstractmethod
    def _model_at(self, point: Point) -> Model: ...

    @abstractmethod
    def _learn(self, here: Point, there: Point, step: Array, change: Array) -> bool: ...

    @abstractmethod
    def leave(self) -> None: ...

    def propose(self, here: Point) -> tuple[Point, Step]:
        if self._model is None:
            self._model = self._model_at(here)
        return self._model.trial(self._region)

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> bool:
        self._resize(here, step, ratio)
        return self.arrive(here, there)

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        self._resize(here, step, ratio)
        return not self._region.blames_derivatives(rejections)

    def arrive(self, here: Point, there: Point) -> bool:
        self._model, self._steps = None, self._steps - 1
        self._subproblems.release()
        self._region.follow(step := there.x - here.x)
        return self._learn(here, there, step, there.g - here.g) and self._steps > 0

    def _resize(self, here: Point, step: Step, ratio: float) -> None:
        self._units.note(step, ratio)
        self._region.update_for_bfgs(step, ratio, dot(here.g, step.x))

    def _typical_length(self, point: Point) -> float:
        lengths = point.lengths
        return self._units.length_of(lengths) / math.sqrt(point.x.size)


class DenseQuasiNewton(QuasiNewton):
    _H: DenseBFGS | None = None
    _patience = const.QUADRATIC_STEPS  # the steps along which f may yet prove quadratic
    _measured = False  # whether the first matrix is the diagonal of the true Hessian

    def _model_at(self, point: Point) -> Model:
        units, by_size = self._units, self._units.from_sizes(point)
        if self._H is None:
            unit = np.ones(point.x.size) if units.unit is None else units.unit
            length = const.FIRST_RADIUS if by_size else self._typical_length(point)
            # The first step goes down the gradient, as far as that length.
            curvature = norm(point.projected_gradient * unit) / length
            unit = np.maximum(unit, math.sqrt(curvature) * 1e-145)  # or it overflows
            first = np.diag(curvature / unit / unit).T
            self._H = DenseBFGS(first, point.objective.g_eps)
        if by_size:
            self._region.adopt_units()
        else:
            units.renew(point, None)
        return Model(point, self._H, self._subproblems)

    def _learn(self, here: Point, there: Point, step: Array, change: Array) -> bool:
        """On a quadratic, one Hessian ends what may take BFGS many times n steps."""
        assert self._H is not None
        fall, rise = here.f - there.f, dot(change, step)
        miss = fall + dot(here.g, step) + 0.5 * rise
        quadratic = abs(miss) <= const.QUADRATIC_ERROR * fall
        self._patience = (
            self._patience - 1 if quadratic else const.LATER_QUADRATIC_STEPS + step.size
        )
        return self._patience > 0 and self._H.update(step, change, not self._measured)

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        """f has shown the curvature along the step."""
        assert self._H is not None
        first = rejections == 1 and not self._H.updated and math.isfinite(ratio)
        if first and (measured := _measured_diagonal(here, self._H)):
            self._H, self._model, self._measured = measured, None, True
            return True
        if self._H.stiffen(step.x, 2 * (ratio * step.value - dot(here.g, step.x))):
            self._model = None
        return super().reject(here, step, ratio, rejections)

    def leave(self) -> None:
        self._H = None


def _measured_diagonal(point: Point, guess: DenseBFGS) -> DenseBFGS | None:
    """The curvatures along the axes, by differences of f, if they are all positive.

    If the first step has also overshot, the start is likely to be near a minimum, and
    they save BFGS more steps than they cost. From a far start they mislead it.
    """
    if point.objective.has_gradient:
        return None
    curvature, movable = point.stencil.curvature[:, 0], point.problem.movable
    if not ((curvature > 0) & (curvature < math.inf)).all():
        return None
    bounded = np.maximum(curvature, (np.abs(point.g) / point.lengths)[movable])
    diagonal = moved(guess.matrix.diagonal(), movable, bounded)
    return DenseBFGS(np.diag(diagonal).T, guess.eps)
