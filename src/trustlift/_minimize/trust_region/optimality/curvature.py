"""What the verdict asks of the Hessian. Two subclasses answer.

H + σI ⪰ 0 exactly when the same holds in any units. So the test runs where the rows of
H are alike, and still proves its bound in the user's variables.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...._linalg.blas import dot, norm
from ...._linalg.checks import quiet
from ...._linalg.frames import Frame
from ...._linalg.types import Array
from ...._problem.point import Accuracy, Point

ROUNDINGS = 32  # the error of x that the steps leave, in units of its last digit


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
    uncertain: tuple[Array, ...] = ()


class Curvature(ABC):
    """The Hessian at `point`, on the variables and in the units of `frame`."""

    point: Point
    frame: Frame

    @abstractmethod
    def times(self, v: Array) -> Array:
        """The product with the whole Hessian."""

    @abstractmethod
    def diagonal(self) -> Array | float:
        """The size of each variable's own curvature, as far as it is certain."""

    @abstractmethod
    def newton(self) -> tuple[Array, float]:
        """The Newton step, and the decrease that it predicts."""

    @abstractmethod
    def test(self, allowance: Allowance) -> CurvatureFinding: ...

    def after(self, step: Array) -> Point:
        return self.point.at(self.point.x + step, Accuracy.CHECKED)

    def energy(self, v: Array) -> float:
        """What v would add to f, were every variable on its own."""
        free = self.frame.free
        return dot(self.diagonal() * v, v if free is None else v * free)

    @quiet
    def gain_by_axes(self) -> float:
        """What steps within reach would gain, were every variable on its own."""
        slope = np.abs(self.point.projected_gradient)
        return 0.5 * dot(slope, np.fmin(slope / self.diagonal(), self.point.reach))

    def whole_size(self) -> Array:
        """‖x‖ in each variable's own unit, but at most its reach."""
        x, unit, reach = self.point.x, self.frame.units, self.point.reach
        whole = norm(x) if unit is None else unit * norm(x / unit)
        return np.minimum(whole, reach, out=reach)

    def slope(self, point: Point) -> float:
        """The length of any point's projected gradient, in these units."""
        g, unit = point.projected_gradient, self.frame.units
        return norm(g if unit is None else g * unit)
