"""Hessians that follow the gradient from iterate to iterate."""

import math

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.blas import dot, norm
from .._linalg.checks import quiet
from .._linalg.cholesky import factorize
from .._linalg.operators import Operator, UserOperator
from .._linalg.types import Array
from .formed import roots

# All empirical.
_SOFTEST, _STIFFEST = 0.3, 20.0  # the most that one step rescales a guess
_ALLOWANCE = 0.25  # the share of a new Hessian's cost that an old one may waste
_DAMPED = 0.2  # no update leaves less than this share of the curvature along a step


class Strategy:
    """The user's `HessianUpdateStrategy`, updated at accepted points."""

    def __init__(self, strategy: HessianUpdateStrategy) -> None:
        self._strategy = strategy
        self._base: tuple[Array, Array] | None = None

    def at(self, x: Array, g: Array) -> Operator:
        base, self._base = self._base, (x, g)
        if base is None:
            self._strategy.initialize(x.size, "hess")
        elif (step := x - base[0]).any():
            if not (change := g - base[1]).any():  # which no update can express
                return Operator(np.zeros_like, x.size, "hess")
            self._strategy.update(step, change)
        return UserOperator(self._strategy.dot, x.size, "hess")


class Guessed:
    """A damped BFGS matrix, from a multiple of the identity in the variables' sizes."""

    def __init__(self, sizes: Array, g: Array, radius: float) -> None:
        """The first step goes down the gradient, as far as `radius`."""
        self.matrix = np.diag(norm(g * sizes) / radius / sizes / sizes).T
        self.age = 0

    @quiet
    def follow(self, step: Array, change: Array) -> bool:
        """Take in a step and its change of gradient; say whether that went well."""
        B = self.matrix
        image = B.dot(step)
        rise, expected = dot(change, step), dot(image, step)
        if not 0 < expected < math.inf:
            return False
        # BFGS is slow to correct a matrix that is too large, so that is sized first.
        share = rise / expected
        if share > 0 and (share < 1 or not self.age):
            share = max(share, _SOFTEST) if self.age else share
            B, image, expected = B * share, image * share, expected * share
        if rise < _DAMPED * expected:
            change, rise = damped(step, change, image), _DAMPED * expected
        self.matrix = _bfgs(B, change, rise, image, expected)
        self.age += 1
        return norm(self.matrix.diagonal()) < math.inf

    @quiet
    def stiffen(self, step: Array, curvature: float) -> None:
        """Raise sᵀBs towards `curvature`, which shortens the step but keeps its way."""
        image = self.matrix.dot(step)
        if 0 < (expected := dot(image, step)) < curvature:
            factor = min(curvature / expected, _STIFFEST) - 1
            matrix = self.matrix + np.outer(image, factor * (image / expected)).T
            if norm(matrix.diagonal()) < math.inf:
                self.matrix = matrix


class Carried:
    """A differenced Hessian, kept up by secant updates for as long as they suffice.

    A new one costs about n iterations.

    Attributes
    ----------
    age
        The updates since it was differenced.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.age = matrix, 0
        self._allowance = _ALLOWANCE * (len(matrix) - 1)

    def bear(self, loss: float) -> bool:
        """Count a share of an iteration as lost; say whether to go on regardless."""
        self._allowance -= loss
        return self._allowance > 0

    @quiet
    def follow(self, step: Array, change: Array) -> bool:
        """Take in a step, unless a new Hessian is the better buy."""
        H = self.matrix
        image, root = H @ step, roots(np.abs(H.diagonal()))
        length, miss = norm(step * root), change - image
        root[root == 0] = np.inf
        # What the model missed of the gradient's change is progress that was lost.
        if not self.bear(min(norm(miss / root) / (norm(change / root) or 1.0), 1.0)):
            return False
        rise, expected = dot(change, step), dot(image, step)
        if rise > 0 and expected > 0 and factorize(H):  # BFGS keeps it definite
            H = _bfgs(H, change, rise, image, expected)
        elif abs(along := dot(miss, step)) > 1e-3 * norm(miss / root) * length:  # SR1
            H = H + np.outer(miss, miss / along)
        elif miss.any():
            return False
        self.matrix = np.asfortranarray(0.5 * (H + H.T))
        self.age += 1
        return bool(np.isfinite(H).all())


def damped(s: Array, y: Array, Bs: Array) -> Array:
    """y, moved towards Bs until it shows a share of that curvature (Powell, 1978)."""
    expected = dot(s, Bs)
    weight = (1 - _DAMPED) * expected / (expected - dot(s, y) or 1.0)
    return weight * y + (1 - weight) * Bs


def _bfgs(B: Array, y: Array, ys: float, Bs: Array, sBs: float) -> Array:
    """B + yyᵀ/yᵀs − BssᵀB/sᵀBs, in column order."""
    change: Array = np.array([y, Bs]).T.dot(np.array([y / ys, Bs / -sBs]))
    return B + change.T
