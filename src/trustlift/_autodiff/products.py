"""Hessian products: the library's, unless they fail or prove wrong.

A value that is cut from the graph, or a derivative rule that cannot itself be
differentiated, can leave the gradient right and its derivative wrong, with no error.
"""

from functools import partial

import numpy as np

from .._linalg.checks import quiet
from .._linalg.lazy import lazy
from .._linalg.types import Array, Mask
from .backend import Audit, Backend, Call, Product, Result
from .differences import Differences
from .region import Region

# A product is wrong if it is so many times further from the differences than they are
# from one another. Noise and kinks make them disagree, and so prove nothing.
_MARGIN = 10
_FALL = 100.0  # of the gradient, between two audits; both are empirical


class ProductHistory:
    """What a run has shown about the products."""

    def __init__(self) -> None:
        self.differenced = False
        self.stretch: Array | None = None  # see `Differences`
        self._points, self._audited_size = 0, 0.0

    def distrust_autodiff(self) -> None:
        self.differenced = True

    def keep_stretch(self, stretch: Array) -> None:
        self.stretch = stretch

    def count_point(self, g: Result) -> bool:
        """True at points 1, 2, 4, 8..., and wherever g has changed much in size."""
        self._points += 1
        size, old = float(np.abs(g).max()), self._audited_size
        if old / _FALL < size < old * _FALL and self._points.bit_count() > 1:
            return False
        self._audited_size = size
        return True


class Products:
    """The products at one point, where the gradient is g."""

    def __init__(
        self,
        backend: Backend,
        region: Region,
        call: Call,
        g: Result,
        history: ProductHistory,
    ) -> None:
        self._backend, self._region, self.call = backend, region, call
        self._g, self._history = g, history
        self._exact: Product | None = None
        if history.differenced:
            return
        self._exact, audit = backend.linearize(call)
        if audit is Audit.NEVER or not np.isfinite(g).all():
            return
        due = audit is Audit.ALWAYS or history.count_point(g)
        if due and _loses_curvature(self._exact, self._new_differences()):
            self._exact = None
            history.distrust_autodiff()

    def times(self, p: Array) -> Result:
        if self._exact is not None:
            result = self._exact(p)
            if result is None:
                self._exact = None
                self._history.distrust_autodiff()
            elif np.isfinite(result).all() or not np.isfinite(self._g).all():
                return result
        return self._differences.product(p)

    @lazy
    def _differences(self) -> Differences:
        differences = self._new_differences()
        differences.tune()
        self._history.keep_stretch(differences.stretch)
        return differences

    def _new_differences(self) -> Differences:
        call, stretch = self.call, self._history.stretch
        if stretch is None or stretch.size != call.x.size:
            stretch = np.ones(call.x.size)
        gradient = partial(_gradient_nearby, self._backend, call)
        return Differences(gradient, call.x, self._g, self._region, stretch)


def _gradient_nearby(backend: Backend, call: Call, x: Array) -> Result:
    """NaN outside the domain of f. The caller never asked for x, so f may refuse it."""
    try:
        value, g = backend.probe(call._replace(x=x))
    except (ArithmeticError, AssertionError, RuntimeError, ValueError):
        return np.full(x.size, np.nan)
    return g if np.isfinite(value) else np.full(x.size, np.nan)


@quiet
def _loses_curvature(product: Product, at: Differences) -> bool:
    """Whether `product` is shown to be wrong. If right, it mostly takes a gradient."""
    move, shares = at.move(0, at.stretch)
    if (claim := product(move)) is None:
        return True
    first = at.quotient(move, shares[0])
    if not (rows := _differ(claim, first, move, at)).any():
        return False
    # The step may be about right, and the gap no more than the error of a difference.
    spread = np.abs(at.quotient(move, shares[1]) - first)
    steady = np.abs(spread * move) < at.precision**0.125 * np.abs(first * move).max()
    if (steady & (np.abs(first - claim) < _MARGIN * spread))[rows].all():
        return False
    at.tune()
    rows = at.movable.copy()
    for seed in (1, 2):  # among many rows, one may fail a single trial by chance
        move, shares = at.move(seed, at.stretch)
        if (claim := product(move)) is None:
            return True
        quotients = np.array([at.quotient(move, t) for t in shares])
        quotients = quotients[np.isfinite(quotients).all(axis=1)]  # within the domain
        if len(quotients) < 2:
            return False
        mean = quotients.mean(axis=0)
        rows &= _differ(claim, mean, move, at) & (mean != 0)
        rows &= np.abs(mean - claim) > _MARGIN * np.ptp(quotients, axis=0)
        if not rows.any():
            return False
    return True


def _differ(claim: Result, quotient: Array, move: Array, at: Differences) -> Mask:
    """The rows that differ by more than the error expected of a good step."""
    allowed = at.precision**0.25 * np.abs(claim) + 8 * at.precision * np.abs(at.g)
    allowed += at.precision**0.6 * np.abs(claim * move).max() / np.abs(move)
    rows: Mask = at.movable & ~(np.abs(quotient - claim) <= allowed)
    return rows
