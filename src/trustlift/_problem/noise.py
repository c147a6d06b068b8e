"""The noise of a function (after Moré and Wild's ECnoise, 2011).

Third differences over a tiny spacing hold nothing of the smooth part. They are noise
only if most are alike in size and they change sign: a jump or a kink gives a few large
ones, and then the measurement knows nothing.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.blas import irregular
from .._linalg.box import Box
from .._linalg.checks import quiet
from .._linalg.types import EPS, Array

if TYPE_CHECKING:
    from .point import Point

# A change of f counts once it is this many times the noise. Empirical, like the rest.
NOISE_MARGIN = 16
# Uneven, since the rounding of a straight line repeats itself over even steps.
_NODES = np.array([0.0, 113, 191, 307, 423, 489, 617, 703, 800])  # per 100 spacings
# The first spacing is this power of the precision. While values repeat it is widened.
_FINEST, _WIDER, _WIDEST = 0.7, 100.0, 3e-3
# If third differences that are no noise have this share of the changes, it is narrowed
# to so many units in the last place of x.
_SMOOTH, _OFFSET_ULPS = 1e-9, 2
_ALIKE = 300  # the largest ratio between third differences that are alike
_SHRUNK = 1e3  # a variable has shrunk once its reach is so many times its length
_NEARBY = 1e-3  # a measurement also serves within this share of x
_FADING = 1e3  # noise falls with a function's values, once they are so much smaller
_LEADING_DIGITS = 1e-4  # no noise excuses a violation of this share of the terms


class Noise:
    """Measures the errors of F, and remembers the latest measurement."""

    def __init__(self) -> None:
        self._x: Array | None = None
        self._levels = self._values = np.zeros(0)

    def measure(self, point: "Point") -> Array:
        """Of each component. Where that tells nothing, the rounding of its value."""
        problem, x = point.problem, point.x
        here = (function := problem.nonlinear).at(point)

        def over(span: Array) -> Array:
            return measure_noise(
                function.values, x, here, span, problem.box, function.eps
            )

        found = over(point.lengths)
        # A variable that has shrunk may still be added to something of its old size.
        if (point.reach > _SHRUNK * point.lengths).any():
            found = np.maximum(found, over(point.reach))
        # Or F may bend on its new scale, as beside a pole, which hides the noise.
        if not found.any() and (np.abs(x) < point.lengths).any(where=x != 0):
            found = over(np.abs(x))
        values = np.abs(np.append(point.f, point.c))
        levels = np.zeros(values.size)
        levels[function.components] = found
        self._levels, self._values = levels, values
        self._x = None if problem.low_memory else x
        error: Array = np.maximum(levels, function.eps * values)
        return error

    def expected(self, point: "Point") -> Array:
        rounding = point.rounding_error
        if not self._levels.size:
            return rounding
        # What was measured on far larger values may only have been their rounding.
        then = point.problem.precisions * self._values
        share = np.divide(_FADING * rounding, then, np.ones(then.size), where=then > 0)
        levels = np.minimum(share, 1.0) * self._levels
        if point.problem.m:
            levels[1:] = np.minimum(levels[1:], _LEADING_DIGITS * point.terms)
        return np.maximum(rounding, levels)

    def exceeds_expectation(self, point: "Point") -> bool:
        """Measure here, unless that was done nearby; say whether F is much noisier."""
        if (x := self._x) is not None:
            nearby = _NEARBY * (np.abs(x) + _NEARBY * point.lengths)
            if (np.abs(point.x - x) <= nearby).all():
                return False
        before = self.expected(point)
        self.measure(point)
        return bool((self.expected(point) > 4 * before).any())


def _third_differences() -> Array:
    """Each row has length 1, so that it keeps the deviation of independent errors."""
    rows = np.eye(_NODES.size)
    for k in (1, 2, 3):
        rows = np.diff(rows, axis=0) / (_NODES[k:] - _NODES[:-k])[:, None]
    rows /= np.sqrt((rows * rows).sum(axis=1, keepdims=True))
    return rows


_THIRD = _third_differences()


def _rounded(x: Array, eps: float) -> Array:
    """To single precision for a function that has no more, if x is in range."""
    if eps <= EPS:
        return x
    single = x.astype(np.float32).astype(np.float64)
    return np.where(np.abs(single - x) <= eps * np.abs(x), single, x)


@quiet
def measure_noise(
    evaluate: Callable[[Iterable[Array]], Any],
    x: Array,
    value: Array,
    lengths: Array,
    box: Box | None,
    eps: float,
) -> Array:
    """The deviation of each entry of a function that has this `value` at x.

    It is 0 where it is not known. `evaluate` takes several points at once, and
    `lengths` is overwritten.
    """
    direction = np.maximum(lengths, 1e-3 * np.abs(x), out=lengths)
    direction *= irregular(x.size)
    if box:
        direction = np.where(
            box.room(x, direction) >= box.room(x, -direction), direction, -direction
        )
    noise, repeats = np.zeros(np.shape(value)), np.ones(np.shape(value), bool)
    spacing = eps**_FINEST
    start = _rounded(x, eps)

    def along(multiples: Iterable[float]) -> Array:
        # In whole units of the last place of x, or its rounding would pass for noise.
        points = (
            start + k * (_rounded(start + (spacing / 100) * direction, eps) - start)
            for k in multiples
        )
        values = evaluate(box.clip(p) if box else p for p in points)
        return np.asarray(np.array(values) - value)

    # A rounded f is level far around its minimum, so the last strides are shorter.
    while spacing < 10 * _WIDEST and repeats.any():
        if (last := along(_NODES[-1:]))[0, repeats].any():
            changes = np.concatenate([0 * last, along(_NODES[1:-1]), last])
            third = _THIRD @ changes
            size = np.abs(third).max(axis=0)
            alike = (_ALIKE * np.abs(third) > size).sum(axis=0) > 3
            known = alike & (third.min(axis=0) < 0) & (third.max(axis=0) > 0)
            level = 1.25 * np.abs(third).mean(axis=0)  # as for a normal distribution
            # The rounding of values far from x is not the noise at x.
            known &= level > 4 * eps * np.abs(changes).max(axis=0)
            if spacing > eps**_FINEST:  # nor is a peak that stands on a plateau
                known &= (level < np.abs(value)) | (value == 0)
            noise = np.where(repeats & known, level, noise)
            stairs = (np.diff(changes, axis=0) == 0).any(axis=0)
            # With a large offset in x, even the first spacing may show the function.
            smooth = alike & ~known & (size > _SMOOTH * np.abs(changes).max(axis=0))
            if spacing == eps**_FINEST and eps <= EPS and (smooth & ~stairs).any():
                spacing, repeats = 100 * _OFFSET_ULPS * eps, ~known
                continue
            repeats &= ~known & stairs
        spacing *= _WIDER if spacing * _WIDER < _WIDEST else 5
    return noise
