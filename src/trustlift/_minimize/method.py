"""What the driver asks of a way of stepping."""

from typing import Protocol

from .iterate import Iterate
from .settings import Settings


class Method(Protocol):
    """Each call returns the iterate as it is now, with a `stop` if that is the end."""

    def start(self, iterate: Iterate, settings: Settings) -> Iterate:
        """Take over here: at x0, from another method, or with new settings."""

    def should_test(self, iterate: Iterate) -> bool:
        """Whether the optimality test is worth its cost now."""

    def test(self, iterate: Iterate) -> Iterate:
        """The optimality test. A lower point that it finds is the next step."""

    def step(self, iterate: Iterate) -> Iterate:
        """One iteration; or a change of strategy, which leaves `nit` as it is."""
