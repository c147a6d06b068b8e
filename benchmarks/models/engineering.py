"""Power flow, sizing, chemical equilibrium and control of PDEs, on made-up data."""

import casadi as ca
import numpy as np
from scipy import sparse


def matrix(A):
    return ca.DM(sparse.csc_matrix(A))


def summing(targets, count):
    """The matrix that adds each entry of a vector to its target."""
    entries = np.ones(len(targets)), (targets, np.arange(len(targets)))
    return matrix(sparse.coo_array(entries, (count, len(targets))))


def heating(m, n):
    """Distributed control of -Δy + y³ = u on a square, with a ceiling on the state."""
    side = round(np.sqrt(n / 2))
    step = 1 / (side + 1)
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    s, t = step * (1 + np.indices((side, side)).reshape(2, -1))
    wanted = 3 * np.sin(np.pi * s) * np.sin(np.pi * t) * (1 + s)
    state = m.variables(0 * s, upper=2.5)
    source = m.variables(0 * s, 0, 80, typical=30)
    m.equal(matrix(sparse.kronsum(line, line)) @ state + step**2 * (state**3 - source))
    return step**2 * (100 * ca.sumsqr(state - wanted) + 0.01 * ca.sumsqr(source)) / 2


def radiation(m, n):
    """Heat a slab evenly by radiation on a face, with limits on the furnace's ramp."""
    nodes = max(round(np.sqrt(n / 2)), 4)
    steps = n // (nodes + 1)
    dx, dt = 1 / (nodes - 1), 2 / steps
    furnace = m.variables(np.ones(steps), 0.3, 1.6)
    old = m.variables(np.full(nodes, 0.3), 0.3, 0.3)
    for k in range(steps):
        new = m.variables(np.full(nodes, 0.3), 0, 1.1)
        conductivity = 0.5 + 0.15 * (new[1:] + new[:-1])
        flux = ca.vertcat(
            0, conductivity * ca.diff(new) / dx, furnace[k] ** 4 - new[-1] ** 4
        )
        widths = dx * np.r_[0.5, np.ones(nodes - 2), 0.5]
        m.equal((new - old) * widths / dt - ca.diff(flux))
        old = new
    m.between(-dt, ca.diff(furnace), dt)
    return 100 * dx * ca.sumsqr(old - 1) + dt * ca.sumsqr(furnace)


def power_flow(m, n):
    """AC optimal power flow in polar form, on a ring with chords, from a flat start."""
    buses, uniform = round(n * 3 / 8), m.rng.uniform
    ring, plants = np.arange(buses), np.arange(0, buses, 3)
    chords = ring[::2]
    i = np.r_[ring, chords].tolist()
    j = (np.r_[ring + 1, chords + m.rng.integers(3, 9, chords.size)] % buses).tolist()
    admittance = 1 / (uniform(0.01, 0.04, len(i)) + 1j * uniform(0.06, 0.2, len(i)))
    g, b = ca.DM(admittance.real), ca.DM(admittance.imag)
    volts = m.variables(np.ones(buses), 0.94, 1.06)
    phase = m.variables(np.zeros(buses), first=0, typical=0.1)
    active = m.variables(np.full(plants.size, 1.3), 0.1, 2.5)
    reactive = m.variables(np.zeros(plants.size), -1, 1.5, typical=0.5)
    load = uniform(0.2, 0.6, buses)
    p, q = summing(plants, buses) @ active, summing(plants, buses) @ reactive
    for near, far in (i, j), (j, i):
        both, angle = volts[near] * volts[far], phase[near] - phase[far]
        cos, sin = both * ca.cos(angle), both * ca.sin(angle)
        real = g * (volts[near] ** 2 - cos) - b * sin
        imaginary = -b * (volts[near] ** 2 - cos) - g * sin
        m.at_most(real**2 + imaginary**2, 0.7**2)
        p, q = p - summing(near, buses) @ real, q - summing(near, buses) @ imaginary
    m.equal(p, load)
    m.equal(q, 0.3 * load)
    m.between(-np.pi / 6, phase[i] - phase[j], np.pi / 6)
    linear, square = uniform(1500, 4000, plants.size), uniform(100, 800, plants.size)
    return ca.dot(linear, active) + ca.dot(square, active**2)


def beam(m, n):
    """Vanderplaats's stepped cantilever of least volume, in newtons and centimetres."""
    count = n // 2
    load, modulus, length = 5e4, 2e7, 500
    width = m.variables(np.full(count, 5), 1, 100)
    height = m.variables(np.full(count, 40), 5, 100)
    arms = np.linspace(length, 0, count + 1)
    m.at_most(6 * load * ca.DM(arms[:-1]) / (width * height**2), 14_000)
    m.at_most(height - 20 * width, 0)
    weights = -4 * load / modulus * np.diff(arms**3)
    m.at_most(ca.dot(weights, 1 / (width * height**3)), 2.5)
    return length / count * ca.dot(width, height)


def gates(m, n):
    """Size the gates of a circuit for speed: a geometric program, left in its terms."""
    layers = 5
    wide = n // (2 * layers)
    count = layers * wide
    layer = np.arange(count) // wide
    size = m.variables(np.ones(count), 1, 20)
    arrival = m.variables(5.0 * (layer + 1), 0.1)
    worst = m.variables(5.0 * layers, 0.1)
    to = np.repeat(np.arange(wide, count), 2)
    shift = np.tile([0, 1], to.size // 2) * m.rng.integers(1, min(wide, 6), to.size)
    driver = ((layer[to] - 1) * wide + (to + shift) % wide).tolist()
    to = to.tolist()
    wires = m.rng.uniform(0.5, 3, count) + 8 * (layer == layers - 1)
    delay = (summing(driver, count) @ size[to] + wires) / size
    m.at_most((delay[:wide] + 0.5 * size[:wide]) / arrival[:wide], 1)
    m.at_most((arrival[driver] + delay[to]) / arrival[to], 1)
    m.at_most(arrival[count - wide :] / worst, 1)
    m.at_most(ca.dot(m.rng.uniform(0.5, 2, count), size), 3 * count)
    return worst


def equilibrium(m, n):
    """The ideal mixture of least Gibbs energy that has given amounts of elements."""
    species, elements = n - 1, max(n // 10, 3)
    atoms = np.zeros((elements, species))
    atoms[:, :elements] = np.eye(elements)
    for column in atoms.T[elements:]:
        column[m.rng.choice(elements, 2, replace=False)] = m.rng.integers(1, 4, 2)
    energy = -4 * atoms.sum(axis=0) + 2 * m.rng.standard_normal(species)
    moles = m.variables(np.full(species, 0.1), 1e-10)
    total = m.variables(0.1 * species, 1e-10)
    m.equal(matrix(atoms) @ moles, m.rng.uniform(1, 4, elements))
    m.equal(ca.sum1(moles) - total)
    return ca.dot(moles, ca.log(moles / total) + energy)
