"""The second-order picture at a point where the run might stop.

H + σI ⪰ 0 exactly when the same holds in any units. So the test runs where the rows of
H are alike, and still proves its bound in the user's variables.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dsyevd

from ..._derivatives.formed import roots
from ..._derivatives.noise import irregular
from ..._derivatives.point import Point
from ..._engines.interface import Problem
from ..._engines.warm_start import WarmStart
from ..._linalg.blas import dot, median, norm
from ..._linalg.checks import quiet
from ..._linalg.frames import Frame
from ..._linalg.lazy import lazy
from ..._linalg.operators import View
from ..._linalg.types import EPS, Array, Mask
from ..._subproblem.solver import Solver
from ..._subproblem.when_to_factorize import SMALL_ORDER
from ..step.face import Face
from ..step.subproblems import Subproblems

# All empirical.
_DIRECTIONS = 6  # the most directions of one kind that a dense Hessian offers
_NEWTON_RESIDUAL = 1e-4
_ROUNDINGS = 32
UNSURE = 4  # an eigenvalue within so many times its estimated error may be 0
_SOFT, _KNOWN = 1e-12, 1e-2  # shares of the largest curvature
_DEPENDENT = 1e-9  # unit rows count as dependent below this singular value
_SWEEPS = 4


class Allowance(NamedTuple):
    """Curvature may be as low as −min(`absolute`, `relative`·‖H‖).

    `by_rows` puts each variable's own row in the place of ‖H‖, which needs no unit.
    """

    absolute: float
    relative: float
    by_rows: bool = True

    def in_units(self, unit: Array, size: float) -> Array:
        """For each variable, where the scaled H has the norm `size`."""
        rows = 1.0 if self.by_rows else (unit / unit.min()) ** 2
        with np.errstate(over="ignore"):
            allowed = np.minimum(self.absolute * unit**2, self.relative * size * rows)
        return np.minimum(allowed, 1e3 * size)


class Finding(NamedTuple):
    """The outcome of the test, with its directions in the user's variables.

    Along `negative` the curvature is beyond both the tolerance and its own error. It is
    negative within the tolerance along `shallow`, and its sign is unknown along
    `doubtful`. `settled` is False if the products ran out.
    """

    lowest: float
    negative: tuple[Array, ...] = ()
    shallow: tuple[Array, ...] = ()
    doubtful: tuple[Array, ...] = ()
    settled: bool = True


class Curvature(Protocol):
    """The Hessian at one point, on some of the variables."""

    @property
    def unit(self) -> Array | None:
        """The units in which its rows are alike."""

    def newton(self) -> tuple[Array, float]:
        """The Newton step, and the decrease that it predicts."""

    def test(self, allowance: Allowance) -> Finding: ...

    def energy(self, v: Array) -> float:
        """What v would add to f, were every variable on its own."""

    def slope(self, point: Point) -> float:
        """The length of any point's projected gradient, in these units."""

    def flat_part(self, v: Array) -> Array:
        """v without its parts along clear curvature, as far as those are known."""


