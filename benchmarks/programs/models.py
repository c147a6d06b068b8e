"""Families of models, each a function of a random generator and a wanted size n.

All functions are analytic in x, so that complex steps give their derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from workload import models as fits


def complex_step(function, x):
    """The Jacobian of a function that returns a vector."""
    return np.array([function(x + 1e-40j * e).imag for e in np.eye(x.size)]).T * 1e40


@dataclass(frozen=True)
class Program:
    """Minimise `fun` with `least` ≤ `rows`(x) ≤ `most`, and within the bounds."""

    fun: Callable
    grad: Callable
    rows: Callable
    jacobian: Callable
    least: np.ndarray | float
    most: np.ndarray | float
    x0: np.ndarray
    size: np.ndarray | float = 1.0  # The natural size of each variable.
    scale: float = 1.0  # The natural size of f near a minimum.
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    saddle: np.ndarray | None = None  # A KKT point that is no minimum.

    def hess(self, x):
        H = complex_step(self.grad, x)
        return (H + H.T) / 2

    def curvature(self, x, v):
        H = complex_step(lambda z: v @ self.jacobian(z), x)
        return (H + H.T) / 2


def linear(A):
    return lambda x: A @ x, lambda x: A + 0 * x[0]


def covariance(rng, n):
    B = rng.standard_normal((2 * n, n))
    return B.T @ B / (2 * n)


def sphere(rng, n):
    """The least eigenvalue, at times from the second eigenvector."""
    A = rng.standard_normal((n, n))
    A = (A + A.T) / 2
    saddle = np.linalg.eigh(A)[1][:, 1]
    return Program(
        lambda x: x @ A @ x,
        lambda x: 2 * A @ x,
        lambda x: np.array([x @ x]),
        lambda x: 2 * x[None],
        1.0,
        1.0,
        saddle if rng.random() < 0.5 else rng.standard_normal(n) / n**0.5,
        n**-0.5,
        saddle=saddle,
    )


def wells(rng, n):
    """Double wells with a zero sum. The origin is a saddle."""
    d = rng.uniform(0.5, 2, n) * np.where(np.arange(n) < 2, -1, rng.choice([-1, 1], n))
    return Program(
        lambda x: d @ x**2 / 2 + np.sum(x**4) / 4,
        lambda x: d * x + x**3,
        *linear(np.ones((1, n))),
        0.0,
        0.0,
        rng.choice([0, 1]) * rng.standard_normal(n),
        saddle=np.zeros(n),
    )


def portfolio(rng, n):
    """The best return within a budget and a variance, without short sales."""
    C, returns, even = covariance(rng, n), rng.uniform(0, 1, n), np.full(n, 1 / n)
    return Program(
        lambda x: -returns @ x,
        lambda x: -returns + 0 * x,
        lambda x: np.array([x.sum(), x @ C @ x]),
        lambda x: np.array([x**0, 2 * C @ x]),
        np.array([1, -np.inf]),
        np.array([1, rng.uniform(1.05, 2) * even @ C @ even]),
        even,
        1 / n,
        lower=0.0,
    )


def entropy(rng, n):
    """The distribution of most entropy that has a given mean."""
    values = np.sort(rng.uniform(0, 1, n))
    wanted = np.array([1, values @ rng.dirichlet(np.full(n, 3))])
    return Program(
        lambda x: x @ np.log(x),
        lambda x: np.log(x) + 1,
        *linear(np.array([np.ones(n), values])),
        wanted,
        wanted,
        np.full(n, 1 / n),
        1 / n,
        lower=1e-9,
    )


def transport(rng, n):
    """A linear program with whole amounts, whose vertices are often degenerate."""
    k = max(round(n**0.5), 2)
    plan, costs = rng.integers(0, 3, (k, k)) + np.eye(k), rng.integers(1, 9, k * k)
    A = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))[1:]])
    return Program(
        lambda x: costs @ x,
        lambda x: costs + 0 * x,
        *linear(A),
        A @ plan.ravel(),
        A @ plan.ravel(),
        np.ones(k * k),
        lower=0.0,
    )


def balls(rng, n):
    """The nearest point that lies in three balls."""
    centres = rng.standard_normal((3, n)) / n**0.5
    weights, aim = 10 ** rng.uniform(-1, 1, n), 3 * rng.standard_normal(n)
    return Program(
        lambda x: weights @ (x - aim) ** 2,
        lambda x: 2 * weights * (x - aim),
        lambda x: ((x - centres) ** 2).sum(1),
        lambda x: 2 * (x - centres),
        -np.inf,
        (centres**2).sum(1) + rng.uniform(0.1, 1, 3),
        rng.standard_normal(n),
    )


def complementarity(rng, n):
    """Of each pair, one is 0. No feasible point has independent constraints."""
    k = min(max(n // 2, 1), 3)
    weights, aim = rng.uniform(0.5, 2, 2 * k), rng.uniform(0.5, 2, 2 * k)
    return Program(
        lambda x: weights @ (x - aim) ** 2,
        lambda x: 2 * weights * (x - aim),
        lambda x: np.concatenate([x, x[:k] * x[k:]]),
        lambda x: np.vstack(
            [np.eye(2 * k), np.hstack([np.diag(x[k:]), np.diag(x[:k])])]
        ),
        0.0,
        np.repeat([np.inf, 0], [2 * k, k]),
        rng.uniform(0, 1, 2 * k),
    )


def cart(rng, n):
    """Move against drag with the least force. The speeds at both ends are held at their
    bound of 0 by equalities.
    """
    k, drag = max(n // 2, 4), rng.uniform(0.2, 2)
    h, way = 1 / (k - 1), rng.uniform(0.5, 1.5)

    def rows(x):
        speed, force = x[:k], x[k:]
        rate = force - drag * speed**2
        steps = np.diff(speed) - h / 2 * (rate[1:] + rate[:-1])
        return np.concatenate([steps, speed[[0, -1]], [h * speed.sum() - way]])

    def jacobian(x):
        after, before, ends = np.eye(k)[1:], np.eye(k)[:-1], np.eye(k)[[0, -1]]
        mean = h / 2 * (after + before)
        of_speed = [after - before + 2 * drag * mean * x[:k], ends, np.full((1, k), h)]
        return np.hstack([np.vstack(of_speed), np.vstack([-mean, np.zeros((3, k))])])

    return Program(
        lambda x: h * x[k:] @ x[k:],
        lambda x: 2 * h * x * (np.arange(2 * k) >= k),
        rows,
        jacobian,
        0.0,
        0.0,
        np.ones(2 * k),
        lower=np.repeat([0, -np.inf], k),
    )


def restricted(family):
    """A fit of the unconstrained workload, kept out of a ball around its centre or on
    a plane beside it.
    """

    def draw(rng, n):
        model = family(rng, n)
        centre, size = model.centre, np.broadcast_to(model.size, model.centre.shape)
        normal = rng.standard_normal(size.size) / size / size.size**0.5
        x0 = centre + 0.2 * size * rng.standard_normal(size.size)
        if rng.random() < 0.5:
            rows, limits = linear(normal[None]), [normal @ centre + 0.1] * 2
        else:
            rows = (
                lambda x: np.array([np.mean(((x - centre) / size) ** 2)]),
                lambda x: 2 * (x - centre)[None] / size**2 / size.size,
            )
            limits = [0.1**2, np.inf]
        traits = size, model.scale, model.lower, model.upper
        x0 = np.clip(x0, model.lower, model.upper)
        return Program(model.fun, model.grad, *rows, *limits, x0, *traits)

    return draw


FAMILIES = {
    "sphere": sphere,
    "wells": wells,
    "portfolio": portfolio,
    "entropy": entropy,
    "transport": transport,
    "balls": balls,
    "complementarity": complementarity,
    "cart": cart,
    "peaks": restricted(fits.peaks),
    "growth": restricted(fits.growth),
    "logistic": restricted(fits.logistic),
    "Rosenbrock": restricted(fits.rosenbrock),
}
