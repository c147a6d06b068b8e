"""Pick the iteration for one H and g, and keep its work from radius to radius."""

import math

from .._engines.interface import Observer, Problem, Status, Step
from .._engines.pg2.algorithm_1 import projected_gradient
from .._engines.pg2.engine import FirstOrder
from .._engines.pg2.momentum import momentum
from .._engines.subspace.certified import certify, finish, progress
from .._engines.subspace.inexact import track, truncate
from .._engines.subspace.spaces import Spaces
from .._engines.warm_start import History
from .._linalg.operators import passes_stop_iteration
from .._linalg.types import Array
from .cauchy import at_least_cauchy
from .options import Options
from .when_to_factorize import Direct

# Both empirical: the relative gap of an inexact step from a factorisation, and the most
# iterations of one from PG2.
_INEXACT_TOL = 1e-3
_INEXACT_FIRST_ORDER_STEPS = 2000


class Solver:
    """Certified steps, inexact steps and bounds on λ₁, all sharing their products."""

    def __init__(self, problem: Problem, options: Options, history: History) -> None:
        self.problem = problem
        self._options = options
        self._history = history
        self._spare = options.spare_vectors(problem.g.size, problem.metric.euclidean)
        self._in_subspace = options.acceleration == "subspace"
        self._spaces: Spaces | None = None
        self._first_order: FirstOrder | None = None
        self._direct: Direct | None = None
        matrix = problem.H.matrix
        if self._in_subspace and matrix is not None and problem.metric.explicit:
            self._direct = Direct(problem, matrix, history, self._spare)

    @passes_stop_iteration
    def solve(self, radius: float, observer: Observer | None = None) -> Step:
        """The global minimiser, to the tolerance of the options."""
        tol, maxiter = self._options.tol, self._options.maxiter
        if not self._in_subspace:
            step = self._pg2().solve(radius, tol, maxiter, observer)
        elif observer is None and (direct := self._active_direct()):
            step = direct.solve(radius, tol)
        else:
            step = self._certify_in_subspace(radius, observer)
        if step.status is not Status.SOLVED:
            step = at_least_cauchy(self.problem, step, radius)
        return step

    @passes_stop_iteration
    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        """An uncertified step, with ‖(H + λI)x + g‖ ≤ `forcing`·‖g‖ in the interior."""
        if not self._in_subspace:
            residual = forcing * self.problem.metric.dual_norm(self.problem.g)
            steps = min(self._options.maxiter, _INEXACT_FIRST_ORDER_STEPS)
            step = self._pg2().truncate(radius, residual, steps)
            return at_least_cauchy(self.problem, step, radius)
        if direct := self._active_direct():
            return direct.solve(radius, _INEXACT_TOL)
        if self._direct and (recycled := self._direct.recycle(radius, forcing)):
            return recycled
        return self._truncate_in_subspace(radius, forcing)

    @passes_stop_iteration
    def prove_curvature(self, bound: float) -> bool:
        """Try to certify λ₁ ≥ `bound`. If that is false, `lowest` falls below it."""
        if direct := self._active_direct():
            return direct.prove(bound)
        spaces, maxiter = self._krylov(), self._options.maxiter
        certificate = spaces.start_y()
        y = certificate.space
        while not certificate.prove(bound, min(maxiter, y.size * 5 // 4 + 8)):
            if y.lowest() < bound or y.size >= maxiter:
                if not self._in_subspace:
                    self._pg2().y = y.lowest_vector()
                return False
            if self._direct and self._direct.start_if_due(spaces, 0.0):
                return self._direct.prove(bound)
            if spaces.crawling:
                spaces.reorthogonalize()
        return True

    def estimate_norm(self) -> float:
        """A lower estimate of ‖H‖, by products that the certificate needs anyway."""
        if not self._active_direct():
            self._krylov().start_y().space.grow(4)
        return self.problem.H.norm

    @property
    def lowest(self) -> float:
        """The lowest curvature found, an upper bound on λ₁; infinite if none was."""
        found = [stage.lowest for stage in (self._direct, self._first_order) if stage]
        return min([*found, self._spaces.lowest() if self._spaces else math.inf])

    def direction(self) -> Array | None:
        """The best estimate of v₁ that takes no product, in dual form."""
        if self._first_order:
            return self._first_order.y
        y = self._direct.direction() if self._direct else None
        return self._spaces.direction() if y is None and self._spaces else y

    def _active_direct(self) -> Direct | None:
        direct = self._direct
        return (
            direct if direct and direct.start_if_small(self._options.maxiter) else None
        )

    def _krylov(self) -> Spaces:
        if self._spaces is None:
            self._spaces = Spaces(self.problem, self._history, self._spare)
        return self._spaces

    def _pg2(self) -> FirstOrder:
        if self._first_order is None:
            self._first_order = FirstOrder(
                self.problem,
                self._krylov().start_y(certifying=False),
                momentum if self._options.acceleration else projected_gradient,
                self._options.equality_method,
            )
        return self._first_order

    def _certify_in_subspace(self, radius: float, observer: Observer | None) -> Step:
        spaces, direct = self._krylov(), self._direct
        tol, maxiter = self._options.tol, self._options.maxiter
        reported = 0
        # The point may fall short of what the recurrences promised; then ask for more.
        for goal in (tol, 1e-2 * tol, 1e-4 * tol):
            for last in certify(spaces, radius, goal, maxiter, bool(observer)):
                if observer and last.nit > reported:
                    reported = last.nit
                    if observer(progress(spaces, last, radius)):
                        step = finish(spaces, last, radius, tol)
                        step.status = Status.STOPPED
                        return step
                guess = last.small.multiplier
                unfinished = last.lower == -math.inf and last.nit < maxiter
                if unfinished and direct and direct.start_if_due(spaces, guess):
                    step = direct.solve(radius, tol, guess)
                    step.nit = last.nit
                    return step
            step = finish(spaces, last, radius, tol)
            if step.status is not Status.INACCURATE:
                break
            spaces.reorthogonalize()
        return step

    def _truncate_in_subspace(self, radius: float, forcing: float) -> Step:
        spaces, direct = self._krylov(), self._direct
        if spaces.x.start_norm == 0 and spaces.lowest() >= 0:
            return self.solve(radius)
        n, known = self.problem.g.size, spaces.x.size
        residual = forcing * spaces.x.start_norm
        most = min(self._options.maxiter, 2 * n + 20)
        # With entries, pause now and then to ask whether to factorise instead.
        limit = min(most, max(8, known, min(n // 40, 200))) if direct else most
        while True:
            small, converged = truncate(spaces, radius, residual, limit)
            if (
                not converged
                and direct
                and direct.start_if_due(spaces, small.multiplier)
            ):
                return direct.solve(radius, _INEXACT_TOL, small.multiplier)
            if converged or limit == most:
                break
            limit = min(most, 2 * limit)
        self._history.factor = None
        self._history.lost_orthogonality |= spaces.crawling
        return track(spaces, small, radius, spaces.x.size - known)
