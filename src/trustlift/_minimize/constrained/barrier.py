"""Primal-dual interior steps, after Wächter and Biegler (2006).

Each constraint has a slack s, with c(x) = s, and w = (x, s) stays strictly within its
limits: minimise f − μ·Σ log(gap), for a μ that falls as each such problem is roughly
solved. Each finite limit has a gap and a multiplier z.
"""

import numpy as np

from ..._linalg.blas import dot
from ..._linalg.types import EPS, Array
from ..._problem.point import Point
from ..._quadratic.kkt.model import ScaledModel
from ..._quadratic.kkt.solver import KKTSolver, KKTSystem
from ..._quadratic.kkt.tangential import TangentialSolver
from . import constants as const
from .step import KKTStep


def largest_mu(model: ScaledModel, first: bool = False) -> float:
    """The μ beyond which all the limits together would outweigh the terms of f.

    A variable with an offset has a long unit, over which its slope does not last. That
    matters for the `first` μ alone, whose steps could leave the basin of the start.
    """
    falls = np.abs(model.g)
    if first:
        falls = np.fmin(falls, const.MAX_PARABOLA_FALL * falls**2 / model.W.sizes)
    total = float(falls.sum()) * model.f_unit
    return const.FIRST_MU * total / model.problem.inequalities if total else np.inf


def _pinned(model: ScaledModel) -> Array:
    """−1 for a variable that an equality in it alone puts on its lower bound, and 1 on
    its upper, as for the first state of a trajectory.

    Such a bound leaves no interior, so its multiplier would grow without end.
    """
    n, fixed, sides = model.n, model.problem.fixed, np.zeros(model.unit.size)
    if model.softness or not fixed[n:].any():
        return sides
    rows = np.flatnonzero(fixed[n:] & ((model.J != 0).sum(axis=1) == 1))
    i, j = (J := model.J[rows]).nonzero()
    steps = model.below[n + rows[i]] / J.sum(axis=1)[i]
    error = model.problem.eps**const.PINNED * np.abs(steps) + model.rounding[j]
    sides[j[np.abs(model.below[j] - steps) <= error]] = -1.0
    sides[j[np.abs(model.above[j] - steps) <= error]] = 1.0
    return sides * ~fixed


