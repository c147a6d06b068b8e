"""Newton's equations, by one factor of K.

    K = [ G  Jᵀ ]      G = W + Σ + σI on the variables that are not held
        [ J  −D ]      D = 1/Σ for a constraint with a slack, and 0 for one that is held

Σ is the barrier's diagonal. K has as many negative eigenvalues as constraints exactly
when G is positive definite along them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._linalg.blas import norm
from ..._linalg.checks import NonFiniteError
from ..._linalg.ldl import OrderedPattern, dense_ldl
from ..._linalg.matrices import as_dense
from ..._linalg.types import EPS, Array, Index, Mask
from . import constants as const
from .model import ScaledModel


class _Factor(NamedTuple):
    solve: Callable[[Array], Array]
    times: Callable[[Array], Array] | None


class KKTSolver:
    """Factorises the systems of one run. It keeps the sparse order and σ."""

    def __init__(self) -> None:
        self._pattern: list[Any] = []
        self._shift, self._entries = 0.0, 0
        self._layout: tuple[OrderedPattern, tuple[Any, Any, Any]]

    def convex(
        self, model: ScaledModel, barrier: Array, held: Mask, least: float = 0.0
    ) -> "KKTSystem":
        """With the first σ ≥ `least` that makes G definite along the constraints.

        The trials are those of Wächter and Biegler (2006), section 3.1.
        """
        shift = least
        while not (system := self.attempt(model, barrier, held, shift)):
            if shift < self._shift / const.SHIFT_DECAY:
                shift = self._shift / const.SHIFT_DECAY
            elif self._shift:
                shift = max(const.SHIFT_GROWTH * shift, const.MIN_SHIFT)
            else:
                shift = max(const.FIRST_SHIFT_GROWTH * shift, const.FIRST_SHIFT)
            if shift > const.MAX_SHIFT:
                raise NonFiniteError("the KKT matrix")
        if shift > least:
            self._shift = shift
        return system

    def attempt(
        self, model: ScaledModel, barrier: Array, held: Mask, shift: float | Array
    ) -> "KKTSystem | None":
        """None unless G is definite along the constraints."""
        n = model.n
        diagonal = barrier[:n] + shift
        compliance = np.where(held[n:], 0.0, 1 / barrier[n:])
        few = model.is_tall and np.count_nonzero(compliance < np.inf) <= 2 * n
        build = _dense if model.dense or few else self._sparse
        W = model.W
        if (
            W.product
            and compliance.size <= const.FEW_CONSTRAINTS
            and (W.inverse or W.matrix.ndim == 1)
        ):
            build = _by_schur_complement
        factor = build(
            model, diagonal, compliance + model.softness, ~held[:n], compliance < np.inf
        )
        return factor and KKTSystem(model, barrier, held, shift, compliance, factor)

    def _sparse(
        self,
        model: ScaledModel,
        diagonal: Array,
        compliance: Array,
        free: Mask,
        rows: Mask,
    ) -> _Factor | None:
        """What is left out keeps its place, so one order serves every active set."""
        J, W, n = model.J, model.W.matrix, model.n
        if W.ndim == 1:
            diagonal, W = diagonal + W, None
        elif isinstance(W, np.ndarray):
            W = sparse.csr_array(W)
        layout, (i, j, k) = self._layout_of(J, W)
        of_J = J.data * (rows[i] & free[J.indices])
        of_W = np.zeros(0) if W is None else W.data * (free[j] & free[k])
        centre = np.concatenate(
            [np.where(free, diagonal, 1.0), np.where(rows, -compliance, -1.0)]
        )
        delta = np.repeat([const.DELTA, -_dual_delta(model)], [n, compliance.size])
        K = layout.matrix(np.concatenate([centre + delta, of_W, of_J, of_J]))
        factor = layout.factorize(K)
        if factor is None or factor.negatives > compliance.size:
            return None
        order, place = layout.order, layout.place

        def times(v: Array) -> Array:
            image: Array = (K @ v[order])[place] - delta * v
            if model.W.V is not None:
                image[:n] += model.W.update_times(v[:n]) * free
            return image

        solve = _updated(factor.solve, model, free)
        return _Factor(solve, times)

    def _layout_of(self, J: Any, W: Any) -> tuple[OrderedPattern, tuple[Any, Any, Any]]:
        """With the rows of J's entries, and the rows and columns of W's."""
        pattern = [J.indptr, J.indices] + ([] if W is None else [W.indptr, W.indices])
        known = len(pattern) == len(self._pattern)
        if not (known and all(map(np.array_equal, pattern, self._pattern))):
            (m, n), j = J.shape, np.zeros(0, int)
            i, k, each = np.arange(m).repeat(np.diff(J.indptr)), j, np.arange(n + m)
            if W is not None:
                j, k = np.arange(n).repeat(np.diff(W.indptr)), W.indices
            rows = np.concatenate([each, j, i + n, J.indices])
            columns = np.concatenate([each, k, J.indices, i + n])
            # Zeros that come and go are no reason to look for a new order.
            place = self._layout[0].place if rows.size <= self._entries else None
            self._pattern, self._entries = pattern, max(self._entries, rows.size)
            self._layout = OrderedPattern(rows, columns, n + m, place), (i, j, k)
        return self._layout


def primal_delta(model: ScaledModel) -> float:
    return const.DENSE_DELTA if model.dense else const.DELTA


def _dual_delta(model: ScaledModel) -> float:
    """Errors of forward differences must not hide that constraints are dependent."""
    problem = model.problem
    given = all(each.has_jacobian for each in problem.constraints)
    rough = not (model.point.accurate or given)
    return const.ROUGH_DELTA * problem.eps**0.5 if rough else const.DELTA


def _updated(
    solve: Callable[[Array], Array], model: ScaledModel, free: Mask
) -> Callable[[Array], Array]:
    """Add the part of W that has low rank, by Woodbury's formula."""
    V, signs, n = model.W.V, model.W.signs, model.n
    if V is None or signs is None:
        return solve
    columns = np.zeros((model.unit.size, len(V)))
    columns[:n] = (V * free).T
    images = solve(columns)
    core = dense_ldl(np.diag(1 / signs) + columns.T @ images)
    if core is None:
        return solve

    def updated(b: Array) -> Array:
        v = solve(b)
        v -= images @ core.solve(v @ columns)
        return v

    return updated


