"""Hessians that follow the gradient from iterate to iterate."""

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from .._linalg.blas import dot, norm
from .._linalg.checks import quiet
from .._linalg.cholesky import factorize
from .._linalg.lazy import lazy
from .._linalg.operators import Operator, UserOperator
from .._linalg.types import Array

# Both empirical.
_ALLOWANCE = 0.25  # the share of a new Hessian's cost that an old one may waste
_NOTICEABLE = 0.3  # the relative error of a Newton step that is worth avoiding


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


class Secant:
    """A differenced Hessian, kept up by secant updates for as long as they suffice.

    A new one costs about n iterations.

    Attributes
    ----------
    age
        The updates since it was differenced.
    """

    def __init__(self, matrix: Array, x: Array, g: Array) -> None:
        self.matrix, self._x, self._g, self.age = matrix, x, g, 0
        self._allowance = _ALLOWANCE * (x.size - 1)

    @quiet
    def matters(self, error: Array, g: Array) -> bool:
        """Whether this error in the gradient would change Newton's step noticeably."""
        return norm((self._whitening * error).ravel()) > _NOTICEABLE * norm(
            self._whitening @ g
        )

    @lazy
    def _whitening(self) -> Array:
        """W with WᵀW = |H|⁻¹, for H as it stood when this was first asked."""
        root = np.sqrt(np.abs(self.matrix.diagonal()))
        root[root == 0] = np.inf
        values, vectors = np.linalg.eigh(
            np.nan_to_num(self.matrix / root / root[:, None])
        )
        return np.asarray(vectors.T / root / np.sqrt(np.abs(values) + 1e-12)[:, None])

    @property
    def hopeful(self) -> bool:
        """Whether it is likely to serve for the next iterate too."""
        return self._allowance > 0.1

    def bear(self, loss: float) -> bool:
        """Count a share of an iteration as lost; say whether to go on regardless."""
        self._allowance -= loss
        return self._allowance > 0

    @quiet
    def follow(self, x: Array, g: Array) -> bool:
        """Move to x, unless a new Hessian is the better buy."""
        H, step, change = self.matrix, x - self._x, g - self._g
        if not step.any():
            self._g = g
            return True
        image = H @ step
        root = np.sqrt(np.abs(H.diagonal()))
        root[root == 0] = np.inf
        miss = change - image
        # What the model missed of the gradient's change is progress that was lost.
        if not self.bear(min(norm(miss / root) / (norm(change / root) or 1.0), 1.0)):
            return False
        rise, expected = dot(change, step), dot(image, step)
        length = norm(np.where(root < np.inf, step * root, 0.0))
        if rise > 0 and expected > 0 and factorize(H):  # BFGS keeps it definite
            H = H + np.outer(change, change / rise) - np.outer(image, image / expected)
        elif abs(dot(miss, step)) > 1e-3 * norm(miss / root) * length:  # SR1
            H = H + np.outer(miss, miss / dot(miss, step))
        elif miss.any():
            return False
        self.matrix, self._x, self._g = np.asfortranarray(0.5 * (H + H.T)), x, g
        self.age += 1
        return bool(np.isfinite(H).all())
