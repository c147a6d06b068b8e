"""What passes from iterate to iterate: y, the units and the curvature pairs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._derivatives.point import Point
from .._engines.interface import Problem, Step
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
_PAIRS = 6  # more save few products, and each costs four vector operations a product
_WITH_PAIRS = 8  # further vectors that a preconditioned solve holds
_SHORT_SOLVE = 3  # a solve of so few products could gain nothing from units
_LONG_SOLVE = 8  # pairs are used once a solve has taken more
_FIRST_WAIT = 8  # products beyond that, before the units are reviewed
_MOSTLY, _FORGETTING = 0.6, 0.15  # a share of the recent steps, and the latest's weight
_MILD = 2.0  # the deviation of log(unit), up to which units may be dropped
_WAIT_AFTER_HARM = 4
_LONGEST_SOLVE = 4  # in waits: no solve runs on far past the review that it calls for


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
        self.by_size, self._limited, self._long_solves = False, 0.0, False
        self._automatic, self._warm = automatic, warm
        outright = x0.size <= SMALL_ORDER and options.acceleration == "subspace"
        self._sizes = Sizes(x0) if outright else None
        self._start, self._frame = WarmStart(), Frame(x0.size, None, x_scale)
        self._latest: Solver | None = None
        self._pairs: Pairs | None = None
        # With all that they entail, pairs take about half of the spare vectors.
        spare = options.spare_vectors(x0.size, False) - _WITH_PAIRS
        self._capacity = min(_PAIRS, max(spare, 0) // 4) * warm
        self._capped: dict[int, Options] = {}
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
            self._pairs.add(step, g - g_before)

    def note(self, step: Step, ratio: float) -> None:
        """Count the steps that the radius, and not the solve, has limited."""
        limited = step.hits_boundary or ratio < 0.25
        self._limited += (limited - self._limited) * _FORGETTING

    def review_units(
        self, point: Point, H: Operator, free: Mask | None, now: bool = False
    ) -> None:
        """Scale a small problem always, and a large one once its solves are long."""
        if not self._automatic:
            return
        if self._sizes and H.matrix is not None:
            self.unit = self._sizes.units(H.matrix, point.x, point.g)
            self.by_size = self.unit is not None
        elif not now and self._units_do_harm():
            self._change_units(None)
            self._wait *= _WAIT_AFTER_HARM
        elif now or self._work >= self._wait or (H.storage and H.n <= _SMALL):
            self.release()
            unit = equilibrate(H, point.x, point.g, free, self.unit, self.noise, now)
            self._work, self._wait = 0, self._wait * (2 if unit is self.unit else 1)
            if unit is not self.unit:
                self._change_units(unit)

    def _units_do_harm(self) -> bool:
        """Units shorten solves, but may misshape the region if curvature is fleeting.

        So mild ones are dropped if it is mostly the radius that limits the steps.
        """
        if self.unit is None or self._limited < _MOSTLY:
            return False
        return bool(np.log(self.unit).std() < _MILD)

    def _change_units(self, unit: Array | None) -> None:
        self.release()
        self.forget_pairs()
        self.unit, self._work, self._limited = unit, 0, 0.0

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
        slow = options.acceleration != "subspace"
        if exact:
            options = replace(options, acceleration="subspace")
        elif self._automatic and options.inexact and not (H.storage or slow):
            longest = min(options.maxiter, _LONGEST_SOLVE * self._wait)
            options = replace(options, maxiter=longest)
        metric, g = self.metric_on(x, frame), frame.gradient_in(g)
        dear = slow or not H.storage
        if self._capacity and options.inexact and not self.metric and dear:
            self._pairs = self._pairs or Pairs(n, self._capacity)
            # Short solves have little to gain, unless a face keeps them short.
            wanted = self._long_solves or free is not None
            if wanted and (inverse := self._pairs.inverse(frame)):
                z = inverse(g)  # both the region and the Krylov space start from it
                metric = preconditioner(
                    g.size, lambda w: z.copy() if w is g else inverse(w)
                )
        y = start.y if self._warm else None
        self._start = WarmStart(None, start.credit, start.lost_orthogonality)
        start = WarmStart(None if y is None else frame.gradient_in(y), *start[1:])
        problem = Problem(View(H, frame), g, metric)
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
        held = 2 * self._capacity + _WITH_PAIRS * bool(self._capacity)
        held += 3 * (frame.unit is not None) + 8 * (frame.free is not None)
        if held not in self._capped:
            self._capped[held] = replace(
                self.options, reserved=self.options.reserved + held
            )
        return self._capped[held]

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
        self._long_solves |= solver.problem.H.count > _LONG_SOLVE
        self._work += max(solver.problem.H.count - _SHORT_SOLVE, 0)
        start = solver.hand_on()
        y = None if start.y is None else frame.gradient_out(start.y)
        self._start = start._replace(y=y)