class DenseCurvature:
    """From an eigendecomposition of the formed Hessian, with a unit diagonal."""

    def __init__(self, point: Point, free: Mask | None) -> None:
        matrix, error, _ = point.formed
        self._reach = reach = point.objective.sizes.reach(point.x)
        least = np.maximum(error, _least_curvature(point, free, reach))
        self.point, self.unit = point, _unit_diagonal(matrix, least, reach)
        self.frame = frame = Frame(point.x.size, free, self.unit)
        self._scaled: Array = np.asarray(frame.matrix(matrix))
        self._error = frame.restrict(error * self.unit * self.unit)
        self.values, self.vectors = _eigh(self._scaled)
        self._norm = float(np.abs(self.values).max(initial=0.0))
        self._error += 4 * EPS * self._norm * math.sqrt(frame.size)
        self.doubts: Array = self._error @ self.vectors**2
        self.flat: Mask = np.abs(self.values) <= UNSURE * self.doubts
        self.flat |= np.abs(self.values) < _SOFT * self._norm

    def confine(self, normals: Array) -> None:
        """Keep only the directions that are orthogonal to each row of `normals`."""
        rows = [self.frame.gradient_in(row) for row in normals]
        if rows := [row / norm(row) for row in rows if row.any()]:
            basis = null_space(np.array(rows), _DEPENDENT)
            self.values, vectors = _eigh(basis.T @ self._scaled @ basis)
            self.vectors = basis @ vectors
            self.doubts = self._error @ self.vectors**2

    @quiet
    def newton(self) -> tuple[Array, float]:
        """Each curvature is taken as positive, and as no smaller than its error. No
        eigenvector is followed beyond the reach.
        """
        frame, calls = self.frame, self.point.objective.calls
        b = frame.gradient_in(self.point.g) @ self.vectors
        unknown = np.abs(self.values) <= np.maximum(self.doubts, _SOFT * self._norm)
        soft = unknown & (self.doubts < _KNOWN * self._norm)
        if soft.any():
            # There, a slope that the rounding of x can cause is none
            eps = calls.g_eps if calls.has_gradient else calls.f_eps**0.9
            rounding = (
                _ROUNDINGS * eps * self._norm * _bulk(frame.step_in(self.point.x))
            )
            b[soft & (np.abs(b) <= rounding)] = 0.0
        curvature = np.maximum(np.abs(self.values), self.doubts)
        shares = np.abs(self.vectors.T) / frame.step_in(self._reach)
        z = np.fmin(np.abs(b) / curvature, 1 / shares.max(axis=1, initial=0.0))
        z *= -np.sign(b)
        return frame.step_out(self.vectors @ z), -float(z @ (b + 0.5 * curvature * z))

    def energy(self, v: Array) -> float:
        z = self.frame.step_in(v)
        return float(np.abs(self._scaled.diagonal()) @ (z * z))

    def slope(self, point: Point) -> float:
        return norm(point.projected_gradient * self.unit)

    def flat_part(self, v: Array) -> Array:
        if self.flat.all():
            return self.frame.extend(self.frame.restrict(v))
        floor = self.vectors[:, self.flat]
        return self.frame.step_out(floor @ (self.frame.step_in(v) @ floor))

    @quiet
    def idle_axes(self, least: float) -> tuple[Array, ...]:
        """The variables on a plateau: of unknown curvature, or worth under `least`."""
        frame = self.frame
        worth = np.abs(self._scaled.diagonal()) * frame.step_in(self._reach) ** 2
        unknown = np.abs(self._scaled.diagonal()) <= self._error
        axes = np.flatnonzero(unknown | (worth < least))[:_DIRECTIONS]
        return tuple(frame.extend(np.eye(1, frame.size, i)[0]) for i in axes)

    @quiet
    def test(self, allowance: Allowance) -> Finding:
        values, frame = self.values, self.frame
        assert frame.unit is not None
        if (values > 0).all() and not self.flat.any():
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = frame.unit[:, None] * self.vectors / np.sqrt(values)
            size = float(np.abs(root).max())
            root /= size
            return Finding(1 / size / size / float(_eigh(root.T @ root)[0][-1]))
        allowed = allowance.in_units(frame.unit, self._norm or 1.0)
        shifted, vectors = _eigh(self._scaled + np.diag(allowed + self._error))
        plain = self._scaled / frame.unit / frame.unit[:, None]
        quotients = values / ((frame.unit[:, None] * self.vectors) ** 2).sum(axis=0)
        rounded = _eigh(np.nan_to_num(plain))[0][0] + 4 * EPS * np.abs(plain).max()

        def some(columns: Array) -> tuple[Array, ...]:
            return tuple(frame.step_out(each) for each in columns.T[:_DIRECTIONS])

        # A product of three variables at 0 falls along no axis, but along most mixes.
        floor = self.vectors[:, self.flat]
        if (count := floor.shape[1]) > 2:
            floor = np.column_stack([floor @ irregular(count), floor])
        return Finding(
            float(min(quotients.min(), rounded)),
            some(vectors[:, shifted < 0]),
            some(self.vectors[:, values < -self.doubts]),
            some(floor),
        )


