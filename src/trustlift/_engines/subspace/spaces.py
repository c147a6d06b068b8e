"""The lifted problem restricted to x ∈ K(H, g) and y ∈ K(H, y₀).

These two spaces hold every iterate of PG2 from (0, y₀). Since x and y meet only in
the norm, each is a Lanczos recurrence of its own, and y enters the small problem as
one number: its lowest Ritz value θ, which puts the floor λ ≥ −θ under the multiplier.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._linalg.blas import add_scaled, dot
from ..._linalg.lanczos import Lanczos
from ..._linalg.lazy import lazy
from ..._linalg.matrices import gershgorin
from ..._linalg.tridiagonal import Secular, solve_secular
from ..._linalg.types import EPS, Array
from ..certificate import Certificate
from ..interface import Step, Subproblem
from ..recovery import move_to_boundary
from ..warm_start import CERTIFYING, RandomSource, WarmStart

# Up to this n, reorthogonalising costs no more than the rest of a step. Empirical.
_ORTHOGONAL_UP_TO = 1024
# Only the hard case reads the basis of y, so little memory is spent on it.
_Y_BYTES = 2**25
_DISC_PRICE = 4  # Gershgorin's bound costs about this many products


class Spaces:
    """Both spaces, which outlive a change of radius. `spare` vectors may be stored.

    `thrifty` ones expect a short solve, and so do not reorthogonalise from the start.
    """

    def __init__(
        self,
        problem: Subproblem,
        random: RandomSource,
        warm: WarmStart,
        spare: int,
        thrifty: bool = False,
    ) -> None:
        self.problem, self._thrifty = problem, thrifty
        self._random, self._warm = random, warm._replace(factor=None)
        n = problem.g.size
        # Regenerating a vector by a block product takes two more vectors.
        self._paired = problem.H.offers_block and spare >= 2
        spare -= 2 * self._paired
        self._can_reorthogonalize = spare >= 2 * n
        self._orthogonal = self._can_reorthogonalize and (
            (n <= _ORTHOGONAL_UP_TO and not thrifty) or warm.lost_orthogonality
        )
        self._y_keep = min(spare // 2, _Y_BYTES // (8 * n))
        self._x_keep = spare - self._y_keep
        self._started: list[Lanczos] = []
        self._certificate: Certificate | None = None
        self._direction: Array | None = None

    @lazy
    def x(self) -> Lanczos:
        """The space of x, which the first-order iterations never need."""
        space = self._space(self.problem.g, self._x_keep)
        if self._paired:
            space.companion = self.start_y(salted=False).space
        return space

    @property
    def y(self) -> Lanczos | None:
        """The space of y, once `start_y` has been called."""
        return self._certificate.space if self._certificate else None

    def _space(self, start: Array, keep: int) -> Lanczos:
        problem = self.problem
        space = Lanczos(problem.H, problem.metric, start, keep, self._orthogonal)
        self._started.append(space)
        return space

    def draw(self, size: float) -> tuple[Array, float]:
        """`RandomSource.draw`, from the y that was handed on."""
        problem = self.problem
        return self._random.draw(problem.H.n, problem.metric, self._warm.y, size)

    def start_y(self, size: float = CERTIFYING, salted: bool = True) -> Certificate:
        """Start y, unless it has been started. An inexact step may never need it."""
        H = self.problem.H
        while self._certificate is None:
            # A plane is spanned in two steps, and then nothing rests on the noise.
            plane = salted and H.n == 2 and not H.count
            if salted and not plane:
                self._random.salt(H)
            start, deviation = self.draw(size)
            y = self._space(start, self._y_keep)
            y.grow(2 * plane)
            if not plane or y.beta[0] > 1e-3 * H.norm:
                self._certificate = Certificate(y, deviation)
        return self._certificate

    def try_discs(self, least: float = -math.inf) -> None:
        """Give the certificate Gershgorin's bound, if it is above `least`.

        For a sparse H it is worked out once y has cost as much.
        """
        problem, certificate = self.problem, self.start_y()
        cheap = problem.H.storage == "sparse" and problem.metric.euclidean
        if cheap and certificate.space.size >= _DISC_PRICE and self._discs > least:
            certificate.grant(self._discs)

    @lazy
    def _discs(self) -> float:
        return gershgorin(self.problem.H.matrix)

    def prove(self, bound: float, maxiter: int, pause: Callable[[], None]) -> bool:
        """Grow y until it certifies or refutes λ₁ ≥ `bound`, pausing now and then."""
        certificate = self.start_y()
        y = certificate.space
        y.grow(4)
        while not certificate.prove(bound, min(maxiter, y.size * 5 // 4 + 8)):
            if y.lowest() < bound or y.size >= maxiter:
                self._direction = y.lowest_vector()
                return False
            # Nearer to 0, the caller needs y itself, to tell a flat direction.
            self.try_discs(self.problem.H.noise)
            pause()
            if self.crawling:
                self.reorthogonalize()
        return True

    @property
    def crawling(self) -> bool:
        """Whether a space has outgrown n, which only lost orthogonality allows."""
        return any(space.size > 2 * self.problem.g.size for space in self._started)

    def reorthogonalize(self) -> bool:
        """Start both spaces again with full reorthogonalisation, if memory allows."""
        if self._orthogonal or not self._can_reorthogonalize:
            return False
        self._orthogonal = True
        self._warm = self._warm._replace(lost_orthogonality=True)
        for space in self._started:
            space.restart(orthogonal=True)
            space.grow(1)
        return True

    def lowest_space(self) -> Lanczos:
        """The space with the lower Ritz value; y, unless x is clearly ahead."""
        if self.y is None or self.x.lowest() < self.y.lowest() - self.problem.H.noise:
            return self.x
        return self.y

    def minimize(
        self, radius: float, floor: float, guess: float, accuracy: float = 1e-8
    ) -> Secular:
        """Solve the small problem in x, with the multiplier at or above `floor`."""
        floor = max(floor, self.problem.least_multiplier)
        if self.x.size == 0:  # g = 0
            return Secular(
                np.zeros(0), floor, 0.0, -0.5 * floor * radius * radius, True
            )
        b = np.zeros(self.x.size)
        b[0] = -self.x.start_norm
        return solve_secular(self.x.tridiagonal(), b, radius, floor, guess, accuracy)

    def floor(self, lowest: float) -> float:
        """The least multiplier that a Ritz value allows."""
        return EPS * self.problem.H.norm - lowest

    def dual_point(self, small: Secular) -> Array:
        """The x of the lifted point, in dual form."""
        return (
            self.x.combine(small.u) if small.u.size else np.zeros(self.problem.g.size)
        )

    def recover(self, small: Secular, radius: float) -> tuple[Step, Array]:
        """The feasible point that `small` stands for, and its dual form."""
        problem, metric = self.problem, self.problem.metric
        w = self.dual_point(small)
        x = metric.primal(w)
        length, value, multiplier = metric.length(w, x), small.value, small.multiplier
        if length > radius or (length > 0 and not small.short):
            # Where Q has lost its orthogonality, ‖Qu‖ is not quite ‖u‖.
            scale, linear = radius / length, self.x.start_norm * float(small.u[0])
            value = scale * (linear + scale * (value - linear))
            w *= scale
            x = w if metric.euclidean else scale * x
            return Step(x, value, radius, multiplier, True), w
        if multiplier == problem.least_multiplier:
            return Step(x, value, length, multiplier, False), w
        space = self.lowest_space()
        if not problem.needs_boundary(space.lowest()):
            return Step(x, value, length, 0.0, False), w
        y = space.lowest_vector()
        along = dot(x, y)
        # Hx + g = βuₖqₖ₊₁ − λx by the Lanczos relation, so this takes no product.
        slope = -multiplier * along
        if small.u.size:
            slope += self.x.beta[-1] * float(small.u[-1]) * dot(self.x.next_primal, y)
        theta, change = move_to_boundary(length, along, slope, space.lowest(), radius)
        add_scaled(w, theta, y)
        self._direction = y
        return Step(metric.primal(w), value + change, radius, multiplier, True, True), w

    def keep_lowest_vector(self) -> None:
        """Have v₁ handed on from the better space, since y may have been spared."""
        if self._direction is None:
            self._direction = self.lowest_space().lowest_vector(regenerate=False)

    def hand_on(self) -> WarmStart:
        y, warm = self._direction, self._warm
        if y is None and self.y is not None and self.y.size:
            y = self.y.lowest_vector(regenerate=False)
        lengthy = self._thrifty and 2 * self.x.size > self.problem.g.size
        lost = warm.lost_orthogonality or self.crawling or lengthy
        return WarmStart(warm.y if y is None else y, warm.credit, lost)

    @property
    def stored(self) -> int:
        """The number of basis vectors in memory."""
        return sum(space.basis.size for space in self._started)

    def lowest(self) -> float:
        return min((space.lowest() for space in self._started), default=math.inf)
