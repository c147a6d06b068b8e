"""The checked options of a subproblem solve."""

from dataclasses import dataclass

from .._linalg.checks import choice, fraction, integer
from .._linalg.types import Acceleration, EqualityMethod

DEFAULT_TOL = 1e-8
DEFAULT_MAXITER = 50_000
DEFAULT_BYTES = 2**31
# Vectors of length n that a solve holds besides its stored basis; a test counts them.
_WORKING_VECTORS = {"subspace": 12, "momentum": 22, None: 16}
_METRIC_VECTORS = 5


@dataclass(frozen=True)
class Options:
    """`reserved` counts the vectors that the caller holds, within `max_vectors`."""

    acceleration: Acceleration = "subspace"
    tol: float = DEFAULT_TOL
    maxiter: int = DEFAULT_MAXITER
    max_vectors: int | None = None
    equality_method: EqualityMethod = "shift"
    reserved: int = 0
    inexact: bool = False

    def spare_vectors(self, n: int, euclidean: bool) -> int:
        """How many vectors are left for a basis or a factor."""
        cap = self.max_vectors or DEFAULT_BYTES // (8 * n)
        held = _WORKING_VECTORS[self.acceleration] + self.reserved
        return max(cap - held - (0 if euclidean else _METRIC_VECTORS), 0)


def check_options(
    acceleration: Acceleration,
    tol: float,
    maxiter: int | None,
    max_vectors: int | None,
    equality_method: EqualityMethod = "shift",
    reserved: int = 0,
    inexact: bool = False,
) -> Options:
    choice(acceleration, "acceleration", tuple(_WORKING_VECTORS))
    if max_vectors is not None:
        least = min(_WORKING_VECTORS.values()) + reserved
        max_vectors = integer(max_vectors, "max_vectors", least)
    return Options(
        acceleration,
        fraction(tol, "tol"),
        DEFAULT_MAXITER if maxiter is None else integer(maxiter, "maxiter", 1),
        max_vectors,
        choice(equality_method, "equality_method", ("shift", "pge2")),
        reserved,
        bool(inexact),
    )
