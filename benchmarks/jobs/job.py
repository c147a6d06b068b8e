"""What the jobs share."""

import numpy as np
from scipy import sparse


class Job:
    """Subclasses set `x0`, and define `exact(x)`, which returns f and its gradient.

    Some define `linearize(x)`, which returns p ↦ H(x)p.
    """

    bounds = None
    noise = ""  # its cause, if the job overrides `__call__` with an inexact form
    _linearized_at = None

    def __call__(self, x):
        return self.exact(x)

    def hessp(self, x, p):
        if (key := x.tobytes()) != self._linearized_at:
            self._linearized_at, self._product = key, self.linearize(x.copy())
        return self._product(p)


def grid_differences(side):
    """Forward differences across and down a square grid, with 0 at its far edges."""
    line = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side, side)).tolil()
    line[-1, -1] = 0.0
    eye = sparse.eye_array(side)
    return (
        sparse.csr_array(sparse.kron(eye, line)),
        sparse.csr_array(sparse.kron(line, eye)),
    )


class Area:
    """Σ √(δ² + |∇u|²) on a square grid: smoothed total variation, or a surface."""

    def __init__(self, side, delta):
        self.D, self.delta = sparse.vstack(grid_differences(side), "csr"), delta
        self.Dt = sparse.csr_array(self.D.T)

    def _slopes(self, u):
        slopes = (self.D @ u).reshape(2, -1)
        return slopes, np.sqrt(self.delta**2 + (slopes * slopes).sum(axis=0))

    def __call__(self, u):
        slopes, size = self._slopes(u)
        return size.sum(), self.Dt @ (slopes / size).ravel()

    def linearize(self, u):
        slopes, size = self._slopes(u)
        unit = slopes / size

        def product(p):
            change = (self.D @ p).reshape(2, -1)
            change -= unit * (unit * change).sum(axis=0)
            return self.Dt @ (change / size).ravel()

        return product
