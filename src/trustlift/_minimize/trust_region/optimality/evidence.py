"""What the questions of one verdict share. Each part is measured on first use."""

import math
from typing import TypeAlias

from ...._linalg.lazy import lazy
from ...._linalg.types import Array, Mask
from ...._problem.noise import NOISE_MARGIN
from ...._problem.point import Point
from ...._quadratic.box.subproblems import Subproblems
from ...stop import Stop
from ..acceptance import AcceptanceTest
from ..progress import History, Occasion
from .curvature import Allowance, Curvature, CurvatureFinding
from .dense_curvature import DenseCurvature
from .krylov_curvature import KrylovCurvature
from .tolerance import Tolerance
from .valley import Valley

# An ending, or the point to go on from. If that is the same point, take a step.
Outcome: TypeAlias = Stop | Point


class Evidence:
    """At one accurate point.

    Attributes
    ----------
    dense
        Whether the Hessian is formed.
    lowest
        The lowest curvature found, or NaN if it never came to that.
    decomposition
        The latest decomposition on the free variables, here or at an `earlier` point.
    uncertain
        The directions in which the test of the curvature could not tell its sign.
    """

    def __init__(
        self,
        point: Point,
        occasion: Occasion,
        history: History,
        subproblems: Subproblems,
        acceptance: AcceptanceTest,
        earlier: DenseCurvature | None = None,
    ) -> None:
        self.point, self.occasion, self.history = point, occasion, history
        self.subproblems, self.acceptance = subproblems, acceptance
        self.settings, self.gtol = history.settings, history.settings.gtol
        self.dense = subproblems.metric is None and subproblems.is_small(point)
        self.lowest, self.decomposition = math.nan, earlier
        self.uncertain: list[Array] = []

    @lazy
    def H(self) -> Curvature:
        """The Hessian on the variables that no bound holds."""
        point, units = self.point, self.subproblems.units
        if self.dense:
            moved = self.decomposition and self.decomposition.moved_to(
                point, point.free
            )
            self.decomposition = moved or DenseCurvature(point, point.free)
            return self.decomposition
        if units.automatic:
            units.from_rows(point, point.hessian, point.free, for_certificate=True)
        return self.on(point.free)

    @lazy
    def inside(self) -> Mask | None:
        """Those of them that are off their bounds; None for all."""
        box, free = self.point.problem.box, self.point.free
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

    def test(self, allowance: Allowance, free: Mask | None = None) -> CurvatureFinding:
        """The test of `inner`, or on `free`; with the flat directions, if formed."""
        H = self.inner if free is None else self.on(free)
        finding = H.test(allowance)
        if valley := self.valley if free is None else _valley_of(H):
            return finding._replace(uncertain=tuple(valley.directions()))
        return finding

    def note_lowest(self, curvature: float) -> None:
        self.lowest = curvature

    def note_uncertain(self, directions: tuple[Array, ...]) -> None:
        self.uncertain += directions

    def on(self, free: Mask | None) -> Curvature:
        if self.dense:
            return DenseCurvature(self.point, free)
        return KrylovCurvature(self.point, free, self.subproblems)

    @lazy
    def tolerance(self) -> Tolerance:
        return Tolerance(self.point, self.H, self.history.fall, self.settings)

    @property
    def noise(self) -> float:
        """The least change that f can show here."""
        return NOISE_MARGIN * max(self.point.noise, self.point.rounding)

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
