"""Steps that go on along a constraint which they meet."""

import math
from collections.abc import Callable

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import norm
from .._linalg.types import Array
from .._minimize.step.bounds import Move
from .._minimize.step.model import Model
from .merit import MeritPoint
from .pieces import Pieces

_PIECES = 8  # the most subproblems in one step; empirical


def across_pieces(
    model: Model, move: Move, radius: float, longest: float, offer: Array | None
) -> Move:
    """Where the step changes the active rows, go on by the subproblem of the new piece.

    The point on `offer` is taken if it is better.
    """
    point = model.point
    assert isinstance(point, MeritPoint)
    rows, x = point.merit.rows, point.x
    pieces = Pieces(
        point.g,
        point.W,
        point.J,
        point.shifted,
        (rows.lower, rows.upper),
        point.penalties,
    )

    def advance(y: Array, target: Array) -> tuple[Array, bool]:
        """The best point on the way within the region, and if it is its edge."""
        p, d = y - x, target - y
        last = min(
            _to_edge(model.length_of, p, d, radius), _to_edge(norm, p, d, longest), 1.0
        )
        t = pieces.search(p, d, last)
        t = last if t > 0.999 * last else t
        return (target if t == 1 else y + t * d), t == last < 1

    def as_move(y: Array, edge: bool) -> Move:
        length = model.length_of(p) if (p := y - x).any() else 0.0
        edge = edge or length > 0.99 * radius
        return Move(y, Step(p, pieces.value(p), length, 0.0, edge))

    if (pieces.active(move.x - x) != point.active).any():
        y, target, active = x, move.x, point.active
        for _ in range(_PIECES):
            y, edge = advance(y, target)
            before, active = active, pieces.active(y - x)
            if edge or (before == active).all():
                break
            corner = Point(point.objective, y)
            corner.g = pieces.gradient(y - x)
            if not corner.g_norm:
                break
            target = model.at(corner, pieces.hessian(y - x)).step(radius, longest).x
        move = as_move(y, edge)
    if offer is not None and (offer != x).any():
        offered = as_move(*advance(x, offer))
        if offered.step.value < 0.9 * move.step.value:
            return offered
    return move


def _to_edge(
    length_of: Callable[[Array], float], p: Array, d: Array, radius: float
) -> float:
    """The t at which p + td has that length."""
    if radius == math.inf or not d.any():
        return math.inf
    a, c = length_of(d) ** 2, length_of(p) ** 2 if p.any() else 0.0
    b = ((length_of(p + d) ** 2 if (p + d).any() else 0.0) - a - c) / 2
    room = max(radius * radius * (1 + 1e-9) - c, 0.0)
    return (math.sqrt(b * b + a * room) - b) / a if a else math.inf
