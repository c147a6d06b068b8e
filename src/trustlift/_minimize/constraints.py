"""Refuse bounds and constraints, unless they restrict nothing."""

from typing import Any

import numpy as np


def check_unconstrained(bounds: Any, constraints: Any) -> None:
    if bounds is not None and _bounds_restrict(bounds):
        raise ValueError(
            "trust_pg2 cannot handle bounds; use method='L-BFGS-B' or 'trust-constr'"
        )
    if not isinstance(constraints, list | tuple | np.ndarray):
        constraints = () if constraints in (None, {}) else (constraints,)
    if any(
        not hasattr(each, "lb") or _restricts(each.lb, each.ub) for each in constraints
    ):
        raise ValueError(
            "trust_pg2 cannot handle constraints; use method='trust-constr' or 'SLSQP'"
        )


def _bounds_restrict(bounds: Any) -> bool:
    if hasattr(bounds, "lb"):
        return _restricts(bounds.lb, bounds.ub)
    try:
        return any(_restricts(lower, upper) for lower, upper in bounds)
    except (TypeError, ValueError):
        raise ValueError("bounds must be Bounds or a sequence of pairs") from None


def _restricts(lower: Any, upper: Any) -> bool:
    free_below = lower is None or np.all(np.asarray(lower) == -np.inf)
    free_above = upper is None or np.all(np.asarray(upper) == np.inf)
    return not (free_below and free_above)
