"""The method of multipliers, around the loop: when the merit changes, and how it ends."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._derivatives.calls import OutOfCalls
from .._derivatives.noise import MARGIN, irregular, measure_noise
from .._derivatives.secant import Guessed
from .._linalg.blas import dot
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.cholesky import factorize
from .._linalg.matrices import as_dense
from .._linalg.types import Array
from .._minimize.loop import Loop
from .._minimize.settings import Settings
from .._minimize.step.bounds import Move
from .._minimize.step.model import Model
from .._minimize.stop.outcomes import Stop
from .merit import Merit, MeritPoint
from .penalties import RAISE, T
from .sample import Sample
from .steps import across_pieces, quadratic_program

_HOPELESS = 1e6
_ROUNDS = 80


class Multipliers:
    """Changes the merit between the loop's iterations, and at each of its endings."""

    def __init__(self, merit: Merit, settings: Settings) -> None:
        self._merit, self._rows, self._gtol = merit, merit.rows, settings.gtol
        self._penalties, self._easings, self._polishes = merit.penalties, 20, 3
        self._offer: Array | None = None
        self._free_updates, self._shortest = T['free'], math.inf
        self._violation, self._futile, self._retried = math.inf, 1.0, False
        self._by_program = False

    def run(self, loop: Loop) -> Stop:
        try:
            loop.stepper.improve = self.improve
            self._begin(loop)
            for _ in range(_ROUNDS):
                stop = loop.run(self._after_step)
                if stop not in (Stop.CONVERGED, Stop.STALLED, Stop.DRIFT, Stop.UNBOUNDED, Stop.UNCERTIFIED):
                    return stop
                if ending := self._after_ending(loop, stop):
                    return ending
        except OutOfCalls:
            return Stop.MAXFUN
        except NonFiniteError as error:
            loop.fault = str(error)
            return Stop.NON_FINITE
        return Stop.STALLED

    def improve(self, model: Model, move: Move, radius: float, longest: float) -> Move:
        return across_pieces(model, move, radius, longest, self._offer)

    def _begin(self, loop: Loop) -> None:
        merit, rows, point = self._merit, self._rows, _at(loop)
        sample, x = point.sample, point.x
        sample.c = np.concatenate([block.first for block in rows.blocks])
        if not math.isfinite(sample.point.f):
            raise NonFiniteError("the value of fun")
        if (bad := np.flatnonzero(~np.isfinite(sample.c))).size:
            raise NonFiniteError(f"the value of {rows.name(int(bad[0]))}")
        merit.guessing = rows.dense and not rows.exact
        _ = point.again().g
        calls, own = rows.objective.calls, merit.calls
        own.f_eps = max(calls.f_eps, rows.precision)
        own.g_eps = max(calls.g_eps, own.f_eps ** (1 if rows.sighted else 0.75))
        self._penalties.start(sample, self._sample_at)
        if merit.guessing:
            lengths = merit.sizes.lengths(x)
            merit.lagrangian.secant = Guessed(lengths, self._penalties.force / lengths, T['guess'])
        self._start = self._anchor = self._last = point
        self._update(loop, merit.multipliers)
        self._try_program(loop)

    def _sample_at(self, x: Array) -> Sample:
        return self._merit.point(self._merit.box.clip(x) if self._merit.box else x).sample

    def _update(self, loop: Loop, multipliers: Array, at: MeritPoint | None = None, then: Array | None = None) -> None:
        merit, point = self._merit, at or _at(loop)
        merit.multipliers = multipliers
        point = point.again(point.careful)
        if self._by_program and not merit.guessing:
            point = point.convex()
        loop.resume_at(point, None if then is None else merit.point(then, True))

    def _excess(self, point: MeritPoint) -> Array:
        excess: Array = np.abs(point.d) / self._rows.size
        return excess

    def _after_step(self, loop: Loop) -> None:
        point, merit = _at(loop), self._merit
        merit.guessing = isinstance(merit.lagrangian.secant, Guessed)
        if point.sample is self._last.sample:
            return
        v = point.multipliers if self._by_program and T['lam'] else point.v
        merit.lagrangian.follow(self._last.sample, point.sample, v)
        before, self._last, self._offer = self._last.x, point, None
        if self._is_greedy(point):
            self._go_back(loop)
            return
        # A long way along the constraints is slow under a penalty meant for another place.
        stride = np.abs((point.x - before) / merit.sizes.typical(point.x)).max()
        hugging = self._excess(point).max() < T['ease'] * stride and stride > 1e-4
        if hugging and self._easings and self._penalties.ease():
            self._easings -= 1
            self._update(loop, point.multipliers)
        if not self._try_program(loop):
            point = _at(loop)
            # What is left to gain could no longer change the violation by much.
            settled = loop.promised <= T['loose'] * dot(point.penalties * point.d, point.d)
            if settled and not self._is_feasible(point) and self._futile < _HOPELESS:
                self._first_order(loop)

    def _is_greedy(self, point: MeritPoint) -> bool:
        """Whether f is pulling x away from the constraints."""
        rows = self._rows
        now, then = (np.abs(rows.beyond(each.sample.c) / rows.size).max() for each in (point, self._anchor))
        return bool(now > 2 * then + T['greed'])

    def _go_back(self, loop: Loop, ) -> None:
        self._penalties.tighten()
        point = self._anchor
        self._last, self._offer = point, None
        self._update(loop, point.multipliers, point)

    def _try_program(self, loop: Loop) -> bool:
        """Take the multipliers of a quadratic program, while its steps get shorter."""
        point, merit, rows = _at(loop), self._merit, self._rows
        self._by_program = False
        if not rows.dense:
            return False
        lengths = merit.sizes.typical(point.x)
        if not (found := quadratic_program(point)):
            return False
        length = float(np.abs((found[0] - point.x) / lengths).max())
        self._offer = found[0]
        if length > T['reach']:
            return False
        if length < 0.5 * self._shortest:
            self._shortest = length
        elif self._free_updates > 0:
            self._free_updates -= 1
        else:
            return False
        if length > 1e-3:
            self._penalties.follow(point.sample)
        self._by_program = True
        self._update(loop, found[1])
        if self._excess(_at(loop)).max() <= self._excess(self._anchor).max() + .1:
            self._anchor = _at(loop)
        return True

    def _first_order(self, loop: Loop) -> None:
        """λ becomes v, and the rows whose violation has not fallen enough cost more."""
        point = _at(loop)
        excess = self._excess(point)
        if excess.max() > T['fall'] * self._violation:
            self._penalties.tighten(excess > 0.01 * excess.max())
        self._futile = self._futile * RAISE if excess.max() > 0.8 * self._violation else 1.0
        self._violation, self._offer, self._by_program = float(excess.max()), None, False
        self._update(loop, point.v)
        self._anchor = _at(loop)

    def _is_feasible(self, point: MeritPoint, power: float = 0.75) -> bool:
        d = np.abs(point.d)
        if self._gtol is not None:
            return bool(d.max() < self._gtol or not d.any())
        eps = self._merit.calls.f_eps
        return bool((d <= eps**power * point.spread + 32 * eps * self._rows.size).all())

    def _is_as_feasible_as_can_be(self, point: MeritPoint) -> bool:
        if self._gtol is not None:
            return False
        rows, merit = self._rows, self._merit
        noise = measure_noise(
            lambda points: [rows.values(x) for x in points], point.x, point.sample.c, merit.sizes.lengths(point.x), merit.box, rows.precision)
        eps = merit.calls.f_eps
        return bool((np.abs(point.d) <= MARGIN * noise + eps**0.6 * (point.spread + rows.size)).all())

    def _polish(self, loop: Loop) -> bool:
        """Step on to the constraints, from nearer than the merit can tell."""
        point = _at(loop)
        due = self._rows.dense and self._polishes and not self._is_feasible(point, 0.92)
        if not (due and self._excess(point).max() < 1e-7 and (found := quadratic_program(point))):
            return False
        if np.abs((found[0] - point.x) / self._merit.sizes.typical(point.x)).max() > 1e-6:
            return False
        self._polishes -= 1
        self._update(loop, found[1], then=found[0])
        return True

    def _after_ending(self, loop: Loop, stop: Stop) -> Stop | None:
        point = _at(loop)
        if stop is Stop.CONVERGED and self._polish(loop):
            return None
        if self._is_feasible(point):
            return stop
        if stop is Stop.UNBOUNDED:
            if self._penalties.level.max() > 1e12 or self._is_feasible(point, 0.5):
                return stop
            self._go_back(loop)
            return None
        if self._excess(point).max() > 0.5 * self._violation and self._excess(point).max() < 1e-3 and self._is_as_feasible_as_can_be(point):
            return stop
        if self._futile >= _HOPELESS:
            if self._excess(point).max() < 1e-7:
                return Stop.STALLED
            if self._retried:
                return Stop.INFEASIBLE
            self._retried, self._violation, self._futile = True, math.inf, 1.0
            self._penalties.start(self._start.sample, self._sample_at, 100.0)
            self._anchor = self._start
            self._go_back(loop)
            return None
        self._first_order(loop)
        return None


def _at(loop: Loop) -> MeritPoint:
    assert isinstance(loop.point, MeritPoint)
    return loop.point
