"""Two remedies for a run that crawls along a curved valley."""

import math
from contextlib import suppress

import numpy as np

from .._derivatives.point import Point
from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError
from .._linalg.frames import Frame
from .._linalg.matrices import as_dense
from .._subproblem.when_to_factorize import SMALL_ORDER
from .memory import Memory
from .model import Model
from .steps import Move

# All empirical.
_CRAWL = 30  # iterations, after which a small problem's steps are bent
_BENDS = 2  # the most corrections of one step
_GOOD = 0.9  # a step with this reduction ratio needs none
_FLAT = 10.0  # a step is flat if f falls by less than this many gtol per unit length
_FLAT_STEPS = 20  # so many flat steps are taken before settling is tried


class Valleys:
    def __init__(self, memory: Memory, gtol: float | None) -> None:
        self._memory, self._gtol, self._flat_steps = memory, gtol or 0.0, 0
        self._g_norm = math.inf  # where the last short step was taken

    def amend(self, model: Model, move: Move, nit: int, longest: float) -> Move:
        if self._memory.metric:
            return move
        if -move.step.value < _FLAT * self._gtol * norm(move.step.x):
            self._flat_steps += 1
            if self._flat_steps > _FLAT_STEPS and (short := self._settle(model, move)):
                if model.g_norm > 0.9 * self._g_norm:  # the last one did not help
                    self._flat_steps = 0
                self._g_norm = model.g_norm if self._flat_steps else math.inf
                return short
        if nit < _CRAWL or not model.H.storage or model.H.n > SMALL_ORDER:
            return move
        return self._bend(model, move, longest)

    def _settle(self, model: Model, move: Move) -> Move | None:
        """A much shorter step, if the model says that it meets `gtol`.

        Every exact step climbs the wall, and ‖g‖ stays large although the floor beside
        it is stationary.
        """
        short = model.step(move.step.length / 32, norm(move.step.x))
        left = model.point.g + model.H(short.step.x)
        short.step.hits_boundary = False
        left = left if model.point.free is None else left * model.point.free
        return short if norm(left) < self._gtol <= model.g_norm else None

    def _bend(self, model: Model, move: Move, longest: float) -> Move:
        """Bring the step back to the floor, for as long as that lowers f.

        The part of the gradient there that the model did not foresee is undone by a
        Newton step, damped so that only the stiff directions move.
        """
        here, step, H = model.point, move.step, model.H
        objective, box = here.objective, here.objective.box
        best, expected = Point(objective, move.x), here.g + H(step.x)
        frame = Frame(H.n, box.inside(move.x) if box else None, self._memory.unit)
        measurable = -step.value > 100 * objective.noise(here.f) and frame.size > 0
        for _ in range(_BENDS * measurable):
            if not -math.inf < here.f - best.f < -_GOOD * step.value:
                break
            other = best
            with suppress(NonFiniteError):
                miss = frame.gradient_in(best.g - expected)
                assert H.matrix is not None
                values, vectors = np.linalg.eigh(as_dense(frame.matrix(H.matrix)))
                damping = step.multiplier + 2 * norm(miss) / step.length + 1e-300
                z = vectors @ (miss @ vectors / (np.abs(values) + damping))
                other = objective.at(best.x - frame.step_out(z))
            if not (norm(other.x - here.x) <= longest and other.f < best.f):
                break
            best = other
        return Move(best.x, step, best)
