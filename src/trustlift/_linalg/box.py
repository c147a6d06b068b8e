"""Bounds on the variables, from any form that SciPy takes."""

import math
from typing import Any, NamedTuple

import numpy as np

from .checks import numeric
from .types import Array, Mask


class Box(NamedTuple):
    """lower ≤ x ≤ upper. Either may be a broadcast view: never write to them."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        """Project a vector in place."""
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)

    def inside(self, x: Array) -> Mask:
        return (x > self.lower) & (x < self.upper)

    def distance(self, x: Array) -> Array:
        """From each entry to the nearer of its bounds."""
        distance: Array = np.abs(x - self).min(axis=0)
        return distance

    def free(self, x: Array, g: Array) -> Mask:
        """The variables that no bound holds against the gradient."""
        return ((x > self.lower) | (g < 0)) & ((x < self.upper) | (g > 0))

    def room(self, x: Array, direction: Array) -> Array:
        """How far each variable can go with the sign of `direction`."""
        return np.where(direction > 0, self.upper - x, x - self.lower)


def as_box(bounds: Any, n: int, name: str = "x0") -> Box | None:
    """Check `Bounds` or a sequence of pairs. None if they restrict nothing."""
    if bounds is None:
        return None
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else _unzip(bounds)
    lower, upper = _side(lower, "lower", -math.inf), _side(upper, "upper", math.inf)
    if (lower == -math.inf).all() and (upper == math.inf).all():
        return None
    for side in (lower, upper):
        if side.size not in (1, n):
            what = "has no bound" if side.size < n else "is not a variable"
            raise ValueError(
                f"bounds has {side.size} entries, but {name} has {n}: index "
                f"{min(side.size, n)} {what}"
            )
    box = Box(np.broadcast_to(lower, n), np.broadcast_to(upper, n))
    for wrong, cause in [
        (np.isnan(box.lower) | np.isnan(box.upper), "is NaN; use None for no bound"),
        (box.lower > box.upper, "has its lower bound above its upper"),
        ((box.lower == math.inf) | (box.upper == -math.inf), "holds no finite value"),
    ]:
        if wrong.any():
            i = int(wrong.argmax())
            pair = f"({box.lower[i]}, {box.upper[i]})"
            raise ValueError(f"bounds at index {i}, {pair}, {cause}")
    return box


def _unzip(bounds: Any) -> tuple[Any, Any]:
    if getattr(bounds, "ndim", 0) == 2 and bounds.shape[1] == 2:
        return np.asarray(bounds)[:, 0], np.asarray(bounds)[:, 1]
    if not np.iterable(bounds):
        raise ValueError(
            f"bounds must be Bounds or a sequence of pairs, got {bounds!r}"
        )
    lower, upper = [], []
    for i, pair in enumerate(bounds):
        try:
            low, high = pair
            lower.append(-math.inf if low is None else _number(low))
            upper.append(math.inf if high is None else _number(high))
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds at index {i} must be a pair (lower, upper) of numbers or "
                f"None, got {pair!r}"
            ) from None
    return lower, upper


def _number(value: Any) -> float:
    return float(value.item() if hasattr(value, "item") else value)


def _side(value: Any, name: str, unbounded: float) -> Array:
    if np.asarray(value).dtype.kind == "O":
        value = np.where(np.equal(value, np.array(None)), unbounded, value)
    array = numeric(value, f"bounds ({name})")
    if array.size != max(array.shape, default=1):
        raise ValueError(f"bounds ({name}) must be a vector, got shape {array.shape}")
    return array.astype(np.float64).reshape(-1)
