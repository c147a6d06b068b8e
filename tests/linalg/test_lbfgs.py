"""The L-BFGS matrix and its inverse, against the textbook BFGS recursion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from trustlift._linalg.frames import Frame
from trustlift._problem.hessians.limited_bfgs import LimitedBFGS
from trustlift._problem.hessians.scaled_bfgs import ScaledBFGS


def updated(inverse, pairs):
    for s, y in pairs:
        V = np.eye(s.size) - np.outer(y, s) / (s @ y)
        inverse = V.T @ inverse @ V + np.outer(s, s) / (s @ y)
    return inverse


@pytest.mark.parametrize("free", [None, np.arange(12) % 5 > 0])
@pytest.mark.parametrize("unit", [None, np.logspace(-1, 1, 12)])
def test_against_the_recursion(unit, free):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 12))
    pairs, frame, seen = LimitedBFGS(12, 4), Frame(12, free, unit), []
    identity = np.eye(frame.size)
    for s in rng.standard_normal((7, 12)):
        pairs.add(s, y := A.T @ (A @ s))
        seen = [*seen, (frame.step_in(s), frame.gradient_in(y))][-4:]
        inverse = identity * np.exp(np.mean([np.log(s @ y / (y @ y)) for s, y in seen]))
        inverse = updated(inverse, seen)
        apply = pairs.inverse(frame)
        assert_allclose([apply(each) for each in identity], inverse, atol=1e-10)


def test_the_matrix_from_a_diagonal():
    rng = np.random.default_rng(0)
    A, diagonal = rng.standard_normal((40, 12)), rng.uniform(1, 50, 12)
    pairs, B = LimitedBFGS(12, 4), np.diag(diagonal)
    for s in rng.standard_normal((4, 12)):
        pairs.add(s, y := A.T @ (A @ s))
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)
    matrix = pairs.matrix_from(diagonal)
    assert_allclose([matrix.times(each) for each in np.eye(12)], B, atol=1e-10)


def test_the_inverse_from_a_learnt_diagonal_as_the_face_changes():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 12))
    pairs = ScaledBFGS(np.ones(12), 4, adaptive=True)
    for s in rng.standard_normal((9, 12)):
        pairs.update(s, A.T @ (A @ s), None)
        frame = Frame(12, free := rng.random(12) < 0.85, None)
        seen = zip(*(each[:, free] for each in pairs.pairs()), strict=True)
        inverse = updated(np.diag(pairs.diagonal[free]), seen)
        apply = pairs.inverse(frame)
        assert_allclose([apply(e) for e in np.eye(frame.size)], inverse, atol=1e-10)
