"""The random start y₀, and what one subproblem hands on to the next."""

import math
from dataclasses import dataclass

import numpy as np

from .._linalg.blas import add_scaled, divide
from .._linalg.cholesky import Factor
from .._linalg.lazy import lazy
from .._linalg.types import Array, Seed
from .interface import Problem

# The norm of the fresh noise that is mixed into a warm unit y. Little of it lets a few
# products track v₁, but a certificate has to see the noise, and pays for its smallness.
_TRACKING_NOISE = 1e-2
_CERTIFYING_NOISE = 1.0
# Keeps our draws apart from those of `default_rng(seed)`, which may have made g or H.
_STREAM = 0x7472_7573_746C


def check_seed(seed: Seed) -> Seed:
    kinds = np.random.Generator | np.random.SeedSequence | None
    if isinstance(seed, kinds) or (isinstance(seed, int | np.integer) and seed >= 0):
        return seed
    raise ValueError(
        f"rng must be a non-negative integer or a numpy Generator, got {seed!r}"
    )


@dataclass
class History:
    """The state that a sequence of subproblems shares.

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

    seed: Seed = None
    warm: bool = True
    y: Array | None = None
    credit: float = 0.0
    lost_orthogonality: bool = False
    factor: Factor | None = None

    @lazy
    def generator(self) -> np.random.Generator:
        # A user's Generator only seeds ours: it may be a twin of the one behind g.
        if isinstance(self.seed, np.random.Generator | np.random.SeedSequence):
            entropy = int(np.random.default_rng(self.seed).integers(2**63))
        else:
            entropy = int(self.seed or 0)
        return np.random.Generator(np.random.SFC64([entropy, _STREAM]))

    def draw(self, problem: Problem, certifying: bool) -> tuple[Array, float]:
        """A start y₀ in dual form, and the least deviation of its components.

        The old y may be exactly orthogonal to the new v₁, so noise is always added.
        """
        n = problem.g.size
        start, deviation = problem.metric.whiten(self.generator.standard_normal(n))
        if self.y is None or not self.warm:
            return start, deviation
        length = problem.metric.dual_norm(self.y)
        if not 0 < length < math.inf:
            return start, deviation
        divisor = math.sqrt(n) / (_CERTIFYING_NOISE if certifying else _TRACKING_NOISE)
        divide(start, divisor)
        add_scaled(start, 1 / length, self.y)
        return start, deviation / divisor
