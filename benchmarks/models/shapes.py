"""Shapes and packings.

All but the circles follow the COPS set of Dolan, Moré and Munson.
"""

import casadi as ca
import numpy as np

from .control import collocate, grid, integral


def pairs(count):
    return (each.tolist() for each in np.triu_indices(count, 1))


def polygon(m, n):
    """The largest polygon of diameter 1, in polar coordinates about its last vertex."""
    t = np.arange(1, n // 2 + 1) / (n // 2)
    radius = m.variables(4 * t * (1 - t), 0, 1, last=0)
    angle = m.variables(np.pi * t, 0, np.pi, last=np.pi)
    i, j = pairs(t.size)
    cross = 2 * radius[i] * radius[j] * ca.cos(angle[i] - angle[j])
    m.at_most(radius[i] ** 2 + radius[j] ** 2 - cross, 1)
    m.at_least(ca.diff(angle), 0)
    return -ca.sum1(radius[1:] * radius[:-1] * ca.sin(ca.diff(angle))) / 2


def circles(m, n):
    """The largest equal circles in a unit square, as points that are far apart."""
    count = n // 2
    side = int(np.ceil(np.sqrt(count)))
    x, y = (
        m.variables((cell + m.rng.uniform(0.3, 0.7, count)) / side, 0, 1)
        for cell in np.divmod(np.arange(count), side)
    )
    squared = m.variables(0.25 / count, 0)
    i, j = pairs(count)
    m.at_least((x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 - squared, 0)
    return -count * squared


def cam(m, n):
    """The convex cam of bounded slope that opens a valve the most."""
    step = 2 * np.pi / (5 * (n + 1))
    radius = m.variables(np.full(n, 1.5), 1, 2)
    r = ca.vertcat(1, 1, radius, 2, radius[-1])
    before, here, after = r[:-2], r[1:-1], r[2:]
    bend = 2 * before * after * np.cos(step) - here * (before + after)
    m.at_most(bend / step, 0)
    m.between(-1.5, ca.diff(r[1:-1]) / step, 1.5)
    return -np.pi * ca.sum1(radius) / n


def chain(m, n):
    """A chain of length 4 that hangs between heights 1 and 3."""
    t = grid(n, 2)
    height = m.variables(8 * t * (t / 2 - 0.25) + 1, first=1, last=3)
    slope = m.variables(8 * (t - 0.25))
    collocate(m, 1, [height], [slope])
    arc = ca.sqrt(1 + slope**2)
    m.equal(integral(1, arc), 4)
    return integral(1, height * arc)


def electrons(m, n):
    """Thomson's problem: charges on a sphere, with the least potential."""
    points = m.rng.standard_normal((3, n // 3))
    axes = [m.variables(each) for each in points / np.linalg.norm(points, axis=0)]
    m.equal(sum(axis**2 for axis in axes), 1)
    i, j = pairs(n // 3)
    return ca.sum1(1 / ca.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in axes)))
