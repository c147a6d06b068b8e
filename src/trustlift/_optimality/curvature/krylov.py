"""The curvature of a large problem, from products."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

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


class Enough(NamedTuple):
    """A Newton step that gains less than `decrease` need not be known, if it is sure
    to gain less than `error` more.
    """

    decrease: float
    error: float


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

    def reach_along(self, v: Array) -> float:
        """As far as a step might. Among many variables, some are small by chance."""
        units = self._subproblems.units
        whole = units.length_of(self.point.reach) / units.length_of(v)
        return max(super().reach_along(v), const.SHORT_OF_ZERO * whole)

    def newton(self, enough: Enough | None = None) -> tuple[Array, float]:
        point, x = self.point, self.point.x
        if not (g_norm := self._g_norm):
            return np.zeros(x.size), 0.0
        if point.objective.g_eps > EPS:  # whose rounding may hide a soft direction
            forcing = const.SINGLE_RESIDUAL
        elif self.gradient_is_rounding:
            return np.zeros(x.size), 0.5 * g_norm * (g_norm / self._row_size)
        else:
            forcing = max(const.NEWTON_RESIDUAL, min(self._rounding / g_norm, 0.1))
        step = self._solve(self._H, forcing, enough)
        if step.hits_boundary and self._H.eps > EPS:  # perhaps by the error of H
            shift = const.UNSURE * self._H.eps * self.diagonal() + np.zeros(x.size)
            shifted = View(self._H, Frame(x.size, None, None), shift)
            step = self._solve(shifted, forcing, enough)
        if not (step.hits_boundary and (beyond := np.abs(step.x) > point.reach).any()):
            return step.x, self._decrease(step)
        # The model has no minimum, as on a plateau. So no variable is followed beyond
        # its reach: the whole step is cut, or else those variables are held.
        free = ~beyond if self.frame.free is None else self.frame.free & ~beyond
        share = float((point.reach[beyond] / np.abs(step.x[beyond])).min())
        cut = share * step.x, share * self._decrease(step)
        return max(cut, self.on(free).newton(enough), key=lambda each: each[1])

    def _decrease(self, step: Step) -> float:
        """What negative curvature would add is left to the test of curvature."""
        return min(-step.value, abs(dot(self.point.g, step.x)))

    def _solve(self, H: Operator, forcing: float, enough: Enough | None) -> Step:
        x, g = self.point.x, self.point.g
        residual = max(forcing, const.LOOSEST_RESIDUAL) if enough else forcing
        face = Face(self._subproblems, x, H, g, self.frame.free, residual, True)
        reach = max(face.length_of(x, 0.0), 1e3 * face.natural_radius())
        step = face.step(reach := reach if 0 < reach < math.inf else 1.0)
        while enough:
            wanted = max(forcing, self._residual_for(enough, -step.value))
            if wanted > 0.5 * residual:
                break
            del step
            step = face.step(reach, forcing=(residual := max(wanted, 0.1 * residual)))
        self._subproblems.release()
        passes = enough and -step.value <= enough.decrease and not step.hits_boundary
        if passes and face.paired and residual < const.UNSOLVED / 10:
            # That residual is in the norm of the pairs, which may hide most of g.
            left = norm(self.frame.gradient_in(H(step.x) + g))
            if left > const.UNSOLVED * self._g_norm:
                self._subproblems.forget_pairs()
                return self._solve(H, forcing, enough)
        return step

    def _residual_for(self, enough: Enough, decrease: float) -> float:
        """The relative one, for a step that gains this `decrease` so far.

        One that is going to be taken should leave far less than is `enough`. Otherwise
        a residual r hides up to ‖r‖²/2λ, where λ is the least curvature that counts as
        more than flat.
        """
        if decrease > enough.decrease:
            return const.OVERSOLVED * math.sqrt(enough.decrease / decrease)
        unsure = self._product_error or const.UNSURE * self._H.eps
        flat = self._row_size * max(const.FLAT, unsure)
        return math.sqrt(2 * flat) * math.sqrt(enough.error) / self._g_norm

    def test(self, allowance: Allowance) -> CurvatureFinding:
        self._subproblems.release()
        frame, H = self.frame, self._H
        if not frame.size:
            return CurvatureFinding(math.inf)
        solver = self._solver(None)
        solver.prove(-math.inf)  # the few products that estimate ‖H‖
        size = solver.problem.H.norm
        noise = self._product_error * size or 4 * solver.problem.H.noise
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
        """The gradient that noise or the rounding of x causes. No residual is less."""
        x, frame = self.point.x, self.frame
        share = const.ROUNDINGS * self.point.objective.g_eps
        rounding = share * self._row_size * norm(frame.step_in(x))
        if self._g_norm <= rounding:  # which is too much if the units are poor
            rounding = share * norm(frame.gradient_in(self._H(x * irregular(x.size))))
        if (noise := self._gradient_noise) is None:
            return rounding
        return max(rounding, const.UNSURE * norm(frame.gradient_in(noise)))

    @lazy
    def _sample(self) -> tuple[float, float]:
        """The size of a random product; and its relative error if the gradient is
        noisy, or else 0. Intervals are checked along one direction, which suits them
        better than others do.
        """
        z = self._subproblems.random.generator.random(self.frame.size) - 0.5
        H = View(self._H, self.frame)
        if not (z.size and (size := norm(image := H(z)))):
            return 0.0, 0.0
        noisy = self._gradient_noise is not None
        return size / norm(z), norm(image + H(-z)) / size if noisy else 0.0

    @property
    def _row_size(self) -> float:
        return self._sample[0]

    @property
    def _product_error(self) -> float:
        if self._gradient_noise is None:
            return 0.0
        return min(self._sample[1], const.MOST_NOISE)

    @property
    def _gradient_noise(self) -> Array | None:
        return self.point.problem.hessian_sources[0].gradient_noise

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
