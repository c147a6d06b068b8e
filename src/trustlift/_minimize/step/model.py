"""The quadratic model at one iterate, and the trial points that it proposes."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.cholesky import convex_step
from ..._linalg.lazy import lazy
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from .bounds import Move, step_within
from .face import Face
from .radius import FIRST_CHANGE
from .subproblems import Subproblems

# All empirical.
_GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
_FORMED_FORCING = 1e-4  # where the cost lies in differencing H, not in solving
_FACTORISED = 100  # up to this n, a dense model is first tried by Cholesky
_FARTHEST_FIRST = 100.0  # the first radius is at most this many times max(‖x‖, 1)


class Model:
    """f(x) + gᵀp + ½pᵀHp on the free variables. A rejected step reuses its work."""

    def __init__(
        self, point: Point, H: Operator, subproblems: Subproblems, gtol: float | None
    ) -> None:
        self.point, self.H, self.units = point, H, subproblems.units
        self._subproblems, self._gtol = subproblems, gtol or 0.0

    @lazy
    def face(self) -> Face:
        point, subproblems, units = self.point, self._subproblems, self.units
        least = _GTOL_SHARE * self._gtol / (point.g_norm or math.inf)
        slope = units.slope_of(point.projected_gradient)
        forcing = subproblems.forcing.next(slope, least)
        if self.H.storage and point.objective.differenced:
            forcing = min(forcing, _FORMED_FORCING)
        forcing = max(forcing, min(100 * self.H.eps, 0.01))  # the precision of H
        return Face(subproblems, point.x, self.H, point.g, point.free, forcing)

    def first_radius(self, given: float | None) -> float:
        """From the curvature along −g; or one `given` in the user's units, restated."""
        point, unit = self.point, self.units.unit
        if given:
            if unit is None or not point.g.any():
                return given
            return given * norm(unit * point.g) / norm(unit * unit * point.g)
        # Where g is rounding, this lets a step along negative curvature be seen.
        least = math.sqrt(point.objective.eps) * self._length_of(point.x)
        natural = self.face.natural_radius()
        natural = natural and max(natural, least)
        if self.units.by_size:
            return min(natural, FIRST_CHANGE) or FIRST_CHANGE
        size = np.maximum(np.abs(point.x), point.x.size**-0.5)
        return min(natural, _FARTHEST_FIRST * self._length_of(size)) or 1.0

    def step(self, radius: float, longest: float) -> Move:
        """Within `radius` in the units, and `longest` in the user's own."""
        point, subproblems = self.point, self._subproblems
        box = point.objective.box
        if subproblems.direct and (box is None or np.all(point.free)):
            step = self._convex_step(radius)
            if step and (longest == math.inf or norm(step.x) <= longest):
                x = point.x + step.x
                if box is None or box.inside(x).all():
                    return Move(x, step)
        return step_within(box, point, self.H, self.face, subproblems, radius, longest)

    def _convex_step(self, radius: float) -> Step | None:
        """A definite model has no hard case, so a cheap one needs no lift."""
        H, g, unit = self.H, self.point.g, self.units.unit
        if small := H.storage == "dense" and H.n <= _FACTORISED:
            found = convex_step(H.matrix, g, unit, radius)
            if found is None:
                return None
            p, length, multiplier = found
        else:
            # The pairs' model is also the norm of its region, so its step is scaled.
            if (newton := self._subproblems.newton_step(H, g)) is None:
                return None
            p, length, multiplier = newton, self.units.length_of(newton), 0.0
        if not ((slope := dot(g, p)) < 0 < length < math.inf):
            return None
        t, curvature = radius / length, -slope - multiplier * length * length
        if t >= 1:
            value = slope + 0.5 * curvature
            return Step(p, value, length, multiplier, multiplier > 0, factorized=small)
        value = t * (slope + 0.5 * t * curvature)
        return Step(t * p, value, radius, multiplier, True, factorized=small)

    def _length_of(self, step: Array) -> float:
        if self._subproblems.metric:
            return self._subproblems.plain_length(self.point.x, step)
        return self.units.length_of(step)
