"""The basis by variable reduction, against the SVD."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from trustlift._linalg.null_space import null_space


@pytest.mark.parametrize("rank", [0, 2, 6])
def test_it_spans_the_steps_that_change_no_row(rank):
    rng = np.random.default_rng(rank)
    rows = rng.normal(size=(7, rank)) @ rng.normal(size=(rank, 8))
    free = np.arange(8) % 4 > 0
    basis, independent = null_space(rows, free)
    assert len(basis) == 6 - np.linalg.matrix_rank(rows[:, free])
    assert_allclose(rows @ basis.T, 0, atol=1e-12)
    assert_array_equal(basis[:, independent], np.eye(len(basis)))
    assert not basis[:, ~free].any()
