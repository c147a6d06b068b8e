"""Data as people have it gives the clean answer; bad data gives a clear error."""

import numpy as np
import pandas as pd
import pytest
from marks import iterations
from numpy.testing import assert_array_equal
from reference import family, operator, optimum
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trustlift import classify_trs, solve_trs


def integer_problem(n):
    rng = np.random.default_rng(n)
    A = rng.integers(-3, 4, (n, n))
    return (A + A.T).astype(float), rng.integers(1, 4, n).astype(float)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def strided(a):
    return np.repeat(a, 2, axis=-1)[..., ::2]


def matrix(a):
    with pytest.warns(PendingDeprecationWarning):
        return np.matrix(a)


def one_buffer(H):
    buffer = np.empty(len(H))
    return LinearOperator(H.shape, lambda v: np.dot(H, v, out=buffer), dtype=float)


def overwriting(H):
    def product(v):
        v[:] = H @ v
        return v

    return LinearOperator(H.shape, product, dtype=float)


SPARSE = [
    getattr(sparse, f"{f}_{k}")
    for f in ("csr", "csc", "coo", "lil", "dok", "bsr")
    for k in ("array", "matrix")
]
ARRAYS = [
    np.ndarray.tolist,
    lambda a: a.astype(int),
    lambda a: a.astype(np.float32),
    lambda a: a.astype(object),
    lambda a: a.astype(">f8"),
    np.asfortranarray,
    strided,
    read_only,
    matrix,
    pd.DataFrame,
]
OPERATORS = [
    aslinearoperator,
    one_buffer,
    overwriting,
    lambda H: LinearOperator(H.shape, lambda v: read_only(H @ v), dtype=float),
]


def rounded(H):
    return H * (1 + 1e-15 * np.random.default_rng(0).standard_normal(H.shape))


@pytest.mark.parametrize("n", [4, 120])
@pytest.mark.parametrize("form", [*ARRAYS, *SPARSE, *OPERATORS, rounded])
def test_forms_of_H(form, n):
    H, g = integer_problem(n)
    assert solve_trs(form(H), g).fun == pytest.approx(optimum(H, g, 1.0), rel=1e-8)


@pytest.mark.parametrize("form", [*ARRAYS, pd.Series, tuple, lambda g: g[:, None]])
def test_forms_of_g(form):
    H, g = integer_problem(40)
    result = solve_trs(H, form(g))
    assert result.x.shape == (40,)
    assert result.fun == pytest.approx(optimum(H, g, 1.0), rel=1e-8)


def test_a_scalar_problem():
    assert_array_equal(solve_trs(-2, 1, 3).x, [-3])


@iterations
def test_an_operator_that_returns_its_argument(acceleration):
    identity = LinearOperator((3, 3), lambda v: v, dtype=float)
    result = solve_trs(identity, [3, 0, 4], acceleration=acceleration)
    assert result.fun == pytest.approx(-4.5)


@pytest.mark.parametrize("name", ["easy", "interior", "hard_ii", "singular"])
@pytest.mark.parametrize("acceleration", ["subspace", "momentum"])
def test_single_precision_products(name, acceleration):
    H, g, radius = family(name, 200, 0)
    low = H.astype(np.float32)
    products = LinearOperator(
        H.shape, lambda v: low @ v.astype(np.float32), dtype=np.float32
    )
    result = solve_trs(
        products, g.astype(np.float32), radius, acceleration=acceleration
    )
    assert result.success
    assert result.fun == pytest.approx(optimum(H, g, radius), rel=1e-4)


@iterations
@pytest.mark.parametrize("n", [5, 120])
def test_the_users_arrays_are_unchanged(n, acceleration):
    H, g, radius = family("hard_ii", n, 0)
    M, earlier = np.eye(n) + 0.1, solve_trs(H, g)
    unsorted = sparse.csr_array(H)
    unsorted = sparse.csr_array(
        (unsorted.data[::-1].copy(), unsorted.indices[::-1].copy(), unsorted.indptr)
    )
    symmetric = sparse.csr_array(
        (H[:, ::-1].ravel(), unsorted.indices, unsorted.indptr)
    )
    arrays = [H, g, M, earlier.y, symmetric.data, symmetric.indices]
    copies = [array.copy() for array in arrays]
    for form in (H, H.T, symmetric):
        solve_trs(form, g, radius, M=M, warm_start=earlier, acceleration=acceleration)
    for array, copy in zip(arrays, copies, strict=True):
        assert_array_equal(array, copy)


