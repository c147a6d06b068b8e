"""Enrich the subspace by factorising H + σM, where products alone would crawl.

The two Krylov spaces are rebuilt for B = (H + σM)⁻¹, whose large eigenvalues are the
ones that matter. A factorisation that succeeds also proves λ₁ > −σ outright, and its
errors are relative to the diagonal of H, so bad scaling does it no harm.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dstev

from .._linalg.blas import add_scaled, dot
from .._linalg.checks import NonFiniteError
from .._linalg.cholesky import Factor, factorize
from .._linalg.lanczos import Lanczos
from .._linalg.matrices import Matrix, as_dense, product_with
from .._linalg.operators import Operator
from .._linalg.tridiagonal import diagonal, solve_secular
from .._linalg.types import EPS, Array
from .interface import INEXACT_TOL, Observer, Status, Step, Subproblem
from .recovery import move_to_boundary
from .warm_start import WarmStart

# Steps with B for each factorisation: together they cost about as much. Empirical.
_FEWEST_STEPS, _MOST_STEPS = 6, 12
_MAX_SHIFTS = 40


class Factored:
    """One factorisation at a time, kept across radii.

    It takes over `lowest`, an upper bound on λ₁, and a `guess` of the multiplier from
    the engine before it. `y` is that engine's y with fresh noise, in dual form.
    """

    def __init__(
        self, problem: Subproblem, H: Matrix, lowest: float, guess: float, y: Array
    ) -> None:
        self._problem, self._H, self._M = problem, H, problem.metric.entries()
        self._dual = (lambda x: x) if self._M is None else product_with(self._M)
        # A factor can resolve λ₁ more finely than the estimates before it.
        doubt = 4 * problem.H.noise
        self.lowest, self._guess, self._y = lowest + doubt, guess - doubt, y
        self._doubt = 0.0  # how far λ₁ may lie below `lowest`
        self._factor: Factor | None = None
        self._shift, self._failed_shift = math.inf, -math.inf

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        return self.solve(radius, INEXACT_TOL, None)

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        """Move σ to the multiplier until the gap closes."""
        problem = self._problem
        shift, self._guess = max(self._guess, -self.lowest), 0.0
        previous, best, lower = math.inf, None, -math.inf
        for _ in range(_MAX_SHIFTS):
            step = self._minimize(self._factor or self._factorize_from(shift), radius)
            best = step if best is None or step.value < best.value else best
            allowance = problem.allowance(step.value, radius, tol)
            resolution = self._resolution(problem.metric.primal(self._y))
            slack = max(0.9 * allowance / radius / radius, resolution)
            singular = step.multiplier + self.lowest < slack
            step.hard_case = step.hits_boundary and singular
            reach = radius if singular else step.length
            gap = step.value - step.lower
            if gap > previous / 4:  # stalled
                step.rounding = 4 * max(self._resolution(step.x), resolution)
                step.rounding *= reach * reach
            if problem.closes(step, radius, tol):
                return step
            previous, lower = gap, max(lower, step.lower)
            shift = max(step.multiplier, max(slack, self._doubt) - self.lowest)
            self._factor = None
        assert best is not None
        # The null space may hold directions that are coarser than y.
        singular = best.multiplier + self.lowest < problem.H.noise
        best.rounding = problem.H.rounding(radius if singular else best.length, 0.0)
        best.lower = min(lower, best.value)
        return best

    def hand_on(self) -> WarmStart:
        return WarmStart(self._y, factor=self._factor)

    def prove(self, bound: float) -> bool:
        """Whether λ₁ > `bound`; either way, `lowest` and `y` are improved."""
        self._improve_y(self._factorize_from(-bound))
        return self._shift <= -bound

    def _factorize_from(self, base: float) -> Factor:
        """Factorise at `base`, or else at a shift found by bisecting its logarithm."""
        base = max(base, self._problem.least_multiplier)
        scale = self._problem.H.norm or abs(base) or 1e-150
        low = max(1e-6 * abs(base), EPS * EPS * scale)
        high = self._shift - base if base < self._shift < math.inf else scale
        self._factor, shift = None, base
        while (factor := factorize(self._shifted(shift), overwrite=True)) is None:
            self._failed_shift = max(self._failed_shift, shift)
            self.lowest = min(self.lowest, -shift)
            low = min(max(low, shift - base), high)
            high = max(high, 4 * low)
            shift = base + math.sqrt(low) * math.sqrt(high)
            if not shift < math.inf:
                raise np.linalg.LinAlgError("no shift makes H positive definite")
        self._factor, self._shift = factor, shift
        return factor

    def _shifted(self, shift: float) -> Matrix:
        H, M, n = self._H, self._M, self._H.shape[0]
        if not isinstance(H, np.ndarray):
            M = sparse.eye_array(n, format="csr") if M is None else sparse.csr_array(M)
            return sparse.csr_array(H + shift * M)
        total = H.copy(order="F")
        if M is None:
            total.reshape(-1, order="F")[:: n + 1] += shift
        else:
            total += shift * as_dense(M)
        return total

    def _resolution(self, x: Array) -> float:
        """The rounding error of the curvature along x, for a Cholesky factor."""
        size = float(np.abs(x).max())
        floor = EPS * EPS * self._problem.H.norm
        if size == 0:
            return floor
        x = x / size
        spread = float((x * x) @ np.abs(self._H.diagonal())) / dot(x, self._dual(x))
        return max(4 * EPS * (spread + abs(self._shift)), floor)

    def _inverse_space(
        self, factor: Factor, start: Array
    ) -> tuple[Lanczos, Array, Array]:
        """K(B, start), and its Ritz pairs for H + σM, from the lowest."""
        problem, dual = self._problem, self._dual
        name = f"the inverse of {problem.H.name}"
        inverse = Operator(lambda v: dual(factor.solve(dual(v))), start.size, name)
        space = Lanczos(inverse, problem.metric, start, keep=0, orthogonal=True)
        space.grow(min(_MOST_STEPS, _FEWEST_STEPS + start.size // 40))
        if not (space.alpha and EPS * (T := space.tridiagonal()).scale > 0):
            raise NonFiniteError(name)  # it has left the range of floating point
        values, vectors, _ = dstev(T.diagonal, T.off)
        values = 1 / np.maximum(values[::-1], EPS * T.scale)
        return space, values, vectors[:, ::-1]

    def _improve_y(self, factor: Factor) -> None:
        # Ritz vectors of B keep parts along the large eigenvalues of H, which B hardly
        # sees but q does. One more product with B removes them.
        space, values, vectors = self._inverse_space(factor, self._y)
        self._y = space.H(self._problem.metric.primal(space.combine(vectors[:, 0])))
        self._problem.metric.normalize(self._y)
        margin = float(values[0])
        residual = 2 * margin * space.beta[-1] * abs(float(vectors[-1, 0]))
        # An older estimate is dropped: it carries the rounding of a larger shift.
        estimate = margin - self._shift
        self.lowest = min(estimate, -self._failed_shift)
        self._doubt = margin * residual / (1 + residual) - (estimate - self.lowest)

    def _solve_for_x(self, factor: Factor, radius: float) -> tuple[Array, float, bool]:
        """x in dual form, its multiplier, and whether it falls short of the radius."""
        problem, shift = self._problem, self._shift
        metric, least = problem.metric, problem.least_multiplier
        x = -factor.solve(problem.g)
        w = self._dual(x)
        length = metric.length(w, x)
        multiplier, short = shift, True
        if length <= radius and shift > least:
            self._improve_y(factor)
            multiplier = max(least, -self.lowest)
        if length > radius or (length > 0 and shift > least):
            # x(λ) = (I + (λ − σ)B)⁻¹x(σ), which is diagonal in the Ritz vectors.
            space, values, vectors = self._inverse_space(factor, w)
            floor = max(multiplier - shift, -(1 - 4 * EPS) * float(values[0]))
            T = diagonal(values, float(values[-1]))
            small = solve_secular(T, length * values * vectors[0], radius, floor)
            multiplier, short = max(shift + small.multiplier, least), small.short
            found = space.combine(vectors @ small.u)
            if small.multiplier < 0:  # purified, like y
                found = w - small.multiplier * space.H(metric.primal(found))
            w = found
        return w, multiplier, short

    def _minimize(self, factor: Factor, radius: float) -> Step:
        """The best point in the spaces of this factor, and its gap."""
        problem, metric = self._problem, self._problem.metric
        w, multiplier, short = self._solve_for_x(factor, radius)
        x = metric.primal(w)
        length = metric.length(w, x)
        if not short or length > radius:
            w, x = w * (radius / length), x * (radius / length)
            length, short = radius, False
        gradient = problem.H(x) + problem.g
        if short and multiplier > problem.least_multiplier:
            y = metric.primal(self._y)
            short = not problem.equality and self.lowest >= -self._resolution(y)
            if not short:
                Hy = problem.H(y)
                theta, _ = move_to_boundary(
                    length, dot(w, y), dot(gradient, y), dot(y, Hy), radius
                )
                w, x, length = w + theta * self._y, x + theta * y, radius
                add_scaled(gradient, theta, Hy)
        value = 0.5 * (dot(gradient, x) + dot(problem.g, x))
        # Weak duality at any ν ≥ σ, since (H + νM)⁻¹ ⪯ B there.
        nu = max(multiplier, self._shift)
        add_scaled(gradient, nu, w)
        gap = dot(gradient, factor.solve(gradient))
        gap = 0.5 * (gap + nu * (radius - length) * (radius + length))
        multiplier = 0.0 if short else multiplier
        step = Step(x, value, length, multiplier, not short, factorized=True)
        step.lower, step.ending = value - max(gap, 0.0), Status.INACCURATE
        return step
