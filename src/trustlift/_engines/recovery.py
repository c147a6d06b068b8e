"""From the lifted point (x, y) back to one point x + θy (the paper's Theorem 3.2)."""

import math

from .._linalg.blas import norm
from .._linalg.tridiagonal import Secular
from .._linalg.types import Array


def move_to_boundary(
    length: float, along: float, slope: float, curvature: float, radius: float
) -> tuple[float, float]:
    """The θ with ‖x + θy‖ = radius that gives the lower q, and the change in q.

    For a unit y: `length` is ‖x‖, `along` is xᵀy, `slope` is yᵀ(Hx + g) and
    `curvature` is yᵀHy. The paper takes the positive root. The two are equally good
    in the limit, but before it only the better one is sure to beat the lifted value.
    """
    inside, along = min(length / radius, 1.0), along / radius
    room = (1 - inside) * (1 + inside)
    # The far root has no cancellation; the product of the roots gives the near one.
    far = -along - math.copysign(math.sqrt(along * along + room), along)
    near = -room / far if far else 0.0
    change, theta = min(
        (t * (slope + 0.5 * t * curvature), t) for t in (near * radius, far * radius)
    )
    return theta, change


def fill_first_axis(small: Secular, lowest: float, b: Array, radius: float) -> Secular:
    """Take a short solution of a diagonal problem to the boundary, along `lowest`."""
    u, along = small.u.copy(), float(small.u[0])
    slope = lowest * along - float(b[0])
    theta, change = move_to_boundary(norm(u), along, slope, lowest, radius)
    u[0] += theta
    return small._replace(u=u, value=small.value + change, short=False)
