"""What the iterations are given, and what they hand back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from .._linalg.blas import dot
from .._linalg.metrics import Metric
from .._linalg.operators import Operator
from .._linalg.types import Array


@dataclass(frozen=True, slots=True)
class Problem:
    """Minimise q(x) = ½xᵀHx + gᵀx over a ball, or a sphere, of any radius."""

    H: Operator
    g: Array
    metric: Metric
    equality: bool = False

    @property
    def least_multiplier(self) -> float:
        return -math.inf if self.equality else 0.0

    def allowance(self, value: float, radius: float, tol: float) -> float:
        """The error in q that a relative tolerance allows."""
        if self.equality:  # on a sphere, q can cancel to zero
            return tol * max(abs(value), self.H.noise * radius * radius)
        return tol * abs(value)

    def slack(self, allowance: float, radius: float) -> float:
        """An error in λ₁ that changes q by less than half of `allowance`."""
        return max(0.9 * allowance / radius / radius, self.H.noise)

    def multiplier_at(self, x: Array, value: float, radius: float) -> float:
        """The λ that best fits (H + λI)x = −g, given q(x) on the boundary."""
        return max(
            (dot(self.g, x) - 2 * value) / radius / radius, self.least_multiplier
        )

    def needs_boundary(self, curvature: float) -> bool:
        """Whether a point inside the region should go on along this curvature."""
        return self.equality or curvature < -self.H.noise


class Status(IntEnum):
    SOLVED = 0
    OUT_OF_BUDGET = 1
    INACCURATE = 2
    UNCERTIFIED = 3
    STOPPED = 99


@dataclass(slots=True)
class Step:
    """A feasible point x in primal form, with q(x) as `value` and ‖x‖ as `length`."""

    x: Array
    value: float
    length: float
    multiplier: float
    hits_boundary: bool
    hard_case: bool = False
    gap: float = math.inf
    status: Status = Status.UNCERTIFIED
    nit: int = 0
    factorized: bool = False


class Lifted(NamedTuple):
    x: Array
    y: Array
    value: float


class Progress(NamedTuple):
    """One iteration: the recovered point, and the lifted one that it came from."""

    step: Step
    lifted: Lifted | None = None


# Returns whether to stop.
Observer: TypeAlias = Callable[[Progress], bool]
