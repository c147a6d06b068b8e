"""Hessian products by complex steps in the gradient, which lose no digits."""

from typing import TYPE_CHECKING

from ..._linalg.blas import norm
from ..._linalg.operators import Operator
from ..._linalg.types import Array
from .source import DifferencedHessian

if TYPE_CHECKING:
    from ..point import Point


class ComplexStep(DifferencedHessian):
    def operator(self, point: "Point", y: Array) -> Operator:
        function, x = self.function, point.x

        def product(v: Array) -> Array:
            h = 1e-30 / (norm(v) or 1.0)
            try:
                return function.gradients([x + 1j * h * v], y, imaginary=True)[0] / h
            except TypeError as error:
                error.add_note("hess='cs' calls jac with a complex x.")
                raise

        return Operator(product, x.size, "jac", function.gradient_eps)
