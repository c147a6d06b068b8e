"""Lower bounds: on λ₁ from a random start, and from that on the optimal value."""

import math
from typing import NamedTuple

from .._linalg.blas import add_scaled, dot
from .._linalg.lanczos import Lanczos
from .._linalg.types import EPS, Array
from .interface import Subproblem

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

    def attempt(self, bound: float, chance: float, limit: int) -> None:
        """Grow the space until λ₁ ≥ `bound` is refuted, or holds but for `chance`."""
        space, goal = self.space, self._goal * (FAILURE_PROBABILITY / chance) ** 2
        while 0 < space.damping(-bound, goal, 0) < goal and space.size < limit:
            space.step()

    def grant(self, bound: float) -> None:
        """Accept a bound that has been proved without y."""
        if bound > self.bound:
            self.bound = bound

    def aim(self, lowest: float, margin: float) -> float:
        """The bound to ask for, where λ₁ seems to be `lowest`, `margin` above −λ."""
        if self.bound >= lowest - _ENOUGH * margin:
            return self.bound
        return lowest - _AIM * margin

    def best_bound(self) -> float:
        """The highest bound, to a factor of 2 in its distance, of the space."""
        space = self.space
        distance = max(EPS * space.H.norm, 1e-300)
        while not self.prove(space.lowest() - distance, 0):
            distance *= 2
        return self.bound


class Fit(NamedTuple):
    """All that duality needs to know of a point x: q(x), ‖x‖, and the parts of the
    gradient Hx + g along x and across it.
    """

    value: float
    length: float
    along: float
    across: float


def fit(problem: Subproblem, w: Array, x: Array, gradient: Array) -> Fit:
    """From x in its dual and primal forms, and Hx + g."""
    length, slope = problem.metric.length(w, x), dot(gradient, x)
    along, rest = slope / length if length else 0.0, gradient.copy()
    if length > 1e-150:
        add_scaled(rest, -along / length, w)
    elif length:
        add_scaled(rest, -along, w / length)
    value = 0.5 * (slope + dot(problem.g, x))
    return Fit(value, length, along, problem.metric.dual_norm(rest))


def duality_gap(problem: Subproblem, x: Fit, bound: float, radius: float) -> float:
    """Bound q(x) − q* for any x, given λ₁ ≥ `bound`.

    For any admissible σ > −bound, weak duality gives
    q(x) − q* ≤ ‖Hx + g + σx‖²/2(σ + bound) + ½σ(radius² − ‖x‖²),
    which is least at σ + bound = ‖Hx + g − bound·x‖/radius.
    """
    along = x.along - bound * x.length
    margin = math.hypot(along, x.across) / radius
    shift = max(margin - bound, problem.least_multiplier)
    margin = max(margin, bound + problem.least_multiplier)
    size = math.hypot(along + margin * x.length, x.across)
    unused = 0.5 * shift * (radius - x.length) * (radius + x.length)
    return unused + (0.5 * size * (size / margin) if size else 0.0)
