"""Build a model, and pose it for `scipy.optimize.minimize` or for Ipopt."""

import copy
import inspect
import math
import os
import pickle
import time
import zlib
from functools import lru_cache
from pathlib import Path

import casadi as ca
import numpy as np
from page import RESULTS
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from . import MODELS, target
from .judge import judge

VARIANTS = "plain", "poor", "units"
FORMS = "hessians", "products", "first", "nothing"


class OutOfTime(Exception):
    pass


def seeded(text):
    return np.random.default_rng(zlib.crc32(text.encode()))


class Draft:
    """What a model fills with its variables and rows."""

    def __init__(self, name):
        self.rng, self.blocks, self.rows = seeded(name), [], []

    def variables(
        self, start, lower=-np.inf, upper=np.inf, *, first=None, last=None, typical=1
    ):
        """A column like `start`, whose `first` and `last` entries may be fixed.

        `typical` is the size of the entries that start at 0.
        """
        table = np.array(np.broadcast_arrays(np.ravel(start), lower, upper, typical))
        table = table.astype(float)
        for index, value in (0, first), (-1, last):
            if value is not None:
                table[:3, index] = value
        symbols = ca.SX.sym(f"x{len(self.blocks)}", table.shape[1])
        self.blocks.append((symbols, table))
        return symbols

    def between(self, lower, rows, upper):
        limits = [np.broadcast_to(each, rows.numel()) for each in (lower, upper)]
        self.rows.append((ca.densify(rows), np.array(limits, float)))

    def equal(self, rows, value=0):
        self.between(value, rows, value)

    def at_most(self, rows, value):
        self.between(-np.inf, rows, value)

    def at_least(self, rows, value):
        self.between(value, rows, np.inf)


def stacked(parts):
    symbols, tables = zip(*parts, strict=True)
    return ca.vertcat(*symbols), np.hstack(tables)


class Model:
    """A model in its plain units. The linear rows, `A @ x`, come before the others."""

    def __init__(self, name, n):
        draft = Draft(name)
        f = MODELS[name](draft, n)
        x, (start, self.lower, self.upper, self.typical) = stacked(draft.blocks)
        self.x0 = np.clip(start, self.lower, self.upper)
        rows, limits = stacked(draft.rows)
        curved = np.array(ca.which_depends(rows, x, 2, True), bool)
        linear, c = (rows[np.flatnonzero(k).tolist(), 0] for k in (~curved, curved))
        affine = ca.Function("affine", [x], [ca.jacobian(linear, x), linear])
        A, offset = affine(np.zeros(x.numel()))
        self.A = sparse.csr_array(A.sparse())
        self.least, self.most = np.hstack(
            [limits[:, ~curved] - offset.full().ravel(), limits[:, curved]]
        )
        v = ca.SX.sym("v", c.numel())
        # CasADi stores by columns, so these matrices are transposes.
        parts = {
            "f": ([x], f),
            "g": ([x], ca.densify(ca.gradient(f, x))),
            "H": ([x], ca.hessian(f, x)[0]),
            "c": ([x], c),
            "J": ([x], jacobian(c, x).T),
            "C": ([x, v], ca.hessian(ca.dot(v, c), x)[0]),
        }
        self.functions = {k: ca.Function(k, i, [o]) for k, (i, o) in parts.items()}

    def evaluators(self, of_f=1.0, of_x=None, of_c=None, dense=False):
        """f, g, H, c, J and C, the rows' weighted Hessian, scaled by the given units.

        They take their arguments in the plain units.
        """
        functions = self.functions
        of_x = np.ones(self.x0.size) if of_x is None else of_x
        of_c = np.ones(functions["c"].numel_out(0)) if of_c is None else of_c
        return (
            of_vector(functions["f"], of_f),
            of_vector(functions["g"], of_f * of_x),
            of_matrix(functions["H"], of_f * of_x, of_x),
            of_vector(functions["c"], of_c),
            of_matrix(functions["J"], of_c, of_x, dense),
            of_matrix(functions["C"], of_x, of_x),
        )


def jacobian(rows, x):
    """Dense rows are taken apart, or with a dense column they cost n sweeps."""
    pattern = ca.jacobian_sparsity(rows, x)
    long = np.bincount(pattern.row(), minlength=rows.numel()) > 50
    if not long.any():
        return ca.jacobian(rows, x)
    groups = np.flatnonzero(~long), np.flatnonzero(long)
    J = ca.vertcat(*(ca.jacobian(rows[each.tolist(), 0], x) for each in groups))
    return J[np.argsort(np.concatenate(groups)).tolist(), :]


