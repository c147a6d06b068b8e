"""Optimal control and parameter estimation, by trapezoidal collocation.

The rocket, the robot arm, steering, the catalyst and the gas oil kinetics follow the
COPS set of Dolan, Moré and Munson. The measurements here are simulated.
"""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp


def grid(n, per_node):
    return np.linspace(0, 1, max(round(n / per_node), 4))


def collocate(m, duration, states, rates):
    for state, rate in zip(states, rates, strict=True):
        step = duration / (state.numel() - 1)
        m.equal(state[1:] - state[:-1] - step / 2 * (rate[1:] + rate[:-1]))


def integral(duration, values):
    return duration / (values.numel() - 1) * ca.sum1(values[1:] + values[:-1]) / 2


def rocket(m, n):
    """Goddard's rocket: the greatest height, reached along a singular arc."""
    t = grid(n, 4)
    height = m.variables(np.ones_like(t), 1, first=1)
    speed = m.variables(t * (1 - t), 0, first=0, typical=0.1)
    mass = m.variables(1 - 0.4 * t, 0.6, 1, first=1, last=0.6)
    thrust = m.variables(np.full_like(t, 1.75), 0, 3.5)
    duration = m.variables(1, 0)
    drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
    rates = speed, (thrust - drag) / mass - height**-2, -2 * thrust
    collocate(m, duration, (height, speed, mass), rates)
    return -height[-1]


def robot_arm(m, n):
    """The quickest move of a sliding arm, in spherical coordinates."""
    t = grid(n, 9)
    turn, tilt = 2 * np.pi / 3, np.pi / 4
    rho = m.variables(np.full_like(t, 4.5), 0, 5, first=4.5, last=4.5)
    theta = m.variables(turn * t**2, -np.pi, np.pi, first=0, last=turn)
    phi = m.variables(np.full_like(t, tilt), 0, np.pi, first=tilt, last=tilt)
    speeds = [m.variables(s, first=0, last=0) for s in (0 * t, 2 * turn * t, 0 * t)]
    push, twist, lift = (m.variables(0 * t, -1, 1) for _ in range(3))
    duration = m.variables(1, 0)
    inertia = ((5 - rho) ** 3 + rho**3) / 3
    forces = push / 5, twist / (inertia * ca.sin(phi) ** 2), lift / inertia
    collocate(m, duration, (rho, theta, phi, *speeds), (*speeds, *forces))
    return duration


def steering(m, n):
    """The quickest way to a given height and speed, under a thrust of fixed size."""
    t = grid(n, 5)
    x, y = m.variables(0 * t, first=0, typical=5), m.variables(5 * t, first=0, last=5)
    along = m.variables(45 * t, first=0, last=45)
    up = m.variables(0 * t, first=0, last=0, typical=10)
    angle = m.variables(0 * t, -np.pi / 2, np.pi / 2)
    duration = m.variables(1, 0)
    rates = along, up, 100 * ca.cos(angle), 100 * ca.sin(angle)
    collocate(m, duration, (x, y, along, up), rates)
    return duration


def catalyst(m, n):
    """The mix of two catalysts along a reactor that yields the most product."""
    t = grid(n, 3)
    a = m.variables(np.ones_like(t), first=1)
    b = m.variables(0 * t, first=0, typical=0.1)
    mix = m.variables(0 * t, 0, 1)
    exchange = mix * (10 * b - a)
    collocate(m, 1, (a, b), (exchange, -exchange - (1 - mix) * b))
    return 100 * (a[-1] + b[-1] - 1)  # percent


def cart_pole(m, n):
    """Swing a pole up from a cart on a short track, with the least squared force."""
    t = grid(n + 5, 5)
    cart, pole, length, gravity = 1, 0.3, 0.5, 9.81
    x = m.variables(t, -2, 2, first=0, last=1)
    angle = m.variables(np.pi * t, first=0, last=np.pi)
    speed, spin = (m.variables(0 * t, first=0, last=0, typical=2) for _ in range(2))
    force = m.variables(0 * t, -20, 20, typical=5)
    sin, cos = ca.sin(angle), ca.cos(angle)
    mass, pull = cart + pole * sin**2, force + pole * length * sin * spin**2
    push = (pull + pole * gravity * cos * sin) / mass
    torque = -(pull * cos + (cart + pole) * gravity * sin) / (length * mass)
    collocate(m, 2, (x, angle, speed, spin), (speed, spin, push, torque))
    return integral(2, force**2)


def van_der_pol(m, n):
    """Bring the oscillator to rest, with limits on its speed and on the power."""
    t = grid(n, 3)
    x = m.variables(0 * t, first=1)
    speed = m.variables(0 * t, -0.4, first=0)
    force = m.variables(0 * t, -1, 1)
    collocate(m, 5, (x, speed), (speed, (1 - x**2) * speed - x + force))
    m.between(-0.3, (force * speed)[1:], 0.05)
    return integral(5, x**2 + speed**2 + force**2)


def measured(m, rates, first, truth, times, noise):
    path = solve_ivp(
        lambda _, y: rates(*y, truth), times[[0, -1]], first, t_eval=times, rtol=1e-9
    )
    return path.y + noise * m.rng.standard_normal(path.y.shape)


def gas_oil(m, n):
    """Three rate constants of catalytic cracking, from some twenty measurements."""

    def rates(oil, gas, k):
        return -(k[0] + k[2]) * oil**2, k[0] * oil**2 - k[1] * gas

    t = grid(n - 3, 2)
    seen = slice(0, t.size, max(t.size // 20, 1))
    data = measured(m, rates, (1, 0), (12, 8, 1), t[seen], 0.01)
    states = [
        m.variables(np.interp(t, t[seen], values), first=first)
        for values, first in zip(data, (1, 0), strict=True)
    ]
    constants = m.variables(np.zeros(3), 0, typical=5)
    collocate(m, 1, states, rates(*states, constants))
    return 100 * sum(ca.sumsqr(y[seen] - d) for y, d in zip(states, data, strict=True))


def predator_prey(m, n):
    """The rates and the first state of Lotka and Volterra's model, from the prey."""

    def rates(prey, hunters, k):
        return prey * (k[0] - k[1] * hunters), hunters * (k[1] * prey - k[2])

    t = 8 * grid(n - 3, 2)
    seen = slice(0, t.size, max(t.size // 40, 1))
    data = measured(m, rates, (30, 8), (0.9, 0.05, 0.8), t[seen], 1)[0]
    prey = m.variables(np.interp(t, t[seen], data), 0)
    hunters = m.variables(np.full_like(t, 15), 0)
    constants = m.variables([1, 0.1, 1], 0, 5)
    collocate(m, 8, (prey, hunters), rates(prey, hunters, constants))
    return ca.sumsqr(prey[seen] - data) / 2