def _eigh(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros(0), matrix
    if len(matrix) > SMALL_ORDER and np.isfinite(matrix).all():  # on NumPy's threads
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    values, vectors, _ = dsyevd(matrix, lower=1)
    return values, vectors


@quiet
def _least_curvature(point: Point, free: Mask | None, reach: Array) -> Array:
    """What would let each variable change f, within its reach, by what is at stake.

    A unit from less than that would be so long that the variable's part in any
    eigenvector, however slight, would use up the reach and hold all the others still.
    """
    curvature, slope = point.formed.matrix.diagonal(), np.abs(point.g)
    way = np.where(curvature > 0, np.fmin(slope / curvature, reach), reach)
    gains = way * (slope - 0.5 * curvature * way)
    counted = np.isfinite(gains) if free is None else np.isfinite(gains) & free
    stake = gains.max(where=counted, initial=EPS * abs(point.f))
    least: Array = np.minimum(stake / reach / reach, 1e280)
    return least


@quiet
def _unit_diagonal(matrix: Array, least: Array, size: Array) -> Array:
    """A row with nothing on its diagonal takes its unit from the others, or `size`."""
    d = np.maximum(np.abs(matrix.diagonal()), least)
    if (empty := d < 1e-280).any():
        coupled = (matrix[:, ~empty] ** 2 / d[~empty]).max(axis=1, initial=0.0)
        paired = (np.abs(matrix[:, empty]) * size[empty]).max(axis=1) / size
        d = np.where(empty, np.maximum(coupled, paired), d)
        d = np.where(d < 1e-280, ((d * size * size).max() or 1.0) / size / size, d)
        d = np.clip(d, 1e-280, 1e280)
    unit: Array = 1 / roots(d)
    own = float((d * unit * unit).max())
    # Only an indefinite matrix can now have an entry above 1. Were that one huge, its
    # rounding would hide the curvature of all the other variables (Ruiz, 2001).
    for _ in range(_SWEEPS):
        rows = np.abs(matrix * unit * unit[:, None]).max(axis=1) / own
        if not rows.max() > 4:
            break
        unit /= np.sqrt(np.clip(rows, 1.0, 1e300))
    return unit


def _bulk(x: Array) -> float:
    """‖x‖, without letting a few variables with a large offset speak for the rest."""
    size = np.abs(x[x != 0])
    return norm(np.minimum(size, 1e3 * median(size))) if size.size else 0.0


class KrylovCurvature:
    """From products, by the certificate of the lifted variable y."""

    def __init__(
        self, point: Point, free: Mask | None, subproblems: Subproblems
    ) -> None:
        self._point, self._free, self._subproblems = point, free, subproblems
        self.unit = subproblems.units.unit

    def newton(self) -> tuple[Array, float]:
        point, x = self._point, self._point.x
        if not point.g_norm:
            return np.zeros(x.size), 0.0
        g_norm = norm(self._frame.gradient_in(point.g))
        # No residual can be smaller than the gradient that the rounding of x causes.
        rounding = _ROUNDINGS * point.objective.calls.g_eps * self._row_size
        rounding *= _bulk(self._frame.step_in(x))
        if g_norm <= rounding:
            return np.zeros(x.size), 0.5 * g_norm * (g_norm / self._row_size)
        forcing = max(_NEWTON_RESIDUAL, min(rounding / g_norm, 0.1))
        face = Face(
            self._subproblems, x, point.hessian, point.g, self._free, forcing, True
        )
        reach = max(face.length_of(x, 0.0), 1e3 * face.natural_radius())
        step = face.step(reach if 0 < reach < math.inf else 1.0)
        return step.x, -step.value

    def test(self, allowance: Allowance) -> Finding:
        self._subproblems.release()
        frame, H = self._frame, self._point.hessian
        solver = self._solver(None)
        solver.prove(-math.inf)  # the few products that estimate ‖H‖
        size, noise = solver.problem.H.norm, 4 * solver.problem.H.noise
        most = allowance.relative * size if size else math.inf
        allowed, least = None, min(allowance.absolute, most)
        if frame.unit is not None and allowance.absolute < math.inf:
            allowed = allowance.in_units(frame.unit, size or 1.0)
            least = float(allowed.min())
            # The stricter, uniform bound needs no new start, if it is about as cheap.
            if float(allowed.max()) > max(
                2 * least, noise, 0.01 * solver.engine.lowest
            ):
                allowed -= least
                del solver
                solver = self._solver(allowed)
        bound = -max(min(least, 1e300), noise)
        proved, lowest = solver.prove(bound), solver.engine.lowest
        refuted = not proved and lowest <= bound
        if proved and frame.unit is None and lowest > noise:
            return Finding(lowest)
        y = solver.hand_on().y
        assert y is not None
        v = frame.step_out(solver.problem.metric.primal(y))
        del solver, y
        if refuted and self._point.objective.differenced and dot(v, H(v)) >= 0:
            return Finding(0.0, doubtful=(v,))  # the products do not agree
        if frame.unit is not None:
            curvature = dot(v, H(v))
            lowest = min(curvature / dot(v, v), self._softest_axis())
            noise *= norm(frame.step_in(v)) ** 2 / dot(v, v)
        return Finding(
            lowest,
            (v,) * refuted,
            (v,) * (lowest < -noise),
            (v,) * (abs(lowest) <= noise),
            proved or refuted,
        )

    def energy(self, v: Array) -> float:
        size = _bulk(self._frame.step_in(v))
        return self._row_size * size * size if size else 0.0

    def slope(self, point: Point) -> float:
        g = point.projected_gradient
        return norm(g if self.unit is None else g * self.unit)

    def flat_part(self, v: Array) -> Array:
        return v

    @lazy
    def _row_size(self) -> float:
        z = self._subproblems.noise.generator.random(self._frame.size) - 0.5
        return norm(View(self._point.hessian, self._frame)(z)) / norm(z)

    @lazy
    def _frame(self) -> Frame:
        return Frame(self._point.x.size, self._free, self.unit)

    def _solver(self, shift: Array | None) -> Solver:
        subproblems, frame, point = self._subproblems, self._frame, self._point
        H, metric = (
            View(point.hessian, frame, shift),
            subproblems.metric_on(point.x, frame),
        )
        options = replace(
            subproblems.options_for(frame), acceleration="subspace", inexact=False
        )
        problem = Problem(H, np.broadcast_to(0.0, frame.size), metric)
        return Solver(problem, options, subproblems.noise, WarmStart())

    def _softest_axis(self) -> float:
        """The curvature along the variable with the largest unit."""
        frame = self._frame
        assert frame.unit is not None
        axis = frame.extend(np.eye(1, frame.size, int(frame.unit.argmax()))[0])
        return dot(axis, self._point.hessian(axis))
