"""Algorithm 1 of Song, Xia and Zheng: projected gradient on the lifted problem.

    minimise f(z) = ½xᵀHx + gᵀx + ½yᵀHy  over  z = (x, y),  ‖x‖² + ‖y‖² ≤ 1

The rows of z are x and y. With x alone this is the classical method (PG), and on the
sphere the two become PGe2 and PGe. The algorithm's last lines are in `recovery.py`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import dot, norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.metrics import Metric
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array


def projected_gradient(
    f: "Quadratic", z: "LiftedPoint", eta: float
) -> Iterator["LiftedPoint"]:
    """Yield z⁰, z¹, … for the step size `eta`. The caller decides when to stop."""
    while True:
        yield z
        z_bar = z.dual - eta * z.gradient  # x̄ = x − η(Hx + g),  ȳ = y − ηHy
        trial = f.project(z_bar)  # z̄/d if d = ‖z̄‖ > 1, else z̄
        if trial is None:  # on the sphere, z̄ = 0 marks a stationary point
            return
        if f.rose(z, trial):  # impossible for η < 2/‖H‖, so ‖H‖ was underestimated
            eta /= 2
        else:
            z = trial


class LiftedPoint(NamedTuple):
    """z in dual and primal form (one array in the Euclidean norm), ∇f(z), f(z), ‖z‖."""

    dual: Array
    primal: Array
    gradient: Array
    value: float
    length: float


@dataclass(frozen=True)
class Quadratic:
    """f on the unit ball or sphere, with H − τI in the place of H."""

    H: Operator
    g: Array
    metric: Metric
    sphere: bool = False
    tau: float = 0.0

    def project(self, z_bar: Array) -> LiftedPoint | None:
        """Evaluate f at the nearest feasible point, overwriting `z_bar`."""
        primal = z_bar
        if not self.metric.euclidean:
            primal = np.array([self.metric.primal(row) for row in z_bar])
        d = self.metric.length(z_bar.ravel(), primal.ravel())
        if self.sphere and d <= 4 * EPS:
            return None
        if self.sphere or d > 1:
            z_bar /= d
            if primal is not z_bar:
                primal /= d
            d = 1.0
        gradient = np.array(
            self.H.pair(*primal) if len(primal) == 2 else [self.H(*primal)]
        )
        if self.tau:
            gradient -= self.tau * z_bar
        value = 0.5 * dot(gradient.ravel(), primal.ravel()) + dot(self.g, primal[0])
        if not math.isfinite(value):
            raise NonFiniteError(f"the product with {self.H.name}")
        gradient[0] += self.g
        return LiftedPoint(z_bar, primal, gradient, value, d)

    def start(self, z: Array) -> LiftedPoint:
        """`project`, for a z that is known not to be zero on the sphere."""
        point = self.project(z)
        assert point is not None
        return point

    def rose(self, z: LiftedPoint, trial: LiftedPoint) -> bool:
        """Whether f went up by more than rounding explains."""
        rise = trial.value - z.value
        if rise <= 16 * EPS * abs(z.value):
            return False
        return rise > self.H.rounding(z.length, norm(self.g))
