"""The shortest vector that meets some linear inequalities."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .dual_active_set import is_tall, solve_tall
from .matrices import as_dense, row_norms, scaled
from .types import Array, Mask

# Exchanges can crawl. After so many, each row that was held is, unless they conflict.
_EXCHANGES, _ROUNDS, _DENSE_ORDER = 4, 30, 100
_CUSHION = 1e-3  # a share of the largest need


def least_move(G: Any, needs: Array, cushioned: Mask) -> Array | None:
    """About the shortest u with Gu ≥ `needs`, by a primal-dual active set; or None.

    Rows that are `cushioned` get a little more, so that no error here breaks them.
    """
    G = as_dense(G) if G.shape[1] <= _DENSE_ORDER else G
    norms = row_norms(G)
    if not np.isfinite(norms + needs).all() or (needs[norms == 0] > 0).any():
        return None
    flat, norms = norms == 0, np.where(norms, norms, 1.0)
    G, needs = scaled(G, 1 / norms, np.ones(G.shape[1])), needs / norms
    cushion = _CUSHION * needs.max() * np.where(cushioned & ~flat, 1.0, 1e-6)
    least, needs = needs - cushion * ~cushioned, needs + cushion * (cushioned & ~flat)
    m, n = G.shape
    if is_tall(m, n):
        limits, none = (needs, np.full(m, np.inf)), np.zeros(0, np.intp)
        found = solve_tall(np.eye(n), np.zeros(n), G, limits, 0.5 * cushion, none)
        return found[0] if found and (G @ found[0] >= least).all() else None
    held = ever = needs > 0
    for count in range(_ROUNDS):
        index = np.flatnonzero(held)
        pulls = _multipliers(G[index], needs[index])
        u: Array = G[index].T @ pulls
        short = G @ u < needs - 0.5 * cushion
        leaving = index[(pulls < 0) & (count < _EXCHANGES or short[index].any())]
        if not (short.any() or leaving.size):
            break
        held, ever = held | short, ever | short
        held[leaving] = False
        if count + 1 == _EXCHANGES:
            held = ever
    return u if (G @ u >= least).all() else None


def _multipliers(G: Any, needs: Array) -> Array:
    """Those of the shortest u with Gu = `needs`, where the rows may be dependent."""
    (m, n), give = G.shape, 1e-14
    if isinstance(G, np.ndarray):
        return np.asarray(np.linalg.solve(G @ G.T + give * np.eye(m), needs))
    blocks = [[sparse.eye_array(n), -G.T], [G, give * sparse.eye_array(m)]]
    K = sparse.block_array(blocks, format="csc")
    return np.asarray(splu(K).solve(np.append(np.zeros(n), needs))[n:])
