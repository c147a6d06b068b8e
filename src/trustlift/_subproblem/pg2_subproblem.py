"""The public subproblem class, and the protocol that it shares with SciPy's."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._engines.interface import Step
from .._engines.warm_start import RandomSource
from .._linalg.blas import dot, norm
from .._linalg.checks import finite_vector, positive
from .._linalg.metrics import metric_source
from .._linalg.operators import Operator, lifted
from .._linalg.types import Acceleration, Array, MatrixLike, Seed
from .._problem.hessians.strategy import UpdateStrategy
from .._problem.objective import Objective
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .chain import Chain
from .options import DEFAULT_TOL, check_options
from .runs import Runs


@runtime_checkable
class TRSSubproblem(Protocol):
    """The quadratic model at one iterate, as a trust-region loop sees it.

    A class that implements this is built from ``(x, fun, jac, hess, hessp)``, where
    `fun`, `jac` and `hess` take x, `hessp` takes x and a vector, and either of the last
    two may be None. SciPy's exact, Krylov, CG and dogleg subproblems have this shape.
    """

    def __call__(self, p: Array, /) -> float:
        """The model's value ``f + g @ p + p @ H @ p / 2``."""
        ...

    def solve(self, radius: float, /) -> tuple[Array, bool]:
        """A step within `radius`, and whether it lies on the boundary."""
        ...


def _checked_point(
    x: ArrayLike, fun: Any, jac: Any, hess: Any, hessp: Any, block: bool
) -> Point:
    x = finite_vector(x, "x").copy()
    objective = Objective(fun, x.size, (), jac, hess, hessp, block=block)
    return Point(Problem(objective, Scaling(x)), x)


