"""The curvature of a large problem, from products."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._engines.interface import Step, Subproblem
from ..._engines.warm_start import WarmStart
from ..._linalg.blas import dot, irregular, norm
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.matrices import submatrix
from ..._linalg.operators import Operator, View
from ..._linalg.types import EPS, Array, Mask
from ..._problem.differences.intervals import moved
from ..._quadratic.box.face import Face
from ..._quadratic.box.subproblems import Subproblems
from ..._subproblem.solver import Solver
from .. import constants as const
from ..active_set import ActiveSet
from .interface import Allowance, Curvature, CurvatureFinding


class KrylovCurvature(Curvature):
    """The Newton step is a subproblem, and the test is the certificate of its y."""

    def __init__(
        self,
        active: ActiveSet,
        free: Mask | None,
        subproblems: Subproblems,
        H: Operator | None = None,
    ) -> None:
        """`H` is the Hessian of f, unless another is given."""
        self._H = H or active.point.hessian
        self.active, self._subproblems = active, subproblems
        self.frame = Frame(active.point.x.size, free, subproblems.units.unit)

    def on(self, free: Mask | None) -> "KrylovCurvature":
        return KrylovCurvature(self.active, free, self._subproblems)

    def along(self, v: Array) -> float:
        return dot(v, self._H(v))

    def diagonal(self) -> Array | float:
        unit = self.frame.units
        return self._row_size / (1.0 if unit is None else unit**2)

    def newton(self) -> tuple[Array, float]:
        point, x = self.point, self.point.x
        if not (g_norm := self._g_norm):
            return np.zeros(x.size), 0.0
        if point.objective.g_eps > EPS:  # whose rounding may hide a soft direction
            forcing = const.SINGLE_RESIDUAL
        elif self.gradient_is_rounding:
            return np.zeros(x.size), 0.5 * g_norm * (g_norm / self._row_size)
        else:
            forcing = max(const.NEWTON_RESIDUAL, min(self._rounding / g_norm, 0.1))
        step = self._solve(self._H, forcing)
        if step.hits_boundary and self._H.eps > EPS:  # perhaps by the error of H
            shift = const.UNSURE * self._H.eps * self.diagonal() + np.zeros(x.size)
            step = self._solve(View(self._H, Frame(x.size, None, None), shift), forcing)
        if not (step.hits_boundary and (beyond := np.abs(step.x) > point.reach).any()):
            return step.x, self._decrease(step)
        # The model has no minimum, as on a plateau. So no variable is followed beyond
        # its reach: the whole step is cut, or else those variables are held.
        free = ~beyond if self.frame.free is None else self.frame.free & ~beyond
        share = float((point.reach[beyond] / np.abs(step.x[beyond])).min())
        cut = share * step.x, share * self._decrease(step)
        return max(cut, self.on(free).newton(), key=lambda each: each[1])

    def _decrease(self, step: Step) -> float:
        """What negative curvature would add is left to the test of curvature."""
        return min(-step.value, abs(dot(self.point.g, step.x)))

    def _solve(self, H: Operator, forcing: float) -> Step:
        x, g = self.point.x, self.point.g
        face = Face(self._subproblems, x, H, g, self.frame.free, forcing, True)
        reach = max(face.length_of(x, 0.0), 1e3 * face.natural_radius())
        step = face.step(reach if 0 < reach < math.inf else 1.0)
        self._subproblems.release()
        return step

    def test(self, allowance: Allowance) -> CurvatureFinding:
        self._subproblems.release()
        frame, H = self.frame, self._H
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

    def is_copositive(self, signed: Mask, allowance: Allowance) -> bool:
        H, index = self._H, np.flatnonzero(signed)
        if H.matrix is not None:
            block: Any = sparse.coo_array(submatrix(H.matrix, index))
        elif index.size <= const.MAX_COUPLED:
            axes = (moved(np.zeros(H.n), i, 1.0) for i in index)
            columns = np.array([H(axis)[index] for axis in axes])
            block = sparse.coo_array(0.5 * (columns + columns.T))
        else:
            return False
        i, j, inward = index[block.row], index[block.col], self.active.inward
        positive = (i != j) & (block.data * inward[i] * inward[j] > 0)
        couplings = sparse.csr_array((block.data * positive, (i, j)), (H.n, H.n))
        rest = Operator(lambda v: H(v) - couplings @ v, H.n, H.name, H.eps)
        other = KrylovCurvature(self.active, self.frame.free, self._subproblems, rest)
        return other.test(allowance).certified

    @property
    def gradient_is_rounding(self) -> bool:
        return self._g_norm <= self._rounding

    @lazy
    def _g_norm(self) -> float:
        return norm(self.frame.gradient_in(self.point.g))

    @lazy
    def _rounding(self) -> float:
        """The gradient that the rounding of x causes. No residual can be smaller."""
        x, frame = self.point.x, self.frame
        share = const.ROUNDINGS * self.point.objective.g_eps
        rough = share * self._row_size * norm(frame.step_in(x))
        if self._g_norm > rough:
            return rough
        # That is too much if the units are poor.
        return share * norm(frame.gradient_in(self._H(x * irregular(x.size))))

    @lazy
    def _row_size(self) -> float:
        z = self._subproblems.random.generator.random(self.frame.size) - 0.5
        return norm(View(self._H, self.frame)(z)) / norm(z) if z.size else 0.0

    def _solver(self, shift: Array | None) -> Solver:
        subproblems, frame, point = self._subproblems, self.frame, self.point
        H, metric = (
            View(self._H, frame, shift),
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
        return dot(axis, self._H(axis))
