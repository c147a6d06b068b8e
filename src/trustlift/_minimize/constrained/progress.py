"""What the steps so far say: that they need damping, are stuck, or diverge."""

import math

import numpy as np

from ..._linalg.blas import dot
from ..._linalg.types import Array
from ..._problem.point import Point
from ..stop import Stop
from . import constants as const
from .line_search import SearchResult, TrialPoint
from .step import KKTStep


class Progress:
    """Of a run that began with the value `first_f`.

    Attributes
    ----------
    damping
        The least shift of W for the next step.
    row_sizes
        The largest 1-norm that the gradient of each constraint has had.
    """

    def __init__(self, first_f: float) -> None:
        self._first_f, self._size = first_f, max(abs(first_f), 1.0)
        self.row_sizes: Array | None = None
        self.restart()

    def restart(self) -> None:
        self.damping, self._short_steps = 0.0, 0

    def forgive(self) -> None:
        """Count short steps anew, since a remedy has been tried."""
        self._short_steps = 0

    def arrive(self, point: Point) -> None:
        sizes = point.J_magnitudes @ np.ones(point.x.size)
        self.row_sizes = np.maximum(
            sizes, 0.0 if self.row_sizes is None else self.row_sizes
        )

    def fall(self, point: Point) -> float:
        """Or the rise, as from an infeasible start."""
        return abs(self._first_f - point.f)

    @property
    def is_stuck(self) -> bool:
        return self._short_steps >= const.MAX_SHORT_STEPS

    def damp(
        self, step: KKTStep, found: SearchResult, trial: TrialPoint, has_entries: bool
    ) -> None:
        """As Levenberg and Marquardt would, ask for a step as long as the cut one."""
        if found.kept < const.DAMPED_SHARE and has_entries:
            p = step.p[: step.model.n]
            square = trial.share * dot(p, p) or math.inf
            self.damping = max(self.damping, -const.DAMPING_AIM * found.slope / square)
        else:
            self.damping *= const.DAMPING_DECAY * (self.damping > const.MIN_DAMPING)

    def count(
        self, here: Point, found: SearchResult, trial: TrialPoint, in_barrier: bool
    ) -> None:
        """Count the steps in a row that do next to nothing for feasibility, or that are
        cut until their rise of f passes for rounding.
        """
        short = trial.share < min(const.SHORT_SHARE, found.capped)
        short = short or self._has_left(here, const.UNBOUNDED_GROWTH)
        short = short and trial.violation > const.ROUGHLY_FEASIBLE
        idle = trial.point.f >= here.f and trial.violation <= const.ROUGHLY_FEASIBLE
        short |= (in_barrier or idle) and found.cut < const.SHORT_SHARE
        weight = const.TINY_WEIGHT if trial.share < const.TINY_SHARE else 1
        self._short_steps = self._short_steps + weight if short else 0

    def divergence(self, point: Point, growth: float) -> Stop | None:
        """Whether a feasible x has grown so many times, with f unbounded or not."""
        if self._has_left(point, growth) and point.is_feasible(const.ROUGHLY_FEASIBLE):
            fell = self._first_f - point.f > const.UNBOUNDED_FALL * self._size
            return Stop.UNBOUNDED if fell else Stop.DRIFT
        return None

    def _has_left(self, point: Point, growth: float) -> bool:
        fall = (self._first_f - point.f) / self._size
        far = point.problem.scaling.growth(point.x) > growth
        return (far and fall > 0) or fall > growth**3