@lru_cache(4)
def built(name, n):
    """A `Model`, kept on disk for as long as its source stays the same."""
    sources = sorted(Path(inspect.getfile(MODELS[name])).parent.glob("*.py"))
    text = b"".join(path.read_bytes() for path in sources) + ca.__version__.encode()
    path = RESULTS / "models" / f"{name}-{n}-{zlib.crc32(text):08x}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    model = Model(name, n)
    path.parent.mkdir(parents=True, exist_ok=True)
    for stale in path.parent.glob(f"{name}-{n}-*.pickle"):
        stale.unlink(missing_ok=True)
    unfinished = path.with_suffix(f".{os.getpid()}")
    unfinished.write_bytes(pickle.dumps(model))
    unfinished.replace(path)
    return model


def of_vector(function, factor):
    """A cheap call that returns a new array: the nonzeros, times `factor`."""
    buffer, evaluate = function.buffer()
    inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
    output = np.zeros(function.nnz_out(0))
    for i, each in enumerate(inputs):
        buffer.set_arg(i, memoryview(each))
    buffer.set_res(0, memoryview(output))

    def call(x, v=None):
        inputs[0][:] = x
        if v is not None:
            inputs[1][:] = v
        evaluate()
        return output * factor

    call.buffer = buffer  # `evaluate` does not keep it alive
    return call


def of_matrix(function, of_rows, of_columns, dense=False):
    pattern = function.sparsity_out(0)
    shape = pattern.shape[::-1]
    indices, indptr = (np.array(k, np.int32) for k in (pattern.row(), pattern.colind()))
    rows = np.repeat(np.arange(shape[0]), np.diff(indptr))
    values = of_vector(function, of_rows[rows] * of_columns[indices])
    template = sparse.csr_array((np.ones(indices.size), indices, indptr), shape)
    places = rows * shape[1] + indices

    def as_dense(*args):
        flat = np.zeros(shape[0] * shape[1])
        flat[places] = values(*args)
        return flat.reshape(shape)

    def as_sparse(*args):
        A = copy.copy(template)  # skips the checks of the constructor
        A.data, A.indices, A.indptr = values(*args), indices.copy(), indptr.copy()
        return A

    return as_dense if dense else as_sparse


def poor_start(model, rng):
    """Each variable moves by up to its own size, within its bounds."""
    size = np.where(abs(model.x0) > 1e-8 * model.typical, abs(model.x0), model.typical)
    f, g, _, c, J, _ = model.evaluators()
    for _ in range(100):
        ends = np.clip([model.x0 - size, model.x0 + size], model.lower, model.upper)
        x = rng.uniform(*ends)
        if np.isfinite(np.r_[f(x), g(x), c(x), J(x).data]).all():
            return x
        size = 0.9 * size
    raise ValueError("the functions are not finite near the start")