def with_entry(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


@pytest.mark.parametrize("n", [3, 120])
def test_bad_input_names_the_argument_and_the_cause(n):
    H, g = integer_problem(n)
    cases = [
        ({"H": H[:, 1:]}, "H must have shape"),
        ({"H": operator(H[1:, 1:])}, "H must have shape"),
        ({"H": sparse.eye_array(n + 1)}, "H must have shape"),
        ({"H": with_entry(H, np.nan)}, "H has non-finite"),
        ({"H": with_entry(H, np.inf).T}, "H has non-finite"),
        ({"H": sparse.csr_array(with_entry(H, np.inf))}, "H has non-finite"),
        ({"H": operator(H * np.nan)}, "H has non-finite"),
        ({"H": operator(H * np.nan), "acceleration": None}, "H has non-finite"),
        ({"H": H * 1j}, "H must be real"),
        ({"H": sparse.csr_array(H * 1j)}, "H must be real"),
        ({"H": aslinearoperator(H * 1j)}, "H must be real"),
        ({"H": np.triu(H + 9)}, "H is not symmetric"),
        ({"H": sparse.csr_array(np.tril(H + 9))}, "H is not symmetric"),
        ({"H": operator(np.triu(H + 9))}, "H is not symmetric"),
        ({"H": lambda v: v}, "H must be an array.*LinearOperator"),
        ({"H": None}, "H must hold real numbers"),
        ({"H": [[1, 2], [3]]}, "H must hold real numbers"),
        ({"g": []}, "g is empty"),
        ({"g": H}, "g must be a vector"),
        ({"g": g * 1j}, "g must be real"),
        ({"g": ["a"] * n}, "g must hold real numbers"),
        ({"g": with_entry(g, np.nan)}, "g has non-finite"),
        *(({"radius": r}, "radius must be positive") for r in (0, -1, np.inf, np.nan)),
        ({"radius": [1, 2]}, "radius must be a scalar"),
        ({"tol": 0}, "tol must lie"),
        ({"maxiter": 0}, "maxiter must be at least 1"),
        ({"maxiter": 2.5}, "maxiter must be an integer"),
        ({"max_vectors": 3}, "max_vectors must be at least 12"),
        ({"acceleration": "fast"}, "acceleration must be one of"),
        ({"equality_method": "x"}, "equality_method must be one of"),
        ({"rng": -1}, "rng must be"),
        ({"callback": 3}, "callback must be callable"),
        ({"warm_start": g}, "warm_start must be an earlier TRSResult"),
        ({"warm_start": solve_trs(1, 1)}, "warm_start.y must have shape"),
        ({"M": -np.ones(n)}, "M is not positive definite"),
        ({"M": np.ones((n, n))}, "M is not positive definite"),
        ({"M": sparse.csr_array(2 - np.eye(n))}, "M is not positive definite"),
        ({"M": operator(np.eye(n))}, "M must have entries"),
        ({"M": np.ones(n + 1)}, "M must have shape"),
        ({"Minv": H}, "Minv is not positive definite"),
        ({"Minv": operator(-np.eye(n))}, "Minv is not positive definite"),
    ]
    for change, message in cases:
        with pytest.raises(ValueError, match=message):
            solve_trs(**{"H": H, "g": g, **change})


def test_classification_needs_entries_and_keeps_large_matrices_sparse():
    with pytest.raises(ValueError, match="H must have entries"):
        classify_trs(operator(np.eye(2)), [1, 1])
    with pytest.raises(ValueError, match="H is sparse with n above 2000"):
        classify_trs(sparse.eye_array(2001), np.ones(2001))
