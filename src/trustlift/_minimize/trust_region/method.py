"""The trust-region method: a step within a radius, and the ratio that judges it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._linalg.checks import NonFiniteError
from ..._linalg.types import Array
from ..._optimality.active_set import ActiveSet
from ..._optimality.curvature.dense import DenseCurvature
from ..._optimality.inputs import Aids
from ..._optimality.local_model import local_model
from ..._optimality.probes import downhill, steepest
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from ..._problem.problem import Problem
from ..._quadratic.box.subproblems import Subproblems
from ..._quadratic.options import StepOptions
from ..ending import Occasion, conclude, recorded
from ..iterate import Iterate
from ..settings import Settings
from ..stop import Stop
from . import constants as const
from .acceptance import AcceptanceTest
from .descent import Descent
from .finish import Finish
from .limited_memory import LimitedQuasiNewton
from .newton import Newton, OtherSteps
from .progress import History
from .quasi_newton import DenseQuasiNewton, QuasiNewton
from .region import TrustRegion


class TrustRegionMethod:
    """A `Method` for m = 0. `other_steps`, if given, replaces our subproblem."""

    def __init__(
        self, problem: Problem, options: StepOptions, other_steps: OtherSteps | None
    ) -> None:
        self._subproblems, self._options = Subproblems(problem.n, options), options
        self._other_steps, self._x = other_steps, np.zeros(0)
        self._due: Occasion | Stop | None = None
        self._next: Point | None = None  # where the test says to go on from
        self._escaped_from: Array | None = None
        self._curvature: DenseCurvature | None = None
        self._finish: Finish | None = None
        # x, f and g before the latest move, for as long as no step has left it.
        self._before: tuple[Array, float, Array] | None = None

    def start(self, iterate: Iterate, settings: Settings) -> Iterate:
        point, first = iterate.point, not self._x.size
        self._settings, self._next = settings, None
        self._subproblems.set_gtol(settings.gtol)
        if first:
            return self._recovering(self._begin, iterate)
        self._history.resume(settings)
        if point.x is not self._x:
            self._use_true_hessian()
            self._acceptance.restart(point.f)
            self._region.reopen()
        return iterate

    def should_test(self, iterate: Iterate) -> bool:
        if self._next:
            return False
        point, history, stalled = iterate.point, self._history, self._acceptance.stalled
        spent = iterate.nit >= self._settings.maxiter
        self._due = history.divergence(point, stalled or spent) or history.occasion(
            point, stalled, spent
        )
        return self._due is not None

    def test(self, iterate: Iterate) -> Iterate:
        if isinstance(self._due, Stop):
            return iterate.stopped(self._due)
        return self._recovering(self._test, iterate)

    def step(self, iterate: Iterate) -> Iterate:
        return self._recovering(self._step, iterate)

    def _recovering(
        self, action: Callable[[Iterate], Iterate], iterate: Iterate
    ) -> Iterate:
        """If a derivative is not finite, escape or return to the last good point.

        Beside a pole the Hessian overflows long before the gradient does.
        """
        try:
            return action(iterate)
        except NonFiniteError as error:
            point, fault = iterate.point, str(error)
        untried = self._x.size and self._escaped_from is not point.x
        if untried and (lower := _off_a_pole(point)):
            self._next, self._escaped_from = lower, point.x
            return iterate
        if self._before:
            x, f, g = self._before
            point = Point(point.problem, x, f=f, g=g)
        return iterate.moved_to(point, nit=iterate.nit).stopped(Stop.NON_FINITE, fault)

    def _begin(self, iterate: Iterate) -> Iterate:
        point, settings, subproblems = iterate.point, self._settings, self._subproblems
        self._region = region = TrustRegion(subproblems.units, settings)
        self._newton = Newton(point, subproblems, region, self._other_steps)
        maxiter = 0 if self._other_steps else settings.maxiter
        quasi_newton = _quasi_newton(point, subproblems, region, maxiter)
        self._descent: Descent = quasi_newton or self._newton
        if not math.isfinite(point.f):
            raise NonFiniteError("the value of fun")
        _, self._x = point.g, point.x
        self._acceptance = AcceptanceTest(point, settings, subproblems.units)
        if not subproblems.is_small(point):
            linear = isinstance(quasi_newton, LimitedQuasiNewton)
            self._finish = Finish(settings, subproblems.units, linear)
        self._history = History(point, settings, subproblems.units, self._finish)
        return iterate

    def _test(self, iterate: Iterate) -> Iterate:
        newton, point, occasion = self._newton, iterate.point, self._due
        assert isinstance(occasion, Occasion)
        best = self._descent is newton and not newton.approximate and point.accurate
        if stalled := occasion is Occasion.STALLED:
            newton.require_accuracy()
        if stalled and not best:
            occasion = Occasion.SLOW  # a stall on lesser derivatives says nothing of f
            self._acceptance.restart(point.f)
            self._region.reopen()
        aids = Aids(self._options, self._subproblems, earlier=self._curvature)
        if self._finish:
            aids = self._finish.aids(aids, point, self._acceptance.noise)
        # L-BFGS goes on after a test, for as long as its steps work.
        linear = isinstance(self._descent, LimitedQuasiNewton)
        if not (linear and occasion is Occasion.NEAR):
            self._use_true_hessian()
        if point.problem.low_memory:
            self._before = None
        point, history = point.refined(), self._history
        at = local_model(point, self._settings, aids)
        permit = partial(self._acceptance.allows, point)
        outcome = conclude(at, occasion, history.fall, permit)
        self._curvature = at.formed("H")
        factorized = self._subproblems.factorized or self._curvature is not None
        iterate = recorded(iterate, at, outcome)._replace(factorized=factorized)
        if outcome.stop is Stop.DRIFT:
            return iterate.stopped(history.divergence(point, True) or Stop.DRIFT)
        if not outcome.stop:
            self._next = outcome.better or point
            # Only a move for the gradient's sake may call for another test at once.
            curved = outcome.verdict and not math.isnan(outcome.verdict.min_curvature)
            history.tested(point, point if curved else self._next)
        return iterate

    def _step(self, iterate: Iterate) -> Iterate:
        """Go to a lower point that a probe has found, or else take a step."""
        here, descent, acceptance = iterate.point, self._descent, self._acceptance
        lower = self._next or self._history.extrapolate(here)
        moved = lower and lower is not here and self._jump(iterate, lower)
        self._next = None
        if moved:
            return moved
        if acceptance.stalled:
            return iterate.stopped(Stop.STALLED)
        if not (proposal := descent.propose(here)):
            return iterate.stopped(Stop.LINALG)
        (there, step), self._before = proposal, None
        if there.is_outside:
            return iterate.stopped(Stop.BLOCKED)
        patience = self._finish.patience if self._finish else 0
        ratio, accepted = acceptance.judge(here, there, step, patience)
        if accepted:
            self._move(here, there)
            self._history.record(here, there, step, acceptance.gain, acceptance.noise)
            if not descent.accept(here, there, step, ratio):
                self._use_true_hessian()
            return self._advanced(iterate, there, ratio, True)
        self._history.record(here, here, step, 0.0, acceptance.noise)
        if not descent.reject(here, step, ratio, acceptance.rejections):
            self._history.model_failed()
            self._use_true_hessian()
            if acceptance.rejections >= const.SUSPICIOUS_REJECTIONS - 1:
                here = here.refined()  # the gradient is suspect too
                _ = here.g
        # Whoever gives a Hessian has a smooth function in mind.
        cut = None if here.objective.has_hessian else (step.x, const.MIN_SHRINK)
        return self._advanced(iterate, here, ratio, False)._replace(cut=cut)

    def _jump(self, iterate: Iterate, there: Point) -> Iterate | None:
        """As far as `max_trust_radius` allows, unless f rises there."""
        here, subproblems, region = iterate.point, self._subproblems, self._region
        if region.longest < math.inf:
            length = subproblems.plain_length(here.x, step := there.x - here.x)
            if length > region.longest:
                there = here.at(here.x + region.longest / length * step)
                if not self._acceptance.allows(here, there, here.noise):
                    return None
        self._move(here, there)
        if not self._descent.arrive(here, there):
            self._use_true_hessian()
        length = subproblems.units.length_of(there.x - here.x)
        region.jump(0.0 if subproblems.metric else length)
        self._history.jumped(max(here.f - there.f, 0.0))
        self._acceptance.restart(there.f)
        return self._advanced(iterate, there, math.nan, True)

    def _move(self, here: Point, there: Point) -> None:
        self._before = None  # `here` is the last good point if the gradient fails
        _, self._x, self._before = there.g, there.x, (here.x, here.f, here.g)

    def _advanced(
        self, iterate: Iterate, point: Point, ratio: float, accepted: bool
    ) -> Iterate:
        return Iterate(
            point,
            iterate.y,
            iterate.active,
            iterate.nit + 1,
            self._region.plain_radius,
            ratio,
            accepted,
            min_curvature=math.nan if accepted else iterate.min_curvature,
            factorized=iterate.factorized or self._subproblems.factorized,
            kink=iterate.kink,
        )

    def _use_true_hessian(self) -> None:
        self._subproblems.release()
        self._descent.leave()
        self._descent = self._newton
        if self._finish:
            self._finish.expect_newton_steps()


def _quasi_newton(
    point: Point, subproblems: Subproblems, region: TrustRegion, maxiter: float
) -> QuasiNewton | None:
    """None if the user has chosen a model, or iterations count more than calls."""
    objective = point.objective
    steps = min(
        const.BFGS_STEPS + const.BFGS_STEPS_PER_VARIABLE * point.x.size,
        (maxiter - const.RESERVED_STEPS) / 2,
    )
    chosen = objective.scheme or objective.strategy is not None or subproblems.metric
    if chosen or objective.has_hessian or steps <= 0:
        return None
    if subproblems.is_small(point):
        return DenseQuasiNewton(subproblems, region, steps)
    if subproblems.has_room_for_model:
        return LimitedQuasiNewton(subproblems, region, steps)
    return None


def _off_a_pole(point: Point) -> Point | None:
    """Down the slopes that lead away from a bound, for the variables beside one."""
    if (box := point.problem.box) is None:
        return None
    g = point.projected_gradient
    if not (g := g * (box.room(point.x, g) <= point.objective.eps * point.reach)).any():
        return None
    return downhill(ActiveSet(point), steepest(point, g), NOISE_MARGIN * point.rounding)
