"""The iterate of a run, with the tools that every kind of step shares."""

import math
from collections.abc import Callable

import numpy as np

from .._derivatives.noise import MARGIN
from .._linalg.checks import NonFiniteError, quiet
from .._linalg.types import Array
from .._minimize.settings import Settings
from .._minimize.stop.outcomes import Stop
from .active import touching
from .best_iterates import BestIterates
from .fence import Fence
from .hessians import Hessians
from .model import Curvature, Model
from .problem import Sample
from .search import Search
from .step import FaceStep
from .system import Systems
from .tangent import Tangent

_WILD = 1e3  # larger first multipliers are dropped, as by Wächter and Biegler (2006)
_ENDLESS = 1e30  # x has left for infinity once it has grown so many times
_RESCALINGS = 10
_DEPTH = 0.01  # how far inside, as a share of each variable's size


class Ending(Exception):
    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class State:
    """`watch` is called after each move, and may end the run.

    Attributes
    ----------
    y
        The multipliers of the rows.
    side
        The guess of the active set, as in `FaceStep`.
    lowest
        The least curvature along it, if that was tested at this sample.
    """

    def __init__(
        self,
        start: Sample,
        hessians: Hessians,
        tangent: Tangent,
        settings: Settings,
        watch: Callable[[], bool],
    ) -> None:
        self.start = self.sample = start
        self.problem, self.settings, self._watch = start.problem, settings, watch
        self.hessians, self.tangent, self.systems = hessians, tangent, Systems()
        self.scale, self.slopes = hessians.scale, hessians.slopes
        radius = settings.initial_radius or settings.max_radius
        self.search = Search(self.slopes, radius)
        self.y, self.side = np.zeros(self.problem.m), -1.0 * self.problem.fixed
        self.nit, self.lowest = 0, math.nan
        self._iterates = BestIterates(self.problem)
        self._restored_gradient: Array | None = None
        self._noise_at: Array | None = None
        self._rescalings, self._errors = 0, np.geterr()

    def begin(self) -> None:
        """A start on or beyond a limit moves inside, if nothing is finite there."""
        problem, x = self.problem, self.sample.x
        if problem.has_interior and not self.slopes.can_add_to(self.sample):
            rows = [block.unequal for block in problem.blocks]
            inside = Fence(problem.blocks, rows, problem.box, x).deeper(x, _DEPTH)
            if inside is not None and self.slopes.can_add_to(
                other := problem.at(inside)
            ):
                self.start = self.sample = other
                self.scale.start_at(other.x)
        self.guess_afresh()
        self._iterates.add(self.sample, self.y, self.side)

    def guess_afresh(self) -> None:
        """Take the units, the active set and the multipliers from the slopes alone."""
        sample, scale, problem, n = (
            self.sample,
            self.scale,
            self.problem,
            self.problem.n,
        )
        if not math.isfinite(sample.f):
            raise NonFiniteError("the value of fun")
        if (bad := np.flatnonzero(~np.isfinite(sample.c))).size:
            raise NonFiniteError(f"the value of {problem.name(int(bad[0]))}")
        self.slopes.add_to(sample)
        self.hessians.forget()
        scale.measure(sample, self.slopes.diagonal(0 * self.y))
        plain = Curvature.of_diagonal(scale.force / scale.unit[:n] ** 2)
        model = Model(sample, scale, plain)
        self.side, self.y = touching(model), np.zeros(problem.m)
        self.search.open(model, sample.excess)
        if not self.hessians.guessing:
            held = problem.fixed.copy()
            held[n:] |= self.side[n:] != 0
            system = self.systems.convex(model, np.zeros(held.size), held)
            y = system.solve(model.gradient(self.y), 0.0)[1]
            y[~problem.fixed[n:] & (y * self.side[n:] < 0)] = 0.0
            if np.abs(y).max() < _WILD:
                self.y = model.multipliers_out(y)

    def model(self) -> Model:
        sample, scale = self.sample, self.scale
        self.slopes.add_to(sample)
        if self.hessians.knows_nothing:
            scale.measure(sample, self.slopes.diagonal(self.y))
            return Model(sample, scale, self.hessians.at(sample, self.y))
        W = self.hessians.at(sample, self.y)
        scale.measure(sample, W.sizes, self.y)
        return Model(sample, scale, W)

    def move(self, sample: Sample) -> None:
        """End an iteration there."""
        self.check_budget()
        self.slopes.add_to(sample)
        self.sample, self.lowest = sample, math.nan
        self.scale.arrive(sample.x)
        self.search.radius = self.settings.max_radius
        self.nit += 1
        self._iterates.add(sample, self.y, self.side)
        with np.errstate(**self._errors):
            if self._watch():
                raise Ending(Stop.CALLBACK)
        self.end_at_infinity()

    def return_to_best(self) -> None:
        """For a run that is cut short, and takes no more steps."""
        if (best := self._iterates.best()) is None:
            return
        self.y, self.side = best.y, best.side
        self._restored_gradient = best.lagrangian_gradient
        if best.x is not self.sample.x:
            self.sample, self.lowest = best.as_sample(self.problem), math.nan

    @quiet
    def lagrangian_gradient(self) -> Array:
        """NaN if the budget had no room for it."""
        if self.sample.has_slopes:
            return self.sample.slope(self.y)
        restored = self._restored_gradient
        return (self.sample.g if restored is None else restored).copy()

    def adopt(self, step: FaceStep) -> None:
        """Take its multipliers and its active set."""
        self.y, self.side = step.system.model.multipliers_out(step.y), step.side

    def end_at_infinity(self, growth: float = _ENDLESS) -> None:
        if (stop := self.at_infinity(growth)) and self.sample.meets(1e-6):
            raise Ending(stop)

    def kick(self, x: Array, strength: float) -> None:
        """Move to a random point near x, since no model there shows a way on."""
        problem = self.problem
        way = self.hessians.noise.generator.standard_normal(problem.n)
        way *= 0.1 * strength * self.scale.horizon(x)
        if box := problem.box:
            way = np.where(box.room(x, way) < np.abs(way), -way, way)
        for _ in range(10):
            if self.slopes.can_add_to(other := problem.at(x + way)):
                return self.move(other)
            way *= 0.3

    def at_infinity(self, growth: float = _ENDLESS) -> Stop | None:
        """What it means if x has grown so many times while f fell."""
        fall = (self.start.f - self.sample.f) / max(abs(self.start.f), 1.0)
        far = self.problem.objective.sizes.growth(self.sample.x) > growth
        if (far and fall > 0) or fall > growth**3:
            return Stop.UNBOUNDED if fall > 10 else Stop.DRIFT
        return None

    def check_budget(self) -> None:
        if self.nit >= self.settings.maxiter:
            raise Ending(Stop.MAXITER)

    def is_feasible(self, share: float) -> bool:
        """Whether the violation is too small to be what holds the run up."""
        sample, units = self.sample, self.scale.unit[self.problem.n :]
        allowed = share * (sample.terms + 0.01 * units) + MARGIN * sample.noise[1:]
        return bool((np.abs(sample.excess) <= allowed).all())

    def finds_noise(self) -> bool:
        """Whether f or a row proves much noisier here than was thought."""
        sample, known = self.sample, self._noise_at
        lengths, before = self.scale.lengths(sample.x), sample.noise
        if (
            known is not None
            and (
                np.abs(sample.x - known) <= 1e-3 * np.abs(known) + 1e-6 * lengths
            ).all()
        ):
            return False
        self._noise_at = sample.x
        return bool((self.problem.measure_noise(sample, lengths) > 4 * before).any())

    def finds_new_units(self) -> bool:
        """Take x as a start, and say whether that changes some unit greatly."""
        found = self._rescalings < _RESCALINGS and self.scale.start_again(self.sample)
        self._rescalings += found
        return found
