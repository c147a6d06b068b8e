"""Newton steps on the active set, which end exactly on the limits.

The step solves the quadratic program of the model, by the primal-dual active set
method (Hintermüller, Ito and Kunisch, 2002): hold what crosses a limit, release what
has a multiplier of the wrong sign, and solve again. From a good guess that takes a
round or two. From a poor one it may not settle, and the barrier has to find a better.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import dot, norm
from ..._linalg.types import EPS, Array
from ..._quadratic.kkt.model import ScaledModel
from ..._quadratic.kkt.solver import KKTSolver, KKTSystem, primal_delta
from ..._quadratic.kkt.tangential import TangentialSolver
from . import constants as const
from .step import ActiveSetStep


class Solvers(NamedTuple):
    """For the KKT equations, and for the subproblem along the constraints."""

    kkt: KKTSolver
    tangential: TangentialSolver


def touching(model: ScaledModel) -> Array:
    """The entries of w that are on a limit, but for rounding, or beyond it."""
    near = const.ROUNDINGS * model.rounding
    return np.where(model.below >= -near, -1.0, (model.above <= near) * 1.0)


def active_set_step(
    solvers: Solvers,
    model: ScaledModel,
    y: Array,
    active: Array,
    patient: bool,
    precise: bool = False,
    shift: float = 0.0,
    rounds: int | None = None,
) -> ActiveSetStep | None:
    """From the guess `active`. None if that does not settle, or constraints conflict.

    Unless it is `patient`, each round must be convex and change less than the last.
    """
    kkt, tangential = solvers
    nothing, lift = np.zeros(active.size), tangential if model.W.product else None
    fewest, setbacks = math.inf, 0
    for _ in range(
        rounds or (const.PATIENT_ROUNDS if patient else const.CONVEX_ROUNDS)
    ):
        make = kkt.convex if patient else kkt.attempt
        if not (system := make(model, nothing, active != 0, shift)):
            break
        shift = float(system.shift)
        step, conflict = equality_step(system, y, active, lift, precise)
        new, consistent = _revised(step, conflict), conflict is None
        if not (changes := int(np.count_nonzero(new != active))):
            if consistent and shift and not lift:
                step = _lifted(step, y, tangential, precise)
            return _with_signs(step) if consistent else None
        setbacks += changes >= fewest
        if setbacks > patient or not (
            patient or np.abs(step.p).max() < const.MAX_ROUND_STEP
        ):
            break
        active, fewest = new, min(fewest, changes)
    return None


def _lifted(
    step: ActiveSetStep, y: Array, tangential: TangentialSolver, precise: bool
) -> ActiveSetStep:
    """A shift only damps negative curvature. The lifted step follows it, if it can
    stay on the same active set.
    """
    lifted, _ = equality_step(step.system, y, step.active, tangential, precise)
    stays = bool((_revised(lifted, None) == step.active).all())
    return lifted if tangential.admits(lifted.length, stays) else step


def projection(
    kkt: KKTSolver, model: ScaledModel, target: Array, y: Array, active: Array
) -> ActiveSetStep | None:
    """The step to the `active` limits that is nearest to `target`. It keeps `y`.

    Where the active constraints are all but dependent, no Newton step settles.
    The barrier's multipliers are good there, and only x has yet to reach its limits.
    """
    n, plain = model.n, model.with_identity()
    for _ in range(const.PROJECTION_ROUNDS):
        system = kkt.convex(plain, np.zeros(active.size), active != 0)
        jump = model.to_limits(active)
        gradient = np.zeros(active.size)
        gradient[:n] = -target[:n]
        p = jump + system.solve(gradient, model.J @ jump[:n] - jump[n:])[0]
        crossed = _crossed(model, p) * (active == 0)
        if not crossed.any():
            break
        active = active + crossed
    miss = np.abs(model.J @ p[:n] - p[n:]).max(initial=0.0)
    far = np.abs(p - target)[:n].max() > const.MAX_PROJECTION
    if far or miss > const.MAX_PROJECTION * np.abs(p).max() + const.ROUNDINGS * EPS:
        return None
    y = y * (active[n:] != 0)
    image = (model.W.product or model.W.times)(p[:n]) if target.any() else 0 * p[:n]
    multipliers = np.concatenate([-(model.g + model.JT @ y + image), y]) * (active != 0)
    y, decrement = multipliers[n:], abs(dot(p[:n], image))
    step = ActiveSetStep(model, system, p, y, decrement, active, multipliers, False)
    return _with_signs(step)


def _with_signs(step: ActiveSetStep) -> ActiveSetStep:
    """Zero the multipliers of the wrong sign; and all, where f has no gradient."""
    model = step.model
    step.multipliers[
        ~model.problem.fixed & (step.multipliers * step.active < 0) | ~model.g.any()
    ] = 0.0
    return step


def _crossed(model: ScaledModel, p: Array) -> Array:
    slack = 16 * EPS * min(np.abs(p).max(), 1.0) + model.rounding
    crossed: Array = (p > model.above + slack) * 1.0 - (p < model.below - slack)
    return crossed


def equality_step(
    system: KKTSystem,
    y: Array,
    active: Array,
    tangential: TangentialSolver | None,
    precise: bool,
) -> tuple[ActiveSetStep, Array | None]:
    """The step that ends on the `active` limits, and what it misses in a conflict.

    Multipliers change as little as they can, so dependent ones keep their signs.
    """
    model, n, held = system.model, system.model.n, system.held
    W = model.W.product or model.W.times
    jump = model.to_limits(active)
    gradient, residual = model.gradient(y := y * held[n:]), -jump[n:]
    if jump[:n].any():
        gradient[:n] += W(jump[:n])
        residual = residual + model.J @ jump[:n]

    if tangential:
        p, change, is_newton = tangential.step(system, gradient, residual, precise)
    else:
        (p, change), is_newton = system.solve(gradient, residual), True
    # A slight conflict is no reason to give up a long step along the constraints.
    miss = (model.J @ p[:n] + residual) * held[n:]
    slight = const.SLIGHT_CONFLICT * min(norm(p), 1.0)
    slight += const.ROUNDINGS * EPS * (1 + norm(p))
    missed = norm(miss) > 0.5 * norm(residual * held[n:]) + slight
    p += jump
    if not missed and norm(miss) > slight:  # a compromise must not add to the violation
        ahead = p[n:] + miss
        beyond = (ahead - np.clip(ahead, model.below[n:], model.above[n:])) * held[n:]
        missed = norm(beyond) > norm(model.point.violation / model.r) + slight
    conflict = miss if missed else None
    y = y + change
    image = W(p[:n])
    if not tangential:
        image += system.shift * p[:n]
    multipliers = np.concatenate([-(model.g + model.JT @ y + image), y]) * held
    decrement = abs(dot(p[:n], image)) + primal_delta(model) * dot(p[:n], p[:n])
    return ActiveSetStep(
        model, system, p, multipliers[n:], decrement, active, multipliers, is_newton
    ), conflict


def _revised(step: ActiveSetStep, conflict: Array | None) -> Array:
    """Hold what crosses a limit, and release multipliers of clearly the wrong sign.

    Where the limits conflict, the multipliers can grow along what is missed. Those that
    this soonest takes through 0 are released, as in the dual simplex method.
    """
    model, active = step.model, step.active
    crossed = _crossed(model, step.p)
    error = (
        model.problem.eps**const.MULTIPLIER_ERROR * min(np.abs(model.g).max(), 1.0)
        + EPS
    )
    # A steep curvature makes a unit tiny, but leaves the sign of a slope as clear.
    own = np.append(
        np.where(model.g, const.CLEAR_SIGN * np.abs(model.g), error),
        error + 0 * model.r,
    )
    wrong = (step.multipliers * active < -np.minimum(error, own)) & ~model.problem.fixed
    if conflict is not None and not wrong.any():
        rates = np.concatenate([model.JT @ conflict, -conflict]) * active
        falling = (rates > const.MIN_RATE * norm(conflict)) & ~model.problem.fixed
        times = np.where(falling, (np.abs(step.multipliers) + error) / rates, math.inf)
        wrong = falling & (times <= 2 * times.min())
    revised: Array = np.where(active == 0, crossed, active * ~wrong)
    return revised
