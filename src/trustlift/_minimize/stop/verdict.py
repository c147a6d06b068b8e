"""The verdict on a point: what `success` means, and else how to go on."""

import math
from typing import NamedTuple

import numpy as np

from ..._derivatives.noise import MARGIN
from ..._derivatives.point import Point
from ..._linalg.lazy import lazy
from ..._linalg.types import Array, Mask
from ..settings import Settings
from ..step.acceptance import Referee, fails_on_a_bound
from ..step.subproblems import Subproblems
from .corners import onto_bounds, sides
from .curvature import Allowance, Curvature, DenseCurvature, Finding, KrylovCurvature
from .drift import along_valley, has_faded, on_a_tail
from .kinks import lower_node, straddles_kink, without_pinned
from .outcomes import Continue, Escape, Finish, MoveTo, Outcome, Stop
from .probe import Look, both_ways, downhill, probe, ray, towards_zero, within_reach
from .resolution import is_swamped, redraw, slope_is_artefact
from .sharp import is_sharp_minimum
from .tolerance import LOOSE, TIGHT, Tolerance

# All empirical. By default λ₁ ≥ −_CERTIFIED·‖H‖ is certified, at a cost that can grow
# like 1/√_CERTIFIED. With `gtol`, shallower curvature is searched for up to this n.
_CERTIFIED, _SEARCHED_UP_TO = 1e-5, 100
_CORNER_ROUNDS = 4
_LOCAL = 1e-3  # the verdict takes a Newton step itself up to this share of the reach
_UNTRIED = 4  # until steps have stalled, noise excuses so many times less
_UNDERSHOT = 1.6  # a step that gains this many times its promise is prolonged
_SLIGHT = 1e-6  # a gain beyond this share of f shows that the end is not near
_CONSTANT = 10.0  # f holds a constant if it is this many times its fall


class Circumstances(NamedTuple):
    """Why the verdict is asked for.

    Attributes
    ----------
    stalled
        Steps on the best derivatives have failed.
    refuted
        They were along negative curvature.
    slow
        Convergence has long been slow, or the iterations are spent.
    thorough
        There is still time to follow curvature that the tolerance would allow.
    may_step
        The verdict may take a Newton step itself.
    fall
        The decrease of f since the start.
    ran_away
        What a stop short of convergence means, if x has left all scale behind.
    """

    stalled: bool
    refuted: bool
    slow: bool
    thorough: bool
    may_step: bool
    fall: float
    ran_away: Stop | None


