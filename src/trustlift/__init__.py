"""A global, matrix-free trust-region method for `scipy.optimize.minimize`."""

from ._minimize import trust_pg2
from ._result import TRSResult
from ._subproblem import PG2Subproblem, TRSSubproblem
from ._trs import solve_trs

__version__ = "0.1.0"

__all__ = ["PG2Subproblem", "TRSResult", "TRSSubproblem", "solve_trs", "trust_pg2"]
