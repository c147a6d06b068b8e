"""BFGS steps across kinks and jumps.

Newton's model fails there, but a full BFGS matrix learns a kink as a curvature without
bound, and so steps along it (Lewis and Overton, 2013). Steps are judged by the exact
penalty function f + Σ μᵢ·violationᵢ (Han, 1977).
"""

import math

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.blas import dot
from ..._linalg.checks import NonFiniteError
from ..._optimality.constants import FEASIBLE
from ..._optimality.nonsmooth.kinks import Kink
from ..._optimality.nonsmooth.stationarity import with_true_gradients
from ..._problem.hessians.bfgs import DenseBFGS
from ..._problem.point import Accuracy, Point
from ..._quadratic.kkt.model import ModelHessian, ScaledModel
from ..._quadratic.kkt.units import ModelUnits
from ..constrained.active_set import Solvers, active_set_step
from ..constrained.line_search import landing
from ..constrained.quadratic_program import by_barrier
from ..constrained.step import ActiveSetStep
from ..iterate import Iterate
from . import constants as const


class PenaltyDescent:
    """One descent from a point near the iterate, until it makes no more progress.

    Attributes
    ----------
    best
        The iterate with the lowest penalty so far.
    whole_steps
        How many in a row have needed no cut.
    hop
        From the best point to beyond the latest jump that was crossed uphill.
    blocked
        Whether a trial point has violated a constraint that the problem leaves out.
    """

    def __init__(
        self,
        iterate: Iterate,
        kink: Kink,
        units: ModelUnits,
        solvers: Solvers,
        random: RandomSource,
    ) -> None:
        self._kink, self._units = kink, units
        self._solvers, self._random = solvers, random
        point, n = iterate.point, iterate.point.x.size
        offset = const.PERTURBATION * point.local_lengths
        offset *= random.generator.standard_normal(n)
        other = point.at(point.x + offset, Accuracy.LOCAL)
        point = other if other.is_differentiable else point
        units.measure(point, None)
        self._B = DenseBFGS(np.diag(units.f_unit / units.unit[:n] ** 2).T)
        self.best = self._here = iterate._replace(point=point)
        self._weights, self.hop = 0 * iterate.y, np.zeros(n)
        self._idle, self.whole_steps, self._hops = 0, 0, kink.is_jump
        self.blocked = False

    def step(self) -> bool:
        """Say whether there was one."""
        kink, best = self._kink, self.best
        if self._idle >= (
            const.MAX_IDLE_STEPS + self.hop.size if self._hops == kink.is_jump else 2
        ):
            if not self._hops or self._here is best:
                return False
            # The hops have not paid, so go up to the jump that the best point met.
            self._here, self._idle, self.whole_steps, self._hops = best, 0, 0, False
        if not (step := self._solve(self._here)):
            return False
        here, y = self._here.point, step.model.multipliers_out(step.y)
        # Powell's weights, with room for multipliers that a kink makes uneven.
        least = const.WEIGHT_ROOM * abs(y)
        self._weights = np.maximum(least, self._weights + abs(y)) / 2
        there, share, beyond = self._search(step)
        if not there or (there.x == here.x).all():
            return False
        if not kink.is_jump:
            there = with_true_gradients(there, self._random)
        if share:
            # Only a point beyond the kink shows it.
            far = there
            if beyond and not kink.is_jump and beyond.is_differentiable:
                far = beyond
            change = far.lagrangian_gradient(y) - here.lagrangian_gradient(y)
            self._B.update(far.x - here.x, change)
        else:
            self.hop = there.x - best.point.x
        self._here = best._replace(point=there, y=y, active=step.active)
        self.whole_steps = (self.whole_steps + 1) * (share == 1)
        self._units.arrive(there.x)
        self._units.measure(there, None)
        if (gain := self.penalty(best.point) - self.penalty(there)) > 0:
            self.best = self._here
        short = _length(step) < const.SHORT_STEP
        self._idle += 1 + const.SHORT_COST * short + const.HOP_COST * (not share)
        if gain > self.least_gain(there):
            self._idle, self.hop = 0, 0 * self.hop
        return True

    def result(self) -> Iterate:
        """The best iterate, brought to its constraints by the shortest steps in the
        norm of B, which keep to the kinks.
        """
        iterate, eps = self.best, self.best.point.problem.eps
        for _ in range(const.MAX_PROJECTIONS):
            if iterate.point.is_feasible(eps**FEASIBLE):
                break
            if not (step := self._solve(iterate, objective=False)):
                break
            other = iterate.point.at(
                landing(step.model, step.p, step.active), Accuracy.LOCAL
            )
            if not other.is_differentiable:
                break
            iterate = iterate._replace(point=other)
        return iterate

    def penalty(self, point: Point) -> float:
        if not point.is_finite:
            return math.inf
        return point.f + float(self._weights @ np.abs(point.violation))

    def least_gain(self, point: Point) -> float:
        terms = np.abs(point.g) @ np.abs(point.x) + self._weights @ point.terms
        share = const.MIN_GAIN_AMONG_JUMPS if self._kink.is_jump else const.MIN_GAIN
        error = const.ERROR_MARGIN * point.lagrangian_error(self._weights)
        return share * min(terms, abs(point.f)) + error

    def _solve(self, iterate: Iterate, objective: bool = True) -> ActiveSetStep | None:
        B = self._B.matrix
        model = ScaledModel(
            iterate.point, self._units, ModelHessian(B.diagonal(), B), objective
        )
        y = model.multipliers_in(iterate.y) * objective
        try:
            step = active_set_step(self._solvers, model, y, iterate.active, True)
            if step or not model.problem.inequalities:
                return step
            return by_barrier(self._solvers, model)
        except NonFiniteError:  # B grows without bound, and may overflow
            return None

    def _search(self, step: ActiveSetStep) -> tuple[Point | None, float, Point | None]:
        """The next point, and its share of the step; or 0 for a hop uphill. Also
        the last point that was rejected, if f is still straight at the next one.

        Where a short step shows no curvature and a longer one was rejected, a jump lies
        between them. Steps would only creep up to it.
        """
        model, here, length = step.model, step.model.point, _length(step)
        first = 1 / max(length, 1.0)
        start, share, rejected = self.penalty(here), first, None
        slope = dot(model.g, step.p[: model.n]) * model.f_unit - (start - here.f)
        for _ in range(const.MAX_BACKTRACKS):
            x = landing(model, share * step.p, step.active * (share == 1))
            there, predicted = here.at(x, Accuracy.LOCAL), -share * slope
            if there.is_outside:
                self.blocked = True
                return None, 0.0, None
            rise = self.penalty(there) - start
            straight = rise <= -const.STRAIGHT * predicted
            blocked = straight and share < const.BLOCKED_SHARE * first
            if self._hops and blocked and rejected and rejected.is_differentiable:
                return rejected, 0.0, None
            if (
                rise <= -const.SUFFICIENT_DECREASE * predicted
                and there.is_differentiable
            ):
                return there, share, rejected if straight else None
            cut = 0.5 * predicted / (rise + predicted) if rise > -predicted else 0.0
            rejected, share = there, share * min(max(cut, const.MIN_CUT), const.MAX_CUT)
            if share * length < const.MIN_STEP:
                break
        return there if there.is_differentiable else None, share, None


def _length(step: ActiveSetStep) -> float:
    """Not in the model's units, which a kink's curvature may have shrunk."""
    model = step.model
    return float(np.abs(step.p[: model.n] * model.d / model.point.local_lengths).max())
