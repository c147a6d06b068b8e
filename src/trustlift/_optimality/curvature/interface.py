"""What the test asks of the Hessian.

H + σI ⪰ 0 exactly when the same holds in any units. So the test runs where the rows of
H are alike, and still proves its bound in the user's variables.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._linalg.blas import dot, norm
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.types import Array, Mask
from ..._problem.point import Accuracy, Point
from ..active_set import ActiveSet
from ..probes import within_reach

# Directions in which the sign of the curvature is unknown.
Flats: TypeAlias = tuple[Array, ...]


class Allowance(NamedTuple):
    """Curvature may be as low as −`absolute`, and as −`relative` times its own row."""

    absolute: float
    relative: float

    def in_units(self, unit: Array, size: float) -> Array:
        """For each variable, where the scaled H has the norm `size`."""
        with np.errstate(over="ignore"):
            return np.minimum(self.absolute * unit**2, min(self.relative, 1e3) * size)


class CurvatureFinding(NamedTuple):
    """The curvature is negative beyond its own error along `negative`, and its sign is
    unknown along `uncertain`. It is `certified` to be within the allowance, or refuted
    by the first negative direction; or neither, if the products ran out.
    """

    lowest: float
    certified: bool = True
    negative: tuple[Array, ...] = ()
    uncertain: Flats = ()


class Curvature(ABC):
    """The Hessian of the Lagrangian on one face of an `active` set: along the steps
    that change only some entries of w. `frame` has their variables and units.
    """

    active: ActiveSet
    frame: Frame

    @property
    def point(self) -> Point:
        return self.active.point

    @abstractmethod
    def on(self, free: Mask | None) -> "Curvature":
        """The same Hessian on another face."""

    @abstractmethod
    def newton(self) -> tuple[Array, float]:
        """The Newton step, and the decrease that it predicts."""

    @abstractmethod
    def test(self, allowance: Allowance) -> CurvatureFinding: ...

    @abstractmethod
    def diagonal(self) -> Array | float:
        """The size of each variable's own curvature, as far as it is certain."""

    @abstractmethod
    def along(self, v: Array) -> float:
        """vᵀHv."""

    def is_copositive(self, signed: Mask, allowance: Allowance) -> bool:
        """Whether it can be shown that no step which leaves the limits `signed` inwards
        has negative curvature.

        Positive couplings between such limits only add to it. So it is enough that the
        Hessian passes the test without them.
        """
        return False

    @property
    def gradient(self) -> Array:
        """The slope along the face, for each variable that can move on its own."""
        return self.active.residual

    @property
    def gradient_is_rounding(self) -> bool:
        """Whether the rounding of x is known to account for all of it."""
        return False

    def tangent(self, v: Array) -> Array:
        """A move of those variables, with that of the others which it entails."""
        return v

    def after(self, step: Array) -> Point:
        """An accurate point nearby."""
        return self.active.at(self.point.x + step, Accuracy.CHECKED)

    def reach_along(self, v: Array) -> float:
        """How many times v a probe may go, where the curvature along it is negative."""
        return within_reach(self.point, v)

    def energy(self, v: Array) -> float:
        """What v would add to f, were every variable on its own."""
        free = self.frame.free
        return dot(self.diagonal() * v, v if free is None else v * free)

    @quiet
    def gain_by_axes(self) -> float:
        """What steps within reach would gain, were every variable on its own."""
        slope = np.abs(self.gradient)
        return 0.5 * dot(slope, np.fmin(slope / self.diagonal(), self.point.reach))

    def whole_size(self) -> Array:
        """‖x‖ in each variable's own unit, but at most its reach."""
        x, unit, reach = self.point.x, self.frame.units, self.point.reach
        whole = norm(x) if unit is None else unit * norm(x / unit)
        return np.minimum(whole, reach, out=reach)

    def slope(self, point: Point) -> float:
        """The length of the residual at any point nearby, in these units."""
        g, unit = self.active.residual_at(point), self.frame.units
        return norm(g if unit is None else g * unit)
