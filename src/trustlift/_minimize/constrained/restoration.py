"""The restoration phase: descents on the violation, and what to do if they fail."""

import numpy as np

from ..._engines.warm_start import RandomSource
from ..._linalg.blas import norm
from ..._linalg.types import Array
from ..._problem.point import Point
from ..._quadratic.kkt.units import ModelUnits
from ..iterate import Iterate
from ..stop import Stop
from . import constants as const
from .hessians import ModelBuilder
from .least_violation import ViolationDescent, is_feasible


class RestorationPhase:
    """Attributes
    ----------
    is_running
        Whether it takes the steps.
    """

    def __init__(self, builder: ModelBuilder, random: RandomSource) -> None:
        self._builder, self._units, self._random = builder, builder.units, random
        self._descent: ViolationDescent | None = None
        self._violation: Array | None = None  # where the last phase ended
        self._stuck: list[Point] = []
        self.is_running = False

    def begin(self) -> None:
        self.is_running, self._descent = True, None

    def end(self) -> None:
        self.is_running = False

    def step(self, iterate: Iterate, radius: float) -> Iterate:
        point = iterate.point
        descent = self._descent or ViolationDescent(point, self._units, self._violation)
        self._descent = descent
        if descent.has_succeeded(point):
            return self._end(iterate)
        if descent.has_failed:
            self._descent = None
            return self._remedy(iterate)
        trial = descent.step(point, radius, self._builder.accuracy)
        return iterate.moved_to(trial) if trial else iterate

    def _end(self, iterate: Iterate) -> Iterate:
        if iterate.point.violation.any():
            self._violation = iterate.point.violation
        self.is_running = False
        return iterate

    def _remedy(self, iterate: Iterate) -> Iterate:
        point, units = iterate.point, self._units
        if self._builder.check_differences():
            return iterate._replace(point=point.refined())
        noise = point.problem.noise
        changed = units.start_again(point) or noise.exceeds_expectation(point)
        if is_feasible(point, units.unit[point.x.size :], const.FEASIBLE):
            return self._end(iterate) if changed else iterate.stopped(Stop.STALLED)
        return iterate if changed else self._restart(iterate)

    def _restart(self, iterate: Iterate) -> Iterate:
        """The violation is stationary, but perhaps at a saddle, or where f has led it.

        So try again nearby, and near the start. Then return the least violation.
        """
        point, stuck, problem = iterate.point, self._stuck, iterate.point.problem
        if not stuck:
            self._r = self._units.unit[problem.n :]
        stuck.append(point)
        if len(stuck) > const.INFEASIBLE_RESTARTS:
            least = min(stuck, key=lambda each: norm(each.violation / self._r))
            return infeasible(iterate._replace(point=least), self._units)
        self._violation = None
        x = point.x if len(stuck) % 2 else problem.scaling.x0
        other = random_neighbour(
            point, x, const.RESTART_DISTANCE * len(stuck) ** 2, self._random
        )
        return iterate.moved_to(other) if other else iterate


def infeasible(iterate: Iterate, units: ModelUnits) -> Iterate:
    """Stop, and name the constraint that is violated most for its size."""
    problem, violation = iterate.point.problem, np.abs(iterate.point.violation)
    row = int((violation / units.unit[problem.n :]).argmax())
    fault = f"{problem.constraint_name(row)}, by {violation[row]:.3g}"
    return iterate.stopped(Stop.INFEASIBLE, fault)


def random_neighbour(
    point: Point, x: Array, share: float, random: RandomSource
) -> Point | None:
    """A point that is about this share of the sizes away from x."""
    problem = point.problem
    step = share * random.generator.standard_normal(x.size)
    step *= np.maximum(problem.scaling.reach(x), problem.scaling.typical())
    if box := problem.box:
        step = np.where(box.room(x, step) < np.abs(step), -step, step)
    for _ in range(const.RESTART_TRIALS):
        if (other := point.at(x + step)).is_differentiable:
            return other
        step *= const.RESTART_CUT
    return None
