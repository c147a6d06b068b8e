"""Levenberg–Marquardt steps on the violation alone, for when no other step helps."""

from collections import deque

import numpy as np

from ..._linalg.blas import dot, norm
from ..._linalg.types import Array
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Accuracy, Point
from .barrier import Barrier
from .kkt import KKTSolver
from .line_search import landing
from .model import ModelHessian, ScaledModel
from .quasi_newton import QuasiNewtonModel
from .units import ModelUnits

# Each restoration ends at this share of the least violation before it. In a curved
# valley it settles for less, since Newton's steps are quicker there.
_GOAL, _SLOW_GOAL = 0.1, 0.98
_WINDOW, _GAIN = 10, 2e-3  # it is stationary once so many steps gain under this share


class Restoration:
    """One descent. The constraints keep their units meanwhile.

    `before` is the violation at which the last one ended.
    """

    def __init__(self, point: Point, units: ModelUnits, before: Array | None) -> None:
        units.measure(point, None)
        self._units, self._r, self._kkt = units, units.unit[point.x.size :], KKTSolver()
        size = norm(point.violation / self._r)
        self._least = size if before is None else min(size, norm(before / self._r))
        self._sizes = deque([size], _WINDOW + 1)
        self._damping, self._stationary = 0.01 * min(size, 1.0), False
        self._quasi_newton = QuasiNewtonModel(point.x.size)

    def has_succeeded(self, point: Point) -> bool:
        """Whether the violation is markedly lower."""
        share = (
            _SLOW_GOAL if len(self._sizes) > _WINDOW and not self._is_slow else _GOAL
        )
        return self._sizes[-1] <= share * self._least or is_feasible(
            point, self._r, 1e-10
        )

    @property
    def has_failed(self) -> bool:
        return self._stationary or self._is_slow or self._damping > 1e12

    @property
    def _is_slow(self) -> bool:
        sizes = self._sizes
        return len(sizes) > _WINDOW and sizes[-1] > (1 - _GAIN) * sizes[0]

    def step(self, point: Point, radius: float, accuracy: Accuracy) -> Point | None:
        """None if it is rejected."""
        r, size = self._r, self._sizes[-1]
        self._units.measure(point, None, None, r)
        x, predicted = self._trial(point, radius)
        if predicted < 1e-12 * size and (self._damping < 1e-12 or len(self._sizes) > 1):
            self._stationary = True
            return None
        trial = point.at(x, accuracy)
        gain = size - norm(trial.violation / r) if predicted > 0 else 0.0
        if not (gain > max(1e-4 * predicted, 0.0) and trial.is_differentiable):
            self._damping = max(8 * self._damping, 1e-14)
            return None
        step, weights = trial.x - point.x, trial.violation / r / r
        if dot(step, change := weights @ trial.J - weights @ point.J) > 0:
            self._quasi_newton.update(step, change)
        self._sizes.append(size - gain)
        ratio = gain / predicted
        self._damping *= 0.1 if ratio > 0.75 else 0.5 if ratio > 0.25 else 2.0
        return trial

    def _trial(self, point: Point, radius: float) -> tuple[Array, float]:
        """The least damped squares of the linearised violation, and their gain.

        The barrier stops short of its end: on a bound many a constraint loses its slope.
        """
        units, n, size = self._units, point.x.size, self._sizes[-1]
        d, violated = units.unit[:n], (point.violation != 0) / self._r
        # Marquardt's scaling lets a variable with little effect go further.
        effects = d * (point.J_magnitudes.T @ violated)
        weights = np.clip(10 * effects / (effects.max() or 1.0), 1e-4, 1.0) ** 2
        D = self._damping * weights * units.f_unit / d / d
        W = ModelHessian.of_diagonal(D)
        learnt = self._quasi_newton.hessian(d, self._damping)
        if learnt.V is not None:  # the curvature of the violated constraints
            D = D + units.f_unit * learnt.matrix
            W = ModelHessian(D, D, learnt.V, units.f_unit * learnt.signs)
        model = ScaledModel(point, units, W, objective=False, softness=1.0)
        barrier = Barrier(model, np.zeros(model.unit.size), min(size, 1.0) ** 2)
        for _ in range(30):
            share = barrier.solve_step(self._kkt, model)
            left = norm(model.multipliers_in(barrier.y))
            gain = max(min(left, abs(size - left)), 0.01 * size) * max(left, 0.1 * size)
            if share > 0.9 and barrier.duality_gap() < 0.01 * model.f_unit * gain:
                break
        p = (barrier.w[:n] - point.x) / d
        p /= max(1.0, norm(p * d) / radius, np.abs(p).max() / 10)
        ahead = model.J @ p
        ahead -= np.clip(ahead, model.below[n:], model.above[n:])
        return landing(model, p, 0 * p), size - norm(ahead)


def is_feasible(point: Point, r: Array, share: float) -> bool:
    """Whether the violation is too small to be what holds the run up. `r` has
    the units of the constraints.
    """
    allowed = share * (point.terms + 0.01 * r)
    allowed += NOISE_MARGIN * point.expected_error[1:]
    return bool((np.abs(point.violation) <= allowed).all())