class Posed:
    """One run's problem: `keywords` for `minimize`, and what its calls have cost.

    `points` are the distinct points at which anything was evaluated, `outside` the
    calls outside the bounds, and `products` those with either Hessian. Calls raise
    `OutOfTime` once `time.perf_counter()` is past `deadline`.
    """

    def __init__(self, name, size, variant, form):
        if variant not in VARIANTS or form not in FORMS:
            raise ValueError(f"choose among {VARIANTS} and {FORMS}")
        self.model = model = built(name, target(name, size))
        self.form, self.scaled = form, variant == "units"
        rng = seeded(f"{name} {variant}")
        self.of_f, self.of_x, self.of_rows = (
            10 ** (rng.uniform(-3, 3, count) * self.scaled)
            for count in (None, model.x0.size, model.least.size)
        )
        start = poor_start(model, rng) if variant == "poor" else model.x0
        self.x0 = start / self.of_x
        self.lower, self.upper = model.lower / self.of_x, model.upper / self.of_x
        self.least, self.most = model.least * self.of_rows, model.most * self.of_rows
        self.outside = self.products = 0
        self.deadline, self._seen, self._key = math.inf, set(), None
        dense = form in ("first", "nothing") and size in ("small", "medium")
        self.keywords = self._keywords(dense)

    @property
    def points(self):
        return len(self._seen)

    def _plain(self, z):
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        if (key := z.tobytes()) != self._key:
            self._key, self._x = key, z * self.of_x
            self._seen.add(hash(key))
            self._out = bool(np.count_nonzero((z < self.lower) | (z > self.upper)))
            if self.scaled and not self._out:  # undoes the rounding of the units
                self._x = self._x.clip(self.model.lower, self.model.upper)
        self.outside += self._out
        return self._x

    def _times(self, matrix, p):
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        self.products += 1
        return matrix @ p

    def _keywords(self, dense):
        model, plain, k = self.model, self._plain, self.model.A.shape[0]
        of_c, latest = self.of_rows[k:], [None, None]
        f, g, H, c, J, C = model.evaluators(self.of_f, self.of_x, of_c, dense)

        def hessp(z, p):
            if (x := plain(z)) is not latest[0]:
                latest[:] = x, H(x)
            return self._times(latest[1], p)

        def curvature(z, v):
            return C(plain(z), v * of_c)

        def operator(z, v):
            def times(p):
                return self._times(matrix, p)

            matrix = curvature(z, v)
            return LinearOperator(matrix.shape, times, times, dtype=float)

        objective, rows, constraints = {}, {}, []
        if self.form != "nothing":
            objective["jac"] = lambda z: g(plain(z))
            rows["jac"] = lambda z: J(plain(z))
        if self.form == "hessians":
            objective["hess"], rows["hess"] = lambda z: H(plain(z)), curvature
        if self.form == "products":
            objective["hessp"], rows["hess"] = hessp, operator
        limits = np.array([self.least, self.most])
        if k:
            A = sparse.csr_array(model.A * self.of_rows[:k, None] * self.of_x)
            A = A.toarray() if dense else A
            constraints.append(LinearConstraint(A, *limits[:, :k]))
        if of_c.size:
            constraints.append(
                NonlinearConstraint(lambda z: c(plain(z)), *limits[:, k:], **rows)
            )
        return objective | {
            "fun": lambda z: f(plain(z))[0],
            "x0": self.x0.copy(),
            "bounds": Bounds(self.lower.copy(), self.upper.copy()),
            "constraints": constraints,
        }

    def judge(self, x, v=None, curvature=True):
        """`judge.judge`, for x and v as a solver returns them, in the posed units."""
        plain = x * self.of_x
        if ((self.lower <= x) & (x <= self.upper)).all():
            plain = plain.clip(self.model.lower, self.model.upper)
        if v is not None:
            v = np.concatenate(v, axis=None)
            units = np.r_[self.of_rows, 1 / self.of_x] / self.of_f
            v = v * units if v.size == units.size else None
        return judge(self.model, plain, v, curvature)

    def ipopt(self, seconds=1e6):
        """A function that runs Ipopt with its defaults, which calls CasADi directly.

        Its `points` are the calls of f or of the rows, whichever are more.
        """
        model, z = self.model, ca.SX.sym("z", self.x0.size)
        x = z * self.of_x
        linear = ca.DM(sparse.csc_matrix(model.A)) @ x
        rows = ca.densify(ca.vertcat(linear, model.functions["c"](x))) * self.of_rows
        f = self.of_f * model.functions["f"](x)
        options = {"print_level": 0, "sb": "yes", "max_wall_time": float(seconds)}
        if self.form == "first":
            options["hessian_approximation"] = "limited-memory"
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        derived = ca.Function(
            "nlp_jac_g", [z, ca.SX.sym("p", 0)], [rows, jacobian(rows, z)]
        )
        problem = {"x": z, "f": f, "g": rows}
        settings = quiet | {"ipopt": options, "jac_g": derived}
        solver = ca.nlpsol("solver", "ipopt", problem, settings)
        data = {"x0": self.x0, "lbx": self.lower, "ubx": self.upper}
        data |= {"lbg": self.least, "ubg": self.most}
        data = {key: ca.DM(value) for key, value in data.items()}

        def solve():
            start = time.perf_counter()
            found = solver(**data)
            spent, stats = time.perf_counter() - start, solver.stats()
            return OptimizeResult(
                x=found["x"].full().ravel(),
                v=[found[key].full().ravel() for key in ("lam_g", "lam_x")],
                status=stats["return_status"],
                success=stats["return_status"] == "Solve_Succeeded",
                nit=stats["iter_count"],
                points=max(stats["n_call_nlp_f"], stats["n_call_nlp_g"]),
                time=spent,
            )

        return solve


def pose(name, size="small", variant="plain", form="hessians"):
    """A `Posed` with its counters at 0. `size` may also be a target n."""
    return Posed(name, size, variant, form)