class Barrier:
    """The interior iterate, in the user's units. It starts just inside the limits.

    Where x is not that of a model's point, the model stands in for the functions.

    Attributes
    ----------
    w, y
        x with the slacks, and the multipliers of the constraints.
    mu
        The weight of the barrier.
    fell
        Whether the latest `tighten` lowered it.
    """

    def __init__(
        self, model: ScaledModel, multipliers: Array, share: float, most: float = np.inf
    ) -> None:
        """The `multipliers` are a guess. μ is this `share` of f's unit, or `most`."""
        problem, self._n = model.problem, model.n
        lower, upper = problem.limits
        self._held = ~(upper - lower > 64 * EPS * np.abs(lower)) & (lower > -np.inf)
        self._pinned = _pinned(model)
        self._held |= self._pinned != 0
        sides = [np.flatnonzero(np.isfinite(e) & ~self._held) for e in problem.limits]
        self._index = index = np.concatenate(sides)
        self._sign: Array = np.repeat([1.0, -1.0], [side.size for side in sides])
        self._limit: Array = np.concatenate([lower[sides[0]], upper[sides[1]]])
        width, unit = (upper - lower)[index], model.unit[index]
        self._alone = width == np.inf
        self._least: Array = 4 * EPS * np.abs(self._limit) + 1e-300
        # Only the slope of f resists the barrier, so its curvature must not size it.
        self._f_unit = f_unit = (
            max(np.abs(model.g).max(), const.MIN_SLOPE) * model.f_unit
        )
        share = max(min(share, most / f_unit), min(share, const.LAST_MU))
        known = np.maximum(-self._sign * multipliers[index], 0.0) * model.f_unit
        room = np.minimum(
            share / np.maximum(known / f_unit, share**0.5), const.BOUND_PUSH
        )
        self._room = np.maximum(room * np.minimum(unit, width), self._least)
        self.mu = share * f_unit
        self.place(model.point)
        self._z: Array = np.minimum(
            self.mu / self._gaps(self.w), np.maximum(known, f_unit) / unit
        )
        of_limits = self._spread(-self._sign * self._z)[self._n :]
        guess = model.multipliers_out(multipliers[self._n :])
        self.y = np.where(self._held[self._n :], guess, of_limits)
        self._trend = np.zeros(index.size)
        self.fell = self._centred = False

    @property
    def share(self) -> float:
        return float(self.mu / self._f_unit)

    def place(self, point: Point) -> None:
        """Stand at a point, or as near to it as is well inside the limits."""
        limits = point.problem.limits
        w = np.select([self._pinned < 0, self._pinned > 0], list(limits), point.w)
        self.w = self._inside(limits.clip(w), self._room)

    def duality_gap(self) -> float:
        return float(self._z @ self._gaps(self.w))

    def tighten(self, model: ScaledModel) -> None:
        """Lower μ while its problem is solved well enough. Once, a whole step with a
        small Newton decrement shows that too, as in path-following methods.
        """
        f_unit = max(self._f_unit, np.abs(model.g).max() * model.f_unit)
        self._f_unit = f_unit = min(f_unit, model.f_unit)
        gradient, residual = self._linearised(model)
        z = self._z * model.unit[self._index] / f_unit
        y, ratio = self.y * model.r / f_unit, model.f_unit / f_unit
        size = max(
            (z.sum() + np.abs(y).sum()) / (z.size + y.size) / const.LARGE_MULTIPLIER,
            1.0,
        )
        dual = (ratio * gradient - self._spread(self._sign * z))[~self._held]
        # Differences and the factor leave about half of the digits.
        violation = np.abs(residual).max() - EPS**0.5
        error = max(np.abs(dual).max(initial=0.0) / size - EPS**0.5, violation)
        products, floor = self._gaps(self.w) * self._z / f_unit, self._floor / f_unit
        share = min(self.share, const.FIRST_MU)
        first = share = max(
            min(share, largest_mu(model) / f_unit), 0.5 * share, const.LAST_MU
        )
        centred = self._centred and violation < const.BARRIER_TOLERANCE * share
        self._centred = False
        while share > const.LAST_MU:
            off = np.abs(products - np.maximum(share, floor)).max(initial=0.0) / size
            allowed = const.BARRIER_TOLERANCE * share + const.ROUNDINGS * EPS * ratio
            if not (centred or max(error, off) <= allowed):
                break
            lower = min(const.MU_DECAY * share, share**const.MU_POWER)
            share, centred = max(lower, const.LAST_MU), False
        self.mu, self.fell = share * f_unit, share < first

    def active_set(self, model: ScaledModel) -> Array:
        """Which limits look active: those whose multipliers exceed their gaps.

        Where the two are close, a gap that falls faster than its multiplier decides
        (El-Bakry, Tapia and Zhang, 1994).
        """
        odds = (
            self._z / self._gaps(self.w) * model.unit[self._index] ** 2 / self._f_unit
        )
        by_trend = np.abs(self._trend) > const.CLEAR_TREND
        by_trend &= (odds < const.CLEAR_RATIO) & (odds > 1 / const.CLEAR_RATIO)
        binding = np.where(by_trend, self._trend > 0, odds > 1)
        active = np.sign(self._spread(-self._sign * binding * self._z))
        return np.where(self._held & (self._pinned == 0), -1.0, active)

    def step(
        self,
        kkt: KKTSolver,
        tangential: TangentialSolver,
        model: ScaledModel,
        shift: float,
    ) -> KKTStep:
        """Newton's step for the current μ, from at least this `shift`.

        A larger one only damps negative curvature. The lifted step follows it, unless
        the limits cut that much shorter.
        """
        self._targets = np.maximum(self.mu, self._floor)
        system = self._system(kkt, model, shift)
        step = self._step(system, tangential if model.W.product else None)
        if model.W.product or system.shift <= shift:
            return step
        lifted = self._step(system, tangential)
        fits = 2 * self.longest(model, lifted.p) >= self.longest(model, step.p)
        return lifted if tangential.admits(lifted.length, fits) else step

    def solve_step(self, kkt: KKTSolver, model: ScaledModel) -> float:
        """Advance on the model alone, with the μ and the correction of Mehrotra (1992).

        Returns the share of the step that was taken.
        """
        system, gaps = self._system(kkt, model, 0.0), self._gaps(self.w)
        self._targets = 0 * gaps
        if gaps.size:
            moves = self._moves(model, self._step(system, None).p)
            a, b = self._to_boundary(moves), self._to_boundary(-1 - moves)
            products = gaps * self._z
            left = products @ ((1 + a * moves) * (1 - b * (1 + moves))) / products.sum()
            centring = max(left**3, const.MIN_CENTRING)
            self.mu = max(centring * products.mean(), const.LAST_MU * self._f_unit)
            self._targets = np.maximum(self.mu, self._floor)
            self._targets += products * moves * (1 + moves) * min(a, b)
        step = self._step(system, None)
        share = self.longest(model, step.p)
        self.advance(step, share, self.moved(model, share * step.p))
        return share

    def slope(self, model: ScaledModel, p: Array) -> float:
        """Of the barrier along p."""
        return dot(self._slopes(model), p)

    def value(self, model: ScaledModel, w: Array) -> float:
        """What the barrier adds to f, beyond what it adds here."""
        gaps, here = self._gaps(w), self._gaps(self.w)
        damping = (
            const.BARRIER_DAMPING
            * (gaps - here)
            / model.unit[self._index]
            * self._alone
        )
        return float(self._targets @ (damping - np.log(gaps / here)))

    def longest(self, model: ScaledModel, p: Array) -> float:
        """The share of p that leaves a fraction of every gap."""
        return self._to_boundary(self._moves(model, p))

    def moved(self, model: ScaledModel, p: Array) -> Array:
        return self._inside(self.w + p * model.unit, self._least)

    def with_slacks(self, w: Array, point: Point) -> Array:
        """A constraint that is further inside than its slack needs no slack."""
        nearer = self._spread(np.where(self._gaps(point.w) < self._gaps(w), 1.0, 0.0))
        return np.where(self._held | (nearer > 0), w, point.w)

    def advance(self, step: KKTStep, share: float, w: Array) -> None:
        """Go to w, which is this `share` of the step."""
        model, z = step.model, self._z
        moves = self._moves(model, step.p)
        change = self._targets / (self._gaps(self.w) * z) - 1 - moves
        self._trend, calm = change - moves, (np.abs(change) < const.CALM_CHANGE).all()
        small = step.decrement * model.f_unit < self.mu
        self._centred = bool(calm and small and share == 1)
        z = z * (1 + self._to_boundary(change) * change)
        centred = np.maximum(self.mu, self._floor) / self._gaps(w)
        self._z = np.clip(
            z, centred / const.MAX_DUAL_RATIO, centred * const.MAX_DUAL_RATIO
        )
        self.y = self.y + share * (model.multipliers_out(step.y) - self.y)
        self.w = w

    @property
    def _floor(self) -> Array:
        """No gap is asked to be smaller than the rounding of its limit."""
        return 4 * self._least * self._z

    def _system(self, kkt: KKTSolver, model: ScaledModel, shift: float) -> KKTSystem:
        each = (
            self._z / self._gaps(self.w) * model.unit[self._index] ** 2 / model.f_unit
        )
        self._at = self._linearised(model)
        return kkt.convex(model, self._spread(each), self._held, shift)

    def _step(self, system: KKTSystem, tangential: TangentialSolver | None) -> KKTStep:
        model, (gradient, residual) = system.model, self._at
        gradient = gradient + self._slopes(model)
        if tangential:
            p, change, _ = tangential.step(system, gradient, residual, False)
        else:
            p, change = system.solve(gradient, residual, True)
        decrement = abs(dot(gradient, p) - dot(change, residual))
        if system.shift and np.abs(change).max(initial=0.0) > const.MAX_SHIFTED_CHANGE:
            change = system.solve(gradient, 0.0, True)[1]
        return KKTStep(
            model, system, p, model.multipliers_in(self.y) + change, decrement
        )

    def _to_boundary(self, changes: Array) -> float:
        fraction = min(max(const.MIN_FRACTION, 1 - self.share), const.MAX_FRACTION)
        return fraction / max(-float(changes.min(initial=0.0)), fraction)

    def _linearised(self, model: ScaledModel) -> tuple[Array, Array]:
        """The gradient of the Lagrangian without the limits, and c − s."""
        n, offset = self._n, (self.w - model.point.w) / model.unit
        gradient, residual = model.gradient(model.multipliers_in(self.y)), -offset[n:]
        residual += model.softness * gradient[n:]
        if offset[:n].any():
            gradient[:n] += model.W.times(offset[:n])
            residual += model.J @ offset[:n]
        return gradient, residual

    def _slopes(self, model: ScaledModel) -> Array:
        """Of the barrier. A linear term keeps it from pushing a variable for ever."""
        each = const.BARRIER_DAMPING * self._alone - model.unit[
            self._index
        ] / self._gaps(self.w)
        return self._spread(self._targets / model.f_unit * self._sign * each)

    def _moves(self, model: ScaledModel, p: Array) -> Array:
        """The relative change of each gap."""
        return self._sign * (p * model.unit)[self._index] / self._gaps(self.w)

    def _gaps(self, w: Array) -> Array:
        return self._sign * (w[self._index] - self._limit)

    def _inside(self, w: Array, room: Array) -> Array:
        close = self._gaps(w) < room
        if close.any():
            w[self._index[close]] = (self._limit + self._sign * room)[close]
        return w

    def _spread(self, values: Array) -> Array:
        """From the limits to the entries of w that they belong to."""
        sums = np.bincount(self._index, values, self._held.size)
        return sums.astype(np.float64, copy=False)
