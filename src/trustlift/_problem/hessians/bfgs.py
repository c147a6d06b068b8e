"""The damped BFGS matrix, in dense form (Nocedal and Wright, procedure 18.2)."""

import math

from ..._linalg.blas import add_outer, dot, norm
from ..._linalg.cholesky import even_scale, newton_step
from ..._linalg.operators import MatrixOperator
from ..._linalg.types import EPS, Array

DAMPING = 0.2  # no update leaves less than this share of the curvature along a step
_MIN_RESCALING, _MAX_STIFFENING = 0.3, 20.0  # by one step; empirical


class DenseBFGS(MatrixOperator):
    """It is updated in place, from a first `matrix` in column order."""

    matrix: Array

    def __init__(self, matrix: Array, eps: float = EPS) -> None:
        super().__init__(matrix, "the Hessian", eps)
        self._entries, self._scale = matrix.ravel("K"), even_scale(matrix)
        self.updated = False

    def newton_step(self, g: Array) -> Array | None:
        return newton_step(self.matrix, g, self._scale)

    def update(self, s: Array, y: Array, rescale: bool = False) -> bool:
        """Take in a step s and its change of gradient y. Say whether that went well.

        BFGS is slow to correct a matrix that is too large, so it may `rescale` first.
        """
        image, curvature = self._product(s), dot(s, y)
        if not (
            0 < (expected := dot(image, s)) < math.inf and abs(curvature) < math.inf
        ):
            return False
        share = curvature / expected if rescale and curvature > 0 else 1.0
        if self.updated:
            share = 1.0 if share > 1 else max(share, _MIN_RESCALING)
        self.updated = True
        if curvature < (least := DAMPING * share * expected):
            y, curvature = damped(s, y, share * image), least
        if not curvature > 0:
            return False
        add_outer(self.matrix, -share / expected, image, share)
        add_outer(self.matrix, 1 / curvature, y)
        return norm(self._entries) < math.inf

    def stiffen(self, s: Array, curvature: float) -> bool:
        """Raise sᵀBs towards `curvature`, which only shortens the step."""
        image = self._product(s)
        if not (self.updated and 1e-300 < (expected := dot(image, s)) < curvature):
            return False
        growth = min(curvature / expected, _MAX_STIFFENING) - 1
        add_outer(self.matrix, growth / expected, image)
        return True


def damped(s: Array, y: Array, Bs: Array) -> Array:
    """y, moved towards Bs until it shows a share of that curvature (Powell, 1978)."""
    expected = dot(s, Bs)
    weight = (1 - DAMPING) * expected / (expected - dot(s, y) or 1.0)
    return weight * y + (1 - weight) * Bs
