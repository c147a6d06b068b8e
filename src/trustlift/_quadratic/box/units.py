"""The units of a step: the variables' sizes, or those that equilibrate a large H."""

import numpy as np

from ..._engines.interface import Step
from ..._engines.warm_start import RandomSource
from ..._linalg.blas import norm
from ..._linalg.operators import Operator
from ..._linalg.types import Array, Mask
from ..._problem.point import Point
from ..._subproblem.when_to_factorize import SMALL_ORDER
from . import constants as const
from .equilibration import equilibrate


class Units:
    """A small subproblem is solved outright, so only the shape of its region matters,
    and a region of relative changes keeps a fit off its plateaus. A large one needs
    the units in which the rows of H are alike, once its solves are long.

    Attributes
    ----------
    unit
        None stands for 1.
    by_size
        Whether they are the sizes of the variables.
    work, wait
        The products since H was equilibrated, and how many call for that again.
    """

    def __init__(
        self, x_scale: Array | None, automatic: bool, random: RandomSource
    ) -> None:
        self.unit, self.automatic, self.by_size = x_scale, automatic, False
        self.work, self.wait = 0.0, const.SCALING_WORK
        self._random, self._limited, self._corrected = random, 0.0, False

    def length_of(self, step: Array) -> float:
        return norm(step if self.unit is None else step / self.unit)

    def slope_of(self, g: Array) -> float:
        return norm(g if self.unit is None else g * self.unit)

    def count_work(self, products: float) -> None:
        self.work += products

    def from_sizes(self, point: Point) -> bool:
        """Take them from the sizes alone, if the problem is small; and say so."""
        if not (self.automatic and point.x.size <= SMALL_ORDER):
            return False
        scaling = point.problem.scaling
        if not self.by_size:
            scaling.correct(point)
        self.unit, self.by_size = point.lengths, True
        return True

    def update(self, point: Point, H: Operator) -> None:
        """Bring them up to date for a step on the true Hessian H."""
        if not self.automatic:
            return
        scaling = point.problem.scaling
        if H.n <= const.TINY_ORDER and H.matrix is None:
            if not self.by_size:
                scaling.correct(point)
            self.unit, self.by_size = scaling.units(point.x, point.g, None), True
        elif H.n <= SMALL_ORDER and H.matrix is not None:
            diagonal = H.matrix.diagonal()
            if not self._corrected:
                scaling.correct(point, H.matrix)
                self._corrected = True
            self.unit, self.by_size = scaling.units(point.x, point.g, diagonal), True
        else:
            self.renew(point, H)

    def renew(self, point: Point, H: Operator | None) -> None:
        """Equilibrate H, or else the point's own Hessian, if that is due."""
        if not self.automatic:
            return
        if self._misshape_the_region():
            self.unit, self.work, self._limited = None, 0.0, 0.0
            self.wait *= const.WAIT_AFTER_DROP
        elif self.work >= self.wait or (
            H and H.storage and H.n <= const.EAGER_SCALING_ORDER
        ):
            self.from_rows(point, H or point.hessian, point.free)

    def from_rows(
        self,
        point: Point,
        H: Operator,
        free: Mask | None,
        for_certificate: bool = False,
    ) -> None:
        unit = equilibrate(
            H, point.x, point.g, free, self.unit, self._random, for_certificate
        )
        if unit is self.unit:
            self.wait *= 2
        else:
            self.unit, self._limited = unit, 0.0
        self.work = 0.0

    def note(self, step: Step, ratio: float) -> None:
        """Count the steps that the radius, and not the solve, has limited."""
        if self.by_size:
            return
        limited = step.hits_boundary or ratio < const.POOR_RATIO
        self._limited += (limited - self._limited) * const.LATEST_WEIGHT

    def _misshape_the_region(self) -> bool:
        """Units shorten solves, but may misshape the region if curvature is fleeting.

        So mild ones are dropped if it is mostly the radius that limits the steps.
        """
        if self.unit is None or self._limited < const.LIMITED_STEPS:
            return False
        return bool(np.log(self.unit).std() < const.MILD_SPREAD)
