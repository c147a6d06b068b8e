"""The first-order test with the user's own `gtol`."""

import math

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import dot, norm
from .._linalg.types import Array
from .curvature import Curvature, DenseCurvature
from .lookout import lower_along
from .stopping import Stop

# Both empirical. A stalled run this many times over gtol tries so many roundings.
_WITHIN_REACH, _DRAWS = 300, 500


class GradientTest:
    """‖g‖ < `gtol`, without the components that a bound holds."""

    def __init__(self, gtol: float) -> None:
        self._gtol, self._draws = gtol, 0

    def record(self, point: Point, step: Step, fall: float, slowing: float) -> None:
        return None

    def near(self, point: Point, g_norm: float, stalled: bool, ending: bool) -> bool:
        return self._met(g_norm) or (stalled and g_norm < _WITHIN_REACH * self._gtol)

    def _met(self, g_norm: float) -> bool:
        return g_norm < self._gtol or g_norm == 0

    def verdict(
        self, point: Point, g_norm: float, curvature: Curvature, stalled: bool
    ) -> Stop | Point | None:
        if not self._met(g_norm):
            return self._redraw(point, curvature) if stalled else None
        calls = point.objective.calls
        if not calls.has_gradient and (stencil := point.stencil).variables.size:
            h = stencil.steps(point.x)
            if box := point.objective.box:
                h = h[box.inside(point.x)[stencil.variables]]
            if 0.25 * calls.f_eps * abs(point.f) > self._gtol * h.min(initial=math.inf):
                return Stop.UNRESOLVED
        return Stop.CONVERGED

    def _redraw(self, point: Point, curvature: Curvature) -> Point | None:
        """Try points that differ by rounding, if that keeps ‖g‖ above `gtol`."""
        objective, other = point.objective, point
        if not (isinstance(curvature, DenseCurvature) and objective.calls.has_gradient):
            return None
        ceiling = point.f + 1e-9 * abs(point.f) + curvature.newton()[1] * _DRAWS
        while self._draws < _DRAWS:
            self._draws += 1
            nudge = (
                0.1 * self._gtol * np.sin(self._draws * np.arange(1, point.x.size + 1))
            )
            other = objective.at(
                other.x + curvature.newton(other.g + nudge / nudge.size)[0]
            )
            if not other.f <= ceiling:
                other = point
            elif self._met(norm(other.projected_gradient)):
                return other
        return None

    def shortcut(self, point: Point) -> None:
        return None

    def lower_along(self, point: Point, v: Array) -> Point | None:
        return lower_along(point, v, np.abs(point.x), abs(dot(point.g, v)))

    def last_look(self, point: Point, curvature: Curvature) -> None:
        return None

    def negligible_dip(self, point: Point, v: Array) -> bool:
        return False

    def negligible_slopes(self, point: Point, unit: Array | None) -> float:
        return self._gtol
