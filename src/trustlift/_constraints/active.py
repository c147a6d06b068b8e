"""Newton steps on the active set, which end exactly on the limits.

The step solves the quadratic program of the model, by the primal-dual active set
method (Hintermüller, Ito and Kunisch, 2002): hold what crosses a limit, release what
pulls the wrong way, and solve again. From a good guess that takes a round or two. From
a poor one it may not settle, and the barrier has to find a better.
"""

import math

import numpy as np

from .._linalg.blas import dot, norm
from .._linalg.types import EPS, Array
from .model import Model
from .step import FaceStep
from .system import System, Systems, primal_delta
from .tangent import Tangent

_ROUNDS = 8
_FAR = 1e4  # a round whose step is so many units long has a poor guess


def touching(model: Model) -> Array:
    """The sides of the entries that are on a limit, but for rounding, or beyond it."""
    near = 1e3 * model.rounding
    return np.where(model.below >= -near, -1.0, (model.above <= near) * 1.0)


def active_step(
    systems: Systems,
    tangent: Tangent,
    model: Model,
    y: Array,
    side: Array,
    patient: bool,
    precise: bool = False,
    shift: float = 0.0,
    rounds: int | None = None,
) -> FaceStep | None:
    """From the guess `side`. None if that does not settle, or the rows conflict.

    Unless it is `patient`, each round must be convex and change less than the last.
    """
    nothing, lift = np.zeros(side.size), tangent if model.W.product else None
    fewest, setbacks = math.inf, 0
    for _ in range(rounds or (_ROUNDS if patient else 12)):
        make = systems.convex if patient else systems.attempt
        if not (system := make(model, nothing, side != 0, shift)):
            break
        shift = float(system.shift)
        step, conflict = on_face(system, y, side, lift, precise)
        new, consistent = _revised(step, conflict), conflict is None
        if not (changes := int(np.count_nonzero(new != side))):
            if consistent and shift and not lift:
                step = _lifted(step, y, tangent, precise)
            return _with_signs(step) if consistent else None
        setbacks += changes >= fewest
        if setbacks > patient or not (patient or np.abs(step.p).max() < _FAR):
            break
        side, fewest = new, min(fewest, changes)
    return None


def _lifted(step: FaceStep, y: Array, tangent: Tangent, precise: bool) -> FaceStep:
    """A shift only damps negative curvature. The lifted step follows it, if it can
    stay on the same face.
    """
    lifted, _ = on_face(step.system, y, step.side, tangent, precise)
    stays = bool((_revised(lifted, None) == step.side).all())
    return lifted if tangent.admits(lifted.length, stays) else step


def projection(
    systems: Systems, model: Model, target: Array, y: Array, side: Array
) -> FaceStep | None:
    """The step to these sides that is nearest to `target`, with the multipliers `y`.

    Where the active rows are all but dependent, no face has a Newton step that settles.
    The barrier's multipliers are good there, and only x has yet to reach its limits.
    """
    n, plain = model.n, model.with_identity()
    for _ in range(6):
        system = systems.convex(plain, np.zeros(side.size), side != 0)
        jump = _jump(model, side)
        gradient = np.zeros(side.size)
        gradient[:n] = -target[:n]
        p = jump + system.solve(gradient, model.J @ jump[:n] - jump[n:])[0]
        crossed = _crossed(model, p) * (side == 0)
        if not crossed.any():
            break
        side = side + crossed
    miss = np.abs(model.J @ p[:n] - p[n:]).max()
    far = np.abs(p - target)[:n].max() > 1e-3
    if far or miss > 1e-3 * np.abs(p).max() + 1e3 * EPS:
        return None
    system.model, y = model, y * (side[n:] != 0)
    image = (model.W.product or model.W.times)(p[:n]) if target.any() else 0 * p[:n]
    pull = np.concatenate([-(model.g + model.JT @ y + image), y]) * (side != 0)
    return _with_signs(
        FaceStep(system, p, pull[n:], abs(dot(p[:n], image)), side, pull, False)
    )


def _with_signs(step: FaceStep) -> FaceStep:
    """Where f has no slope, as in a search for feasibility, nothing pulls at all."""
    model = step.system.model
    step.pull[~model.problem.fixed & (step.pull * step.side < 0) | ~model.g.any()] = 0.0
    return step


def _jump(model: Model, side: Array) -> Array:
    return np.where(side > 0, model.above, np.where(side < 0, model.below, 0.0))


def _crossed(model: Model, p: Array) -> Array:
    slack = 16 * EPS * min(np.abs(p).max(), 1.0) + model.rounding
    crossed: Array = (p > model.above + slack) * 1.0 - (p < model.below - slack)
    return crossed


def on_face(
    system: System, y: Array, side: Array, tangent: Tangent | None, precise: bool
) -> tuple[FaceStep, Array | None]:
    """The step that ends on these sides, and what it misses if the rows conflict.

    Multipliers change by as little as they can, so dependent rows keep their signs.
    """
    model, n, held = system.model, system.model.n, system.held
    W = model.W.product or model.W.times
    jump = _jump(model, side)
    gradient, residual = model.gradient(y := y * held[n:]), -jump[n:]
    if jump[:n].any():
        gradient[:n] += W(jump[:n])
        residual = residual + model.J @ jump[:n]

    if tangent:
        p, change, is_newton = tangent.step(system, gradient, residual, precise)
    else:
        (p, change), is_newton = system.solve(gradient, residual), True
    # A slight conflict is no reason to give up a long step along the rows.
    miss = (model.J @ p[:n] + residual) * held[n:]
    slight = 1e-4 * min(norm(p), 1.0) + 1e3 * EPS * (1 + norm(p))
    missed = norm(miss) > 0.5 * norm(residual * held[n:]) + slight
    p += jump
    if not missed and norm(miss) > slight:  # a compromise must not add to the violation
        ahead = p[n:] + miss
        beyond = (ahead - np.clip(ahead, model.below[n:], model.above[n:])) * held[n:]
        missed = norm(beyond) > norm(model.sample.excess / model.r) + slight
    conflict = miss if missed else None
    y = y + change
    image = W(p[:n])
    if not tangent:
        image += system.shift * p[:n]
    pull = np.concatenate([-(model.g + model.JT @ y + image), y]) * held
    energy = abs(dot(p[:n], image)) + primal_delta(model) * dot(p[:n], p[:n])
    return FaceStep(system, p, pull[n:], energy, side, pull, is_newton), conflict


def _revised(step: FaceStep, conflict: Array | None) -> Array:
    """Hold what crosses a limit, and release what clearly pulls the wrong way.

    Where the limits conflict, the multipliers can grow along what is missed. Those that
    this soonest takes through 0 are released, as in the dual simplex method.
    """
    model, side = step.system.model, step.side
    crossed = _crossed(model, step.p)
    doubt = model.problem.eps**0.7 * min(np.abs(model.g).max(), 1.0) + EPS
    # A steep curvature makes a unit tiny, but leaves the sign of a slope as clear.
    own = np.append(
        np.where(model.g, 1e-3 * np.abs(model.g), doubt), doubt + 0 * model.r
    )
    wrong = (step.pull * side < -np.minimum(doubt, own)) & ~model.problem.fixed
    if conflict is not None and not wrong.any():
        rates = np.concatenate([model.JT @ conflict, -conflict]) * side
        falling = (rates > 1e-6 * norm(conflict)) & ~model.problem.fixed
        times = np.where(falling, (np.abs(step.pull) + doubt) / rates, math.inf)
        wrong = falling & (times <= 2 * times.min())
    revised: Array = np.where(side == 0, crossed, side * ~wrong)
    return revised