class PG2Subproblem:
    """A `TRSSubproblem` that finds the global step by the lifted method.

    Nothing is evaluated until it is needed. Solving again with another radius reuses
    the products already made, and `at` carries y on to the next iterate.

    Parameters
    ----------
    x : array_like, shape (n,)
        The iterate.
    fun, jac : callable
        The function and its gradient.
    hess, hessp : callable, optional
        The Hessian, in any form that `solve_trs` takes, or its product ``hessp(x, p)``.
        With neither, it is differenced.
    inexact : bool, default: False
        Solve to a forcing tolerance and certify nothing, as `trust_pg2` does between
        its curvature checks.
    Minv : array_like, sparse matrix, LinearOperator or callable, optional
        As in `solve_trs`, or a function of x that returns such a thing.
    M, acceleration, tol, maxiter, max_vectors, block, rng
        As in `solve_trs`.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess_prod
    >>> from trustlift import PG2Subproblem
    >>> model = PG2Subproblem([0.0, 1.0], rosen, rosen_der, None, rosen_hess_prod)
    >>> step, hits_boundary = model.solve(0.5)
    >>> hits_boundary, model(step) < model.fun
    (True, True)
    >>> model = model.at(model.x + step)
    """

    def __init__(
        self,
        x: ArrayLike,
        fun: Callable[..., Any],
        jac: Callable[..., Any],
        hess: Callable[..., Any] | None = None,
        hessp: Callable[..., Any] | None = None,
        *,
        inexact: bool = False,
        M: "MatrixLike | None" = None,
        Minv: "MatrixLike | Callable[[Array], MatrixLike] | None" = None,
        acceleration: Acceleration = "subspace",
        tol: float = DEFAULT_TOL,
        maxiter: int | None = None,
        max_vectors: int | None = None,
        block: bool = False,
        rng: Seed = None,
    ) -> None:
        point = _checked_point(x, fun, jac, hess, hessp, block)
        options = check_options(
            acceleration, tol, maxiter, max_vectors, inexact=inexact
        )
        metric = metric_source(M, Minv, point.x.size)
        self._begin(point, Chain(metric, options, RandomSource(rng)))

    def _begin(self, point: Point, chain: Chain) -> None:
        objective = point.objective
        self._strategy = (
            None if objective.strategy is None else UpdateStrategy(objective)
        )
        self._stand_at(point, chain)

    def _stand_at(self, point: Point, chain: Chain) -> None:
        self._point, self._chain = point, chain
        self._solve: Callable[[float], Step] | None = None
        self._step: Step | None = None
        self._H: Operator | None = None

    def _hessian(self) -> Operator:
        if self._H is None:
            point, strategy = self._point, self._strategy
            self._H = (
                strategy.at(point.x, point.g) if strategy else lifted(point.hessian)
            )
        return self._H

    def at(self, x: ArrayLike) -> Self:
        """The model at another point, with these options and a warm-started y."""
        other = copy.copy(self)
        point = finite_vector(x, "x", self.x.size).copy()
        other._stand_at(Point(self._point.problem, point), self._chain)
        return other

    @staticmethod
    def warm(
        *,
        inexact: bool = True,
        M: "MatrixLike | None" = None,
        Minv: "MatrixLike | Callable[[Array], MatrixLike] | None" = None,
        acceleration: Acceleration = "subspace",
        tol: float = DEFAULT_TOL,
        maxiter: int | None = None,
        max_vectors: int | None = None,
        block: bool = False,
        rng: Seed = None,
    ) -> "type[PG2Subproblem]":
        """Make a class for a loop that builds a new model at each iterate.

        Its models are built from ``(x, fun, jac, hess, hessp)`` alone. They solve
        inexactly, as SciPy's do, and each starts its y from the one before. Before a
        step that may be the last, y looks for negative curvature that the gradient
        hides, so most saddles are left. Nothing is certified.

        The options are those of `PG2Subproblem`. Two such classes share nothing, and
        one starts afresh in each run of SciPy's loop, in each thread, and at any point
        that is not near the end of its latest step.

        Examples
        --------
        >>> from scipy.optimize import rosen, rosen_der, rosen_hess_prod
        >>> from trustlift import PG2Subproblem
        >>> Model = PG2Subproblem.warm()
        >>> model = Model([0.0, 1.0], rosen, rosen_der, None, rosen_hess_prod)
        >>> step, _ = model.solve(0.5)
        >>> model = Model(model.x + step, rosen, rosen_der, None, rosen_hess_prod)
        """
        options = check_options(
            acceleration, tol, maxiter, max_vectors, inexact=inexact
        )
        seed = RandomSource(
            rng
        ).entropy()  # once, so that every run draws the same numbers

        def begin(n: int) -> Chain:
            metric = metric_source(M, Minv, n)
            return Chain(metric, options, RandomSource(seed), watchful=True)

        runs = Runs(begin)

        class WarmPG2Subproblem(PG2Subproblem):
            """A `PG2Subproblem` that goes on from the model before it."""

            def __init__(
                self,
                x: ArrayLike,
                fun: Callable[..., Any],
                jac: Callable[..., Any],
                hess: Callable[..., Any] | None = None,
                hessp: Callable[..., Any] | None = None,
            ) -> None:
                point = _checked_point(x, fun, jac, hess, hessp, block)
                self._begin(point, runs.chain(point.x, fun))

        return WarmPG2Subproblem

    def solve(self, radius: float) -> tuple[Array, bool]:
        """Minimise the model within `radius`.

        Returns the step, and whether it lies on the boundary. Out of budget, the step
        is the best one found, and no worse than the Cauchy point.
        """
        radius = positive(radius, "radius")
        if self._solve is None:
            self._solve = self._chain.stepper(self.x, self.jac, self._hessian())
        self._step = self._solve(radius)
        return self._step.x.copy(), bool(self._step.hits_boundary)

    def __call__(self, p: ArrayLike) -> float:
        """The model's value. At the latest step it takes no product."""
        p = finite_vector(p, "p", self.x.size)
        if self._step is not None and np.array_equal(p, self._step.x):
            return self.fun + self._step.value
        return self.fun + dot(self.jac, p) + 0.5 * dot(p, self._hessian()(p))

    def hessp(self, p: ArrayLike) -> Array:
        """The product of the Hessian with `p`."""
        return self._hessian()(finite_vector(p, "p", self.x.size))

    @property
    def x(self) -> Array:
        """The iterate."""
        return self._point.x

    @property
    def fun(self) -> float:
        """The function's value there."""
        return self._point.f

    @property
    def jac(self) -> Array:
        """Its gradient."""
        return self._point.g

    @property
    def jac_mag(self) -> float:
        """The Euclidean norm of the gradient."""
        return norm(self._point.g)

    @property
    def hess(self) -> Any:
        """What `hess` returned, or None without it."""
        return self._point.raw_hessian
