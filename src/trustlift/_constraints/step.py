"""A step, as the search sees it, whichever way it was found."""

from dataclasses import dataclass

import numpy as np

from .._linalg.types import Array
from .system import System


@dataclass(slots=True)
class Step:
    """In the units of `system.model`.

    Attributes
    ----------
    p, y
        The change of w = (x, s), and the multipliers of the rows at its end.
    energy
        pᵀGp, which is twice the decrease that a Newton step promises.
    """

    system: System
    p: Array
    y: Array
    energy: float

    @property
    def length(self) -> float:
        return float(np.abs(self.p[: self.system.model.n]).max())


@dataclass(slots=True)
class FaceStep(Step):
    """Attributes
    ----------
    side
        −1 for an entry of w that ends on its lower limit, 1 on its upper, or else 0.
    pull
        The multiplier of each entry: positive on an upper limit.
    is_newton
        False if a trust region held it back, or it is a projection.
    """

    side: Array
    pull: Array
    is_newton: bool = True

    def first_order_multipliers(self) -> Array:
        """Those that best explain the slope here.

        Unlike `y`, they do not carry a shift times the step towards the rows, which
        would swell W, and so the next shift, without end.
        """
        model = self.system.model
        y = self.y + self.system.solve(model.gradient(self.y), 0.0, True)[1]
        y[~model.problem.fixed[model.n :] & (y * self.side[model.n :] < 0)] = 0.0
        return y
