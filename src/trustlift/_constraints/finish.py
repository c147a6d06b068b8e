"""The end of a run: when to pay for true curvature, and when to stop.

`Verdict` says what success means to first order, and `SecondOrder` to second.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.blas import dot
from .._linalg.types import Array, Mask
from .._minimize.stop.outcomes import Stop
from .curvature import SecondOrder, firmly_held, null_space
from .looks import far_along, off_the_fence, on_limits, rise, with_zeros
from .model import Curvature, Model
from .problem import Sample
from .program import face_step
from .state import Ending, State
from .step import FaceStep
from .verdict import Verdict

# Secants are left once their step is this power of the precision, since one or two
# Newton steps then gain the other digits. Differences of values blur it sooner.
_NEAR, _NEAR_FROM_VALUES = 0.38, 0.32
_HOLDS = 1e-4  # a measured W serves over this distance
_SPENT = 1e-20  # a decrease below this share of the first force leaves f as it is
_KICKS, _FUTILE = 2, 3
_LINGER, _HOPELESS = 4, 40  # steps that may refine a point which is already close


class Doubt(Exception):
    """Curvature shows a way down that no look could follow. Start again nearby."""


class Measured(NamedTuple):
    """W at x and y, along what was `held` there, with the error of its eigenvalues
    in that `unit`.
    """

    x: Array
    y: Array
    held: Mask
    W: Curvature
    error: float
    unit: Array


class Finish:
    """Attributes
    ----------
    length
        Of the latest Newton step.
    """

    def __init__(self, state: State) -> None:
        self.measured: Measured | None = None
        self._state, self._first_force = state, math.nan
        self._true, self._waiting = False, 0
        self._least, self._futile = math.inf, 0  # error, and steps since it halved
        self._doubtful: list[tuple[Sample, Array, Array, float]] = []
        self.reset(math.inf)

    def reset(self, length: float) -> None:
        self.length, self._lingering = length, 0
        self._state.slopes.ending = False

    @property
    def is_precise(self) -> bool:
        """Whether the next step may be the last, and so must be found accurately."""
        return self.length < 1e-5

    def review(self, step: FaceStep) -> FaceStep | bool:
        """The step to take, or else whether anything changed. It may end the run."""
        state, verdict = self._state, self._verdict(step)
        model, problem = step.system.model, state.problem
        if math.isnan(self._first_force):
            self._first_force = model.force
        change = max(step.energy, abs(dot(model.g, step.p[: model.n])))
        spent = model.g.any() and change * model.force < _SPENT * self._first_force
        near = problem.eps ** (_NEAR if problem.sighted else _NEAR_FROM_VALUES)
        self._true = not state.hessians.guessing and model.sample.careful
        if verdict.is_enough and not verdict.is_on_limits and self._lands(step):
            return True
        due = verdict.close or verdict.converged or spent or step.length < near
        if due and not self._true:
            if not (better := self._with_true_curvature(step)):
                return False
            step, verdict, self._true = better, self._verdict(better), True
        state.slopes.ending = self._true and step.length < _HOLDS
        slow, self.length = step.length > 0.9 * self.length, step.length
        if (verdict.close or verdict.converged or spent) and self._looks_ahead(step):
            return True
        if self._true:
            self._lingering = self._lingering + 1 + slow if verdict.close else 0
            if verdict.converged:
                return self._conclude(step)
            self._give_up_gtol(step, verdict.error, stuck=False)
            if self._lingering > _LINGER and self.settles_for(step, stuck=False):
                return True
            if slow and self._lingering > 2 * _LINGER and state.finds_new_units():
                self.reset(math.inf)
                return True
            if self._lingering > _HOPELESS:
                return False
        return self._tries_zero(step, spent or self._lingering > 1) or step

    def refused(self, step: FaceStep) -> bool:
        """No part of the step was accepted, which is how noise ends a run."""
        return self._true and (self.settles_for(step) or self._looks_ahead(step))

    def settles_for(self, step: FaceStep, stuck: bool = True) -> bool:
        """Conclude, if x will do where no more can be had."""
        state, verdict = self._state, self._verdict(step)
        will_do = partial(verdict.will_do, state.slopes.steps, stuck)
        if will_do() or (state.finds_noise() and will_do()):
            return self._conclude(step)
        self._give_up_gtol(step, verdict.error, stuck)
        return False

    def is_level(self, step: FaceStep) -> bool:
        return self._verdict(step).is_level

    def _verdict(self, step: FaceStep) -> Verdict:
        return Verdict(step, self._state.scale, self._state.settings)

    def _give_up_gtol(self, step: FaceStep, error: float, stuck: bool) -> None:
        """Once the default stop would be met, steps must keep halving the error."""
        state = self._state
        if state.settings.gtol is None:
            return
        if Verdict(step, state.scale).will_do(state.slopes.steps, True):
            self._futile = 0 if error < 0.5 * self._least else self._futile + 1 + stuck
            self._least = min(self._least, error)
            if self._futile > _FUTILE:
                state.adopt(step)
                raise Ending(Stop.TOO_FINE)

    def _lands(self, step: FaceStep) -> bool:
        """Take a step that may be the last, and end exactly on its limits."""
        state, other = self._state, on_limits(step)
        if not (other and rise(step, other) <= 1 and state.slopes.can_add_to(other)):
            return False
        state.adopt(step)
        state.hessians.follow(state.sample, other, state.y)
        state.move(other)
        return True

    def _with_true_curvature(self, step: FaceStep) -> FaceStep | None:
        state, old = self._state, step.system.model
        state.slopes.add_to(state.sample, careful=True)
        state.y = old.multipliers_out(step.y)
        sample, scale, held = state.sample, state.scale, firmly_held(step)
        slow = self._lingering > 1 and step.length > 0.1 * self.length
        W = self._measure(old, held, slow) if state.hessians.guessing else old.unscaled
        if scale.is_misled(sample, W.sizes):
            scale.measure(sample, W.sizes, state.y)
            self.measured = None
            W = self._measure(Model(sample, scale, old.unscaled), held, slow)
        scale.correct_force(sample, W.sizes, state.y)
        model = Model(sample, scale, W)
        better = face_step(state, model, step.side, True, True)
        if better and better.length > max(1e3 * step.length, 0.01):
            state.hessians.forget()  # the secants were far too stiff
        return better

    def _measure(self, model: Model, held: Mask, slow: bool) -> Curvature:
        """W along the active constraints. Across them any firm curvature serves."""
        state, known = self._state, self.measured
        sample, hessians, d = state.sample, state.hessians, model.d
        if known and not slow and (held >= known.held).all():
            moves = np.append(
                (sample.x - known.x) / d, 0.1 * model.multipliers_in(state.y - known.y)
            )
            if np.abs(moves).max() < _HOLDS:
                return known.W
        if not model.dense or len(Z := null_space(model, held)) > hessians.most_formed:
            self.measured = None
            return hessians.by_products(sample, state.y, model.unscaled)
        firm = np.abs(model.g).max() * model.force
        W, error = hessians.along(sample, state.y, Z, firm)
        self.measured = Measured(sample.x, state.y, held, W, error, d)
        return W

    def _conclude(self, step: FaceStep) -> bool:
        """End the run at a stationary point, unless curvature shows a lower one."""
        state, model, known = self._state, step.system.model, self.measured
        state.adopt(step)
        if state.settings.curvature_tol == math.inf:
            raise Ending(Stop.CONVERGED)
        held, error = firmly_held(step), 0.0
        if known and known.W is model.unscaled:
            held, error = held | known.held, known.error / model.force
        else:
            self.measured = None
        test = SecondOrder(step, state, error)
        lower = test.way_down(held) or off_the_fence(step)
        state.lowest = test.lowest
        if not lower and test.certified is False:
            if self.measured and self.measured.x is not state.sample.x:
                self.measured = None  # W from a point nearby refutes nothing here
                return True
            self._doubtful.append((state.sample, state.y, state.side, state.lowest))
            if len(self._doubtful) <= _KICKS:
                raise Doubt
            best = min(self._doubtful, key=lambda each: each[0].f)
            state.sample, state.y, state.side, state.lowest = best
            self.measured = None
        if not lower:
            raise Ending(Stop.CONVERGED if test.certified else Stop.UNCERTIFIED)
        state.side, state.tangent.energy = step.side * held, math.nan
        self.reset(math.inf)
        state.move(lower)
        return True

    def _looks_ahead(self, step: FaceStep) -> bool:
        """A step that promises nothing and yet makes x grow is not the last.

        Either a steep curvature is about to vanish, or f is on a tail.
        """
        state = self._state
        if state.settings.gtol is not None:
            return False
        found = far_along(step, state.scale.horizon(state.sample.x))
        if isinstance(found, Stop):
            raise Ending(found)
        if not (found and state.slopes.can_add_to(found)):
            return False
        self.reset(math.inf)
        state.move(found)
        state.hessians.forget()
        return True

    def _tries_zero(self, step: FaceStep, late: bool) -> bool:
        """Steps only approach a 0, where nothing has digits of its own. So try it."""
        state = self._state
        self._waiting -= 1
        small = (1e-3 if late else 1e-8) * state.scale.reach(state.sample.x)
        for other in with_zeros(step, small) if self._waiting <= 0 else ():
            self._waiting = 4
            sound = rise(step, other) <= 0 and state.slopes.can_add_to(other)
            if sound and other.meets(1e-3):
                state.move(other)
                return True
        return False
