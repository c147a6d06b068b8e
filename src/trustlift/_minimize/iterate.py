"""All that the driver, the callback and the result know of a run."""

import math
from typing import Any, NamedTuple

from .._linalg.types import Array
from .._optimality.curvature.dense import DenseCurvature
from .._optimality.findings import Verdict
from .._problem.point import Point
from .stop import Stop


class Iterate(NamedTuple):
    """A method takes one, and returns a new one.

    Attributes
    ----------
    y, active
        The multipliers of the constraints; and for each entry of w = (x, c), −1 if it
        is taken to be on its lower limit, 1 on its upper, and else 0.
    radius
        Of the trust region, in the user's units.
    ratio, accepted
        The actual over the predicted decrease of the latest step, and its fate.
    cut
        If a line search has just shortened a step: a move that spans the cause, and
        the share of the step that was left.
    min_curvature, hessian, verdict
        What the optimality test found at this point, if it was run here.
    lagrangian_gradient
        Stored where the point has let go of its Jacobian.
    stop, fault, kink
        Why the method has stopped, if it has; what was not finite or not feasible; and
        which function was found to have a kink or a jump.
    """

    point: Point
    y: Array
    active: Array
    nit: int = 0
    radius: float = 1.0
    ratio: float = math.nan
    accepted: bool = True
    cut: tuple[Array, float] | None = None
    min_curvature: float = math.nan
    hessian: DenseCurvature | None = None
    verdict: Verdict | None = None
    lagrangian_gradient: Array | None = None
    factorized: bool = False
    stop: Stop | None = None
    fault: str = ""
    kink: str = ""

    def moved_to(self, point: Point, **changes: Any) -> "Iterate":
        """The next iterate, at another point."""
        fresh: Any = {"min_curvature": math.nan, "hessian": None, "verdict": None}
        fresh |= {"nit": self.nit + 1, "cut": None}
        return self._replace(point=point, **fresh | changes)

    def stopped(self, stop: Stop | None, fault: str = "") -> "Iterate":
        return self._replace(stop=stop, fault=fault)
