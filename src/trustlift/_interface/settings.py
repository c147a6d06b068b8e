"""Check the options of a minimisation."""

import math
from typing import Any

import numpy as np

from .._linalg.checks import flat, non_negative, positive, scalar
from .._linalg.types import Array
from .._minimize.settings import Settings
from .._optimality.inputs import Tolerances


def check_tolerances(
    gtol: Any, tol: Any, curvature_tol: Any, ftol: float, xtol: float
) -> Tolerances:
    name, value = ("tol", tol) if gtol is None else ("gtol", gtol)
    return Tolerances(
        None if value is None else non_negative(value, name),
        None if curvature_tol is None else non_negative(curvature_tol, "curvature_tol"),
        ftol,
        xtol,
        "" if value is None else name,
    )


def check_settings(
    tolerances: Tolerances,
    n: int,
    maxiter: Any,
    initial_radius: Any,
    max_radius: Any,
    eta: Any,
) -> Settings:
    if initial_radius is not None:
        initial_radius = positive(initial_radius, "initial_trust_radius")
    max_radius, eta = scalar(max_radius, "max_trust_radius"), scalar(eta, "eta")
    if not max_radius > (initial_radius or 1.0):
        raise ValueError(
            "max_trust_radius must exceed initial_trust_radius or initial_tr_radius "
            f"({initial_radius or 'or 1, if that is not given'}), got {max_radius}"
        )
    if not 0 <= eta < 0.25:
        raise ValueError(f"eta must be at least 0 and below 0.25, got {eta}")
    return Settings(
        **vars(tolerances),
        maxiter=200 * n if maxiter is None else non_negative(maxiter, "maxiter"),
        initial_radius=initial_radius,
        max_radius=max_radius,
        eta=eta,
    )


def check_x_scale(x_scale: Any, n: int) -> tuple[Array | None, bool]:
    """The units, with None for 1, and whether they are to be found automatically."""
    if x_scale is None or isinstance(x_scale, str):
        if x_scale not in (None, "auto", "jac"):
            raise ValueError(
                f"x_scale must be 'auto' or positive numbers, got {x_scale!r}"
            )
        return None, True
    unit = flat(x_scale, "x_scale")
    unit = np.full(n, unit[0], float) if unit.size == 1 else flat(unit, "x_scale", n)
    if not (good := (unit > 0) & (unit < math.inf)).all():
        i = int(good.argmin())
        raise ValueError(
            f"x_scale must be positive and finite, got {unit[i]} at index {i}"
        )
    return (None if (unit == 1).all() else unit.astype(np.float64)), False
