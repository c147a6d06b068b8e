"""SQP steps on the active set where that is known, and a barrier where it is not."""

import math
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from ..._linalg.blas import norm
from ..._linalg.checks import quiet
from ..._optimality.active_constraints import ActiveConstraints
from ..._optimality.curvature.dense import DenseCurvature
from ..._optimality.inputs import Aids
from ..._optimality.local_model import LocalModel, local_model
from ..._problem.point import Accuracy
from ..._problem.problem import Problem
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.solver import KKTSolver
from ..._quadratic.kkt.tangential import TangentialSolver
from ..._quadratic.options import StepOptions
from ..ending import Occasion, Outcome, conclude, recorded
from ..iterate import Iterate
from ..settings import Settings
from ..stop import Stop
from . import constants as const
from .active_set import Solvers, active_set_step, touching
from .approach import Approach, gains_little, last_point
from .barrier import Barrier, largest_mu
from .hessians import ModelBuilder, measured_diagonal
from .least_violation import is_feasible
from .line_search import LineSearch, SearchResult, TrialPoint, landing
from .progress import Progress
from .quadratic_program import solve_qp, stationary_projection
from .restoration import RestorationPhase, infeasible, random_neighbour
from .start import finite_start, least_squares_multipliers
from .step import ActiveSetStep, KKTStep


class Failure(Enum):
    NO_PROGRESS = auto()  # no step was found, or it was rejected
    NO_REMEDY = auto()  # and nothing that could mend that is left
    DEGENERATE = auto()  # the test has found no multipliers, and no way down


# What to do next: take a step, go to a better iterate, or recover.
Plan: TypeAlias = ActiveSetStep | Iterate | Failure


