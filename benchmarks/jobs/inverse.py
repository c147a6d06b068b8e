"""Adjoint gradients through an inner solver, whose tolerance is their noise."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import cg, spsolve

from .job import Job, grid_differences


class Darcy(Job):
    """The log permeability of each cell, from noisy pressures in every third."""

    noise = "conjugate gradients"
    WEIGHT, DEVIATION = 1.0, 0.02

    def __init__(self, seed=0, size=16, rtol=1e-8):
        rng, n, self.rtol = np.random.default_rng(seed), size * size, rtol
        line = sparse.eye_array(size + 1, size) - sparse.eye_array(size + 1, size, k=-1)
        eye = sparse.eye_array(size)
        self.D = sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)], "csr")
        self.mean = sparse.csr_array(abs(self.D) / abs(self.D).sum(axis=1)[:, None])
        jumps = sparse.vstack(grid_differences(size), "csr")
        self.prior = self.WEIGHT * (jumps.T @ jumps + 0.05 * sparse.eye_array(n))
        self.source, self.seen = np.full(n, 20 / n), rng.random(n) < 1 / 3
        truth = gaussian_filter(rng.standard_normal((size, size)), size / 8).ravel()
        pressure = spsolve(self._system(truth / truth.std())[1], self.source)
        self.data = pressure + self.DEVIATION * rng.standard_normal(n)
        self.x0 = np.zeros(n)

    def _system(self, x):
        conductance = np.exp(np.clip(self.mean @ x, -30, 30))
        return conductance, sparse.csr_array((self.D.T * conductance) @ self.D)

    def _misfit(self, x, solve):
        conductance, A = self._system(x)
        pressure = solve(A, self.source)
        residual = self.seen * (pressure - self.data) / self.DEVIATION
        adjoint, pull = solve(A, residual / self.DEVIATION), self.prior @ x
        flows = conductance * (self.D @ pressure) * (self.D @ adjoint)
        return 0.5 * (residual @ residual + x @ pull), pull - self.mean.T @ flows

    def exact(self, x):
        return self._misfit(x, spsolve)

    def __call__(self, x):
        return self._misfit(x, lambda A, b: cg(A, b, rtol=self.rtol)[0])


class Reactor(Job):
    """The feed that makes an oscillating reaction follow a set course, as a sum of
    bumps. State and costate come from an adaptive integrator.
    """

    noise = "adaptive integrator"
    END, WEIGHT = 6.0, 0.05

    def __init__(self, seed=0, size=100, rtol=1e-7):
        self.centres, self.rtol = np.linspace(0, self.END, size), rtol
        self.start = np.random.default_rng(seed).uniform(1.0, 2.0, 2)
        self.x0 = np.zeros(size)

    def _bumps(self, t):
        return np.exp(-(((t - self.centres) / 0.3) ** 2))

    def _cost(self, x, **tolerances):
        def miss(t, a):
            return a - 1 - 0.3 * np.sin(2 * t)

        def forwards(t, state):
            a, b, _ = state
            rate = a * a * b - 2.5 * a
            return [1 - a + rate + self._bumps(t) @ x, -rate, 0.5 * miss(t, a) ** 2]

        span = [0, self.END]
        path = solve_ivp(
            forwards, span, [*self.start, 0], dense_output=True, **tolerances
        )

        def backwards(t, state):
            (a, b, _), (p, q) = path.sol(t), state[:2]
            rates = [p - miss(t, a) - (p - q) * (2 * a * b - 2.5), -(p - q) * a * a]
            return np.append(rates, -p * self._bumps(t))

        costate = solve_ivp(backwards, span[::-1], np.zeros(x.size + 2), **tolerances)
        f = path.y[2, -1] + 0.5 * self.WEIGHT * x @ x
        return f, costate.y[2:, -1] + self.WEIGHT * x

    def exact(self, x):
        return self._cost(x, method="DOP853", rtol=1e-13, atol=1e-15)

    def __call__(self, x):
        return self._cost(x, rtol=self.rtol, atol=1e-2 * self.rtol)
