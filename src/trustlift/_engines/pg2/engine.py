"""Run PG2, plain or with momentum: its start, step size, recovery and stopping."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._linalg.blas import add_scaled, dot
from ..._linalg.lanczos import Lanczos
from ..._linalg.types import EPS, Array, EqualityMethod
from ..cauchy import at_least_cauchy
from ..certificate import duality_gap
from ..interface import Lifted, Observer, Progress, Status, Step
from ..recovery import move_to_boundary
from ..subspace.spaces import Spaces
from ..warm_start import TRACKING, WarmStart
from .algorithm_1 import Point, Quadratic

Iteration: TypeAlias = Callable[[Quadratic, Point, float], Iterator[Point]]

# All empirical.
_NORM_STEPS = 10  # Lanczos steps to estimate ‖H‖
_TEST_EVERY = 4  # iterations between stopping tests
_SETTLED = 0.02  # the eigen-residual of y that ends an inexact solve, over ‖H‖
_LOOSE = 0.03  # the share of q that an inexact step on the boundary may miss
_INEXACT_STEPS = 2000  # the most iterations of an inexact step


def estimate_norm(space: Lanczos, tau: float = 0.0) -> float:
    """‖H − τI‖ from a few Ritz values. They fall short of it, so add a little."""
    space.grow(_NORM_STEPS)
    top = space.tridiagonal().eigenvalue(space.size - 1)
    return max(top - tau, tau - space.lowest()) + 0.1 * space.beta[-1]


def safe_step(f: Quadratic, norm: float) -> float:
    """η = 1/‖H‖, kept finite where H is zero or negligible beside g."""
    scale = max(norm, 1e-3 * f.metric.dual_norm(f.g), f.H.noise)
    return 1 / scale if scale else 1.0


class _Iterate(NamedTuple):
    """The x half of a lifted point at its true scale, and the point it recovers."""

    w: Array
    x: Array
    gradient: Array
    value: float
    step: Step


class FirstOrder:
    """Keeps its last point, so that a smaller radius starts from there.

    Only the y of `spaces` is used: it estimates ‖H‖ and holds the certificate.
    """

    def __init__(
        self,
        spaces: Spaces,
        iteration: Iteration,
        equality_method: EqualityMethod,
        maxiter: int,
        certifying: bool,
    ) -> None:
        self._spaces, self._problem = spaces, (problem := spaces.problem)
        self._certificate = spaces.start_y(TRACKING, salted=certifying)
        self._iteration, self._maxiter = iteration, maxiter
        self._sphere = problem.equality and equality_method == "pge2"
        self._tau = self._shift() if problem.equality and not self._sphere else 0.0
        self._norm = estimate_norm(self._certificate.space, self._tau)
        self._x: Array | None = None
        self._y = self._certificate.space.start.copy()  # a unit vector, in dual form
        problem.metric.normalize(self._y)
        self._curvature = self._y_residual = math.inf  # both along y

    @property
    def lowest(self) -> float:
        return min(self._curvature, self._certificate.space.lowest())

    def prove(self, bound: float) -> bool:
        proved = self._spaces.prove(bound, self._maxiter, lambda: None)
        if not proved:
            self._y = self._certificate.space.lowest_vector()
        return proved

    def hand_on(self) -> WarmStart:
        return WarmStart(self._y)

    def _shift(self) -> float:
        """A τ ≥ λ₁, which makes the sphere a ball problem (the paper's section 4.3)."""
        H, space = self._problem.H, self._certificate.space
        if H.matrix is not None and self._problem.metric.euclidean:
            return float(H.matrix.diagonal().mean())
        space.grow(_NORM_STEPS)
        return float(np.mean(space.alpha[:_NORM_STEPS]))

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        maxiter = self._maxiter

        def verdict(z: Point, nit: int) -> Status | None:
            iterate = self._recover(z, radius, nit)
            if nit and observer and observer(self._progress(z, iterate, radius)):
                return Status.STOPPED
            certified = self._certify(iterate, radius, tol, maxiter + 1)
            return Status.SOLVED if certified else None

        every = 1 if observer else _TEST_EVERY
        iterate, status = self._run(radius, maxiter, verdict, every)
        step = iterate.step
        if status is not Status.SOLVED:
            self._certificate.best_bound()
        bound = self._certificate.bound
        gap = self._gap(iterate, bound, radius)
        step.lower = step.value - gap
        if status is Status.SOLVED:  # products leave λ₁ in doubt by their noise
            finest = self._gap(iterate, bound + 2 * self._problem.H.noise, radius)
            step.rounding = self._rounding(step) + max(gap - finest, 0.0)
        stopped = status is Status.STOPPED
        step.ending = Status.STOPPED if stopped else Status.OUT_OF_BUDGET
        singular = self._margin(step) < 16 * self._slack(step, radius, tol)
        step.hard_case = step.hits_boundary and singular
        return step

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        """Iterate until x meets a forcing tolerance and the direction of y settles.

        Where y settles on positive curvature it can only shrink, so it is set to zero,
        and x goes on alone at half the cost. A warm y gets there at once.
        """
        metric, maxiter = self._problem.metric, min(self._maxiter, _INEXACT_STEPS)
        residual = forcing * metric.dual_norm(self._problem.g)

        def x_verdict(z: Point, nit: int) -> Status | None:
            w, _, gradient, _, step = self._recover(z, radius, nit)
            add_scaled(gradient, step.multiplier, w)
            goal = max(residual, _LOOSE * abs(step.value) / radius * step.hits_boundary)
            close = metric.dual_norm(gradient) <= goal
            return Status.UNCERTIFIED if close and step.value < 0 else None

        def verdict(z: Point, nit: int) -> Status | None:
            status = x_verdict(z, nit)
            if self._y_residual > _SETTLED * self._norm:
                return None
            return Status.STOPPED if status is None and self._curvature >= 0 else status

        iterate, status = self._run(radius, maxiter, verdict, _TEST_EVERY)
        if status is Status.STOPPED:
            del iterate
            iterate, _ = self._run(radius, maxiter, x_verdict, _TEST_EVERY, rows=1)
        return at_least_cauchy(self._problem, iterate.step, radius)

    def _run(
        self,
        radius: float,
        maxiter: int,
        verdict: Callable[[Point, int], Status | None],
        every: int,
        rows: int = 2,
    ) -> tuple[_Iterate, Status | None]:
        for nit, z in enumerate(self._points(radius, rows)):
            status = None if nit % every and nit < maxiter else verdict(z, nit)
            if status is not None or nit == maxiter:
                break
        else:  # the gradient step vanished
            status = verdict(z, nit) if nit % every else None
        iterate = self._recover(z, radius, nit)
        self._x = iterate.w
        return iterate, status

    def _points(self, radius: float, rows: int) -> Iterator[Point]:
        problem = self._problem
        f = Quadratic(
            problem.H, problem.g / radius, problem.metric, self._sphere, self._tau
        )
        z = np.zeros((rows, problem.g.size))
        z[1:] = 0.5 * self._y
        if self._x is not None:
            z[0], self._x = self._x / radius, None
            if self._curvature < self._tau:  # in the hard case y takes what x leaves
                room = 1 - min(problem.metric.dual_norm(z[0]), 1.0) ** 2
                z[1:] *= 2 * math.sqrt(room) if room > 0.01 else 1.0
        return self._iteration(f, f.start(z), safe_step(f, self._norm))

    def _recover(self, z: Point, radius: float, nit: int) -> _Iterate:
        """The best of x, x + θy and x rescaled. No test for y = 0 is needed."""
        problem, metric, tau = self._problem, self._problem.metric, self._tau
        w = radius * z.dual[0]
        x = w if metric.euclidean else radius * z.primal[0]
        gradient = radius * z.gradient[0]
        add_scaled(gradient, tau, w)
        linear, length = dot(problem.g, x), metric.length(w, x)
        value = 0.5 * (dot(gradient, x) + linear)
        y_length = metric.length(z.dual[1], z.primal[1]) if len(z.dual) == 2 else 0.0
        if y_length > 1e-150:  # below this, y keeps its last direction
            self._y, Hy = z.dual[1] / y_length, z.gradient[1] / y_length
            self._curvature = dot(Hy, z.primal[1]) / y_length + tau
            add_scaled(Hy, tau - self._curvature, self._y)
            self._y_residual = metric.dual_norm(Hy)
            del Hy  # the peak of memory comes next
        else:
            self._y_residual = 0.0
        moves = [] if problem.equality else [(0.0, 0.0, x)]
        if problem.needs_boundary(self._curvature):
            y = metric.primal(self._y)
            slope = dot(gradient, y)
            theta, change = move_to_boundary(
                length, dot(w, y), slope, self._curvature, radius
            )
            moves.append((change, theta, y))
        if length > 0 and (z.length == 1 or problem.equality):
            theta = (radius - length) / length
            change = theta * (2 * value - linear + theta * (value - linear))
            moves.append((change, theta, x))
        change, theta, direction = min(reversed(moves), key=lambda move: move[0])
        step = Step(x.copy(), value + change, length, 0.0, False, nit=nit)
        add_scaled(step.x, theta, direction)
        if theta or problem.equality or length >= (1 - 4 * EPS) * radius:
            step.multiplier = problem.multiplier_at(step.x, step.value, radius)
            step.length, step.hits_boundary = radius, True
        return _Iterate(w, x, gradient, value, step)

    def _progress(self, z: Point, iterate: _Iterate, radius: float) -> Progress:
        lifted = (z.value + 0.5 * self._tau * z.length**2) * radius * radius
        return Progress(iterate.step, Lifted(iterate.x, radius * z.primal[1], lifted))

    def _gap(self, iterate: _Iterate, bound: float, radius: float) -> float:
        # The lifted x gives the better lower bound: θy would add its own residual.
        w, x, gradient, value, step = iterate
        gap = duality_gap(self._problem, w, x, gradient, bound, radius)
        return max(gap + (step.value - value), 0.0)

    def _certify(
        self, iterate: _Iterate, radius: float, tol: float, limit: int
    ) -> bool:
        """Once the gap looks closed for the λ₁ in sight, prove that none is lower."""
        problem, certificate, step = self._problem, self._certificate, iterate.step
        space = certificate.space
        allowance = problem.allowance(step.value, radius, tol)
        allowance += self._rounding(step)
        while True:
            margin = max(self._margin(step), self._slack(step, radius, tol))
            bound = certificate.aim(self.lowest, margin)
            if self._gap(iterate, bound + 2 * problem.H.noise, radius) > allowance:
                return False
            if certificate.prove(bound, min(limit, space.size + space.size // 4 + 4)):
                return True
            if space.size >= limit or space.exhausted:
                return False

    def _rounding(self, step: Step) -> float:
        return self._problem.H.rounding(step.length, 0.0) + 16 * EPS * abs(step.value)

    def _margin(self, step: Step) -> float:
        return step.multiplier + self.lowest

    def _slack(self, step: Step, radius: float, tol: float) -> float:
        # A bound from one residual feels an error in λ₁ up to four times over.
        allowance = self._problem.allowance(step.value, radius, tol)
        return self._problem.slack(allowance / 4, radius)
