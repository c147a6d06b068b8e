"""What an engine is given, what it is asked, and what it hands back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol, TypeAlias

from .._linalg.blas import dot
from .._linalg.metrics import Metric
from .._linalg.operators import Operator
from .._linalg.types import EPS, Array
from .warm_start import WarmStart

# The relative gap of an inexact step from a factorisation. Empirical.
INEXACT_TOL = 1e-3
# On the boundary, an inexact solve stops when a step gains less than this share of the
# mean gain so far (Nash and Sofer, 1990): the model is not trusted enough for more.
STALL = 0.5


@dataclass(frozen=True, slots=True)
class Subproblem:
    """Minimise q(x) = ½xᵀHx + gᵀx over a ball, or a sphere, of any radius."""

    H: Operator
    g: Array
    metric: Metric
    equality: bool = False

    @property
    def least_multiplier(self) -> float:
        return -math.inf if self.equality else 0.0

    def inexact_budget(self, maxiter: int) -> int:
        """The most steps of an accelerated inexact solve. Rounding aside, n do."""
        return min(maxiter, 2 * self.H.n + 20)

    def allowance(self, value: float, radius: float, tol: float) -> float:
        """The error in q that a relative tolerance allows."""
        if self.equality:  # on a sphere, q can cancel to zero
            return tol * max(abs(value), self.H.noise * radius * radius)
        return tol * abs(value)

    def closes(self, step: "Step", radius: float, tol: float) -> bool:
        """Whether the step's own lower bound shows it to be within `tol`."""
        rounding = step.rounding + 4 * EPS * abs(step.value)
        allowance = self.allowance(step.value, radius, tol)
        return abs(step.value - step.lower) <= allowance + rounding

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
    """A proposal: a feasible x in primal form, q(x) as `value`, ‖x‖ as `length`.

    `lower` ≤ q*, to within `rounding`. `ending` is why the engine went no further,
    and becomes the status unless the gap has closed. `slope` is about ‖Hx + g‖, for an
    inexact step that may have missed negative curvature.
    """

    x: Array
    value: float
    length: float
    multiplier: float
    hits_boundary: bool
    hard_case: bool = False
    lower: float = -math.inf
    rounding: float = 0.0
    ending: Status = Status.UNCERTIFIED
    nit: int = 0
    factorized: bool = False
    slope: float = math.inf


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


class GiveWay(Exception):
    """An engine's request to be replaced by a factorisation, with what it has found."""

    def __init__(self, multiplier: float, nit: int = 0) -> None:
        self.multiplier, self.nit = multiplier, nit


class Engine(Protocol):
    """One way to solve the lifted problem. It keeps its work from radius to radius."""

    @property
    def lowest(self) -> float:
        """The lowest curvature found, an upper bound on λ₁; infinite if none was."""

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        """Aim at a step whose lower bound closes the gap."""

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        """Aim at ‖(H + λI)x + g‖ ≤ `forcing`·‖g‖ in the interior; prove nothing."""

    def prove(self, bound: float) -> bool:
        """Try to certify λ₁ ≥ `bound`. If that is false, `lowest` falls below it."""

    def hand_on(self) -> WarmStart:
        """The next subproblem's start, with the best y that takes no product."""
