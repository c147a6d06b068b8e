"""The public subproblem class, and the protocol that it shares with SciPy's."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._derivatives.objective import Objective
from .._engines.interface import Step
from .._engines.warm_start import Noise
from .._linalg.blas import dot
from .._linalg.checks import finite_vector, positive
from .._linalg.types import Acceleration, Array, MatrixLike, Seed
from .model import Chain, Model, metric_source
from .options import DEFAULT_TOL, check_options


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
        x = finite_vector(x, "x").copy()
        self._objective = Objective(fun, x.size, (), jac, hess, hessp, block)
        chain = Chain(
            self._objective,
            metric_source(M, Minv, x.size),
            check_options(acceleration, tol, maxiter, max_vectors, inexact=inexact),
            Noise(rng),
        )
        self._model = Model(chain, x)
        self._step: Step | None = None

    def at(self, x: ArrayLike) -> Self:
        """The model at another point, with these options and a warm-started y."""
        other = copy.copy(self)
        point = finite_vector(x, "x", self.x.size).copy()
        other._model, other._step = Model(self._model.chain, point), None
        return other

    def solve(self, radius: float) -> tuple[Array, bool]:
        """Minimise the model within `radius`.

        Returns the step, and whether it lies on the boundary. Out of budget, the step
        is the best one found, and no worse than the Cauchy point.
        """
        self._step = self._model.step(positive(radius, "radius"))
        return self._step.x.copy(), bool(self._step.hits_boundary)

    def __call__(self, p: ArrayLike) -> float:
        """The model's value. At the latest step it takes no product."""
        p = finite_vector(p, "p", self.x.size)
        if self._step is not None and np.array_equal(p, self._step.x):
            return self.fun + self._step.value
        return self.fun + dot(self.jac, p) + 0.5 * dot(p, self._model.H(p))

    def hessp(self, p: ArrayLike) -> Array:
        """The product of the Hessian with `p`."""
        return self._model.H(finite_vector(p, "p", self.x.size))

    @property
    def x(self) -> Array:
        """The iterate."""
        return self._model.x

    @property
    def fun(self) -> float:
        """The function's value there."""
        return self._model.f

    @property
    def jac(self) -> Array:
        """Its gradient."""
        return self._model.g

    @property
    def jac_mag(self) -> float:
        """The Euclidean norm of the gradient."""
        return self._model.g_norm

    @property
    def hess(self) -> Any:
        """What `hess` returned, or None without it."""
        return self._objective.raw_hessian(self.x)
