"""The loop: Newton steps on the active set where it is known, a barrier where not."""

import math

import numpy as np

from .._derivatives.calls import OutOfCalls
from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError, quiet
from .._minimize.settings import Settings
from .._minimize.stop.outcomes import CUT_SHORT, Stop
from .active import active_step, projection
from .barrier import FIRST, LAST, Barrier, heaviest
from .finish import Doubt, Finish
from .model import Model
from .program import face_step
from .restoration import Restoration
from .rough import Rough
from .search import Trial, landing
from .state import Ending, State
from .step import FaceStep, Step
from .system import Breakdown

_SMALL = 100  # with fewer variables and rows, a round of the active set costs nothing
# The active set is tried once μ is this share of the force; later if each try takes
# products. Where no try settles, x is projected on its limits from the last share on.
_TRY, _TRY_BY_PRODUCTS, _PROJECT = 1e-3, 1e-5, 1e-11
_CRAWL, _CRAWLS = 0.01, 5  # so many steps in a row, each cut to this share, are a jam
_MOST_IDLE = 300  # remedies in a row that leave x where it is, before they are a cycle
_LAST_STEPS = 10  # those that a barrier takes at its last μ
_PUZZLED = Stop.STALLED, Stop.UNCERTIFIED  # a kink may be why


