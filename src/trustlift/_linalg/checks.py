"""Turn the user's numbers and arrays into clean ones, or say what is wrong."""

import math
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .types import EPS, Array

P = ParamSpec("P")
T = TypeVar("T")
# No larger dense array is made from input that is not dense itself. One takes 800 MB,
# and an eigendecomposition holds about six.
MAX_DENSE_ENTRIES = 10**8


class NonFiniteError(ValueError):
    """NaN or infinity in the data. The minimiser reports it as a status."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name} has non-finite entries (NaN or inf)")


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Let a NonFiniteError out as a plain ValueError.

    The caller may be an objective under `trust_pg2`, which would take it for its own.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except NonFiniteError as error:
            raise ValueError(*error.args) from None

    return call


def quiet(function: Callable[P, T]) -> Callable[P, T]:
    """Run without floating-point warnings."""
    return np.errstate(all="ignore")(function)


def numeric(value: Any, name: str, real_part: bool = False) -> NDArray[Any]:
    """View `value` as a real array, keeping its precision and its memory.

    With `real_part`, complex numbers pass if their imaginary parts are zero.
    """
    try:
        array = _as_array(value)
        if array.dtype.kind == "O" and value is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if real_part and array.dtype.kind == "c":
        array = array if array.imag[np.isfinite(array.real)].any() else array.real
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but it holds complex numbers")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got {type(value).__name__}")
    return array


def _as_array(value: Any) -> NDArray[Any]:
    """`asarray` takes no sparse vector, nor a tensor that tracks gradients."""
    if hasattr(value, "detach"):
        return np.asarray(value.detach().cpu())
    is_sparse = sparse.issparse(value)
    if is_sparse and math.prod(value.shape) == max(value.shape):
        return np.asarray(value.toarray())
    try:
        return np.asarray(value)
    except RuntimeError:
        if not isinstance(value, list | tuple):
            raise
        return np.asarray([_as_array(each) for each in value])


def check_dense_size(rows: int, columns: int, name: str, remedy: str) -> None:
    if rows * columns > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{name} needs a dense {rows:,} × {columns:,} array, and the limit is "
            f"{MAX_DENSE_ENTRIES:,} entries. {remedy}"
        )


def precision(dtype: np.dtype[Any]) -> float:
    """The relative rounding error of data that arrived as `dtype`."""
    if dtype.kind in "fc":
        return max(float(np.finfo(dtype).eps), EPS)
    return EPS


def flat(value: Any, name: str, n: int | None = None) -> NDArray[Any]:
    """View a scalar, a vector, a row or a column as a vector (of length `n`)."""
    array = numeric(value, name)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    if array.ndim > 2 or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be a vector, got shape {array.shape}")
    if n is not None and array.size != n:
        raise ValueError(f"{name} must have shape ({n},), got shape {array.shape}")
    return array.reshape(-1)


def finite_vector(value: Any, name: str, n: int | None = None) -> Array:
    """A float64 vector that may share the user's memory: never write to it."""
    vector = np.ascontiguousarray(flat(value, name, n), dtype=np.float64)
    if not np.isfinite(vector).all():
        raise NonFiniteError(name)
    return vector


def scalar(value: Any, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = numeric(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
    return float(array.item())


def positive(value: Any, name: str) -> float:
    number = scalar(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}")
    return number


def non_negative(value: Any, name: str) -> float:
    number = scalar(value, name)
    if not number >= 0:
        raise ValueError(f"{name} must be zero or positive, got {number}")
    return number


def fraction(value: Any, name: str) -> float:
    number = scalar(value, name)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number}")
    return number


def integer(value: Any, name: str, minimum: int) -> int:
    """An integer of at least `minimum`; whole floats such as 1e4 count."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, got {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    return number


def choice(value: T, name: str, allowed: tuple[T, ...]) -> T:
    if not isinstance(value, str | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {allowed}, got {value!r}")
    return value
