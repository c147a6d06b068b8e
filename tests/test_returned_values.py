"""Any form in which a function may return a value gives the run of the plain form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import run
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from trustlift import solve_trs


def unsorted(A):
    A = sparse.csr_array(A)
    rows = np.arange(A.shape[0]).repeat(np.diff(A.indptr))
    order = np.lexsort((-A.indices, rows))
    return sparse.csr_array((A.data[order], A.indices[order], A.indptr), A.shape)


def duplicated(A):
    A = unsorted(A)
    entries = A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr
    return sparse.csr_matrix(entries, A.shape)


def by_columns(A):
    return duplicated(A.T).T


def complex_entries(A):
    return unsorted(A) * (1 + 0j)


forms = pytest.mark.parametrize(
    "form", [unsorted, duplicated, by_columns, complex_entries]
)


def smoother(n, matrix=sparse.csr_array, penalty=1e3):
    """A penalised fit in units from 0.1 to 10. Each Hessian goes through `matrix`."""
    rng = np.random.default_rng(0)
    unit = 10 ** rng.uniform(-1, 1, n)
    data = np.sin(np.linspace(0, 6, n)) + 0.1 * rng.normal(size=n)
    D = np.diff(np.diag(1 / unit), 2, axis=0)
    P = sparse.csr_array(penalty * D.T @ D)
    return {
        "fun": lambda x: np.sum(np.cosh(x / unit - data)) + x @ (P @ x) / 2,
        "jac": lambda x: np.sinh(x / unit - data) / unit + P @ x,
        "hess": lambda x: matrix(
            P + sparse.diags_array(np.cosh(x / unit - data) / unit**2)
        ),
    }


def ball(n, matrix):
    return NonlinearConstraint(
        lambda x: x @ x,
        0,
        n,
        lambda x: matrix(2 * x[None]),
        lambda x, v: matrix(2 * v[0] * sparse.eye_array(n)),
    )


@forms
@pytest.mark.parametrize("kind", ["free", "bounds", "constraints", "M"])
def test_a_sparse_matrix_in_any_order(kind, form):
    def solve(matrix, n=205):
        problem, options = smoother(n, matrix), {"rng": 0}
        if kind == "bounds":
            problem["bounds"] = Bounds(-3, 3)
        elif kind == "constraints":
            problem["constraints"] = ball(n, matrix)
        elif kind == "M":
            options["M"] = problem["hess"](np.zeros(n))
        return run(problem, np.zeros(n), **options)

    result, plain = solve(form), solve(sparse.csr_array)
    assert result.success
    assert_array_equal(result.x, plain.x)
    assert (result.nit, result.min_curvature) == (plain.nit, plain.min_curvature)


@forms
def test_the_users_sparse_matrix_is_left_as_it_was(form):
    H = smoother(200)["hess"](np.zeros(200))
    given, g = form(H), np.ones(200)
    quadratic = {
        "fun": lambda x: x @ (H @ x / 2 + g),
        "jac": lambda x: H @ x + g,
        "hess": lambda x: given,
    }
    assert_allclose(H @ run(quadratic, 0 * g).x, -g, atol=1e-6)
    assert solve_trs(given, g, M=given, rng=0).fun == solve_trs(H, g, M=H, rng=0).fun
    for name in ("data", "indices", "indptr"):
        assert_array_equal(getattr(given, name), getattr(form(H), name))


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("form", ["hess", "hessp", "block", "operator"])
@pytest.mark.parametrize("n", [5, 55])
def test_a_complex_hessian_without_an_imaginary_part(n, form, constrained):
    def solve(one):
        problem = smoother(n, lambda H: H.toarray() * one, penalty=1)
        if constrained:
            problem["constraints"] = ball(n, lambda A: sparse.csr_array(A) * one)
            problem["constraints"].hess = lambda x, v: aslinearoperator(
                2 * v[0] * one * np.eye(n)
            )
        given, block = form.replace("block", "hessp"), form == "block"
        return run(problem, np.zeros(n), given, block=block, inexact=not block, rng=0)

    result = solve(1 + 0j)
    assert result.success
    assert_allclose(result.x, solve(1.0).x, atol=1e-7)
    with pytest.raises(ValueError, match="must be real"):
        solve(1 + 1j)


@pytest.mark.clients
def test_lists_of_tensors_that_require_gradients():
    torch = pytest.importorskip("torch")

    def tracked(value):
        if np.ndim(value):
            return [tracked(each) for each in value]
        return torch.tensor(float(value), dtype=torch.float64, requires_grad=True)

    disc = NonlinearConstraint(
        lambda x: tracked([x @ x, x[0]]),
        -np.inf,
        1,
        lambda x: tracked([2 * x, [1, 0]]),
        lambda x, v: tracked(2 * v[0] * np.eye(2)),
    )
    problem = {
        "fun": lambda x: tracked(np.sum((x - [3, 4]) ** 2)),
        "jac": lambda x: tracked(2 * (x - [3, 4])),
        "hess": lambda x: tracked(2 * np.eye(2)),
    }
    for constraint in disc, {"type": "ineq", "fun": lambda x: tracked([1 - x @ x])}:
        result = run(problem | {"constraints": constraint}, [0.1, 0.1])
        assert result.success
        assert_allclose(result.x, [0.6, 0.8])


@pytest.mark.parametrize("form", [sparse.coo_array, sparse.csr_matrix])
def test_a_sparse_vector(form):
    def solve(vector):
        problem = smoother(5)
        gradient = problem["jac"]
        halves = {"type": "ineq", "fun": lambda x: vector(x[:2] - 0.5)}
        more = {"jac": lambda x: vector(gradient(x)), "constraints": halves}
        return run(problem | more, np.zeros(5), rng=0)

    assert_array_equal(solve(form).x, solve(np.array).x)
