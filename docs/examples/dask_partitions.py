"""Robust regression over partitions of data, on a Dask cluster.

    python dask_partitions.py [SCHEDULER_ADDRESS]

Without an address it starts a LocalCluster. Each partition is made on a worker and
stays there; only vectors of length n travel. A pass over the data costs about the same
for two vectors as for one, so `block=True` advances x and y in the same pass.
"""

import sys
import time

import numpy as np
from dask.distributed import Client, LocalCluster, wait
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

from trustlift import solve_trs, trust_pg2

N, PARTITIONS, ROWS = 100, 4, 5000


def load(index):
    """Stands in for reading one file. A tenth of the responses are outliers."""
    rng = np.random.default_rng(index)
    X = rng.standard_normal((ROWS, N)) * np.linspace(0.3, 1, N)
    noise = rng.standard_normal(ROWS) * np.where(rng.random(ROWS) < 0.1, 30, 0.3)
    return X, X @ np.full(N, 0.3) + noise


def cauchy_loss(partition, w):
    X, y = partition
    r = X @ w - y
    return np.r_[np.sum(np.log1p(r * r)), (2 * r / (1 + r * r)) @ X]


def cauchy_product(partition, w, p):
    """`p` has shape (n,) or (n, 2)."""
    X, y = partition
    squares = (X @ w - y) ** 2
    return X.T @ (2 * (1 - squares) / (1 + squares) ** 2 * (X @ p).T).T


def main(client):
    partitions = client.map(load, range(PARTITIONS))
    wait(partitions)
    passes = 0

    def mean(function, *args):
        nonlocal passes
        passes += 1
        parts = [
            client.submit(function, each, *args, pure=False) for each in partitions
        ]
        return sum(client.gather(parts)) / (PARTITIONS * ROWS)

    def fun(w):
        total = mean(cauchy_loss, w)
        return total[0], total[1:]

    def hessp(w, p):
        return mean(cauchy_product, w, p)

    w0 = np.zeros(N)
    g0 = fun(w0)[1]
    H0 = LinearOperator(
        (N, N), lambda p: hessp(w0, p), matmat=lambda p: hessp(w0, p), dtype=float
    )

    def fit(**options):
        return minimize(
            fun, w0, jac=True, hessp=hessp, method=trust_pg2, options=options
        )

    jobs = {
        "one subproblem": lambda block: solve_trs(H0, g0, block=block),
        "the fit, every step certified": lambda block: fit(block=block, inexact=False),
        "the fit": lambda block: fit(block=block),
    }
    for name, job in jobs.items():
        values = []
        for block in (False, True):
            passes, began = 0, time.perf_counter()
            result = job(block)
            seconds = time.perf_counter() - began
            print(f"{name:30} block={block!s:5} {passes:4} passes {seconds:5.1f} s")
            assert result.success
            values.append(result.fun)
        assert np.isclose(*values, rtol=1e-6)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with Client(sys.argv[1]) as client:
            main(client)
    else:
        local = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
        with local, Client(local) as client:
            main(client)
