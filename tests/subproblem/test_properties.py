"""Seeded Hypothesis tests over spectra, scales and forms of input."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_global, objective, operator, optimum, rotation
from scipy import sparse
from scipy.optimize import minimize

from trustlift import solve_trs, trust_pg2

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
FORMS = (np.asarray, np.asfortranarray, np.ndarray.tolist, sparse.coo_array, operator)
# Zeros and repeats make singular and hard cases common.
entries = st.one_of(
    st.sampled_from([0.0, 0.0, 1.0, -1.0]),
    st.builds(lambda s, e: s * 10**e, st.sampled_from([-1, 1]), st.floats(-8, 1)),
)


@st.composite
def subproblems(draw):
    pairs = draw(st.lists(st.tuples(entries, entries), min_size=1, max_size=12))
    values, parts = np.repeat(pairs, draw(st.sampled_from([1, 1, 2, 9])), axis=0).T
    basis = np.eye(values.size)
    if draw(st.booleans()):
        basis = rotation(values.size, np.random.default_rng(draw(st.integers(0, 99))))
    size, length = (10.0 ** draw(st.integers(-20, 20)) for _ in range(2))
    H = (basis * (size * values)) @ basis.T
    radius = length * 10 ** draw(st.floats(-3, 3))
    return (H + H.T) / 2, size * length * (basis @ parts), radius


@seeded
@given(
    subproblems(), st.sampled_from(FORMS), st.booleans(), st.sampled_from([None, 40])
)
def test_the_default_is_global(problem, form, equality, max_vectors):
    H, g, radius = problem
    result = solve_trs(form(H), g, radius, equality=equality, max_vectors=max_vectors)
    assert_global(result, H, g, radius, equality=equality)


@settings(seeded, max_examples=80)
@given(
    subproblems(),
    st.sampled_from([None, "momentum"]),
    st.booleans(),
    st.sampled_from(["shift", "pge2"]),
)
def test_first_order_iterations_never_overclaim(problem, acceleration, equality, route):
    H, g, radius = problem
    result = solve_trs(
        H,
        g,
        radius,
        acceleration=acceleration,
        equality=equality,
        equality_method=route,
        maxiter=200,
    )
    best = optimum(H, g, radius, equality)
    rounding = 1e-13 * (np.abs(H).sum() * radius**2 + abs(best))
    assert objective(H, g, result.x) - best <= result.gap + rounding
    assert np.linalg.norm(result.x) <= radius * (1 + 1e-12)
    if result.success:
        assert_global(result, H, g, radius, equality=equality)


@settings(seeded, max_examples=60)
@given(st.integers(1, 50), st.integers(0, 99), st.booleans(), st.booleans())
def test_quartics_end_at_second_order_points(n, seed, from_saddle, explicit):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A += A.T

    def hess(x):
        return A + np.diag(3 * x * x)

    result = minimize(
        lambda x: x @ A @ x / 2 + np.sum(x**4) / 4,
        np.zeros(n) if from_saddle else rng.standard_normal(n),
        jac=lambda x: A @ x + x**3,
        method=trust_pg2,
        tol=1e-8,
        **({"hess": hess} if explicit else {"hessp": lambda x, p: hess(x) @ p}),
    )
    lowest = np.linalg.eigvalsh(hess(result.x))[0]
    assert result.success
    assert np.linalg.norm(A @ result.x + result.x**3) < 1e-8
    assert -1e-4 <= lowest <= result.min_curvature + 1e-10
