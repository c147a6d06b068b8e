"""What is left to gain, in a run whose steps converge only linearly.

A single step of L-BFGS may gain a hundredth of that, so the sums over two windows of
steps are continued as a geometric series. The windows grow with the run, since a run
that is long is also slow.
"""

import math
from collections import deque
from itertools import islice

from . import constants as const


class Forecast:
    """For a series of positive terms, such as the gains of the steps."""

    def __init__(self) -> None:
        self._terms: deque[float] = deque(maxlen=2 * const.FORECAST_WINDOW[1])
        self._count, self.total = 0, 0.0

    def add(self, term: float) -> None:
        self._terms.appendleft(term)
        self._count, self.total = self._count + 1, self.total + term

    @property
    def window(self) -> int:
        shortest, longest = const.FORECAST_WINDOW
        return min(max(int(const.FORECAST_SHARE * self._count), shortest), longest)

    @property
    def is_collapsing(self) -> bool:
        """Whether the latest term is far below each of the two before it."""
        latest, *before = islice(self._terms, 3)
        return latest < const.COLLAPSE * min(before, default=math.inf)

    def rest(self) -> tuple[float, float]:
        """The sum of the terms to come, and the factor by which each is smaller."""
        if self._count < 2 * (window := self.window):
            return math.inf, 1.0
        terms = iter(self._terms)
        latest, earlier = sum(islice(terms, window)), sum(islice(terms, window))
        least, most = const.FORECAST_RANGE
        if latest >= earlier * most / (1 + most):
            return most * latest, 1.0
        ratio = latest / earlier
        return max(ratio / (1 - ratio), least) * latest, ratio ** (1 / window)
