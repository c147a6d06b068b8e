"""Hold the current engine for one H and g, and replace it when it gives way."""

from collections.abc import Callable
from typing import TypeVar

from .._engines.cauchy import at_least_cauchy
from .._engines.eigendecomposition import Spectral
from .._engines.factorization import Factored
from .._engines.interface import Engine, GiveWay, Observer, Step, Subproblem
from .._engines.pg2.engine import FirstOrderEngine
from .._engines.pg2.momentum import Momentum
from .._engines.pg2.plain import Plain
from .._engines.subspace.engine import Subspace
from .._engines.subspace.spaces import Spaces
from .._engines.warm_start import CERTIFYING, TRACKING, RandomSource, WarmStart
from .._linalg.operators import passes_stop_iteration
from .old_factor import recycled_step
from .options import Options
from .when_to_factorize import SMALL_ORDER, Budget

T = TypeVar("T")


class Solver:
    """Certified steps, inexact steps and bounds on λ₁, all sharing their products.

    An `observer` sees the iterations of certified steps.
    """

    @passes_stop_iteration
    def __init__(
        self,
        problem: Subproblem,
        options: Options,
        random: RandomSource,
        warm: WarmStart,
        observer: Observer | None = None,
    ) -> None:
        self.problem, self._options, self._observer = problem, options, observer
        self._random, self._old_factor = random, warm.factor
        self._nit = 0  # of the engines that gave way
        self.engine = self._first_engine(warm)

    def _first_engine(self, warm: WarmStart) -> Engine:
        problem, options = self.problem, self._options
        n, maxiter = problem.g.size, options.maxiter
        spare = options.spare_vectors(n, problem.metric.euclidean)
        H, explicit = problem.H, problem.H.storage and problem.metric.explicit
        small = n <= min(SMALL_ORDER, maxiter, spare) and not self._observer
        if options.acceleration == "subspace" and explicit and small:
            self._old_factor = None
            assert H.matrix is not None
            return Spectral(problem, H.matrix)
        thrifty = options.inexact and options.acceleration == "subspace"
        spaces = Spaces(problem, self._random, warm, spare, thrifty)
        if options.acceleration == "subspace":
            due = Budget(H, spare, bool(warm.factor)).due if explicit else None
            return Subspace(spaces, maxiter, warm.credit, due)
        if options.acceleration == "momentum":
            return FirstOrderEngine(spaces, Momentum(spaces, maxiter), maxiter)
        y = spaces.start_y(TRACKING, salted=not options.inexact).space
        plain = Plain(problem, y, options.equality_method, maxiter)
        return FirstOrderEngine(spaces, plain, maxiter)

    def solve(self, radius: float) -> Step:
        """The global minimiser, to the tolerance of the options, if it can be had."""
        problem, tol = self.problem, self._options.tol
        step = self._ask(lambda engine: engine.solve(radius, tol, self._observer))
        step.nit += self._nit
        closed = problem.closes(step, radius, tol)
        return step if closed else at_least_cauchy(problem, step, radius)

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        """An uncertified step. The last subproblem's factor is tried first."""
        factor = self._old_factor
        if factor and (step := recycled_step(self.problem, factor, radius, forcing)):
            return step
        self._old_factor = factor = None
        return self._ask(lambda engine: engine.solve_inexactly(radius, forcing))

    def norm_along_gradient(self) -> float:
        """A lower estimate of ‖H‖, by the least work towards a step."""
        problem = self.problem
        if not problem.H.norm and problem.g.any():
            self.solve_inexactly(1e-100, 0.5)
        return problem.H.norm

    def prove(self, bound: float) -> bool:
        return self._ask(lambda engine: engine.prove(bound))

    def hand_on(self) -> WarmStart:
        warm = self.engine.hand_on()
        return warm._replace(factor=self._old_factor) if self._old_factor else warm

    @passes_stop_iteration
    def _ask(self, question: Callable[[Engine], T]) -> T:
        try:
            return question(self.engine)
        except GiveWay as request:
            guess, self._nit = request.multiplier, request.nit
        problem, old = self.problem, self.engine
        H, self._old_factor = problem.H, None
        assert H.matrix is not None
        y = self._random.draw(H.n, problem.metric, old.hand_on().y, CERTIFYING)[0]
        self.engine = Factored(problem, H.matrix, old.lowest, guess, y)
        del old  # the factor needs its memory
        return question(self.engine)
