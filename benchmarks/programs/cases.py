"""Draw a model, and an awkward way to pose it, from one seed."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint
from workload.cases import pick

from .models import FAMILIES, Program

# Weights of the draws. A change to any of them changes what each seed means.
FORM = {"fun": 3, "jac": 4, "hess": 3}
PRECISION = {"float64": 70, "float32": 15, "noisy": 15}
REDUNDANCY = {"none": 4, "multiple": 2, "sum": 1, "two sides": 2, "bounds": 1}
SIZE = dict.fromkeys([2, 3, 4, 6, 9], 10) | {16: 5, 30: 2, 60: 1, 130: 1}


@dataclass(frozen=True)
class Case:
    """The minimiser sees z = x / unit + offset, f·f_unit + constant, and the rows
    `mixing` @ (rows(x), x) between `least` and `most`.
    """

    seed: int
    family: str
    model: Program
    form: str
    precision: str
    redundancy: str
    mixing: np.ndarray
    least: np.ndarray
    most: np.ndarray
    unit: np.ndarray
    offset: np.ndarray
    f_unit: float
    constant: float
    noise: float  # Relative to |f| + scale, if the precision is "noisy".

    @property
    def name(self):
        words = [self.family, f"n={self.unit.size}", self.form]
        words += [self.redundancy] * (self.redundancy != "none")
        words += [f"offset {abs(self.offset).max():.0e}"] * bool(self.offset.any())
        words += [f"constant {self.constant / self.f_unit:.0e}"] * bool(self.constant)
        words += ["units"] * bool(self.f_unit != 1 or (self.unit != 1).any())
        return ", ".join(words + [self.precision] * (self.precision != "float64"))

    def posed(self, x):
        return x / self.unit + self.offset

    def plain(self, z):
        x = (np.asarray(self.rounded(z), float) - self.offset) * self.unit
        return np.clip(x, self.model.lower, self.model.upper)

    def rounded(self, value):
        return np.float32(value) if self.precision == "float32" else value

    def fun(self, z):
        f = self.model.fun(self.plain(z))
        if self.precision == "noisy":
            wobble = zlib.crc32(z.tobytes()) / 2**31 - 1
            f += self.noise * (abs(f) + self.model.scale) * wobble
        return self.rounded(self.f_unit * f + self.constant)

    def rows(self, z):
        x = self.plain(z)
        return self.rounded(self.mixing @ np.append(self.model.rows(x), x))

    def keywords(self, watch=lambda function: function):
        """All that `minimize` needs but `method` and `x0`. `watch` wraps f and its
        derivatives.
        """
        model, unit, plain, rounded = self.model, self.unit, self.plain, self.rounded
        square, m = np.outer(unit, unit), self.mixing.shape[1] - unit.size
        of_f = {
            "jac": lambda z: rounded(self.f_unit * unit * model.grad(plain(z))),
            "hess": lambda z: rounded(self.f_unit * square * model.hess(plain(z))),
        }
        of_rows = {
            "jac": lambda z: rounded(
                (self.mixing[:, :m] @ model.jacobian(plain(z)) + self.mixing[:, m:])
                * unit
            ),
            "hess": lambda z, v: rounded(
                square * model.curvature(plain(z), v @ self.mixing[:, :m])
            ),
        }
        given = ("jac", "hess")[: list(FORM).index(self.form)]
        return {
            "fun": watch(self.fun),
            "bounds": Bounds(self.posed(model.lower), self.posed(model.upper)),
            "constraints": NonlinearConstraint(
                self.rows, self.least, self.most, **{k: of_rows[k] for k in given}
            ),
        } | {name: watch(of_f[name]) for name in given}


def redundant(rng, model, kind):
    """The rows as combinations of (rows(x), x), with their limits."""
    n, m = model.x0.size, model.rows(model.x0).size
    least = np.append(np.broadcast_to(model.least, m), np.broadcast_to(model.lower, n))
    most = np.append(np.broadcast_to(model.most, m), np.broadcast_to(model.upper, n))
    eye, equal = np.eye(m + n), np.flatnonzero(least == most)
    rows = [(eye[i], least[i], most[i]) for i in range(m)]
    if kind == "two sides":
        rows = [(row, -np.inf if low == high else low, high) for row, low, high in rows]
        rows += [(eye[i], least[i], np.inf) for i in equal]
    elif kind == "sum" and equal.size:
        row = 2.0 ** rng.integers(-2, 3, equal.size) @ eye[equal]
        rows.append((row, *[row[equal] @ least[equal]] * 2))
    elif kind == "bounds" and np.isfinite(least[m:]).any():
        rows += [(eye[i], least[i], most[i]) for i in range(m, m + n)]
    elif kind != "none":
        factor = 2.0 ** int(rng.integers(-3, 4))
        rows += [(factor * row, factor * low, factor * high) for row, low, high in rows]
    return map(np.array, zip(*rows, strict=True))


def case(seed):
    rng = np.random.default_rng([seed, 34])
    family, form, precision, redundancy, n = (
        pick(rng, each)
        for each in (dict.fromkeys(FAMILIES, 1), FORM, PRECISION, REDUNDANCY, SIZE)
    )
    model = FAMILIES[family](rng, min(n, 9) if form == "fun" else n)
    n, single = model.x0.size, precision == "float32"
    rows = redundant(rng, model, redundancy)
    unit, f_unit, offset, constant = np.ones(n), 1.0, np.zeros(n), 0.0
    if rng.random() < 0.3:
        unit, f_unit = 2.0 ** rng.integers(-10, 11, n), 2.0 ** rng.integers(-20, 21)
    if rng.random() < 0.25:
        share = 10 ** rng.uniform(*((1, 2.5) if single else (3, 9)))
        offset = share * model.size / unit * (rng.random(n) < 0.7)
    if rng.random() < 0.15:
        constant = f_unit * model.scale * 10 ** rng.uniform(1, 3 if single else 10)
    noise = 10 ** rng.uniform(-12, -6)
    posed = form, precision, redundancy, *rows, unit, offset, float(f_unit), constant
    return Case(seed, family, model, *posed, noise)
