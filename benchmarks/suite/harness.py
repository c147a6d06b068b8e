"""Measure every solver of a benchmark in one process, so that ratios are fair."""

import itertools
import math
import os
import time
import tracemalloc
import warnings

from threadpoolctl import threadpool_limits

TINY = bool(os.environ.get("TRUSTLIFT_TINY"))
# Solvers take turns, and each keeps its best time, until this many seconds or rounds.
SECONDS, ROUNDS = (0.0, 1) if TINY else (1.5, 15)
# Tracing memory takes a run of its own, which slower runs go without.
TRACED_SECONDS = 5.0


def compare(runs, threads, traced=True):
    """Time each of `runs`; each returns a function that gives its other metrics.

    A run may report seconds to leave out of its time, as the metric `excluded`.
    """
    rows = {name: {"time": math.inf} for name in runs}
    spent = dict.fromkeys(runs, 0.0)
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _, name in itertools.product(range(ROUNDS), runs):
            if spent[name] > SECONDS:
                continue
            start = time.perf_counter()
            report = runs[name]()
            seconds = time.perf_counter() - start
            spent[name] += seconds
            metrics = report()
            seconds -= metrics.pop("excluded", 0.0)
            rows[name] |= metrics | {"time": min(seconds, rows[name]["time"])}
        for name, row in rows.items():
            if traced and "peak_memory" not in row and spent[name] < TRACED_SECONDS:
                tracemalloc.start()
                runs[name]()
                row["peak_memory"] = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
    return rows


class _Comparison:
    """An asv benchmark whose last two parameters are the solver and the threads.

    Subclasses give `params`, and `runs`, which maps the other parameters to the
    solvers that apply. asv keys its cache by where `setup_cache` is defined, so each
    subclass defines its own.
    """

    timeout = 3600

    def measure(self):
        table = {}
        *cases, _, thread_counts = self.params
        for case in itertools.product(*cases):
            runs = self.runs(*case)
            for threads in thread_counts:
                for solver, row in compare(runs, threads).items():
                    table[*case, solver, threads] = row
        return table

    def setup(self, table, *key):
        if key not in table:
            raise NotImplementedError  # asv's way to skip

    def track_time(self, table, *key):
        return table[key]["time"]

    def track_products(self, table, *key):
        return table[key].get("products", math.nan)

    def track_peak_memory(self, table, *key):
        return table[key].get("peak_memory", math.nan)

    def track_error(self, table, *key):
        return table[key].get("error", math.nan)

    track_time.unit = "seconds"
    track_products.unit = "products"
    track_peak_memory.unit = "bytes"
    track_error.unit = "error"
