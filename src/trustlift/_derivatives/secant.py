"""Hessians that follow the gradient from iterate to iterate."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import BFGS, SR1, HessianUpdateStrategy

from .._linalg.blas import add_outer, dot, norm
from .._linalg.checks import check_dense_size, quiet
from .._linalg.cholesky import even_scale, factorize, newton_step
from .._linalg.frames import Frame
from .._linalg.lbfgs import Pairs
from .._linalg.operators import MatrixOperator, Operator, UserOperator
from .._linalg.types import Array
from .formed import roots

# All empirical.
_SOFTEST, _STIFFEST = 0.3, 20.0  # the most that one step rescales a guess
_ALLOWANCE = 0.25  # the share of a new Hessian's cost that an old one may waste
_DAMPED = 0.2  # no update leaves less than this share of the curvature along a step


def check_strategy_size(hess: object, hessp: object, n: int) -> None:
    """SciPy's strategies hold the whole matrix. `hessp` would be used instead."""
    if isinstance(hess, BFGS | SR1) and hessp is None:
        remedy = "Leave hess out, for a model of limited memory."
        check_dense_size(n, n, f"hess={type(hess).__name__}()", remedy)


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


class Guessed(MatrixOperator):
    """A damped BFGS matrix, from a multiple of the identity in the variables' sizes.

    It is updated in place.
    """

    matrix: Array

    def __init__(self, sizes: Array, g: Array, radius: float, eps: float) -> None:
        """The first step goes down the gradient, as far as `radius`."""
        least = math.sqrt(curvature := norm(g * sizes) / radius) * 1e-145
        sizes = np.maximum(sizes, least)  # or the entries would overflow
        super().__init__(np.diag(curvature / sizes / sizes).T, "the Hessian", eps)
        self._entries, self._scale = self.matrix.ravel("K"), even_scale(self.matrix)
        self.updated = False

    def newton_step(self, g: Array) -> Array | None:
        return newton_step(self.matrix, g, self._scale)

    def follow(self, step: Array, change: Array, rise: float) -> bool:
        """Take in a step and its change of gradient, whose product is `rise`. Say
        whether that went well.
        """
        image = self._product(step)
        if not (0 < (expected := dot(image, step)) < math.inf and abs(rise) < math.inf):
            return False
        # BFGS is slow to correct a matrix that is too large, so that is sized first.
        share = rise / expected if rise > 0 else 1.0
        if self.updated:
            share = 1.0 if share > 1 else share if share > _SOFTEST else _SOFTEST
        self.updated = True
        if rise < (least := _DAMPED * share * expected):
            change, rise = damped(step, change, share * image), least
        if not rise > 0:
            return False
        add_outer(self.matrix, -share / expected, image, share)
        add_outer(self.matrix, 1 / rise, change)
        return norm(self._entries) < math.inf

    def stiffen(self, step: Array, curvature: float) -> bool:
        """Raise sᵀBs towards `curvature`, which shortens the step but keeps its way."""
        image = self._product(step)
        if not (self.updated and 1e-300 < (expected := dot(image, step)) < curvature):
            return False
        growth = min(curvature / expected, _STIFFEST) - 1
        add_outer(self.matrix, growth / expected, image)
        return True


class Limited(Operator):
    """The BFGS matrix of the latest `pairs`; before any, `first()` times I."""

    def __init__(
        self, pairs: Pairs, n: int, unit: Array | None, first: Callable[[], float]
    ) -> None:
        self._pairs, self._frame = pairs, (frame := Frame(n, None, unit))

        @cache
        def product() -> Callable[[Array], Array]:
            squares = 1.0 if unit is None else unit**2
            return pairs.matrix(frame) or partial(np.multiply, first() / squares)

        super().__init__(lambda v: product()(v), n, "the secant model")

    def newton_step(self, g: Array) -> Array | None:
        """−H⁻¹g, once there is a pair."""
        inverse, frame = self._pairs.inverse(self._frame, latest=True), self._frame
        return -frame.step_out(inverse(frame.gradient_in(g))) if inverse else None

    def follow(self, step: Array, change: Array) -> None:
        """Add a pair for the next such matrix."""
        if dot(step, change) <= 0:  # which only damping lets it learn
            change = damped(step, change, self(step))
        self._pairs.add(step, change)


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
            H = H + np.outer(change, change / rise) - np.outer(image, image / expected)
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
