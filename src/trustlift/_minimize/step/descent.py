"""A source of trial points, which learns from what becomes of them.

Without a Hessian, a run climbs one ladder, and never down it:

1. `secant.py`: BFGS, for as long as it works;
2. `newton.py`: a Hessian by differences, which secant updates carry while they can;
3. the same, with every point taken with care.
"""

from typing import Protocol

from ..._derivatives.point import Point
from ..._engines.interface import Step


class Descent(Protocol):
    """Each method that learns returns False if the next rung is due."""

    def propose(self, here: Point) -> tuple[Point, Step]: ...

    def accept(self, here: Point, there: Point, step: Step, ratio: float) -> bool: ...

    def reject(self, here: Point, step: Step, ratio: float, rejections: int) -> bool:
        """`rejections` counts those in a row."""

    def arrive(self, here: Point, there: Point) -> bool:
        """Go on from `there`, whoever proposed it."""

    def leave(self) -> None:
        """Let go of any curvature that rests on secant updates."""
