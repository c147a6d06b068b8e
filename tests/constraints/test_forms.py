"""Constraints in each of SciPy's forms become the same blocks."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from trustlift._linalg.checks import NonFiniteError
from trustlift._problem.constraints import as_constraints, restricts

INF = np.inf
X0, X = np.array([1.0, 2.0, 3.0]), np.array([-1.0, 0.5, 2.0])
A = np.array([[1.0, 0.0, 2.0], [0.0, -3.0, 4.0]])
V = np.array([2.0, -1.0])
SPARSE = [
    getattr(sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]


def squares(x):
    return A @ x**2


def never(*args):
    raise AssertionError("evaluated")


def block(constraint, x0=X0):
    (only,) = as_constraints(constraint, x0)
    return only


def nonlinear(lb=0, ub=1, fun=squares, **keywords):
    return NonlinearConstraint(fun, lb, ub, **keywords)


def as_matrix(array):
    return array.view(np.matrix)


def object_array(items):
    return np.array(items, dtype=object)


@pytest.mark.parametrize("nothing", [None, (), [], {}, np.array([])], ids=repr)
def test_no_constraints(nothing):
    assert as_constraints(nothing, X0) == []
    assert not restricts(nothing)


@pytest.mark.parametrize("container", [list, tuple, object_array, iter])
def test_a_mixed_sequence_keeps_its_order(container):
    given = container(
        [
            {"type": "INEQ", "fun": np.sum},
            LinearConstraint(A, [0, -INF], 7),
            nonlinear(-1, [2, INF]),
            {"type": "Eq", "fun": squares},
        ]
    )
    assert restricts(given)
    assert [
        (b.name, b.linear, list(b.lower), list(b.upper), list(b.at_start))
        for b in as_constraints(given, X0)
    ] == [
        ("constraints[0]", False, [0], [INF], [6]),
        ("constraints[1]", True, [0, -INF], [7, 7], [7, 6]),
        ("constraints[2]", False, [-1, -1], [2, INF], [19, 24]),
        ("constraints[3]", False, [0, 0], [0, 0], [19, 24]),
    ]


@pytest.mark.parametrize(
    "given", [{"type": "eq", "fun": squares}, LinearConstraint(A, 0), nonlinear()]
)
def test_a_single_constraint(given):
    only = block(given)
    assert only.name == "constraints"
    assert only.lower.dtype == only.upper.dtype == np.float64


@pytest.mark.parametrize("args", [(2, 3), [2, 3], np.array([2, 3])], ids=repr)
def test_args_reach_fun_and_jac(args):
    fun, jac = (lambda x, a, b: a * x[0] - b), (lambda x, a, b: [a, 0, 0])
    only = block({"type": "eq", "fun": fun, "jac": jac, "args": args})
    assert_array_equal(only.value(X), [-5.0], strict=True)
    assert_array_equal(only.jacobian(X), [[2.0, 0, 0]], strict=True)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"type": "eq", "fun": squares}, (False, False)),
        ({"type": "eq", "fun": squares, "jac": None}, (False, False)),
        ({"type": "eq", "fun": squares, "jac": "3-point"}, (False, False)),
        ({"type": "eq", "fun": squares, "jac": never}, (True, False)),
        (nonlinear(), (False, False)),
        (nonlinear(jac="cs", hess=SR1()), (False, False)),
        (nonlinear(jac=never, hess=BFGS()), (True, False)),
        (nonlinear(jac=never, hess="2-point"), (True, False)),
        (nonlinear(hess=never), (False, True)),
        (nonlinear(jac=never, hess=never), (True, True)),
        (LinearConstraint(A, 0), (True, True)),
    ],
)
def test_which_derivatives_are_given(given, expected):
    only = block(given)
    assert (only.has_jacobian, only.has_hessian) == expected


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, as_matrix, *SPARSE])
def test_forms_of_a_matrix(form):
    given = form(A.astype(int))
    linear = block(LinearConstraint(given, 0))
    assert_array_equal(linear.value(X), A @ X, strict=True)
    assert_array_equal(linear.hessian(X, V)(X), np.zeros(3))
    for J in (linear.jacobian(X), block(nonlinear(jac=lambda x: given)).jacobian(X)):
        assert type(J) is (sparse.csr_array if form in SPARSE else np.ndarray)
        assert_array_equal(J.toarray() if form in SPARSE else J, A, strict=True)


@pytest.mark.parametrize(("m", "n"), [(1, 3), (3, 1), (1, 1), (0, 3)])
def test_a_row_or_a_column_as_a_vector(m, n):
    J = np.arange(1.0, m * n + 1).reshape(m, n)
    only = block(nonlinear(fun=J.dot, jac=lambda x: J.ravel().squeeze()), X0[:n])
    assert_array_equal(only.jacobian(X[:n]), J, strict=True)
    assert only.lower.shape == (m,)


def test_a_single_linear_row():
    assert_array_equal(block(LinearConstraint(A[0], 0)).jacobian(X), A[:1], strict=True)


def test_a_matrix_of_values_is_read_by_rows():
    only = block({"type": "ineq", "fun": lambda x: np.asfortranarray(A * x)})
    assert_array_equal(only.value(X), (A * X).ravel(), strict=True)


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, as_matrix, sparse.coo_array, aslinearoperator]
)
def test_forms_of_a_hessian(form):
    only = block(nonlinear(hess=lambda x, v: form(np.diag(x * (v @ A)))))
    assert_array_equal(only.hessian(X, V)(X0), X * (V @ A) * X0)


def test_counters():
    only = block(nonlinear(jac=lambda x: A, hess=lambda x, v: np.eye(3)))
    assert (only.nfev, only.njev, only.nhev) == (1, 0, 0)
    for _ in range(2):
        only.value(X)
        only.jacobian(X)
    only.hessian(X, V)
    assert (only.nfev, only.njev, only.nhev) == (3, 2, 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_precision_is_read_from_the_values(dtype):
    only = block(nonlinear(fun=lambda x: x.astype(dtype)))
    assert only.eps == np.finfo(dtype).eps
    assert only.value(X).dtype == np.float64


def test_values_need_not_be_finite():
    assert_array_equal(
        block(nonlinear(fun=lambda x: [np.nan, INF])).at_start, [np.nan, INF]
    )
    assert block(LinearConstraint(A, 0)).value(np.full(3, 1e308))[0] == INF


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_functions_may_overwrite_their_arguments_and_reuse_their_results(form):
    buffers = np.ones(3), form(np.eye(3)), form(np.eye(3))

    def returning(buffer):
        def function(*arguments):
            for each in arguments:
                each[:] = np.nan
            return buffer

        return function

    fun, jac, hess = map(returning, buffers)
    x, v = X.copy(), np.ones(3)
    only = block(nonlinear(fun=fun, jac=jac, hess=hess), x)
    value, J, H = only.value(x), only.jacobian(x), only.hessian(x, v)
    for buffer in buffers:
        (buffer.data if sparse.issparse(buffer) else buffer)[:] = 7
    for ones in (only.at_start, value, v, J @ v, H(v)):
        assert_array_equal(ones, np.ones(3))
    assert_array_equal(x, X)


def test_the_users_arrays_are_neither_changed_nor_shared():
    unsorted = sparse.csr_array(([1.0, 2.0, 4.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    lb = np.zeros(2)
    linear, other = as_constraints([LinearConstraint(unsorted, 0), nonlinear(lb)], X0)
    assert list(unsorted.indices) == [2, 0, 2]
    unsorted.data[:] = lb[:] = -1
    assert list(linear.jacobian(X).data) == [2, 5]
    assert list(other.lower) == [0, 0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "has no 'type'"),
        ({"fun": squares}, "has no 'type'"),
        ({"type": "eq"}, "has no 'fun'"),
        ({"type": "le", "fun": squares}, "'eq' or 'ineq', got 'le'"),
        ({"type": ["eq"], "fun": squares}, "'eq' or 'ineq'"),
        ({"type": "eq", "fun": 3}, "fun of .* must be callable"),
        ({"type": "eq", "fun": squares, "jac": A}, "jac of .* must be callable"),
        ({"type": "eq", "fun": squares, "args": 3}, "args of .* must be a sequence"),
        (squares, "must be a dict.* got function"),
        (None, "must be a dict.* got NoneType"),
        (Bounds(0, 1), "must be a dict.* got Bounds"),
        (nonlinear(jac="4-point"), "jac of .* got '4-point'"),
        (nonlinear(hess=np.eye(3)), "hess of .* must be callable"),
        (nonlinear(fun=lambda x: None), "value of .* real numbers"),
        (nonlinear(fun=lambda x: 1j * x), "value of .* complex"),
        (nonlinear(fun=lambda x: [x, 1]), "value of .* real numbers"),
        (nonlinear([0, 2], 1), r"lb > ub \(row 1"),
        (nonlinear(np.nan), "NaN"),
        (nonlinear(0, [1, None]), "NaN"),
        (nonlinear(INF, INF), "no finite value"),
        (nonlinear(-INF, -INF), "no finite value"),
        (nonlinear([0, 0, 0]), r"lb of .* shape \(2,\)"),
        (nonlinear([0, [0, 0]]), "lb of .* real numbers"),
        (nonlinear(keep_feasible=[False] * 3), r"keep_feasible of .* shape \(2,\)"),
        (LinearConstraint(A, 1, 0), "lb > ub"),
        (LinearConstraint(A.T, 0), r"A of .* shape \(3, 3\), got shape \(3, 2\)"),
        (LinearConstraint([1, INF, 0], 0), "non-finite"),
        (LinearConstraint(sparse.csr_array(np.nan * A), 0), "non-finite"),
        (LinearConstraint(sparse.csr_array(1j * A), 0), "complex"),
    ],
)
def test_a_malformed_constraint_is_named(given, cause):
    assert restricts([given])
    with pytest.raises(ValueError, match=cause) as caught:
        as_constraints([nonlinear(), given], X0)
    assert "constraints[1]" in str(caught.value)
    assert not isinstance(caught.value, NonFiniteError)  # that would become a status


@pytest.mark.parametrize("J", [A.T, A.ravel(), sparse.csr_array(A.T), A[0], None])
def test_a_wrong_jacobian_is_named(J):
    with pytest.raises(ValueError, match="jac of constraints must"):
        block(nonlinear(jac=lambda x: J)).jacobian(X)


@pytest.mark.parametrize("H", [A, np.triu(np.ones((3, 3))), aslinearoperator(A), never])
def test_a_wrong_hessian_is_named(H):
    with pytest.raises(ValueError, match="hess of constraints "):
        block(nonlinear(hess=lambda x, v: H)).hessian(X, V)


def test_a_size_that_changes_is_named():
    with pytest.raises(ValueError, match="constraints changed size, from 3 at x0 to 2"):
        block(nonlinear(fun=lambda x: x[x > 0])).value(X)


def test_keep_feasible_is_ignored_on_equalities_and_free_rows():
    keep = [True, True, False]
    only = block(nonlinear([1, -INF, 0], [1, INF, 2], np.sin, keep_feasible=keep))
    assert list(only.upper) == [1, INF, 2]


def test_restricts_evaluates_nothing():
    free = [LinearConstraint(A), nonlinear(-INF, [INF, INF], never), Bounds()]
    assert not any(map(restricts, [*free, free, object_array(free)]))
    assert restricts([*free, nonlinear(-INF, [INF, 0], never)])
    assert restricts({"type": "ineq", "fun": never})
