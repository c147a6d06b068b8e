"""Factorise a positive definite matrix, dense or sparse, and price doing so."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dscal, dtrmv, dtrsv
from scipy.linalg.lapack import dposv, dpotrf, dtrtri
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .blas import THREADED_ORDER, norm
from .ldl import dense_rows, minimum_degree, sparse_ldl
from .matrices import Matrix, submatrix
from .types import Array

_BLOCK = 60  # below the order at which LAPACK starts threads
_SHIFTS, _NEARLY = 12, 1.1  # the most factors for one radius, and how near it to come


class Factor(NamedTuple):
    """A = CCᵀ, as the maps v ↦ A⁻¹v and v ↦ Cv."""

    solve: Callable[[Array], Array]
    root: Callable[[Array], Array]


class Price(NamedTuple):
    """Estimated time in Lanczos steps, and memory in vectors of length n."""

    steps: float
    vectors: float


def factorize(matrix: Matrix, overwrite: bool = False) -> Factor | None:
    """The factor, or None where the matrix is not positive definite."""
    if not isinstance(matrix, np.ndarray):
        return _factorize_sparse(matrix)
    if (lower := _factorize_dense(matrix, overwrite)) is None:
        return None
    return Factor(
        lambda v: dtrsv(lower, dtrsv(lower, v, lower=1), lower=1, trans=1),
        lambda v: dtrmv(lower, v, lower=1),
    )


def is_definite(matrix: Array) -> bool:
    """Of a dense matrix, which is overwritten."""
    return _factorize_dense(matrix, True) is not None


def even_scale(matrix: Array) -> float:
    """1 or ½: the one after which no power of two changes the rounding of a factor."""
    return 0.5 if math.frexp(matrix[0, 0])[1] % 2 else 1.0


def newton_step(matrix: Array, g: Array, scale: float) -> Array | None:
    """−H⁻¹g for a small dense H and its `even_scale`; None unless it is definite."""
    _, p, failed = dposv(matrix if scale == 1 else scale * matrix, g, 1)
    return None if failed else dscal(-scale, p)


def convex_step(
    matrix: Any, g: Array, unit: Array | None, radius: float
) -> tuple[Array, float, float] | None:
    """p = −(H + λ/unit²)⁻¹g, ‖p/unit‖ and λ, for a small dense H; None unless definite.

    λ is 0, or brings the length down to about `radius`, by Newton's method from below
    (Moré and Sorensen, 1983).
    """
    scale = even_scale(matrix)
    H, b, shift = matrix if scale == 1 else scale * matrix, -scale * g, 0.0
    factor, p, failed = dposv(H, b, 1)
    if failed:
        return None
    if not _NEARLY * radius < (length := norm(p if unit is None else p / unit)):
        return p, length, shift
    with np.errstate(all="ignore"):
        weights = np.ones(g.size) if unit is None else 1 / unit
        D, z = np.diag(weights * weights), p * weights
        for _ in range(_SHIFTS):
            ratio = length / (norm(dtrsv(factor, z * weights, 1, 0, 1)) or math.inf)
            shift += ratio * ratio * (length / radius - 1)
            factor, p, failed = dposv(H + shift * D, b, 1)
            if failed or not 0 < shift < math.inf:
                break
            if (length := norm(z := p * weights)) <= _NEARLY * radius:
                return p, length, shift / scale
    return None


def _factorize_dense(matrix: Array, overwrite: bool) -> Array | None:
    if len(matrix) < THREADED_ORDER:
        lower, failed = dpotrf(matrix, lower=1, clean=0, overwrite_a=overwrite)
        return None if failed else lower
    # By blocks, so that NumPy's pool does the work and a failure comes early.
    work = matrix if overwrite and matrix.flags.f_contiguous else matrix.copy("F")
    with np.errstate(all="ignore"):
        for j in range(0, len(work), _BLOCK):
            panel = work[j:, j : j + _BLOCK]
            panel -= (work[j : j + _BLOCK, :j] @ work[j:, :j].T).T
            corner, failed = dpotrf(panel[:_BLOCK], lower=1)
            if failed:
                return None
            inverse, below = dtrtri(corner, lower=1)[0], panel[_BLOCK:].T
            rows = inverse @ below
            rows += inverse @ (below - corner @ rows)  # an inverse alone loses digits
            panel[:_BLOCK], panel[_BLOCK:] = corner, rows.T
    return work


def _factorize_sparse(matrix: Any) -> Factor | None:
    if not (matrix.diagonal() > 0).all():
        return None
    order: Any = slice(None)
    place = order
    if (dense := dense_rows(np.diff(matrix.indptr))).any():
        rows, columns = matrix.nonzero()
        place = minimum_degree(rows, columns, dense)
        matrix = submatrix(matrix, order := np.argsort(place))
    factor = sparse_ldl(sparse.csc_array(matrix), not dense.any(), supernodes=True)
    if not (factor and (factor[1] > 0).all()):
        return None
    lu, pivots = factor
    return Factor(
        lambda v: lu.solve(v[order])[place],
        lambda v: (lu.L @ (np.sqrt(pivots) * v))[lu.perm_r][place],
    )


def price(matrix: Matrix) -> Price:
    """What `factorize` would cost. The constants are empirical."""
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return Price(n / 5, n)
    # Reverse Cuthill-McKee bounds the fill by the envelope. A fill-reducing order
    # does better on meshes, where the widest row measures the largest separator.
    rest = np.flatnonzero(~dense_rows(np.diff(matrix.indptr)))
    border, step_flops = n - rest.size, 2 * matrix.nnz + 10 * n + 20_000
    if not rest.size:
        return Price(n**3 / step_flops, 6 * n)
    core: Any = submatrix(matrix, rest) if border else matrix
    pattern = sparse.csr_array(abs(core) + sparse.eye_array(rest.size))
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    widths = (rank - first + 1).astype(np.float64)
    separator = np.quantile(widths, 0.99)
    entries = min(widths.sum(), 40 * separator**2 + 10 * pattern.nnz)
    flops = min(widths @ widths, 20 * separator**3)
    flops += border * (2 * entries + border * n)  # the dense rows may fill completely
    degrees = np.diff(pattern.indptr).astype(np.float64)
    flops += 10 * float(degrees @ degrees)  # the ordering
    steps = (100 + flops / step_flops) * (2 if border else 1)
    return Price(steps, 40 + 6 * (entries / n + border))
