"""Factorise a positive definite matrix, dense or sparse, and price doing so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrmv, dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .matrices import Matrix
from .types import Array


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
    lower, failed = dpotrf(matrix, lower=1, clean=0, overwrite_a=overwrite)
    if failed:
        return None
    return Factor(
        lambda v: dtrsv(lower, dtrsv(lower, v, lower=1), lower=1, trans=1),
        lambda v: dtrmv(lower, v, lower=1),
    )


def _factorize_sparse(matrix: "sparse.csr_array[np.float64]") -> Factor | None:
    # SciPy has no sparse Cholesky. With every pivot on the diagonal, LU is LDLᵀ,
    # and the matrix is positive definite exactly when D is.
    if not (matrix.diagonal() > 0).all():
        return None
    try:
        lu = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()
    if not ((lu.perm_r == lu.perm_c).all() and (pivots > 0).all()):
        return None
    return Factor(
        lu.solve, lambda v: np.asarray(lu.L @ (np.sqrt(pivots) * v))[lu.perm_r]
    )


def price(matrix: Matrix) -> Price:
    """What `factorize` would cost. The constants are empirical."""
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return Price(n / 5, n)
    # Reverse Cuthill-McKee bounds the fill by the envelope. A fill-reducing order
    # does better on meshes, where the widest row measures the largest separator.
    pattern = sparse.csr_matrix(abs(matrix) + sparse.eye_array(n))
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    widths = (rank - first + 1).astype(np.float64)
    separator = np.quantile(widths, 0.99)
    entries = min(widths.sum(), 40 * separator**2 + 10 * pattern.nnz)
    flops = min(widths @ widths, 20 * separator**3)
    step_flops = 2 * pattern.nnz + 10 * n + 20_000
    return Price(100 + flops / step_flops, 40 + 6 * entries / n)
