"""Parameters that several test files range over."""

import pytest

iterations = pytest.mark.parametrize("acceleration", ["subspace", "momentum", None])
constraints = pytest.mark.parametrize("constraint", ["none", "inactive", "active"])
# For valleys and steps in f that the constrained method cannot follow.
inactive_constraints = pytest.mark.parametrize("constraint", ["none", "inactive"])
regions = pytest.mark.parametrize("equality", [False, True], ids=["ball", "sphere"])
