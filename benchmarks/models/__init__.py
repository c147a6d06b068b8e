"""Smooth constrained models from several fields, written in CasADi.

A model is a function of a `posing.Draft`, which it fills, and of a target n.
Constants of the solver are chosen on the tuning half only.
"""

from suite.harness import TINY

from . import control, economics, engineering, shapes

# A line for each pair of like models: one for tuning, and one held out.
PAIRS = [
    (control.rocket, control.robot_arm),
    (control.cart_pole, control.steering),
    (control.van_der_pol, control.catalyst),
    (control.gas_oil, control.predator_prey),
    (engineering.heating, engineering.radiation),
    (shapes.polygon, shapes.circles),
    (shapes.cam, shapes.chain),
    (shapes.electrons, engineering.equilibrium),
    (engineering.power_flow, economics.pooling),
    (engineering.beam, engineering.gates),
    (economics.transport, economics.svm),
    (economics.portfolio, economics.growth),
]
MODELS = {model.__name__: model for pair in PAIRS for model in pair}
HALVES = {
    "tuning": [model.__name__ for model, _ in PAIRS],
    "held": [model.__name__ for _, model in PAIRS],
}
SIZES = {"small": 30, "medium": 120, "large": 1500}
# These have a dense Hessian, or a row for each pair of points.
SMALLER = {
    "polygon": {"medium": 80, "large": 120},
    "circles": {"medium": 81, "large": 101},
    "electrons": {"large": 210},
}


def target(name, size):
    """The n to aim at. A size is a key of `SIZES`, or a number."""
    if size not in SIZES:
        return int(size)
    return SIZES["small"] if TINY else (SIZES | SMALLER.get(name, {}))[size]
