"""The curvature of a large problem, from products."""

import math
from dataclasses import replace

import numpy as np

from ..._engines.interface import Subproblem
from ..._engines.warm_start import WarmStart
from ..._linalg.blas import dot, norm
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.operators import View
from ..._linalg.types import Array, Mask
from ..._quadratic.box.face import Face
from ..._quadratic.box.subproblems import Subproblems
from ..._subproblem.solver import Solver
from .. import constants as const
from ..active_set import ActiveSet
from .interface import Allowance, Curvature, CurvatureFinding


class KrylovCurvature(Curvature):
    """The Newton step is a subproblem, and the test is the certificate of its y."""

    def __init__(
        self, active: ActiveSet, free: Mask | None, subproblems: Subproblems
    ) -> None:
        self.active, self._subproblems = active, subproblems
        self.frame = Frame(active.point.x.size, free, subproblems.units.unit)

    def on(self, free: Mask | None) -> "KrylovCurvature":
        return KrylovCurvature(self.active, free, self._subproblems)

    def along(self, v: Array) -> float:
        return dot(v, self.point.hessian(v))

    def diagonal(self) -> Array | float:
        unit = self.frame.units
        return self._row_size / (1.0 if unit is None else unit**2)

    def newton(self) -> tuple[Array, float]:
        point, x = self.point, self.point.x
        if not (g_norm := norm(self.frame.gradient_in(point.g))):
            return np.zeros(x.size), 0.0
        # No residual can be smaller than the gradient that the rounding of x causes.
        rounding = const.ROUNDINGS * point.objective.g_eps * self._row_size
        rounding *= norm(self.frame.step_in(x))
        if g_norm <= rounding:
            return np.zeros(x.size), 0.5 * g_norm * (g_norm / self._row_size)
        forcing = max(const.NEWTON_RESIDUAL, min(rounding / g_norm, 0.1))
        face = Face(
            self._subproblems, x, point.hessian, point.g, self.frame.free, forcing, True
        )
        reach = max(face.length_of(x, 0.0), 1e3 * face.natural_radius())
        step = face.step(reach if 0 < reach < math.inf else 1.0)
        self._subproblems.release()
        return step.x, -step.value

    def test(self, allowance: Allowance) -> CurvatureFinding:
        self._subproblems.release()
        frame, H = self.frame, self.point.hessian
        if not frame.size:
            return CurvatureFinding(math.inf)
        solver = self._solver(None)
        solver.prove(-math.inf)  # the few products that estimate ‖H‖
        size, noise = solver.problem.H.norm, 4 * solver.problem.H.noise
        most = allowance.relative * size if size else math.inf
        allowed, least = None, min(allowance.absolute, most)
        if frame.unit is not None and allowance.absolute < math.inf:
            allowed = allowance.in_units(frame.unit, size or 1.0)
            least = float(allowed.min())
            # The stricter, uniform bound needs no new start, if it is about as cheap.
            if float(allowed.max()) > max(
                2 * least, noise, 0.01 * solver.engine.lowest
            ):
                allowed -= least
                del solver
                solver = self._solver(allowed)
        bound = -max(min(least, 1e300), noise)
        proved, lowest = solver.prove(bound), solver.engine.lowest
        refuted = not proved and lowest <= bound
        if proved and frame.unit is None and lowest > noise:
            return CurvatureFinding(lowest)
        y = solver.hand_on().y
        assert y is not None
        v = frame.step_out(solver.problem.metric.primal(y))
        del solver, y
        if frame.unit is not None:
            curvature = dot(v, H(v))
            lowest = min(curvature / dot(v, v), self._softest_axis())
            noise *= norm(frame.step_in(v)) ** 2 / dot(v, v)
        negative = refuted or (proved and lowest < -noise)
        return CurvatureFinding(
            lowest, proved, (v,) * negative, (v,) * (abs(lowest) <= noise)
        )

    @lazy
    def _row_size(self) -> float:
        z = self._subproblems.random.generator.random(self.frame.size) - 0.5
        return (
            norm(View(self.point.hessian, self.frame)(z)) / norm(z) if z.size else 0.0
        )

    def _solver(self, shift: Array | None) -> Solver:
        subproblems, frame, point = self._subproblems, self.frame, self.point
        H, metric = (
            View(point.hessian, frame, shift),
            subproblems.metric_on(point.x, frame),
        )
        options = replace(
            subproblems.options_for(frame), acceleration="subspace", inexact=False
        )
        problem = Subproblem(H, np.broadcast_to(0.0, frame.size), metric)
        return Solver(problem, options, subproblems.random, WarmStart())

    def _softest_axis(self) -> float:
        """The curvature along the variable with the largest unit."""
        frame = self.frame
        assert frame.unit is not None
        axis = frame.extend(np.eye(1, frame.size, int(frame.unit.argmax()))[0])
        return dot(axis, self.point.hessian(axis))
