"""The second-order picture at a point where the run might stop.

H + σI ⪰ 0 exactly when the same holds in any units. So the test runs where the rows of
H are alike, and still proves its bound in the user's variables.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dsyevd

from .._derivatives.point import Point
from .._engines.interface import Problem
from .._engines.warm_start import WarmStart
from .._linalg.blas import dot, median, norm
from .._linalg.checks import quiet
from .._linalg.frames import Frame
from .._linalg.lazy import lazy
from .._linalg.operators import View
from .._linalg.types import EPS, Array, Mask
from .._subproblem.solver import Solver
from .face import Face
from .memory import Memory

# All empirical.
_DIRECTIONS = 6  # the most directions of one kind that a dense Hessian offers
_NEWTON_RESIDUAL = 1e-4
_ROUNDINGS = 32
_SWEEPS = 4


class Tolerance(NamedTuple):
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

    def test(self, tolerance: Tolerance) -> Finding: ...


class DenseCurvature:
    """From an eigendecomposition of the formed Hessian, with a unit diagonal."""

    def __init__(self, point: Point, free: Mask | None) -> None:
        matrix, error = point.formed
        self.point, self.unit = point, _unit_diagonal(matrix, error, point.x)
        self.frame = frame = Frame(point.x.size, free, self.unit)
        self._scaled: Array = np.asarray(frame.matrix(matrix))
        self._error = frame.restrict(error * self.unit * self.unit)
        self.values, self.vectors = _eigh(self._scaled)
        self._norm = float(np.abs(self.values).max(initial=0.0))
        self._error += 4 * EPS * self._norm * math.sqrt(frame.size)
        self.doubts: Array = self._error @ self.vectors**2

    @lazy
    def _rounding(self) -> float:
        """The slope that the rounding of x can cause."""
        calls = self.point.objective.calls
        size = _bulk(self.frame.step_in(self.point.x))
        eps: float = calls.g_eps if calls.has_gradient else calls.f_eps**0.75
        return _ROUNDINGS * eps * self._norm * size

    @property
    def grain(self) -> float:
        """The change in f that the rounding of x can cause."""
        return self._rounding * self._rounding / (self._norm or 1.0)

    def newton(self, g: Array | None = None) -> tuple[Array, float]:
        """Each curvature is taken as positive, and as no smaller than its error."""
        b = self.frame.gradient_in(self.point.g if g is None else g) @ self.vectors
        # Along a flat direction, a slope within rounding is none.
        flat = np.abs(self.values) <= 4 * self.doubts
        b[flat & (np.abs(b) <= self._rounding)] = 0.0
        z = -b / np.maximum(np.maximum(np.abs(self.values), self.doubts), 1e-100)
        return self.frame.step_out(self.vectors @ z), -0.5 * float(b @ z)

    def test(self, tolerance: Tolerance) -> Finding:
        values, frame = self.values, self.frame
        assert frame.unit is not None
        if (values > self.doubts).all():
            # For a graded matrix, only the inverse's largest eigenvalue is accurate.
            root = frame.unit[:, None] * self.vectors / np.sqrt(values)
            size = float(np.abs(root).max())
            root /= size
            return Finding(size**-2 / float(_eigh(root.T @ root)[0][-1]))
        allowed = tolerance.in_units(frame.unit, self._norm or 1.0)
        shifted, vectors = _eigh(self._scaled + np.diag(allowed + self._error))
        plain = self._scaled / frame.unit / frame.unit[:, None]
        quotients = values / ((frame.unit[:, None] * self.vectors) ** 2).sum(axis=0)
        rounded = _eigh(plain)[0][0] + 4 * EPS * np.abs(plain).max()

        def some(columns: Array) -> tuple[Array, ...]:
            return tuple(frame.step_out(each) for each in columns.T[:_DIRECTIONS])

        return Finding(
            float(min(quotients.min(), rounded)),
            some(vectors[:, shifted < 0]),
            some(self.vectors[:, values < -self.doubts]),
            some(self.vectors[:, np.abs(values) <= self.doubts]),
        )


def _eigh(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return np.zeros(0), matrix
    values, vectors, _ = dsyevd(matrix, lower=1)
    return values, vectors


@quiet
def _unit_diagonal(matrix: Array, error: Array, x: Array) -> Array:
    """A row with nothing on its diagonal takes its size from the others, or from x."""
    d = np.maximum(np.abs(matrix.diagonal()), error)
    if (empty := d < 1e-280).any():
        size = np.where(x == 0, 1.0, np.abs(x))
        coupled = (matrix[:, ~empty] ** 2 / d[~empty]).max(axis=1, initial=0.0)
        paired = (np.abs(matrix[:, empty]) * size[empty]).max(axis=1) / size
        d = np.where(empty, np.maximum(coupled, paired), d)
        d = np.where(d < 1e-280, size**-2, d)
    unit: Array = d**-0.5
    # Only an indefinite matrix can now have an entry above 1. Were that one huge, its
    # rounding would hide the curvature of all the other variables (Ruiz, 2001).
    for _ in range(_SWEEPS):
        rows = np.abs(matrix * unit * unit[:, None]).max(axis=1)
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

    def __init__(self, point: Point, free: Mask | None, memory: Memory) -> None:
        self._point, self._free, self._memory = point, free, memory
        self.unit = memory.unit

    def newton(self) -> tuple[Array, float]:
        point, x = self._point, self._point.x
        g_norm = norm(self._frame.gradient_in(point.g))
        # No residual can be smaller than the gradient that the rounding of x causes.
        rounding = _ROUNDINGS * point.objective.calls.g_eps * self._row_size
        rounding *= _bulk(self._frame.step_in(x))
        if g_norm <= rounding:
            return np.zeros(x.size), 0.5 * g_norm * (g_norm / self._row_size)
        forcing = max(_NEWTON_RESIDUAL, min(rounding / g_norm, 0.1))
        face = Face(self._memory, x, point.hessian, point.g, self._free, forcing, True)
        reach = max(face.length_of(x, 0.0), 1e3 * face.natural_radius())
        step = face.step(reach if 0 < reach < math.inf else 1.0)
        return step.x, -step.value

    def test(self, tolerance: Tolerance) -> Finding:
        self._memory.release()
        frame, H = self._frame, self._point.hessian
        solver = self._solver(None)
        solver.prove(-math.inf)  # the few products that estimate ‖H‖
        size, noise = solver.problem.H.norm, 4 * solver.problem.H.noise
        most = tolerance.relative * size if size else math.inf
        allowed, least = None, min(tolerance.absolute, most)
        if frame.unit is not None and tolerance.absolute < math.inf:
            allowed = tolerance.in_units(frame.unit, size or 1.0)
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

    @lazy
    def _row_size(self) -> float:
        z = self._memory.noise.generator.random(self._frame.size) - 0.5
        return norm(View(self._point.hessian, self._frame)(z)) / norm(z)

    @lazy
    def _frame(self) -> Frame:
        return Frame(self._point.x.size, self._free, self.unit)

    def _solver(self, shift: Array | None) -> Solver:
        memory, frame, point = self._memory, self._frame, self._point
        H, metric = View(point.hessian, frame, shift), memory.metric_on(point.x, frame)
        options = replace(
            memory.options_for(frame), acceleration="subspace", inexact=False
        )
        problem = Problem(H, np.broadcast_to(0.0, frame.size), metric)
        return Solver(problem, options, memory.noise, WarmStart())

    def _softest_axis(self) -> float:
        """The curvature along the variable with the largest unit."""
        frame = self._frame
        assert frame.unit is not None
        axis = frame.extend(np.eye(1, frame.size, int(frame.unit.argmax()))[0])
        return dot(axis, self._point.hessian(axis))
