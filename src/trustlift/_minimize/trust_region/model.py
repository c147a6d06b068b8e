"""The quadratic model at one iterate, and the trial points that it proposes."""

import math

import numpy as np

from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.cholesky import convex_step
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from ..._problem.hessians.bfgs import DenseBFGS
from ..._problem.point import Accuracy, Point
from ..._quadratic.box.constants import DENSE_ORDER
from ..._quadratic.box.face import Face
from ..._quadratic.box.subproblems import Subproblems
from . import constants as const
from .bounds import Move, step_within
from .region import TrustRegion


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
        limits = region.radius, region.longest
        move = self._direct_move(*limits) if subproblems.direct else None
        x, step = move or step_within(point, self.H, self.face, subproblems, *limits)
        return self.point_at(x, step, accuracy), step

    def _direct_move(self, radius: float, longest: float) -> Move | None:
        """A step that needs neither the lift nor a search along the bounds."""
        point, box = self.point, self.point.problem.box
        if box is not None and not np.all(point.free):
            return None
        step = self._convex_step(radius)
        if not (step and (longest == math.inf or norm(step.x) <= longest)):
            return None
        x = point.x + step.x
        return Move(x, step) if box is None or box.inside(x).all() else None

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
        if isinstance(H, DenseBFGS):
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
