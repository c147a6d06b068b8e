"""The quadratic model at one iterate, and the trial points that it proposes."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.cholesky import convex_step
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from ..._problem.hessians.bfgs import DenseBFGS, damped
from ..._problem.hessians.limited_bfgs import LimitedBFGS
from ..._problem.point import Accuracy, Point
from ..._quadratic.box.constants import DENSE_ORDER
from ..._quadratic.box.face import Face
from ..._quadratic.box.subproblems import Subproblems
from . import constants as const
from .bounds import step_within
from .region import TrustRegion


class LimitedMemoryModel(Operator):
    """The BFGS matrix of the latest `pairs`; before any, `first()` times I."""

    def __init__(
        self, pairs: LimitedBFGS, n: int, unit: Array | None, first: Callable[[], float]
    ) -> None:
        self._pairs, self._frame = pairs, (frame := Frame(n, None, unit))

        @cache
        def product() -> Callable[[Array], Array]:
            if matrix := pairs.matrix(frame):
                return matrix.times
            return partial(np.multiply, first() / (1.0 if unit is None else unit**2))

        super().__init__(lambda v: product()(v), n, "the L-BFGS model")

    def newton_step(self, g: Array) -> Array | None:
        """−H⁻¹g, once there is a pair."""
        inverse, frame = self._pairs.inverse(self._frame, latest=True), self._frame
        return -frame.step_out(inverse(frame.gradient_in(g))) if inverse else None

    def update(self, s: Array, y: Array) -> None:
        """Add a pair for the next such matrix."""
        self._pairs.add(s, y if dot(s, y) > 0 else damped(s, y, self(s)))


class Model:
    """f(x) + gᵀp + ½pᵀHp on the free variables. A rejected step reuses its work."""

    def __init__(self, point: Point, H: Operator, subproblems: Subproblems) -> None:
        self.point, self.H, self.units = point, H, subproblems.units
        self._subproblems = subproblems

    @lazy
    def face(self) -> Face:
        point, subproblems = self.point, self._subproblems
        least = const.GTOL_SHARE * subproblems.gtol / (point.g_norm or math.inf)
        slope = self.units.slope_of(point.projected_gradient)
        forcing = subproblems.forcing.next(slope, least)
        floor = min(const.FORCING_PER_EPS * self.H.eps, const.MAX_FORCING_FLOOR)
        forcing = max(forcing, floor)
        return Face(subproblems, point.x, self.H, point.g, point.free, forcing)

    def trial(
        self, region: TrustRegion, accuracy: Accuracy = Accuracy.ADAPTIVE
    ) -> tuple[Point, Step]:
        point, subproblems = self.point, self._subproblems
        if region.unit is not self.units.unit:
            self._restate(region)
        if not region.radius >= 0:
            region.open(self._first_radius(region.given))
        box, radius, longest = point.problem.box, region.radius, region.longest
        if subproblems.direct and (box is None or np.all(point.free)):
            step = self._convex_step(radius)
            if step and (longest == math.inf or norm(step.x) <= longest):
                x = point.x + step.x
                if box is None or box.inside(x).all():
                    return self.point_at(x, step, accuracy), step
        x, step = step_within(point, self.H, self.face, subproblems, radius, longest)
        return self.point_at(x, step, accuracy), step

    def point_at(self, x: Array, step: Step, accuracy: Accuracy) -> Point:
        """With differences of the lowest order that would not have spoilt the step."""
        point, problem = self.point, self.point.problem
        if not problem.has_gradients:
            curvature = None if self.H.matrix is None else self.H.matrix.diagonal()
            problem.differences.choose_order(
                point, x[:0], step.x, -step.value, curvature
            )
        return Point(problem, x, accuracy)

    def _restate(self, region: TrustRegion) -> None:
        """Carry the radius and the forcing term over to new units."""
        g = self.point.projected_gradient
        if slope := norm(g if region.unit is None else g * region.unit):
            self._subproblems.forcing.rescale(self.units.slope_of(g) / slope)
        region.restate(self.point)

    def _convex_step(self, radius: float) -> Step | None:
        """A definite model has no hard case, so a cheap one needs no lift."""
        H, g = self.H, self.point.g
        if isinstance(H, DenseBFGS | LimitedMemoryModel):
            # As in a line search, its step is only shortened.
            if (p := H.newton_step(g)) is None:
                return None
            length, multiplier = self.units.length_of(p), 0.0
        elif H.storage == "dense" and H.n <= DENSE_ORDER:
            if not (found := convex_step(H.matrix, g, self.units.unit, radius)):
                return None
            p, length, multiplier = found
            self._subproblems.note_factorization()
        else:
            return None
        if not ((slope := dot(g, p)) < 0 < length < math.inf):
            return None
        t, curvature = radius / length, -slope - multiplier * length * length
        if t >= 1:
            return Step(p, slope + 0.5 * curvature, length, multiplier, multiplier > 0)
        return Step(t * p, t * (slope + 0.5 * t * curvature), radius, multiplier, True)

    def _first_radius(self, given: float | None) -> float:
        """From the curvature along −g; or one `given` in the user's units, restated."""
        point, unit = self.point, self.units.unit
        if given:
            if unit is None or not point.g.any():
                return given
            return given * norm(unit * point.g) / norm(unit * unit * point.g)
        if self.units.by_size:
            return const.FIRST_RADIUS
        size = np.maximum(np.abs(point.x), point.x.size**-0.5)
        if self._subproblems.metric:
            length = self._subproblems.plain_length(point.x, size)
        else:
            length = self.units.length_of(size)
        return min(self.face.natural_radius(), const.MAX_FIRST_RADIUS * length) or 1.0
