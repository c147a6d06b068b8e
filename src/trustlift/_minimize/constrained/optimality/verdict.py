"""The end of a run: when to pay for true curvature, and when to stop.

`FirstOrder` and `SecondOrder` say what success means.
"""

import math
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np

from ...._engines.warm_start import RandomSource
from ...._linalg.blas import dot
from ...._linalg.types import Array, Mask
from ...._problem.noise import NOISE_MARGIN
from ...._problem.point import Point
from ...._quadratic.kkt.model import ModelHessian, ScaledModel
from ...iterate import Iterate, MeasuredHessian
from ...settings import Settings
from ...stop import Stop
from ..active_set import Solvers
from ..hessians import ModelBuilder, extended, measure_hessian, tangent_space
from ..least_violation import is_feasible
from ..quadratic_program import solve_qp
from ..step import ActiveSetStep
from .first_order import FirstOrder
from .probes import far_along, off_the_boundary, on_limits, rise, with_zeros
from .second_order import SecondOrder, firmly_held

# Quasi-Newton steps are left once they are this power of the precision, since one or
# two Newton steps then gain the other digits. Differences of values blur them sooner.
_NEAR, _NEAR_FROM_VALUES = 0.38, 0.32
_VALID = 1e-4  # a measured W serves over this distance
_SPENT = 1e-20  # a decrease below this share of the first unit of f leaves f as it is
_MAX_FUTILE = 3  # steps that fail to halve what `gtol` bounds
_FEW_CLOSE, _MAX_CLOSE = 4, 40  # steps that may refine a point which is already close


class Failure(Enum):
    NO_PROGRESS = auto()
    SADDLE = auto()  # there is negative curvature, which no probe could follow
    NO_REMEDY = auto()  # and nothing that could mend it is left


# What to do next: take a step, go to a better iterate, or recover.
Plan: TypeAlias = ActiveSetStep | Iterate | Failure


class Verdict(NamedTuple):
    """With neither a `stop` nor a `plan`, something has changed: test again."""

    iterate: Iterate
    plan: Plan | None = None


class _Measurement(NamedTuple):
    """W for the multipliers y, along what was `held`, with its eigenvalues' error."""

    y: Array
    held: Mask
    hessian: MeasuredHessian
    W: ModelHessian
    error: float


def has_accurate_gradients(point: Point) -> bool:
    return point.accurate or point.problem.has_gradients


def is_below_noise(step: ActiveSetStep) -> bool:
    """Whether the errors of F hide all that the step would change."""
    model, point = step.model, step.model.point
    error = NOISE_MARGIN * point.lagrangian_error(model.multipliers_out(step.y))
    changes = step.decrement + float(np.abs(step.multipliers * step.p).sum())
    return changes * model.f_unit <= error and is_feasible(point, model.r, 1e-8)


