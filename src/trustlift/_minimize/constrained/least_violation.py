"""Levenberg–Marquardt steps on the violation alone, for when no other step helps."""

from collections import deque

import numpy as np

from ..._linalg.blas import norm
from ..._linalg.types import Array
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Accuracy, Point
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.solver import KKTSolver
from ..._quadratic.kkt.units import ModelUnits
from . import constants as const
from .barrier import Barrier
from .line_search import landing


class ViolationDescent:
    """One descent. The constraints keep their units meanwhile.

    `before` is the violation at which the last one ended.
    """

    def __init__(self, point: Point, units: ModelUnits, before: Array | None) -> None:
        units.measure(point, None)
        self._units, self._r, self._kkt = units, units.unit[point.x.size :], KKTSolver()
        size = norm(point.violation / self._r)
        self._least = size if before is None else min(size, norm(before / self._r))
        self._sizes = deque([size], const.RESTORATION_WINDOW + 1)
        self._damping, self._stationary = const.FIRST_LM_DAMPING * min(size, 1.0), False

    def has_succeeded(self, point: Point) -> bool:
        """Whether the violation is markedly lower."""
        lower = self._sizes[-1] <= const.RESTORATION_GOAL * self._least
        return lower or is_feasible(point, self._r, const.RESTORED)

    @property
    def has_failed(self) -> bool:
        return self._stationary or self._is_slow or self._damping > const.MAX_LM_DAMPING

    @property
    def _is_slow(self) -> bool:
        sizes = self._sizes
        return (
            len(sizes) > const.RESTORATION_WINDOW
            and sizes[-1] > (1 - const.RESTORATION_GAIN) * sizes[0]
        )

    def step(self, point: Point, radius: float, accuracy: Accuracy) -> Point | None:
        """None if it is rejected."""
        r, size = self._r, self._sizes[-1]
        self._units.measure(point, None, None, r)
        x, predicted = self._trial(point, radius)
        settled = self._damping < const.NO_GAIN or len(self._sizes) > 1
        if predicted < const.NO_GAIN * size and settled:
            self._stationary = True
            return None
        trial = point.at(x, accuracy)
        gain = size - norm(trial.violation / r) if predicted > 0 else 0.0
        rejected, poor, fair, good = const.LM_FACTORS
        if not (gain > max(const.ARMIJO * predicted, 0.0) and trial.is_differentiable):
            self._damping = max(rejected * self._damping, const.MIN_LM_DAMPING)
            return None
        self._sizes.append(size - gain)
        ratio = gain / predicted
        factor = fair if ratio > const.POOR_RATIO else poor
        self._damping *= good if ratio > const.GOOD_RATIO else factor
        return trial

    def _trial(self, point: Point, radius: float) -> tuple[Array, float]:
        """The least damped squares of the linearised violation, and their gain.

        The barrier stops short of its end: a constraint's gradient may be 0 on a bound.
        """
        units, n, size = self._units, point.x.size, self._sizes[-1]
        d = units.unit[:n]
        W = ModelHessian.of_diagonal(self._damping * units.f_unit / d / d)
        model = ScaledModel(point, units, W, objective=False, softness=1.0)
        barrier = Barrier(model, np.zeros(model.unit.size), min(size, 1.0) ** 2)
        for _ in range(const.MAX_LM_BARRIER_STEPS):
            share = barrier.solve_step(self._kkt, model)
            left = norm(model.multipliers_in(barrier.y))
            gain = max(min(left, abs(size - left)), const.LM_GAP * size)
            gain *= max(left, const.RESTORATION_GOAL * size)
            gap = const.LM_GAP * model.f_unit * gain
            if share > const.NEARLY_WHOLE and barrier.duality_gap() < gap:
                break
        p = (barrier.w[:n] - point.x) / d
        p /= max(1.0, norm(p * d) / radius, np.abs(p).max() / const.MAX_STEP)
        ahead = model.J @ p
        ahead -= np.clip(ahead, model.below[n:], model.above[n:])
        return landing(model, p, 0 * p), size - norm(ahead)


def is_feasible(point: Point, r: Array, share: float) -> bool:
    """Whether the violation is too small to be what holds the run up. `r` has
    the units of the constraints.
    """
    allowed = share * (point.terms + const.LEAST_TERM * r)
    allowed += NOISE_MARGIN * point.expected_error[1:]
    return bool((np.abs(point.violation) <= allowed).all())
