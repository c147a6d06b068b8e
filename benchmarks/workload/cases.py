"""Draw a model, a start and a way to pose them from one seed."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds

from .models import FAMILIES, Model

# Weights of the draws. A change to any of them changes what each seed means.
FAMILY = dict.fromkeys(FAMILIES, 1) | {"peaks": 2, "exponentials": 2, "ODE": 0.3}
START = {"ordinary": 4, "poor": 4, "far": 2}
FORM = {"fun": 6, "jac": 5, "joint": 2, "hessp": 4, "hess": 3}
PRECISION = {"float64": 84, "float32": 8, "noisy": 8}
ACCELERATION = {"default": 90, None: 5, "momentum": 5}
SIZE = (
    dict.fromkeys([2, 3, 4, 5, 6, 7, 8], 10)
    | dict.fromkeys([11, 12, 13, 20], 4)
    | dict.fromkeys([30, 32, 33, 48, 50, 51, 96, 100, 101, 120], 1.4)
)


@dataclass(frozen=True)
class Case:
    """The minimiser sees x / unit and f * f_unit. Both are exact powers of two."""

    seed: int
    family: str
    model: Model
    start: str
    form: str
    precision: str
    acceleration: str | None
    x0: np.ndarray  # In plain units, as are the bounds.
    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray
    f_unit: float
    noise: float  # Relative to |f| + scale, if the precision is "noisy".

    @property
    def bounded(self):
        return bool(np.isfinite([self.lower, self.upper]).any())

    @property
    def name(self):
        words = [self.family, f"n={self.x0.size}", self.start, self.form]
        words += ["bounds"] * self.bounded
        words += ["units"] * bool(self.f_unit != 1 or (self.unit != 1).any())
        words += [self.precision] * (self.precision != "float64")
        words += [f"acceleration={self.acceleration}"] * (
            self.acceleration != "default"
        )
        return ", ".join(words)

    @property
    def most_calls(self):
        if self.model.simulated:
            return 2000
        return 10_000 + self.x0.size * (1000 if self.form == "fun" else 200)

    def rounded(self, value):
        return np.float32(value) if self.precision == "float32" else value

    def seen(self, x):
        """The point at which a function of this precision is really evaluated."""
        return np.asarray(self.rounded(x), float)

    def observed(self, x):
        """f in plain units, with its rounding and noise."""
        f = (self.model.simulated or self.model.fun)(self.seen(x))
        if self.precision == "noisy":
            wobble = zlib.crc32(x.tobytes()) / 2**31 - 1
            f += self.noise * (abs(f) + self.model.scale) * wobble
        return float(self.rounded(f))

    def keywords(self, watch=lambda function: function):
        """All that `minimize` needs but `method`. `watch` wraps each function."""
        model, unit, f_unit = self.model, self.unit, self.f_unit

        def fun(z):
            return self.rounded(f_unit * self.observed(unit * z))

        def jac(z):
            return self.rounded(f_unit * unit * model.grad(self.seen(unit * z)))

        def hessp(z, p):
            product = model.hessp(self.seen(unit * z), unit * p)
            return self.rounded(f_unit * unit * product)

        def hess(z):
            H = model.hess(self.seen(unit * z))
            return self.rounded(f_unit * np.outer(unit, unit) * H)

        functions = {
            "fun": {"fun": fun},
            "jac": {"fun": fun, "jac": jac},
            "joint": {"fun": lambda z: (fun(z), jac(z))},
            "hessp": {"fun": fun, "jac": jac, "hessp": hessp},
            "hess": {"fun": fun, "jac": jac, "hess": hess},
        }[self.form]
        given = {key: watch(function) for key, function in functions.items()}
        given["x0"] = self.x0 / unit
        if self.form == "joint":
            given["jac"] = True
        if self.bounded:
            given["bounds"] = Bounds(self.lower / unit, self.upper / unit)
        if self.acceleration != "default":
            given["options"] = {"acceleration": self.acceleration}
        return given


def pick(rng, weights):
    p = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(p.size, p=p / p.sum())]


def draw_bounds(rng, model):
    """The model's own bounds, or at times random ones, of which some are active."""
    n = model.centre.size
    lower, upper = np.full(n, model.lower), np.full(n, model.upper)
    if np.isfinite(lower).any() or rng.random() > 0.25:
        return lower, upper
    low = model.centre + model.size * rng.uniform(-3, 0.5, n)
    high = np.maximum(low, model.centre) + model.size * rng.uniform(0.1, 10, n)
    return (
        np.where(rng.random(n) < 0.6, low, lower),
        np.where(rng.random(n) < 0.4, high, upper),
    )


def draw_starts(rng, model, kind):
    """Yield candidates that come ever closer to the centre."""
    n = model.centre.size
    if kind == "poor" and model.habit is not None and rng.random() < 0.5:
        yield model.habit
    reach = {"ordinary": 0.2, "poor": 1.5, "far": 10 ** rng.uniform(1, 2.5)}[kind]
    while True:
        yield model.centre + reach * model.size * rng.standard_normal(n)
        reach *= 0.9


def case(seed):
    rng = np.random.default_rng(seed)
    family, start, form, precision, acceleration, n = (
        pick(rng, each) for each in (FAMILY, START, FORM, PRECISION, ACCELERATION, SIZE)
    )
    if form == "fun" and n > 13 and rng.random() < 0.85:
        n = int(rng.integers(2, 9))
    model = FAMILIES[family](rng, n)
    if model.simulated:
        form, precision = "fun", "float64"
    lower, upper = draw_bounds(rng, model)
    largest = 1e25 if precision == "float32" else 1e120
    with np.errstate(all="ignore"):
        for x0 in draw_starts(rng, model, start):
            x0 = np.clip(x0, lower, upper)
            values = np.r_[(model.simulated or model.fun)(x0), model.grad(x0)]
            if abs(values).max() < largest:
                break
    unit, f_unit = np.ones(x0.size), 1.0
    if rng.random() < 0.35:
        unit = 2.0 ** rng.integers(-13, 14, x0.size)
        f_unit = 2.0 ** int(rng.integers(-20, 21))
    noise = 10 ** rng.uniform(-12, -6)
    posed = start, form, precision, acceleration
    return Case(seed, family, model, *posed, x0, lower, upper, unit, f_unit, noise)
