"""The lifted subproblem along the constraints.

The factor of K is a norm on the steps that keep the linearised constraints. In that
norm the subproblem is the usual one, so any engine solves it, from products with W.
"""

import math
from dataclasses import replace

import numpy as np

from ..._engines.interface import Subproblem
from ..._engines.warm_start import RandomSource, WarmStart
from ..._linalg.blas import dot, norm
from ..._linalg.metrics import Metric
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array
from ..._subproblem.forcing import Forcing
from ..._subproblem.options import Options
from ..._subproblem.solver import Solver
from . import constants as const
from .solver import KKTSystem


class _NullSpaceMetric(Metric):
    """√(pᵀGp) on the null space of the constraints.

    A dual vector counts only up to their normals. Those are removed in place, or they
    would grow until they swamp it (Gould, Hribar and Nocedal, 2001).
    """

    euclidean = explicit = False

    def __init__(self, system: KKTSystem) -> None:
        self._system = system

    def primal(self, w: Array) -> Array:
        system, model = self._system, self._system.model
        first = size = norm(w)
        for _ in range(2):
            p, y = system.solve(-w, 0.0, quick=True)
            w[: model.n] -= model.JT @ y
            w[model.n :] += y
            w[system.inert] = 0.0
            before, size = size, norm(w)
            if size <= const.FULL_RESIDUAL * first:
                w[:] = p[:] = 0.0
            if not 0 < size < const.REPROJECTION * before:
                break
        return p

    def length(self, w: Array, x: Array) -> float:
        return math.sqrt(max(dot(w, x), 0.0))

    def whiten(self, gaussian: Array) -> tuple[Array, float]:
        """G is at most n times its diagonal, and exactly that if it has no more."""
        system, model = self._system, self._system.model
        diagonal = system.barrier.copy()
        plain = model.unscaled.matrix.ndim == 1 and model.unscaled.V is None
        own = model.W.matrix if model.W.matrix.ndim == 1 else model.W.matrix.diagonal()
        diagonal[: model.n] += (own if plain else model.W.sizes) + system.shift
        deviation = EPS**0.5 if model.W.inverse else 1.0 if plain else model.n**-0.5
        return gaussian * np.sqrt(diagonal), deviation


class TangentialSolver:
    """Solves the subproblems of one run, and carries y and the radius between them."""

    def __init__(self, options: Options, random: RandomSource, warm: bool) -> None:
        self._options, self._random, self._warm = options, random, warm
        self._start, self._forcing = WarmStart(), Forcing()
        self._squared_radius = math.nan  # which is a change of f
        self._used: tuple[float, bool] | None = None

    def step(
        self, system: KKTSystem, gradient: Array, residual: Array, precise: bool
    ) -> tuple[Array, Array, bool]:
        """As `KKTSystem.solve`, but for the true W, and within the radius.

        Also says whether the step is Newton's.
        """
        model, self._used, is_newton = system.model, None, True
        H = _hessian(system, 0.0)
        normal, _ = system.solve(np.zeros(gradient.size), residual)
        g, metric = gradient + H(normal), _NullSpaceMetric(system)
        plain = -metric.primal(g)
        least = metric.length(g, -plain)
        if math.isnan(self._squared_radius):
            self._squared_radius = const.FIRST_SQUARED_RADIUS * model.f_unit
        shortest = const.MIN_RADIUS * least if model.W.product else least
        radius = max(math.sqrt(self._squared_radius / model.f_unit), shortest)
        tangential = plain
        if least > 4 * EPS:
            options = self._options
            forcing = self._forcing.next(
                least * math.sqrt(model.f_unit), const.MIN_RESIDUAL / least
            )
            if precise:  # as in the verdict without constraints
                forcing = min(
                    forcing, max(const.PRECISE_FORCING, const.MIN_RESIDUAL / least)
                )
                options = replace(options, acceleration="subspace")
            solver = Solver(
                Subproblem(H, g, metric), options, self._random, self._start
            )
            step = (
                solver.solve_inexactly(radius, forcing)
                if options.inexact
                else solver.solve(radius)
            )
            tangential, is_newton = step.x, not step.hits_boundary
            self._used = step.length**2 * model.f_unit, step.hits_boundary
            self._start = solver.hand_on() if self._warm else WarmStart()
            if g.size > const.MAX_REORTHOGONALISED:
                self._start = self._start._replace(lost_orthogonality=False)
        p = normal + tangential
        return p, system.solve(gradient + H(p), 0.0)[1], is_newton

    def admits(self, length: float, fits: bool) -> bool:
        """Whether the latest step may replace a shifted one, if it `fits` the limits.

        If not, the radius shrinks, or the steps to come would be refused as well.
        """
        if fits and length < const.MAX_LIFTED_STEP:
            return True
        self.follow(1 / max(length, const.MAX_LIFTED_STEP), True)
        return False

    def reset_radius(self) -> None:
        self._squared_radius = math.nan

    def follow(self, share: float, refused: bool) -> None:
        """The search took this `share` of the latest step."""
        if self._used:
            squared, on_boundary = self._used
            if refused:
                self._squared_radius = squared * max(share, const.MIN_CUT) ** 2
            elif on_boundary and share > 0.5:
                self._squared_radius = squared * const.SQUARED_RADIUS_GROWTH
        self._used = None

    def lowest(self, system: KKTSystem, allowed: Array) -> tuple[bool | None, Array]:
        """Whether W + diag(`allowed`) ⪰ 0 along the constraints; its lowest direction.

        The answer is None if the products ran out.
        """
        H, metric = _hessian(system, allowed), _NullSpaceMetric(system)
        options = replace(self._options, acceleration="subspace", inexact=False)
        problem = Subproblem(H, np.zeros(H.n), metric)
        solver = Solver(problem, options, self._random, WarmStart())
        if not metric.dual_norm(start := self._random.generator.standard_normal(H.n)):
            return True, np.zeros(H.n)
        solver.prove(-math.inf)  # the few products that estimate ‖H‖
        proved = solver.prove(bound := -4 * H.noise)
        y = solver.hand_on().y
        known = proved or solver.engine.lowest <= bound
        return proved if known else None, metric.primal(
            start if y is None else y.copy()
        )


def _hessian(system: KKTSystem, shift: Array | float) -> Operator:
    W, n = system.model.W, system.model.n
    times, diagonal = W.product or W.times, system.barrier.copy()
    diagonal[:n] += shift

    def product(p: Array) -> Array:
        image = diagonal * p
        image[:n] += times(p[:n])
        return image

    name = "the Hessian of the Lagrangian"
    return Operator(product, diagonal.size, name, max(W.eps, EPS))
