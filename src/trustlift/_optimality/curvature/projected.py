"""The curvature of a large problem along its constraints, from KKT matrices."""

import math
from functools import partial

import numpy as np

from ..._linalg.blas import dot, irregular, norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.types import EPS, Array, Mask
from ..._quadratic.kkt.model import ScaledModel
from ..._quadratic.kkt.solver import KKTSolver, KKTSystem, primal_delta
from ..._quadratic.kkt.tangential import TangentialSolver
from ..._quadratic.options import StepOptions
from .. import constants as const
from ..active_constraints import ActiveConstraints
from ..active_set import whole_size
from .interface import Allowance, Curvature, CurvatureFinding


class ProjectedCurvature(Curvature):
    """If W has entries, the inertia of K is the proof. Else K is a preconditioner that
    keeps to the constraints, and the proof is the lifted subproblem's certificate.
    """

    active: ActiveConstraints

    def __init__(
        self,
        active: ActiveConstraints,
        free: Mask,
        model: ScaledModel,
        kkt: KKTSolver,
        options: StepOptions,
    ) -> None:
        self.active, self._held, self._model = active, ~free, model
        self._kkt, self._options = kkt, options
        self._tangential = TangentialSolver(options.solver, options.random, False)
        self.frame = Frame(model.n, free[: model.n], model.d)
        self._W, self._zeros = model.W.product or model.W.times, np.zeros(free.size)

    def on(self, free: Mask | None) -> "ProjectedCurvature":
        assert free is not None
        shared = self._model, self._kkt, self._options
        return ProjectedCurvature(self.active, free, *shared)

    def diagonal(self) -> Array:
        return self._model.unscaled.sizes

    def along(self, v: Array) -> float:
        z = v / self._model.d
        return dot(z, self._W(z)) * self._model.f_unit

    def whole_size(self) -> Array:
        return whole_size(self.point)

    @lazy
    def _convex(self) -> KKTSystem:
        """With about the least shift that makes it definite along the constraints."""
        attempt = partial(self._kkt.attempt, self._model, self._zeros, self._held)
        for shift in const.SHIFTS:
            if system := attempt(shift):
                return system
        raise NonFiniteError("the KKT matrix")

    def newton(self) -> tuple[Array, float]:
        model, system, n = self._model, self._convex, self._model.n
        gradient = model.gradient(model.multipliers_in(self.active.y))
        if (normal := self.active.normal_step) is not None:
            gradient[:n] += self._W(normal / model.d)
        gradient[system.inert] = 0.0
        if model.W.product:
            p = self._tangential.step(system, gradient, self._zeros[n:], True)[0][:n]
        else:
            p = system.solve(gradient, 0.0)[0][:n]
        decrease = -dot(p, gradient[:n] + 0.5 * self._W(p)) if p.any() else 0.0
        return p * model.d, abs(decrease) * model.f_unit

    def test(self, allowance: Allowance) -> CurvatureFinding:
        model, n = self._model, self._model.n
        allowed, error = self._allowed(allowance)
        certified: bool | None = True
        system = None if model.W.product else self._definite(allowed)
        if system:  # inverse iteration then estimates the least eigenvalue
            v = np.append(irregular(n) - 1, self._zeros[n:])
            for _ in range(3):
                v = system.solve(v / (norm(v) or 1.0) * ~system.inert, 0.0, True)[0]
        else:
            certified, v = self._tangential.lowest(self._preconditioner(), allowed)
        v = v[:n]
        is_vertex = np.count_nonzero(self._held) >= n and not self.active.is_degenerate
        if not v.any() or (certified and is_vertex):
            return CurvatureFinding(math.inf)
        curvature, way = dot(v, self._W(v)), v * model.d
        if certified and not model.W.product:  # unless its own direction refutes it
            certified = curvature >= -dot(allowed * v, v)
        noise = const.UNSURE * error * dot(v, v)
        return CurvatureFinding(
            curvature * model.f_unit / dot(way, way),
            bool(certified),
            (way,) * (certified is False or curvature < -noise),
            (way,) * (abs(curvature) <= noise),
        )

    def _allowed(self, allowance: Allowance) -> tuple[Array, float]:
        """The shift of each variable, and the error of W's eigenvalues."""
        model, W = self._model, self._model.W
        size = float(W.sizes.max())
        if not W.product:  # its longest row is a lower bound on its norm
            size = float((W.matrix * W.matrix).sum(axis=-1).max()) ** 0.5
        error = (4 * EPS * model.n**0.5 + W.eps * (not W.product)) * size + EPS
        unit = model.d / math.sqrt(model.f_unit)
        return allowance.in_units(unit, size + const.LEAST_NORM) + error, error

    def _definite(self, allowed: Array) -> KKTSystem | None:
        """A factor whose inertia is the proof. Slightly soft constraints prove more
        than is needed, but with less rounding.
        """
        soft, generator = self._model.softened(1e-6), self._options.random.generator
        system: KKTSystem | None = vars(self).get("_convex")
        serves = system and system.shift + primal_delta(soft) <= allowed.min()
        if system and serves and system.has_true_inertia(generator):
            return system
        shift = allowed - primal_delta(soft)
        for model in (soft, self._model):
            system = self._kkt.attempt(model, self._zeros, self._held, shift)
            if system and system.has_true_inertia(generator):
                return system
        return None

    def _preconditioner(self) -> KKTSystem:
        """W, shifted until it is definite on the face beyond the factor's error."""
        model, system = self._model, self._convex
        while not model.W.product and (shift := float(system.shift)) < 1:
            if system.has_true_inertia(self._options.random.generator):
                break
            least = max(10 * shift, 1e-8)
            system = self._kkt.convex(model, self._zeros, self._held, least)
        return system
