"""The one owner of the units: sizes for a small problem, and rows for a large one."""

import numpy as np

from ..._engines.interface import Step
from ..._engines.warm_start import RandomSource
from ..._linalg.blas import norm
from ..._linalg.cholesky import factorize
from ..._linalg.operators import Operator
from ..._linalg.types import Array, Mask
from ..._problem.point import Point
from ..._subproblem.when_to_factorize import SMALL_ORDER
from .equilibration import equilibrate

# All empirical.
TINY_ORDER = 12  # up to here, no solve is long, whatever the units
_FIRST_WAIT = 8  # products, before the rows are looked at
_AT_ONCE = 100  # up to this n, rows with entries are looked at in every iteration
_MOSTLY, _FORGETTING = 0.6, 0.15  # a share of the recent steps, and the latest's weight
_MILD = 2.0  # the deviation of log(unit), up to which units may be dropped
_WAIT_AFTER_HARM = 4
_LINEAR = 0.1  # the relative error of g = Hx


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
        The products since the rows were looked at, and how many call for that again.
    """

    def __init__(
        self, x_scale: Array | None, automatic: bool, random: RandomSource
    ) -> None:
        self.unit, self.automatic, self.by_size = x_scale, automatic, False
        self.work, self.wait = 0.0, _FIRST_WAIT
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
        if H.n <= TINY_ORDER and H.matrix is None:
            if not self.by_size:
                scaling.correct(point)
            self.unit, self.by_size = scaling.units(point.x, point.g, None), True
        elif H.n <= SMALL_ORDER and H.matrix is not None:
            diagonal = H.matrix.diagonal()
            if not self._corrected:
                scaling.correct(point, H.matrix)
                if _is_beside_a_saddle_at_zero(point, H):
                    scaling.ignore_start()
                self._corrected = True
            self.unit, self.by_size = scaling.units(point.x, point.g, diagonal), True
        else:
            self.renew(point, H)

    def renew(self, point: Point, H: Operator | None) -> None:
        """Probe at the rows of H, or else of the point's own Hessian, if that is due."""
        if not self.automatic:
            return
        if self._do_harm():
            self.unit, self.work, self._limited = None, 0.0, 0.0
            self.wait *= _WAIT_AFTER_HARM
        elif self.work >= self.wait or (H and H.storage and H.n <= _AT_ONCE):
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
        limited = step.hits_boundary or ratio < 0.25
        self._limited += (limited - self._limited) * _FORGETTING

    def _do_harm(self) -> bool:
        """Units shorten solves, but may misshape the region if curvature is fleeting.

        So mild ones are dropped if it is mostly the radius that limits the steps.
        """
        if self.unit is None or self._limited < _MOSTLY:
            return False
        return bool(np.log(self.unit).std() < _MILD)


def _is_beside_a_saddle_at_zero(point: Point, H: Operator) -> bool:
    """As a small random start of a factorisation is: g = Hx, and H is not definite."""
    x, g = point.x, point.g
    linear = norm((g - H(x)) * x) < _LINEAR * norm(g * x)
    return linear and H.matrix is not None and not factorize(H.matrix)
