"""PG2 with Nesterov's momentum, restarted adaptively (O'Donoghue and Candès, 2015)."""

from collections.abc import Iterator

from ..._linalg.blas import dot
from ..._linalg.types import Array
from .algorithm_1 import Point, Quadratic


def momentum(f: Quadratic, z: Point, eta: float) -> Iterator[Point]:
    """Like `projected_gradient`, for η ≤ 1/‖H‖. The objective still never rises."""
    previous, age = z, 0
    while True:
        yield z
        weight = age / (age + 3)
        ahead = _extrapolate(z.dual, previous.dual, weight)
        # ∇f is affine, so its value ahead takes no product.
        z_bar = _extrapolate(z.gradient, previous.gradient, weight)
        z_bar *= -eta
        z_bar += ahead
        previous = z
        trial = f.project(z_bar)
        if trial is None and age == 0:
            return
        if trial is None or f.rose(z, trial):
            eta, age = eta if age else eta / 2, 0
            continue
        ahead -= trial.dual
        uphill = dot(ahead.ravel(), (trial.primal - z.primal).ravel()) > 0
        z, age = trial, 0 if uphill else age + 1
        del ahead  # the caller's tests need the memory


def _extrapolate(latest: Array, earlier: Array, weight: float) -> Array:
    result = latest - earlier
    result *= weight
    result += latest
    return result
