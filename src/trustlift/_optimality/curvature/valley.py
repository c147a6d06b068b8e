"""The flat directions of a formed Hessian, and the way back to their floor."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import dot, irregular
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.types import Array
from ..._problem.noise import NOISE_MARGIN
from ..._problem.point import Point
from .. import constants as const
from .dense import DenseCurvature, eigh
from .interface import Curvature, CurvatureFinding


class Walls(NamedTuple):
    """Some eigenvectors of H, in its frame, with positive `curvatures`."""

    H: DenseCurvature
    vectors: Array
    curvatures: Array

    @quiet
    def newton_step(self) -> Array:
        """Along the walls alone. A step along a floor that curves would leave it."""
        slopes = self.H.frame.gradient_in(self.H.active.g) @ self.vectors
        return -self.H.frame.step_out(self.vectors @ (slopes / self.curvatures))

    @quiet
    def descend(self, other: Point, level: float) -> Point:
        """Newton steps from another point to the floor. They go on while f is above
        `level`, and they promise half of the way to it.
        """
        H, active = self.H, self.H.active
        for _ in range(const.FLOOR_STEPS * bool(self.vectors.size)):
            if not level < (value := active.value(other)) < math.inf:
                break
            try:
                slopes = H.slopes_at(other.refined()) @ self.vectors
            except NonFiniteError:
                break
            if not dot(slopes, z := slopes / self.curvatures) > value - level:
                break
            lower = active.at(other.x - H.frame.step_out(self.vectors @ z))
            if not active.value(lower) < value:
                break
            other = lower
        return other


class Valley:
    """A variable is *idle* if f cannot show its own curvature, as on a plateau. The
    eigenvectors of the others span the *floor* if they are flat, or else the *walls*.
    """

    @quiet
    def __init__(self, H: DenseCurvature) -> None:
        self._frame, self._reach = H.frame, H.reach
        diagonal = np.abs(H.scaled.diagonal())
        idle = diagonal * self._reach**2 < NOISE_MARGIN * H.active.rounding
        idle |= diagonal <= H.error
        axes, values, vectors = np.eye(idle.size), H.values, H.vectors
        if idle.any():
            values, part = eigh(H.scaled[np.ix_(~idle, ~idle)])
            vectors = axes[:, ~idle] @ part
        flat = np.abs(values) <= H.margin(H.error @ vectors**2)
        self.idle = H.frame.extend(idle.astype(np.float64)) > 0
        self._idle, self._floor = axes[:, idle], vectors[:, flat]
        self.walls = Walls(H, vectors[:, ~flat], np.abs(values[~flat]))
        self._lowest = H.vectors[:, : int(idle.any() and H.values[0] < 0)]

    @quiet
    def directions(self) -> list[Array]:
        """Mixtures come first: a product of three variables falls along no axis."""
        found: list[Array] = []
        every = np.column_stack([self._floor, self._idle])
        for parts in (self._floor, every)[: 1 + bool(self._idle.size)]:
            if parts.size:
                shares = np.abs(parts.T / self._reach).max(axis=1)
                found.append(parts @ (irregular(shares.size) / shares))
        if every.shape[1] > 1:
            found += [
                *self._lowest.T,
                *self._floor.T[: const.DIRECTIONS],
                *self._idle.T[: const.DIRECTIONS],
            ]
        return [self._frame.step_out(each) for each in found]

    @quiet
    def parts(self, v: Array) -> list[Array]:
        """v without its parts along the walls; and each idle variable's part of it."""
        z, frame = self._frame.step_in(v), self._frame
        idle, flat = z * self._idle.T[: const.DIRECTIONS], z
        if self.walls.vectors.size:
            flat = self._floor @ (z @ self._floor) + idle.sum(axis=0)
        return [frame.step_out(each) for each in (flat, *idle)]


def valley_of(H: Curvature) -> Valley | None:
    """None unless the Hessian is formed, and less than definite."""
    return Valley(H) if isinstance(H, DenseCurvature) and not H.definite else None


def with_flat_directions(
    H: Curvature, finding: CurvatureFinding, valley: Valley | None = None
) -> CurvatureFinding:
    """With all of them, if the Hessian is formed. Its `valley` may be known."""
    if valley := valley or valley_of(H):
        return finding._replace(uncertain=tuple(valley.directions()))
    return finding
