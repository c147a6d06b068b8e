"""What `success` means to second order: no way down along the active constraints."""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.blas import dot, irregular, norm
from .._linalg.matrices import compressed, unit_rows
from .._linalg.types import EPS, Array, Mask
from .looks import lower_near
from .model import Model
from .problem import Sample
from .state import State
from .step import FaceStep
from .system import System, primal_delta

# All empirical.
_CERTIFIED = 1e-5  # negative curvature below this share of W passes
_IDLE = 1e-7  # a limit with a smaller multiplier holds nothing
_NEAR = 1e-4  # a limit this close leaves no room for curvature to gain anything
_DEPENDENT = 1e-9
_DECOMPOSED = 200  # the largest n at which the reduced Hessian is decomposed
_BLOCKINGS = 4


class Finding(NamedTuple):
    """Directions have a length of about 1. `certified` is None if products ran out."""

    certified: bool | None
    lowest: float
    negative: tuple[Array, ...] = ()
    flat: tuple[Array, ...] = ()


def firmly_held(step: FaceStep) -> Mask:
    model = step.system.model
    idle = _IDLE * min(np.abs(model.g).max(), 1.0) + 1e3 * EPS
    held: Mask = model.problem.fixed | (np.abs(step.pull) > idle)
    return held


def null_space(model: Model, held: Mask) -> Array:
    """Orthonormal rows: the steps in x that move nothing which is `held`."""
    n = model.n
    free, rows = np.flatnonzero(~held[:n]), np.flatnonzero(held[n:])
    normals = unit_rows(model.J[rows][:, free], EPS)
    basis, dependent = np.eye(free.size), normals.shape[0] > free.size
    normals = compressed(normals)
    if rank := len(normals):
        Q, R = np.linalg.qr(normals.T, "complete")
        if dependent or np.abs(R.diagonal()).min() < _DEPENDENT**0.5:
            Q, values, _ = np.linalg.svd(normals.T, full_matrices=rank < free.size)
            rank = int(np.count_nonzero(values > _DEPENDENT))
        basis = Q[:, rank:].T
    whole = np.zeros((len(basis), n))
    whole[:, free] = basis
    return whole


class SecondOrder:
    """The test at one stationary point. W's eigenvalues are known to within `error`."""

    def __init__(self, step: FaceStep, state: State, error: float) -> None:
        tolerance, gtol = state.settings.curvature_tol, state.settings.gtol
        self._step, self._model = step, (model := step.system.model)
        self._systems, self._tangent = state.systems, state.tangent
        self._generator = state.hessians.noise.generator
        self._horizon = state.scale.horizon(model.sample.x)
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
            own = np.minimum(absolute * model.d**2 / model.force, 1e3 * (size + 1))
            allowed = np.minimum(allowed, own) if tolerance is None else own
        self._allowed = allowed + self._error
        self.lowest = math.nan
        self.certified: bool | None = False

    def way_down(self, held: Mask) -> Sample | None:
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
            system = self._systems.convex(model, nothing, held)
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
                        lower := self._look(system, way * ~outward, flat)
                    ):
                        return lower
            if blocked is None or not blocked.any():
                return None
            held = held | (blocked if attempt < _BLOCKINGS - 1 else inward != 0)
        return None

    def _test(self, held: Mask) -> Finding:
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
            certified, v = self._tangent.lowest(system, self._allowed)
        v = v[:n]
        if not v.any() or (certified and np.count_nonzero(held) >= n):
            return Finding(True, math.inf)
        lowest = dot(v, W(v)) * model.force / norm(v * model.d) ** 2
        return Finding(certified, lowest, () if certified else (v,))

    def _definite(self, held: Mask) -> System | None:
        """A factor whose inertia is the proof. Rows that give a little prove more than
        is needed, but with less rounding.
        """
        soft, nothing = copy.copy(self._model), np.zeros(held.size)
        soft.softness = 1e-6
        shift = self._allowed - primal_delta(soft)
        for model in (soft, self._model):
            system = self._systems.attempt(model, nothing, held, shift)
            if system and system.has_true_inertia(self._generator):
                return system
        return None

    def _preconditioner(self, held: Mask) -> System:
        """W, shifted until it is definite along the rows beyond the factor's error."""
        model = self._model
        convex = partial(self._systems.convex, model, np.zeros(held.size), held)
        system = convex()
        while not model.W.product and (shift := float(system.shift)) < 1:
            if system.has_true_inertia(self._generator):
                break
            system = convex(max(10 * shift, 1e-8))
        return system

    def _decomposed(self, held: Mask) -> Finding:
        model, Z = self._model, null_space(self._model, held)
        if not len(Z):
            return Finding(True, math.inf)
        H = Z @ model.W.matrix @ Z.T
        values, vectors = np.linalg.eigh(H)
        directions = vectors.T @ Z
        plain = directions * model.d
        if values[0] > 4 * self._error:
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = plain / np.sqrt(values)[:, None]
            return Finding(
                True, float(model.force / np.linalg.eigvalsh(root @ root.T)[-1])
            )
        lowest = float((values / (plain * plain).sum(axis=1)).min() * model.force)
        certified = np.linalg.eigvalsh(H + (Z * self._allowed) @ Z.T)[0] >= 0
        flat = directions[np.abs(values) <= 4 * self._error]
        if len(flat) > 1:  # a product of three at 0 falls along no axis, but most mixes
            mixed = (irregular(model.n) @ flat.T) @ flat
            flat = np.vstack([mixed, flat[:1]])
        negative = directions[values < -4 * self._error][:3]
        return Finding(
            bool(certified), lowest, tuple(negative), tuple(v for v in flat if v.any())
        )

    def _look(self, system: System, way: Array, flat: bool) -> Sample | None:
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
        far = min(room, 0.05 / (np.abs(p) * model.d / self._horizon).max())
        for t in np.append(distances, [far] if flat and far > 1 else []):
            if lower := lower_near(self._step, system, t * p):
                return lower
        return None