class ConstrainedMethod:
    """A `Method` for m > 0.

    On the active set, each step is computed before it is known whether the optimality
    test is due. That leaves a plan: the step, a better point, or a failure.
    """

    def __init__(self, problem: Problem, options: StepOptions) -> None:
        self._problem, self._builder = problem, ModelBuilder(problem, options)
        self._units, self._search = self._builder.units, LineSearch()
        tangential = TangentialSolver(
            options.solver, options.random, options.warm_start
        )
        self._solvers = Solvers(KKTSolver(), tangential)
        self._approach, self._options = Approach(), options
        self._degenerate: list[Iterate] = []
        self._curvature: DenseCurvature | None = None
        self._restoration = RestorationPhase(self._builder, options.random)
        self._barrier: Barrier | None = None
        self._share = const.FIRST_MU  # μ over f's unit, for the next barrier
        self._mu = math.inf  # at which the last one ended
        self._multipliers = np.zeros(problem.n + problem.m)  # of the latest active set
        self._plan: Plan | None = None
        self._failed: Failure | None = None  # which awaits its test
        self._x, self._last_steps, self._idle = np.zeros(0), 0, 0

    @quiet
    def start(self, iterate: Iterate, settings: Settings) -> Iterate:
        self._settings, self._plan, self._failed = settings, None, None
        if iterate.point.x is self._x:
            return iterate
        if not self._x.size:
            point = finite_start(iterate.point)
            self._builder.start_at(point)
            self._progress, iterate = Progress(point.f), iterate._replace(point=point)
        self._x = iterate.point.x
        self._progress.arrive(iterate.point)
        self._restoration.end()
        return self._start_again(iterate._replace(factorized=True))

    def should_test(self, iterate: Iterate) -> bool:
        on_active_set = not (self._barrier or self._restoration.is_running)
        return on_active_set and self._plan is None

    @quiet
    def test(self, iterate: Iterate) -> Iterate:
        failed, self._failed = self._failed, None
        approach = self._approach
        if failed is Failure.NO_REMEDY:
            iterate = self._conclude(iterate, Occasion.STALLED, failed)
        elif failed and not self._is_near_limits(iterate):
            self._plan = failed
        elif failed:  # which is how noise ends a run
            iterate = self._conclude(iterate, Occasion.SLOW, failed)
        elif approach.is_due or not approach.length:
            iterate = self._conclude(iterate, approach.occasion, None)
        else:
            iterate = self._plan_step(self._with_model(iterate))
        return self._after(iterate.nit, iterate)

    @quiet
    def step(self, iterate: Iterate) -> Iterate:
        plan, self._plan, nit = self._plan, None, iterate.nit
        if self._restoration.is_running:
            iterate = self._restoration.step(iterate, self._radius(iterate))
            if not self._restoration.is_running:
                iterate = self._start_again(iterate)
        elif isinstance(plan, Iterate):
            iterate = plan
        elif isinstance(plan, ActiveSetStep):
            iterate = self._step_on_active_set(iterate, plan)
        elif plan is Failure.DEGENERATE:
            iterate = self._leave_degenerate_point(iterate)
        elif plan is Failure.NO_REMEDY:
            iterate = self._last_resort(iterate)
        elif plan is Failure.NO_PROGRESS:
            iterate = self._recover(iterate)
        else:
            iterate = self._step_in_interior(self._with_model(iterate))
        return self._after(nit, iterate)

    def _after(self, nit: int, iterate: Iterate) -> Iterate:
        """Follow a move; and stop a run that has left for infinity, or goes round."""
        point, self._x = iterate.point, iterate.point.x
        self._idle = self._idle + 1 if iterate.nit == nit else 0
        if self._idle > const.MAX_IDLE_CALLS:
            if point.is_feasible(const.ROUGHLY_FEASIBLE):
                return iterate.stopped(Stop.STALLED)
            return infeasible(iterate, self._units)
        if iterate.nit == nit:
            return iterate
        self._units.arrive(point.x)
        self._progress.arrive(point)
        length = min(norm(self._units.unit[: point.x.size]), self._settings.max_radius)
        stop = self._progress.divergence(point, const.UNBOUNDED_GROWTH)
        return iterate._replace(radius=length, stop=stop)

    def _with_model(self, iterate: Iterate) -> Iterate:
        if self._builder.accuracy is Accuracy.CHECKED and not iterate.point.accurate:
            iterate = iterate._replace(point=iterate.point.refined())
        self._model = self._builder.model(iterate.point, iterate.y)
        return iterate

    def _radius(self, iterate: Iterate) -> float:
        first = None if iterate.nit else self._settings.initial_radius
        return first or self._settings.max_radius

    def _search_along(
        self, iterate: Iterate, step: KKTStep, whole: bool = False
    ) -> SearchResult:
        barrier = None if isinstance(step, ActiveSetStep) else self._barrier
        accuracy = Accuracy.CHECKED if self._approach.is_due else self._builder.accuracy
        options = accuracy, whole, self._builder.is_guess
        return self._search.along(step, barrier, self._radius(iterate), *options)

    # The active set

    @property
    def _prefers_barrier(self) -> bool:
        """With true Hessians, a long step that fails in part is left to the barrier."""
        either = self._problem.inequalities and not self._units.is_tall
        return bool(either) and not self._builder.is_quasi_newton

    def _plan_step(self, iterate: Iterate) -> Iterate:
        approach, quasi_newton = self._approach, self._builder.is_quasi_newton
        precise, active = approach.is_precise, iterate.active
        patient = precise or active.size < const.SMALL_PROGRAM
        patient = patient or not self._prefers_barrier or self._share < const.PATIENT_MU
        options = patient, precise, quasi_newton, self._progress.damping
        step = solve_qp(self._solvers, self._model, iterate.y, active, *options)
        if not step and precise:  # at a degenerate solution no active set may settle
            return self._conclude(iterate, approach.occasion, Failure.NO_PROGRESS)
        self._plan = step or Failure.NO_PROGRESS
        fall = self._progress.fall(iterate.point)
        if not (
            step and approach.calls_for_test(step, self._settings, quasi_newton, fall)
        ):
            return iterate
        iterate = step.adopted_by(iterate)
        if last := last_point(step, self._settings):
            self._builder.update(iterate.point, last, iterate.y)
            self._plan = iterate.moved_to(last)
            approach.tested(True, True, step.decrement * step.model.f_unit)
            return iterate
        return self._conclude(iterate, approach.occasion, step)

    def _is_near_limits(self, iterate: Iterate) -> bool:
        return is_feasible(iterate.point, self._model.r, const.ROUGHLY_FEASIBLE)

    def _conclude(
        self, iterate: Iterate, occasion: Occasion, otherwise: Plan | None
    ) -> Iterate:
        """Stop, or plan a move to a better point; or else plan `otherwise`."""
        at = self._local_model(iterate)
        point, active, approach = at.point, at.active, self._approach
        assert isinstance(active, ActiveConstraints)
        fall, length = self._progress.fall(point), approach.length
        outcome = conclude(at, occasion, fall, lambda other, noise: True)
        self._curvature, self._plan = at.formed("H"), otherwise
        tested = recorded(iterate, at, outcome)
        tested = tested._replace(y=active.y, active=active.sides)
        better, slight = outcome.better, gains_little(at, outcome, fall)
        approach.tested(bool(better), slight, at.decrease if better else math.inf)
        # Newton steps that crawl are left to the barrier, unless they refute x.
        crawls = occasion is Occasion.SLOW and slight and not outcome.verdict
        crawls = crawls and otherwise is not Failure.NO_PROGRESS
        if better and not (crawls and self._may_enter_barrier):
            self._learn_from(at, outcome, slight, length)
            self._plan = tested.moved_to(better)
            return tested
        if outcome.stop is Stop.STALLED and otherwise is Failure.NO_REMEDY:
            return tested.stopped(None)
        if outcome.stop is Stop.DEGENERATE:
            self._plan = Failure.DEGENERATE
            return tested.stopped(None)
        if outcome.stop:
            return tested._replace(y=active.reported_y())
        if approach.is_futile and at.gtol is not None and at.is_short:
            return tested.stopped(Stop.GTOL_TOO_SMALL)
        if occasion is Occasion.SLOW:
            self._plan = Failure.NO_PROGRESS
        return iterate._replace(point=point)

    def _local_model(self, iterate: Iterate) -> LocalModel:
        point = iterate.point.refined()
        aids = Aids(
            self._options,
            units=self._units,
            kkt=self._solvers.kkt,
            preconditioner=self._builder.preconditioner(point, iterate.y),
            y=iterate.y,
            active=iterate.active,
            row_sizes=self._progress.row_sizes if iterate.nit else None,
            earlier=self._curvature,
        )
        return local_model(point, self._settings, aids)

    def _learn_from(
        self, at: LocalModel, outcome: Outcome, slight: bool, length: float
    ) -> None:
        """From a move that was not the model's own step, which had this `length`."""
        point, better = at.point, outcome.better
        assert better is not None
        if not slight:
            self._solvers.tangential.reset_radius()
        move = np.abs((better.x - point.x) / self._units.unit[: point.x.size]).max()
        if move > max(const.STIFF_MODEL * length, const.SHORT_SHARE):
            self._builder.forget()  # the quasi-Newton model was far too stiff
        if slight or not outcome.verdict:
            self._builder.update(point, better, at.active.y)

    def _step_on_active_set(self, iterate: Iterate, step: ActiveSetStep) -> Iterate:
        long = step.length > const.SHORT_SQP_STEP and self._share > const.LATE_MU
        whole = self._prefers_barrier and long
        found = self._search_along(iterate, step, whole)
        if self._builder.is_guess and found.cut < const.SHORT_SHARE:
            self._builder.improve()  # the sizes of the variables say little of f
            return iterate
        short = max(found.cut, step.length) < const.SHORT_SHARE and not whole
        if short and self._problem.noise.exceeds_expectation(iterate.point):
            return iterate
        if found.trial:
            return self._accept(iterate, step, found)
        if whole:
            return self._recover(iterate)
        self._failed = Failure.NO_PROGRESS
        return iterate._replace(cut=(found.span, 0.0))

    # The barrier

    def _step_in_interior(self, iterate: Iterate) -> Iterate:
        model, barrier = self._model, self._barrier
        assert barrier is not None
        before = barrier.share
        barrier.tighten(model)
        iterate = iterate._replace(active=barrier.active_set(model))
        threshold = (
            const.CROSSOVER_MU_BY_PRODUCTS if model.W.product else const.CROSSOVER_MU
        )
        last = before <= 2 * const.LAST_MU
        due = barrier.fell and barrier.share < threshold
        if (last or due) and (crossed := self._cross_over(iterate, before)):
            return crossed
        self._last_steps += last
        if self._last_steps > const.MAX_FINAL_STEPS:
            return self._recover(iterate)
        step = barrier.step(*self._solvers, model, self._progress.damping)
        if not (trial := (found := self._search_along(iterate, step)).trial):
            self._plan = Failure.NO_PROGRESS
            return iterate._replace(cut=(found.span, 0.0))
        barrier.advance(step, trial.share, trial.w)
        return self._accept(iterate, step, found)

    def _cross_over(self, iterate: Iterate, share: float) -> Iterate | None:
        """Leave the barrier, if a whole step on its estimated active set is good."""
        model, solvers, active = self._model, self._solvers, iterate.active
        y = model.multipliers_in(iterate.y)
        patient = active.size < const.SMALL_PROGRAM or self._builder.is_quasi_newton
        options = patient, False, self._progress.damping
        if step := active_set_step(solvers, model, y, active, *options):
            if (found := self._search_along(iterate, step, whole=True)).trial:
                self._leave_barrier(step.length)
                return self._accept(iterate, step, found)
        elif share < const.PROJECTION_MU:
            step = stationary_projection(solvers, model, y, active)
            if step:
                other = model.point.at(landing(model, step.p, step.active))
                if other.is_differentiable:
                    self._leave_barrier(0.0)
                    self._multipliers = step.multipliers
                    return step.adopted_by(iterate).moved_to(other)
        return None

    def _enter_barrier(self, iterate: Iterate) -> Iterate:
        """Each barrier starts lower than the last, and lower still near a solution."""
        model, share, guess = self._model, self._share, self._multipliers
        if known := guess.any():
            share = min(share, max(self._approach.length, const.LATE_MU))
        self._share, point = const.NEXT_BARRIER * share, iterate.point
        guess = guess * (np.abs(guess).max() < const.MAX_WARM_MULTIPLIER)
        if not known:
            guess = (
                np.append(0 * point.x, model.multipliers_in(iterate.y))
                * self._problem.fixed
            )
        most = min(self._mu, largest_mu(model, first=True))
        barrier = Barrier(model, guess, share, most)
        if ((x := barrier.w[: model.n].copy()) != point.x).any():
            if not (other := point.at(x, self._builder.accuracy)).is_differentiable:
                return iterate
            self._builder.update(point, point := other, iterate.y)
            self._units.arrive(x)
            barrier.place(point)
        self._barrier, self._last_steps = barrier, 0
        self._search.open(model, point.c - barrier.w[model.n :])
        return iterate._replace(point=point, y=barrier.y)

    def _leave_barrier(self, length: float) -> None:
        assert self._barrier is not None
        self._share = min(self._share, self._barrier.share)
        self._mu, self._barrier = self._barrier.mu, None
        self._approach.reset(length)

    # After a step

    def _accept(self, iterate: Iterate, step: KKTStep, found: SearchResult) -> Iterate:
        model, trial, problem = step.model, found.trial, self._problem
        assert trial is not None
        self._adapt(step, found, trial)
        y, share, active = step.y, trial.share, iterate.active
        if isinstance(step, ActiveSetStep):
            active, self._multipliers = step.active, step.multipliers
            if step.system.shift or not step.is_newton or share < const.RELIABLE_SHARE:
                y, share = step.first_order_multipliers(), 1.0
        y = iterate.y + share * (model.multipliers_out(y) - iterate.y)
        if not problem.has_gradients:
            gain = step.decrement * model.f_unit
            move = step.p[: model.n] * model.d
            problem.differences.choose_order(model.point, y, move, gain)
            if found.cut < const.SHORT_SHARE:
                problem.differences.refresh_curvature()
        self._builder.update(model.point, trial.point, y)
        ratio = trial.rise / (trial.share * found.slope or math.nan)
        cut = found.span, found.cut
        return iterate.moved_to(trial.point, y=y, active=active, ratio=ratio, cut=cut)

    def _adapt(self, step: KKTStep, found: SearchResult, trial: TrialPoint) -> None:
        """Learn from how far the search had to cut a step."""
        model, progress = step.model, self._progress
        self._solvers.tangential.follow(trial.share, found.cut < 1)
        has_entries = not (self._builder.is_quasi_newton or model.W.product)
        progress.damp(step, found, trial, has_entries)
        progress.count(model.point, found, trial, bool(self._barrier))
        if progress.is_stuck:
            self._plan = Failure.NO_PROGRESS

    # Where no step makes progress

    @property
    def _may_enter_barrier(self) -> bool:
        inequalities = bool(self._problem.inequalities)
        return inequalities and not self._barrier and self._share > const.LAST_MU

    def _recover(self, iterate: Iterate) -> Iterate:
        """Try the first remedy that is left."""
        if self._model.point.x is not iterate.point.x:
            iterate = self._with_model(iterate)
        point, barrier = iterate.point, self._barrier
        self._progress.forgive()
        if self._may_enter_barrier:
            return self._enter_barrier(iterate)
        if not is_feasible(point, self._model.r, const.FEASIBLE):
            self._restoration.begin()
        elif self._builder.improve() or self._problem.noise.exceeds_expectation(point):
            pass
        elif barrier:
            self._leave_barrier(math.inf)
            self._share, active = 0.0, iterate.active
            other = point.at(landing(self._model, 0 * active, active))
            return iterate.moved_to(other) if other.is_differentiable else iterate
        else:
            self._failed = Failure.NO_REMEDY
        return iterate

    def _leave_degenerate_point(self, iterate: Iterate) -> Iterate:
        """Start again at random nearby. In the end, return the lowest such point."""
        point, random = iterate.point, self._options.random
        self._degenerate.append(iterate)
        if len(self._degenerate) <= const.DEGENERATE_RESTARTS and (
            other := random_neighbour(point, point.x, const.RESTART_DISTANCE, random)
        ):
            self._units.start_again(other)
            return self._start_again(iterate.moved_to(other))
        lowest = min(self._degenerate, key=lambda each: each.point.f)
        return lowest._replace(nit=iterate.nit, stop=Stop.DEGENERATE)

    def _last_resort(self, iterate: Iterate) -> Iterate:
        if stop := self._progress.divergence(iterate.point, const.UNBOUNDED_AT_END):
            return iterate.stopped(stop)
        if not self._units.start_again(iterate.point):
            return iterate.stopped(Stop.STALLED)
        return self._start_again(iterate)

    def _start_again(self, iterate: Iterate) -> Iterate:
        """Take the units, the active set and the multipliers from this point alone."""
        point, units, n = iterate.point, self._units, self._problem.n
        self._builder.forget()
        self._approach.reset(math.inf)
        self._progress.restart()
        self._share = max(self._share, const.RESTART_MU)
        self._multipliers = 0 * self._multipliers
        self._mu, self._barrier = math.inf, None
        y = np.zeros(self._problem.m)
        units.measure(point, measured_diagonal(point, y))
        W = ModelHessian.of_diagonal(units.f_unit / units.unit[:n] ** 2)
        self._model = model = ScaledModel(point, units, W)
        active = touching(model)
        self._search.open(model, point.violation)
        if not self._builder.is_quasi_newton:
            y = least_squares_multipliers(self._solvers.kkt, model, active)
        return iterate._replace(y=y, active=active)
