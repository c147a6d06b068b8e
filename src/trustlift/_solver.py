"""Pick the iteration for one H and g, and keep its work from radius to radius."""

import math

import numpy as np

from ._cauchy import at_least_cauchy
from ._cholesky import Price, price
from ._factored import Factored
from ._first_order import FirstOrder
from ._lazy import lazy
from ._matrices import Matrix
from ._momentum import momentum
from ._operator import passes_stop_iteration
from ._options import Options
from ._pg2 import projected_gradient
from ._problem import Observer, Problem, Status, Step
from ._recycled import recycled_step
from ._spaces import Spaces
from ._spectral import SMALL_ORDER, Spectral
from ._start import History
from ._subspace import certify, finish, progress
from ._truncated import track, truncate
from ._types import Array

# All empirical. Where the shift and λ₁ are both under this share of ‖H‖, products
# are likely to crawl, and a factorisation is tried sooner.
_ILL_CONDITIONED = 1e-3
# The relative gap of an inexact step from a factorisation.
_INEXACT_TOL = 1e-3
_INEXACT_FIRST_ORDER_STEPS = 2000


class Solver:
    """Certified steps, inexact steps and bounds on λ₁, all sharing their products."""

    def __init__(self, problem: Problem, options: Options, history: History) -> None:
        self.problem = problem
        self._options = options
        self._history = history
        self._spare = options.spare_vectors(problem.g.size, problem.metric.euclidean)
        self._spaces: Spaces | None = None
        self._spectral: Spectral | None = None
        self._factored: Factored | None = None
        self._first_order: FirstOrder | None = None

    @passes_stop_iteration
    def solve(self, radius: float, observer: Observer | None = None) -> Step:
        """The global minimiser, to the tolerance of the options."""
        tol, maxiter = self._options.tol, self._options.maxiter
        if self._options.acceleration != "subspace":
            step = self._iterate().solve(radius, tol, maxiter, observer)
        elif self._factored or (observer is None and self._complete()):
            step = self._solve_directly(radius, tol)
        else:
            step = self._solve_in_subspace(radius, observer)
        if step.status is not Status.SOLVED:
            step = at_least_cauchy(self.problem, step, radius)
        return step

    @passes_stop_iteration
    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        """An uncertified step, with ‖(H + λI)x + g‖ ≤ `forcing`·‖g‖ in the interior."""
        if self._factored or self._complete():
            return self._solve_directly(radius, _INEXACT_TOL)
        g, metric = self.problem.g, self.problem.metric
        if self._options.acceleration != "subspace":
            steps = min(self._options.maxiter, _INEXACT_FIRST_ORDER_STEPS)
            residual = forcing * metric.length(g, metric.primal(g))
            step = self._iterate().truncate(radius, residual, steps)
            return at_least_cauchy(self.problem, step, radius)
        if recycled := self._recycle(radius, forcing):
            return recycled
        spaces = self._grow()
        residual = forcing * spaces.x.start_norm
        if spaces.x.start_norm == 0 and spaces.lowest() >= 0:
            return self.solve(radius)
        n, known = self.problem.g.size, spaces.x.size
        most = min(self._options.maxiter, 2 * n + 20)
        limit = most if self._entries is None else min(most, max(8, known, n // 40))
        while True:
            small, converged = truncate(spaces, radius, residual, limit)
            if not converged and self._factorize_if_due(small.multiplier):
                return self._solve_directly(radius, _INEXACT_TOL, small.multiplier)
            if converged or limit == most:
                break
            limit = min(most, 2 * limit)
        self._history.factor = None
        self._history.lost_orthogonality |= spaces.crawling
        return track(spaces, small, radius, spaces.x.size - known)

    @passes_stop_iteration
    def prove_curvature(self, bound: float) -> bool:
        """Try to certify λ₁ ≥ `bound`. If that is false, `lowest` falls below it."""
        if self._factored is None and (spectral := self._complete()):
            return spectral.lowest >= bound
        if self._factored is None:
            spaces = self._grow()
            certificate, maxiter = spaces.start_y(), self._options.maxiter
            space = certificate.space
            while not certificate.prove(bound, min(maxiter, space.size * 5 // 4 + 8)):
                if space.lowest() < bound or space.size >= maxiter:
                    if self._options.acceleration != "subspace":
                        self._iterate().y = space.lowest_vector()
                    return False
                if self._factorize_if_due(0.0):
                    break
                if spaces.crawling:
                    spaces.reorthogonalize()
        return self._factored is None or self._factored.prove(bound)

    def estimate_norm(self) -> float:
        """A lower estimate of ‖H‖, by products that the certificate needs anyway."""
        if not self._complete():
            self._grow().start_y().space.grow(4)
        return self.problem.H.norm

    @property
    def lowest(self) -> float:
        """The lowest curvature found, an upper bound on λ₁; infinite if none was."""
        stages = (self._spectral, self._factored, self._first_order)
        found = [stage.lowest for stage in stages if stage is not None]
        return min([*found, self._spaces.lowest() if self._spaces else math.inf])

    def direction(self) -> Array | None:
        """The best estimate of v₁ that takes no product, in dual form."""
        if self._factored is not None and self._factored.y_improved:
            return self._factored.y
        if stage := self._spectral or self._first_order:
            return stage.y
        if self._spaces is not None:
            return self._spaces.direction()
        return None

    def _recycle(self, radius: float, forcing: float) -> Step | None:
        """Try the last subproblem's factor, before any other work on this one."""
        factor, problem = self._history.factor, self.problem
        untouched = problem.H.count == 0 and self._spaces is None
        if factor and untouched and problem.metric.euclidean and problem.g.any():
            return recycled_step(problem, factor, radius, forcing)
        return None

    def _grow(self) -> Spaces:
        if self._spaces is None:
            self._spaces = Spaces(self.problem, self._history, self._spare)
        return self._spaces

    def _iterate(self) -> FirstOrder:
        if self._first_order is None:
            options = self._options
            self._first_order = FirstOrder(
                self.problem,
                self._grow().start_y(certifying=False),
                momentum if options.acceleration else projected_gradient,
                options.equality_method,
            )
        return self._first_order

    def _solve_in_subspace(self, radius: float, observer: Observer | None) -> Step:
        spaces, tol, maxiter = self._grow(), self._options.tol, self._options.maxiter
        reported = 0
        for tightening in (1.0, 1e-2, 1e-4):
            for last in certify(
                spaces, radius, tol * tightening, maxiter, bool(observer)
            ):
                if observer and last.nit > reported:
                    reported = last.nit
                    if observer(progress(spaces, last, radius)):
                        step = finish(spaces, last, radius, tol)
                        step.status = Status.STOPPED
                        return step
                unfinished = last.lower == -math.inf and last.nit < maxiter
                if unfinished and self._factorize_if_due(last.small.multiplier):
                    step = self._solve_directly(radius, tol, last.small.multiplier)
                    step.nit = last.nit
                    return step
            step = finish(spaces, last, radius, tol)
            if step.status is not Status.INACCURATE:
                break
            spaces.reorthogonalize()
        return step

    @lazy
    def _entries(self) -> "Matrix | None":
        """H, where the options and the metric let us factorise it."""
        allowed = self._options.acceleration == "subspace"
        return (
            self.problem.H.matrix if allowed and self.problem.metric.explicit else None
        )

    def _complete(self) -> Spectral | None:
        """The eigendecomposition of a small explicit H."""
        H, metric, n = self._entries, self.problem.metric, self.problem.g.size
        affordable = n <= min(SMALL_ORDER, self._options.maxiter, self._spare)
        if self._spectral is None and H is not None and affordable:
            M = None if metric.euclidean else metric.entries(n)
            self._spectral = Spectral(self.problem, H, M)
        return self._spectral

    @lazy
    def _price(self) -> Price:
        assert self._entries is not None
        return price(self._entries)

    def _factorize_if_due(self, multiplier: float) -> bool:
        """Switch to a factorisation once the products have cost about as much."""
        H, spaces, spent = self._entries, self._grow(), self.problem.H.count
        if H is None or spent < 8:
            return False
        level = max(abs(multiplier), abs(spaces.lowest()))
        crawl = (
            self._history.factor is not None
            or level < _ILL_CONDITIONED * self.problem.H.norm
        )
        if isinstance(H, np.ndarray):
            due = spent >= max(self._price.steps, 64) / (8 if crawl else 1)
        else:  # pricing a sparse factor itself takes some fifty products
            due = spent >= (200 if crawl else 1000) and spent >= self._price.steps
        if due and self._price.vectors <= self._spare - spaces.stored:
            self._start_factored(spaces.lowest())
        return self._factored is not None

    def _start_factored(self, lowest: float) -> Factored:
        problem = self.problem
        assert self._entries is not None
        M, y = (
            problem.metric.entries(problem.g.size),
            self._history.draw(problem, certifying=True)[0],
        )
        # A factor can resolve λ₁ more finely than the estimate so far did.
        lowest += 4 * problem.H.noise
        self._factored = Factored(problem, self._entries, M, lowest, y)
        self._history.factor = None  # free its memory for the next one
        return self._factored

    def _solve_directly(self, radius: float, tol: float, guess: float = 0.0) -> Step:
        factored = self._factored
        if factored is None:
            assert self._spectral is not None
            step = self._spectral.solve(radius, tol)
            if step.status is Status.SOLVED:
                return step
            # The eigenvalues that matter are lost in the rounding of the large ones.
            factored = self._start_factored(self._spectral.lowest)
            guess = step.multiplier
        step = factored.solve(radius, tol, guess - 4 * self.problem.H.noise)
        self._history.factor = factored.factor
        return step
