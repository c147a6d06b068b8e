"""Families of models, each a function of a random generator and a wanted size n.

Every gradient is analytic in x, so that a complex step gives exact Hessians.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import hilbert
from scipy.optimize import rosen
from scipy.special import expit


@dataclass(frozen=True)
class Model:
    fun: Callable
    grad: Callable
    centre: np.ndarray  # Starts and bounds are drawn around it.
    size: np.ndarray | float = 1.0  # The natural size of each variable.
    scale: float = 1.0  # The natural size of f near a minimum.
    convex: bool = False  # Convex, and the minimum is attained.
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    habit: np.ndarray | None = None  # A start that people choose, such as 0.
    simulated: Callable | None = None  # f through an ODE solver.

    def hessp(self, x, p):
        step = 1e-40 / (abs(p).max() or 1.0)
        return self.grad(x + 1j * step * p).imag / step

    def hess(self, x):
        H = np.array([self.hessp(x, p) for p in np.eye(x.size)])
        return (H + H.T) / 2


def softmax(z):
    e = np.exp(z - z.real.max(axis=-1, keepdims=True))
    return e / e.sum(axis=-1, keepdims=True)


def sigmoid(z):
    s = expit(z.real)
    return s + 1j * z.imag * s * expit(-z.real) if np.iscomplexobj(z) else s


def curve_fit(rng, curve, truth, solver=None, **traits):
    """Least squares for `curve(x)`, which gives values and a row for each variable."""
    clean = curve(truth)[0]
    sigma = clean.std() * rng.choice([0.003, 0.03, 0.1])
    y = clean + sigma * rng.standard_normal(clean.size)

    def grad(x):
        values, rows = curve(x)
        return 2 * np.asarray(rows) @ (values - y)

    if solver:
        traits["simulated"] = lambda x: ((solver(x) - y) ** 2).sum()
    traits = {"size": abs(truth), "scale": y.size * sigma**2} | traits
    return Model(lambda x: ((curve(x)[0] - y) ** 2).sum(), grad, truth, **traits)


def peaks(rng, n):
    k, t = rng.integers(1, 4), np.linspace(0, 10, 60)
    places = 10 * (np.arange(k) + rng.uniform(0.3, 0.7, k)) / k
    truth = np.r_[rng.uniform(1, 5, k), places, rng.uniform(0.4, 1, k)]

    def curve(x):
        height, place, width = x.reshape(3, k, 1)
        z = (t - place) / width
        e = np.exp(-z * z / 2)
        slope = height * e * z / width
        return (height * e).sum(0), np.vstack([e, slope, slope * z])

    return curve_fit(rng, curve, truth, size=np.repeat([3, 2, 0.7], k))


def exponentials(rng, n, positive=False):
    k, t = rng.integers(1, 3 if positive else 4), np.linspace(0, 8, 40)
    rates = rng.uniform(0.3, 0.8) * 3.0 ** np.arange(k)
    truth = np.r_[rng.uniform(1, 5, k), rates, rng.uniform(0.3, 2)]

    def curve(x):
        height, rate = x[:-1].reshape(2, k, 1)
        e = np.exp(-rate * t)
        return (height * e).sum(0) + x[-1], np.vstack([e, -t * height * e, t**0])

    traits = {"lower": 0.0, "habit": 0 * truth} if positive else {}
    return curve_fit(rng, curve, truth, **traits)


def rational(rng, n):
    t = np.linspace(0, 4, 30)

    def curve(x):
        d = 1 + x[2] * t + x[3] * t * t
        v = (x[0] + x[1] * t) / d
        return v, [1 / d, t / d, -v * t / d, -v * t * t / d]

    return curve_fit(rng, curve, rng.uniform(0.5, 2, 4) * [1, 4, 0.5, 1])


def michaelis_menten(rng, n):
    t = np.geomspace(0.02, 2, 12)

    def curve(x):
        share = t / (x[1] + t)
        return x[0] * share, [share, -x[0] * share / (x[1] + t)]

    return curve_fit(rng, curve, rng.uniform(0.5, 2, 2) * [200, 0.1], habit=np.ones(2))


def growth(rng, n):
    t = np.linspace(0, 20, 25)

    def curve(x):
        s = sigmoid(x[1] * (t - x[2]))
        slope = x[0] * s * (1 - s)
        return x[0] * s, [s, slope * (t - x[2]), -slope * x[1]]

    truth = rng.uniform(0.6, 1.4, 3) * [100, 0.6, 10]
    return curve_fit(rng, curve, truth, habit=np.ones(3))


def ode(rng, n):
    """An infusion with first-order elimination. The judge has its closed form."""
    t, rtol = np.linspace(0, 4, 12), rng.choice([1e-3, 1e-6])

    def curve(x):
        e = np.exp(-x[2] * t)
        filled = -np.expm1(-x[2] * t) / x[2]
        slope = x[1] * (t * e - filled) / x[2] - x[0] * t * e
        return x[0] * e + x[1] * filled, [e, filled, slope]

    def solver(x):
        if not (np.isfinite(x).all() and -20 < x[2] < 200):  # Too stiff to afford.
            return np.nan * t
        solution = solve_ivp(
            lambda _, y: x[1] - x[2] * y, (0, 4), x[:1], t_eval=t, rtol=rtol
        )
        return solution.y[0] if solution.success else np.nan * t

    return curve_fit(rng, curve, rng.uniform(0.6, 1.4, 3) * [10, 1, 1], solver)


def mixture(rng, n):
    """Two unit normals with a weight in [0, 1]. The habitual start is a saddle."""
    gap = rng.uniform(1, 3)
    y = rng.normal(np.repeat([-gap, gap], rng.integers(30, 70, 2)))[:, None]

    def logs(x):
        return -((y - x[1:]) ** 2) / 2

    def fun(x):
        return -np.logaddexp(*(logs(x) + np.log([x[0], 1 - x[0]])).T).sum()

    def grad(x):
        weights, e = np.array([x[0], 1 - x[0]]), softmax(logs(x))
        e /= (e @ weights)[:, None]
        return -np.r_[(e[:, 0] - e[:, 1]).sum(), (weights * e * (y - x[1:])).sum(0)]

    return Model(
        fun,
        grad,
        np.array([0.5, -gap, gap]),
        size=np.array([0.3, 2, 2]),
        lower=np.array([0, -np.inf, -np.inf]),
        upper=np.array([1, np.inf, np.inf]),
        habit=np.array([0.5, y.mean(), y.mean()]),
    )


def free_mixture(rng, n):
    """Normals in log weight, mean and log sigma, with one flat direction."""
    k = rng.integers(2, 4)
    means = 4.0 * np.arange(k) + rng.normal(size=k)
    y = rng.normal(np.repeat(means, 40))[:, None]

    def parts(x):
        weight, mean, spread = x.reshape(3, k)
        z = (y - mean) * np.exp(-spread)
        return weight - spread - z * z / 2, z, weight, spread

    def fun(x):
        logs, _, weight, _ = parts(x)
        total = np.logaddexp.reduce
        return y.size * total(weight) - total(logs, axis=1).sum()

    def grad(x):
        logs, z, weight, spread = parts(x)
        share = softmax(logs)
        rows = softmax(weight) - share, -share * z * np.exp(-spread), share * (1 - z**2)
        return np.hstack(rows).sum(0)

    centre = np.r_[np.zeros(k), means, np.zeros(k)]
    return Model(fun, grad, centre, np.repeat([1, 2, 0.5], k))


def normal(rng, n):
    sigma = 10 ** rng.uniform(-1, 1.5)
    y = rng.normal(sigma * rng.uniform(-5, 5), sigma, 40)

    def grad(x):
        z = (y - x[0]) / x[1]
        return np.array([-z.sum(), (1 - z * z).sum()]) / x[1]

    return Model(
        lambda x: (np.log(x[1]) + ((y - x[0]) / x[1]) ** 2 / 2).sum(),
        grad,
        np.array([y.mean(), sigma]),
        sigma,
        habit=np.array([0.0, 1.0]),
    )


def design(rng, n):
    """A matrix with an intercept, at times of raw covariates; and coefficients."""
    X = rng.standard_normal((20 + 3 * n, n))
    if rng.random() < 0.4:
        X = (X + rng.uniform(0, 3, n)) * 10 ** rng.uniform(0, 1.5, n)
    X[:, 0] = 1
    size = 1 / np.sqrt(n * (X * X).mean(0))
    return X, size * rng.standard_normal(n), size


def regression(rng, n, draw, loss, slope, convex=True):
    X, truth, size = design(rng, n)
    y = draw(rng, X @ truth)
    return Model(
        lambda x: loss(X @ x, y).sum(),
        lambda x: slope(X @ x, y) @ X,
        truth,
        size,
        convex=convex,
        habit=np.zeros(n),
    )


def outliers(rng, z):
    return z + 0.3 * rng.standard_t(2, z.size)


# Counts above 0, and shares inside (0, 1), ensure that the minimum is attained.
poisson = partial(
    regression,
    draw=lambda rng, z: 1 + rng.poisson(np.exp(z)),
    loss=lambda z, y: np.exp(z) - y * z,
    slope=lambda z, y: np.exp(z) - y,
)
logistic = partial(
    regression,
    draw=lambda rng, z: (1 + rng.binomial(8, expit(2 * z))) / 10,
    loss=lambda z, y: np.logaddexp(0, z) - y * z,
    slope=lambda z, y: sigmoid(z) - y,
)
pseudo_huber = partial(
    regression,
    draw=outliers,
    loss=lambda z, y: np.sqrt(1 + (z - y) ** 2) - 1,
    slope=lambda z, y: (z - y) / np.sqrt(1 + (z - y) ** 2),
)
cauchy = partial(
    regression,
    draw=outliers,
    loss=lambda z, y: np.log1p((z - y) ** 2),
    slope=lambda z, y: 2 * (z - y) / (1 + (z - y) ** 2),
    convex=False,
)


def multinomial(rng, n):
    """Three classes and no reference class, so there are flat directions."""
    X, _, size = design(rng, -(-n // 3))
    truth = size[:, None] * rng.standard_normal((size.size, 3))
    Y = (1 + rng.multinomial(7, softmax(X @ truth))) / 10

    def fun(x):
        Z = X @ x.reshape(-1, 3)
        return np.logaddexp.reduce(Z, axis=1).sum() - (Y * Z).sum()

    return Model(
        fun,
        lambda x: (X.T @ (softmax(X @ x.reshape(-1, 3)) - Y)).ravel(),
        truth.ravel(),
        np.repeat(size, 3),
        convex=True,
        habit=np.zeros(truth.size),
    )


def negative_binomial(rng, n):
    """Coefficients and a log dispersion, which drifts for binomial counts."""
    X, truth, size = design(rng, n - 1)
    z = X @ truth
    if rng.random() < 0.3:
        y = rng.binomial(12, expit(z))
    else:
        y = rng.negative_binomial(2, expit(np.log(2) - np.minimum(z, 3)))
    j = np.arange(y.max())
    above = (y[:, None] > j).sum(0)

    def fun(x):
        z, a = X @ x[:-1], np.exp(x[-1])
        rest = (y + 1 / a) @ np.logaddexp(0, z + x[-1])
        return rest - y @ z - above @ np.log1p(a * j)

    def grad(x):
        w, a = X @ x[:-1] + x[-1], np.exp(x[-1])
        pull = (y + 1 / a) * sigmoid(w)
        softplus = np.logaddexp(0, w.real)
        if np.iscomplexobj(w):
            softplus = softplus + 1j * w.imag * expit(w.real)
        last = pull.sum() - softplus.sum() / a - above @ (a * j / (1 + a * j))
        return np.r_[(pull - y) @ X, last]

    return Model(fun, grad, np.r_[truth, -0.7], np.r_[size, 1], habit=np.zeros(n))


def factorisation(rng, n, positive=False, spare=0):
    """A ≈ UVᵀ, with `spare` more columns than the rank of A."""
    rank = 1 if n < 20 else 2
    k = rank + spare
    rows = max(-(-n // k), 4)
    half = rows // 2
    W = rng.standard_normal((rows, k))
    W = abs(W) if positive else W
    A = W[:half, :rank] @ W[half:, :rank].T
    A += rng.choice([0, 0.05]) * rng.standard_normal(A.shape)

    def parts(x):
        U, V = x[: half * k].reshape(-1, k), x[half * k :].reshape(-1, k)
        return U, V, U @ V.T - A

    def grad(x):
        U, V, R = parts(x)
        return 2 * np.vstack([R @ V, R.T @ U]).ravel()

    return Model(
        lambda x: (parts(x)[2] ** 2).sum(),
        grad,
        W.ravel(),
        scale=0.01 * A.size,
        lower=0.0 if positive else -np.inf,
        habit=np.full(W.size, rng.choice([0.0, 1.0])),
    )


def penalty(rng, n):
    """A portfolio whose constraints are squared penalties."""
    B, returns = rng.standard_normal((2 * n, n)), rng.uniform(0, 1, n)
    C, weight = B.T @ B / (2 * n), 10.0 ** rng.integers(2, 8)

    def fun(w):
        excess = (w.sum() - 1) ** 2 + (np.minimum(w, 0) ** 2).sum()
        return w @ C @ w - returns @ w + weight * excess

    def grad(w):
        return 2 * C @ w - returns + 2 * weight * (w.sum() - 1 + w * (w.real < 0))

    even = np.full(n, 1 / n)
    return Model(fun, grad, even, 1 / n, convex=True, habit=even)


def quadratic(rng, n):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    H = Q * np.logspace(0, -rng.uniform(1, 8), n) @ Q.T
    H = hilbert(n) if rng.random() < 0.25 else (H + H.T) / 2
    truth = rng.normal(1, 1, n)
    b = H @ truth
    return Model(
        lambda x: x @ (H @ x / 2 - b),
        lambda x: H @ x - b,
        truth,
        convex=True,
        habit=np.zeros(n),
    )


def log_sum_exp(rng, n):
    A = rng.standard_normal((2 * n + 2, n)) * rng.choice([1, 5])
    A, b = A - A.mean(0), rng.standard_normal(len(A))
    return Model(
        lambda x: np.logaddexp.reduce(A @ x + b),
        lambda x: softmax(A @ x + b) @ A,
        np.zeros(n),
        convex=True,
    )


def shifted(rng, fun, grad, solution, habit, convex=False):
    """Move a classic, at times, in x and in f."""
    shift = rng.choice([0, 1, 10]) * rng.standard_normal(len(habit))
    offset = rng.choice([0, 0, 1, -100])
    return Model(
        lambda x: fun(x - shift) + offset,
        lambda x: grad(x - shift),
        solution + shift,
        convex=convex,
        habit=habit + shift,
    )


def rosenbrock(rng, n):
    def grad(x):
        gap = 200 * (x[1:] - x[:-1] ** 2)
        return np.append(2 * (x[:-1] * (1 - gap) - 1), 0) + np.append(0, gap)

    return shifted(rng, rosen, grad, 1, np.resize([-1.2, 1], n))


def wood(rng, n):
    def fun(x):
        a, b, c, d = x
        valleys = 100 * (b - a * a) ** 2 + 90 * (d - c * c) ** 2
        links = 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2
        return valleys + links + (1 - a) ** 2 + (1 - c) ** 2

    def grad(x):
        a, b, c, d = x
        u, v = 200 * (b - a * a), 180 * (d - c * c)
        s, t = 20 * (b + d - 2), 0.2 * (b - d)
        return np.array(
            [2 * (a - 1 - a * u), u + s + t, 2 * (c - 1 - c * v), v + s - t]
        )

    return shifted(rng, fun, grad, 1, np.array([-3.0, -1, -3, -1]))


def powell(rng, n):
    """Powell's singular function, in blocks of four."""
    M = np.array([[1, 10, 0, 0], [0, 0, 1, -1], [0, 1, -2, 0], [1, 0, 0, -1]])
    weights = np.array([1, 5, 1, 10])

    def parts(x):
        z = x.reshape(-1, 4) @ M.T
        return z, weights * np.hstack([z[:, :2], z[:, 2:] ** 3])

    return shifted(
        rng,
        lambda x: np.vdot(*parts(x)),
        lambda x: (parts(x)[1] * [2, 2, 4, 4] @ M).ravel(),
        0,
        np.tile([3.0, -1, 0, 1], -(-n // 4)),
        convex=True,
    )


FAMILIES = {
    "peaks": peaks,
    "exponentials": exponentials,
    "positive exponentials": partial(exponentials, positive=True),
    "rational": rational,
    "Michaelis-Menten": michaelis_menten,
    "growth": growth,
    "ODE": ode,
    "mixture": mixture,
    "free mixture": free_mixture,
    "normal": normal,
    "Poisson": poisson,
    "logistic": logistic,
    "pseudo-Huber": pseudo_huber,
    "Cauchy": cauchy,
    "multinomial": multinomial,
    "negative binomial": negative_binomial,
    "low rank": factorisation,
    "spare rank": partial(factorisation, spare=1),
    "NMF": partial(factorisation, positive=True),
    "spare NMF": partial(factorisation, positive=True, spare=1),
    "penalty": penalty,
    "quadratic": quadratic,
    "log-sum-exp": log_sum_exp,
    "Rosenbrock": rosenbrock,
    "Wood": wood,
    "Powell": powell,
}
