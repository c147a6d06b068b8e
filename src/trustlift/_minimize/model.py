"""The quadratic model at one iterate, and the trial points that it proposes."""

import math

import numpy as np

from .._derivatives.point import Point
from .._linalg.blas import norm
from .._linalg.lazy import lazy
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import Array
from .face import Face
from .memory import Memory
from .steps import Move, step_along, step_within

# All empirical.
_GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
_FORMED_FORCING = 1e-4  # where the cost lies in differencing H, not in solving
# While the face changes, no residual need be under so many times the gradient it frees.
_CHANGE, _LOOSEST_WHILE_CHANGING = 1.5, 0.7
_NEGLIGIBLE = 1e-13  # a step this short, relative to x, is solved again in full
_FIRST_CHANGE = 0.5  # in units of size, so that the first step changes no sign
_FARTHEST_FIRST = 100.0  # the first radius is at most this many times max(‖x‖, 1)


class Model:
    """f(x) + gᵀp + ½pᵀHp on the free variables. A rejected step reuses its work."""

    def __init__(self, point: Point, memory: Memory, gtol: float | None) -> None:
        self.point, self._memory, self._gtol = point, memory, gtol or 0.0

    def at(self, point: Point) -> "Model":
        return Model(point, self._memory, self._gtol)

    @lazy
    def g_norm(self) -> float:
        """Of the projected gradient."""
        return norm(self.point.projected_gradient)

    def scaled_g_norm(self, unit: Array | None) -> float:
        if unit is None:
            return self.g_norm
        return norm(self.point.projected_gradient * unit)

    @lazy
    def H(self) -> Operator:
        small = self._memory.is_small(self.point, for_steps=True)
        return self.point.objective.model_hessian(self.point, small)

    @lazy
    def face(self) -> Face:
        point, memory = self.point, self._memory
        least = _GTOL_SHARE * self._gtol / (self.g_norm or math.inf)
        slope = self.scaled_g_norm(memory.unit)
        forcing = memory.forcing.next(slope, least)
        if (changed := memory.changes_of_face(point.free)) is not None and slope:
            g = point.projected_gradient * changed
            share = norm(g if memory.unit is None else g * memory.unit) / slope
            forcing = max(forcing, min(_CHANGE * share, _LOOSEST_WHILE_CHANGING))
        if self.H.storage and point.objective.differenced:
            forcing = min(forcing, _FORMED_FORCING)
        return Face(
            memory, point.x, self.H, point.g, point.free, max(forcing, self._finest)
        )

    @property
    def _finest(self) -> float:
        """The least relative residual that the precision of H can give."""
        return min(100 * self.H.eps, 0.01)

    def length_of(self, step: Array) -> float:
        """In the norm of the radius. Where that is M's, an estimate."""
        memory = self._memory
        if memory.metric:
            return norm(step) ** 2 / memory.metric(self.point.x).dual_norm(step)
        return norm(step if memory.unit is None else step / memory.unit)

    @property
    def least_radius(self) -> float:
        """Where g is rounding, this lets a step along negative curvature be seen."""
        x = self.point.x
        return (
            math.sqrt(self.point.objective.eps) * self.length_of(x) if x.any() else 0.0
        )

    def review_units(self, last_step: Array | None) -> float:
        """Bring the units up to date. Returns the factor on the last step's length."""
        point, memory, old = self.point, self._memory, self._memory.unit
        memory.review_units(point, self.H, point.free)
        if memory.unit is old:
            return 1.0
        if slope := self.scaled_g_norm(old):
            memory.forcing.rescale(self.scaled_g_norm(memory.unit) / slope)
        if last_step is None:
            last_step = point.g if old is None else point.g * old * old
        before = norm(last_step if old is None else last_step / old)
        return self.length_of(last_step) / before if before else 1.0

    def first_radius(self, given: float | None) -> float:
        """From the curvature along −g; or one `given` in the user's units, restated."""
        unit = self._memory.unit
        if given:
            direction = self.point.g if unit is None else unit * unit * self.point.g
            return given * (
                1.0 if unit is None else self.length_of(direction) / norm(direction)
            )
        size = np.maximum(np.abs(self.point.x), self.point.x.size**-0.5)
        natural = self.face.natural_radius()
        natural = natural and max(natural, self.least_radius)
        if self._memory.by_size:
            return min(natural, _FIRST_CHANGE) or _FIRST_CHANGE
        return min(natural, _FARTHEST_FIRST * self.length_of(size)) or 1.0

    def step(self, radius: float, longest: float) -> Move:
        point, face = self.point, self.face
        box, memory = point.objective.box, self._memory
        arguments = box, point, self.H, face, memory, radius, longest
        move = step_within(*arguments)
        inside = not move.step.hits_boundary and face.forcing > self._finest
        if inside and norm(move.step.x) < _NEGLIGIBLE * norm(point.x):
            # The step is lost in the rounding of x; softer directions may still move.
            face.forcing = self._finest
            move = step_within(*arguments)
        return move

    def escape(self, direction: Array, radius: float, longest: float) -> Move:
        """Along negative curvature; or by the true Hessian, if that is formed."""
        point, length = self.point, self.length_of(direction)
        plain = length if self._memory.metric else norm(direction)
        t = min(radius / length, longest / plain)
        small = self._memory.is_small(point)
        H = (
            MatrixOperator(point.formed.matrix, "the Hessian")
            if small
            else point.hessian
        )
        box = point.objective.box
        ray = step_along(box, point, H, t * direction, t * length)
        if not (small and self.g_norm):
            return ray
        face = Face(
            self._memory, point.x, H, point.g, point.free, _FORMED_FORCING, True
        )
        lifted = step_within(box, point, H, face, self._memory, radius, longest)
        return min(ray, lifted, key=lambda move: move.step.value)
