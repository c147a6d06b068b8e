"""Seeded models with active constraints, and a judge that does not use trustlift."""

from .cases import Case, case
from .judge import certified, judge, run

__all__ = ["Case", "case", "certified", "judge", "run"]
