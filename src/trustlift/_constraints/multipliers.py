"""The method of multipliers: when the merit changes, and how a run ends."""

import math

import numpy as np

from .._derivatives.calls import OutOfCalls
from .._derivatives.secant import Guessed
from .._linalg.blas import dot
from .._linalg.checks import NonFiniteError
from .._linalg.types import Array
from .._minimize.loop import Loop
from .._minimize.step.bounds import Move
from .._minimize.step.model import Model
from .._minimize.stop.outcomes import Stop
from .feasibility import POLISHED, is_feasible, is_feasible_but_for_noise, is_stationary
from .idle import off_idle_rows
from .merit import Merit, MeritPoint
from .program import quadratic_program
from .sample import Sample
from .steps import across_pieces

# All empirical. Steps and violations are shares of the variables' and rows' sizes.
_FAR, _SHORT, _TINY = 3.0, 1e-3, 1e-6
_RETRY = 1e5  # so many times the penalties, before constraints are called infeasible
_WILD = 1e4  # multipliers of so many times f's slope come from rows that conflict
_HUGGING = 1e-2  # a violation below this share of a step is less than need be
_SETTLED = 0.1  # the share of an update's effect that the loop may leave undone
_FALL, _NO_FALL, _FUTILE = 0.25, 0.8, 3  # of the violation from update to update
# What may break the merit's descent is rationed, so that every run ends.
_ROUNDS, _FREE_UPDATES, _EASINGS, _POLISHES = 80, 50, 30, 3
_LONG_WAY, _SPARINGS = 25, 12  # so many steps spare a row its raise, so many times
_ENDINGS = Stop.CONVERGED, Stop.STALLED, Stop.DRIFT, Stop.UNBOUNDED, Stop.UNCERTIFIED


