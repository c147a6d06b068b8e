"""Search the steps that leave weakly active limits, each on its feasible side.

Whether the curvature is negative along any of them is NP-hard to decide. So a quick
proof is tried first, then a quick search, and then every face of the cone in turn.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._linalg.blas import norm
from .._linalg.types import Array, Mask
from . import constants as const
from .curvature.dense import DenseCurvature
from .curvature.interface import Allowance, CurvatureFinding
from .curvature.valley import with_flat_directions
from .local_model import LocalModel

_UNDECIDED = CurvatureFinding(math.nan, certified=False)


def on_cone(
    at: LocalModel,
    inside: Mask,
    weak: Mask,
    allowance: Allowance,
    widest: CurvatureFinding | None = None,
) -> Iterator[CurvatureFinding]:
    """Findings for f to judge. The last has no answer if the search runs out.

    That of the `widest` face may be known.
    """
    H = at.H.on(inside | weak)
    finding = widest or with_flat_directions(H, H.test(allowance))
    if finding.certified or not finding.negative:
        yield finding
    elif ((movable := at.active.movable(weak)) != weak).any():
        yield from on_cone(at, inside, movable, allowance) if movable.any() else ()
    elif not H.is_copositive(weak, allowance):
        yield CurvatureFinding(math.nan, uncertain=finding.uncertain)
        way = H.lowest_in_cone(weak) if isinstance(H, DenseCurvature) else None
        if way is not None:
            yield CurvatureFinding(-math.inf, False, (way,))
        yield from _by_faces(at, inside, weak, allowance, finding)


def _by_faces(
    at: LocalModel,
    inside: Mask,
    weak: Mask,
    allowance: Allowance,
    finding: CurvatureFinding,
) -> Iterator[CurvatureFinding]:
    """The lowest direction is the lowest eigenvector of some face (Kaplan, 2000), and
    a face that passes answers for all of its own. `finding` is that of the widest.

    Where the multipliers are not unique, negative curvature with one choice of them
    proves nothing, and so nor would a complete search. f alone decides there.
    """
    dense, free = isinstance(at.H, DenseCurvature), at.active.free
    budget = const.MAX_DENSE_FACES if dense else const.MAX_FACES_BY_PRODUCTS
    faces, passed, seen = [iter([weak])], list[Mask](), set[bytes]()
    while faces:
        if (left := next(faces[-1], None)) is None:
            faces.pop()
            continue
        if left.tobytes() in seen or any((left <= each).all() for each in passed):
            continue
        if budget <= 0:
            # A multiplier that is small, but not 0, is a proof in itself.
            if (idle := weak if free is None else weak & free).sum() < weak.sum():
                yield from on_cone(at, inside, idle, allowance)
            elif not at.active.is_degenerate:
                yield _UNDECIDED
            return
        seen.add(left.tobytes())
        budget -= 1
        if left is not weak:
            finding = at.H.on(inside | left).test(allowance)
        if not (finding.certified or finding.negative):
            yield _UNDECIDED
        if finding.certified:
            passed.append(left)
            continue
        ways, crossed = _feasible_ways(at, finding.negative, left)
        if ways:
            yield CurvatureFinding(-math.inf, False, ways)
            budget -= const.PROBED_FACE * dense
        if crossed.any():
            faces.append(_narrower(left, crossed))
        else:  # f has refused the lowest direction of this face
            passed.append(left)


def _feasible_ways(
    at: LocalModel, negative: tuple[Array, ...], left: Mask
) -> tuple[tuple[Array, ...], Mask]:
    """Those with negative curvature that leave the limits `left` inwards; and the
    limits that the better side of the first one would cross.
    """
    active, ways, crossed = at.active, [], []
    for way in (side for v in negative for side in (v, -v)):
        rates = active.rates(way) * active.inward
        outward = left & (rates < -const.FLAT * np.abs(rates).max())
        crossed.append((norm(rates * outward), outward))
        if not active.y.size:  # bounds can simply be kept to
            way = way * ~outward
        if not (active.y.size and outward.any()) and (bend := at.H.along(way)) < 0:
            ways.append((bend, way))
    ways.sort(key=lambda each: each[0])
    return tuple(way for _, way in ways), min(crossed[:2], key=lambda e: e[0])[1]


def _narrower(left: Mask, crossed: Mask) -> Iterator[Mask]:
    """The face without all that was crossed is the likeliest. Then come the facets."""
    yield left & ~crossed
    for i in np.flatnonzero(left):
        yield left & (np.arange(left.size) != i)
