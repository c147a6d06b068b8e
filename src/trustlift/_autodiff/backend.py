"""What the adapter asks of a library."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeAlias

from numpy.typing import NDArray

from .._linalg.types import Array

Result: TypeAlias = NDArray[Any]  # in the precision of f
# H @ p for one x, or None if the library has no such derivative.
Product: TypeAlias = Callable[[Array], Result | None]


class Call(NamedTuple):
    """The arguments of f."""

    x: Array
    args: tuple[Any, ...]

    def has_args_of(self, other: "Call") -> bool:
        return list(map(id, self.args)) == list(map(id, other.args))

    def repeats(self, other: "Call") -> bool:
        return self.has_args_of(other) and self.x.tobytes() == other.x.tobytes()


class Audit(Enum):
    """At which points the products are compared with differences."""

    NEVER = auto()
    SOMETIMES = auto()
    ALWAYS = auto()


class Backend(Protocol):
    """One function in one library."""

    def forget(self) -> None:
        """Assume nothing more about f, or about the data that it reads."""

    def refresh(self, call: Call) -> bool:
        """Test what is assumed about f. If True, earlier results are out of date."""

    def value(self, call: Call) -> Result: ...

    def gradient(self, call: Call) -> Result: ...

    def probe(self, call: Call) -> tuple[Result, Result]:
        """The value and the gradient, leaving the work kept for another x alone."""

    def linearize(self, call: Call) -> tuple[Product, Audit]:
        """The products at the point of the latest `gradient`."""


class RowsBackend(Backend, Protocol):
    """A vector function, whose `gradient` is its Jacobian."""

    def as_weights(self, v: Array) -> Any:
        """The multipliers, as an argument of the weighted sum of the rows."""
