"""The quadratic program of a small problem, whose multipliers converge fast."""

import math

import numpy as np

from .._linalg.checks import quiet
from .._linalg.cholesky import solve_if_definite
from .._linalg.matrices import as_dense
from .._linalg.types import Array
from .merit import MeritPoint
from .pieces import Pieces

# Both empirical.
_NEWTON_STEPS = 40
_MET = 1e-6  # the share of a row's size by which a solution may miss it


@quiet
def quadratic_program(point: MeritPoint) -> tuple[Array, Array] | None:
    """The point and multipliers of a small problem's SQP step, if that is well posed.

    They minimise the pieces under stiff penalties, with the bounds as more rows.
    """
    rows, box, x, multipliers = (
        point.merit.rows,
        point.merit.box,
        point.x,
        point.multipliers,
    )
    J, c, limits = as_dense(point.J), point.sample.c, (rows.lower, rows.upper)
    m, g = c.size, point.sample.gradient(False)
    penalties, lengths = point.merit.penalties, rows.scale(x)
    stiff, of_bounds = penalties.stiff, penalties.of_bounds(lengths)
    if box:
        J, c, stiff = (
            np.vstack([J, np.eye(x.size)]),
            np.r_[c, x],
            np.r_[stiff, of_bounds],
        )
        limits = np.r_[rows.lower, box.lower], np.r_[rows.upper, box.upper]
        multipliers = np.r_[multipliers, -point.g * ~np.asarray(point.free)]
    v, p = multipliers, np.zeros(x.size)
    for _ in range(2):  # the second round removes the give of the penalties
        w = c + (multipliers := v) / stiff
        nearest = np.clip(w, *limits)
        held = (w <= limits[0]) | (w >= limits[1])
        v = np.where(held, multipliers + stiff * (c - nearest), 0.0)
        pieces = Pieces(g + v @ J, point.W, J, w, limits, stiff)
        if not _minimize(pieces, p, lengths, penalties.force):
            return None
        v = np.where(pieces.active(p), v + stiff * pieces.change(J @ p), 0.0)
    size = np.r_[rows.size, lengths][: v.size]
    miss, before = (
        np.abs(d / size).max()
        for d in ((v - multipliers) / stiff, c - np.clip(c, *limits))
    )
    if not miss <= min(_MET, 0.1 * before + _MET**2):
        return None
    y = x + p
    if box:
        y = np.where(v[m:] > 0, box.upper, np.where(v[m:] < 0, box.lower, box.clip(y)))
    return y, v[:m]


def _minimize(pieces: Pieces, p: Array, lengths: Array, force: float) -> bool:
    """Newton's method from p, in place. Say whether it found a strict minimum."""
    for _ in range(_NEWTON_STEPS):
        active, H, slope = (
            pieces.active(p),
            pieces.hessian(p).matrix,
            pieces.gradient(p),
        )
        assert isinstance(H, np.ndarray)
        if (d := solve_if_definite(H, -slope)) is None:  # a piece on the way is concave
            d = -slope / np.maximum(np.abs(H.diagonal()), force / lengths**2)
            last = 10 / np.abs(d / lengths).max()
            if not last < math.inf or (t := pieces.search(p, d, last)) == last:
                return False
            p += t * d
        elif (pieces.active(p + d) == active).all() or (
            np.abs(d) < 1e-14 * lengths
        ).all():
            p += d
            return True
        else:
            p += pieces.search(p, d, 1.0) * d
    return False