class Multipliers:
    """Changes the merit between the loop's iterations, and at each of its endings."""

    def __init__(self, merit: Merit, loop: Loop, gtol: float | None) -> None:
        self._merit, self._loop, self._gtol = merit, loop, gtol
        self._rows, self._penalties = merit.rows, merit.penalties
        self._start = self._anchor = self._last = self._point
        self._offer: Array | None = None  # the point of the latest quadratic program
        self._by_program = self._retried = self._relaxed = False
        self._shortest = self._violation = math.inf
        self._free_updates, self._easings = _FREE_UPDATES, _EASINGS
        self._polishes, self._futile = _POLISHES, 0
        self._updated_at = self._spared = 0
        loop.stepper.improve = self._improve

    def run(self) -> Stop:
        try:
            self._begin()
            for _ in range(_ROUNDS):
                if (stop := self._loop.run(self._after_step)) not in _ENDINGS:
                    return stop
                if ending := self._after_ending(stop):
                    return ending
        except OutOfCalls:
            return Stop.MAXFUN
        except NonFiniteError as error:
            self._loop.fault = str(error)
            return Stop.NON_FINITE
        return Stop.STALLED

    def _after_step(self) -> None:
        point, merit = self._point, self._merit
        merit.guessing = isinstance(merit.lagrangian.secant, Guessed)
        if point.sample is self._last.sample:
            return
        v = point.multipliers if self._by_program else point.v
        self._rows.arrive(point.x)
        merit.lagrangian.follow(self._last.sample, point.sample, v)
        stride, self._last, self._offer = self._distance(self._last.x), point, None
        if self._penalties.are_ignored(point.sample, self._anchor.sample):
            self._go_back()
            return
        self._suit_penalties(stride)
        if not self._by_quadratic_program() and self._is_settled():
            self._to_first_order()

    def _after_ending(self, stop: Stop) -> Stop | None:
        """The run's own ending; or None, after a change that lets the loop go on."""
        point = self._point
        if stop is Stop.CONVERGED and self._polish():
            return None
        stuck = self._futile > 1 and self._excess(point).max() < _SHORT
        if is_feasible(point, self._gtol) or (
            stuck and self._gtol is None and is_feasible_but_for_noise(point)
        ):
            return self._trusted(stop)
        if stop is Stop.UNBOUNDED:
            # The merit can also fall without end by its multipliers alone.
            falls = point.sample.point.f < self._start.sample.point.f
            if self._penalties.are_huge or (falls and is_feasible(point, None, 0.5)):
                return stop if falls else Stop.STALLED
            self._go_back()
        elif not self._is_hopeless():
            self._to_first_order()
        elif is_feasible(point, None, 0.55):
            return Stop.STALLED
        elif self._retried:
            return Stop.INFEASIBLE
        else:  # f may have led the way into this place, so it gets less say
            self._retried, self._violation, self._futile = True, math.inf, 0
            self._penalties.start(self._start.sample, self._sample_at, _RETRY)
            self._anchor = self._start
            self._go_back()
        return None

    def _begin(self) -> None:
        merit, rows, sample = self._merit, self._rows, self._point.sample
        sample.c = np.concatenate([block.first for block in rows.blocks])
        if not math.isfinite(sample.point.f):
            raise NonFiniteError("the value of fun")
        if (bad := np.flatnonzero(~np.isfinite(sample.c))).size:
            raise NonFiniteError(f"the value of {rows.name(int(bad[0]))}")
        merit.guessing = rows.dense and not rows.exact
        _ = self._point.again().g  # which shows the precision of each function
        calls, own = rows.objective.calls, merit.calls
        own.f_eps = max(calls.f_eps, rows.precision)
        own.g_eps = max(calls.g_eps, own.f_eps ** (1 if rows.sighted else 0.75))
        self._penalties.start(sample, self._sample_at)
        if merit.guessing:
            sizes = rows.scale(sample.x)
            merit.lagrangian.secant = Guessed(sizes, self._penalties.force / sizes, 1.0)
        self._update(merit.multipliers)
        self._by_quadratic_program()

    def _suit_penalties(self, stride: float) -> None:
        """Going along the constraints is slow under a penalty for another place."""
        point, penalties = self._point, self._penalties
        closeness = self._excess(point).max() / stride if stride > _SHORT / 10 else 1.0
        hugging = closeness < _HUGGING
        if penalties.are_outgrown(point.sample):
            penalties.follow(point.sample, point.W)
        elif (
            hugging
            and self._rows.dense
            and self._easings
            and penalties.ease(closeness < _HUGGING**3)
        ):
            self._easings -= 1
        else:
            return
        self._update(point.multipliers)

    def _by_quadratic_program(self) -> bool:
        """Take its multipliers: freely at first, and then while its steps shrink."""
        point, self._by_program = self._point, False
        if not (self._rows.dense and (found := quadratic_program(point))):
            return False
        self._offer, v = found
        length = self._distance(self._offer)
        wild = np.abs(v * self._rows.size).max() > _WILD * self._penalties.force
        if length > _FAR or (wild and length > 10 * _SHORT):
            return False
        if length < 0.5 * self._shortest:
            self._shortest = length
        elif self._free_updates:
            self._free_updates -= 1
        else:
            return False
        if length > _SHORT:
            self._penalties.follow(point.sample, point.W)
        self._by_program = True
        self._update(v)
        if self._excess(self._point).max() <= self._excess(self._anchor).max() + 0.1:
            self._anchor = self._point
        return True

    def _is_settled(self) -> bool:
        """Whether an update would move x far more than further steps would."""
        point, slope_of = self._point, self._loop.stepper.units.slope_of
        pull = point.penalties * point.d
        if self._loop.promised > _SETTLED**2 * dot(pull, point.d):
            return False
        kick = slope_of((pull * point.active) @ point.J)
        if kick and slope_of(point.projected_gradient) > _SETTLED * kick:
            return False
        return not (is_feasible(point, self._gtol) or self._is_hopeless())

    def _to_first_order(self) -> None:
        """λ becomes v, and rows cost more if the violation has not fallen enough."""
        excess = self._excess(point := self._point)
        # After a long way, the violation says more about the way than about ρ.
        travelled = (
            self._loop.nit - self._updated_at > _LONG_WAY and self._spared < _SPARINGS
        )
        self._updated_at = self._loop.nit
        if (worst := float(excess.max())) > _FALL * self._violation and not travelled:
            self._penalties.tighten(excess > 0.01 * worst)
        self._spared += travelled
        self._futile = self._futile + 1 if worst > _NO_FALL * self._violation else 0
        self._violation, self._offer, self._by_program = worst, None, False
        # Where the violation does not yield, v says more about ρ than about f.
        self._update(point.multipliers if self._futile and not travelled else point.v)
        self._anchor = self._point

    def _is_hopeless(self) -> bool:
        point = self._point
        return self._futile >= _FUTILE and self._penalties.outweigh_f(
            point.sample, point.v
        )

    def _go_back(self) -> None:
        """f has pulled x away from the constraints, so try again under more penalty."""
        self._penalties.tighten()
        self._last, self._offer = self._anchor, None
        # A quadratic program's multipliers may be to blame, and are soon found again.
        self._update(self._anchor.multipliers * (not self._rows.dense), self._anchor)

    def _polish(self) -> bool:
        """Step on to the constraints, from nearer than the merit can tell."""
        point = self._point
        if not (self._rows.dense and self._polishes) or is_feasible(
            point, self._gtol, POLISHED
        ):
            return False
        if not (found := quadratic_program(point)) or self._distance(found[0]) > _TINY:
            return False
        self._polishes -= 1
        try:
            _ = (other := self._merit.point(found[0], True)).g, other.W
        except NonFiniteError:
            return False
        self._update(found[1], then=found[0])
        return True

    def _trusted(self, stop: Stop) -> Stop | None:
        """An ending at a feasible point, unless it may be the work of the penalties."""
        point, penalties = self._point, self._penalties
        checked = stop is Stop.CONVERGED and self._loop.checked is not None
        if checked and (lower := off_idle_rows(point)):
            self._update(point.v, then=lower.x)
            return None
        if stop is Stop.UNBOUNDED or not penalties.are_crushing(
            point.sample, point.active
        ):
            return stop
        if self._relaxed:
            return stop if self._rows.dense and is_stationary(point) else Stop.STALLED
        self._relaxed = True
        penalties.relax(point.sample)
        self._violation, self._anchor = math.inf, point
        self._update(point.v)
        return None

    def _update(
        self,
        multipliers: Array,
        at: MeritPoint | None = None,
        then: Array | None = None,
    ) -> None:
        merit, point = self._merit, at or self._point
        merit.multipliers = multipliers
        point = point.again(point.careful)
        if self._by_program and not merit.guessing:
            point = point.convex()
        self._loop.resume_at(point, None if then is None else merit.point(then, True))

    def _improve(self, model: Model, move: Move, radius: float, longest: float) -> Move:
        return across_pieces(model, move, radius, longest, self._offer)

    @property
    def _point(self) -> MeritPoint:
        assert isinstance(self._loop.point, MeritPoint)
        return self._loop.point

    def _sample_at(self, x: Array) -> Sample:
        box = self._merit.box
        return self._merit.point(box.clip(x) if box else x).sample

    def _distance(self, y: Array) -> float:
        x = self._point.x
        return float(np.abs((y - x) / self._rows.scale(x)).max())

    def _excess(self, point: MeritPoint) -> Array:
        excess: Array = np.abs(point.d) / self._rows.size
        return excess
