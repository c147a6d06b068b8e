import gc
import os

# The tests run on a process per core, so threads in BLAS would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare each garbage collection the thousands of collected tests."""
    gc.freeze()
