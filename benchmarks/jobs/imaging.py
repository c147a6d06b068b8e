"""Nonnegative images from indirect data."""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds

from .job import Area, Job, grid_differences


def phantom(side, rng):
    """A few discs on a black ground."""
    s, t = np.indices((side, side)) / side
    image = np.zeros((side, side))
    for a, b, radius, shade in rng.uniform(
        [0.2, 0.2, 0.05, 0.3], [0.8, 0.8, 0.2, 1], (5, 4)
    ):
        image[(s - a) ** 2 + (t - b) ** 2 < radius**2] = shade
    return image.ravel()


class Deblurring(Job):
    """A Gaussian blur is undone by least squares, with smoothed total variation."""

    WEIGHT = 2e-3

    def __init__(self, seed=0, size=64):
        rng, self.side = np.random.default_rng(seed), size
        self.data = self.blur(phantom(size, rng)) + 0.02 * rng.standard_normal(size**2)
        self.variation = Area(size, 1e-2)
        self.bounds, self.x0 = Bounds(0.0, np.inf), np.maximum(self.data, 0.0)

    def blur(self, x):
        return gaussian_filter(x.reshape(self.side, -1), 1.5, mode="wrap").ravel()

    def exact(self, x):
        residual, (variation, slope) = self.blur(x) - self.data, self.variation(x)
        f = 0.5 * residual @ residual + self.WEIGHT * variation
        return f, self.blur(residual) + self.WEIGHT * slope

    def linearize(self, x):
        product = self.variation.linearize(x)
        return lambda p: self.blur(self.blur(p)) + self.WEIGHT * product(p)


class Tomography(Job):
    """Emission tomography: Poisson counts along lines, with a log-cosh prior."""

    BACKGROUND, WEIGHT = 2.0, 0.3

    def __init__(self, seed=0, size=128):
        rng = np.random.default_rng(seed)
        s, t = np.indices((size, size)).reshape(2, -1) - size / 2
        angles = np.linspace(0, np.pi, size // 2, endpoint=False)[:, None]
        bins = np.floor(s * np.cos(angles) + t * np.sin(angles)).astype(int) + size
        lines = (bins + 2 * size * np.arange(angles.size)[:, None]).ravel()
        pixels = np.tile(np.arange(size * size), angles.size)
        self.A = sparse.csr_array((np.full(lines.size, 0.5), (lines, pixels)))
        self.counts = rng.poisson(self.A @ (5 * phantom(size, rng)) + self.BACKGROUND)
        self.D = sparse.vstack(grid_differences(size), "csr")
        self.bounds, self.x0 = Bounds(0.0, np.inf), np.ones(size * size)

    def exact(self, x):
        mean, jumps = self.A @ x + self.BACKGROUND, 3 * (self.D @ x)
        f = mean.sum() - self.counts @ np.log(mean)
        f += self.WEIGHT * np.logaddexp(jumps, -jumps).sum()
        prior = 3 * self.WEIGHT * (self.D.T @ np.tanh(jumps))
        return f, self.A.T @ (1 - self.counts / mean) + prior
