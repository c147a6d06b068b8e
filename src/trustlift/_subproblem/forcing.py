"""How accurately to solve each of a sequence of inexact subproblems."""

from .._linalg.types import EPS

# All empirical.
_LOOSEST = 0.3  # the largest relative residual
_TIGHTEST, _TIGHTENING = 0.02, 3.0  # see `least_without_gtol`


class Forcing:
    """Eisenstat and Walker's second choice (1996), with two amendments.

    Theirs is tight only while the gradient is falling fast. Where it has risen, the aim
    is set by its earlier size, or the step would only undo the rise. The fourth root
    tightens it in any case.
    """

    def __init__(self) -> None:
        self._latest = self._largest = 0.0

    def rescale(self, factor: float) -> None:
        """Go on in a norm that makes the gradient `factor` times as long."""
        self._latest *= factor
        self._largest *= factor

    def least_without_gtol(self, g_norm: float) -> float:
        """Where the gradient that ends the run is unknown, a tight solve would mostly
        overshoot it. This floor still falls, so that convergence stays superlinear.
        """
        share = g_norm / self._largest if g_norm < self._largest else 1.0
        return min(_TIGHTEST, _TIGHTENING * share**0.5)

    def next(self, g_norm: float, least: float = 0.0) -> float:
        """The relative residual for the next iterate; no need to go below `least`."""
        if g_norm == 0:
            return _LOOSEST
        self._largest = max(self._largest, g_norm)
        progress = g_norm / (self._latest or g_norm)
        self._latest = g_norm
        forcing = min(0.9 * progress * progress, _LOOSEST / max(progress, 1.0))
        forcing = min(forcing, (g_norm / self._largest) ** 0.25)
        return min(_LOOSEST, max(forcing, least, EPS))
