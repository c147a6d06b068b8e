"""The Hessian of the Lagrangian: a secant model at first, and the true one later."""

from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._derivatives.formed import Formed, from_columns
from .._derivatives.intervals import FORWARD, movable, moved
from .._derivatives.noise import irregular
from .._derivatives.point import Point
from .._derivatives.secant import Carried, Guessed
from .._linalg.checks import quiet
from .._linalg.matrices import Matrix, as_dense
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import Array
from .sample import Rows, Sample

# All empirical.
_STEPS, _STEPS_A_VARIABLE = 60, 10  # a guess has had its chance after these
# Differences of values, and of gradients, serve after these changes of x and v.
_HOLDS = 2e-5, 1e-6
_CONFIRMED = 1e-4  # the relative miss of a Hessian from forward differences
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
            matrices: Any = [term.matrix for term in terms]
            total = sum(matrices[1:], matrices[0])
            return MatrixOperator(_stored(total), _NAME, eps)
        return Operator(
            lambda p: sum((H(p) for H in terms[1:]), terms[0](p)),
            sample.x.size,
            _NAME,
            eps,
        )

    @quiet
    def formed(self, sample: Sample, v: Array) -> Formed:
        rows, x = self._rows, sample.x
        if self._latest:
            old_x, old_v, old, diagonal = self._latest
            shift = (np.abs(x - old_x) / rows.objective.sizes.lengths(x)).max()
            pull = np.abs(old_v * rows.size).max(initial=1e-300)
            change = max(shift, np.abs((v - old_v) * rows.size).max() / pull)
            if change <= _HOLDS[rows.sighted] * (not rows.exact):
                return Formed(old.matrix, old.error + 4 * change * diagonal)
        sample.gradient(careful=True)
        points = [term for _, term in sample.terms(v)]
        terms = [
            (term.objective.differenced and _quickly(term)) or term.formed
            for term in points
        ]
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


@quiet
def _quickly(term: Point) -> Formed | None:
    """From n + 1 gradients, at points that all terms share, if the last confirms it."""
    objective, x = term.objective, term.x
    calls, box, lengths = objective.calls, objective.box, objective.sizes.lengths(x)
    if not calls.has_gradient:
        return None
    index, columns = movable(box, x), np.zeros((x.size, x.size))
    at = FORWARD.nodes(x, index, 4 * calls.g_eps**0.5 * lengths[index], box)[:, 0]
    way = moved(np.zeros(x.size), index, at - x[index])
    y = x + 30 * way * irregular(x.size)
    y = box.clip(y) if box else y
    *found, last = calls.gradients([*map(partial(moved, x), index, at), y.copy()])
    columns[index] = (np.reshape(found, (-1, x.size)) - term.g) / way[index, None]
    miss = (last - term.g - (y - x) @ columns)[index] / (30 * way[index])
    columns *= way != 0
    scale = (np.abs(columns) * lengths * lengths[:, None]).max()
    noise = 4 * calls.g_eps * np.abs(term.g[index] / way[index])
    if not (np.abs(miss) <= _CONFIRMED * scale / lengths[index] ** 2 + noise).all():
        return None
    return from_columns(columns, moved(np.zeros(x.size), index, np.abs(miss) + noise))


def with_penalty(W: Operator, J: Matrix, weights: Array) -> Operator:
    """W + Jᵀdiag(`weights`)J, which stays a product where its entries would fill in."""
    if not weights.any():
        return W
    active: Any = J if weights.all() else J[np.flatnonzero(weights)]
    weights = weights[weights != 0]
    if W.matrix is not None and isinstance(J, np.ndarray):
        root = active * np.sqrt(weights)[:, None]
        return MatrixOperator(
            _stored(as_dense(W.matrix) + root.T @ root), W.name, W.eps
        )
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
    return (
        sparse.csr_array(cast(Any, matrix))
        if sparse.issparse(matrix)
        else np.asfortranarray(matrix)
    )