class Run:
    """Attributes
    ----------
    fault
        What was not finite, if that ended the run.
    """

    def __init__(self, state: State) -> None:
        self.state, self.finish, self.fault = state, Finish(state), ""
        self._restoration = Restoration(state)
        self.rough = Rough(state)
        self._barrier: Barrier | None = None
        self._share = FIRST  # μ over the force, for the next barrier
        self._mu = math.inf  # at which the last one ended
        self._pull = np.zeros(state.side.size)  # the multipliers of the latest face
        self._damping, self._crawling, self._last_steps = 0.0, 0, 0
        self._tamed = False

    @quiet
    def run(self, settings: Settings | None = None) -> Stop:
        """With new `settings`, go on from where the run has stopped."""
        if (stop := self._until_stop(settings)) in CUT_SHORT:
            self.state.return_to_best()
        return stop

    def _until_stop(self, settings: Settings | None) -> Stop:
        try:
            if settings:
                self.state.settings = settings
            else:
                self.state.begin()
            idle = 0
            while idle < _MOST_IDLE:
                before = self.state.nit
                self._iterate()
                idle = (idle + 1) * (self.state.nit == before)
        except Ending as ending:
            return ending.stop
        except OutOfCalls:
            return Stop.MAXFUN
        except Breakdown:
            pass
        except NonFiniteError as error:
            self.fault = str(error)
            return Stop.NON_FINITE
        return Stop.STALLED if self.state.sample.meets(1e-6) else Stop.INFEASIBLE

    def _iterate(self) -> None:
        state, model, barrier = self.state, self.state.model(), self._barrier
        try:
            moved = self._crawling < _CRAWLS and (
                self._in_interior(model, barrier) if barrier else self._on_face(model)
            )
            tried, state.search.latest = state.search.latest, None
            if tried and self.rough.takes_over(*tried):
                self._start_again()
            elif not moved:
                self._recover(model)
        except Ending as ending:
            if ending.stop not in _PUZZLED or not self.rough.takes_over_here():
                raise
            self._start_again()
        except Doubt:
            state.kick(state.sample.x, 1.0)
            state.finds_new_units()
            self._start_again()

    def _on_face(self, model: Model) -> bool:
        """With true Hessians, a long step that fails in part is left to the barrier."""
        state, finish = self.state, self.finish
        choice = model.problem.has_interior and not state.hessians.guessing
        choice &= not model.problem.is_tall
        # After a projection no face would settle, and x may well be the answer.
        known = model.sample.careful and not state.hessians.guessing
        if not finish.length and known and self._settles(model):
            return True
        precise = finish.is_precise
        patient = (
            not choice or precise or state.side.size < _SMALL or self._share < 1e-6
        )
        found = face_step(state, model, state.side, patient, precise, self._damping)
        step = finish.review(found) if found else False
        if isinstance(step, bool):
            return step
        state.check_budget()
        whole = choice and step.length > 1e-3 and self._share > 1e-9
        if trial := state.search.along(step, None, whole):
            return self._accept(step, trial)
        return not whole and finish.refused(step)

    def _in_interior(self, model: Model, barrier: Barrier) -> bool:
        state, before = self.state, barrier.share
        state.check_budget()
        barrier.tighten(model)
        state.side, last = barrier.sides(model), before <= 2 * LAST
        due = barrier.share < (_TRY_BY_PRODUCTS if model.W.product else _TRY)
        if (last or (due and barrier.fell)) and self._crosses_over(model, before):
            return True
        self._last_steps += last
        if self._last_steps > _LAST_STEPS:
            return False
        step = barrier.step(state.systems, state.tangent, model, self._damping)
        if not (trial := state.search.along(step, barrier)):
            return False
        barrier.advance(step, trial.share, trial.w)
        return self._accept(step, trial)

    def _crosses_over(self, model: Model, share: float) -> bool:
        """Leave the barrier, if a whole step on the face that it shows is accepted."""
        state, systems, side = self.state, self.state.systems, self.state.side
        y, patient = model.multipliers_in(state.y), side.size < _SMALL
        patient |= state.hessians.guessing
        tools = systems, state.tangent, model
        if step := active_step(*tools, y, side, patient, False, self._damping):
            if trial := state.search.along(step, None, whole=True):
                self._leave(step.length)
                return self._accept(step, trial)
        elif share < _PROJECT:
            step = projection(systems, model, np.zeros(side.size), y, side)
            if step and self.finish.is_level(step):
                other = model.problem.at(landing(model, step.p, step.side))
                if state.slopes.can_add_to(other):
                    self._leave(0.0)
                    state.adopt(step)
                    self._pull = step.pull
                    state.move(other)
                    return True
        return False

    def _accept(self, step: Step, trial: Trial) -> bool:
        state, model = self.state, step.system.model
        self._follow(step, trial)
        y, share = step.y, trial.share
        if isinstance(step, FaceStep):
            state.side, self._pull = step.side, step.pull
            if step.system.shift or not step.is_newton or share < 3 * _CRAWL:
                y, share = step.first_order_multipliers(), 1.0
        state.y = state.y + share * (model.multipliers_out(y) - state.y)
        gain = step.energy * model.force * (trial.cut >= _CRAWL)
        state.slopes.follow(state.sample, state.y, step.p[: model.n] * model.d, gain)
        state.hessians.follow(state.sample, trial.sample, state.y)
        state.move(trial.sample)
        return True

    def _follow(self, step: Step, trial: Trial) -> None:
        """Learn from how far the search had to cut a step."""
        state, model = self.state, step.system.model
        state.tangent.follow(trial.share, trial.cut < 1)
        if trial.kept < 0.1 and not (state.hessians.guessing or model.W.product):
            # As Levenberg and Marquardt would, ask for a step about as long as this.
            p = step.p[: model.n]
            wanted = -0.3 * trial.slope / (trial.share * dot(p, p) or math.inf)
            self._damping = max(self._damping, wanted)
        else:
            self._damping *= 0.1 * (self._damping > 1e-6)
        jammed = trial.share < min(_CRAWL, trial.capped) or bool(state.at_infinity())
        jammed = jammed and trial.violation > 1e-6
        jammed |= bool(self._barrier) and trial.cut < _CRAWL
        self._crawling = (self._crawling + 1 + 2 * (trial.share < 1e-6)) * jammed

    def _recover(self, model: Model) -> None:
        """No step makes progress. Try the first remedy that is left."""
        state, barrier, self._crawling = self.state, self._barrier, 0
        state.check_budget()
        if not barrier and model.problem.has_interior and self._share > LAST:
            self._enter(model)
        elif not state.is_feasible(1e-8):
            self._restoration.run()
            self._start_again()
        elif state.hessians.sharpen() or state.finds_noise():
            pass
        elif barrier and barrier.share > 2 * LAST:
            barrier.mu *= 0.01
        elif barrier:
            self._leave(math.inf)
            self._share, still = 0.0, np.zeros(state.side.size)
            other = model.problem.at(landing(model, still, state.side))
            if state.slopes.can_add_to(other):
                state.move(other)
        elif not self._settles(model):
            state.end_at_infinity(1e10)
            # Multipliers that dwarf the slope of f may be what keeps the steps short.
            wild = np.abs(model.multipliers_in(state.y)).max() > 1e6 * norm(model.g)
            if not (state.finds_new_units() or (wild and not self._tamed)):
                raise Ending(Stop.STALLED)
            self._tamed |= bool(wild)
            self._start_again()

    def _settles(self, model: Model) -> bool:
        state, y = self.state, model.multipliers_in(self.state.y)
        step = projection(state.systems, model, 0 * state.side, y, state.side)
        return step is not None and self.finish.settles_for(step)

    def _start_again(self) -> None:
        self.state.guess_afresh()
        self.finish.reset(math.inf)
        self._share, self._pull = max(self._share, 0.1 * FIRST), 0 * self._pull
        self._damping, self._mu = 0.0, math.inf
        self._barrier, self._crawling = None, 0

    def _enter(self, model: Model) -> None:
        """Each barrier starts lower than the last, and lower still near a solution."""
        state, share, known = self.state, self._share, self._pull.any()
        if known:
            share = min(share, max(self.finish.length, 1e-9))
        self._share = 0.2 * share
        pull = self._pull * (np.abs(self._pull).max() < 1e4)  # or they mean nothing
        barrier = Barrier(model, pull, share, min(self._mu, heaviest(model)))
        if not known:
            barrier.y = np.where(model.problem.fixed[model.n :], state.y, barrier.y)
        x = barrier.w[: model.n].copy()
        if (x != state.sample.x).any():
            if not state.slopes.can_add_to(other := model.problem.at(x)):
                return
            state.hessians.follow(state.sample, other, state.y)
            state.sample = other
            state.scale.arrive(x)
            barrier.place(other)
        self._barrier, state.y, self._last_steps = barrier, barrier.y, 0
        state.search.open(model, state.sample.c - barrier.w[model.n :])

    def _leave(self, length: float) -> None:
        assert self._barrier is not None
        self._share = min(self._share, self._barrier.share)
        self._mu, self._barrier = self._barrier.mu, None
        self.finish.reset(length)