class OptimalityTest:
    """Attributes
    ----------
    length
        Of the latest Newton step.
    is_ending
        Whether the next point may be the last, and so needs checked differences.
    """

    def __init__(
        self, builder: ModelBuilder, solvers: Solvers, random: RandomSource
    ) -> None:
        self._builder, self._solvers, self._random = builder, solvers, random
        self._measured: _Measurement | None = None
        self._first_unit, self._true, self._waiting = math.nan, False, 0
        self._least, self._futile = math.inf, 0  # error, and steps since it halved
        self.reset(math.inf)

    def reset(self, length: float) -> None:
        self.length, self._close_steps, self.is_ending = length, 0, False

    @property
    def is_precise(self) -> bool:
        """Whether the next step may be the last, and so must be found accurately."""
        return self.length < 1e-5

    def review(
        self, iterate: Iterate, step: ActiveSetStep, settings: Settings
    ) -> Verdict:
        """On a point and its Newton step, before that is taken."""
        model, problem, first = (
            step.model,
            step.model.problem,
            FirstOrder(step, settings),
        )
        if math.isnan(self._first_unit):
            self._first_unit = model.f_unit
        change = max(step.decrement, abs(dot(model.g, step.p[: model.n])))
        spent = model.g.any() and change * model.f_unit < _SPENT * self._first_unit
        near = problem.eps ** (_NEAR if problem.has_gradients else _NEAR_FROM_VALUES)
        self._true = not self._builder.is_quasi_newton and has_accurate_gradients(
            model.point
        )
        if (
            first.is_enough
            and not first.is_on_limits
            and (last := self._land(iterate, step))
        ):
            return Verdict(iterate, last)
        due = first.close or first.converged or spent or step.length < near
        due = due or is_below_noise(step)
        if due and not self._true:
            y = model.multipliers_out(step.y)
            iterate = iterate._replace(point=iterate.point.refined(), y=y)
            if not (better := self._with_true_curvature(iterate, step)):
                return Verdict(iterate, Failure.NO_PROGRESS)
            step, first, self._true = better, FirstOrder(better, settings), True
        self.is_ending = self._true and step.length < _VALID
        slow, self.length = step.length > 0.9 * self.length, step.length
        close = first.close or first.converged or spent
        verdict = self._probe_ahead(iterate, step, settings) if close else None
        if self._true and not verdict:
            self._close_steps = (
                self._close_steps + 1 + slow
                if first.close or is_below_noise(step)
                else 0
            )
            verdict = self._on_true_curvature(iterate, step, first, settings, slow)
        late = spent or self._close_steps > 1
        return verdict or Verdict(iterate, self._try_zero(iterate, step, late) or step)

    def after_rejection(
        self, iterate: Iterate, step: ActiveSetStep, settings: Settings
    ) -> Verdict:
        """No part of the step was accepted, which is how noise ends a run."""
        verdict = None
        if self._true:
            verdict = self.at_best(iterate, step, settings)
            verdict = verdict or self._probe_ahead(iterate, step, settings)
        return verdict or Verdict(iterate, Failure.NO_PROGRESS)

    def at_best(
        self,
        iterate: Iterate,
        step: ActiveSetStep,
        settings: Settings,
        stuck: bool = True,
    ) -> Verdict | None:
        """Conclude, if x will do where no more can be had."""
        first, point = FirstOrder(step, settings), iterate.point
        if first.will_do(stuck) or (
            point.problem.noise.exceeds_expectation(point) and first.will_do(stuck)
        ):
            return self._conclude(iterate, step, settings)
        return self._give_up_gtol(iterate, step, settings, first.error, stuck)

    def _on_true_curvature(
        self,
        iterate: Iterate,
        step: ActiveSetStep,
        first: FirstOrder,
        settings: Settings,
        slow: bool,
    ) -> Verdict | None:
        if first.converged:
            return self._conclude(iterate, step, settings)
        verdict = self._give_up_gtol(iterate, step, settings, first.error, stuck=False)
        if not verdict and self._close_steps > _FEW_CLOSE:
            verdict = self.at_best(iterate, step, settings, stuck=False)
        if verdict:
            return verdict
        long = slow and self._close_steps > 2 * _FEW_CLOSE
        if long and self._builder.units.start_again(iterate.point):
            self.reset(math.inf)
            return Verdict(iterate)
        return (
            Verdict(iterate, Failure.NO_PROGRESS)
            if self._close_steps > _MAX_CLOSE
            else None
        )

    def _give_up_gtol(
        self,
        iterate: Iterate,
        step: ActiveSetStep,
        settings: Settings,
        error: float,
        stuck: bool,
    ) -> Verdict | None:
        """Once the default stop would be met, steps must keep halving the error."""
        if settings.gtol is None or not FirstOrder(step).will_do(True):
            return None
        self._futile = 0 if error < 0.5 * self._least else self._futile + 1 + stuck
        self._least = min(self._least, error)
        if self._futile <= _MAX_FUTILE:
            return None
        return Verdict(step.adopted_by(iterate).stopped(Stop.GTOL_TOO_SMALL))

    def _land(self, iterate: Iterate, step: ActiveSetStep) -> Iterate | None:
        """Take a step that may be the last, and end exactly on its limits."""
        other = on_limits(step)
        if not (other and rise(step, other) <= 1 and other.is_differentiable):
            return None
        iterate = step.adopted_by(iterate)
        self._builder.update(iterate.point, other, iterate.y)
        return iterate.moved_to(other)

    def _with_true_curvature(
        self, iterate: Iterate, step: ActiveSetStep
    ) -> ActiveSetStep | None:
        builder, units, old = self._builder, self._builder.units, step.model
        point, y, held, W = iterate.point, iterate.y, firmly_held(step), old.unscaled
        slow = self._close_steps > 1 and step.length > 0.1 * self.length
        if builder.is_quasi_newton:
            W = self._measure(iterate, old, held, slow)
        if units.are_wrong_for(point, W.sizes):
            units.measure(point, W.sizes, y)
            self._measured = None
            W = self._measure(
                iterate, ScaledModel(point, units, old.unscaled), held, slow
            )
        units.correct_f_unit(point, W.sizes, y)
        model, convex = ScaledModel(point, units, W), builder.is_quasi_newton
        better = solve_qp(self._solvers, model, y, step.active, True, True, convex)
        if better and better.length > max(1e3 * step.length, 0.01):
            builder.forget()  # the quasi-Newton model was far too stiff
        return better

    def _measure(
        self, iterate: Iterate, model: ScaledModel, held: Mask, slow: bool
    ) -> ModelHessian:
        """W along the active constraints. Across them any firm curvature serves."""
        point, y, known, d = iterate.point, iterate.y, self._measured, model.d
        if known and not slow and (held >= known.held).all():
            moves = np.append(
                (point.x - known.hessian.x) / d, 0.1 * model.multipliers_in(y - known.y)
            )
            if np.abs(moves).max() < _VALID:
                return known.W
        space = tangent_space(model, held) if model.dense else None
        if not space or len(space.basis) > self._builder.max_dense:
            self._measured = None
            return self._builder.by_products(point, y, model.unscaled)
        hessian = measure_hessian(point, y, space, d)
        W, error = extended(hessian, d, np.abs(model.g).max() * model.f_unit)
        self._measured = _Measurement(y, held, hessian, W, error)
        return W

    def _conclude(
        self, iterate: Iterate, step: ActiveSetStep, settings: Settings
    ) -> Verdict:
        """End the run at a stationary point, unless curvature shows a lower one."""
        iterate, model, known = step.adopted_by(iterate), step.model, self._measured
        if settings.curvature_tol == math.inf:
            return Verdict(iterate.stopped(Stop.CONVERGED))
        held, error = firmly_held(step), 0.0
        if known and known.W is model.unscaled:
            held, error = held | known.held, known.error / model.f_unit
        else:
            known = self._measured = None
        test = SecondOrder(step, self._solvers, self._random, settings, error)
        if lower := test.way_down(held) or off_the_boundary(step):
            self._solvers.tangential.reset_radius()
            self.reset(math.inf)
            return Verdict(iterate, iterate.moved_to(lower, active=step.active * held))
        if test.certified is False and known and known.hessian.x is not iterate.point.x:
            self._measured = None  # W from a point nearby refutes nothing here
            return Verdict(iterate)
        hessian = known.hessian if known else None
        iterate = iterate._replace(min_curvature=test.lowest, hessian=hessian)
        if test.certified is False:
            return Verdict(iterate, Failure.SADDLE)
        return Verdict(
            iterate.stopped(Stop.CONVERGED if test.certified else Stop.UNCERTIFIED)
        )

    def _probe_ahead(
        self, iterate: Iterate, step: ActiveSetStep, settings: Settings
    ) -> Verdict | None:
        """If the predicted decrease is negligible but x grows, a steep curvature may be
        about to vanish, or f may be decreasing towards an asymptote.
        """
        found = far_along(step) if settings.gtol is None else None
        if isinstance(found, Stop):
            return Verdict(iterate.stopped(found))
        if not (found and found.is_differentiable):
            return None
        self.reset(math.inf)
        self._builder.forget()
        return Verdict(iterate, iterate.moved_to(found))

    def _try_zero(
        self, iterate: Iterate, step: ActiveSetStep, late: bool
    ) -> Iterate | None:
        """Steps only approach a 0, where nothing has digits of its own. So try it."""
        self._waiting -= 1
        small = (1e-3 if late else 1e-8) * np.maximum(
            np.abs(iterate.point.x), iterate.point.problem.scaling.typical()
        )
        for other in with_zeros(step, small) if self._waiting <= 0 else ():
            self._waiting = 4
            if (
                rise(step, other) <= 0
                and other.is_differentiable
                and other.is_feasible(1e-3)
            ):
                return iterate.moved_to(other)
        return None