class _Rows:
    """The blocks J and D of a dense K, with no more rows than J has columns.

    For far more rows than that, take SJ = QR, with the diagonal S that makes S²D a
    multiple δI. K is then congruent to [[G, Rᵀ], [R, −δI]], beside a further block −δI
    for the multipliers that Q does not span.
    """

    def __init__(self, J: Array, D: Array) -> None:
        self.J, self.D, self._Q = J, D, None
        if len(J) > 2 * J.shape[1] + const.SPARE_CONSTRAINTS:
            self._delta = D.min()
            self._S = np.sqrt(self._delta / D)
            self._Q, self.J = np.linalg.qr(J * self._S[:, None])
            self.D = np.full(len(self.J), self._delta)

    def solve(self, reduced: Callable[[Array], Array], b: Array) -> Array:
        """With the whole K, given the solve with the `reduced` one."""
        if (Q := self._Q) is None:
            return reduced(b)
        k = self.J.shape[1]
        within = (lower := self._S * b[k:]) @ Q
        v = reduced(np.concatenate([b[:k], within]))
        beyond = lower - Q @ within
        beyond -= Q @ (beyond @ Q)  # or 1/δ would magnify the rounding of the first
        return np.concatenate([v[:k], self._S * (Q @ v[k:] - beyond / self._delta)])


def _dense(
    model: ScaledModel, diagonal: Array, compliance: Array, free: Mask, rows: Mask
) -> _Factor | None:
    n, G = model.n, (W := model.W.dense())
    variables, soft = np.flatnonzero(free), rows & (compliance > const.SOFT_CONSTRAINT)
    if (k := variables.size) < n:
        G = G[variables][:, variables]

    def block(index: Index) -> Array:
        J = as_dense(model.J[index])
        return J if k == n else J[:, variables]

    hard = np.flatnonzero(rows & ~soft)
    rest = _Rows(block(hard), compliance[hard] + _dual_delta(model))
    K = np.zeros((k + len(rest.J),) * 2, order="F")
    K[:k, :k], K[k:, :k] = G, rest.J
    K[:k, k:] = K[k:, :k].T
    folded = np.flatnonzero(soft)
    if folded.size:
        A, weights = block(folded), 1 / compliance[folded]
        K[:k, :k] += (A.T * weights) @ A
    centre = K.ravel("F")[:: len(K) + 1]
    centre += np.concatenate([diagonal[variables] + primal_delta(model), -rest.D])
    factor = dense_ldl(K)
    if factor is None or factor.negatives > len(rest.J):
        return None
    index, folded = np.concatenate([variables, hard + n]), folded + n

    def solve(b: Array) -> Array:
        v, part = np.zeros(b.size), b[index]
        if folded.size:
            part[:k] += (weights * b[folded]) @ A
        v[index] = part = rest.solve(factor.solve, part)
        if folded.size:
            v[folded] = weights * (A @ part[:k] - b[folded])
        return v

    def times(v: Array) -> Array:
        p, y = v[:n], v[n:]
        top = (W @ p + diagonal * p + y @ model.J) * free
        return np.concatenate([top, np.where(rows, model.J @ p - compliance * y, 0.0)])

    return _Factor(solve, times)


