"""The augmented Lagrangian, as an objective for the loop.

With multipliers λ and penalties ρ, let d be the distance of c + λ/ρ from its limits,
less λ/ρ. The merit is f + λᵀd + ½Σρd² (Powell, Hestenes and Rockafellar), and its
gradient is that of the Lagrangian at v = λ + ρd. So d = 0 means that x is feasible, and
that only rows on their limits have multipliers.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .._derivatives.formed import Formed
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.blas import dot, norm
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.lazy import lazy
from .._linalg.matrices import Matrix, as_dense
from .._linalg.operators import MatrixOperator, Operator
from .._linalg.types import EPS, Array, Mask
from .curvature import Lagrangian, with_penalty
from .penalties import Penalties
from .sample import Rows, Sample

_TRIFLE = 1e-8  # empirical


class Merit(Objective):
    """A point keeps the `multipliers` and `penalties` that it was made with."""

    def __init__(self, rows: Rows) -> None:
        inner = rows.objective
        unused: Any = NotImplementedError  # points supply the derivatives themselves
        super().__init__(
            lambda x: self.point(x).f,
            inner.sizes.x0,
            (),
            unused,
            unused,
            None,
            False,
            inner.box,
        )
        self.rows, self.lagrangian = rows, Lagrangian(rows)
        self.sizes, self.exact, self.lean = inner.sizes, rows.exact, inner.lean
        self.multipliers, self.penalties = np.zeros(rows.size.size), Penalties(rows)
        self._samples: WeakValueDictionary[bytes, Sample] = WeakValueDictionary()

    def point(self, x: Array, careful: bool = False) -> "MeritPoint":
        return MeritPoint(
            self, self._samples.setdefault(x.tobytes(), Sample(self.rows, x)), careful
        )


class MeritPoint(Point):
    def __init__(self, merit: Merit, sample: Sample, careful: bool) -> None:
        super().__init__(merit, sample.x, careful)
        self.merit, self.sample = merit, sample
        self.multipliers, self.penalties = merit.multipliers, merit.penalties.values
        self._fine = self.careful or not merit.guessing

    def refined(self) -> Point:
        """Curvature across the constraints is no way down, but too weak a penalty."""
        return (self if self.careful else self.again(careful=True)).convex()

    def convex(self) -> "MeritPoint":
        if not self.merit.rows.dense:
            return self
        W, free = (
            self.W.matrix,
            np.ones(self.x.size, bool) if self.free is None else self.free,
        )
        assert isinstance(W, np.ndarray)
        raised = self.merit.penalties.make_convex(
            W, as_dense(self.J), self.active, free
        )
        return self.again(self.careful) if raised else self

    def again(self, careful: bool = False) -> "MeritPoint":
        return MeritPoint(self.merit, self.sample, careful)

    @lazy
    def shifted(self) -> Array:
        shifted: Array = self.sample.c + self.multipliers / self.penalties
        return shifted

    @lazy
    def active(self) -> Mask:
        rows = self.merit.rows
        active: Mask = (self.shifted <= rows.lower) | (self.shifted >= rows.upper)
        return active

    @lazy
    @quiet
    def d(self) -> Array:
        rows, c = self.merit.rows, self.sample.c
        limit = np.minimum(np.maximum(self.shifted, rows.lower), rows.upper)
        return np.where(
            self.active | np.isnan(c), c - limit, -self.multipliers / self.penalties
        )

    @lazy
    @quiet
    def v(self) -> Array:
        return np.where(self.active, self.multipliers + self.penalties * self.d, 0.0)

    @lazy
    @quiet
    def f(self) -> float:
        f, d, calls = self.sample.point.f, self.d, self.merit.calls
        calls.njev += 1  # as a measure of work
        return f + dot(d, self.multipliers + 0.5 * self.penalties * d)

    @lazy
    def g(self) -> Array:
        g = self.sample.slope(self.v, self._fine)
        if not norm(g) < np.inf:
            raise NonFiniteError("the Jacobian of the constraints")
        return g

    @property
    def J(self) -> Matrix:
        return self.sample.jacobian(self._fine)

    @lazy
    def spread(self) -> Array:
        """The size of the terms of each row, whose rounding it inherits."""
        spread: Array = np.abs(self.sample.c) + abs(self.J) @ np.abs(self.x)
        return spread

    @property
    def rounding(self) -> float:
        point = self.sample.point
        size = abs(point.f) + dot(np.abs(point.g), np.abs(self.x))
        return self.merit.calls.f_eps * (size + dot(np.abs(self.v), self.spread))

    @property
    def trifle(self) -> float:
        """Where multipliers are not unique, a slight violation always gains some."""
        return _TRIFLE * dot(np.abs(self.v), self.spread)

    @lazy
    def W(self) -> Operator:
        """The Hessian of the Lagrangian, or a model of it."""
        return self.merit.lagrangian.at(self.sample, self.v, self.careful)

    @lazy
    def hessian(self) -> Operator:
        return with_penalty(self.W, self.J, self.penalties * self.active)

    @lazy
    def formed(self) -> Formed:
        W, error, _ = self.merit.lagrangian.formed(self.sample, self.v)
        J = as_dense(self.J)
        H = with_penalty(MatrixOperator(W, ""), J, self.penalties * self.active).matrix
        assert isinstance(H, np.ndarray)
        return Formed(H, error + 4 * EPS * np.abs(H.diagonal()))
