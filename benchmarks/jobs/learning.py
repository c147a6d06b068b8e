"""Models that are fitted to data."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.special import expit

from .job import Job


class SinglePrecision(Job):
    """Computed in float32 and returned as float64, as wrappers of PyTorch often do."""

    noise = "float32 behind a cast"

    def __call__(self, x):
        f, gradient = self.exact(x.astype(np.float32))
        return float(f), gradient.astype(np.float64)


class Network(SinglePrecision):
    """Regression by a layer of `size` tanh units on four inputs, with weight decay."""

    DECAY = 1e-3

    def __init__(self, seed=0, size=20):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((300, 4))
        y = np.sin(X[:, 0]) + 0.5 * X[:, 1] * X[:, 2] + 0.1 * rng.standard_normal(300)
        self.X = np.column_stack([X, np.ones(300)]).astype(np.float32)
        self.y, self.size = y.astype(np.float32), size
        self.x0 = 0.5 * rng.standard_normal(6 * size + 1)

    def exact(self, x):
        W, v = x[: 5 * self.size].reshape(5, -1), x[5 * self.size : -1]
        hidden = np.tanh(self.X @ W)
        residual = hidden @ v + x[-1] - self.y
        share = residual / residual.size
        inner = self.X.T @ (np.outer(share, v) * (1 - hidden * hidden))
        gradient = np.concatenate([inner.ravel(), share @ hidden, [share.sum()]])
        f = 0.5 * (residual @ share + self.DECAY * (x @ x))
        return f, gradient + self.DECAY * x


class Embedding(SinglePrecision):
    """Points in the plane from the noisy distances of some pairs, by least stress."""

    def __init__(self, seed=0, size=1000):
        rng = np.random.default_rng(seed)
        truth = rng.random((size, 2))
        first = np.repeat(np.arange(size), 10)
        second = (first + rng.integers(1, size, first.size)) % size
        eye = sparse.eye_array(size, format="csr", dtype=np.float32)
        self.D = eye[first] - eye[second]
        self.Dt = sparse.csr_array(self.D.T)
        distances = np.linalg.norm(self.D @ truth, axis=1)
        distances *= np.exp(0.05 * rng.standard_normal(first.size))
        self.distances = distances.astype(np.float32)
        self.x0 = (truth + 0.2 * rng.standard_normal(truth.shape)).ravel()

    def _pairs(self, x):
        gaps = self.D @ x.reshape(-1, 2)
        return gaps, np.sqrt((gaps * gaps).sum(axis=1))

    def exact(self, x):
        gaps, lengths = self._pairs(x)
        miss = lengths - self.distances
        return 0.5 * miss @ miss, (self.Dt @ (gaps * (miss / lengths)[:, None])).ravel()

    def linearize(self, x):
        gaps, lengths = self._pairs(x)
        unit, share = gaps / lengths[:, None], (self.distances / lengths)[:, None]

        def product(p):
            moves = self.D @ p.reshape(-1, 2)
            across = moves - unit * (unit * moves).sum(axis=1, keepdims=True)
            return (self.Dt @ (moves - share * across)).ravel()

        return product


class Factorization(Job):
    """A noisy matrix as the product of two nonnegative ones, with a ridge penalty."""

    RANK, RIDGE = 8, 0.1

    def __init__(self, seed=0, size=300):
        rng, self.rows = np.random.default_rng(seed), size
        shape = size + size // 2, self.RANK
        W, H = np.split(rng.random(shape) * (rng.random(shape) < 0.5), [size])
        self.data = W @ H.T + 0.1 * rng.standard_normal((len(W), len(H)))
        self.bounds, self.x0 = Bounds(0.0, np.inf), 0.5 * rng.random(shape).ravel()

    def exact(self, x):
        W, H = np.split(x.reshape(-1, self.RANK), [self.rows])
        residual = W @ H.T - self.data
        gradient = np.vstack([residual @ H, residual.T @ W]).ravel() + self.RIDGE * x
        return 0.5 * (np.vdot(residual, residual) + self.RIDGE * x @ x), gradient


class TextClassifier(Job):
    """Logistic regression on bags of words that follow Zipf's law, with a ridge."""

    def __init__(self, seed=0, size=100_000):
        rng, documents, length = np.random.default_rng(seed), size // 5, 30
        frequency = 1 / np.arange(10, size + 10)
        words = rng.choice(size, documents * length, p=frequency / frequency.sum())
        entries = np.full(words.size, length**-0.5)
        rows = np.repeat(np.arange(documents), length)
        X = sparse.csr_array((entries, (rows, words)), (documents, size))
        labels = np.sign(
            X @ (3 * rng.standard_normal(size)) + rng.logistic(size=documents)
        )
        self.X = sparse.csr_array(X * labels[:, None])
        self.Xt, self.x0 = sparse.csr_array(self.X.T), np.zeros(size)

    def exact(self, x):
        margins = self.X @ x
        f = np.logaddexp(0, -margins).sum() + 0.05 * x @ x
        return f, 0.1 * x - self.Xt @ expit(-margins)

    def linearize(self, x):
        chance = expit(self.X @ x)
        weights = chance * (1 - chance)
        return lambda p: self.Xt @ (weights * (self.X @ p)) + 0.1 * p
