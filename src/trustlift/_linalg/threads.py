"""Whether BLAS runs on one thread, so that no pool can be woken."""

import os
import sys
from functools import cache
from typing import Any


def one_thread() -> bool:
    """Read the limit from `threadpoolctl` if that is in use, else as OpenBLAS does."""
    if hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        return {library.num_threads for library in _libraries()} == {1}
    limit = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
    return limit == "1"


@cache
def _libraries() -> list[Any]:
    controller = sys.modules["threadpoolctl"].ThreadpoolController()
    return list(controller.select(user_api="blas").lib_controllers)
