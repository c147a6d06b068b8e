"""The Hessian of the Lagrangian: a secant model at first, and the true one on demand."""

from typing import Any

import numpy as np
from scipy import sparse

from .._derivatives.formed import Formed
from .._derivatives.secant import Carried, Guessed
from .._linalg.matrices import Matrix, as_dense
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import Array
from .sample import Rows, Sample

# All empirical.
_STEPS, _STEPS_A_VARIABLE = 60, 10  # a guess has had its chance after these
_HOLDS = 1e-6  # differences still serve after this relative change of x and v
_FILL = 40  # JᵀRJ is assembled if that takes at most so many times the entries of J
_NAME = "the Hessian of the Lagrangian"


class Lagrangian:
    """The ladder of `Hessians`, for ∇²L alone. The penalty's part is always exact."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.secant: Guessed | Carried | None = None
        self._latest: tuple[Array, Array, Formed, Array] | None = None

    def at(self, sample: Sample, v: Array, careful: bool) -> Operator:
        if self.secant and not careful:
            return MatrixOperator(self.secant.matrix, _NAME)
        if self._rows.dense:
            return MatrixOperator(self.formed(sample, v).matrix, _NAME)
        sample.gradient(careful)
        terms = [term.hessian for _, term in sample.terms(v)]
        eps = max(term.eps for term in terms)
        if all(term.storage for term in terms):
            total: Any = sum((term.matrix for term in terms[1:]), terms[0].matrix)  # type: ignore[misc,arg-type]
            return MatrixOperator(_stored(total), _NAME, eps)
        return Operator(lambda p: sum((H(p) for H in terms[1:]), terms[0](p)), sample.x.size, _NAME, eps)

    def formed(self, sample: Sample, v: Array) -> Formed:
        rows, x = self._rows, sample.x
        if self._latest:
            old_x, old_v, old, diagonal = self._latest
            moved = (np.abs(x - old_x) / rows.objective.sizes.lengths(x)).max()
            pull = np.abs(old_v * rows.size).max(initial=1e-300)
            change = max(moved, np.abs((v - old_v) * rows.size).max() / pull)
            if change <= _HOLDS * (not rows.exact):
                return Formed(old.matrix, old.error + 4 * change * diagonal)
        sample.gradient(careful=True)
        terms = [term.formed for _, term in sample.terms(v)]
        matrix = np.asfortranarray(np.sum([term.matrix for term in terms], axis=0))
        formed = Formed(matrix, np.sum([term.error for term in terms], axis=0))
        diagonal = np.sum([np.abs(term.matrix.diagonal()) for term in terms], axis=0)
        self._latest = x, v, formed, diagonal
        if not rows.exact and rows.dense:
            self.secant = Carried(matrix)
        return formed

    def follow(self, old: Sample, new: Sample, v: Array) -> None:
        if self.secant and (step := new.x - old.x).any():
            change = new.slope(v, False) - old.slope(v, False)
            patience = _STEPS + _STEPS_A_VARIABLE * step.size
            if not self.secant.follow(step, change) or self.secant.age > patience:
                self.secant = None


def with_penalty(W: Operator, J: Matrix, weights: Array) -> Operator:
    """W + Jᵀdiag(`weights`)J, which stays a product where its entries would fill in."""
    if not weights.any():
        return W
    active: Any = J if weights.all() else J[np.flatnonzero(weights)]
    weights = weights[weights != 0]
    if W.matrix is not None and isinstance(J, np.ndarray):
        root = active * np.sqrt(weights)[:, None]
        return MatrixOperator(_stored(as_dense(W.matrix) + root.T @ root), W.name, W.eps)
    if W.matrix is not None:
        counts = np.diff(active.indptr).astype(float)
        if W.storage == "dense" or counts @ counts <= _FILL * (active.nnz + W.n):
            penalty = active.T @ (sparse.diags_array(weights) @ active)
            return MatrixOperator(_stored(W.matrix + penalty), W.name, W.eps)
    transposed = active.T

    def product(p: Array) -> Array:
        image = W(p)
        image += transposed @ (weights * (active @ p))
        return image

    return Operator(product, W.n, W.name, W.eps)


def _stored(matrix: Any) -> Matrix:
    return sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asfortranarray(matrix)
