"""PG2 with momentum, whose weights are the best ones at every step.

A step with momentum mixes each half, its gradient and its last move. Here the lifted
problem is minimised over all such mixtures, so no step size is needed, and the sphere
only frees the sign of the multiplier. The halves meet in the norm alone. So y lowers
its Rayleigh quotient θ, which is Knyazev's LOBPCG, and x solves a subproblem of order
three with λ ≥ −θ. For a fixed λ its iterates are those of conjugate gradients.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import add_scaled
from ..._linalg.tridiagonal import diagonal, solve_secular
from ..._linalg.types import EPS, Array
from ..certificate import Fit
from ..interface import STALL, Step
from ..recovery import fill_first_axis
from ..subspace.spaces import Spaces
from ..warm_start import TRACKING
from .half import Half
from .lifted import LiftedEstimate, LiftedIterate, recover

# All empirical. λ₁ is taken to lie within so many residuals of θ, and nearer once the
# residual is small beside a gap of this share of ‖H‖.
_RESIDUALS, _GAP = 2.0, 0.01
# An inexact step turns to y once x uses under this share of the radius. It wants θ to
# a share of ‖H‖, and has no use for a y that gains under so many times what x does.
_INSIDE, _SETTLED, _WORTH = 0.1, 0.02, 2.0


class _Small(NamedTuple):
    """The solution of the small problem. `value` is q at the lifted x."""

    value: float
    multiplier: float
    y_length: float
    curvature: float
    on_boundary: bool


class Momentum:
    """An `Iteration` that spends products on y only while y may change the answer.

    `spaces` draws the start of y, and shows what its certificate has found.
    """

    def __init__(self, spaces: Spaces, maxiter: int) -> None:
        self._spaces, self._problem, self._maxiter = spaces, spaces.problem, maxiter
        self._x = Half(self._problem.H, self._problem.metric, self._problem.g)
        self._y = Half(self._problem.H, self._problem.metric)
        self.curvature = math.inf
        self._small = _Small(0.0, 0.0, 0.0, math.inf, False)

    @property
    def y(self) -> Array | None:
        """None where y was left at rest, and the certificate has gone further."""
        behind = self._spaces.lowest() <= self.curvature and not self._small.y_length
        return None if behind else self._y.direction.copy()

    def estimates(
        self, radius: float, tol: float, every: bool
    ) -> Iterator[LiftedEstimate]:
        problem, x = self._problem, self._x
        x.propose(problem.g)
        self._advance(True, not self._y.size)
        for nit in range(1, self._maxiter + 1):
            value, multiplier, y_length, *_ = self._move_x(radius, self.curvature)
            own = Fit(value, x.length, -multiplier * x.length, x.residual)
            value += 0.5 * self.curvature * y_length * y_length
            yield LiftedEstimate(
                value, multiplier, radius if y_length else x.length, own, nit
            )
            slack = problem.slack(problem.allowance(value, radius, tol) / 16, radius)
            with_y = self._may_fall_below(-multiplier, slack) or not x.residual
            if nit == self._maxiter or not self._advance(True, with_y):
                return

    def truncate(self, radius: float, forcing: float) -> Step:
        """x stops as it does in the default iteration, and y once it has settled.

        A y that gains little is not followed. It would break the symmetries of the
        problem, which keep later solves short.
        """
        problem, x, H = self._problem, self._x, self._problem.H
        slope = problem.metric.dual_norm(problem.g)
        most = problem.inexact_budget(self._maxiter)
        small = self._move_x(radius, math.inf)
        x.propose(problem.g)  # the first step spans the Cauchy point
        for _ in range(most):
            if not self._advance(True, False):
                break
            before, small = small.value, self._move_x(radius, math.inf)
            gain = x.steps * (before - small.value)
            stalled = small.multiplier > 0 and gain <= -STALL * small.value
            if stalled or x.residual <= forcing * slope:
                break
        if x.length < _INSIDE * radius:
            level = 2 * _WORTH * small.value / radius / radius
            while self._y.steps < most and self._may_fall_below(
                level, _SETTLED * H.norm
            ):
                self._advance(False, True)
            if self.curvature < level:
                self._move_x(radius, self.curvature)
        step = recover(problem, self.iterate(), radius)
        step.slope = math.hypot(step.multiplier * step.length, x.residual)
        return step

    def iterate(self) -> LiftedIterate:
        problem, half, small = self._problem, self._x, self._small
        w, gradient = np.zeros(problem.g.size), problem.g.copy()
        if half.size:
            add_scaled(w, half.length, half.direction)
            add_scaled(gradient, half.length, half.image)
        x, y = problem.metric.primal(w), self._y.direction
        return LiftedIterate(w, x, gradient, y, *small[2:])

    def _may_fall_below(self, level: float, slack: float) -> bool:
        """Whether λ₁ may be under `level`, and under θ by more than `slack`.

        This is an estimate: only the certificate proves.
        """
        residual, theta = self._y.residual, self.curvature
        if not residual:
            return not self._y.size
        size = self._problem.H.norm
        doubt = residual * min(_RESIDUALS, residual / (_GAP * size))  # after Temple
        fall = max(doubt, theta - self._spaces.lowest())
        return fall > max(theta - level, slack)

    def _advance(self, with_x: bool, with_y: bool) -> bool:
        """Multiply the halves that are asked for and can move, and say if one could."""
        H, x, y = self._problem.H, self._x, self._y
        paired = H.offers_block and with_x and x.residual > 0
        if (with_y or paired) and not y.size:
            y.propose(self._spaces.draw(TRACKING)[0])
        halves = [h for h, asked in ((x, with_x), (y, with_y)) if asked and h.residual]
        if paired and y.residual:
            halves = [x, y]
            products = H.pair(x.next_primal, y.next_primal)
            x.absorb(products[0])
            y.absorb(products[1])
        else:
            for half in halves:
                half.absorb(H(half.next_primal))
        if y in halves:
            values, vectors, _ = y.spectrum()
            self.curvature = float(values[0])
            y.move_to(vectors[:, 0])
            y.propose_residual(-self.curvature)
        return bool(halves)

    def _move_x(self, radius: float, theta: float) -> _Small:
        """Minimise over the span of x, beside a y of the curvature `theta`."""
        problem, x, size = self._problem, self._x, self._problem.H.norm
        multiplier = max(problem.least_multiplier, EPS * size - theta)
        value, short = 0.0, True
        if x.size:
            values, vectors, b = x.spectrum()
            lowest = float(values[0])
            floor = max(multiplier, EPS * size - lowest)
            small = solve_secular(diagonal(values, size), b, radius, floor)
            if small.short and lowest < theta and problem.needs_boundary(lowest):
                small = fill_first_axis(small, lowest, b, radius)
            u, multiplier, value, _, short = small
            x.move_to(vectors.dot(u))
            x.propose_residual(multiplier)
        inside, y_length = min(x.length / radius, 1.0), 0.0
        if short and problem.needs_boundary(theta):
            y_length = radius * math.sqrt((1 - inside) * (1 + inside))
        self._small = _Small(value, multiplier, y_length, theta, not short)
        return self._small
