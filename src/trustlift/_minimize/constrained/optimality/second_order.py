"""What `success` means to second order: no way down along the active constraints."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._engines.warm_start import RandomSource
from ...._linalg.blas import dot, irregular, norm
from ...._linalg.types import EPS, Array, Mask
from ...._problem.point import Point
from ...._quadratic.kkt.solver import KKTSystem, primal_delta
from ...settings import Settings
from ..active_set import Solvers
from ..hessians import tangent_space
from ..step import ActiveSetStep
from .probes import lower_near

# All empirical.
_CERTIFIED = 1e-5  # negative curvature below this share of W passes
_IDLE = 1e-7  # a limit with a smaller multiplier holds nothing
_NEAR = 1e-4  # a limit this close leaves no room for curvature to gain anything
_DECOMPOSED = 200  # the largest n at which the reduced Hessian is decomposed
_BLOCKINGS = 4


class CurvatureResult(NamedTuple):
    """Directions have a length of about 1. `certified` is None if products ran out."""

    certified: bool | None
    lowest: float
    negative: tuple[Array, ...] = ()
    flat: tuple[Array, ...] = ()


def firmly_held(step: ActiveSetStep) -> Mask:
    model = step.model
    idle = _IDLE * min(np.abs(model.g).max(), 1.0) + 1e3 * EPS
    held: Mask = model.problem.fixed | (np.abs(step.multipliers) > idle)
    return held


class SecondOrder:
    """The test at one stationary point. W's eigenvalues are known to within `error`."""

    def __init__(
        self,
        step: ActiveSetStep,
        solvers: Solvers,
        random: RandomSource,
        settings: Settings,
        error: float,
    ) -> None:
        tolerance, gtol = settings.curvature_tol, settings.gtol
        self._step, self._model = step, (model := step.model)
        self._kkt, self._tangential = solvers
        self._generator = random.generator
        size = float(model.W.sizes.max())
        if not model.W.product:
            W = model.W.matrix  # its longest row is a lower bound on its norm
            size = float((W * W).sum(axis=-1).max()) ** 0.5
        self._error = (
            error
            + (4 * EPS * model.n**0.5 + model.W.eps * (not model.W.product)) * size
            + EPS
        )
        allowed = _CERTIFIED * size + 1e-9 + np.zeros(model.n)
        absolute = (
            tolerance if gtol is None or tolerance is not None else gtol**0.5 / 10
        )
        if absolute is not None:
            own = np.minimum(absolute * model.d**2 / model.f_unit, 1e3 * (size + 1))
            allowed = np.minimum(allowed, own) if tolerance is None else own
        self._allowed = allowed + self._error
        self.lowest = math.nan
        self.certified: bool | None = False

    def way_down(self, held: Mask) -> Point | None:
        """A lower point, if there is one. Limits that are not `held` may be left.

        Which of them to leave is NP-hard to decide, so those that block the best
        direction are held in their turn.
        """
        model, nothing = self._model, np.zeros(held.size)
        inward = (model.below > -_NEAR) * 1.0 - (model.above < _NEAR)
        for attempt in range(_BLOCKINGS + 1):
            finding, blocked = self._test(held), None
            self.lowest, self.certified = finding.lowest, finding.certified
            if not (finding.negative or finding.flat):
                return None
            system = self._kkt.convex(model, nothing, held)
            for v in finding.negative + finding.flat:
                flat = not any(v is each for each in finding.negative)
                v = np.concatenate([v, model.J @ v]) / np.abs(v).max() * ~held
                ways = sorted(
                    (v, -v), key=lambda way: norm(np.minimum(way * inward, 0.0))
                )
                for way in ways:
                    outward = way * inward < -1e-8
                    if blocked is None and not flat:
                        blocked = outward
                    if not outward[model.n :].any() and (
                        lower := self._probe(system, way * ~outward, flat)
                    ):
                        return lower
            if blocked is None or not blocked.any():
                return None
            held = held | (blocked if attempt < _BLOCKINGS - 1 else inward != 0)
        return None

    def _test(self, held: Mask) -> CurvatureResult:
        model = self._model
        if model.dense and not model.W.product and model.n <= _DECOMPOSED:
            return self._decomposed(held)
        nothing, n = np.zeros(held.size), model.n
        W = model.W.product or model.W.times
        certified: bool | None = True
        system = None if model.W.product else self._definite(held)
        if system:  # the inertia is the proof, and inverse iteration the estimate
            v = np.concatenate([irregular(n) - 1, nothing[n:]])
            for _ in range(3):
                v = system.solve(v / (norm(v) or 1.0) * ~system.inert, 0.0, True)[0]
        else:
            system = self._preconditioner(held)
            certified, v = self._tangential.lowest(system, self._allowed)
        v = v[:n]
        if not v.any() or (certified and np.count_nonzero(held) >= n):
            return CurvatureResult(True, math.inf)
        curvature = dot(v, W(v))
        lowest = curvature * model.f_unit / norm(v * model.d) ** 2
        if certified and not model.W.product:  # unless its own direction refutes it
            certified = curvature >= -dot(self._allowed * v, v)
        return CurvatureResult(certified, lowest, () if certified else (v,))

    def _definite(self, held: Mask) -> KKTSystem | None:
        """A factor whose inertia is the proof. Slightly soft constraints prove more
        than is needed, but with less rounding.
        """
        soft, nothing = self._model.softened(1e-6), np.zeros(held.size)
        shift = self._allowed - primal_delta(soft)
        for model in (soft, self._model):
            system = self._kkt.attempt(model, nothing, held, shift)
            if system and system.has_true_inertia(self._generator):
                return system
        return None

    def _preconditioner(self, held: Mask) -> KKTSystem:
        """W, shifted until it is definite along the rows beyond the factor's error."""
        model = self._model
        convex = partial(self._kkt.convex, model, np.zeros(held.size), held)
        system = convex()
        while not model.W.product and (shift := float(system.shift)) < 1:
            if system.has_true_inertia(self._generator):
                break
            system = convex(max(10 * shift, 1e-8))
        return system

    def _decomposed(self, held: Mask) -> CurvatureResult:
        model = self._model
        Z = np.linalg.qr(tangent_space(model, held).basis.T)[0].T
        if not len(Z):
            return CurvatureResult(True, math.inf)
        H = Z @ model.W.matrix @ Z.T
        values, vectors = np.linalg.eigh(H)
        directions = vectors.T @ Z
        plain = directions * model.d
        if values[0] > 4 * self._error:
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = plain / np.sqrt(values)[:, None]
            return CurvatureResult(
                True, float(model.f_unit / np.linalg.eigvalsh(root @ root.T)[-1])
            )
        lowest = float((values / (plain * plain).sum(axis=1)).min() * model.f_unit)
        certified = np.linalg.eigvalsh(H + (Z * self._allowed) @ Z.T)[0] >= 0
        flat = directions[np.abs(values) <= 4 * self._error]
        if len(flat) > 1:  # a product of three at 0 falls along no axis, but most mixes
            mixed = (irregular(model.n) @ flat.T) @ flat
            flat = np.vstack([mixed, flat[:1]])
        negative = directions[values < -4 * self._error][:3]
        return CurvatureResult(
            bool(certified), lowest, tuple(negative), tuple(v for v in flat if v.any())
        )

    def _probe(self, system: KKTSystem, way: Array, flat: bool) -> Point | None:
        """Go along `way` and back to the rows, for shorter and shorter distances."""
        model, p = self._model, way[: self._model.n]
        ends = np.where(way > 0, model.above, model.below) / way
        room = float(ends.min(where=np.abs(way) > 1e-8, initial=math.inf))
        if not (room > 0 and p.any()):
            return None
        distances = min(room, 0.5) * (
            0.1 ** np.arange(2) if flat else 0.3 ** np.arange(10)
        )
        # Units that shrank on the way to a flat point say nothing of what lies beyond.
        far = min(room, 0.05 / (np.abs(p) * model.d / model.horizon).max())
        for t in np.append(distances, [far] if flat and far > 1 else []):
            if lower := lower_near(self._step, system, t * p):
                return lower
        return None
