"""The default engine: the lifted problem over two growing Krylov spaces."""

import math
from collections.abc import Callable

from ..interface import GiveWay, Observer, Status, Step
from ..warm_start import TRACKING, WarmStart
from .certified import certify, finish, progress
from .inexact import SECULAR_ACCURACY, truncate
from .spaces import Spaces

# Both empirical. In inexact steps y earns this many products for each of x, and spends
# them in bursts that are long enough to damp its fresh noise.
_Y_SHARE = 0.05
_Y_BURST = 3


class Subspace:
    """`due(spaces, multiplier)` says whether to give way to a factorisation."""

    def __init__(
        self,
        spaces: Spaces,
        maxiter: int,
        credit: float = 0.0,
        due: Callable[[Spaces, float], bool] | None = None,
    ) -> None:
        self._spaces, self._maxiter = spaces, maxiter
        self._credit, self._due = credit, due

    @property
    def lowest(self) -> float:
        return self._spaces.lowest()

    def solve(self, radius: float, tol: float, observer: Observer | None) -> Step:
        spaces, reported = self._spaces, 0
        # The point may fall short of what the recurrences promised; then ask for more.
        for goal in (tol, 1e-2 * tol, 1e-4 * tol):
            for last in certify(spaces, radius, goal, self._maxiter, bool(observer)):
                if observer and last.nit > reported:
                    reported = last.nit
                    if observer(progress(spaces, last, radius)):
                        step = finish(spaces, last, radius)
                        step.ending = Status.STOPPED
                        return step
                if last.lower == -math.inf and last.nit < self._maxiter:
                    self._pause(last.small.multiplier, last.nit)
            step = finish(spaces, last, radius)
            if last.lower == -math.inf or spaces.problem.closes(step, radius, tol):
                break
            spaces.reorthogonalize()
        return step

    def solve_inexactly(self, radius: float, forcing: float) -> Step:
        spaces, x = self._spaces, self._spaces.x
        if x.start_norm == 0 and spaces.lowest() >= 0:
            return self.solve(radius, forcing, None)
        n, known = x.H.n, x.size
        most = spaces.problem.inexact_budget(self._maxiter)
        limit = min(most, max(8, known, min(n // 40, 200))) if self._due else most
        while True:
            small, converged = truncate(spaces, radius, forcing * x.start_norm, limit)
            if not converged:
                self._pause(small.multiplier)
            if converged or limit == most:
                break
            limit = min(most, 2 * limit)
        self._credit += _Y_SHARE * (x.size - known)
        if self._credit >= _Y_BURST and spaces.y is None:
            spaces.start_y(TRACKING, salted=False).space.grow(math.floor(self._credit))
            self._credit = 0.0
        if spaces.y is not None and spaces.y.size:
            floor = spaces.floor(spaces.y.lowest())
            if floor > small.multiplier:
                small = spaces.minimize(radius, floor, floor, SECULAR_ACCURACY)
        noise = x.H.noise
        if not small.short and small.multiplier < noise < 1e-5 * x.H.norm:
            # Only the noise of the products has carried x this far.
            small = spaces.minimize(radius, 2 * noise, 0.0, SECULAR_ACCURACY)
        step = spaces.recover(small, radius)[0]
        across = x.beta[-1] * float(small.u[-1]) if x.size else 0.0
        step.slope = math.hypot(step.multiplier * step.length, across)
        return step

    def prove(self, bound: float) -> bool:
        return self._spaces.prove(bound, self._maxiter, self._pause)

    def hand_on(self) -> WarmStart:
        return self._spaces.hand_on()._replace(credit=self._credit)

    def _pause(self, multiplier: float = 0.0, nit: int = 0) -> None:
        if self._due and self._due(self._spaces, multiplier):
            raise GiveWay(multiplier, nit)
