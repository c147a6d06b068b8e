"""What a run with constraints adds to its reports, in the layout of `trust-constr`."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .._constraints.merit import Merit, MeritPoint
from .._derivatives.calls import OutOfCalls
from .._derivatives.point import Point
from .._linalg.checks import NonFiniteError
from .._linalg.matrices import as_dense
from .._linalg.types import Array


def constraint_fields(point: MeritPoint, with_bounds: bool) -> dict[str, Any]:
    """f and its gradient for the merit's; and the multipliers and the violation."""
    rows, sample, n = point.merit.rows, point.sample, point.x.size
    fields = {"fun": math.nan, "jac": np.full(n, math.nan)}
    of_bounds = np.zeros(n)
    with suppress(OutOfCalls, NonFiniteError):
        fields["fun"] = sample.point.f
        fields["jac"] = sample.point.g.copy()
        of_bounds = point.projected_gradient - point.g
    fields["v"] = rows.split(point.v.copy()) + [of_bounds] * with_bounds
    fields["constr_violation"] = float(np.abs(rows.beyond(sample.c)).max(initial=0.0))
    return fields


def worst_row(point: MeritPoint) -> str:
    """The row that is violated most for its size."""
    rows = point.merit.rows
    excess = np.abs(rows.beyond(point.sample.c))
    row = int((excess / rows.size).argmax())
    return f"{rows.name(row)}, by {excess[row]:.3g}"


def lagrangian_at(point: MeritPoint) -> tuple[Point, Array]:
    """A point with the Hessian of the Lagrangian, and the active rows' normals."""
    merit: Merit = point.merit
    other = Point(merit, point.x, careful=True)
    other.g, other.formed = point.g, merit.lagrangian.formed(point.sample, point.v)
    J: Any = point.J
    return other, as_dense(J[np.flatnonzero(point.active)])