class Verdict:
    """One examination of a careful point. It evaluates f, and changes no state.

    Attributes
    ----------
    lowest
        The lowest curvature found, or NaN if it never came to that.
    """

    def __init__(
        self,
        point: Point,
        why: Circumstances,
        settings: Settings,
        subproblems: Subproblems,
        referee: Referee,
        pinned: bool = False,
    ) -> None:
        self.point, self.lowest, self._why = point, math.nan, why
        self._gtol, self._curvature_tol = settings.gtol, settings.curvature_tol
        self._subproblems, self._referee = subproblems, referee
        self._settings, self._pinned, self._flat = settings, pinned, False
        self.dense = subproblems.metric is None and subproblems.is_small(point)

    def outcome(self) -> Outcome:
        """Success is a point that has no slope, no negative curvature, no way down
        where the curvature is in doubt, and no tail, constant or kink that hides one.
        """
        return (
            self._faded()
            or self._slope()
            or self._saddle()
            or self._corner()
            or self._drift()
            or self._unresolved()
            or self._kink()
            or Finish(Stop.CONVERGED)
        )

    def is_local(self, other: Point) -> bool:
        """Whether a move was so short that the other point deserves a verdict too."""
        if self.point.f - other.f > _SLIGHT * max(abs(self.point.f), self._why.fall):
            return False
        return within_reach(self.point, other.x - self.point.x) * _LOCAL > 1

    def _faded(self) -> Outcome | None:
        """Where f has faded away its derivatives say little, so f is asked first."""
        point, fall = self.point, self._why.fall
        if self._gtol is not None or not has_faded(point, fall):
            return None
        return on_a_tail(point, point.x - point.objective.sizes.x0, self._noise, fall)

    def _slope(self) -> Outcome | None:
        point, why = self.point, self._why
        if point.g_norm == 0:
            return None
        if self._gtol is not None:
            if point.g_norm < self._gtol:
                return None
            better = why.stalled and (self._newton_step() or self._redraw())
            return better or self._give_up()
        tolerance = self._tolerance
        done = tolerance.converged or (why.slow and tolerance.close)
        moving = tolerance.pulled if done else tolerance.step
        # After a stall, a gain must be more than the steps may give back.
        least = _UNTRIED * self._noise if why.stalled else MARGIN * point.rounding
        if lower := towards_zero(point, moving, least):
            return MoveTo(lower)
        excused = Finish(why.ran_away) if why.ran_away else None
        if done:
            return None if tolerance.converged else excused
        local = tolerance.close or within_reach(point, tolerance.step) * _LOCAL > 1
        if why.slow and not why.stalled and (valley := self._valley(self._noise)):
            return valley
        if not (why.stalled or (why.may_step and (local or why.slow))):
            return Continue()
        if better := self._newton_step():
            return better
        # f has refused the step. That is no fault if its noise hides the decrease, nor
        # if the step is short and does not owe that to a difference across a kink.
        trusted = self.dense or point.objective.exact
        noise = self._noise if tolerance.is_slight else MARGIN * point.noise
        noise /= 1 if why.stalled else _UNTRIED
        if tolerance.decrease <= noise or (trusted and tolerance.close):
            return excused
        return self._give_up()

    def _newton_step(self) -> MoveTo | None:
        """If f agrees with it; or, where f cannot see it, if the gradient does."""
        point, step, decrease = (
            self.point,
            self._tolerance.step,
            self._tolerance.decrease,
        )
        step = step * min(within_reach(point, step), 1.0)
        other = point.after(step) if self.dense else point.objective.at(point.x + step)
        if not math.isfinite(other.f) or fails_on_a_bound(other):
            return None
        if (gain := point.f - other.f) > max(0.1 * decrease, MARGIN * point.rounding):
            if gain > _UNDERSHOT * decrease:  # the model is too stiff, so f decides
                last = within_reach(other, step, outwards=True)
                other = (
                    probe(other, ray(other, step), 2.0, last, gain, 4.0).lower or other
                )
            return MoveTo(other)
        unseen = decrease <= MARGIN * point.rounding
        noise = 0.0 if unseen and other.f <= point.f else self._noise / MARGIN
        if not (
            (unseen or decrease <= MARGIN * noise)
            and self._referee.allows(point, other, noise)
        ):
            return None
        before, after = (self._curvature.slope(each) for each in (point, other))
        return MoveTo(other) if after < 0.5 * before else None

    def _redraw(self) -> MoveTo | None:
        """Where only its rounding keeps the gradient above gtol, try equal points."""
        point, inner = self.point, self._curvature
        able = point.objective.calls.has_gradient and isinstance(inner, DenseCurvature)
        if not (able and self._gtol and self._tolerance.close):
            return None
        assert isinstance(inner, DenseCurvature)
        other = redraw(point, inner, self._gtol, self._noise)
        return MoveTo(other) if other else None

    def _give_up(self) -> Outcome | None:
        """The model has failed, so only f can still show a way."""
        point, stalled = self.point, self._why.stalled
        excusable = self._gtol is None and slope_is_artefact(point)
        excusable = excusable and self._tolerance.is_slight
        if self._gtol is None and (stalled or excusable):
            if outcome := self._valley(self._noise):
                return outcome
            step = self._tolerance.step
            least = max(self._noise, 1e-3 * self._tolerance.decrease * (not excusable))
            way = ray(point, step * within_reach(point, step))
            if lower := probe(point, way, 1e-9, 1.0, least).lower:
                return MoveTo(lower) if stalled else Continue()
            slight = _SLIGHT * max(abs(point.f), self._why.fall)
            if stalled and (
                lower := downhill(point, max(MARGIN * point.noise, slight))
            ):
                return MoveTo(lower)
        if excusable:
            return None
        if not stalled:
            return Continue()
        return self._unresolved() or self._among_kinks() or self._on_kink()

    def _among_kinks(self) -> Outcome | None:
        """The verdict on the variables that no kink holds, if one holds any."""
        if not self.dense or self._gtol is not None or self._pinned:
            return None
        if straddles_kink(self.point) or not (rest := without_pinned(self.point)):
            return None
        arguments = self._settings, self._subproblems, self._referee
        verdict = Verdict(rest, self._why, *arguments, pinned=True)
        outcome, self.lowest = verdict.outcome(), verdict.lowest
        return outcome

    def _saddle(self) -> Outcome | None:
        point, box = self.point, self.point.objective.box
        if self._curvature_tol == math.inf:
            return None
        if (box and not box.inside(point.x).any()) or (
            self._pinned and not np.any(point.free)
        ):
            self.lowest = math.inf
            return None
        finding = self.inner.test(self._allowance)
        self.lowest, self._flat = finding.lowest, bool(finding.doubtful)
        if box and (finding.negative or finding.doubtful):
            other = onto_bounds(point, self.inner.unit)
            if (
                other
                and self._referee.allows(point, other, 0.0)
                and not fails_on_a_bound(other)
            ):
                return MoveTo(other)
        unsettled = None if finding.settled else Finish(Stop.UNCERTIFIED)
        return self._way_down(finding) or unsettled

    def _way_down(self, finding: Finding) -> Outcome | None:
        objective = self.point.objective
        by_default = self._gtol is None and self._curvature_tol is None
        # Differences of f cannot know better than f, nor can steps that have failed.
        may_escape = objective.calls.has_gradient and not self._why.refuted
        # Beside a minimum that is not isolated, a curvature of about −‖g‖ is usual.
        usual = self._gtol is not None and finding.lowest >= -self._gtol
        forbidden = self._curvature_tol is not None or not (by_default or usual)
        for v in finding.negative:
            if forbidden and may_escape:
                return Escape(v)
            if forbidden and objective.exact:
                return Finish(Stop.STALLED)
            look = self._look(v)
            if look.lower:
                return MoveTo(look.lower)
            # Gradients see what a constant in f hides.
            hidden = abs(self.point.f) > _CONSTANT * self._why.fall
            if may_escape and hidden and look.level > objective.eps**LOOSE:
                return Escape(v)
        directions = () if usual or self._curvature_tol is not None else finding.shallow
        # Exact derivatives that meet the user's own tolerances leave nothing to ask.
        if objective.differenced or by_default:
            directions += finding.doubtful
        elif not self._why.thorough:
            return None
        if by_default and directions and (outcome := self._valley(self._least)):
            return outcome
        for v in directions + (self._idle_axes if by_default and directions else ()):
            if lower := self._look(v).lower:
                return MoveTo(lower)
        return None

    def _look(self, v: Array) -> Look:
        point, eps = self.point, self.point.objective.eps
        # Nearer than this, even the curvature of an ordinary direction would not show.
        way = v * within_reach(point, v)
        energy = self._curvature.energy(way)
        if self.dense:
            energy = max(energy, abs(float(way @ point.formed.matrix @ way)))
        first = 8 * math.sqrt(self._least / energy) if energy else 1.0
        first = min(max(first, eps**TIGHT), _LOCAL)
        return both_ways(point, v, first, self._least, 4.0 * (self._gtol is not None))

    def _corner(self) -> Outcome | None:
        """Try the variables that sit on a bound with no gradient to hold them there.

        The full test is NP-hard. This one projects each direction of negative curvature
        on the feasible side, and then leaves out the variables that blocked it.
        """
        point, box = self.point, self.point.objective.box
        if box is None or self._curvature_tol == math.inf:
            return None
        inside = box.inside(point.x)
        loose = np.abs(point.g) <= self._negligible_slopes()
        loose = (loose | box.free(point.x, point.g)) & ~inside & (box.lower < box.upper)
        for _ in range(_CORNER_ROUNDS):
            if not loose.any():
                break
            finding = self._on(inside | loose).test(self._allowance)
            if not finding.negative:
                return self._way_down(finding)
            tried = [s for v in finding.negative for s in sides(point, v, self.dense)]
            ranked = sorted(tried, key=lambda side: side.curvature)
            down = tuple(s.direction for s in ranked if s.curvature < -_CERTIFIED)
            if down and (outcome := self._way_down(Finding(-math.inf, down))):
                return outcome
            loose &= max(tried[:2], key=lambda side: side.kept).direction != 0
        return None

    def _negligible_slopes(self) -> Array | float:
        if self._gtol is not None:
            return self._gtol
        point, objective = self.point, self.point.objective
        scale = abs(point.f) + self._curvature.energy(point.x)
        slopes: Array = objective.eps**0.5 * scale / objective.sizes.reach(point.x)
        if not objective.calls.has_gradient:
            stencil = point.stencil
            slopes[stencil.variables] += stencil.error * stencil.steps(point.x)
        return slopes

    def _drift(self) -> Outcome | None:
        """Along what is left of the Newton step, and along the flat part of the way."""
        if self._gtol is not None or (
            self._curvature_tol == math.inf and not self.point.g_norm
        ):
            return None
        point, step = self.point, self._tolerance.step
        sizes, directions = point.objective.sizes, []
        moving = np.abs(step) > point.objective.eps**0.25 * sizes.reach(point.x)
        if moving.any():
            directions.append(step * moving)
        if self._flat:
            way = point.x - sizes.x0
            directions.append(self.inner.flat_part(way))
            directions += [way * axis for axis in self._idle_axes]
        for direction in directions:
            if outcome := on_a_tail(point, direction, self._least, self._why.fall):
                return outcome
        return None

    def _valley(self, least: float) -> Outcome | None:
        inner = self.inner
        return along_valley(inner, least) if isinstance(inner, DenseCurvature) else None

    def _kink(self) -> Outcome | None:
        point = self.point
        if self._pinned or point.objective.calls.has_gradient:
            return None
        if straddles_kink(point):
            return self._on_kink()
        lower = None if self._gtol else lower_node(point, lambda: self._least)
        return MoveTo(lower) if lower else None

    def _on_kink(self) -> Finish:
        sharp = self.dense and self._gtol is None and is_sharp_minimum(self.point)
        return Finish(Stop.CONVERGED if sharp else Stop.STALLED)

    def _unresolved(self) -> Finish | None:
        hidden = is_swamped(self.point, self._gtol, self._why.fall)
        return Finish(Stop.UNRESOLVED) if hidden else None

    @lazy
    def inner(self) -> Curvature:
        """The Hessian on the variables that are off their bounds."""
        point, box = self.point, self.point.objective.box
        if box is None or point.free is None:
            return self._curvature
        if np.array_equal(inside := box.inside(point.x) & point.free, point.free):
            return self._curvature
        _ = self._curvature  # which settles the units
        return self._on(inside)

    @lazy
    def _curvature(self) -> Curvature:
        """The Hessian on the variables that no bound holds."""
        point, units = self.point, self._subproblems.units
        if units.automatic and not self.dense:
            units.from_rows(point, point.hessian, point.free, salt=True)
        return self._on(point.free)

    def _on(self, free: Mask | None) -> Curvature:
        if self.dense:
            return DenseCurvature(self.point, free)
        return KrylovCurvature(self.point, free, self._subproblems)

    @lazy
    def _idle_axes(self) -> tuple[Array, ...]:
        inner = self.inner
        return inner.idle_axes(self._least) if isinstance(inner, DenseCurvature) else ()

    @lazy
    def _tolerance(self) -> Tolerance:
        return Tolerance(self.point, self._curvature, self._why.fall, self._settings)

    @lazy
    def _allowance(self) -> Allowance:
        if self._curvature_tol is not None:
            return Allowance(self._curvature_tol, math.inf)
        if self._gtol is None:
            return Allowance(math.inf, _CERTIFIED)
        absolute, thorough = math.sqrt(self._gtol) / 10, self._why.thorough
        if thorough and self.point.x.size <= _SEARCHED_UP_TO:
            absolute = min(absolute, self._gtol)
        return Allowance(absolute, _CERTIFIED, by_rows=thorough)

    @property
    def _noise(self) -> float:
        """The least change that f can show here."""
        return MARGIN * max(self.point.noise, self.point.rounding)

    @lazy
    def _least(self) -> float:
        """The least decrease that matters."""
        if self._gtol is not None:
            return self._noise
        tolerance, slow = self._tolerance, self._why.slow
        return max(
            self._noise, tolerance.least_if_singular if slow else tolerance.least
        )
