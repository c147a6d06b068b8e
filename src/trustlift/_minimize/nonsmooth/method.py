"""Descents across kinks, until one gains nothing or ends where all is smooth."""

import math

import numpy as np

from ..._linalg.checks import quiet
from ..._optimality.nonsmooth.constants import AT_KINK, FEASIBLE, MAX_ORDER, NEAR_KINK
from ..._optimality.nonsmooth.kinks import Kink, kink_along, kink_near, sampling_radius
from ..._optimality.nonsmooth.stationarity import is_stationary
from ..._problem.problem import Problem
from ..._quadratic.kkt.solver import KKTSolver
from ..._quadratic.kkt.tangential import TangentialSolver
from ..._quadratic.kkt.units import ModelUnits
from ..._quadratic.options import StepOptions
from ..constrained.active_set import Solvers
from ..iterate import Iterate
from ..settings import Settings
from ..stop import Stop
from . import constants as const
from .descent import PenaltyDescent


class NonsmoothMethod:
    """A `Method` for any m. The iterate moves only to points with a lower penalty.

    Attributes
    ----------
    kink
        The latest that was found.
    """

    def __init__(self, problem: Problem, options: StepOptions) -> None:
        self._problem, self._random = problem, options.random
        self._units = ModelUnits(problem, options)
        tangential = TangentialSolver(
            options.solver, options.random, options.warm_start
        )
        self._solvers = Solvers(KKTSolver(), tangential)
        self._descent: PenaltyDescent | None = None
        self._best: Iterate | None = None  # of those that meet the constraints
        self._failures, self._finished = 0, False

    def follow(self, kink: Kink) -> None:
        """Name the kink that the next start is for."""
        self.kink = kink

    @quiet
    def start(self, iterate: Iterate, settings: Settings) -> Iterate:
        self._settings, point = settings, iterate.point
        if self._problem.n > MAX_ORDER:
            return self._stop(iterate, Stop.NONSMOOTH)
        self._units.start_at(point)
        if not iterate.active.any():
            fixed = (self._problem.parent or self._problem).fixed
            iterate = iterate._replace(active=np.where(fixed, -1.0, 0.0))
        if self._failures >= const.MAX_FAILURES and self._descent and self._best:
            iterate, gained = self._keep_best(iterate, self._descent)
            if not gained:
                return self._end_at(iterate, self.kink, tested=False)
        elif not self._problem.m:
            self._best = iterate
        return self._begin_descent(iterate)

    def should_test(self, iterate: Iterate) -> bool:
        return self._finished

    @quiet
    def test(self, iterate: Iterate) -> Iterate:
        """At the end of a descent."""
        descent, self._finished = self._descent, False
        assert descent is not None
        iterate, gained = self._keep_best(_moved(iterate, descent.result()), descent)
        point, y, feasible = iterate.point, iterate.y, self._best is not None
        radius = sampling_radius(point)
        kink = kink_near(point, y, AT_KINK * radius) if feasible else None
        if kink:
            self.kink = kink
            if not kink.is_jump and is_stationary(point, self._random):
                return self._stop(iterate, Stop.ON_KINK)
        self._failures += not gained
        if feasible and not gained:
            # A kink on the way is no reason to end a run that has left it behind.
            near = (
                kink
                or kink_near(point, y, NEAR_KINK * radius)
                or kink_along(point, y, descent.hop)
            )
            if near:
                return self._end_at(iterate, near, tested=bool(kink))
        # Newton's steps would only creep up to the next jump.
        creeps = feasible and gained and self.kink.is_jump and descent.whole_steps <= 2
        if kink or creeps:
            return self._begin_descent(iterate)
        return self._stop(iterate, Stop.SMOOTH)

    @quiet
    def step(self, iterate: Iterate) -> Iterate:
        descent = self._descent
        assert descent is not None
        if not descent.step():
            self._finished = True
            return iterate.stopped(Stop.BLOCKED) if descent.blocked else iterate
        best, nit = descent.best, iterate.nit + 1
        self._finished = nit >= self._settings.maxiter
        if lower := descent.penalty(best.point) < descent.penalty(iterate.point):
            iterate = _moved(iterate, best)
        return iterate._replace(nit=nit, ratio=math.nan, accepted=lower)

    def _begin_descent(self, iterate: Iterate) -> Iterate:
        tools = self._units, self._solvers, self._random
        n, m = self._problem.n, self._problem.m
        own = iterate._replace(y=iterate.y[:m], active=iterate.active[: n + m])
        self._descent = PenaltyDescent(own, self.kink, *tools)
        self._finished = False
        return self._stop(iterate, None)

    def _keep_best(
        self, iterate: Iterate, descent: PenaltyDescent
    ) -> tuple[Iterate, bool]:
        """The best feasible iterate, if any; and whether this one is clearly that."""
        point, before = iterate.point, self._best
        gain = before.point.f - point.f if before else math.inf
        if gain > 0 and point.is_feasible(self._problem.eps**FEASIBLE):
            self._best = iterate
            return iterate, gain > const.CLEAR_GAIN * descent.least_gain(point)
        return _moved(iterate, before) if before else iterate, False

    def _end_at(self, iterate: Iterate, kink: Kink, tested: bool) -> Iterate:
        self.kink = kink
        solved = not (tested or kink.is_jump) and is_stationary(
            iterate.point, self._random
        )
        return self._stop(iterate, Stop.ON_KINK if solved else Stop.NONSMOOTH)

    def _stop(self, iterate: Iterate, stop: Stop | None) -> Iterate:
        return iterate._replace(stop=stop, kink=self.kink.describe(self._problem))


def _moved(iterate: Iterate, to: Iterate) -> Iterate:
    """The entries of constraints that the descent has left out stay as they are."""
    y = np.append(to.y, iterate.y[to.y.size :])
    active = np.append(to.active, iterate.active[to.active.size :])
    return iterate.moved_to(to.point, y=y, active=active, nit=iterate.nit)
