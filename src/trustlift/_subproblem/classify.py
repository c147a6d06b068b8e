"""Name the case of a subproblem, as in Table 1 of the paper."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._linalg.blas import norm
from .._linalg.checks import entry_point, finite_vector, fraction, positive
from .._linalg.matrices import as_dense
from .._linalg.operators import as_operator
from .._linalg.types import MatrixLike

_LARGEST_SPARSE = 2000


@entry_point
def classify_trs(
    H: MatrixLike, g: ArrayLike, radius: float = 1.0, *, tol: float = 1e-10
) -> Literal["easy", "hard (i)", "hard (ii)", "ill"]:
    """Name the case of a trust-region subproblem, by an eigendecomposition.

    Parameters
    ----------
    H : array_like or sparse matrix, shape (n, n)
        Symmetric. A sparse one is made dense, and so is refused above n = 2000.
    g : array_like, shape (n,)
        The linear term.
    radius : float, default: 1.0
        The radius of the ball.
    tol : float, default: 1e-10
        Eigenvalues within ``tol * ‖H‖`` of the lowest, or of zero, count as equal to
        it; a part of g below ``tol * ‖g‖`` counts as zero; and lengths within
        ``tol * radius`` count as equal.

    Returns
    -------
    str
        ``"easy"`` if g has a part in the eigenspace of the lowest eigenvalue λ₁.
        Otherwise, with p the shortest solution of ``(H - λ₁I) p = -g``:
        ``"hard (i)"`` if λ₁ > 0 or ``‖p‖ > radius``, ``"hard (ii)"`` if
        ``‖p‖ < radius``, and ``"ill"`` if ``‖p‖ = radius``.

    Examples
    --------
    >>> from trustlift import classify_trs
    >>> [classify_trs([[-1, 0], [0, 1]], [0, 2], radius) for radius in (0.5, 1, 2)]
    ['hard (i)', 'ill', 'hard (ii)']
    """
    g = finite_vector(g, "g")
    radius, tol = positive(radius, "radius"), fraction(tol, "tol")
    matrix = as_operator(H, "H", g.size).matrix
    if matrix is None:
        raise ValueError("H must have entries: an operator cannot be classified")
    if not isinstance(matrix, np.ndarray) and g.size > _LARGEST_SPARSE:
        raise ValueError(
            f"H is sparse with n above {_LARGEST_SPARSE}; pass H.toarray() instead"
        )
    values, vectors = np.linalg.eigh(as_dense(matrix))
    parts, gaps = g @ vectors, values - values[0]
    resolution = tol * np.abs(values).max()
    lowest = gaps <= resolution
    if norm(parts * lowest) > tol * norm(g):
        return "easy"
    reach = norm(parts / np.where(lowest, np.inf, gaps)) / radius
    if values[0] > resolution or reach > 1 + tol:
        return "hard (i)"
    return "hard (ii)" if reach < 1 - tol else "ill"
