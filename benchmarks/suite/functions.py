"""Vectorised functions of the kinds that people minimise, with exact derivatives.

Each builder takes a size and returns an object with `x0`, `fun`, `jac` and `hessp`.
What products at one point have in common is computed once, as a careful user would.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.special import expit


class Function:
    """Subclasses define `fun`, `jac`, and `linearize`, which returns p ↦ H(x)p."""

    _x = None

    def hessp(self, x, p):
        if self._x is None or x.tobytes() != self._x:
            self._x, self._product = x.tobytes(), self.linearize(x.copy())
        return self._product(p)

    def hess(self, x):
        H = np.array([self.hessp(x, unit) for unit in np.eye(x.size)])
        return (H + H.T) / 2


def laplacian(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


class Rosenbrock:
    """The chained Rosenbrock function, as SciPy ships it."""

    fun, jac = staticmethod(rosen), staticmethod(rosen_der)
    hess, hessp = staticmethod(rosen_hess), staticmethod(rosen_hess_prod)

    def __init__(self, n, seed=0):
        noise = 0.01 * np.random.default_rng(seed).standard_normal(n)
        self.x0 = np.resize([-1.2, 1.0], n) + noise


class DoubleWell(Function):
    """The Ginzburg-Landau energy on a square grid, from small noise."""

    def __init__(self, n, seed=0):
        self.L = 4.0 * laplacian(max(2, round(n**0.5)))
        self.x0 = 0.1 * np.random.default_rng(seed).standard_normal(self.L.shape[0])

    def fun(self, x):
        return 0.5 * x @ (self.L @ x) + 0.25 * np.sum((x * x - 1) ** 2)

    def jac(self, x):
        return self.L @ x + x * (x * x - 1)

    def linearize(self, x):
        well = 3 * x * x - 1
        return lambda p: self.L @ p + well * p

    def hess(self, x):
        return self.L.toarray() + np.diag(3 * x * x - 1)


class RowSum(Function):
    """Σ φ(aᵢᵀx) + ½·ridge·‖x‖², where `loss` gives φ, φ′ and φ″."""

    ridge = 0.0

    def fun(self, x):
        return np.mean(self.loss(self.A @ x, 0)) + 0.5 * self.ridge * x @ x

    def jac(self, x):
        return self.loss(self.A @ x, 1) @ self.A / len(self.A) + self.ridge * x

    def linearize(self, x):
        weights = self.loss(self.A @ x, 2) / len(self.A)
        return lambda p: (weights * (self.A @ p)) @ self.A + self.ridge * p

    def hess(self, x):
        weights = self.loss(self.A @ x, 2) / len(self.A)
        return (self.A.T * weights) @ self.A + self.ridge * np.eye(x.size)


class PhaseRetrieval(RowSum):
    """Recover a signal from 6n squared measurements."""

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        self.A = rng.standard_normal((6 * n, n))
        self.b = (self.A @ rng.standard_normal(n) / np.sqrt(n)) ** 2
        self.x0 = rng.standard_normal(n) / np.sqrt(n)

    def loss(self, t, order):
        misfit = t * t - self.b
        return (misfit**2 / 4, misfit * t, misfit + 2 * t * t)[order]


class Logistic(RowSum):
    """Logistic regression on features whose scales span three decades."""

    ridge = 1e-4

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((10 * n, n))
        score = 3 * A @ rng.standard_normal(n) / np.sqrt(n)
        labels = np.where(rng.random(len(A)) < expit(score), 1.0, -1.0)
        self.A = labels[:, None] * A * np.logspace(-1, 2, n)
        self.x0 = np.zeros(n)

    def loss(self, t, order):
        if order == 0:
            return np.logaddexp(0, -t)
        return -expit(-t) if order == 1 else expit(t) * expit(-t)


class LowRank(Function):
    """¼‖UUᵀ − A‖² over rank-5 factors, from near zero. Its minima are not isolated."""

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        self.rank = 5 if n >= 50 else 2
        rows = n // self.rank
        factor = rng.standard_normal((rows, self.rank)) / np.sqrt(rows)
        noise = 0.02 * rng.standard_normal((rows, rows)) / np.sqrt(rows)
        self.A = factor * np.logspace(1, -0.5, self.rank) @ factor.T + noise + noise.T
        self.x0 = 1e-3 * rng.standard_normal(rows * self.rank)

    def fun(self, x):
        U = x.reshape(-1, self.rank)
        return 0.25 * np.sum((U @ U.T - self.A) ** 2)

    def jac(self, x):
        U = x.reshape(-1, self.rank)
        return (U @ (U.T @ U) - self.A @ U).ravel()

    def linearize(self, x):
        U = x.reshape(-1, self.rank)
        gram = U.T @ U

        def product(p):
            P = p.reshape(U.shape)
            cross = U.T @ P
            return (P @ gram + U @ (cross + cross.T) - self.A @ P).ravel()

        return product


class Network(Function):
    """Regression by one tanh layer on ten inputs, with weight decay."""

    decay = 1e-3

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        inputs = min(10, n // 2 - 1)
        self.width = n // (inputs + 1)
        self.X = rng.standard_normal((500, inputs))
        self.t = np.sin(self.X[:, 0]) + self.X[:, -1] * np.tanh(self.X.sum(axis=1))
        self.x0 = 0.3 * rng.standard_normal(self.width * (inputs + 1))

    def split(self, x):
        return x[self.width :].reshape(-1, self.width), x[: self.width]

    def forward(self, x):
        W, v = self.split(x)
        hidden = np.tanh(self.X @ W)
        return v, hidden, (hidden @ v - self.t) / len(self.t)

    def fun(self, x):
        error = self.forward(x)[2]
        return 0.5 * len(error) * error @ error + 0.5 * self.decay * x @ x

    def jac(self, x):
        v, hidden, error = self.forward(x)
        inner = self.X.T @ (np.outer(error, v) * (1 - hidden**2))
        return np.concatenate([error @ hidden, inner.ravel()]) + self.decay * x

    def linearize(self, x):
        v, hidden, error = self.forward(x)
        slope = 1 - hidden**2
        bend = -2 * np.outer(error, v) * hidden

        def product(p):
            dW, dv = self.split(p)
            dh = slope * (self.X @ dW)
            de = (dh @ v + hidden @ dv) / len(error)
            back = (np.outer(de, v) + np.outer(error, dv)) * slope + bend * dh
            parts = [de @ hidden + error @ dh, (self.X.T @ back).ravel()]
            return np.concatenate(parts) + self.decay * p

        return product


class Cluster(Function):
    """Lennard-Jones atoms, from a shaken cubic lattice. Rigid motions are free."""

    def __init__(self, n, seed=0):
        atoms = n // 3
        side = int(np.ceil(atoms ** (1 / 3)))
        lattice = 1.1 * np.indices((side,) * 3).reshape(3, -1).T[:atoms].ravel()
        self.x0 = lattice + 0.03 * np.random.default_rng(seed).standard_normal(
            3 * atoms
        )

    def pairs(self, x):
        """Positions, inverse squared distances, and their cubes."""
        X = x.reshape(-1, 3)
        squares = np.sum((X[:, None] - X) ** 2, axis=2)
        np.fill_diagonal(squares, np.inf)
        return X, 1 / squares, 1 / (squares * squares * squares)

    def fun(self, x):
        cube = self.pairs(x)[2]
        return 2 * np.sum(cube * (cube - 1))

    def jac(self, x):
        X, inverse, cube = self.pairs(x)
        pull = 24 * inverse * cube * (1 - 2 * cube)
        return (pull.sum(axis=1)[:, None] * X - pull @ X).ravel()

    def linearize(self, x):
        X, inverse, cube = self.pairs(x)
        pull = 24 * inverse * cube * (1 - 2 * cube)
        bend = 96 * inverse * inverse * cube * (7 * cube - 2)
        total = pull.sum(axis=1)[:, None]

        def product(p):
            P = p.reshape(-1, 3)
            cross = X @ P.T
            own = np.diag(cross)
            weight = bend * (own[:, None] + own - cross - cross.T)
            radial = weight.sum(axis=1)[:, None] * X - weight @ X
            return (total * P - pull @ P + radial).ravel()

        return product


class ManyMinima(Function):
    """Σ tᵢ² + 4 cos tᵢ, with t = Ax and three entries in each row of A."""

    def __init__(self, n, seed=0):
        rng = np.random.default_rng(seed)
        columns = np.column_stack([np.arange(n), rng.integers(n, size=(n, 2))])
        entries = (np.tile([1.0, 0.5, 0.5], n), columns.ravel(), 3 * np.arange(n + 1))
        self.A = sparse.csr_array(entries, shape=(n, n))
        self.At = sparse.csr_array(self.A.T)
        self.x0 = 3 * rng.standard_normal(n)

    def fun(self, x):
        t = self.A @ x
        return t @ t + 4 * np.sum(np.cos(t))

    def jac(self, x):
        t = self.A @ x
        return self.At @ (2 * t - 4 * np.sin(t))

    def linearize(self, x):
        weights = 2 - 4 * np.cos(self.A @ x)
        return lambda p: self.At @ (weights * (self.A @ p))


# The size at which each is run with `hessp`.
FUNCTIONS = {
    "rosenbrock": (Rosenbrock, 200),
    "double_well": (DoubleWell, 10_000),
    "phase_retrieval": (PhaseRetrieval, 400),
    "low_rank": (LowRank, 2_500),
    "logistic": (Logistic, 200),
    "network": (Network, 220),
    "cluster": (Cluster, 300),
    "many_minima": (ManyMinima, 2_000),
}


def trapped(name, n, seed=0):
    """A start whose symmetry the gradient keeps, so that only y can see a way down."""
    function = FUNCTIONS[name][0](n, seed)
    if name == "low_rank":  # all columns but one are zero
        function.x0.reshape(-1, function.rank)[:, 1:] = 0
    elif name == "network":  # all units but two are switched off
        W, v = function.split(function.x0)
        W[:, 2:], v[2:] = 0, 0
    elif name == "cluster":  # the atoms lie in a plane
        atoms = function.x0.reshape(-1, 3)
        side = int(np.ceil(len(atoms) ** 0.5))
        atoms[:, :2] = 1.1 * np.indices((side, side)).reshape(2, -1).T[: len(atoms)]
        atoms[:, :2] += 0.03 * np.random.default_rng(seed).standard_normal(
            (len(atoms), 2)
        )
        atoms[:, 2] = 0
    return function


TRAPPED = ("low_rank", "network", "cluster")
