"""Steps that see the constraints ahead, through their linearisations."""

import math

import numpy as np
from scipy.optimize import brentq

from .._derivatives.point import Point
from .._engines.interface import Step
from .._linalg.blas import dot, norm
from .._linalg.checks import quiet
from .._linalg.cholesky import solve_if_definite
from .._linalg.matrices import Matrix, as_dense
from .._linalg.operators import Operator
from .._linalg.types import Array, Mask
from .._minimize.step.bounds import Move
from .._minimize.step.model import Model
from .curvature import with_penalty
from .merit import MeritPoint

# All empirical.
_PIECES = 8  # the most subproblems in one step
_NEWTON_STEPS = 40
_MET = 1e-2  # the share of its violation that the quadratic program may leave


class Pieces:
    """The merit with c replaced by c + Jp: a quadratic for each set of active rows.

    `g` is its gradient at p = 0, where the shifted rows have the values `w`.
    """

    def __init__(
        self, g: Array, W: Operator, J: Matrix, w: Array, limits: tuple[Array, Array], penalties: Array
    ) -> None:
        self._g, self._W, self._J, self._penalties = g, W, J, penalties
        # Relative to the nearest feasible value, so that small steps keep their digits.
        nearest = np.clip(w, *limits)
        self._w, self._lower, self._upper = w - nearest, limits[0] - nearest, limits[1] - nearest

    def active(self, p: Array) -> Mask:
        w = self._w + self._J @ p
        active: Mask = (w <= self._lower) | (w >= self._upper)
        return active

    def change(self, q: Array) -> Array:
        """Of each row's excess over its limits, where Jp = q."""
        change: Array = q - np.minimum(np.maximum(self._w + q, self._lower), self._upper)
        return change

    def value(self, p: Array) -> float:
        change = self.change(q := self._J @ p)
        penalty = dot(self._penalties, 0.5 * change * change + self._w * (change - q))
        return dot(p, self._g + 0.5 * self._W(p)) + penalty

    def gradient(self, p: Array) -> Array:
        pull = self._penalties * self.change(self._J @ p)
        gradient: Array = self._g + self._W(p) + pull @ self._J
        return gradient

    def hessian(self, p: Array) -> Operator:
        return with_penalty(self._W, self._J, self._penalties * self.active(p))

    def search(self, p: Array, d: Array, last: float) -> float:
        """A minimum along p + td, for t up to `last`."""
        image, q, along = self._W(d), self._J @ p, self._J @ d
        first, curvature = dot(self._g, d) + dot(image, p), dot(image, d)
        weights = self._penalties * along

        def slope(t: float) -> float:
            return first + t * curvature + dot(weights, self.change(q + t * along))

        if not slope(last) > 0:
            return last
        near = next((t for t in (0.0, 1e-6 * last, 1e-2 * last) if slope(t) < 0), None)
        return 0.0 if near is None else float(brentq(slope, near, last, xtol=1e-14 * last, disp=False))


@quiet
def quadratic_program(point: MeritPoint) -> tuple[Array, Array] | None:
    """The point and multipliers of a small problem's SQP step, if that is well posed.

    They minimise the pieces under stiff penalties, with the bounds as more rows.
    """
    rows, box, x, multipliers = point.merit.rows, point.merit.box, point.x, point.multipliers
    J, c, limits = as_dense(point.J), point.sample.c, (rows.lower, rows.upper)
    m, g = c.size, point.sample.gradient(False)
    penalties, lengths = point.merit.penalties, point.merit.sizes.typical(x)
    stiff, of_bounds = penalties.stiff, penalties.of_bounds(lengths)
    if box:
        J, c, stiff = np.vstack([J, np.eye(x.size)]), np.r_[c, x], np.r_[stiff, of_bounds]
        limits = np.r_[rows.lower, box.lower], np.r_[rows.upper, box.upper]
        multipliers = np.r_[multipliers, -point.g * ~np.asarray(point.free)]
    w = c + multipliers / stiff
    nearest = np.clip(w, *limits)
    v = np.where(w == nearest, 0.0, multipliers + stiff * (c - nearest))
    v = np.where(limits[0] == limits[1], multipliers + stiff * (c - nearest), v)
    pieces, p = Pieces(g + v @ J, point.W, J, w, limits, stiff), np.zeros(x.size)
    for _ in range(_NEWTON_STEPS):
        active, H, slope = pieces.active(p), as_dense(pieces.hessian(p).matrix), pieces.gradient(p)  # type: ignore[arg-type]
        if (d := solve_if_definite(H, -slope)) is not None and (pieces.active(p + d) == active).all():
            p += d
            break
        if d is None:  # on the way, a piece may be concave
            d = -slope / np.maximum(np.abs(H.diagonal()), 1e-8 * penalties.force / lengths**2)
            last = 10 / np.abs(d / lengths).max()
            if not last < math.inf or (t := pieces.search(p, d, last)) == last:
                return None
            p += t * d
        else:
            p += pieces.search(p, d, 1.0) * d
    else:
        return None
    v = np.where(active, v + stiff * pieces.change(J @ p), 0.0)
    left, before = (v - multipliers) / stiff, np.clip(c, *limits) - c
    scale = np.sqrt(stiff)
    if not norm(left * scale) <= _MET * (norm(before * scale) + norm(J @ p * scale)) + 1e-9 * norm(point.spread * scale[:m]):
        return None
    y = x + p
    if box:
        y = np.where(v[m:] > 0, box.upper, np.where(v[m:] < 0, box.lower, box.clip(y)))
    return y, v[:m]


def across_pieces(model: Model, move: Move, radius: float, longest: float, offer: Array | None) -> Move:
    """Where the step changes the active rows, go on by the subproblem of the new piece.

    The point on `offer` is taken if it is better.
    """
    point = model.point
    assert isinstance(point, MeritPoint)
    rows, x = point.merit.rows, point.x
    pieces = Pieces(point.g, point.W, point.J, point.shifted, (rows.lower, rows.upper), point.penalties)

    def advance(y: Array, target: Array) -> tuple[Array, bool]:
        """The best point on the way that is within the region, and if it is its edge."""
        p, d = y - x, target - y
        last = min(_to_edge(model.length_of, p, d, radius), _to_edge(norm, p, d, longest), 1.0)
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


def _to_edge(length_of, p: Array, d: Array, radius: float) -> float:
    """The t at which p + td has that length."""
    if radius == math.inf or not d.any():
        return math.inf
    a, c = length_of(d) ** 2, length_of(p) ** 2 if p.any() else 0.0
    b = ((length_of(p + d) ** 2 if (p + d).any() else 0.0) - a - c) / 2
    room = max(radius * radius * (1 + 1e-9) - c, 0.0)
    return (math.sqrt(b * b + a * room) - b) / a if a else math.inf
