"""Certified steps: grow both spaces until the gap is certified."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._linalg.blas import add_scaled
from ..._linalg.tridiagonal import Secular
from ..certificate import duality_gap, fit
from ..interface import Lifted, Progress, Status, Step
from .spaces import Spaces

# Past this share of n, it is cheaper on average to complete x than to go on with y.
_NEARLY_FULL = 0.6


class Round(NamedTuple):
    """The small problem's solution; `lower` ≤ q* is finite once it is certified."""

    small: Secular
    lowest: float
    hard_case: bool
    lower: float
    nit: int


def certify(
    spaces: Spaces, radius: float, tol: float, maxiter: int, single_steps: bool = False
) -> Iterator[Round]:
    """Yield rounds until one is certified or the spaces have `maxiter` steps.

    A round solves the small problem and then, at a fixed shift σ, advances each space
    until it has done its part or reached a common horizon. If λ₁ ≥ ℓ, then
    q* ≥ dual(σ) − ‖g‖²/(2(σ + ℓ)·damping): y has to prove ℓ, x to reach a damping.
    A space of x that spans everything has λ₁ itself, and needs no y.
    """
    problem, certificate = spaces.problem, spaces.start_y()
    x, y = spaces.x, certificate.space
    horizon = max(x.size, min(maxiter, 1 if single_steps else 8))
    x.grow(1)
    y.grow(2)
    guess = -math.inf
    while True:
        if spaces.crawling and spaces.reorthogonalize():
            horizon = min(maxiter, 8)
        sizes = (x.size, y.size)
        if spanned := x.coverage == 1:
            certificate.grant(x.lowest())
        lowest = spaces.lowest()
        small = spaces.minimize(radius, spaces.floor(lowest), guess)
        guess = small.multiplier
        allowance = problem.allowance(small.dual, radius, tol)
        slack = problem.slack(allowance, radius)
        hard_case = small.multiplier + lowest < slack
        safe = small
        if hard_case and not (x.exhausted and (y.exhausted or spanned)):
            safe = spaces.minimize(radius, slack - lowest, guess)
        margin = max(safe.multiplier + lowest, slack)
        if not certificate.prove(certificate.aim(lowest, margin), 0):
            spaces.try_discs()
        bound = certificate.aim(lowest, margin)
        room = max(margin - (lowest - bound), 0.01 * margin)
        # The error in x may take 45% of the allowance, as the slack may.
        needed = _ratio(x.start_norm, room) * _ratio(x.start_norm, 0.9 * allowance)
        reached = x.damping(safe.multiplier, needed, 0)
        done = reached >= needed and certificate.prove(bound, 0)
        lower = -math.inf
        if done:
            lower = safe.dual - (0.0 if x.exhausted else 0.45 * allowance)
        yield Round(small, lowest, hard_case, lower, max(x.size, y.size - 1))
        if done:
            return
        while sizes == (x.size, y.size):
            x.damping(safe.multiplier, needed, horizon)
            stuck = x.H.n > maxiter or (x.exhausted and x.coverage < 1)
            if x.coverage < _NEARLY_FULL or stuck:
                certificate.prove(bound, horizon + 1)
            elif certificate.bound < bound:
                x.grow(horizon)
            if horizon == maxiter and sizes == (x.size, y.size):
                return
            if max(x.size, y.size - 1) >= horizon or sizes == (x.size, y.size):
                horizon += 1 if single_steps else max(4, horizon // 4)
                horizon = min(horizon, maxiter)


def _ratio(a: float, b: float) -> float:
    return a / b if b else (math.inf if a else 0.0)


def finish(spaces: Spaces, last: Round, radius: float) -> Step:
    """Recover the point, and value it by a product of its own, not by recurrences."""
    problem, certificate = spaces.problem, spaces.start_y()
    step, w = spaces.recover(last.small, radius)
    gradient = problem.H(step.x)
    add_scaled(gradient, 1.0, problem.g)
    own = fit(problem, w, step.x, gradient)
    step.value = own.value
    step.hard_case = step.hits_boundary and last.hard_case
    if step.hard_case:
        spaces.keep_lowest_vector()
    step.nit = last.nit
    certified = last.lower > -math.inf
    bound = certificate.bound if certified else certificate.best_bound()
    gap = max(duality_gap(problem, own, bound, radius), 0.0)
    step.lower = step.value - min(gap, abs(step.value - last.lower))
    step.ending = Status.INACCURATE if certified else Status.OUT_OF_BUDGET
    if certified:
        reach = radius if last.hard_case else step.length
        step.rounding = problem.H.rounding(reach, spaces.x.start_norm)
    return step


def progress(spaces: Spaces, last: Round, radius: float) -> Progress:
    """The round written out in full, for a callback."""
    metric, small = spaces.problem.metric, last.small
    step, _ = spaces.recover(small, radius)
    step.nit = last.nit
    w = spaces.dual_point(small)
    x = metric.primal(w)
    length, y_length = metric.length(w, x), 0.0
    if step.hard_case:
        y_length = math.sqrt(max((radius - length) * (radius + length), 0.0))
    y = y_length * metric.primal(spaces.lowest_space().lowest_vector(step.hard_case))
    return Progress(
        step, Lifted(x, y, small.value + 0.5 * last.lowest * y_length * y_length)
    )
