"""Which method takes the next step.

The constraints are left out until a step would violate one, so until then they change
nothing. Both smooth methods hand over at a kink.
"""

from dataclasses import replace

import numpy as np

from .._optimality.nonsmooth.kinks import Kink
from .._problem.point import Point
from .._problem.problem import Problem
from .._quadratic.options import StepOptions
from .best_iterates import BestIterates
from .constrained.method import ConstrainedMethod
from .iterate import Iterate
from .method import Method
from .nonsmooth.detector import KinkDetector
from .nonsmooth.method import NonsmoothMethod
from .settings import Settings
from .stop import CUT_SHORT, Stop
from .trust_region.method import TrustRegionMethod
from .trust_region.newton import OtherSteps

_SHORT_OF_GTOL = Stop.GTOL_TOO_SMALL, Stop.STALLED, Stop.UNRESOLVED
# A function that falls for ever is followed so many times the way from the start.
_AHEAD = 10.0 ** np.arange(0, 31, 2)


class Selector:
    """Attributes
    ----------
    method, settings
        Those in force.
    """

    method: Method

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        options: StepOptions,
        other_steps: OtherSteps | None,
    ) -> None:
        self._problem, self.settings, self._options = problem, settings, options
        self._interior = problem.without_constraints() if problem.m else problem
        self._trust_region = TrustRegionMethod(self._interior, options, other_steps)
        self._constrained: ConstrainedMethod | None = None
        self._kinks = KinkDetector(options.random)
        self._nonsmooth: dict[Problem, NonsmoothMethod] = {}
        self._best = BestIterates(problem) if problem.m else None
        self._started = False

    def first_iterate(self) -> Iterate:
        problem, x = self._problem, self._problem.scaling.x0
        c = np.concatenate([x[:0], *(each.at_start for each in problem.constraints)])
        point = Point(problem, x, c=c)
        if problem.region and (inside := problem.region.check_start(x)) is not x:
            point = Point(problem, inside)
        radius = self.settings.initial_radius or 1.0
        active = (
            np.where(problem.fixed, -1.0, 0.0)
            if problem.m
            else np.broadcast_to(0.0, x.size)
        )
        return Iterate(point, np.zeros(problem.m), active, radius=radius)

    def review(self, iterate: Iterate) -> Iterate:
        """The iterate to go on from. Its `stop` is cleared if another method starts."""
        if not self._started:
            self._started = True
            iterate = self._start_smooth(iterate)
        if self._best:
            self._best.add(iterate)
        stop, settings = iterate.stop, self.settings
        if not (stop or iterate.cut) or stop in CUT_SHORT:
            return iterate
        if stop is Stop.SMOOTH:
            self._kinks.resume()
            return self.review(self._start_smooth(iterate))
        if self.method is self._trust_region and self._meets_constraint(iterate):
            return self.review(self._start_constrained(iterate))
        if not isinstance(self.method, NonsmoothMethod):
            if kink := self._kinks.find(iterate):
                return self._start_nonsmooth(iterate, kink)
            iterate = iterate._replace(cut=None)
        elif stop is Stop.BLOCKED:
            iterate = iterate._replace(point=iterate.point.with_constraints())
            return self._start_nonsmooth(iterate, self.method.kink)
        if stop is Stop.ON_KINK and settings.strict and settings.gtol is not None:
            return iterate.stopped(Stop.NONSMOOTH)
        if stop in _SHORT_OF_GTOL and not settings.strict and settings.gtol is not None:
            self.settings = replace(settings, gtol=None)
            return self._start(self.method, iterate)
        return iterate

    def best(self, latest: Iterate) -> Iterate:
        """What a run that is cut short returns."""
        return self._best.best(latest) if self._best else latest

    def _meets_constraint(self, iterate: Iterate) -> bool:
        """Whether the trust-region method has stopped at or before a constraint."""
        problem, x = self._problem, iterate.point.x
        if not problem.m or iterate.stop not in (Stop.UNBOUNDED, Stop.DRIFT):
            return bool(problem.m) and iterate.stop in (Stop.BLOCKED, Stop.NON_FINITE)
        ahead = (iterate.point.at(x + t * (x - problem.scaling.x0)) for t in _AHEAD)
        return any(each.is_outside for each in ahead)

    def _start_smooth(self, iterate: Iterate) -> Iterate:
        point = iterate.point
        inside = not self._problem.m or (
            point.slack.all() and not point.violation.any()
        )
        if self._constrained or not inside:
            return self._start_constrained(iterate)
        if self._problem.m:
            _ = point.f  # on the point that is reported if the calls now run out
        point = point.without_constraints(self._interior)
        return self._start(self._trust_region, iterate._replace(point=point))

    def _start_constrained(self, iterate: Iterate) -> Iterate:
        if not self._constrained:
            self._constrained = ConstrainedMethod(self._problem, self._options)
        point = iterate.point.with_constraints()
        return self._start(self._constrained, iterate._replace(point=point))

    def _start_nonsmooth(self, iterate: Iterate, kink: Kink) -> Iterate:
        if (problem := iterate.point.problem) not in self._nonsmooth:
            self._nonsmooth[problem] = NonsmoothMethod(problem, self._options)
        (method := self._nonsmooth[problem]).follow(kink)
        return self.review(self._start(method, iterate))

    def _start(self, method: Method, iterate: Iterate) -> Iterate:
        self.method = method
        return method.start(
            iterate._replace(stop=None, fault="", cut=None), self.settings
        )
