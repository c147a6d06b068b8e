"""What passes from iterate to iterate: y, the units and the curvature pairs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Problem
from .._engines.warm_start import Noise, WarmStart
from .._linalg.frames import Frame
from .._linalg.lbfgs import Pairs
from .._linalg.metrics import EUCLIDEAN, Metric, preconditioner
from .._linalg.operators import Operator, View
from .._linalg.types import Array, Mask
from .._subproblem.forcing import Forcing
from .._subproblem.options import Options
from .._subproblem.solver import Solver
from .._subproblem.when_to_factorize import SMALL_ORDER
from .units_from_rows import equilibrate
from .units_from_sizes import Sizes

# All empirical. Up to these orders a Hessian is handled as a dense matrix: where each
# column costs a call, and where the entries are given or the gradient is not.
_SMALL_BY_COLUMNS, _SMALL = 50, 100
_TINY = 6  # up to here a Krylov space would take as many products as the matrix does
_CRAWL = 8  # so many steps for each variable show that it is worth forming anyway
_PAIRS, _SEGMENTS = 10, 2  # pairs held, and taken from each solve
_SHORT_SOLVE = 3  # a solve of so few products could gain nothing from units
_FIRST_WAIT = 8  # products beyond that, before the units are reviewed


class Memory:
    """The one owner of that state. It hands out solvers, and learns from the last.

    Attributes
    ----------
    unit
        The variables' units; None stands for 1.
    by_size
        Whether they are the sizes of the variables.
    metric
        The user's norm as a function of x, if one was given.
    """

    def __init__(
        self,
        x0: Array,
        x_scale: Array | None,
        automatic: bool,
        metric: Callable[[Array], Metric] | None,
        options: Options,
        noise: Noise,
        warm: bool,
    ) -> None:
        self.unit, self.metric = x_scale, metric
        self.options, self.noise, self.forcing = options, noise, Forcing()
        self.by_size = False
        self._automatic, self._warm = automatic, warm
        outright = x0.size <= SMALL_ORDER and options.acceleration == "subspace"
        self._sizes = Sizes(x0) if outright else None
        self._start, self._frame = WarmStart(), Frame(x0.size, None, x_scale)
        self._latest: Solver | None = None
        self._pairs: Pairs | None = None
        self._waiting: list[tuple[Array, Array]] = []
        self._work, self._wait, self._arrivals = 0, _FIRST_WAIT, 0

    def is_small(self, point: Point, for_steps: bool = False) -> bool:
        """Whether to form the Hessian here: for the check, or already for the steps."""
        objective, n = point.objective, point.x.size
        calls, most = objective.calls, _SMALL_BY_COLUMNS
        if n > _SMALL:
            return False
        if objective.differenced:
            most = most if calls.has_gradient else _SMALL
        elif point.hessian.storage:
            most = _SMALL
        elif for_steps:
            crawled = min(self._arrivals // _CRAWL, SMALL_ORDER)
            most = 0 if objective.block else max(_TINY, crawled)
        return n <= min(most, self.options.spare_vectors(n, True))

    def arrive(self, step: Array, g: Array, g_before: Array) -> None:
        """Learn from an accepted step, and the gradients at its two ends."""
        self.release()
        self._arrivals += 1
        if self._pairs:
            for pair in (*self._waiting, (step, g - g_before)):
                self._pairs.add(*pair)
        self._waiting = []

    def review_units(
        self, point: Point, H: Operator, free: Mask | None, now: bool = False
    ) -> None:
        """Scale a small problem always, and a large one once its solves are long."""
        if not self._automatic:
            return
        if self._sizes and H.matrix is not None:
            self.unit = self._sizes.units(H.matrix, point.x, point.g)
            self.by_size = self.unit is not None
        elif now or self._work >= self._wait or (H.storage and H.n <= _SMALL):
            self.release()
            unit = equilibrate(H, point.x, point.g, free, self.unit, self.noise)
            self._wait *= 2 if unit is self.unit else 1
            self.unit, self._work = unit, 0

    def solver(
        self, x: Array, H: Operator, g: Array, free: Mask | None, exact: bool = False
    ) -> tuple[Solver, Frame]:
        """The subproblem on a face. `exact` overrides a slow acceleration."""
        self.release()
        frame, start, n = self._frame, self._start, x.size
        same = frame.free is free or np.array_equal(frame.free, free)  # type: ignore[arg-type]
        if not same or frame.units is not self.unit:
            self._frame = frame = Frame(n, free, self.unit)
            start = start._replace(factor=None)
        options = self.options_for(frame)
        if exact:
            options = replace(options, acceleration="subspace")
        metric = self.metric_on(x, frame)
        dear = not H.storage or options.acceleration != "subspace"
        if self._warm and options.inexact and not self.metric and dear:
            if self._pairs is None and (capacity := self._capacity(n)):
                self._pairs = Pairs(n, capacity)
            if self._pairs and (inverse := self._pairs.inverse(frame)):
                metric = preconditioner(frame.size, inverse)
        y = start.y if self._warm else None
        start = start._replace(y=None if y is None else frame.gradient_in(y))
        self._start = start._replace(y=None, factor=None)
        problem = Problem(View(H, frame), frame.gradient_in(g), metric)
        # The rounding of our own preconditioner is not the user's asymmetry.
        problem.H.trusted |= not (metric.euclidean or self.metric)
        self._latest = Solver(problem, options, self.noise, start)
        return self._latest, frame

    def changes_of_face(self, free: Mask | None) -> Mask | None:
        """The variables that were freed or fixed since the last subproblem."""
        last = self._frame.free
        return None if free is None or last is None else free ^ last

    def options_for(self, frame: Frame) -> Options:
        """The options, with the vectors that are held here taken off the cap."""
        held = 2 * self._capacity(frame.n) + 3 * (frame.unit is not None)
        held += 8 * (frame.free is not None)
        return replace(self.options, reserved=self.options.reserved + held)

    def metric_on(self, x: Array, frame: Frame) -> Metric:
        metric = self.metric(x) if self.metric else EUCLIDEAN
        return metric if frame.index is None else metric.on(frame.index)

    def follow(self, direction: Array) -> None:
        """Let y start from a direction of negative curvature that was found apart."""
        self.release()
        y = direction if self.unit is None else direction / self.unit / self.unit
        self._start = self._start._replace(y=y)

    def forget_pairs(self) -> None:
        self._latest = None
        if self._pairs:
            self._pairs.clear()

    def release(self) -> None:
        """Take from the latest solver what outlasts it, and free its memory."""
        solver, frame, self._latest = self._latest, self._frame, None
        if solver is None:
            return
        self._work += max(solver.problem.H.count - _SHORT_SOLVE, 0)
        start = solver.hand_on()
        if self._pairs and start.segments:
            # They wait for the next iterate: a rejected step may return to this metric.
            self._waiting = [
                (frame.step_out(s), frame.gradient_out(y))
                for s, y in start.segments(_SEGMENTS)
            ]
        y = None if start.y is None else frame.gradient_out(start.y)
        self._start = start._replace(y=y, segments=None)

    def _capacity(self, n: int) -> int:
        """Pairs take at most half of the spare vectors."""
        return min(_PAIRS, self.options.spare_vectors(n, False) // 4) * self._warm
