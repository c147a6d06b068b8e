"""The quadratic model at one iterate, and the trial points that it proposes."""

import math

import numpy as np

from ..._derivatives.point import Point
from ..._engines.interface import Step
from ..._linalg.blas import dot, norm
from ..._linalg.cholesky import solve_if_definite
from ..._linalg.lazy import lazy
from ..._linalg.operators import MatrixOperator, Operator
from ..._linalg.types import Array
from ..._subproblem.when_to_factorize import SMALL_ORDER
from .bounds import Move, step_along, step_within
from .face import Face
from .radius import FIRST_CHANGE
from .subproblems import Subproblems

# All empirical.
_GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
_FORMED_FORCING = 1e-4  # where the cost lies in differencing H, not in solving
# While the face changes, no residual need be under so many times the gradient it frees.
_CHANGE, _LOOSEST_WHILE_CHANGING = 1.5, 0.7
_NEGLIGIBLE = 1e-13  # a step this short, relative to x, is solved again in full
_FARTHEST_FIRST = 100.0  # the first radius is at most this many times max(‖x‖, 1)


class Model:
    """f(x) + gᵀp + ½pᵀHp on the free variables. A rejected step reuses its work."""

    def __init__(
        self, point: Point, H: Operator, subproblems: Subproblems, gtol: float
    ) -> None:
        self.point, self.H, self.unit = point, H, subproblems.units.unit
        self._subproblems, self._gtol = subproblems, gtol
        self.relative = subproblems.units.by_size

    @lazy
    def face(self) -> Face:
        point, subproblems, units = (
            self.point,
            self._subproblems,
            self._subproblems.units,
        )
        least = _GTOL_SHARE * self._gtol / (point.g_norm or math.inf)
        slope = units.slope_of(point.projected_gradient)
        forcing = subproblems.forcing.next(slope, least)
        if (changed := subproblems.changes_of_face(point.free)) is not None and slope:
            share = units.slope_of(point.projected_gradient * changed) / slope
            forcing = max(forcing, min(_CHANGE * share, _LOOSEST_WHILE_CHANGING))
        if self.H.storage and point.objective.differenced:
            forcing = min(forcing, _FORMED_FORCING)
        forcing = max(forcing, self._finest)
        return Face(subproblems, point.x, self.H, point.g, point.free, forcing)

    @property
    def _finest(self) -> float:
        """The least relative residual that the precision of H can give."""
        return min(100 * self.H.eps, 0.01)

    def length_of(self, step: Array) -> float:
        """In the norm of the radius. Where that is M's, an estimate."""
        if metric := self._subproblems.metric:
            return norm(step) ** 2 / metric(self.point.x).dual_norm(step)
        return norm(step if self.unit is None else step / self.unit)

    @property
    def least_radius(self) -> float:
        """Where g is rounding, this lets a step along negative curvature be seen."""
        x, eps = self.point.x, self.point.objective.eps
        return math.sqrt(eps) * self.length_of(x) if x.any() else 0.0

    def first_radius(self, given: float | None) -> float:
        """From the curvature along −g; or one `given` in the user's units, restated."""
        unit, point = self.unit, self.point
        if given:
            direction = point.g if unit is None else unit * unit * point.g
            return given * (
                1.0 if unit is None else self.length_of(direction) / norm(direction)
            )
        natural = self.face.natural_radius()
        natural = natural and max(natural, self.least_radius)
        if self.relative:
            return min(natural, FIRST_CHANGE) or FIRST_CHANGE
        size = np.maximum(np.abs(point.x), point.x.size**-0.5)
        return min(natural, _FARTHEST_FIRST * self.length_of(size)) or 1.0

    def step(self, radius: float, longest: float) -> Move:
        if move := self._at_once(radius, longest):
            return move
        point, face = self.point, self.face
        box = point.objective.box
        arguments = box, point, self.H, face, self._subproblems, radius, longest
        move = step_within(*arguments)
        inside = not move.step.hits_boundary and face.forcing > self._finest
        if inside and move.step.length < _NEGLIGIBLE * self.length_of(point.x):
            # The step is lost in the rounding of x; softer directions may still move.
            face.forcing = self._finest
            move = step_within(*arguments)
        return move

    def _at_once(self, radius: float, longest: float) -> Move | None:
        """The Newton point of a small definite model, if nothing is in its way.

        The pairs' model is also the norm of its region, so the point is only scaled.
        """
        point, H, subproblems = self.point, self.H, self._subproblems
        box, slow = point.objective.box, subproblems.options.acceleration != "subspace"
        if slow or subproblems.metric or (box and not np.all(point.free)):
            return None
        p = subproblems.newton_step(H, point.g)
        if (
            (small := p is None)
            and H.n <= SMALL_ORDER
            and isinstance(H.matrix, np.ndarray)
        ):
            p = solve_if_definite(H.matrix, -point.g)
        if p is None or not (slope := dot(point.g, p)) < 0:
            return None
        length = self.length_of(p)
        t = (
            min(radius / length, longest / norm(p), 1.0)
            if 0 < length < math.inf
            else 0.0
        )
        if t < 1 and (small or not t):
            return None
        x = point.x + (p := p if t == 1 else t * p)
        if box and not box.inside(x).all():
            return None
        return Move(
            x,
            Step(p, t * (1 - t / 2) * slope, t * length, 0.0, t < 1, factorized=small),
        )

    def escape(self, direction: Array, radius: float, longest: float) -> Move:
        """Along negative curvature; or by the true Hessian, if that is formed."""
        point, subproblems = self.point, self._subproblems
        box, length = point.objective.box, self.length_of(direction)
        plain = length if subproblems.metric else norm(direction)
        t, small = min(radius / length, longest / plain), subproblems.is_small(point)
        t = min(t, 1 / np.abs(direction / point.objective.sizes.reach(point.x)).max())
        H = (
            MatrixOperator(point.formed.matrix, "the Hessian")
            if small
            else point.hessian
        )
        ray = step_along(box, point, H, t * direction, t * length)
        if not (small and point.g_norm):
            return ray
        face = Face(subproblems, point.x, H, point.g, point.free, _FORMED_FORCING, True)
        lifted = step_within(box, point, H, face, subproblems, radius, longest)
        return min(ray, lifted, key=lambda move: move.step.value)
