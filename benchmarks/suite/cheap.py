"""Functions of 2 to 10 variables that cost microseconds. Each has the minimum 0."""

import numpy as np
from scipy.linalg import toeplitz

POWERS = np.arange(1.0, 4.0)
BEALE = np.array([1.5, 2.25, 2.625])
TIMES = np.linspace(0, 4, 20)
DECAY = 2.5 * np.exp(-1.3 * TIMES) + 0.5
COUPLING = toeplitz(0.7 ** np.arange(8))
CENTRE = np.linspace(-1, 2, 10)


def rosenbrock(x):
    valley, miss = x[1:] - x[:-1] ** 2, 1 - x[:-1]
    return 100 * (valley @ valley) + miss @ miss


def rosenbrock_jac(x):
    valley, g = x[1:] - x[:-1] ** 2, np.zeros(x.size)
    g[:-1] = -400 * x[:-1] * valley - 2 * (1 - x[:-1])
    g[1:] += 200 * valley
    return g


def beale(x):
    misfit = BEALE - x[0] * (1 - x[1] ** POWERS)
    return misfit @ misfit


def beale_jac(x):
    factor = 1 - x[1] ** POWERS
    slopes = np.array([-factor, x[0] * POWERS * x[1] ** (POWERS - 1)])
    return 2 * slopes @ (BEALE - x[0] * factor)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def himmelblau_jac(x):
    a, b = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
    return np.array([4 * x[0] * a + 2 * b, 2 * a + 4 * x[1] * b])


def decay(x):
    misfit = x[0] * np.exp(-x[1] * TIMES) + x[2] - DECAY
    return misfit @ misfit


def decay_jac(x):
    shape = np.exp(-x[1] * TIMES)
    twice = 2 * (x[0] * shape + x[2] - DECAY)
    return np.array([twice @ shape, -x[0] * twice @ (TIMES * shape), twice.sum()])


def powell(x):
    a, b, c, d = x[0] + 10 * x[1], x[2] - x[3], x[1] - 2 * x[2], x[0] - x[3]
    return a**2 + 5 * b**2 + c**4 + 10 * d**4


def powell_jac(x):
    a, b = 2 * (x[0] + 10 * x[1]), 10 * (x[2] - x[3])
    c, d = 4 * (x[1] - 2 * x[2]) ** 3, 40 * (x[0] - x[3]) ** 3
    return np.array([a + d, 10 * a + c, b - 2 * c, -b - d])


def quadratic(x):
    return (x - 1) @ COUPLING @ (x - 1) / 2


def quadratic_jac(x):
    return COUPLING @ (x - 1)


def poisson(x):
    return np.sum(np.expm1(x - CENTRE) - (x - CENTRE))


def poisson_jac(x):
    return np.expm1(x - CENTRE)


# The function, its gradient and its start.
CHEAP = {
    "rosenbrock, 2": (rosenbrock, rosenbrock_jac, np.array([-1.2, 1.0])),
    "beale, 2": (beale, beale_jac, np.ones(2)),
    "himmelblau, 2": (himmelblau, himmelblau_jac, np.ones(2)),
    "decay, 3": (decay, decay_jac, np.array([1.0, 1.0, 0.0])),
    "powell, 4": (powell, powell_jac, np.array([3.0, -1.0, 0.0, 1.0])),
    "rosenbrock, 5": (rosenbrock, rosenbrock_jac, np.array([1.3, 0.7, 0.8, 1.9, 1.2])),
    "quadratic, 8": (quadratic, quadratic_jac, np.linspace(-2, 3, 8)),
    "poisson, 10": (poisson, poisson_jac, np.zeros(10)),
}
