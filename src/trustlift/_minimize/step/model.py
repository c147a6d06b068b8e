"""The quadratic model at one iterate, and the trial points that it proposes."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._derivatives.secant import Guessed, Limited
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.cholesky import convex_step
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from .bounds import step_within
from .face import Face
from .region import FIRST_CHANGE, Region
from .subproblems import Subproblems

# All empirical.
_GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
_FACTORISED = 100  # up to this n, a dense model is first tried by Cholesky
_FARTHEST_FIRST = 100.0  # the first radius is at most this many times max(‖x‖, 1)
_SECANTS = Guessed, Limited


class Model:
    """f(x) + gᵀp + ½pᵀHp on the free variables. A rejected step reuses its work."""

    def __init__(self, point: Point, H: Operator, subproblems: Subproblems) -> None:
        self.point, self.H, self.units = point, H, subproblems.units
        self._subproblems = subproblems

    @lazy
    def face(self) -> Face:
        point, subproblems = self.point, self._subproblems
        least = _GTOL_SHARE * subproblems.gtol / (point.g_norm or math.inf)
        slope = self.units.slope_of(point.projected_gradient)
        forcing = subproblems.forcing.next(slope, least)
        forcing = max(forcing, min(100 * self.H.eps, 0.01))  # the precision of H
        return Face(subproblems, point.x, self.H, point.g, point.free, forcing)

    def trial(self, region: Region, careful: bool = False) -> tuple[Point, Step]:
        point, subproblems = self.point, self._subproblems
        if region.unit is not self.units.unit:
            self._restate(region)
        if not region.radius >= 0:
            region.radius = self._first_radius(region.given)
        box, radius, longest = point.objective.box, region.radius, region.longest
        if subproblems.direct and (box is None or np.all(point.free)):
            step = self._convex_step(radius)
            if step and (longest == math.inf or norm(step.x) <= longest):
                x = point.x + step.x
                if box is None or box.inside(x).all():
                    return self.point_at(x, step, careful), step
        x, step = step_within(point, self.H, self.face, subproblems, radius, longest)
        subproblems.factorized |= step.factorized
        return self.point_at(x, step, careful), step

    def point_at(self, x: Array, step: Step, careful: bool) -> Point:
        """With differences of the lowest order that would not have spoilt the step."""
        point, objective = self.point, self.point.objective
        if not objective.calls.has_gradient:
            curvature = None if self.H.matrix is None else self.H.matrix.diagonal()
            objective.values.choose_order(point.f, step.x, -step.value, curvature)
        return Point(objective, x, careful)

    def _restate(self, region: Region) -> None:
        """Carry the radius and the forcing term over to new units."""
        g = self.point.projected_gradient
        if slope := norm(g if region.unit is None else g * region.unit):
            self._subproblems.forcing.rescale(self.units.slope_of(g) / slope)
        region.restate(self.point)

    def _convex_step(self, radius: float) -> Step | None:
        """A definite model has no hard case, so a cheap one needs no lift."""
        H, g = self.H, self.point.g
        if isinstance(H, _SECANTS):  # as in a line search, its step is only shortened
            if (p := H.newton_step(g)) is None:
                return None
            length, multiplier = self.units.length_of(p), 0.0
        elif H.storage == "dense" and H.n <= _FACTORISED:
            if not (found := convex_step(H.matrix, g, self.units.unit, radius)):
                return None
            (p, length, multiplier), self._subproblems.factorized = found, True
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
            return FIRST_CHANGE
        size = np.maximum(np.abs(point.x), point.x.size**-0.5)
        if self._subproblems.metric:
            length = self._subproblems.plain_length(point.x, size)
        else:
            length = self.units.length_of(size)
        return min(self.face.natural_radius(), _FARTHEST_FIRST * length) or 1.0