def _by_schur_complement(
    model: ScaledModel, diagonal: Array, compliance: Array, free: Mask, rows: Mask
) -> _Factor | None:
    """A preconditioner for few constraints, from JG⁻¹Jᵀ. Its solves are quickest.

    Given only an inverse for W, G⁻¹ passes from that to 1/Σ where Σ is the larger.
    """
    n, inverse, index = model.n, model.W.inverse, np.flatnonzero(rows)
    own = model.W.sizes if inverse else model.W.matrix
    rest = free / (own + diagonal + const.DELTA)
    share = rest * own

    def primal(w: Array) -> Array:
        if inverse:
            return share * inverse(share * w) + (1 - share) * rest * w
        return rest * w

    A, places = as_dense(model.J[index]), n + index
    images = np.reshape([primal(row) for row in A], A.shape)
    schur = A @ images.T
    extra = compliance[index] + 16 * EPS * schur.diagonal() + const.DELTA**2
    if not (factor := dense_ldl(schur + np.diag(extra))):
        return None

    def solve(b: Array) -> Array:
        if b.ndim == 2:
            return np.transpose([solve(column) for column in b.T])
        v = np.zeros(b.size)
        v[places] = y = factor.solve(images @ b[:n] - b[places])
        v[:n] = primal(b[:n] - y @ A)
        return v

    return _Factor(_updated(solve, model, free), None)


class KKTSystem:
    """The quadratic program with only equalities: some entries of w are `held`."""

    def __init__(
        self,
        model: ScaledModel,
        barrier: Array,
        held: Mask,
        shift: float | Array,
        compliance: Array,
        factor: _Factor,
    ) -> None:
        self.model, self.barrier, self.held, self.shift = model, barrier, held, shift
        self._factor, self._rows = factor, compliance < np.inf
        self._compliance = np.where(self._rows, compliance, 0.0)
        self._kept = np.concatenate([~held[: model.n], self._rows])
        self.inert, self._accurate = held | ~self._kept, False

    def solve(
        self, gradient: Array, residual: Array | float, quick: bool = False
    ) -> tuple[Array, Array]:
        """Minimise ½pᵀGp + `gradient`ᵀp, with J·p[:n] − p[n:] + `residual` = 0.

        Returns p and its multipliers. A `quick` solve is refined only if the last one
        needed it.
        """
        n, compliance = self.model.n, self._compliance
        b = -gradient
        b[n:] *= compliance
        b[n:] -= residual
        b *= self._kept
        v = (
            self._factor.solve(b)
            if quick and self._accurate
            else self._refined(b, quick)
        )
        y = v[n:].copy()
        if self.held[n:].all():
            v[n:] = 0.0
        else:  # each slack by the formula that keeps its digits
            by_row = self.model.J @ v[:n] + residual - self.model.softness * y
            v[n:] = np.where(
                self._rows & (compliance < 1), compliance * (y - gradient[n:]), by_row
            )
        return v, y

    def has_true_inertia(self, generator: np.random.Generator) -> bool:
        """Whether the factor F has the inertia of K, with its δ.

        Without pivoting, F can be far from that matrix. If their inertias differ, some
        matrix between them is singular, so I − F⁻¹K has an eigenvalue of 1 or more. Its
        powers then keep the part of a random vector along the left eigenvector.
        """
        model, (solve, times) = self.model, self._factor
        assert times is not None
        delta = np.full(self._kept.size, -_dual_delta(model))
        delta[: model.n] = primal_delta(model)
        v = generator.standard_normal(delta.size) * self._kept
        for _ in range(const.INERTIA_STEPS):
            v -= solve(times(v) + delta * v)
            if not const.INERTIA_RISK < (size := norm(v)) < 1 / EPS:
                break
        return size <= const.INERTIA_RISK

    def _refined(
        self, b: Array, quick: bool, again: int = const.MAX_CONFLICTS
    ) -> Array:
        solve, times = self._factor
        v, size = solve(b), norm(b)
        if times is None:
            return v
        error = before = norm(miss := b - times(v))
        self._accurate = error <= const.QUICK_RESIDUAL * size
        allowed = (const.QUICK_RESIDUAL if quick else const.FULL_RESIDUAL) * size
        for _ in range(const.MAX_REFINEMENT_STEPS):
            if not error > allowed:
                return v
            better = v + solve(miss)
            before, error = error, norm(miss := b - times(better))
            if error < const.REFINEMENT_GAIN * before:
                v = better
            if not error < const.FAST_REFINEMENT * before:
                break
        # A conflict among dependent constraints has inflated their multipliers by 1/δ.
        share, least = const.INFLATION
        size = norm(v[self.model.n :])
        inflated = error / _dual_delta(self.model) > max(share * size, least)
        if again and inflated and error > const.REFINEMENT_GAIN * before:
            miss[: self.model.n] = 0.0
            return self._refined(b - miss, quick, again - 1)
        return v
