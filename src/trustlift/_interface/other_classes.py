"""Take steps from another `TRSSubproblem` class, such as one of SciPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._engines.interface import Step
from .._linalg.blas import norm
from .._linalg.checks import NonFiniteError, check_dense_size, finite_vector, scalar
from .._linalg.matrices import as_dense
from .._linalg.types import Array
from .._minimize.trust_region.bounds import Move
from .._minimize.trust_region.model import Model

# SciPy's classes that factorise. They are private, so they are known by name.
_NEED_MATRIX = ("IterativeSubproblem", "DoglegSubproblem")


class ForeignSteps:
    """Builds one subproblem for each accepted point, from values already known."""

    def __init__(self, build: Callable[..., Any], maxiter: int | None) -> None:
        if not callable(build):
            raise ValueError(f"subproblem must be a TRSSubproblem class, got {build!r}")
        self._build = build
        kind = build
        while isinstance(kind, partial):
            kind = kind.func
        self._name = getattr(kind, "__name__", None)
        # SciPy's mark of a class that takes `subproblem_maxiter`.
        limited = hasattr(kind, "MAXITER_DEFAULT") and maxiter is not None
        self._keywords = {"maxiter": maxiter} if limited else {}
        self._model: Model | None = None
        self._subproblem: Any = None

    def __call__(self, model: Model, radius: float) -> Move:
        if model is not self._model:
            self._model, self._subproblem = model, self._at(model)
        p, hits_boundary = self._subproblem.solve(radius)
        p = finite_vector(p, "the step of subproblem", model.point.x.size)
        value = scalar(self._subproblem(p), "the value of subproblem")
        return Move(
            model.point.x + p, Step(p, value, norm(p), 0.0, bool(hits_boundary))
        )

    def _at(self, model: Model) -> Any:
        name = self._name
        has_hess = model.point.objective.has_hess
        if name in _NEED_MATRIX and not (has_hess and model.point.hessian.storage):
            raise ValueError(
                f"subproblem {name} needs hess to return an array or a sparse matrix"
            )

        def hess(_: Array) -> Any:
            matrix = model.point.hessian.matrix
            if matrix is None:
                return model.point.raw_hessian
            if not isinstance(matrix, np.ndarray):
                remedy = "Leave subproblem out, or pass hessp in the place of hess."
                check_dense_size(*matrix.shape, f"subproblem {name}", remedy)
            return as_dense(matrix).copy()

        def hessp(_: Array, p: Array) -> Array:
            product = model.H(finite_vector(p, "the step of subproblem"))
            if not norm(product) < float("inf"):
                raise NonFiniteError(f"the product with {model.H.name}")
            return product

        # With f taken as 0, the model's value keeps the digits of a small decrease.
        return self._build(
            model.point.x.copy(),
            lambda _: 0.0,
            lambda _: model.point.g.copy(),
            hess if has_hess else None,
            hessp,
            **self._keywords,
        )
