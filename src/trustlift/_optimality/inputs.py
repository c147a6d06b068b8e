"""What the test is given besides the point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.types import Array
from .._problem.point import Point
from .._quadratic.box.subproblems import Subproblems
from .._quadratic.kkt.model import ModelHessian
from .._quadratic.kkt.solver import KKTSolver
from .._quadratic.kkt.units import ModelUnits
from .._quadratic.options import StepOptions
from .curvature.dense import DenseCurvature


@dataclass(frozen=True)
class Tolerances:
    """The user's. None is a default that needs no unit.

    Without `gtol`, a Newton step is also negligible if it predicts under `ftol` of f,
    or moves no variable by over `xtol` of its size, nor by over `xtol`.
    """

    gtol: float | None = None
    curvature_tol: float | None = None
    ftol: float = 0.0
    xtol: float = 0.0
    gtol_name: str = ""  # the option that gave it
    f_size: float = 0.0  # what an f of about 0 is compared with, besides its own terms

    @property
    def strict(self) -> bool:
        """Whether `gtol` holds even where the derivatives cannot resolve it."""
        return self.gtol_name == "gtol" and not (self.ftol or self.xtol)

    def allow(self, point: Point, step: Array, decrease: float) -> bool:
        """Whether `ftol` or `xtol` lets such a step go untaken."""
        if decrease < self.ftol * abs(point.f):
            return True
        if not self.xtol:
            return False
        return bool((np.abs(step) <= self.xtol * np.minimum(point.reach, 1.0)).all())


class Estimate(NamedTuple):
    """Of the Newton step, and of the decrease that it predicts."""

    step: Array
    decrease: float


class Aids(NamedTuple):
    """What a run may hand over to save work. The test makes whatever is left out.

    Attributes
    ----------
    subproblems
        With their units, preconditioner and warm start, for m = 0.
    units, kkt, preconditioner
        The same under constraints.
    y, active
        A first guess of the multipliers, and of the entries of w that are on a limit.
    row_sizes
        The usual 1-norm of each constraint's gradient.
    earlier
        A Hessian from nearby. It is used only where it is valid.
    estimate
        One that `ftol` or `xtol` allows. To solve for the Newton step instead would
        cost more than those tolerances save.
    noise
        That of f, as measured nearby; or 0.
    last_digits
        The run takes no Newton step that gains less than this share of f, or than its
        noise. Of such a step, a bound on the decrease is enough.
    """

    options: StepOptions
    subproblems: Subproblems | None = None
    units: ModelUnits | None = None
    kkt: KKTSolver | None = None
    preconditioner: ModelHessian | None = None
    y: Array | None = None
    active: Array | None = None
    row_sizes: Array | None = None
    earlier: DenseCurvature | None = None
    estimate: Estimate | None = None
    noise: float = 0.0
    last_digits: float = 0.0
