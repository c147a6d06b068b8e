"""A global, matrix-free trust-region method for `scipy.optimize.minimize`."""

from . import baselines
from ._classify import classify_trs
from ._minimize import trust_pg2
from ._result import TRSResult
from ._subproblem import PG2Subproblem, TRSSubproblem
from ._trs import solve_trs

__version__ = "0.1.0"

__all__ = [
    "PG2Subproblem",
    "TRSResult",
    "TRSSubproblem",
    "baselines",
    "classify_trs",
    "solve_trs",
    "trust_pg2",
]
