"""The random start y₀, and what one subproblem hands on to the next."""

import math
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._linalg.blas import add_scaled, divide, norm
from .._linalg.cholesky import Factor
from .._linalg.lazy import lazy
from .._linalg.metrics import Metric
from .._linalg.operators import Operator
from .._linalg.types import Array, Seed

# The norm of the fresh noise that is mixed into a warm unit y. Little of it lets a few
# products track v₁, but a certificate has to see the noise, and pays for its smallness.
TRACKING, CERTIFYING = 1e-2, 1.0
# Keeps our draws apart from those of `default_rng(seed)`, which may have made g or H.
_STREAM = 0x7472_7573_746C
_STIRS = 12  # the draws that spread a change over the state, as in SFC64's own seeding


class WarmStart(NamedTuple):
    """What an engine starts from.

    Attributes
    ----------
    y
        The latest estimate of v₁, in dual form.
    credit
        Products that y has earned, in inexact steps, and not yet spent.
    lost_orthogonality
        Whether the plain Lanczos recurrence has been seen to crawl.
    factor
        The factorisation that the latest subproblem needed, if it did.
    """

    y: Array | None = None
    credit: float = 0.0
    lost_orthogonality: bool = False
    factor: Factor | None = None


@lru_cache(1)
def _sequence(entropy: int) -> np.random.SeedSequence:
    """Building one takes as long as several products of a small solve."""
    return np.random.SeedSequence([entropy, _STREAM])


class RandomSource:
    """The random numbers of one call."""

    def __init__(self, seed: Seed) -> None:
        kinds = np.random.Generator | np.random.SeedSequence | None
        whole = isinstance(seed, int | np.integer) and seed >= 0
        if not (whole or isinstance(seed, kinds)):
            raise ValueError(
                f"rng must be a non-negative integer or a numpy Generator, got {seed!r}"
            )
        self._seed, self._salted = seed, False

    def entropy(self) -> int:
        """The seed as an integer. Each call draws from a user's Generator."""
        # A user's Generator only seeds ours: it may be a twin of the one behind g.
        if isinstance(self._seed, np.random.Generator | np.random.SeedSequence):
            return int(np.random.default_rng(self._seed).integers(2**63))
        return int(self._seed or 0)

    @lazy
    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(_sequence(self.entropy())))

    def salt(self, H: Operator) -> None:
        """Make the draws to come depend on H, through a hash of one product.

        A certificate needs noise that is independent of H. With a fixed seed it is
        not, once H has been built from an earlier result, as in deflation.
        """
        if not self._salted:
            self.mix(H(self.generator.random(H.n) - 0.5))
        self._salted = False

    def mix(self, product: Array) -> None:
        """Hash in a random product that was taken anyway. It serves the next `salt`."""
        size, digest = norm(product), 0
        if 0 < size < math.inf:  # single precision, so that H's unit does not count
            digest = zlib.crc32((product / size).astype(np.float32).data)
        bits = self.generator.bit_generator
        state = bits.state
        state["state"]["state"][0] ^= np.uint64(digest)
        bits.state = state
        bits.random_raw(_STIRS)
        self._salted = True

    def draw(
        self, n: int, metric: Metric, y: Array | None, size: float
    ) -> tuple[Array, float]:
        """A start y₀ in dual form, and the least deviation of its components.

        The old y may be exactly orthogonal to the new v₁, so noise is always added.
        """
        start, deviation = metric.whiten(self.generator.standard_normal(n))
        if y is None or not 0 < (length := metric.dual_norm(y)) < math.inf:
            return start, deviation
        divisor = math.sqrt(n) / size
        divide(start, divisor)
        add_scaled(start, 1 / length, y)
        return start, deviation / divisor
