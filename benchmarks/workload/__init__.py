"""Seeded fits of real models, and a judge of the verdicts that a minimiser gives."""

from .cases import Case, case
from .judge import OUTCOMES, run, stationary_point

__all__ = ["OUTCOMES", "Case", "case", "run", "stationary_point"]
