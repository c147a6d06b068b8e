"""What `success` means to first order. Only evidence at x counts."""

import math

import numpy as np

from ...._linalg.blas import dot, norm
from ...._linalg.lazy import lazy
from ...._linalg.types import Array
from ...._problem.noise import NOISE_MARGIN
from ...settings import Settings
from ..step import ActiveSetStep

# Powers of the precision: 2e-12, 2e-11 and 5e-7 in double precision.
_TIGHT, NEARLY_ON_LIMITS, _LOOSE = 0.75, 0.68, 0.4
ON_LIMITS = 0.85  # a power of the precision, as a share of a row's terms
_UNSEEN = 1e-2  # the share of the rounding of f that a decrease may have


class FirstOrder:
    """On the start of a Newton step on the active set, with the step's multipliers."""

    def __init__(self, step: ActiveSetStep, settings: Settings | None = None) -> None:
        """Without `settings`, it is that of the default stop."""
        self._step, self._model = step, step.model
        self._settings, self._gtol = settings, settings.gtol if settings else None
        self._point, self._eps = self._model.point, self._model.problem.eps
        self.y = self._model.multipliers_out(step.y)

    @property
    def converged(self) -> bool:
        if self._gtol is not None:
            return self._meets(self._gtol)
        eps = self._eps
        negligible = (
            self._step.decrement <= _UNSEEN * eps * self._lagrangian_terms
            or self._within(eps**_TIGHT)
        )
        return self.is_on_limits and (
            self.is_enough or (negligible and self._is_stationary(eps**0.45))
        )

    @lazy
    def is_on_limits(self) -> bool:
        return self._is_feasible(self._eps**ON_LIMITS * self._point.terms)

    @lazy
    def is_enough(self) -> bool:
        """Whether the user's `ftol` or `xtol` lets the step go untaken."""
        step, model, settings = self._step, self._model, self._settings
        if (
            not settings
            or self._gtol is not None
            or not (settings.ftol or settings.xtol)
        ):
            return False
        if step.system.shift or not step.is_newton or step.length > 10:
            return False
        p = step.p[: model.n]
        promised = 0.5 * step.decrement + np.abs(step.multipliers * step.p).sum()
        sizes = np.minimum(model.horizon, 1.0)
        return bool(
            promised * model.f_unit < settings.ftol * abs(self._point.f)
            or (np.abs(p) * model.d < settings.xtol * sizes).all()
        )

    @property
    def error(self) -> float:
        """What `gtol` bounds."""
        return float(max(norm(self.slope), self._misses.max()))

    @property
    def is_level(self) -> bool:
        """Whether the multipliers account for the slope, whatever the violation."""
        return self._is_stationary(self._eps**0.35)

    @lazy
    def _promised(self) -> float:
        """The step's decrement. That tells nothing of a step that is long, or that has
        limits to reach.
        """
        step, model, n = self._step, self._model, self._model.n
        jumps = np.abs(step.p[:n] * step.active[:n]).max()
        far = max(jumps, (self._misses / model.r).max()) > 1e-5 or step.length > 10
        return math.inf if far else step.decrement

    @lazy
    def close(self) -> bool:
        """Whether the step leaves six digits of x, or eleven of f."""
        eps = self._eps
        small = self._promised <= max(
            eps**NEARLY_ON_LIMITS * self._lagrangian_terms, _UNSEEN * eps
        )
        return small or self._within(eps**_LOOSE)

    def will_do(self, stuck: bool) -> bool:
        """Where steps gain little, or nothing if the run is `stuck`."""
        if self._gtol is not None:
            return self._meets(self._gtol)
        point, model, eps = self._point, self._model, self._eps
        noise = NOISE_MARGIN * point.lagrangian_error(self.y)
        allowed = eps**NEARLY_ON_LIMITS * (5 if stuck else 1) * point.terms
        allowed += NOISE_MARGIN * point.expected_error[1:]
        # Newton's step vouches for the curvature, and so for the digits of x.
        newton = stuck and self._step.is_newton
        unseen = max(noise / model.f_unit, 1e3 * eps * newton)
        problem, blur = model.problem, np.zeros(model.n)
        if not problem.has_gradients:
            blur += noise / problem.differences.intervals(point.x)
        blur += eps**_LOOSE * newton * model.unscaled.sizes * np.abs(point.x)
        return (
            (self.close or self._step.decrement <= unseen)
            and self._is_feasible(allowed)
            and self._is_stationary(eps**0.35, blur)
        )

    @lazy
    def slope(self) -> Array:
        """The gradient of the Lagrangian, without what the bounds bear."""
        slope, model = self._point.lagrangian_gradient(self.y), self._model
        borne = model.problem.fixed[: model.n] | (
            slope * self._step.active[: model.n] < 0
        )
        return np.where(borne, 0.0, slope)

    @lazy
    def _misses(self) -> Array:
        """Each row's violation, or its distance from the limit that it pulls on."""
        model, n = self._model, self._model.n
        gap = np.where(self._step.active[n:] > 0, model.above[n:], model.below[n:])
        return np.abs(np.where(self.y != 0, gap * model.r, self._point.violation))

    @lazy
    def _on_bounds(self) -> bool:
        n = self._model.n
        return not self._step.p[:n][self._step.active[:n] != 0].any()

    @lazy
    def _lagrangian_terms(self) -> float:
        """The terms of the Lagrangian, in which a constant counts for little."""
        point, f_unit = self._point, self._model.f_unit
        terms = dot(np.abs(point.g), np.abs(point.x)) + dot(np.abs(self.y), point.terms)
        return max(terms, min(abs(point.f), f_unit)) / f_unit

    def _meets(self, gtol: float) -> bool:
        return self._on_bounds and (self.error < gtol or not self.error)

    def _within(self, share: float) -> bool:
        move = np.abs(self._step.p[: self._model.n]) * self._model.d
        return bool((move <= share * (np.abs(self._point.x) + self._model.size)).all())

    def _is_feasible(self, allowed: Array) -> bool:
        return self._on_bounds and bool((self._misses <= allowed).all())

    def _is_stationary(self, share: float, noise: Array | float = 0.0) -> bool:
        """Each entry of the slope cancels to this share of its own terms; or over the
        variable's reach, it is worth that share of the largest term.

        Where all terms vanish, what the last digits of x cause is no slope either.
        """
        point, model = self._point, self._model
        slopes, size = np.abs(point.g), np.minimum(np.abs(point.x), model.d)
        # Large multipliers that cancel each other must not buy much.
        pulls = self._eps**0.25 * (point.J_magnitudes.T @ np.abs(self.y))
        pulls = np.minimum(pulls, 10 * (slopes * model.d).max() / model.d)
        terms = slopes + np.abs(point.J.T @ self.y) + pulls
        terms += self._eps**0.25 * model.unscaled.sizes * np.abs(point.x)
        others = (terms * size).max() / model.horizon
        return bool((np.abs(self.slope) <= share * (terms + others) + noise).all())
