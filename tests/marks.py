"""Parameters that several test files range over."""

import pytest

iterations = pytest.mark.parametrize("acceleration", ["subspace", "momentum", None])
regions = pytest.mark.parametrize("equality", [False, True], ids=["ball", "sphere"])
