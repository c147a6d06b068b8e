"""Decide when an explicit H is worth factorising, and then solve with the factor."""

import math

import numpy as np

from .._engines.eigendecomposition import Spectral
from .._engines.factorization import Factored
from .._engines.interface import Problem, Status, Step
from .._engines.subspace.spaces import Spaces
from .._engines.warm_start import History
from .._linalg.cholesky import Price, price
from .._linalg.lazy import lazy
from .._linalg.matrices import Matrix
from .._linalg.types import Array
from .old_factor import recycled_step

# All empirical. Up to this n, an eigendecomposition beats a few Lanczos steps.
_SMALL_ORDER = 32
# Where the shift and λ₁ are both under this share of ‖H‖, products are likely to crawl.
_ILL_CONDITIONED = 1e-3
# A dense factorisation is then tried this many times sooner.
_HASTE = 8
# The fewest products before a factorisation. Pricing a sparse one takes some fifty.
_LEAST_DENSE, _LEAST_SPARSE, _LEAST_SPARSE_CRAWLING = 64, 1000, 200


class Direct:
    """The factorisations of one H. Once `active`, it takes all further solves.

    `spare` is the number of vectors of length n that they may take up.
    """

    def __init__(
        self, problem: Problem, H: Matrix, history: History, spare: int
    ) -> None:
        self._problem, self._H = problem, H
        self._history, self._spare = history, spare
        self._spectral: Spectral | None = None
        self._factored: Factored | None = None

    @property
    def active(self) -> bool:
        return self._spectral is not None or self._factored is not None

    def start_if_small(self, maxiter: int) -> bool:
        """Complete the subspace at once, where n steps would be allowed to."""
        if not self.active and self._H.shape[0] <= min(
            _SMALL_ORDER, maxiter, self._spare
        ):
            self._spectral = Spectral(self._problem, self._H)
        return self.active

    def start_if_due(self, spaces: Spaces, multiplier: float) -> bool:
        """Factorise once the products have cost about as much as that would."""
        H = self._problem.H
        if H.count < _LEAST_DENSE / _HASTE:
            return False
        level = max(abs(multiplier), abs(spaces.lowest()))
        crawl = self._history.factor is not None or level < _ILL_CONDITIONED * H.norm
        if isinstance(self._H, np.ndarray):
            due = H.count * (_HASTE if crawl else 1) >= max(
                self._price.steps, _LEAST_DENSE
            )
        else:
            least = _LEAST_SPARSE_CRAWLING if crawl else _LEAST_SPARSE
            due = H.count >= least and H.count >= self._price.steps
        if due and self._price.vectors <= self._spare - spaces.stored:
            self._start_factored(spaces.lowest())
        return self.active

    def recycle(self, radius: float, forcing: float) -> Step | None:
        """Try the last subproblem's factor, before any other work on this one."""
        factor, problem = self._history.factor, self._problem
        if (
            factor
            and not problem.H.count
            and problem.metric.euclidean
            and problem.g.any()
        ):
            return recycled_step(problem, factor, radius, forcing)
        return None

    def solve(self, radius: float, tol: float, guess: float = 0.0) -> Step:
        """`guess` is the multiplier that the products led to."""
        factored = self._factored
        if factored is None:
            assert self._spectral is not None
            step = self._spectral.solve(radius, tol)
            if step.status is Status.SOLVED:
                return step
            # The eigenvalues that matter are lost in the rounding of the large ones.
            factored, guess = self._start_factored(self.lowest), step.multiplier
        step = factored.solve(radius, tol, guess - self._doubt)
        self._history.factor = factored.factor
        return step

    def prove(self, bound: float) -> bool:
        """Whether λ₁ ≥ `bound`."""
        return self._factored.prove(bound) if self._factored else self.lowest >= bound

    @property
    def lowest(self) -> float:
        stage = self._factored or self._spectral
        return stage.lowest if stage else math.inf

    def direction(self) -> Array | None:
        if self._factored is not None and self._factored.y_improved:
            return self._factored.y
        return self._spectral.y if self._spectral else None

    @lazy
    def _price(self) -> Price:
        return price(self._H)

    @property
    def _doubt(self) -> float:
        """A factor can resolve λ₁ more finely than the estimates before it."""
        return 4 * self._problem.H.noise

    def _start_factored(self, lowest: float) -> Factored:
        y = self._history.draw(self._problem, certifying=True)[0]
        self._factored = Factored(self._problem, self._H, lowest + self._doubt, y)
        self._history.factor = None  # free its memory for the next one
        return self._factored
