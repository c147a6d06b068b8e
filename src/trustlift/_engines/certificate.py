"""Lower bounds: on λ₁ from a random start, and from that on the optimal value."""

import math

import numpy as np

from .._linalg.blas import add_scaled, dot
from .._linalg.lanczos import Lanczos
from .._linalg.types import EPS, Array
from .interface import Problem

FAILURE_PROBABILITY = 1e-6

# The margin λ + λ₁ is shared out. The certificate is cheaper the further below λ₁
# it aims, and the bound on the error in x is tighter the further above −λ. Empirical.
_AIM = 0.85
_ENOUGH = 0.95


class Certificate:
    """The y half of the lifted problem, K(H, y₀), and what it proves about λ₁.

    While T − ℓI ≻ 0, an eigenvector v with an eigenvalue at or below ℓ has
    |vᵀy₀| ≤ ‖y₀‖/√damping (van Dorsselaer, Hochstenbach and van der Vorst, 2000).
    If vᵀy₀ is normal with deviation at least ε, whatever its mean, then it is smaller
    than δε√(π/2) with probability at most δ. That one event is the only way to be
    wrong, so any number of bounds may be tried on the same y₀.

    Attributes
    ----------
    bound
        The highest ℓ for which λ₁ ≥ ℓ has been certified.
    """

    def __init__(self, space: Lanczos, deviation: float) -> None:
        self.space = space
        self.bound = -math.inf
        smallest = FAILURE_PROBABILITY * deviation * math.sqrt(math.pi / 2)
        self._goal = (space.start_norm / smallest) ** 2

    def prove(self, bound: float, limit: int) -> bool:
        """Try to certify λ₁ ≥ `bound`, growing the space to at most `limit`."""
        if bound > self.bound:
            if self.space.damping(-bound, self._goal, limit) >= self._goal:
                self.bound = bound
            if self.space.exhausted:
                self.bound = self.space.lowest()
        return self.bound >= bound

    def aim(self, lowest: float, margin: float) -> float:
        """The bound to ask for, where λ₁ seems to be `lowest`, `margin` above −λ."""
        if self.bound >= lowest - _ENOUGH * margin:
            return self.bound
        return lowest - _AIM * margin

    def best_bound(self) -> float:
        """The highest bound, to a factor of 2 in its distance, without a product."""
        space = self.space
        distance = max(EPS * space.H.norm, 1e-300)
        while not self.prove(space.lowest() - distance, 0):
            distance *= 2
        return self.bound


def duality_gap(
    problem: Problem, w: Array, x: Array, gradient: Array, bound: float, radius: float
) -> float:
    """Bound q(x) − q* for any x, given λ₁ ≥ `bound` and gradient = Hx + g.

    For any admissible σ > −bound, weak duality gives
    q(x) − q* ≤ ‖Hx + g + σx‖²/2(σ + bound) + ½σ(radius² − ‖x‖²),
    which is least at σ + bound = ‖Hx + g − bound·x‖/radius. `w` is x in dual form.
    """
    metric = problem.metric
    residual = np.array(gradient)
    add_scaled(residual, -bound, w)
    margin = metric.dual_norm(residual) / radius
    shift = max(margin - bound, problem.least_multiplier)
    margin = max(margin, bound + problem.least_multiplier)
    add_scaled(residual, margin, w)
    size = metric.dual_norm(residual)
    length = math.sqrt(max(dot(w, x), 0.0))
    unused = 0.5 * shift * (radius - length) * (radius + length)
    return unused + (0.5 * size * (size / margin) if size else 0.0)
