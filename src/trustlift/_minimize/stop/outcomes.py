"""The ways in which a run can end. `_interface/messages.py` gives each its status."""

from enum import Enum, auto


class Stop(Enum):
    CONVERGED = auto()
    MAXITER = auto()
    MAXFUN = auto()
    STALLED = auto()
    UNRESOLVED = auto()
    TOO_FINE = auto()
    ON_KINK = auto()
    ROUGH = auto()
    LINALG = auto()
    NON_FINITE = auto()
    UNBOUNDED = auto()
    UNCERTIFIED = auto()
    DRIFT = auto()
    INFEASIBLE = auto()
    CALLBACK = auto()


CUT_SHORT = Stop.MAXITER, Stop.MAXFUN, Stop.CALLBACK
