"""A source of trial points, which learns from what becomes of them.

Without a Hessian, a run passes through three models, and never goes back:

1. `quasi_newton.py` or `limited_memory.py`: BFGS or L-BFGS, for as long as it works;
2. `newton.py`: a Hessian by differences, kept up by secant updates while they suffice;
3. the same, with checked differences at every point.
"""

from typing import Protocol

from ..._engines.interface import Step
from ..._problem.point import Point


class Descent(Protocol):
    """Each method that learns returns False if the next model is due."""

    def propose(self, here: Point) -> tuple[Point, Step] | None:
        """None if another subproblem class met a `LinAlgError`."""

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> bool: ...

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        """`rejections` counts those in a row."""

    def arrive(self, here: Point, there: Point) -> bool:
        """Go on from `there`, whoever proposed it."""

    def leave(self) -> None:
        """Let go of any curvature that rests on secant updates."""
