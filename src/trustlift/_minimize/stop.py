"""Why a method takes no more steps. `_interface/messages.py` gives each its status."""

from enum import Enum, auto


class Stop(Enum):
    CONVERGED = auto()
    MAXITER = auto()
    MAXFUN = auto()
    STALLED = auto()
    UNRESOLVED = auto()  # the rounding of f hides its derivatives
    GTOL_TOO_SMALL = auto()
    DEGENERATE = auto()  # the active constraints have no multipliers
    ON_KINK = auto()  # a minimum there
    NONSMOOTH = auto()  # a kink or a jump, and no proof of a minimum
    LINALG = auto()
    NON_FINITE = auto()
    UNBOUNDED = auto()
    UNCERTIFIED = auto()
    DRIFT = auto()
    INFEASIBLE = auto()
    CALLBACK = auto()
    # These two only ask for another method.
    BLOCKED = auto()  # by a constraint that was inactive so far
    SMOOTH = auto()  # the kinks have been left behind


CUT_SHORT = Stop.MAXITER, Stop.MAXFUN, Stop.CALLBACK
