"""The account of a run with constraints, in the layout of `trust-constr`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._constraints.curvature import null_space
from .._constraints.finish import Measured
from .._constraints.forms import Block
from .._constraints.model import Curvature, Model
from .._constraints.run import Run
from .._derivatives.calls import OutOfCalls
from .._derivatives.formed import Formed
from .._derivatives.objective import Objective
from .._derivatives.point import Point
from .._linalg.blas import norm
from .._linalg.checks import quiet
from .._linalg.types import EPS, Array
from .._minimize.step.subproblems import is_small
from .covariance import inverse_hessian
from .layouts import first_order_fields, projected


class ConstrainedAccount:
    more_columns, factorized = "      violation", True

    def __init__(self, run: Run) -> None:
        self._run, self._state, self.run = run, run.state, run.run
        self._problem, self.settings = run.state.problem, run.state.settings

    @quiet
    def fields(self) -> dict[str, Any]:
        state, sample, f = self._state, self._state.sample, math.nan
        with suppress(OutOfCalls):
            f = sample.f
        return {
            "fun": f,
            "jac": sample.g.copy(),
            "constr_violation": float(np.abs(sample.excess).max()),
            "nit": state.nit,
            "trust_radius": min(
                norm(state.scale.unit[: self.x.size]), state.search.radius
            ),
        }

    def first_order(self, x: Array, g: Array, with_bounds: bool) -> dict[str, Any]:
        problem, state, values, v = self._problem, self._state, [], []
        differenced = not problem.calls.has_gradient
        for block, part in zip(problem.blocks, problem.parts, strict=True):
            v.append(state.y[part].copy())
            whole = block.free.any()
            values.append(
                block.whole_value(x) if whole else state.sample.c[part].copy()
            )
            differenced |= not block.has_jacobian and bool(v[-1].any())
        of_bounds = problem.box, with_bounds, differenced
        return first_order_fields(
            x, self._state.lagrangian_gradient(), *of_bounds, problem.blocks, values, v
        )

    def functions(self) -> Iterator[tuple[str, Point]]:
        yield "", self.point
        problem, sample = self._problem, self._state.sample
        rows = self._state.scale.unit[problem.n :]
        for block, part in zip(problem.blocks, problem.parts, strict=True):
            if not block.linear:
                weights = np.where(sample.excess[part] < 0, -1.0, 1.0) / rows[part]
                yield f" of {block.name}", self._weighted(block, weights)

    @quiet
    def inverse_hessian(self) -> Array:
        """From W along the active constraints, which is all that is measured of it."""
        state, sample, n = self._state, self._state.sample, self.x.size
        state.slopes.add_to(sample, careful=True)
        held = (state.side != 0) | self._problem.fixed
        if box := self._problem.box:
            held[:n] = ~box.inside(sample.x)
        d, known = state.scale.unit[:n], self._measured()
        if known:
            W, error, d = known.W, known.error, known.unit
        else:
            model = Model(sample, state.scale, Curvature.of_diagonal(0 * d))
            Z, firm = null_space(model, held), EPS * model.force
            W, error = state.hessians.along(sample, state.y, Z, firm)
        point = Point(self._problem.objective, sample.x, careful=True)
        point.f, point.g = sample.f, sample.slope(state.y)
        point.formed = Formed(W.matrix, error / d / d)
        return inverse_hessian(point, None, sample.J[np.flatnonzero(held[n:])])

    @property
    def x(self) -> Array:
        return self._state.sample.x

    @property
    def point(self) -> Point:
        return self._state.sample.point

    @property
    def optimality(self) -> float:
        return norm(
            projected(self.x, self._state.lagrangian_gradient(), self._problem.box)
        )

    @property
    def latest_step(self) -> tuple[float, bool]:
        return self._state.search.ratio, True

    @property
    def lowest(self) -> float:
        return self._state.lowest

    @property
    def fault(self) -> str:
        """What was not finite, or else the row that is violated most for its size."""
        state = self._state
        excess = np.abs(state.sample.excess)
        row = int((excess / state.scale.unit[self.x.size :]).argmax())
        return self._run.fault or f"{self._problem.name(row)}, by {excess[row]:.3g}"

    @property
    def kink(self) -> str:
        kink = self._run.rough.kink
        return kink.words(self._problem) if kink else ""

    @property
    def is_small(self) -> bool:
        return is_small(self.point)

    @property
    def knows_hessian(self) -> bool:
        given = self._problem.calls.has_hess and self._problem.sighted
        given = given and self._state.hessians.all_given
        return self._state.sample.has_slopes and (given or bool(self._measured()))

    def _measured(self) -> Measured | None:
        """W, if it was measured for the test of this point."""
        return None if math.isnan(self.lowest) else self._run.finish.measured

    def _weighted(self, block: Block, weights: Array) -> Point:
        """A sum of a block's rows, as a function with its own derivatives."""

        def value(x: Array) -> float:
            return float(weights @ block.value(x))

        def gradient(x: Array) -> Any:
            return weights @ block.jacobian(x)

        outer = self._problem.objective
        jac = gradient if block.has_jacobian else None
        hess = partial(block.hessian, v=weights) if block.has_hessian else None
        objective = Objective(
            value, outer.sizes.x0, (), jac, hess, None, False, outer.box
        )
        objective.calls.f_eps = objective.calls.g_eps = block.eps
        return Point(objective, self.x)
