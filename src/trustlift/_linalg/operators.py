"""Every form of H becomes one counted product."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from scipy import sparse

from .checks import flat, numeric, precision
from .frames import Frame
from .heartbeat import beat
from .lazy import lazy
from .matrices import Matrix, always, check_square, product_with, symmetric_matrix
from .types import EPS, Array

P = ParamSpec("P")
T = TypeVar("T")
# Products are refused above this asymmetry, as a share of ‖H‖. Empirical: the noise of
# a user's own finite differences passes.
_ASYMMETRY = 1e-2
WATCHED_STEPS = 3  # an iteration looks for asymmetry over this many steps


class Operator:
    """A symmetric linear map of order `n`. Each product belongs to the caller.

    Attributes
    ----------
    matrix
        The entries, where there are any.
    storage
        How they are stored, which is known without building them.
    count
        Calls made so far; a block product counts once.
    eps
        The relative error of a product.
    norm
        A lower estimate of ‖H‖, which `reaches` raises.
    offers_block
        Whether `pair` takes one call rather than two.
    trusted
        Whether symmetry needs no watching: the entries were checked, or we built
        the product ourselves.
    at_fault
        Told its size if it is not symmetric: whether that is the user's error.
    """

    storage: Literal["dense", "sparse"] | None = None
    offers_block = False
    trusted = True

    def __init__(
        self, product: Callable[[Array], Array], n: int, name: str, eps: float = EPS
    ) -> None:
        self._product = product
        self.n = n
        self.name = name
        self.eps = eps
        self.count = 0
        self.norm = 0.0
        self.at_fault: Callable[[float], bool] = always

    def __call__(self, v: Array) -> Array:
        self.count += 1
        beat()
        return self._product(v)

    @lazy
    def matrix(self) -> "Matrix | None":
        return None

    def reaches(self, size: float) -> None:
        """Record that ‖H‖ is at least `size`."""
        if size > self.norm:
            self.norm = size

    def check_symmetry(self, skew: float, size: float) -> None:
        if skew > _ASYMMETRY * size and self.at_fault(size):
            raise ValueError(
                f"{self.name} is not symmetric: u·Hv and v·Hu differ by {skew:.3g} "
                f"for unit vectors, while its norm is about {size:.3g}"
            )

    def pair(self, u: Array, v: Array) -> tuple[Array, Array]:
        return self(u), self(v)

    @property
    def noise(self) -> float:
        """Eigenvalues closer than this cannot be told apart through products."""
        return 4 * self.eps * self.norm

    def rounding(self, length: float, g_norm: float) -> float:
        """The error in q that rounding alone can cause, at a point of that length."""
        return 4 * length * (self.noise * length + 4 * EPS * g_norm)


class MatrixOperator(Operator):
    """Products with checked entries."""

    def __init__(self, matrix: Matrix, name: str, eps: float = EPS) -> None:
        super().__init__(product_with(matrix), matrix.shape[0], name, eps)
        self.matrix = matrix
        self.storage = "dense" if isinstance(matrix, np.ndarray) else "sparse"


class UserOperator(Operator):
    """Products by the user's code, which may alias or overwrite any array it sees."""

    trusted = False

    def __init__(
        self,
        product: Callable[[Array], Any],
        n: int,
        name: str,
        block_product: Callable[[Array], Any] | None = None,
        at_fault: Callable[[float], bool] = always,
    ) -> None:
        super().__init__(product, n, name)
        self._block_product, self.at_fault = block_product, at_fault
        self.offers_block = block_product is not None

    def __call__(self, v: Array) -> Array:
        self.count += 1
        beat()
        result = self._product(v.copy())
        if (
            type(result) is np.ndarray
            and result.dtype == v.dtype
            and result.shape == v.shape
        ):
            return result.copy()
        name = f"the product with {self.name}"
        return self._own(flat(numeric(result, name, real_part=True), name, self.n))

    def pair(self, u: Array, v: Array) -> tuple[Array, Array]:
        if self._block_product is None:
            return self(u), self(v)
        self.count += 1
        beat()
        name = f"the block product with {self.name}"
        result = self._block_product(np.column_stack((u, v)))
        result = numeric(result, name, real_part=True)
        if result.shape != (self.n, 2):
            raise ValueError(
                f"{name} must have shape ({self.n}, 2), got shape {result.shape}"
            )
        return self._own(result[:, 0]), self._own(result[:, 1])

    def _own(self, result: Any) -> Array:
        self.eps = max(self.eps, precision(result.dtype))
        return np.array(result, dtype=np.float64)


