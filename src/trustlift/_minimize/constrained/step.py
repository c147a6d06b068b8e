"""A step, as the line search sees it, whichever way it was found."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.types import Array
from ..._quadratic.kkt.model import ScaledModel
from ..._quadratic.kkt.solver import KKTSystem
from ..iterate import Iterate


@dataclass(frozen=True, slots=True)
class KKTStep:
    """In the units of its `model`, from a solve with its `system`.

    Attributes
    ----------
    p, y
        The change of w = (x, s), and the multipliers of the constraints at its end.
    decrement
        pᵀGp, which is twice the decrease that a Newton step predicts.
    """

    model: ScaledModel
    system: KKTSystem
    p: Array
    y: Array
    decrement: float

    @property
    def length(self) -> float:
        return float(np.abs(self.p[: self.model.n]).max())


@dataclass(frozen=True, slots=True)
class ActiveSetStep(KKTStep):
    """Attributes
    ----------
    active
        −1 for an entry of w that ends on its lower limit, 1 on its upper, or else 0.
    multipliers
        That of each entry: positive on an upper limit. `y` is a view of the last m.
    is_newton
        False if a trust region held it back, or it is a projection.
    """

    active: Array
    multipliers: Array
    is_newton: bool = True

    def first_order_multipliers(self) -> Array:
        """Those that best explain the gradient here.

        Unlike `y`, they do not carry a shift times the step towards the constraints,
        which would swell W, and so the next shift, without end.
        """
        model = self.model
        y = self.y + self.system.solve(model.gradient(self.y), 0.0, True)[1]
        return model.with_right_signs(y, self.active)

    def adopted_by(self, iterate: Iterate) -> Iterate:
        """The iterate, with these multipliers and this active set."""
        return iterate._replace(
            y=self.model.multipliers_out(self.y), active=self.active
        )
