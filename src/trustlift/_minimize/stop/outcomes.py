"""What a verdict can say."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from ..._derivatives.point import Point
from ..._linalg.types import Array


class Stop(Enum):
    CONVERGED = auto()
    MAXITER = auto()
    MAXFUN = auto()
    STALLED = auto()
    UNRESOLVED = auto()
    TOO_FINE = auto()
    ON_KINK = auto()
    ROUGH = auto()
    LINALG = auto()
    NON_FINITE = auto()
    UNBOUNDED = auto()
    UNCERTIFIED = auto()
    DRIFT = auto()
    INFEASIBLE = auto()
    CALLBACK = auto()


@dataclass(frozen=True)
class Finish:
    stop: Stop


@dataclass(frozen=True)
class MoveTo:
    """Go on from a point where f is lower, or no higher and nearer to stationary."""

    point: Point


@dataclass(frozen=True)
class Escape:
    """Step along negative curvature."""

    direction: Array


class Continue:
    """Take an ordinary step."""


Outcome: TypeAlias = Finish | MoveTo | Escape | Continue
