"""A trust-region method for `scipy.optimize.minimize` that checks its curvature."""

from . import baselines
from ._autodiff import from_jax, from_torch
from ._interface.check_minimum import check_minimum
from ._interface.trust_pg2 import trust_pg2
from ._subproblem.classify import classify_trs
from ._subproblem.pg2_subproblem import PG2Subproblem, TRSSubproblem
from ._subproblem.result import TRSResult
from ._subproblem.solve_trs import solve_trs

__version__ = "0.6.0"

__all__ = [
    "PG2Subproblem",
    "TRSResult",
    "TRSSubproblem",
    "baselines",
    "check_minimum",
    "classify_trs",
    "from_jax",
    "from_torch",
    "solve_trs",
    "trust_pg2",
]
