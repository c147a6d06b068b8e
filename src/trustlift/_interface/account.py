"""What the reports read of a run, with constraints or without."""

from collections.abc import Iterable
from typing import Any, Protocol

from .._derivatives.point import Point
from .._linalg.types import Array
from .._minimize.loop import Loop
from .._minimize.settings import Settings
from .._minimize.stop.outcomes import Stop
from .covariance import inverse_hessian
from .layouts import first_order_fields


class Account(Protocol):
    settings: Settings
    more_columns: str  # the heads of those that the table has beyond the usual

    def run(self, settings: Settings | None = None) -> Stop:
        """With new `settings`, go on from where the run has stopped."""

    def fields(self) -> dict[str, Any]:
        """`fun`, `jac`, `nit`, `trust_radius`, and what constraints add."""

    def first_order(self, x: Array, g: Array, with_bounds: bool) -> dict[str, Any]:
        """The multipliers, and what they leave of g. It may share x and g."""

    def functions(self) -> Iterable[tuple[str, Point]]:
        """Those whose derivatives may be to blame, with the words that name each."""

    def inverse_hessian(self) -> Array: ...

    @property
    def x(self) -> Array: ...

    @property
    def point(self) -> Point:
        """f at x."""

    @property
    def optimality(self) -> float: ...

    @property
    def latest_step(self) -> tuple[float, bool]:
        """Its ratio of decreases, and whether it was accepted."""

    @property
    def lowest(self) -> float: ...

    @property
    def fault(self) -> str:
        """What was not finite, or not feasible, if that ended the run."""

    @property
    def kink(self) -> str:
        """Which function was found to have a kink or a jump, if any."""

    @property
    def factorized(self) -> bool: ...

    @property
    def is_small(self) -> bool:
        """Whether `hess_inv` comes by default."""

    @property
    def knows_hessian(self) -> bool:
        """Whether `inverse_hessian` would take no differences."""


class LoopAccount:
    more_columns = kink = ""

    def __init__(self, loop: Loop, settings: Settings) -> None:
        self._loop, self.settings, self.run = loop, settings, loop.run

    def first_order(self, x: Array, g: Array, with_bounds: bool) -> dict[str, Any]:
        objective = self._loop.point.objective
        differenced = not objective.calls.has_gradient
        fields = first_order_fields(x, g, objective.box, with_bounds, differenced)
        return fields | {"constr_violation": 0.0}

    def fields(self) -> dict[str, Any]:
        loop, radius = self._loop, self._loop.region.plain_radius
        radius = min(radius, self.settings.max_radius)
        _, f, g = loop.iterate
        return {"fun": f, "jac": g.copy(), "nit": loop.nit, "trust_radius": radius}

    def functions(self) -> Iterable[tuple[str, Point]]:
        return [("", self._loop.point)]

    def inverse_hessian(self) -> Array:
        return inverse_hessian(self.point.refined(), self._loop.checked)

    @property
    def x(self) -> Array:
        return self._loop.iterate[0]

    @property
    def point(self) -> Point:
        loop = self._loop
        if loop.point.x is not self.x:  # the latest point held a NaN
            loop.point = loop.point.at(self.x)
        return loop.point

    @property
    def optimality(self) -> float:
        return self._loop.point.g_norm

    @property
    def latest_step(self) -> tuple[float, bool]:
        return self._loop.ratio, self._loop.accepted

    @property
    def lowest(self) -> float:
        return self._loop.lowest

    @property
    def fault(self) -> str:
        return self._loop.fault

    @property
    def factorized(self) -> bool:
        return self._loop.subproblems.factorized

    @property
    def is_small(self) -> bool:
        return self._loop.subproblems.is_small(self._loop.point)

    @property
    def knows_hessian(self) -> bool:
        objective = self._loop.point.objective
        given = objective.exact and objective.calls.has_hess
        return given or self._loop.checked is not None
