"""The lifted subproblem on one face, as a source of steps in the user's variables."""

import math

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.metrics import NotDefiniteError
from ..._linalg.operators import Operator
from ..._linalg.types import Array, Mask
from .subproblems import Subproblems


class Face:
    """Keeps its products from radius to radius. `forcing` is the relative residual.

    Radii are in the units, or in the user's M. Where curvature pairs precondition the
    subproblem, its ball is theirs, and is sized so that the step fits the radius.
    """

    def __init__(
        self,
        subproblems: Subproblems,
        x: Array,
        H: Operator,
        g: Array,
        free: Mask | None,
        forcing: float,
        exact: bool = False,
    ) -> None:
        self._subproblems, self._arguments = subproblems, (x, H, g, free, exact)
        self.free, self.forcing = free, forcing
        try:
            self._open()
        except NotDefiniteError:
            if subproblems.metric:
                raise
            subproblems.forget_pairs()  # rounding has spoilt them
            self._open()

    def _open(self) -> None:
        self._solver, self.frame = self._subproblems.solver(*self._arguments)
        problem, self._stretch = self._solver.problem, 1.0
        self.paired = not (problem.metric.euclidean or self._subproblems.metric)
        if self.paired:
            z = problem.metric.primal(problem.g)
            square = dot(z, problem.g)
            self._stretch = math.sqrt(square) / norm(z) if square > 0 else 1.0

    def natural_radius(self) -> float:
        """‖g‖/‖H‖ (Hamad and Hinder), from products that the step needs anyway."""
        problem = self._solver.problem
        slope = problem.metric.dual_norm(problem.g)
        size = self._solver.norm_along_gradient()
        return slope / size / self._stretch if size else math.inf

    def length_of(self, step: Array, estimate: float) -> float:
        """The norm of any step; the `estimate`, where only M⁻¹ may be known."""
        if self._subproblems.metric:
            return estimate
        return norm(step if self.frame.units is None else step / self.frame.units)

    def step(
        self, radius: float, longest: float = math.inf, forcing: float | None = None
    ) -> Step:
        """Another `forcing` term holds from now on."""
        self.forcing = forcing or self.forcing
        try:
            return self._fitted(radius, longest)
        except NotDefiniteError:
            if not self.paired:
                raise
        self._subproblems.forget_pairs()  # rounding has spoilt them
        self._open()
        return self._fitted(radius, longest)

    def _fitted(self, radius: float, longest: float) -> Step:
        solver, frame, options = self._solver, self.frame, self._subproblems.options
        ball = (min(radius, longest) if frame.unit is None else radius) * self._stretch
        least = 1e-300 * norm(solver.problem.g)  # or the multiplier would overflow
        ball = max(ball, least)
        if options.inexact or self._arguments[-1]:
            step = solver.solve_inexactly(ball, self.forcing)
        else:
            step = solver.solve(ball)
        p = frame.step_out(z := step.x)
        length = norm(z) if self.paired else step.length
        excess = length / radius
        if longest < math.inf:
            excess = max(excess, (length if frame.unit is None else norm(p)) / longest)
        value, hits_boundary = step.value, step.hits_boundary
        if excess > 1 + 1e-12:
            t, slope = 1 / excess, dot(solver.problem.g, z)
            p, length, hits_boundary = t * p, t * length, True
            value = t * (slope + t * (value - slope))
        self._subproblems.note_factorization(step.factorized)
        return Step(p, value, length, step.multiplier, hits_boundary)
