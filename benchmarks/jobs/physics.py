"""Energies of atoms, solids, a superconductor and a soap film."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.spatial.distance import pdist, squareform

from .job import Area, Job


class Cluster(Job):
    """Lennard-Jones atoms, shaken off a face-centred cubic lattice."""

    def __init__(self, seed=0, size=300):
        rng = np.random.default_rng(seed)
        sites = np.indices((15, 15, 15)).reshape(3, -1).T - 7
        sites = sites[sites.sum(axis=1) % 2 == 0] * 1.1 / 2**0.5
        distance = np.linalg.norm(sites - 0.2 * rng.random(3), axis=1)
        atoms = sites[np.argsort(distance)[:size]]
        self.x0 = (atoms + 0.05 * rng.standard_normal(atoms.shape)).ravel()

    def exact(self, x):
        atoms = x.reshape(-1, 3)
        inverse = 1 / pdist(atoms, "sqeuclidean")
        sixth = inverse**3
        pull = squareform((24 * sixth - 48 * sixth * sixth) * inverse)
        gradient = pull.sum(axis=1)[:, None] * atoms - pull @ atoms
        return 4 * np.sum(sixth * sixth - sixth), gradient.ravel()


class Cantilever(Job):
    """A neo-Hookean beam of linear triangles, clamped at one end, under its weight."""

    SHEAR, LAME = 1.0, 2.0

    def __init__(self, seed=0, size=60):
        rows, h = size // 5, 5 / size
        node = np.arange((size + 1) * (rows + 1)).reshape(size + 1, rows + 1)
        a, b, c, d = node[:-1, :-1], node[1:, :-1], node[:-1, 1:], node[1:, 1:]

        def slope(ahead, behind):
            eye = sparse.eye_array(node.size, format="csr")
            return (eye[np.ravel(ahead)] - eye[np.ravel(behind)])[:, rows + 1 :] / h

        self.D = sparse.vstack([slope([b, d], [a, c]), slope([c, d], [a, b])], "csr")
        self.Dt, self.area = sparse.csr_array(self.D.T), h * h / 2
        weight = 3e-3 * np.random.default_rng(seed).uniform(0.7, 1.3)
        self.load = np.tile([0.0, -weight * h * h], self.D.shape[1])
        self.x0 = np.zeros(self.load.size)

    def _spatial(self, u):
        """The gradient of a displacement, as [direction, triangle, component]."""
        return (self.D @ u.reshape(-1, 2)).reshape(2, -1, 2)

    def _nodal(self, stress):
        return self.area * (self.Dt @ stress.reshape(-1, 2)).ravel()

    @staticmethod
    def _cofactor(F):
        return F[::-1, :, ::-1] * np.array([[[1, -1]], [[-1, 1]]])

    def _deformation(self, x):
        F = self._spatial(x) + np.eye(2)[:, None]
        return F, F[0, :, 0] * F[1, :, 1] - F[0, :, 1] * F[1, :, 0]

    def exact(self, x):
        F, J = self._deformation(x)
        if J.min() <= 0:  # L-BFGS-B cannot recover from infinity
            return 1e3, np.zeros(x.size)
        log = np.log(J)
        energy = self.SHEAR * (0.5 * (F * F).sum(axis=(0, 2)) - 1 - log)
        energy += 0.5 * self.LAME * log * log
        pressure = ((self.LAME * log - self.SHEAR) / J)[:, None]
        stress = self.SHEAR * F + pressure * self._cofactor(F)
        return self.area * energy.sum() - self.load @ x, self._nodal(stress) - self.load

    def linearize(self, x):
        F, J = self._deformation(x)
        cofactor, pressure = self._cofactor(F), (self.LAME * np.log(J) - self.SHEAR) / J
        stiffness = self.LAME / J**2 - pressure / J

        def product(p):
            dF = self._spatial(p)
            swelling = stiffness * (cofactor * dF).sum(axis=(0, 2))
            stress = self.SHEAR * dF + pressure[:, None] * self._cofactor(dF)
            return self._nodal(stress + swelling[:, None] * cofactor)

        return product


class Superconductor(Job):
    """The Ginzburg-Landau energy of a square in a fixed field, which lets vortices in.

    Turning the phase everywhere changes nothing, so the Hessian is singular.
    """

    def __init__(self, seed=0, size=50):
        h, field = 12 / size, 0.3
        line = sparse.eye_array(size - 1, size), sparse.eye_array(size - 1, size, k=1)
        eye = sparse.eye_array(size)
        phase = sparse.diags_array(np.exp(-1j * field * h * h * np.arange(size)))
        D = sparse.vstack(
            [
                sparse.kron(line[1] - line[0], eye),
                sparse.kron(phase, line[1]) - sparse.kron(eye, line[0]),
            ]
        )
        self.L, self.cell = sparse.csr_array(D.conj().T @ D), h * h
        self.x0 = 0.1 * np.random.default_rng(seed).standard_normal(2 * size * size)

    def exact(self, x):
        psi = np.ascontiguousarray(x).view(complex)
        kinetic, excess = self.L @ psi, np.abs(psi) ** 2 - 1
        f = 0.5 * np.vdot(psi, kinetic).real + 0.25 * self.cell * excess @ excess
        return f, (kinetic + self.cell * excess * psi).view(float)

    def linearize(self, x):
        psi = x.view(complex)
        own, mirrored = self.cell * (2 * np.abs(psi) ** 2 - 1), self.cell * psi * psi

        def product(p):
            z = np.ascontiguousarray(p).view(complex)
            return (self.L @ z + own * z + mirrored * z.conj()).view(float)

        return product


class Film(Job):
    """A surface of least area on a wavy frame, stretched over a dome."""

    def __init__(self, seed=0, size=100):
        rng = np.random.default_rng(seed)
        s, t = np.indices((size + 2, size + 2)).reshape(2, -1) / (size + 1)
        self.h = 1 / (size + 1)
        self.inner = np.flatnonzero((s * (1 - s) * t * (1 - t)) > 0)
        self.frame = 0.2 * np.sin(6 * s + 6 * rng.random()) * np.cos(4 * t)
        self.area = Area(size + 2, self.h)
        a, b = rng.uniform(0.4, 0.6, 2)
        dome = (0.3 - 4 * ((s - a) ** 2 + (t - b) ** 2))[self.inner]
        self.bounds, self.x0 = Bounds(dome, np.inf), np.maximum(dome, 0.0)

    def _whole(self, x, frame):
        frame = frame.copy()
        frame[self.inner] = x
        return frame

    def exact(self, x):
        f, gradient = self.area(self._whole(x, self.frame))
        return self.h * f, self.h * gradient[self.inner]

    def linearize(self, x):
        product, zero = self.area.linearize(self._whole(x, self.frame)), 0 * self.frame
        return lambda p: self.h * product(self._whole(p, zero))[self.inner]
