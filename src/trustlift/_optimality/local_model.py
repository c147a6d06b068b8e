"""The quadratic model at one point, on its active set. It is measured on first use."""

from typing import Literal

import numpy as np

from .._linalg.blas import dot, irregular
from .._linalg.lazy import lazy
from .._linalg.types import EPS, Array, Mask
from .._problem.noise import NOISE_MARGIN
from .._problem.point import Point
from . import constants as const
from .active_constraints import ActiveConstraints
from .active_set import ActiveSet, whole_size
from .curvature.choice import curvature_on
from .curvature.dense import DenseCurvature
from .curvature.interface import Curvature
from .curvature.krylov import Enough, KrylovCurvature
from .curvature.valley import Valley, valley_of
from .inputs import Aids, Tolerances
from .probes import own_size, within_reach


class LocalModel:
    """At an accurate point."""

    def __init__(self, active: ActiveSet, tolerances: Tolerances, aids: Aids) -> None:
        self.active, self.point = active, active.point
        self.tolerances, self.gtol, self.aids = tolerances, tolerances.gtol, aids

    @lazy
    def H(self) -> Curvature:
        """The Hessian on the face that the multipliers leave free."""
        return curvature_on(self.active, self.aids)

    @lazy
    def inner(self) -> Curvature:
        """The Hessian on the face of all the limits that are reached."""
        inside = self.active.inside
        same = inside is None or (inside == self.active.free).all()
        return self.H if same else self.H.on(inside)

    def formed(self, name: Literal["H", "inner"]) -> DenseCurvature | None:
        """Either of those, if it has been measured already and has entries."""
        known = vars(self).get(name)
        return known if isinstance(known, DenseCurvature) else None

    @lazy
    def valley(self) -> Valley | None:
        return valley_of(self.inner)

    @lazy
    def weak(self) -> Mask | None:
        """The limits that are reached, and whose multipliers may be 0."""
        active, diagonal = self.active, self.H.diagonal()
        weak = active.weak(diagonal, self.gtol)
        if weak is None or self.gtol or not isinstance(self.H, KrylovCurvature):
            return weak
        # That allows for the error of all n terms of f in each multiplier. But one is
        # clear if f has to rise visibly before any curvature can outweigh it.
        noise = max(self.point.expected_error[0], self.aids.noise)
        visible = max(self.tolerance, NOISE_MARGIN * noise)
        clear: Mask = np.abs(active.g) > np.sqrt(2 * diagonal) * visible**0.5
        assert active.free is not None
        return weak & (active.free | ~clear)

    @lazy
    def _newton(self) -> tuple[Array, float, Mask | None]:
        if estimate := self.aids.estimate:
            return *estimate, None
        active, H = self.active, self.H
        if self.aids.last_digits and isinstance(H, KrylovCurvature):
            error = max(self.tolerance, NOISE_MARGIN / const.UNSURE * self.forgone)
            return *H.newton(Enough(self.forgone, error)), None
        step, decrease = H.newton()
        before = 0.0 if active.normal_step is None else active.normal_step
        if not isinstance(active, ActiveConstraints):
            return step + before, decrease + active.gap, None
        free, gained = active.free, active.gap
        for _ in range(const.NEWTON_FACES):
            # A limit with no multiplier holds as well, if it soon blocks the step.
            shares = active.room_along(step)
            blocked = free & (shares < const.BLOCKED)
            if decrease <= self.tolerance or not blocked.any():
                break
            share = float(shares[blocked].min())
            gained, before = gained + 2 * decrease * share, before + share * step
            step, decrease = self.H.on(free := free & ~blocked).newton()
        return step + before, decrease + gained, None if free is active.free else ~free

    @lazy
    def forgone(self) -> float:
        """A decrease for which the run that asks would take no further step."""
        point, aids = self.point, self.aids
        if not (aids.last_digits and point.f):
            return 0.0
        noise = max(point.objective.f_eps, aids.noise / abs(point.f))
        share = max(aids.last_digits, const.UNSURE * noise)
        return max(share * self.size, self.tolerances.ftol * abs(point.f))

    @property
    def step(self) -> Array:
        """Newton's, to the active limits and along them."""
        return self._newton[0]

    @property
    def decrease(self) -> float:
        """What that step predicts, with the way to those limits."""
        return self._newton[1]

    @property
    def meets_other_limits(self) -> bool:
        """Whether some without a multiplier have turned that step."""
        return self._newton[2] is not None

    def on_blocking_limits(self) -> "LocalModel | None":
        """With those limits active too, if their multipliers would release others."""
        if not self.active.error or (held := self._newton[2]) is None:
            return None
        point = self.point
        near = np.where(held, point.problem.limits.distance(point.w), 0.0)
        active = ActiveConstraints(point, near, self.active.y)
        released = (active.free & held).any()
        return LocalModel(active, self.tolerances, self.aids) if released else None

    @lazy
    def newton_point(self) -> Point:
        """The end of that step, as far as it is within reach."""
        return self.H.after(self.step * min(within_reach(self.point, self.step), 1.0))

    @lazy
    def variability(self) -> float:
        """The change of f at x itself, after a call at the end of that step.

        A solver inside f that starts from its last answer causes one. It also ignores
        the short moves of a difference, so that the Newton step is too long.
        """
        _ = self.newton_point.f
        change = abs(self.point.at(self.point.x.copy()).f - self.point.f)
        return change if change <= const.INEXACT * abs(self.point.f) else 0.0

    @lazy
    def variation(self) -> float:
        """How much f changes within the size of the variables."""
        reach = own_size(self.point)
        slope = dot(np.abs(self.point.g), reach) if self.active.y.any() else 0.0
        return self.H.energy(reach) + slope

    @lazy
    def size(self) -> float:
        """|f|, in which a large constant does not count."""
        return min(abs(self.point.f), self.variation)

    @lazy
    def tolerance(self) -> float:
        """A decrease that is negligible: eleven digits of f, or nine for a large n."""
        tens = max(self.point.x.size / 10, 1)
        share = min(const.F_DIGITS * tens, const.LEAST_F_DIGITS)
        digits = max(EPS, (const.SINGLE_ROUNDINGS * self.point.problem.eps) ** 2)
        zero = digits * min(self.variation, self.tolerances.f_size)
        zero *= abs(self.point.f) <= const.VANISHED_F * zero
        # Along a limit, f still changes with the last digit of x.
        last_digit = const.ON_LIMIT * self.point.rounding_by_x * self.active.y.any()
        return max(share * self.size, zero, last_digit, const.UNDERFLOW)

    @lazy
    def _rise_by_last_digits(self) -> float:
        """Of f, if x were wrong in its twelfth digit."""
        point = self.point
        error = max(EPS**const.X_DIGITS, point.problem.eps) * np.abs(point.x)
        error += const.ROUNDINGS * EPS * whole_size(point)
        if box := point.problem.box:  # beside a pole, the curvature holds no further
            error = np.minimum(error, box.distance(point.x))
        return self.H.energy(error)

    @property
    def has_vanished(self) -> bool:
        """Whether f is about 0, and so has no digits of its own."""
        return abs(self.point.f) <= const.VANISHED_F * self._rise_by_last_digits

    @lazy
    def last_digits(self) -> float:
        """What those of x are worth, if f has vanished and x has settled; or else 0."""
        return self._rise_by_last_digits if self.has_vanished and self.is_short else 0.0

    @lazy
    def is_short(self) -> bool:
        """Whether the Newton step keeps six digits of every variable."""
        point, least = self.point, const.ROUNDINGS * self.point.problem.eps
        allowed = max(EPS**const.SINGULAR_DIGITS, least) * np.abs(point.x)
        allowed += max(EPS**0.5, least) * self.H.whole_size()
        return bool((np.abs(self.step) <= allowed).all())

    @lazy
    def is_stationary(self) -> bool:
        """Whether the derivatives alone show it, to the user's tolerances or ours."""
        if self.gtol is not None:
            return self.active.error < self.gtol or not self.active.error
        if not self.active.error or self.aids.estimate:
            return True
        rounding = min(self.active.rounding, const.VISIBLE_TO_GRADIENT * self.variation)
        return (
            self.decrease <= max(self.tolerance, rounding)
            or self.decrease <= self.last_digits
            or self.tolerances.allow(self.point, self.step, self.decrease)
        )

    @lazy
    def noise(self) -> float:
        """The least change that f can show here.

        A pole or a narrow spike looks like large noise, but only at x itself.
        """
        active, point = self.active, self.point
        known = self.aids.noise > active.rounding
        noise = self.aids.noise if known else active.noise_at(point)
        large = NOISE_MARGIN * noise > const.LARGE_NOISE * abs(point.f)
        if large and noise > active.rounding and not self.has_vanished:
            aside = point.x + const.ASIDE * point.reach * irregular(point.x.size)
            if (other := point.at(aside)).is_differentiable:
                there = active.noise_at(other)
                noise = there if const.LOCAL_NOISE * there < noise else noise
        return NOISE_MARGIN * max(noise, active.rounding)

    @property
    def is_coarse(self) -> bool:
        """Whether the noise leaves f under eight digits, and f is not about 0."""
        return self.noise > const.MINOR * self.size and not self.has_vanished

    @lazy
    def negligible(self) -> float:
        """A decrease that the first-order test lets pass. No later step counts it."""
        if self.gtol is not None:
            return 10 * (self.H.gain_by_axes() + self.active.gap)
        rest = min(self.last_digits, abs(self.point.f))
        return max(10 * self.decrease, self.tolerance, rest)

    @property
    def least(self) -> float:
        """The least decrease that matters, and that f can show."""
        given = self.tolerances.ftol * abs(self.point.f)
        return max(self.noise, self.negligible, given)


def local_model(point: Point, tolerances: Tolerances, aids: Aids) -> LocalModel:
    """On the limits that the point has reached, and on any that it is near which a run
    takes to be active.
    """
    if not point.problem.m:
        return LocalModel(ActiveSet(point), tolerances, aids)
    near = None
    if aids.active is not None:
        near = near_distance(point, tolerances) * (aids.active != 0)
    return LocalModel(ActiveConstraints(point, near, aids.y), tolerances, aids)


def near_distance(point: Point, tolerances: Tolerances) -> Array:
    """For each entry of w: a limit this near may be meant to be active."""
    problem = point.problem
    if tolerances.gtol is not None:
        return np.full(problem.n + problem.m, tolerances.gtol)
    share = max(const.NEAR, problem.eps**0.5, tolerances.xtol, tolerances.ftol**0.5)
    near = share * whole_size(point)
    if not problem.m:
        return near
    return np.append(near, share * np.abs(point.c) + point.J_magnitudes @ near)
