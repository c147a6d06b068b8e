"""Pose each subproblem, warm-started by the last: its y, and the curvature pairs."""

from dataclasses import replace

import numpy as np

from ..._engines.interface import Subproblem
from ..._engines.warm_start import WarmStart
from ..._linalg.blas import norm
from ..._linalg.frames import Frame
from ..._linalg.metrics import EUCLIDEAN, Metric, preconditioner
from ..._linalg.operators import Operator, View
from ..._linalg.types import Array, Mask
from ..._problem.hessians.limited_bfgs import LimitedBFGS
from ..._problem.hessians.scaled_bfgs import ScaledBFGS
from ..._problem.point import Point
from ..._subproblem.forcing import Forcing
from ..._subproblem.options import Options
from ..._subproblem.solver import Solver
from ..options import StepOptions
from . import constants as const
from .units import Units


def is_small(point: Point) -> bool:
    """Whether the Hessian here is worth forming, memory aside."""
    objective, n = point.objective, point.x.size
    if n > const.DENSE_ORDER or n <= const.DENSE_BY_COLUMNS:
        return n <= const.DENSE_ORDER
    if not objective.has_hessian:
        return not objective.has_gradient
    return point.hessian.storage is not None


class Subproblems:
    """The one owner of what passes from solve to solve.

    Attributes
    ----------
    metric
        The user's norm as a function of x, if one was given.
    direct
        Whether a convex model may be solved without the lift.
    pairs
        The latest steps, with their changes of gradient, once they are of use.
    gtol
        The user's, or 0.
    factorized
        Whether a Hessian has been factorised.
    """

    def __init__(self, n: int, step_options: StepOptions) -> None:
        options, self.random, warm, x_scale, automatic, metric = step_options
        self.units, self.metric = Units(x_scale, automatic, self.random), metric
        self.options, self.forcing, units = options, Forcing(), self.units
        self.direct = options.acceleration == "subspace" and not metric
        self._warm, self._long_solves, self.gtol = warm, False, 0.0
        self.factorized = False
        self._start, self._frame = WarmStart(), Frame(n, None, units.unit)
        self._latest: Solver | None = None
        self.pairs: LimitedBFGS | None = None
        self._modelled = False  # whether H is the pairs' own matrix
        # With all that they entail, pairs take about half of the spare vectors.
        self._room = (
            max(options.spare_vectors(n, False) - const.PRECONDITIONER_VECTORS, 0)
            // 4
            * warm
        )
        self._capacity = min(const.PRECONDITIONER_PAIRS, self._room)
        self._capped: dict[tuple[int, int], Options] = {}

    def set_gtol(self, gtol: float | None) -> None:
        self.gtol = gtol or 0.0

    def note_factorization(self, factorized: bool = True) -> None:
        self.factorized |= factorized

    def is_small(self, point: Point) -> bool:
        """Whether the Hessian is worth forming, for the optimality test at least."""
        n = point.x.size
        return n <= self.options.spare_vectors(n, True) and is_small(point)

    @property
    def has_room_for_model(self) -> bool:
        """Whether enough pairs can be kept to serve as a model of H."""
        room = self._room >= const.PRECONDITIONER_PAIRS
        return room and self.options.inexact and not self.metric

    def start_model(self, diagonal: Array) -> ScaledBFGS:
        """Keep pairs as that model, from this inverse `diagonal`."""
        fewest, most = const.MODEL_PAIRS
        wanted = min(max(const.MODEL_ENTRIES // diagonal.size, fewest), most)
        self._capacity, self._modelled = min(wanted, self._room), True
        self.pairs = pairs = ScaledBFGS(diagonal, self._capacity, self.units.automatic)
        return pairs

    def end_model(self) -> None:
        """The pairs stay, to precondition the steps on the true Hessian."""
        if self._modelled and self.pairs and not self.pairs.count:
            self.pairs = None
        self._frame_on(self._frame.free)  # so that only later units discard the pairs
        self._modelled, self._long_solves = False, True

    def solver(
        self, x: Array, H: Operator, g: Array, free: Mask | None, exact: bool = False
    ) -> tuple[Solver, Frame]:
        """The subproblem on a face. `exact` overrides a slow acceleration."""
        self.release()
        frame, start = self._frame_on(free), self._start
        options = self.options_for(frame)
        slow = options.acceleration is None
        costly = options.acceleration != "subspace" or not H.storage
        if exact:
            options = replace(options, acceleration="subspace")
        elif self.units.automatic and options.inexact and not (H.storage or slow):
            options = self.options_for(frame, const.MAX_SOLVE_WORK * self.units.wait)
        metric, g = self.metric_on(x, frame), frame.gradient_in(g)
        if self._capacity and options.inexact and not self.metric and costly:
            self.pairs = self.pairs or LimitedBFGS(x.size, self._capacity)
            # Short solves have little to gain, unless a face keeps them short.
            wanted = self._long_solves or free is not None or self._modelled
            if wanted and (inverse := self.pairs.inverse(frame)):
                z = inverse(g)  # both the region and the Krylov space start from it
                metric = preconditioner(
                    g.size, lambda w: z.copy() if w is g else inverse(w)
                )
        y = start.y if self._warm else None
        self._start = WarmStart(None, start.credit, start.lost_orthogonality)
        start = WarmStart(None if y is None else frame.gradient_in(y), *start[1:])
        # The rounding of our own preconditioner is not the user's asymmetry.
        ours = not (metric.euclidean or self.metric)
        problem = Subproblem(View(H, frame, trusted=ours), g, metric)
        self._latest = Solver(problem, options, self.random, start)
        return self._latest, frame

    def _frame_on(self, free: Mask | None) -> Frame:
        frame, unit = self._frame, self.units.unit
        same = frame.free is free or np.array_equal(frame.free, free)  # type: ignore[arg-type]
        if frame.units is not unit and not (self.units.by_size or self._modelled):
            self.forget_pairs()
        if not same or frame.units is not unit:
            self._frame = Frame(frame.n, free, unit)
            self._start = self._start._replace(factor=None)
        return self._frame

    def options_for(self, frame: Frame, most: int = 0) -> Options:
        """The options, less the vectors that are held here, for at `most` products."""
        held = 2 * self._capacity + const.PRECONDITIONER_VECTORS * bool(self._capacity)
        held += 3 * (frame.unit is not None) + 8 * (frame.free is not None)
        if (held, most) not in self._capped:
            options = self.options
            self._capped[held, most] = replace(
                options,
                reserved=options.reserved + held,
                maxiter=min(options.maxiter, most or options.maxiter),
            )
        return self._capped[held, most]

    def metric_on(self, x: Array, frame: Frame) -> Metric:
        metric = self.metric(x) if self.metric else EUCLIDEAN
        return metric if frame.index is None else metric.on(frame.index)

    def plain_length(self, x: Array, step: Array) -> float:
        """In the user's norm. Where that is M's, an estimate."""
        length = norm(step)
        if self.metric is None or not length:
            return length
        return length / self.metric(x).dual_norm(step) * length

    def forget_pairs(self) -> None:
        self._latest = None
        if self.pairs and self._modelled:
            self.pairs.clear()
        else:
            self.pairs = None

    def release(self) -> None:
        """Take from the latest solver what outlasts it, and free its memory."""
        if (solver := self._latest) is None:
            return
        frame, self._latest = self._frame, None
        if not self._modelled:
            self._long_solves |= solver.problem.H.count > const.LONG_SOLVE
            self.units.count_work(max(solver.problem.H.count - const.SHORT_SOLVE, 0))
        start = solver.hand_on()
        y = None if start.y is None else frame.gradient_out(start.y)
        self._start = start._replace(y=y)
