"""Levenberg–Marquardt steps on the violation alone, for when no other step helps."""

import math
from collections import deque

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.types import Array
from .._minimize.stop.outcomes import Stop
from .barrier import Barrier
from .model import Curvature, Model
from .problem import Sample
from .search import landing
from .secant import Secant
from .state import Ending, State
from .system import Systems

# Each restoration ends at this share of the least violation before it. In a curved
# valley it settles for less, since Newton's steps are quicker there.
_GOAL, _SLOW_GOAL = 0.1, 0.98
_WINDOW, _GAIN = 10, 2e-3  # it is stationary once so many steps gain under this share
_KICKS = 3


class Restoration:
    def __init__(self, state: State) -> None:
        self._state, self._systems = state, Systems()
        self._restored: Array | None = None
        self._stuck: list[Sample] = []

    def run(self) -> None:
        """Lower the violation markedly, or end the run."""
        state = self._state
        while not self._descends():
            if state.slopes.sharpen():
                state.slopes.add_to(state.sample)
            elif state.finds_new_units() or state.finds_noise():
                if state.is_feasible(1e-8):
                    break
            elif state.is_feasible(1e-8):
                raise Ending(Stop.STALLED)
            else:
                self._kick()
        if state.sample.excess.any():
            self._restored = state.sample.excess

    def _descends(self) -> bool:
        """Whether the goal was reached. The rows keep their units meanwhile."""
        state, scale, n = self._state, self._state.scale, self._state.problem.n
        scale.measure(state.sample, None)
        r = scale.unit[n:]
        size = norm(state.sample.excess / r)
        before = math.inf if self._restored is None else norm(self._restored / r)
        least, sizes = min(size, before), deque([size], _WINDOW + 1)
        damping, secant = 0.01 * min(size, 1.0), Secant(n)
        while size > _GOAL * least and not state.is_feasible(1e-10):
            if len(sizes) > _WINDOW:
                if size > (1 - _GAIN) * sizes[0]:
                    return False
                if size < _SLOW_GOAL * least:
                    return True
            if damping > 1e12:
                return False
            state.check_budget()
            bends = secant.model(scale.unit[:n], damping)
            trial, promised = self._trial(bends if secant else None, damping, size)
            if promised < 1e-12 * size and (damping < 1e-12 or len(sizes) > 1):
                return False
            gain = size - norm(trial.excess / r) if promised > 0 else 0.0
            if gain > max(1e-4 * promised, 0.0) and state.slopes.can_add_to(trial):
                step, pulls = trial.x - state.sample.x, trial.excess / r / r
                if dot(step, change := pulls @ trial.J - pulls @ state.sample.J) > 0:
                    secant.add(step, change)
                state.move(trial)
                scale.measure(trial, None)
                scale.unit[n:] = r
                sizes.append(size := size - gain)
                ratio = gain / promised
                damping *= 0.1 if ratio > 0.75 else 0.5 if ratio > 0.25 else 2.0
            else:
                damping = max(8 * damping, 1e-14)
        return True

    def _trial(
        self, bends: Curvature | None, damping: float, size: float
    ) -> tuple[Sample, float]:
        """The least damped squares of the linearised violation, and their gain.

        `bends` is what secants have shown of the curvature of the violated rows.

        The barrier stops short of its end: on a bound many a row loses its slope.
        """
        state, scale, n = self._state, self._state.scale, self._state.problem.n
        d, violated = scale.unit[:n], (state.sample.excess != 0) / scale.unit[n:]
        # Marquardt's scaling lets a variable with little effect go further.
        effects = d * (state.sample.magnitudes.T @ violated)
        weights = np.clip(10 * effects / (effects.max() or 1.0), 1e-4, 1.0) ** 2
        D = damping * weights * scale.force / d / d
        W = Curvature.of_diagonal(D)
        if bends:
            D = D + scale.force * bends.matrix
            W = Curvature(D, D, bends.V, scale.force * bends.signs)
        model = Model(state.sample, scale, W)
        model.g, model.softness = 0 * model.g, 1.0
        barrier = Barrier(model, np.zeros(model.unit.size), min(size, 1.0) ** 2)
        for _ in range(30):
            share = barrier.solve_step(self._systems, model)
            left = norm(model.multipliers_in(barrier.y))
            gain = max(min(left, abs(size - left)), 0.01 * size) * max(left, 0.1 * size)
            if share > 0.9 and barrier.duality_gap() < 0.01 * model.force * gain:
                break
        p = (barrier.w[:n] - state.sample.x) / model.d
        p /= max(1.0, norm(p * model.d) / state.search.radius, np.abs(p).max() / 10)
        ahead = model.J @ p
        ahead -= np.clip(ahead, model.below[n:], model.above[n:])
        return state.problem.at(landing(model, p, 0 * p)), size - norm(ahead)

    def _kick(self) -> None:
        """The violation is stationary, but perhaps at a saddle, or where f has led it.

        So try again nearby, and near the start. Then return the least violation.
        """
        state, problem, stuck = self._state, self._state.problem, self._stuck
        if not stuck:
            self._units = state.scale.unit[problem.n :]
        stuck.append(state.sample)
        if len(stuck) > _KICKS:
            state.sample = min(stuck, key=lambda each: norm(each.excess / self._units))
            raise Ending(Stop.INFEASIBLE)
        self._restored = None
        state.kick((state.sample if len(stuck) % 2 else state.start).x, len(stuck) ** 2)
