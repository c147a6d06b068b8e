"""The methods that Song, Xia and Zheng compare against. They are for study, not use.

Each takes `H`, `g` and `radius` as `trustlift.solve_trs` does, and returns a
`trustlift.TRSResult`. `success` still means certified as global, which only
`two_stage` can be. The others stop with status 3 once an iteration moves x by at most
``tol * radius``, and report an infinite `gap` and a zero `y`.

`step` is the step size η, by default 1/‖H‖ as estimated from a few products; it is
halved whenever the objective rises. `callback` receives `x`, `fun`, `nit` and `nhev`
after each iteration, and may raise `StopIteration`.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ._engines.certificate import duality_gap, fit
from ._engines.interface import Progress, Status, Step, Subproblem
from ._engines.pg2.algorithm_1 import LiftedPoint, Quadratic, projected_gradient
from ._engines.pg2.plain import estimate_norm, safe_step
from ._engines.recovery import move_to_boundary
from ._engines.subspace.spaces import Spaces
from ._engines.warm_start import RandomSource, WarmStart
from ._linalg.blas import dot, norm
from ._linalg.checks import entry_point, finite_vector, fraction, integer, positive
from ._linalg.metrics import EUCLIDEAN
from ._linalg.operators import as_operator, passes_stop_iteration
from ._linalg.types import Array, MatrixLike, Seed
from ._subproblem.callback import Callback, as_observer
from ._subproblem.options import DEFAULT_MAXITER, DEFAULT_TOL, Options
from ._subproblem.result import TRSResult, build_result

__all__ = ["double_start_pg", "pg", "pge", "riemannian_gradient", "two_stage"]

_Iteration = Callable[[Quadratic, LiftedPoint, float], Iterator[LiftedPoint]]


@entry_point
def pg(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    x0: ArrayLike | None = None,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    callback: Callback | None = None,
) -> TRSResult:
    """Classical projected gradient on the ball, from `x0` or else from 0.

    It reaches a stationary point: the global minimiser in the easy case when started
    from 0, but otherwise possibly a saddle or the local non-global minimiser.
    """
    run = _Run(H, g, radius, tol, maxiter, callback)
    return run.result(run.descend(projected_gradient, run.start(x0), step))


@entry_point
def double_start_pg(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    rng: Seed = None,
    callback: Callback | None = None,
) -> TRSResult:
    """Beck and Vaisbourd's method: the better of `pg` from 0 and from a random point.

    In the limit it is global with probability one. At a finite `tol` it compares two
    inexact values, and can pick the wrong one. `maxiter` applies to each run.
    """
    run = _Run(H, g, radius, tol, maxiter, callback, rng)
    first = run.descend(projected_gradient, run.start(None), step)
    if first.ending is Status.STOPPED:
        return run.result(first)
    second = run.descend(projected_gradient, run.uniform_point(), step)
    best = min(first, second, key=lambda each: each.value)
    best.ending = first.ending if second.ending is Status.UNCERTIFIED else second.ending
    best.nit = first.nit + second.nit
    return run.result(best)


@entry_point
def pge(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    x0: ArrayLike | None = None,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    rng: Seed = None,
    callback: Callback | None = None,
) -> TRSResult:
    """Generalised projected gradient on the sphere, from `x0` or a random point.

    It reaches a stationary point, which may be the local non-global minimiser.
    """
    run = _Run(H, g, radius, tol, maxiter, callback, rng, sphere=True)
    return run.result(run.descend(projected_gradient, run.start(x0), step))


@entry_point
def riemannian_gradient(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    x0: ArrayLike | None = None,
    step: float | None = None,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    rng: Seed = None,
    callback: Callback | None = None,
) -> TRSResult:
    """Riemannian gradient descent on the sphere, from `x0` or a random point.

    It almost always avoids strict saddles, but not the local non-global minimiser.
    The default `step` is 1/(2‖H‖ + ‖g‖/radius), since the sphere curves too.
    """
    run = _Run(H, g, radius, tol, maxiter, callback, rng, sphere=True)
    if step is None:
        scale = 2 * estimate_norm(run.certificate.space) + norm(run.unit_g)
        step = 1 / (scale or 1.0)
    return run.result(run.descend(_tangent_steps, run.start(x0), step))


@entry_point
@passes_stop_iteration
def two_stage(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    tol: float = DEFAULT_TOL,
    maxiter: int = DEFAULT_MAXITER,
    rng: Seed = None,
    callback: Callback | None = None,
) -> TRSResult:
    """Find λ₁ by Lanczos, then run Nesterov's method on the convex reformulation.

    That is q(x) + ½·min(λ₁, 0)·(radius² − ‖x‖²) over the ball. `tol`, `gap` and
    `success` mean what they do in `solve_trs`. `maxiter` applies to each stage.
    """
    run = _Run(H, g, radius, tol, maxiter, callback, rng, certifying=True)
    problem, radius = run.problem, run.radius
    lowest, bound, v = run.lowest_eigenpair()
    tau = min(lowest, 0.0)
    convex = Quadratic(problem.H, run.unit_g, EUCLIDEAN, tau=tau)
    eta = safe_step(convex, estimate_norm(run.certificate.space, tau))
    for nit, z in enumerate(
        _nesterov(convex, convex.start(run.start(None)[None]), eta)
    ):
        x = radius * z.dual[0]
        gradient = radius * z.gradient[0] + tau * x
        found = _as_step(problem, x, gradient, radius, z.length == 1, nit)
        gap = max(
            duality_gap(problem, fit(problem, x, x, gradient), bound, radius), 0.0
        )
        found.lower = found.value - gap
        found.rounding = problem.H.rounding(radius, norm(problem.g))
        if problem.needs_boundary(lowest):
            theta, change = move_to_boundary(
                found.length, dot(x, v), dot(gradient, v), lowest, radius
            )
            found.x, found.value = x + theta * v, found.value + change
            found.lower, found.hits_boundary = min(found.lower, found.value), True
            found.hard_case = z.length < 1
            found.multiplier = problem.multiplier_at(found.x, found.value, radius)
        if run.ends(found, problem.closes(found, radius, run.tol)):
            break
    return build_result(problem, found, radius, run.tol, v)


def _nesterov(f: Quadratic, z: LiftedPoint, eta: float) -> Iterator[LiftedPoint]:
    """On the ball, restarted adaptively (O'Donoghue and Candès, 2015)."""
    previous, age = z, 0
    while True:
        yield z
        weight = age / (age + 3)
        ahead = z.dual + weight * (z.dual - previous.dual)
        # ∇f is affine, so its value ahead takes no product.
        gradient = z.gradient + weight * (z.gradient - previous.gradient)
        previous, trial = z, f.start(ahead - eta * gradient)
        if f.rose(z, trial):
            eta, age = eta if age else eta / 2, 0
        else:
            uphill = dot((ahead - trial.dual)[0], (trial.dual - z.dual)[0]) > 0
            z, age = trial, 0 if uphill else age + 1


def _tangent_steps(f: Quadratic, z: LiftedPoint, eta: float) -> Iterator[LiftedPoint]:
    while True:
        yield z
        tangent = z.gradient - dot(z.gradient[0], z.dual[0]) * z.dual
        trial = f.start(z.dual - eta * tangent)
        z, eta = (z, eta / 2) if f.rose(z, trial) else (trial, eta)


def _as_step(
    problem: Subproblem,
    x: Array,
    gradient: Array,
    radius: float,
    on_edge: bool,
    nit: int,
) -> Step:
    value = 0.5 * (dot(gradient, x) + dot(problem.g, x))
    multiplier = problem.multiplier_at(x, value, radius) if on_edge else 0.0
    return Step(x, value, norm(x), multiplier, on_edge, nit=nit)


class _Run:
    """The checked input of a baseline, and the loop that they share."""

    def __init__(
        self,
        H: MatrixLike,
        g: ArrayLike,
        radius: float,
        tol: float,
        maxiter: int,
        callback: Callback | None,
        rng: Seed = None,
        sphere: bool = False,
        certifying: bool = False,
    ) -> None:
        g = finite_vector(g, "g")
        self.problem = Subproblem(as_operator(H, "H", g.size), g, EUCLIDEAN, sphere)
        self.radius, self.tol = positive(radius, "radius"), fraction(tol, "tol")
        self.unit_g = g / self.radius
        self._maxiter = integer(maxiter, "maxiter", 1)
        self._observer = as_observer(callback, self.problem.H)
        self._random = RandomSource(rng)
        spare = Options().spare_vectors(g.size, euclidean=True)
        spaces = Spaces(self.problem, self._random, WarmStart(), spare)
        self.certificate = spaces.start_y(salted=certifying)

    def start(self, x0: ArrayLike | None) -> Array:
        """A start in units of the radius."""
        n, sphere = self.unit_g.size, self.problem.equality
        if x0 is None:
            return self.uniform_point() if sphere else np.zeros(n)
        x = finite_vector(x0, "x0", n)
        if sphere and not x.any():
            raise ValueError(
                "x0 must not be zero: it has no nearest point on the sphere"
            )
        return x / (norm(x) if sphere else self.radius)

    def uniform_point(self) -> Array:
        generator, n = self._random.generator, self.unit_g.size
        direction = generator.standard_normal(n)
        length: float = generator.random() ** (1 / n)
        return direction * (length / norm(direction))

    @passes_stop_iteration
    def descend(self, iteration: _Iteration, start: Array, step: float | None) -> Step:
        problem, radius = self.problem, self.radius
        f = Quadratic(problem.H, self.unit_g, EUCLIDEAN, problem.equality)
        if step is None:
            step = safe_step(f, estimate_norm(self.certificate.space))
        previous = f.start(start[None])
        for nit, z in enumerate(iteration(f, previous, positive(step, "step"))):
            x, gradient = radius * z.dual[0], radius * z.gradient[0]
            found = _as_step(problem, x, gradient, radius, z.length == 1, nit)
            # The same point twice is a halved step, not convergence.
            still = previous is not z and norm(z.dual[0] - previous.dual[0]) <= self.tol
            if self.ends(found, still):
                break
            previous = z
        return found

    def ends(self, found: Step, converged: bool) -> bool:
        """Report `found`; if the run is over, set its `ending` to say why."""
        if found.nit and self._observer and self._observer(Progress(found)):
            found.ending = Status.STOPPED
        elif found.nit == self._maxiter and not converged:
            found.ending = Status.OUT_OF_BUDGET
        else:
            return converged
        return True

    def lowest_eigenpair(self) -> tuple[float, float, Array]:
        """λ₁, a certified bound below it, and its eigenvector."""
        certificate, space = self.certificate, self.certificate.space
        pull, top = norm(self.unit_g), estimate_norm(space)
        # |q*|/radius² is at least that of the Cauchy point, and at least −λ₁/2.
        cauchy = 0.5 * pull * (min(1.0, pull / top) if top else 1.0)
        while space.size < self._maxiter:
            lowest = space.lowest()
            slack = self.problem.slack(self.tol * max(cauchy, -lowest / 2), 1.0)
            bound = min(lowest - slack / 4, lowest / 2)
            if certificate.prove(bound, space.size + 4):
                break
        return space.lowest(), certificate.best_bound(), space.lowest_vector()

    def result(self, found: Step) -> TRSResult:
        return build_result(self.problem, found, self.radius, self.tol, 0 * found.x)
