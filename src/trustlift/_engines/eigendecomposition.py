"""Complete the subspace at once, where H is explicit and small."""

import math

from scipy.linalg import eigh
from scipy.linalg.lapack import dsyevd

from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError
from .._linalg.matrices import Matrix, as_dense
from .._linalg.tridiagonal import diagonal, solve_secular
from .._linalg.types import EPS
from .interface import INEXACT_TOL, GiveWay, Observer, Status, Step, Subproblem
from .recovery import fill_first_axis
from .warm_start import WarmStart


class Spectral:
    """The subproblem in the eigenvectors of H, where it is diagonal.

    It gives way where the eigenvalues that matter are lost in the rounding of the
    large ones.
    """

    def __init__(self, problem: Subproblem, H: Matrix) -> None:
        self._problem = problem
        M = problem.metric.entries()
        if M is None:
            values, self._vectors, _ = dsyevd(as_dense(H), lower=1)
            self._y = self._vectors[:, 0].copy()
        else:
            values, self._vectors = eigh(as_dense(H), as_dense(M))
            self._y = M @ self._vectors[:, 0]
        self.lowest = float(values[0])
        self._scale = max(-self.lowest, float(values[-1]))
        if not self._scale < math.inf:
            raise NonFiniteError(f"the spectrum of {problem.H.name}")
        problem.H.reaches(self._scale)
        self._diagonal = diagonal(values, self._scale)
        self._b = -(problem.g @ self._vectors)

    def prove(self, bound: float) -> bool:
        return self.lowest >= bound

    def hand_on(self) -> WarmStart:
        return WarmStart(self._y)

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        return self.solve(radius, INEXACT_TOL, None)

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        problem, lowest, b = self._problem, self.lowest, self._b
        floor = max(problem.least_multiplier, EPS * self._scale - lowest)
        accuracy = min(tol, 1e-2)
        small = solve_secular(self._diagonal, b, radius, floor, accuracy=accuracy)
        if small.short and problem.needs_boundary(lowest):
            small = fill_first_axis(small, lowest, b, radius)
        u, multiplier, value, _, short = small
        length, hits_boundary = norm(u) if short else radius, not short
        allowance = problem.allowance(value, radius, tol)
        reach = radius if multiplier + lowest < problem.H.noise else length
        rounding = problem.H.noise * reach * reach
        step = Step(
            self._vectors @ u,
            value,
            length,
            multiplier if hits_boundary else 0.0,
            hits_boundary,
            hits_boundary and multiplier + lowest <= problem.slack(allowance, radius),
            min(value, small.dual) - rounding if self._scale else value,
            ending=Status.INACCURATE,
            factorized=True,
        )
        if not problem.closes(step, radius, tol / 2):
            raise GiveWay(step.multiplier)
        return step
