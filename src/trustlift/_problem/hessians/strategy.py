"""The user's own quasi-Newton Hessian: one of SciPy's update strategies."""

from typing import Any

import numpy as np
from scipy.optimize import BFGS, SR1

from ..._linalg.checks import check_dense_size
from ..._linalg.operators import Operator, UserOperator
from ..._linalg.types import Array
from ..objective import Objective


class UpdateStrategy:
    """A `HessianUpdateStrategy`, updated at accepted points."""

    def __init__(self, objective: Objective) -> None:
        self._strategy: Any = objective.strategy
        n = objective.n
        if isinstance(self._strategy, BFGS | SR1):  # which hold the whole matrix
            remedy = "Leave hess out, for a model of limited memory."
            check_dense_size(n, n, f"hess={type(self._strategy).__name__}()", remedy)
        self._base: tuple[Array, Array] | None = None

    def at(self, x: Array, g: Array) -> Operator:
        base, self._base = self._base, (x, g)
        if base is None:
            self._strategy.initialize(x.size, "hess")
        elif (step := x - base[0]).any():
            if not (change := g - base[1]).any():  # which no update can express
                return Operator(np.zeros_like, x.size, "hess")
            self._strategy.update(step, change)
        return UserOperator(self._strategy.dot, x.size, "hess")
