"""`solve_trs`: one trust-region subproblem, from the user's data to the result."""

from numpy.typing import ArrayLike

from .._engines.interface import Subproblem
from .._engines.warm_start import RandomSource, WarmStart
from .._linalg.blas import divide, norm
from .._linalg.checks import entry_point, finite_vector, positive
from .._linalg.metrics import as_metric
from .._linalg.operators import as_operator
from .._linalg.types import Acceleration, Array, EqualityMethod, MatrixLike, Seed
from .callback import Callback, as_observer
from .options import DEFAULT_TOL, check_options
from .result import TRSResult, build_result
from .solver import Solver


@entry_point
def solve_trs(
    H: MatrixLike,
    g: ArrayLike,
    radius: float = 1.0,
    *,
    equality: bool = False,
    M: "MatrixLike | None" = None,
    Minv: "MatrixLike | None" = None,
    acceleration: Acceleration = "subspace",
    equality_method: EqualityMethod = "shift",
    tol: float = DEFAULT_TOL,
    maxiter: int | None = None,
    max_vectors: int | None = None,
    block: bool = False,
    rng: Seed = None,
    warm_start: TRSResult | None = None,
    callback: Callback | None = None,
) -> TRSResult:
    """Find the global minimiser of ``x @ H @ x / 2 + g @ x`` over a ball or a sphere.

    Parameters
    ----------
    H : array_like, sparse matrix or LinearOperator, shape (n, n)
        Symmetric, and possibly indefinite.
    g : array_like, shape (n,)
        The linear term.
    radius : float, default: 1.0
        The radius of the region.
    equality : bool, default: False
        Minimise over the sphere ``‖x‖ = radius`` instead of the ball.
    M : array_like or sparse matrix, optional
        Positive definite; measures ``‖x‖`` as ``sqrt(x @ M @ x)``, and so also
        preconditions. A vector stands for a diagonal matrix.
    Minv : array_like, sparse matrix or LinearOperator, optional
        The inverse of `M`, in its place. Given both, only `Minv` is used.
    acceleration : {"subspace", "momentum", None}, default: "subspace"
        None is plain PG2, ``"momentum"`` adds momentum with optimal weights, and
        ``"subspace"`` minimises over the span of PG2's iterates.
    equality_method : {"shift", "pge2"}, default: "shift"
        How the sphere is handled: by shifting H to get a ball problem, or by
        projecting onto it. They differ only with ``acceleration=None``.
    tol : float, default: 1e-8
        Stop when ``gap <= tol * abs(fun)``, rounding aside. The error in `x` is about
        the square root of this.
    maxiter : int, default: 50000
        The most iterations, each of up to one product for x and one for y.
    max_vectors : int, optional
        The most vectors of length n to hold at once, at least 12. Basis vectors that
        do not fit are regenerated. Plain PG2 holds 16 regardless, and momentum 22. By
        default, as many as fit in 2 GiB.
    block : bool, default: False
        Advance x and y together through ``H.matmat``, for an operator whose product
        with two columns costs about the same as with one.
    rng : int or numpy.random.Generator, optional
        Seeds the start of y. By default every run is the same.
    warm_start : TRSResult, optional
        An earlier result of the same size, whose `y` starts this one. Fresh noise is
        mixed in, so a stale one cannot cost globality.
    callback : callable, optional
        Called after each iteration with an `OptimizeResult` holding the feasible `x`
        and its `fun`, `nit`, `nhev`, and the lifted point as `lifted_x`, `lifted_y`
        and `lifted_fun`. It may raise `StopIteration`.

    Returns
    -------
    TRSResult
        Without `success`, its `x` is still feasible and no worse than the Cauchy point.

    Raises
    ------
    ValueError
        If an argument has the wrong shape, type or range, or is not finite.

    Notes
    -----
    `success` includes ``H + λM ⪰ 0``. Products alone can show that only with high
    probability: for any H and g, the chance over `rng` that `success` or `gap` is
    wrong is at most 1e-6, under every acceleration.

    The method is that of Song, Xia and Zheng, "On globally solving nonconvex trust
    region subproblem via projected gradient method", arXiv:2207.05597.

    Examples
    --------
    A hard case, where g is orthogonal to the lowest eigenvector:

    >>> from trustlift import solve_trs
    >>> result = solve_trs([[1, 0, 4], [0, 2, 0], [4, 0, 3]], [0, 2, 0], radius=1.0)
    >>> round(result.fun, 8), result.hard_case, result.success
    (-1.54662406, True, True)
    """
    options = check_options(acceleration, tol, maxiter, max_vectors, equality_method)
    radius = positive(radius, "radius")
    g = finite_vector(g, "g")
    operator = as_operator(H, "H", g.size, block)
    problem = Subproblem(operator, g, as_metric(M, Minv, g.size), bool(equality))
    random, observer = RandomSource(rng), as_observer(callback, operator)
    y = None if warm_start is None else _warm_direction(problem, warm_start)
    solver = Solver(problem, options, random, WarmStart(y), observer)
    step = solver.solve(radius)
    y = solver.hand_on().y
    assert y is not None
    y = problem.metric.normalize(y)[1]
    return build_result(problem, step, radius, options.tol, y)


def _warm_direction(problem: Subproblem, earlier: TRSResult) -> Array:
    if not isinstance(earlier, dict) or "y" not in earlier:
        raise ValueError(
            f"warm_start must be an earlier TRSResult, got {type(earlier).__name__}"
        )
    y = finite_vector(earlier["y"], "warm_start.y", problem.g.size).copy()
    divide(y, norm(y) or 1.0)
    # M itself may be out of reach, but for an eigenvector Hy is a multiple of My.
    return y if problem.metric.euclidean else problem.H(y)
