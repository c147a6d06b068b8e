"""The second-order test at a point with a small gradient."""

import math
from enum import Enum
from typing import NamedTuple

from .._derivatives.objective import Objective
from .._subproblem.model import Model

# All empirical. By default λ₁ ≥ −min(√gtol/10, _CERTIFIED·‖H‖) is certified, at a cost
# that can grow like 1/√_CERTIFIED. Shallower curvature, down to _FOLLOWED·‖H‖, is
# followed where it is found, unless it is no more than the −‖g‖ that is usual beside a
# minimum which is not isolated. It is searched for only where n bounds the cost.
_CERTIFIED = 1e-5
_FOLLOWED = 1e-8
_SEARCHED_UP_TO = 100


class Verdict(Enum):
    MINIMUM = 0
    SHALLOW = 1
    SADDLE = 2
    UNKNOWN = 3


class Curvature(NamedTuple):
    verdict: Verdict
    lowest: float


def check_curvature(
    model: Model, objective: Objective, gtol: float, curvature_tol: float | None
) -> Curvature:
    """Test λ₁. Afterwards the model's y points along any negative curvature found."""
    if curvature_tol == math.inf:
        return Curvature(Verdict.MINIMUM, math.nan)
    if objective.quasi_newton:
        model.H = objective.true_hessian(model.x, model.g)
    solver = model.solver
    solver.prove(-math.inf)
    scale = model.H.norm
    noise = 4 * model.H.noise
    if objective.differenced:
        # Differences also err by third derivatives, and by the size of f if they
        # are nested, however small H is.
        size = 1.0 if objective.has_gradient else max(1.0, abs(model.f))
        noise += 16 * model.H.eps * size
    followed = tolerance = curvature_tol
    if tolerance is None or followed is None:
        tolerance = min(math.sqrt(gtol) / 10, _CERTIFIED * scale)
        followed = min(tolerance, gtol, max(_FOLLOWED * scale, model.g_norm))
    if solver.prove(-max(tolerance, noise)):
        if followed < tolerance and model.x.size <= _SEARCHED_UP_TO:
            solver.prove(-max(followed, noise))
        shallow = solver.engine.lowest < -max(followed, noise)
        verdict = Verdict.SHALLOW if shallow else Verdict.MINIMUM
    elif solver.engine.lowest <= -max(tolerance, noise):
        verdict = Verdict.SADDLE
    else:
        verdict = Verdict.UNKNOWN
    return Curvature(verdict, solver.engine.lowest)
