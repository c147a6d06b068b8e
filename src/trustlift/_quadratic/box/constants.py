"""The constants of the subproblems within bounds.

An entry without a reference is empirical, and was chosen on the benchmark that its
section names: the workload of `verdicts.py`, the CUTEst sets, or the asv suite.
"""

# A step with a lower reduction ratio is poor: Nocedal and Wright (2006), algorithm 4.1.
POOR_RATIO = 0.25

# Dense Hessians (workload, CUTEst)
# The largest n for one: where each column costs a call, and where the entries are
# given or the gradient is not.
DENSE_BY_COLUMNS, DENSE_ORDER = 50, 100
TINY_ORDER = 12  # up to this n no solve is long, whatever the units

# The L-BFGS preconditioner (asv)
PRECONDITIONER_PAIRS = 6  # more save few products
PRECONDITIONER_VECTORS = 8  # what a preconditioned solve holds beside the pairs
LONG_SOLVE = 8  # pairs are used once a solve has taken more products

# The L-BFGS model (large jobs). More pairs save calls and cost time, so it has as many
# as fit in so many entries, within these limits.
MODEL_ENTRIES, MODEL_PAIRS = 200_000, (10, 100)

# Scaling (asv)
SHORT_SOLVE = 3  # a solve of so few products could gain nothing from it
SCALING_WORK = 8  # the products beyond those, before H is equilibrated
MAX_SOLVE_WORK = 4  # a solve ends after so many times that work
BFGS_STEP_WORK = 0.3  # what a step of L-BFGS counts for
EAGER_SCALING_ORDER = 100  # up to this n, entries are equilibrated at each iteration
ROW_PROBES, SCALING_SWEEPS = 4, 8
OUTLIER_ROW = 30.0  # a row this many times the median is scaled in any case
# The deviation of log(row), noise aside, for which a scaling is adopted, or changed.
FIRST_SPREAD, LATER_SPREAD = 1.0, 0.5
MIN_ROW = 0.1  # as a share of |g|/|x|
DIAGONAL_VARIANCE = 0.01  # that of log(row) which shows H to be close to diagonal
# A scaling is dropped if the radius limits this share of the recent steps, the latest
# having this weight; and if log(unit) has a deviation below the third figure. This
# saves NONDQUAR four fifths of its products.
LIMITED_STEPS, LATEST_WEIGHT, MILD_SPREAD = 0.6, 0.15, 2.0
WAIT_AFTER_DROP = 4  # the factor on SCALING_WORK
