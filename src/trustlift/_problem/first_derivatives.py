"""Put the gradient and the Jacobian together, from what is given or differenced."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeWarning

from .._linalg.checks import NonFiniteError, quiet
from .._linalg.matrices import as_dense
from .._linalg.types import EPS, Array, Index, Mask
from .differences.intervals import moved
from .differences.jacobian import PATTERN, is_finite, parabola
from .extrapolation import gradient_near_boundary, is_singular_on_boundary
from .vector_function import VectorFunction

if TYPE_CHECKING:
    from .point import Point

# Dense algebra is the quicker up to this n and so many entries of J, and wherever the
# zeros are under so many times the other entries. Empirical.
_DENSE_ORDER, _DENSE_ENTRIES, _ZEROS = 200, 2 * 10**5, 8


class FirstDerivatives(NamedTuple):
    """`singular` marks the variables whose derivatives do not exist here, if any."""

    g: Array
    J: Any
    singular: Mask | None = None


@quiet
def first_derivatives(point: "Point") -> FirstDerivatives:
    """Of a problem with constraints."""
    problem = point.problem
    g = point.given_gradient if problem.objective.has_gradient else None
    parts = point.given_jacobians
    if not problem.has_gradients:
        differences = problem.differences
        slopes = point.differenced_slopes
        g, parts = _filled(
            point, g, parts, differences.function, differences.variables, slopes
        )
        if point.accurate and _drops_colouring(point, parts):
            return first_derivatives(point.afresh())
        if point.accurate and is_singular_on_boundary(point):
            assert g is not None
            g = gradient_near_boundary(point, g)
    assert g is not None
    J = _stack(parts, problem.n)
    if is_finite(g) and is_finite(J):
        return FirstDerivatives(g, J)
    return _with_chords(point, g, J)


def _filled(
    point: "Point",
    g: Array | None,
    parts: list[Any],
    function: VectorFunction,
    variables: Index,
    slopes: Any,
) -> tuple[Array | None, list[Any]]:
    """g and the Jacobians, with the `slopes` of `function` in their places."""
    shape = function.size, function.n
    if isinstance(slopes, np.ndarray):
        rows: Any = np.zeros(shape)
        rows[:, variables] = slopes.T
    else:
        entries = slopes.tocoo()
        places = entries.col, variables[entries.row]
        rows = sparse.csr_array((entries.data, places), shape)
    start, found = int(bool(function.objective)), {}
    for each in function.constraints:
        found[each] = rows[start : start + each.lower.size]
        start += each.lower.size
    pairs = zip(point.problem.constraints, parts, strict=True)
    g = as_dense(rows[:1])[0] if function.objective else g
    return g, [found.get(each, part) for each, part in pairs]


def _stack(parts: list[Any], n: int) -> Any:
    """The Jacobian from those of the constraints, in the storage that suits it."""
    m = sum(part.shape[0] for part in parts)
    if not (dense := n <= _DENSE_ORDER and m * n <= _DENSE_ENTRIES):
        stored = (p if isinstance(p, np.ndarray) else p.data for p in parts)
        dense = n * (n + m) <= _ZEROS * sum(map(np.count_nonzero, stored))
    if dense:
        return np.concatenate([np.zeros((0, n)), *map(as_dense, parts)])
    parts = [sparse.csr_array(p) if isinstance(p, np.ndarray) else p for p in parts]
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")


def _drops_colouring(point: "Point", parts: list[Any]) -> bool:
    """A pattern that lacks an entry would spoil the Jacobian, and so `success`."""
    problem, x = point.problem, point.x
    for each, J in zip(problem.constraints, parts, strict=True):
        if not each.colouring:
            continue
        step = moved(x, problem.differences.variables, point.stencil.nodes[:, 0]) - x
        here = point.c[each.rows]
        noise = each.eps * (np.abs(here) + abs(J) @ np.abs(x))
        row = each.colouring.incomplete_row(each.value, x, here, J, step, noise)
        if row is not None:
            problem.drop_colouring(each)
            warnings.warn(
                f"finite_diff_jac_sparsity is ignored, since {each.entry_name(row)} "
                "depends on a variable that it leaves out.",
                OptimizeWarning,
                stacklevel=2,
            )
            return True
    return False


def _with_chords(point: "Point", g: Array, J: Any) -> FirstDerivatives:
    """On a bound or at 0 a derivative may not exist, as for √x. A chord replaces it."""
    problem, x, box = point.problem, point.x, point.problem.box
    singular = ~np.isfinite(g + np.ones(problem.m) @ J)
    if not (singular & (x != 0) & (box.inside(x) if box else True)).any():
        function = VectorFunction(problem.n, problem.objective, problem.constraints)
        index = np.intersect1d(problem.movable, np.flatnonzero(singular))
        h = np.maximum(problem.eps**0.5 * point.lengths, 16 * EPS * np.abs(x))
        nodes = PATTERN.nodes(x, index, h[index], box)[:, :2]
        changes = function.along_axes(x, function.at(point), index, nodes)
        slopes = parabola(nodes - x[index, None], changes)[0]
        chord, parts = _filled(point, g, point.given_jacobians, function, index, slopes)
        assert chord is not None
        g, J = np.where(np.isfinite(g), g, chord), sparse.csr_array(J, copy=True)
        J.data[singular[J.indices]] = 0.0
        J = _stack([J + sparse.csr_array(_stack(parts, x.size))], x.size)
    if not is_finite(g):
        raise NonFiniteError("the gradient")
    if not is_finite(J):
        row = int(np.isfinite(abs(J) @ np.ones(x.size)).argmin())
        raise NonFiniteError(f"the Jacobian of {problem.constraint_name(row)}")
    return FirstDerivatives(g, J, singular)
