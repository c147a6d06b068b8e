"""The options of SLSQP and `trust-constr`, and what each of them means here."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeWarning

from .._linalg.checks import finite_vector, flat, non_negative, positive, scalar
from .._linalg.types import Array
from .._problem.constraints import Constraint
from .._problem.differences.intervals import MinimumStep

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

    A value that SLSQP or `trust-constr` would refuse is an error. They take a number
    that is out of range, such as an `xtol` of −1, so that is ignored, and named in
    `warn`.
    """

    def __init__(self, options: dict[str, Any], n: int) -> None:
        self._options, self._n, self._complaints = options, n, []
        if unknown := [name for name in options if name not in _KNOWN]:
            self._complaints.append(f"Unknown solver options: {', '.join(unknown)}")
        self.ftol = self._number("ftol", non_negative) or 0.0
        self.xtol = self._number("xtol", non_negative) or 0.0
        self.initial_radius = self._number("initial_tr_radius", positive)

    def display(self, disp: bool) -> Display:
        if (verbose := self._number("verbose", scalar)) is not None:
            level = max(verbose, disp)
        elif disp and (iprint := self._number("iprint", scalar)) is not None:
            level = iprint
        else:
            return Display(disp, disp, True)
        return Display(level >= 2, level >= 1, False)

    def minimum_step(
        self, constraints: Sequence[Constraint], has_gradient: bool
    ) -> MinimumStep | None:
        """All functions are differenced at the same points, so the longest wins."""
        # SciPy looks at its steps only if a first derivative is missing.
        strict = not (
            has_gradient and all(constraint.has_jacobian for constraint in constraints)
        )
        absolute = self._steps(self._options.get("eps"), "eps", strict)
        key = "finite_diff_rel_step"
        given = [(self._options.get(key), key)]
        given += [
            (constraint.relative_step, f"{key} of {constraint.name}")
            for constraint in constraints
        ]
        each = [self._steps(value, name, strict) for value, name in given]
        relative = [steps for steps in each if steps is not None]
        if absolute is None and not relative:
            return None
        return MinimumStep(
            0.0 if absolute is None else absolute,
            np.max(relative, axis=0) if relative else 0.0,
        )

    def warn(self) -> None:
        for complaint in self._complaints:
            warnings.warn(complaint, OptimizeWarning, stacklevel=5)

    @contextmanager
    def _tolerated(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._complaints.append(f"{error}. It is ignored.")

    def _number(self, name: str, check: Callable[[Any, str], float]) -> float | None:
        if (value := self._options.get(name)) is not None:
            number = scalar(value, name)
            with self._tolerated():
                return check(number, name)
        return None

    def _steps(self, value: Any, name: str, strict: bool) -> Array | None:
        if value is not None:
            with nullcontext() if strict else self._tolerated():
                steps = flat(value, name)
                steps = steps if steps.size == 1 else flat(steps, name, self._n)
                with self._tolerated():
                    return np.broadcast_to(np.abs(finite_vector(steps, name)), self._n)
        return None
