"""The whole problem: minimise f(x), with w = (x, c(x)) between two limits.

An equality is an entry of w whose limits are equal, and so is a fixed variable. A
problem without constraints is the case m = 0.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._linalg.box import Box
from .._linalg.lazy import lazy
from .._linalg.types import Array, Index, Mask
from .constraints import Constraint
from .differences.intervals import MinimumStep, movable
from .differences.jacobian import FiniteDifferences
from .feasible_region import FeasibleRegion
from .hessians.lagrangian import hessian_sources
from .hessians.source import HessianSource
from .noise import Noise
from .objective import Objective
from .scaling import Scaling
from .vector_function import VectorFunction


class Problem:
    """The user's functions, and what a run learns of them from point to point.

    Attributes
    ----------
    region
        Where the `keep_feasible` constraints hold, or None without any.
    parent
        The problem that this one is without its constraints, if it is such a one.
        f is then NaN wherever they are violated.
    has_gradients, has_hessians, is_exact
        Whether all first derivatives are given; all second ones; and both.
    has_values_only
        Whether no nonlinear function has a first derivative.
    low_memory
        Whether vectors are to be saved at the cost of calls.
    """

    def __init__(
        self,
        objective: Objective,
        scaling: Scaling,
        box: Box | None = None,
        constraints: Sequence[Constraint] = (),
        region: FeasibleRegion | None = None,
        minimum_step: MinimumStep | None = None,
        low_memory: bool = False,
        parent: "Problem | None" = None,
    ) -> None:
        self.objective, self.scaling, self.box = objective, scaling, box
        self.constraints, self.region, self.parent = constraints, region, parent
        self._minimum_step, self.low_memory = minimum_step, low_memory
        self.n, self.m = objective.n, constraints[-1].rows.stop if constraints else 0
        self.has_gradients = objective.has_gradient and all(
            each.has_jacobian for each in constraints
        )
        self.has_hessians = objective.has_hessian and all(
            each.has_hessian for each in constraints
        )
        self.has_values_only = not objective.has_gradient and all(
            each.linear or not each.has_jacobian for each in constraints
        )
        self.is_exact = self.has_gradients and self.has_hessians
        self.noise = Noise()

    def without_constraints(self) -> "Problem":
        """The same objective and bounds, with the same counts of calls."""
        shared = self.objective, self.scaling, self.box
        return Problem(*shared, (), None, self._minimum_step, self.low_memory, self)

    def starting_at(self, x: Array) -> "Problem":
        """The same, with its sizes from x and with nothing measured yet."""
        given = self.box, self.constraints, self.region, self._minimum_step
        return Problem(self.objective, Scaling(x), *given, self.low_memory, self.parent)

    @property
    def eps(self) -> float:
        """The precision of the coarsest function so far."""
        objective = self.objective
        return max(objective.f_eps, objective.g_eps, *(c.eps for c in self.constraints))

    @property
    def precisions(self) -> Array:
        """Of each component of F."""
        sizes = [1, *(each.lower.size for each in self.constraints)]
        of_c = (each.eps for each in self.constraints)
        return np.repeat([self.objective.f_eps, *of_c], sizes)

    @lazy
    def limits(self) -> Box:
        """Of w."""
        lower, upper = self.box or np.outer([-1, 1], np.full(self.n, math.inf))
        return Box(
            np.concatenate([lower, *(each.lower for each in self.constraints)]),
            np.concatenate([upper, *(each.upper for each in self.constraints)]),
        )

    @lazy
    def constraint_limits(self) -> Box:
        return Box(self.limits.lower[self.n :], self.limits.upper[self.n :])

    @lazy
    def fixed(self) -> Mask:
        """The entries of w that are fixed variables or equalities."""
        fixed: Mask = self.limits.lower == self.limits.upper
        return fixed

    @lazy
    def inequalities(self) -> int:
        """The finite limits of the other entries."""
        return int(np.count_nonzero(np.isfinite(self.limits) & ~self.fixed))

    @lazy
    def movable(self) -> Index:
        return movable(self.box, self.n)

    @lazy
    def differences(self) -> FiniteDifferences:
        """Of the functions that lack a first derivative. Evaluate F first, so that its
        precision is known.
        """
        objective = None if self.objective.has_gradient else self.objective
        constraints = [each for each in self.constraints if not each.has_jacobian]
        function = VectorFunction(self.n, objective, constraints)
        return FiniteDifferences(function, self.scaling, self.box, self._minimum_step)

    @lazy
    def hessian_sources(self) -> list[HessianSource]:
        """Each function belongs to one of them, and f to the first."""
        return hessian_sources(self.objective, self.constraints)

    @lazy
    def nonlinear(self) -> VectorFunction:
        """f, and the constraints that are not known to be linear."""
        curved = [each for each in self.constraints if not each.linear]
        return VectorFunction(self.n, self.objective, curved)

    def constraint_values(self, x: Array) -> Array:
        return np.concatenate([x[:0], *(each.value(x) for each in self.constraints)])

    def drop_colouring(self, constraint: Constraint) -> None:
        """Its pattern has proved wrong, and so has all that was built on it."""
        constraint.drop_colouring()
        for name in ("differences", "hessian_sources"):
            vars(self).pop(name, None)

    def constraint_name(self, row: int) -> str:
        owner = next(each for each in self.constraints if row < each.rows.stop)
        return owner.entry_name(row - owner.rows.start)
