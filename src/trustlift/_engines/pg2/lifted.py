"""What the first-order iterations hand to their engine, and the point it stands for."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from ..._linalg.blas import add_scaled, dot
from ..._linalg.types import EPS, Array
from ..certificate import Fit
from ..interface import Step, Subproblem
from ..recovery import move_to_boundary


class LiftedEstimate(NamedTuple):
    """An iterate in scalars, which are all that a certificate needs.

    `value` is at least q at the recovered point, whose `multiplier` and `length`
    follow. `fit` is that of the lifted x, since θy would add a residual of its own.
    """

    value: float
    multiplier: float
    length: float
    fit: Fit
    nit: int


class LiftedIterate(NamedTuple):
    """The lifted point at its true scale.

    `w` and `x` are the dual and primal forms of x, and `gradient` is Hx + g. The other
    half is `y_length` times the unit dual vector `y`, along which H has `curvature`.
    """

    w: Array
    x: Array
    gradient: Array
    y: Array
    y_length: float
    curvature: float
    on_boundary: bool


class Iteration(Protocol):
    """PG2, plain or with momentum. A new run starts from where the last one ended."""

    @property
    def y(self) -> Array | None:
        """The unit direction of y, in dual form, if it is worth handing on."""

    @property
    def curvature(self) -> float:
        """Along y; infinite until that is known."""

    def estimates(
        self, radius: float, tol: float, every: bool
    ) -> Iterator[LiftedEstimate]:
        """Iterate up to `maxiter`. Report the last iterate, and with `every` all."""

    def iterate(self) -> LiftedIterate:
        """The point of the latest estimate."""

    def truncate(self, radius: float, forcing: float) -> Step:
        """An inexact step that is no worse than the Cauchy point."""


def recover(problem: Subproblem, z: LiftedIterate, radius: float) -> Step:
    """The best of x, x + θy and x rescaled. No test for y = 0 is needed."""
    metric, (w, x, gradient, *_) = problem.metric, z
    linear, length = dot(problem.g, x), metric.length(w, x)
    value = 0.5 * (dot(gradient, x) + linear)
    moves = [] if problem.equality or length > radius else [(0.0, 0.0, x)]
    if problem.needs_boundary(z.curvature) and (z.y_length or length <= radius):
        y = metric.primal(z.y)
        theta, change = move_to_boundary(
            length, dot(w, y), dot(gradient, y), z.curvature, radius
        )
        moves.append((change, theta, y))
    if length > 0 and (z.on_boundary or problem.equality or length > radius):
        theta = (radius - length) / length
        change = theta * (2 * value - linear + theta * (value - linear))
        moves.append((change, theta, x))
    change, theta, direction = min(reversed(moves), key=lambda move: move[0])
    step = Step(x.copy(), value + change, length, 0.0, False)
    add_scaled(step.x, theta, direction)
    if theta or problem.equality or length >= (1 - 4 * EPS) * radius:
        step.multiplier = problem.multiplier_at(step.x, step.value, radius)
        step.length, step.hits_boundary = radius, True
    return step
