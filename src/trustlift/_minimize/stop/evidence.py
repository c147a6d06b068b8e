"""What the questions of one verdict share. Each part is measured on first use."""

import math
from typing import TypeAlias

from ..._derivatives.noise import MARGIN
from ..._derivatives.point import Point
from ..._linalg.lazy import lazy
from ..._linalg.types import Array, Mask
from ..curvature.dense import DenseCurvature
from ..curvature.interface import Allowance, Curvature, Finding
from ..curvature.krylov import KrylovCurvature
from ..curvature.valley import Valley
from ..step.acceptance import Referee
from ..step.subproblems import Subproblems
from .outcomes import Stop
from .progress import Occasion, Progress
from .tolerance import Tolerance

# An ending, or the point to go on from. If that is the same point, take a step.
Outcome: TypeAlias = Stop | Point


class Evidence:
    """At one careful point.

    Attributes
    ----------
    dense
        Whether the Hessian is formed.
    lowest
        The lowest curvature found, or NaN if it never came to that.
    formed
        The latest decomposition on the free variables, here or at an `earlier` point.
    doubtful
        The directions in which the test of the curvature could not tell its sign.
    """

    def __init__(
        self,
        point: Point,
        occasion: Occasion,
        progress: Progress,
        subproblems: Subproblems,
        referee: Referee,
        earlier: DenseCurvature | None = None,
    ) -> None:
        self.point, self.occasion, self.progress = point, occasion, progress
        self.subproblems, self.referee = subproblems, referee
        self.settings, self.gtol = progress.settings, progress.settings.gtol
        self.dense = subproblems.metric is None and subproblems.is_small(point)
        self.lowest, self.formed = math.nan, earlier
        self.doubtful: list[Array] = []

    @lazy
    def H(self) -> Curvature:
        """The Hessian on the variables that no bound holds."""
        point, units = self.point, self.subproblems.units
        if self.dense:
            moved = self.formed and self.formed.moved_to(point, point.free)
            self.formed = moved or DenseCurvature(point, point.free)
            return self.formed
        if units.automatic:
            units.from_rows(point, point.hessian, point.free, salt=True)
        return self.on(point.free)

    @lazy
    def inside(self) -> Mask | None:
        """Those of them that are off their bounds; None for all."""
        box, free = self.point.objective.box, self.point.free
        return box.inside(self.point.x) & free if box and free is not None else free

    @lazy
    def inner(self) -> Curvature:
        """The Hessian on the variables that are `inside`."""
        H, inside = self.H, self.inside
        same = inside is None or (inside == self.point.free).all()
        return H if same else self.on(inside)

    @lazy
    def valley(self) -> Valley | None:
        """None unless the Hessian is formed, and less than definite."""
        return _valley_of(self.inner)

    def test(self, allowance: Allowance, free: Mask | None = None) -> Finding:
        """The test of `inner`, or on `free`; with the flat directions, if formed."""
        H = self.inner if free is None else self.on(free)
        finding = H.test(allowance)
        if valley := self.valley if free is None else _valley_of(H):
            return finding._replace(doubtful=tuple(valley.directions()))
        return finding

    def on(self, free: Mask | None) -> Curvature:
        if self.dense:
            return DenseCurvature(self.point, free)
        return KrylovCurvature(self.point, free, self.subproblems)

    @lazy
    def tolerance(self) -> Tolerance:
        return Tolerance(self.point, self.H, self.progress.fall, self.settings)

    @property
    def noise(self) -> float:
        """The least change that f can show here."""
        return MARGIN * max(self.point.noise, self.point.rounding)

    @lazy
    def negligible(self) -> float:
        """A decrease that the first question lets pass, so that no other counts it."""
        if self.gtol is not None:
            return 10 * self.H.gain_by_axes()
        return self.tolerance.least

    @property
    def least(self) -> float:
        """The least decrease that matters, and that f can show."""
        return max(self.noise, self.negligible)


def _valley_of(H: Curvature) -> Valley | None:
    return Valley(H) if isinstance(H, DenseCurvature) and not H.definite else None
