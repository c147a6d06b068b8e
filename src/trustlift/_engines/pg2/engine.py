"""Certify the iterates of PG2, plain or with momentum."""

from ..._linalg.blas import dot
from ..._linalg.types import EPS
from ..certificate import duality_gap
from ..interface import Lifted, Observer, Progress, Status, Step
from ..subspace.spaces import Spaces
from ..warm_start import WarmStart
from .lifted import Iteration, LiftedEstimate, recover

_LEAST_STEPS = 10  # of the certificate, for the gap of a failure to say something


class FirstOrderEngine:
    """The engine of an `Iteration`. Of `spaces` it uses only y, as the certificate."""

    def __init__(self, spaces: Spaces, iteration: Iteration, maxiter: int) -> None:
        self._spaces, self._problem = spaces, spaces.problem
        self._iteration, self._maxiter = iteration, maxiter
        self._refuted = False

    @property
    def lowest(self) -> float:
        return min(self._iteration.curvature, self._spaces.lowest())

    def prove(self, bound: float) -> bool:
        self._refuted = not self._spaces.prove(bound, self._maxiter, lambda: None)
        return not self._refuted

    def hand_on(self) -> WarmStart:
        y = None if self._refuted else self._iteration.y
        return self._spaces.hand_on() if y is None else WarmStart(y)

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        return self._iteration.truncate(radius, forcing)

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        self._spaces.start_y()  # first, so that every draw of y is salted
        # The point may fall short of what the recurrences promised; then ask for more.
        shares = [0.25, 0.5, 1.0]
        for last in self._iteration.estimates(radius, tol, bool(observer)):
            if last.nit and observer and observer(self._progress(last, radius)):
                return self._finish(last, radius, tol, Status.STOPPED)
            if self._certify(last, radius, tol, shares[-1]):
                step = self._finish(last, radius, tol, None)
                shares.pop()
                if self._problem.closes(step, radius, tol) or not shares:
                    return step
        spent = last.nit == self._maxiter
        ending = Status.OUT_OF_BUDGET if spent else Status.INACCURATE
        return self._finish(last, radius, tol, ending)

    def _finish(
        self, last: LiftedEstimate, radius: float, tol: float, ending: Status | None
    ) -> Step:
        """Recover the point, and value it by a product of its own.

        `ending` is why it has not been certified, if it has not.
        """
        problem, certificate = self._problem, self._spaces.start_y()
        step = recover(problem, self._iteration.iterate(), radius)
        step.value = dot(problem.g, step.x) + 0.5 * dot(problem.H(step.x), step.x)
        certificate.space.grow(_LEAST_STEPS if ending else 0)
        bound = certificate.best_bound() if ending else certificate.bound
        step.lower = self._lower(last, bound, radius)
        if not ending:  # products leave λ₁ in doubt by their noise
            finest = self._lower(last, bound + 2 * problem.H.noise, radius)
            step.rounding = self._rounding(last, radius) + max(finest - step.lower, 0.0)
        if step.hits_boundary:
            step.multiplier = last.multiplier
            margin = last.multiplier + self.lowest
            step.hard_case = margin < 16 * self._slack(last, radius, tol)
        step.ending, step.nit = ending or Status.INACCURATE, last.nit
        return step

    def _progress(self, last: LiftedEstimate, radius: float) -> Progress:
        z = self._iteration.iterate()
        step = recover(self._problem, z, radius)
        step.nit = last.nit
        y = z.y_length * self._problem.metric.primal(z.y)
        lifted = last.fit.value + 0.5 * z.curvature * z.y_length * z.y_length
        return Progress(step, Lifted(z.x, y, lifted))

    def _lower(self, last: LiftedEstimate, bound: float, radius: float) -> float:
        gap = duality_gap(self._problem, last.fit, bound, radius)
        return min(last.fit.value - gap, last.value)

    def _certify(
        self, last: LiftedEstimate, radius: float, tol: float, share: float
    ) -> bool:
        """Once the gap looks closed for the λ₁ in sight, prove that none is lower."""
        problem, certificate = self._problem, self._spaces.start_y()
        space, limit = certificate.space, self._maxiter + 1
        allowance = problem.allowance(last.value, radius, tol) + self._rounding(
            last, radius
        )
        while True:
            lowest = self.lowest
            margin = max(last.multiplier + lowest, self._slack(last, radius, tol))
            bound = certificate.aim(lowest, margin)
            lower = self._lower(last, bound + 2 * problem.H.noise, radius)
            if last.value - lower > share * allowance:
                return False
            if certificate.prove(bound, min(limit, space.size + space.size // 4 + 4)):
                return True
            if space.size >= limit or space.exhausted:
                return False

    def _rounding(self, last: LiftedEstimate, radius: float) -> float:
        H = self._problem.H
        reach = radius if last.multiplier + self.lowest < H.noise else last.length
        return H.rounding(reach, 0.0) + 16 * EPS * abs(last.value)

    def _slack(self, last: LiftedEstimate, radius: float, tol: float) -> float:
        # A bound from one residual feels an error in λ₁ up to four times over.
        allowance = self._problem.allowance(last.value, radius, tol)
        return self._problem.slack(allowance / 4, radius)
