"""The reasons to stop, and what a first-order test has to answer."""

from enum import Enum
from typing import Protocol

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.types import Array
from .curvature import Curvature


class Stop(Enum):
    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    UNRESOLVED = 3
    LINALG = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    UNCERTIFIED = 7
    DRIFT = 8
    CALLBACK = 9


class FirstOrderTest(Protocol):
    def record(self, point: Point, step: Step, fall: float, slowing: float) -> None:
        """Note a step. It led to `point`, and multiplied the gradient by `slowing`."""

    def near(self, point: Point, g_norm: float, stalled: bool, ending: bool) -> bool:
        """Whether the point is worth careful derivatives, and `verdict`."""

    def verdict(
        self, point: Point, g_norm: float, curvature: Curvature, stalled: bool
    ) -> Stop | Point | None:
        """A reason to stop, a lower point to go on from, or neither."""

    def shortcut(self, point: Point) -> Stop | Point | None:
        """The same, for a run that is converging slowly or not at all."""

    def lower_along(self, point: Point, v: Array) -> Point | None:
        """A point along ±v that is lower by an amount that matters."""

    def last_look(self, point: Point, curvature: Curvature) -> Stop | Point | None:
        """What f may still show of a point that has passed every other test."""

    def negligible_dip(self, point: Point, v: Array) -> bool:
        """Whether the negative curvature along v ends within the accuracy of x."""

    def negligible_slopes(self, point: Point, unit: Array | None) -> Array | float:
        """The gradient, for each variable, that counts as zero."""
