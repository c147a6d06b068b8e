"""The options of SLSQP and `trust-constr`, and what each of them means here."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._constraints.forms import Block
from .._derivatives.calls import ANY_STEP, LeastStep
from .._linalg.checks import flat, non_negative, positive, scalar
from .._linalg.types import Array

_MEANT = "ftol xtol eps finite_diff_rel_step initial_tr_radius verbose iprint"
# These tune parts of `trust-constr` that have no counterpart.
_MOOT = (
    "barrier_tol sparse_jacobian factorization_method initial_constr_penalty "
    "initial_barrier_parameter initial_barrier_tolerance"
)
_KNOWN = {*_MEANT.split(), *_MOOT.split()}


class Display(NamedTuple):
    """What is printed; and whether the message of a failure is a warning instead."""

    table: bool
    summary: bool
    warns: bool


class Habits:
    """Reads the options that `trust_pg2` has no parameter for.

    None of them is ever an error, since programs that give them wrong values ran under
    earlier releases. What cannot be used is named in `warn`.
    """

    def __init__(self, options: dict[str, Any], n: int) -> None:
        self._options, self._n, self._complaints = options, n, []
        if unknown := [name for name in options if name not in _KNOWN]:
            self._complaints.append(f"Unknown solver options: {', '.join(unknown)}")
        self.ftol: float = self._read("ftol", non_negative) or 0.0
        self.xtol: float = self._read("xtol", non_negative) or 0.0
        self._radius = self._read("initial_tr_radius", positive)
        self._absolute = self._read("eps", self._steps)
        self._relative = self._read("finite_diff_rel_step", self._steps)
        self._verbose = self._read("verbose", scalar)
        self._iprint = self._read("iprint", scalar)

    def initial_radius(self, longest: Any) -> float | None:
        usable = self._radius and self._radius < scalar(longest, "max_trust_radius")
        return float(self._radius) if usable else None

    def display(self, disp: bool) -> Display:
        if self._verbose is not None:
            level = max(self._verbose, disp)
        elif self._iprint is not None:
            level = self._iprint * disp
        else:
            return Display(disp, disp, True)
        return Display(level >= 2, level >= 1, False)

    def least_step(self, blocks: Iterable[Block]) -> LeastStep:
        """All functions are differenced at the same points, so the longest wins."""
        own = [(b.relative_step, f"finite_diff_rel_step of {b.name}") for b in blocks]
        each = [self._relative, *(self._checked(*pair, self._steps) for pair in own)]
        relative = [steps for steps in each if steps is not None]
        if self._absolute is None and not relative:
            return ANY_STEP
        absolute = 0.0 if self._absolute is None else self._absolute
        return LeastStep(absolute, np.max(relative, axis=0) if relative else 0.0)

    def warn(self) -> None:
        for complaint in self._complaints:
            warnings.warn(complaint, OptimizeWarning, stacklevel=5)

    def _read(self, name: str, check: Any) -> Any:
        return self._checked(self._options.get(name), name, check)

    def _checked(self, value: Any, name: str, check: Any) -> Any:
        try:
            return None if value is None else check(value, name)
        except ValueError as error:
            self._complaints.append(f"{error}. It is ignored.")
            return None

    def _steps(self, value: Any, name: str) -> Array:
        steps = flat(value, name)
        steps = np.abs(steps if steps.size == 1 else flat(steps, name, self._n))
        if not np.isfinite(steps).all():
            raise ValueError(f"{name} must be finite, got {value!r}")
        return np.broadcast_to(steps.astype(np.float64), self._n)
