import os

# The tests run on a process per core, so threads in BLAS would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
