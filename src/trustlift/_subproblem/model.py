"""One lazy quadratic model for each iterate, and what they hand on to each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._derivatives.objective import Objective
from .._engines.interface import Problem, Step
from .._engines.warm_start import Noise, WarmStart
from .._linalg.blas import norm
from .._linalg.lazy import lazy
from .._linalg.metrics import Metric, as_metric
from .._linalg.operators import Operator, is_matrix_free
from .._linalg.types import EPS, Array
from .options import Options
from .solver import Solver

# All empirical.
_LOOSEST = 0.2  # the largest relative residual of an inexact step
_GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
_NEGLIGIBLE = 1e-13  # a step this short, relative to x, is solved again in full
_FLAT = 10.0  # a step is flat if f falls by less than this many gtol per unit length
_FLAT_STEPS = 100  # so many flat steps are taken before settling is tried


def metric_source(M: Any, Minv: Any, n: int) -> Callable[[Array], Metric]:
    """The metric as a function of x. A fixed one is checked, and factorised, once."""
    if callable(Minv) and not is_matrix_free(Minv):
        return lambda x: as_metric(M, Minv(x.copy()), n)
    metric = as_metric(M, Minv, n)
    return lambda x: metric


@dataclass
class Chain:
    """What the models of one run share. `gtol` keeps steps from over-solving."""

    objective: Objective
    metric: Callable[[Array], Metric]
    options: Options
    noise: Noise
    warm: bool = True
    gtol: float = 0.0
    flat_steps: int = field(default=0, init=False)
    _latest: Solver | None = field(default=None, init=False)
    _latest_gradient: float = field(default=0.0, init=False)
    _largest_gradient: float = field(default=0.0, init=False)

    def solver(self, x: Array, g: Array, H: Operator) -> Solver:
        """A solver for the next subproblem, warm-started by the y of the last."""
        warm = self._latest.hand_on() if self._latest else WarmStart()
        warm, self._latest = warm if self.warm else warm._replace(y=None), None
        problem = Problem(H, g, self.metric(x))
        self._latest = Solver(problem, self.options, self.noise, warm)
        return self._latest

    def forcing(self, g_norm: float) -> float:
        """The relative residual of the inexact steps at the next iterate.

        Eisenstat and Walker's second choice (1996) is tight only while the gradient
        is falling fast. Where it has risen, the aim is set by its earlier size, or the
        step would only undo the rise. The fourth root tightens it in any case.
        """
        if g_norm == 0:
            return _LOOSEST
        self._largest_gradient = max(self._largest_gradient, g_norm)
        progress = g_norm / (self._latest_gradient or g_norm)
        self._latest_gradient = g_norm
        forcing = min(0.9 * progress * progress, _LOOSEST / max(progress, 1.0))
        forcing = min(forcing, (g_norm / self._largest_gradient) ** 0.25)
        return min(_LOOSEST, max(forcing, _GTOL_SHARE * self.gtol / g_norm, EPS))


class Model:
    """f(x) + gᵀp + ½pᵀHp. Nothing is evaluated before it is needed, or twice."""

    def __init__(self, chain: Chain, x: Array) -> None:
        self.chain = chain
        self.x = x

    @lazy
    def f(self) -> float:
        return self.chain.objective.value(self.x)

    @lazy
    def g(self) -> Array:
        return self.chain.objective.gradient(self.x)

    @lazy
    def g_norm(self) -> float:
        return norm(self.g)

    @lazy
    def H(self) -> Operator:
        return self.chain.objective.hessian(self.x, self.g)

    @lazy
    def solver(self) -> Solver:
        return self.chain.solver(self.x, self.g, self.H)

    @lazy
    def forcing(self) -> float:
        return self.chain.forcing(self.g_norm)

    def step(self, radius: float) -> Step:
        chain = self.chain
        if not chain.options.inexact:
            return self.solver.solve(radius)
        step = self.solver.solve_inexactly(radius, self.forcing)
        if not step.hits_boundary and step.length < _NEGLIGIBLE * norm(self.x):
            # The step is lost in the rounding of x; softer directions may still move.
            step = self.solver.solve_inexactly(radius, _NEGLIGIBLE)
        flat = -step.value < _FLAT * chain.gtol * step.length
        if flat and self.solver.problem.metric.euclidean:
            chain.flat_steps += 1
            if chain.flat_steps > _FLAT_STEPS and self.g_norm >= chain.gtol:
                return self._settle(step)
        return step

    def _settle(self, step: Step) -> Step:
        """Prefer a much shorter step if the model says that it meets `gtol`.

        Along a flat, curved valley every exact step climbs the wall, and ‖g‖ stays
        large although the floor beside it is stationary.
        """
        short = self.solver.solve_inexactly(step.length / 32, self.forcing)
        if short.multiplier * short.length >= self.chain.gtol:  # ‖g + Hp‖ = λ‖p‖
            return step
        short.hits_boundary = False
        return short