class View(Operator):
    """H + diag(`shift`) in the coordinates of a frame, with its own count and norm."""

    def __init__(
        self,
        H: Operator,
        frame: Frame,
        shift: Array | None = None,
        trusted: bool = False,
    ) -> None:
        super().__init__(H, frame.size, H.name, H.eps)
        self._H, self._frame, self._shift = H, frame, shift
        self.offers_block, self.trusted = H.offers_block, H.trusted or trusted
        self.storage, self.at_fault = H.storage, H.at_fault

    @lazy
    def matrix(self) -> "Matrix | None":
        matrix = self._H.matrix
        return None if matrix is None else self._frame.matrix(matrix, self._shift)

    def __call__(self, v: Array) -> Array:
        self.count += 1
        return self._finish(v, self._H(self._frame.step_out(v)))

    def pair(self, u: Array, v: Array) -> tuple[Array, Array]:
        self.count += 2 - self.offers_block
        Hu, Hv = self._H.pair(self._frame.step_out(u), self._frame.step_out(v))
        return self._finish(u, Hu), self._finish(v, Hv)

    def _finish(self, v: Array, product: Array) -> Array:
        self.eps, product = self._H.eps, self._frame.gradient_in(product)
        if self._shift is not None:
            product += self._shift * v
        return product


def lifted(H: Operator, least: float = 0.0) -> Operator:
    """Raise the diagonal of entries by their rounding, and by a share of `least`.

    Rounding looks like negative curvature, and a step would follow it for nothing.
    """
    share = max(least, H.eps * math.sqrt(H.n) * (H.eps > EPS))
    if not share or H.matrix is None:
        return H
    lift = share * np.abs(H.matrix.diagonal())
    return MatrixOperator(Frame(H.n, None, None).matrix(H.matrix, lift), H.name, H.eps)


def passes_stop_iteration(function: Callable[P, T]) -> Callable[P, T]:
    """Let a StopIteration from the user's product out, as itself.

    The iterations are generators, and Python turns it into a RuntimeError in those.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except RuntimeError as error:
            stop = error.__cause__
            if isinstance(stop, StopIteration) and _ended_in_this_package(stop):
                raise stop from None
            raise

    return call


def _ended_in_this_package(stop: StopIteration) -> bool:
    """Whether the generator was ours. If it was the user's, so is the RuntimeError."""
    trace = stop.__traceback__
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return bool(module.partition(".")[0] == __name__.partition(".")[0])


def is_matrix_free(value: object) -> bool:
    return hasattr(value, "matvec")


def as_operator(
    value: Any,
    name: str,
    n: int,
    block: bool = False,
    rounded: bool = False,
    at_fault: Callable[[float], bool] = always,
) -> Operator:
    """Wrap an array, a sparse matrix or a `LinearOperator`.

    Entries define H exactly, unless they are `rounded` from a truer one to their type.
    """
    if isinstance(value, Operator):
        return value
    if is_matrix_free(value):
        check_square(tuple(value.shape), name, n)
        block_product = value.matmat if block else None
        return UserOperator(value.matvec, n, name, block_product, at_fault)
    if callable(value):
        raise ValueError(
            f"{name} must be an array, a sparse matrix or a LinearOperator; "
            "wrap a function in scipy.sparse.linalg.LinearOperator"
        )
    value = value if sparse.issparse(value) else numeric(value, name, real_part=True)
    eps = precision(value.dtype) if rounded else EPS
    return MatrixOperator(symmetric_matrix(value, name, n, at_fault), name, eps)
