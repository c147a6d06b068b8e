"""Subproblems whose optimum is known from an eigendecomposition."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator

from .functions import laplacian

CASES = ["easy", "nearly hard", "hard", "ill"]
CUTEST = Path(__file__).parents[2] / "tests" / "data" / "cutest_subproblems.npz"


class Quadratic(NamedTuple):
    H: Any
    g: np.ndarray
    radius: float
    optimum: float
    sphere: bool = False

    def error(self, x):
        """The relative error in q, after pulling an infeasible x back."""
        length = np.linalg.norm(x)
        if self.sphere or length > self.radius:
            x = x * (self.radius / length)
        return abs((0.5 * x @ (self.H @ x) + self.g @ x) / self.optimum - 1)


@lru_cache(1)
def dense(n, shift=0.0):
    """H = (A + Aᵀ)/√(2n) + shift·I, its spectrum, and the map from its eigenbasis."""
    A = np.random.default_rng(0).standard_normal((n, n))
    H = (A + A.T) / np.sqrt(2 * n) + shift * np.eye(n)
    values, vectors = np.linalg.eigh(H)
    return H, values, vectors.__matmul__


def drifting(n):
    """Ten matrices like `dense`, each of which differs from the last by 1%."""
    rng, H = np.random.default_rng(2), dense(n)[0]
    for _ in range(10):
        A = rng.standard_normal((n, n))
        H = H + 0.01 * (A + A.T) / np.sqrt(2 * n)
        values, vectors = np.linalg.eigh(H)
        yield H, values, vectors.__matmul__


def shifted_laplacian(n):
    """The five-point Laplacian minus 2I, which the sine transform diagonalises."""
    side = round(n**0.5)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    H = sparse.csr_array(laplacian(side) - 2 * sparse.eye_array(side * side))
    values = (line[:, None] + line - 2).ravel()
    return H, values, lambda c: fft.dstn(c.reshape(side, -1), 1, norm="ortho").ravel()


def filtered(n):
    """A matrix-free filter in the cosine basis, with λ₁ set a little apart."""
    values = np.r_[-1.05, np.linspace(-1, 3, n - 1)]

    def back(c):
        return fft.idct(c, norm="ortho")

    H = LinearOperator(
        (n, n), lambda v: back(values * fft.dct(v, norm="ortho")), dtype=float
    )
    return H, values, back


def graded(n):
    """A dense matrix of condition 1e12."""
    values = np.logspace(-12, 0, n)
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    H = (vectors * values) @ vectors.T
    return (H + H.T) / 2, values, vectors.__matmul__


def build(spectral, case, sphere=False, radius=1.0):
    """A subproblem with ‖g‖ = 1. Outside the easy case the radius follows from g."""
    H, values, from_eigenbasis = spectral
    c = np.random.default_rng(1).standard_normal(values.size)
    c[0] *= case == "easy"
    c /= np.linalg.norm(c)
    if case != "easy":
        radius = np.linalg.norm(c[1:] / (values[1:] - values[0]))
        radius *= 1 if case == "ill" else 2
        c[0] = 1e-6 if case == "nearly hard" else 0
    optimum = _optimum(values, c, radius, sphere)
    return Quadratic(H, from_eigenbasis(c), radius, optimum, sphere)


def _optimum(values, c, radius, sphere):
    base = values[0] if sphere else min(values[0], 0)
    gaps, c = (values - base)[c != 0], c[c != 0]

    def excess(log_margin):
        return np.log(np.linalg.norm(c / (gaps + np.exp(log_margin))) / radius)

    margin = np.exp(brentq(excess, -200, 50)) if excess(-200) > 0 else 0.0
    return -0.5 * (c @ (c / (gaps + margin)) + (margin - base) * radius**2)


def cutest():
    """H and g at the starting points of 87 CUTEst problems."""
    data = np.load(CUTEST)
    for name in sorted({key.split(".")[0] for key in data}):
        g = data[f"{name}.g"]
        parts = tuple(data[f"{name}.{part}"] for part in ("data", "indices", "indptr"))
        H = sparse.csr_array(parts, shape=(g.size, g.size))
        yield Quadratic(
            H, g, float(data[f"{name}.radius"]), float(data[f"{name}.optimum"])
        )
