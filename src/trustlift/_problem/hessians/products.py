"""Products with a Hessian, each by a difference of gradients."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._linalg.blas import irregular, median, norm
from ..._linalg.box import Box
from ..._linalg.checks import NonFiniteError, quiet
from ..._linalg.operators import Operator
from ..._linalg.types import EPS, Array, Index
from ..differences.intervals import Estimate, IntervalSearch, Pattern, moved
from ..noise import measure_noise
from ..scaling import Scaling

# Not symmetric, so that the two nodes disagree about odd and even derivatives alike.
PATTERN = Pattern((1, -1.73), (1, 2.73))
_RETRIES = 6  # how often a step is shortened where it leaves the domain of f
_WORTH_LENGTHENING = 8  # the least factor by which noise lengthens the intervals
_TOLERANCE = 0.2  # a power of the precision: the error of an interval that is kept
_UNCLEAR = 0.2  # a typical error above this shows nothing but noise
# Empirical: intervals are checked after so many uses, or once x has grown so much.
_TUNE_EVERY, _GROWN = 16, 4.0


class _Base(NamedTuple):
    """Where a difference starts, and the gradient there."""

    x: Array
    g: Array


def difference_products(
    gradient: Callable[[Array], Array],
    x: Array,
    g: Array,
    h: Array,
    box: Box | None,
    central: bool,
    eps: float,
) -> Operator:
    """Products that move each variable within `box`, by at most twice its `h`."""
    here = inside = _Base(x, g)

    def quotient(v: Array, reach: Array, both_sides: bool, base: _Base) -> Array:
        size = float(np.abs(v / reach).max())
        if size == 0:
            return np.zeros(x.size)
        for _ in range(_RETRIES):
            with np.errstate(all="ignore"):
                change = at(v / size, base) - (
                    at(v / -size, base) if both_sides else base.g
                )
            if norm(change) < math.inf:
                change *= size / (1 + both_sides)
                return change
            size *= 16
        raise NonFiniteError("the gradient beside the iterate")

    def at(move: Array, base: _Base) -> Array:
        move += base.x
        return gradient(box.clip(move) if box else move)

    def within_box(v: Array) -> Array:
        """Variables beside a bound are first moved off it, so that v may point either
        way. The gradient there serves each later v that moves the same ones.
        """
        nonlocal inside
        assert box is not None
        if not (tight := (box.distance(x) < h) & (v != 0)).any():
            return quotient(v, h, central, here)
        narrow = tight & (box.upper - box.lower < 2 * h)
        base, blocked = here, tight & ~narrow & (box.room(x, v) < h)
        if blocked.any():
            z = np.where(tight & ~narrow, np.clip(x, box.lower + h, box.upper - h), x)
            if not np.array_equal(z, inside.x):
                inside = _Base(z, gradient(z))
            base = inside
        product = quotient(v * ~narrow, h, False, base)
        if narrow.any():  # these go each to their roomier side
            room = np.maximum(forwards := box.room(x, v), box.room(x, -v))
            narrow &= room > 1e-150
            reach = np.where(narrow, np.minimum(h, room), 1.0)
            product += quotient(v * (narrow & (forwards == room)), reach, False, here)
            product -= quotient(-v * (narrow & (forwards < room)), reach, False, here)
        return product

    product = (
        within_box if box else partial(quotient, reach=h, both_sides=central, base=here)
    )
    return Operator(product, x.size, "the differences of the gradient", eps)


class Gradient(NamedTuple):
    """A gradient to be differenced around x, where it is g and has the precision eps.

    `at` evaluates it at several points.
    """

    at: Callable[[Iterable[Array]], list[Array]]
    x: Array
    g: Array
    eps: float
    box: Box | None

    def products(self, h: Array, eps: float, central: bool = False) -> Operator:
        at, x, g, _, box = self
        return difference_products(lambda z: at([z])[0], x, g, h, box, central, eps)

    def noise(self, index: Index, h: Array) -> Array:
        """Of the entries `index`, where the variables have the intervals h."""

        def entries(points: Iterable[Array]) -> list[Array]:
            return [self.at([x])[0][index] for x in points]

        # Noise beyond rounding may come in steps, which only the whole of h spans.
        lengths = h * self.eps ** (-1 / 3 if self.eps <= EPS else -0.6)
        return measure_noise(
            entries, self.x, self.g[index], lengths, self.box, self.eps
        )


class JointIntervals:
    """Intervals for `difference_products`, checked by moving all variables at once.

    Each variable answers for its own entry of the gradient, so a check takes a few
    gradients whatever n is.

    Attributes
    ----------
    precision
        The relative error that a typical entry showed.
    noise
        Of each entry of the gradient, if that has called for longer intervals.
    """

    def __init__(self) -> None:
        self._h, self._age, self.precision = np.zeros(0), 0, 0.0
        self._size = math.inf  # ‖x‖ at the latest check
        self.noise: Array | None = None

    @quiet
    def at(
        self, gradient: Gradient, scaling: Scaling, groups: Iterable[Index], check: bool
    ) -> Array:
        """More `groups` of variables take more gradients and less memory."""
        x, relative = gradient.x, gradient.eps**0.5
        if check or self._age % _TUNE_EVERY == 0 or norm(x) > _GROWN * self._size:
            self._size = norm(x)
            # Others' moves would mask an interval that is too short, so start long.
            typical = median(np.abs(x[x != 0])) if x.any() else 1.0
            self._h = relative * np.maximum(scaling.lengths(x), typical)
            self.precision, self.noise = relative, None
            for index in groups:
                if index.size:
                    self._check(gradient, index, scaling.reach(x)[index])
        self._age += 1
        h: Array = np.maximum(self._h, relative * 1e-6 * np.abs(x))
        return h

    def _check(self, gradient: Gradient, index: Index, reach: Array) -> None:
        best = _estimate(gradient, index, self._h[index], np.zeros(index.size))
        search, doubtful = self._begin_search(gradient, index, reach, best)
        if found := _above_noise(gradient, index, best, doubtful):
            best, gradient = found[0], gradient._replace(eps=found[1])
            self._h[index] = best.h
            search, _ = self._begin_search(gradient, index, reach, best)
        search.improve(best, tolerance := gradient.eps**_TOLERANCE)
        errors = np.fmin(search.error(best) / np.abs(best.curvature), tolerance)
        self.precision = max(self.precision, median(errors * (best.curvature != 0)))
        self._h[index] = np.where(best.curvature == 0, self._h[index], best.h)
        if gradient.eps > EPS:
            self.noise = np.zeros(self._h.size) if self.noise is None else self.noise
            self.noise[index] = np.nan_to_num(best.disagreement * best.h, posinf=0.0)

    def _begin_search(
        self, gradient: Gradient, index: Index, reach: Array, best: Estimate
    ) -> tuple[IntervalSearch, Index]:
        """With the rows of `best` that are unclear or 0. If they are few, the moves of
        the others may be why, and so they are first estimated again on their own.
        """
        search = IntervalSearch(
            lambda rows, h, side: _estimate(gradient, index[rows], h, side),
            lambda rows: gradient.noise(index[rows], self._h),
            np.abs(gradient.x[index]),
            reach,
            1,
        )

        def doubtful() -> Index:
            clear = search.clear(best, gradient.eps**_TOLERANCE)
            return np.flatnonzero(~clear | (best.curvature == 0))

        if 0 < 2 * (rows := doubtful()).size < index.size:
            alone = _estimate(gradient, index[rows], best.h[rows], best.side[rows])
            best.adopt(alone, rows, slice(None))
        return search, doubtful()


def _above_noise(
    gradient: Gradient, index: Index, first: Estimate, rows: Index
) -> tuple[Estimate, float] | None:
    """If noise is what makes those `rows` of an estimate unclear: one with longer
    intervals, and the precision that the gradient has shown.

    Noise causes an error of ε/h and truncation one of about h, where h is the interval
    as a share of the lengths. So the best h is √ε.
    """
    if not rows.size:
        return None
    best = Estimate(*(each[rows] for each in first))
    error, share, factor = _typical_error(best), gradient.eps**0.5, 1.0
    while (growth := math.sqrt(error / (factor * share))) > _WORTH_LENGTHENING:
        trial = _estimate(gradient, index[rows], growth * best.h, best.side)
        less = _typical_error(trial)
        if not trial.curvature.any() or (error < _UNCLEAR and less > 0.5 * error):
            break
        best, error, factor = trial, less, growth * factor
    if factor == 1 or error >= _UNCLEAR:
        return None
    eps = max(error * factor * share, gradient.eps)
    if rows.size == index.size:
        return best, eps
    if 2 * rows.size > index.size:
        return _estimate(gradient, index, factor * first.h, first.side), eps
    # A product moves all variables, so each has to allow as large a change of f.
    energy = median((np.abs(best.curvature) * best.h**2)[best.curvature != 0])
    h = np.clip(np.sqrt(energy / np.abs(first.curvature)), first.h, factor * first.h)
    h[rows] = best.h
    return _estimate(gradient, index, h, first.side), eps


def _typical_error(estimate: Estimate) -> float:
    """Of the entries that change at all, as a share; and 1 if they tell nothing."""
    size, miss = np.abs(estimate.curvature), estimate.disagreement
    errors = np.fmin(miss / size, 1.0)[(size != 0) | (miss != 0)]
    return median(errors) if errors.size else 1.0


def _estimate(gradient: Gradient, index: Index, h: Array, side: Array) -> Estimate:
    at, x, g, eps, box = gradient
    # Uneven intervals, since equal ones are a null vector of many Hessians.
    moves = h * irregular(index.size)
    nodes = PATTERN.nodes(x, index, moves, box, side)
    # The two points must lie on one line with x, or each entry of the gradient would
    # differ by its neighbours' moves. So if one variable keeps to one side, all do.
    if box and ((nodes[:, 0] > x[index]) == (nodes[:, 1] > x[index])).any():
        nodes = PATTERN.nodes(x, index, moves, box, np.where(side, side, 1.0))
    points = (moved(x, index, column) for column in nodes.T)
    near, far = (
        (each - g)[index] / (column - x[index])
        for each, column in zip(at(points), nodes.T, strict=True)
    )
    # A product's move is rounded as it is added to x.
    rounding = eps * np.abs(g[index]) + EPS * np.abs(near * x[index])
    nothing = np.zeros((index.size, 0))
    return Estimate(h, side, near, g[index], np.abs(far - near), rounding, nothing)
