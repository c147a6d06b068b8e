"""Run Algorithm 1: its start, its step size, and when to look at an iterate."""

import math
from collections.abc import Iterator

import numpy as np

from ..._linalg.blas import add_scaled, dot
from ..._linalg.lanczos import Lanczos
from ..._linalg.types import Array, EqualityMethod
from ..cauchy import at_least_cauchy
from ..certificate import fit
from ..interface import Step, Subproblem
from .algorithm_1 import LiftedPoint, Quadratic, projected_gradient
from .lifted import LiftedEstimate, LiftedIterate, recover

# All empirical.
_NORM_STEPS = 10  # Lanczos steps to estimate ‖H‖
_TEST_EVERY = 4  # iterations between stopping tests
_SETTLED = 0.02  # the eigen-residual of y that ends an inexact solve, over ‖H‖
_LOOSE = 0.03  # the share of q that an inexact step on the boundary may miss
_INEXACT_STEPS = 2000  # the most iterations of an inexact step


def estimate_norm(space: Lanczos, tau: float = 0.0) -> float:
    """‖H − τI‖ from a few Ritz values. They fall short of it, so add a little."""
    space.grow(_NORM_STEPS)
    top = space.tridiagonal().eigenvalue(space.size - 1)
    return max(top - tau, tau - space.lowest()) + 0.1 * space.beta[-1]


def safe_step(f: Quadratic, norm: float) -> float:
    """η = 1/‖H‖, kept finite where H is zero or negligible beside g."""
    scale = max(norm, 1e-3 * f.metric.dual_norm(f.g), f.H.noise)
    return 1 / scale if scale else 1.0


class Plain:
    """The `Iteration` of the paper. y starts where `space` does, which gives ‖H‖."""

    def __init__(
        self,
        problem: Subproblem,
        space: Lanczos,
        equality_method: EqualityMethod,
        maxiter: int,
    ) -> None:
        self._problem, self._maxiter = problem, maxiter
        self._sphere = problem.equality and equality_method == "pge2"
        self._tau = self._shift(space) if problem.equality and not self._sphere else 0.0
        self._norm = estimate_norm(space, self._tau)
        self._latest: LiftedIterate | None = None
        self.y: Array = space.start.copy()
        problem.metric.normalize(self.y)
        self.curvature = self._y_residual = math.inf

    def _shift(self, space: Lanczos) -> float:
        """A τ ≥ λ₁, which makes the sphere a ball problem (the paper's section 4.3)."""
        H = self._problem.H
        if H.matrix is not None and self._problem.metric.euclidean:
            return float(H.matrix.diagonal().mean())
        space.grow(_NORM_STEPS)
        return float(np.mean(space.alpha[:_NORM_STEPS]))

    def estimates(
        self, radius: float, tol: float, every: bool
    ) -> Iterator[LiftedEstimate]:
        problem = self._problem
        for nit in self._run(radius, self._maxiter, 1 if every else _TEST_EVERY):
            z = self.iterate()
            step, own = recover(problem, z, radius), fit(problem, *z[:3])
            estimate = LiftedEstimate(
                step.value, step.multiplier, step.length, own, nit
            )
            del z, step  # the iteration needs their memory
            yield estimate

    def iterate(self) -> LiftedIterate:
        assert self._latest is not None
        return self._latest

    def truncate(self, radius: float, forcing: float) -> Step:
        """Iterate until x meets a forcing tolerance and the direction of y settles.

        Where y settles on positive curvature it can only shrink, so it is set to zero,
        and x goes on alone at half the cost. A warm y gets there at once.
        """
        problem, maxiter = self._problem, min(self._maxiter, _INEXACT_STEPS)
        residual, close = forcing * problem.metric.dual_norm(problem.g), False
        for rows in (2, 1):
            for nit in self._run(radius, maxiter, _TEST_EVERY, rows):
                if self._y_residual <= _SETTLED * self._norm:
                    close = self._is_close(radius, residual)
                    if close or (rows == 2 and self.curvature >= 0 and nit < maxiter):
                        break
            else:
                break
            if close:
                break
        step = at_least_cauchy(
            problem, recover(problem, self.iterate(), radius), radius
        )
        step.slope = step.multiplier * step.length  # the residual is not known
        return step

    def _is_close(self, radius: float, residual: float) -> bool:
        step = recover(self._problem, z := self.iterate(), radius)
        goal = max(residual, _LOOSE * abs(step.value) / radius * step.hits_boundary)
        rest = z.gradient + step.multiplier * z.w
        return step.value < 0 and self._problem.metric.dual_norm(rest) <= goal

    def _run(
        self, radius: float, maxiter: int, every: int, rows: int = 2
    ) -> Iterator[int]:
        """The number of each iterate that has been made the latest."""
        for nit, z in enumerate(self._points(radius, rows)):
            if nit % every == 0 or nit == maxiter:
                self._latest = self._at_true_scale(z, radius)
                yield nit
                if nit == maxiter:
                    return
                self._latest = None
        self._latest = self._at_true_scale(z, radius)  # the gradient step vanished
        if nit % every:
            yield nit

    def _points(self, radius: float, rows: int) -> Iterator[LiftedPoint]:
        problem = self._problem
        f = Quadratic(
            problem.H, problem.g / radius, problem.metric, self._sphere, self._tau
        )
        z = np.zeros((rows, problem.g.size))
        z[1:] = 0.5 * self.y
        if self._latest is not None:
            z[0], self._latest = self._latest.w / radius, None
            if self.curvature < self._tau:  # in the hard case y takes what x leaves
                room = 1 - min(problem.metric.dual_norm(z[0]), 1.0) ** 2
                z[1:] *= 2 * math.sqrt(room) if room > 0.01 else 1.0
        return projected_gradient(f, f.start(z), safe_step(f, self._norm))

    def _at_true_scale(self, z: LiftedPoint, radius: float) -> LiftedIterate:
        metric, tau = self._problem.metric, self._tau
        y_length = metric.length(z.dual[1], z.primal[1]) if len(z.dual) == 2 else 0.0
        self._y_residual = 0.0
        if y_length > 1e-150:  # below this, y keeps its last direction
            self.y, Hy = z.dual[1] / y_length, z.gradient[1] / y_length
            self.curvature = dot(Hy, z.primal[1]) / y_length + tau
            add_scaled(Hy, tau - self.curvature, self.y)
            self._y_residual = metric.dual_norm(Hy)
            del Hy
        w = radius * z.dual[0]
        x = w if metric.euclidean else radius * z.primal[0]
        gradient = radius * z.gradient[0]
        add_scaled(gradient, tau, w)
        return LiftedIterate(
            w, x, gradient, self.y, radius * y_length, self.curvature, z.length == 1
        )
