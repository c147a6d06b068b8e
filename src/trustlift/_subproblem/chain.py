"""What passes from one model to the next, in a loop that is not ours."""

import math
from collections.abc import Callable

from .._engines.interface import Step, Subproblem
from .._engines.subspace.engine import Subspace
from .._engines.subspace.spaces import Spaces
from .._engines.warm_start import RandomSource, WarmStart
from .._linalg.blas import norm
from .._linalg.metrics import Metric
from .._linalg.operators import Operator, passes_stop_iteration
from .._linalg.types import Array
from .forcing import Forcing
from .options import Options
from .solver import Solver

# All empirical. A step that leaves under this share of the gradient may end a run.
_VANISHED = 0.03
# y then finds any curvature below this share of −‖H‖, but for this chance.
_DEPTH, _CHANCE = 0.05, 0.01
_NEARBY = 0.02  # a look serves over this share of the path so far


class Chain:
    """The models of one run: their options, y, forcing terms and random numbers.

    A `watchful` one stands in for the check of the curvature that the loop lacks.
    """

    def __init__(
        self,
        metric: Callable[[Array], Metric],
        options: Options,
        random: RandomSource,
        watchful: bool = False,
    ) -> None:
        self._metric, self._options, self._random = metric, options, random
        self._watchful, self._forcing, self._warm = watchful, Forcing(), WarmStart()
        self._latest: tuple[Array, Array] | None = None  # a point, and its step
        # The lengths of all steps, and of those since y last saw nothing.
        self._path, self._unseen = 0.0, math.inf

    def stepper(self, x: Array, g: Array, H: Operator) -> Callable[[float], Step]:
        """A solver for the next subproblem, warm-started by the last."""
        options, problem = self._options, Subproblem(H, g, self._metric(x))
        solver = Solver(problem, options, self._random, self._warm)
        least = self._forcing.least_without_gtol(size := norm(g))
        forcing = self._forcing.next(size, least)

        def solve(radius: float) -> Step:
            if options.inexact:
                step = solver.solve_inexactly(radius, forcing)
            else:
                step = solver.solve(radius)
            self._warm = solver.hand_on()
            if self._watchful and self._is_look_due(problem, step):
                step = self._look(problem, step, radius, forcing)
            self._path += step.length
            self._unseen += step.length
            self._latest = x, step.x
            return step

        return solve

    def _is_look_due(self, problem: Subproblem, step: Step) -> bool:
        """Before a step that may end the run, unless one nearby has found nothing."""
        may_end = step.slope <= _VANISHED * problem.metric.dual_norm(problem.g)
        return may_end and self._unseen >= _NEARBY * self._path

    @passes_stop_iteration
    def _look(
        self, problem: Subproblem, step: Step, radius: float, forcing: float
    ) -> Step:
        """The step, or a better one along negative curvature that the gradient hides.

        This is the certificate's test, for a lower bound and a larger chance of error.
        """
        H, options = problem.H, self._options
        spare = options.spare_vectors(H.n, problem.metric.euclidean)
        spaces = Spaces(problem, self._random, self._warm, spare // 2, thrifty=True)
        certificate = spaces.start_y(salted=False)
        certificate.space.grow(2)
        certificate.attempt(-_DEPTH * H.norm, _CHANCE, options.maxiter)
        if not problem.needs_boundary(spaces.lowest()):
            self._unseen = 0.0
        else:
            other = Subspace(spaces, options.maxiter).solve_inexactly(radius, forcing)
            step = min(step, other, key=lambda each: each.value)
        self._warm = self._warm._replace(y=spaces.hand_on().y)
        return step

    def leads_to(self, x: Array) -> bool:
        """Whether a model at x goes on with this run.

        A loop may refuse the latest step, shorten it or project it, but each of those
        ends no further from the proposed point than the step is long.
        """
        if self._latest is None or x.size != self._latest[1].size:
            return False
        origin, step = self._latest
        proposed = origin + step
        return norm(x - proposed) <= norm(origin - proposed)
