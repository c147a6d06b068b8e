"""Multipliers that exist only through rounding.

Huge ones may balance the gradient because rounding has made dependent constraints
differ, or has left a little of some gradient that should be 0.
"""

import math

import numpy as np

from .._linalg.blas import irregular
from .._linalg.types import Mask
from .._problem.noise import NOISE_MARGIN
from . import constants as const
from .active_constraints import ActiveConstraints
from .active_set import whole_size
from .findings import Finding, Verdict
from .first_order import first_order
from .local_model import LocalModel
from .multipliers import Doubts


def despite_multipliers(at: LocalModel) -> Verdict | None:
    """The first-order test, without the parts of the Jacobian that are in doubt."""
    active, point = at.active, at.point
    if not (isinstance(active, ActiveConstraints) and active.y.any()):
        return None
    error = NOISE_MARGIN * point.lagrangian_error(active.y)
    is_coarse = error > max(const.MINOR * at.size, const.CANCELLING**2 * point.rounding)
    cancel = active.cancellation > const.CANCELLING ** (1 if is_coarse else 3)
    if at.gtol is not None or not ((vanish := _vanishing(at)).any() or cancel):
        return None
    share = max(10 / active.cancellation, const.LEAST_DOUBT) if cancel else 0.0
    doubted = ActiveConstraints(point, doubts=Doubts(share, vanish))
    other = LocalModel(doubted, at.tolerances, at.aids._replace(earlier=None))
    if other.is_stationary:
        return None
    lower = first_order(other).lower
    if lower and doubted.f - doubted.value(lower) > NOISE_MARGIN * point.rounding:
        return Verdict(Finding.NOT_STATIONARY, lower)
    # If no feasible point was found to compare with, f has decided nothing.
    unseen = doubted.value(other.newton_point) == math.inf
    if unseen and (vanish.any() or error > const.COARSEST * abs(point.f)):
        worst = np.abs(active.y) * (vanish if vanish.any() else point.terms)
        return Verdict(Finding.NO_MULTIPLIERS, row=int(worst.argmax()))
    return None


def _vanishing(at: LocalModel) -> Mask:
    """The constraints with multipliers that a short step changes far more than their
    gradients allow. None can be, if its gradient has about its usual size.
    """
    point, problem, x = at.point, at.point.problem, at.point.x
    suspect = at.active.y != 0
    if (usual := at.aids.row_sizes) is not None:
        suspect &= const.CANCELLING**2 * (point.J_magnitudes @ np.ones(x.size)) < usual
    if all(each.linear or not suspect[each.rows].any() for each in problem.constraints):
        return np.zeros(problem.m, bool)
    step = problem.eps**const.BESIDE * whole_size(point) * irregular(x.size)
    if box := problem.box:
        step *= np.where(box.room(x, step) < step, -1.0, 1.0)
    allowed = 10 * (point.J_magnitudes @ np.abs(step))
    allowed += NOISE_MARGIN * point.expected_error[1:]
    vanish: Mask = suspect & (np.abs(point.at(x + step).c - point.c) > allowed)
    return vanish
