"""Parameters that several test files range over."""

import pytest

iterations = pytest.mark.parametrize("acceleration", ["subspace", "momentum", None])
constraints = pytest.mark.parametrize("constraint", ["none", "inactive", "active"])
regions = pytest.mark.parametrize("equality", [False, True], ids=["ball", "sphere"])
