"""What the verdict asks of the Hessian. `dense.py` and `krylov.py` answer.

H + σI ⪰ 0 exactly when the same holds in any units. So the test runs where the rows of
H are alike, and still proves its bound in the user's variables.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..._derivatives.point import Point
from ..._linalg.blas import median, norm
from ..._linalg.types import Array

ROUNDINGS = 32  # the error of x that the steps leave, in units of its last digit


class Allowance(NamedTuple):
    """Curvature may be as low as −`absolute`, and as −`relative` times its own row."""

    absolute: float
    relative: float

    def in_units(self, unit: Array, size: float) -> Array:
        """For each variable, where the scaled H has the norm `size`."""
        with np.errstate(over="ignore"):
            return np.minimum(self.absolute * unit**2, min(self.relative, 1e3) * size)


class Finding(NamedTuple):
    """The outcome of the test, with its directions in the user's variables.

    The curvature is negative beyond its own error along `negative`, and its sign is
    unknown along `doubtful`. It is `certified` to be within the allowance, or refuted
    by the first negative direction; or neither, if the products ran out.
    """

    lowest: float
    certified: bool = True
    negative: tuple[Array, ...] = ()
    doubtful: tuple[Array, ...] = ()


class Curvature(Protocol):
    """The Hessian at one point, on some of the variables."""

    @property
    def unit(self) -> Array | None:
        """The units in which its rows are alike."""

    def times(self, v: Array) -> Array:
        """The product with the whole Hessian."""

    def newton(self) -> tuple[Array, float]:
        """The Newton step, and the decrease that it predicts."""

    def test(self, allowance: Allowance) -> Finding: ...

    def cauchy_decrease(self) -> float:
        """About what the simplest step would gain: down the gradient, or one axis."""

    def diagonal(self) -> Array | float:
        """The size of each variable's own curvature."""

    def energy(self, v: Array) -> float:
        """What v would add to f, were every variable on its own."""

    def slope(self, point: Point) -> float:
        """The length of any point's projected gradient, in these units."""


def bulk(x: Array) -> float:
    """‖x‖, without letting a few variables with a large offset speak for the rest."""
    size = np.abs(x[x != 0])
    return norm(np.minimum(size, 1e3 * median(size))) if size.size else 0.0
