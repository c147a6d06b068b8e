"""The constants of the trust-region method.

NW is Nocedal and Wright (2006). An entry without a reference is empirical, and was
chosen on the benchmark that its section names: the workload of `verdicts.py`, the
CUTEst sets, or the asv suite.
"""

from ..._linalg.types import EPS

# The radius (workload, CUTEst)
FIRST_RADIUS = 0.5  # in units of size, so that the first step changes no sign
MAX_FIRST_RADIUS = 100.0  # in other units, as a multiple of max(‖x‖, 1)
MIN_SHRINK, MAX_SHRINK = 0.25, 0.5  # the factor is then interpolated between these
TARGET_ERROR = 0.6  # the next step aims at this value of 1 − ratio
EXCESS_WEIGHT = 0.25  # that of ratio − 1, where f did better than predicted
MAX_GROWTH = 100.0
# A radius that bounds relative changes grows more slowly, or a fit may jump out of its
# basin; unless the error of the next step should still be below the second figure.
MAX_RELATIVE_GROWTH, NEGLIGIBLE_ERROR = 2.5, 1e-3
CEILING = 0.6  # the share of a poor step's length that the radius stays under
CEILING_GROWTH = 0.15  # the k-th success since then lifts that by k times this
BFGS_POOR_RATIO, BFGS_GOOD_RATIO = 0.15, 0.6
BFGS_GROWTH = 1.5, 4.0  # above each of those ratios

# Acceptance (workload)
CLEAR_RATIOS = 0.5, 1.5  # between these, the noise of f is not considered
SUSPICIOUS_REJECTIONS = 4  # so many in a row call for better derivatives
MAX_REJECTIONS = 60  # in a row; at x = 0 no step is ever lost in rounding
MAX_STEPS_IN_NOISE = 15  # steps below the noise of f that fail to lower ‖g‖
GRADIENT_DECREASE = 0.99  # the factor that counts as lowering it
STEP_WITHOUT_GRADIENT = 5  # such a step counts for so many

# Noise is suspected where f and its gradients disagree by the first share of a step's
# predicted decrease, and that is below the second share of f and of its fall so far.
DISAGREEMENT, SMALL_DECREASE = 0.25, 1e-4
NOISE_RANGE = 1e3  # a measurement serves until f has fallen by so many times the noise

# The end of a large run (large jobs)
# A window of the forecast is this share of the steps so far, within these limits. What
# is left lies between these multiples of the latest window's sum.
FORECAST_SHARE, FORECAST_WINDOW, FORECAST_RANGE = 0.125, (5, 100), (1.0, 16.0)
COLLAPSE = 0.1  # a gain below this share of those before shows fast convergence
MOST_AHEAD = 0.1  # moves are forecast once the rest is this share of those so far
# f has its last digits once so small a share of it is left. The Newton step of the test
# has to bear that out, to within the second figure.
LAST_DIGITS, FORECAST_ERROR = 1e-14, 10
# Once f has its digits, the run goes on if the decrease can fall by the first factor
# within the second share of the gradients and products so far, or within the third.
FURTHER_DIGITS, CHEAP_SHARE, CHEAP_PASSES = 1e-10, 0.2, 8
CONSTANT = 1e-3  # f is mostly a constant if its changes are below this share of it
SETTLED = 1e4  # the most (step/x)² over (decrease/f) that shows no drift

# When to run the optimality test (workload)
# The next step looks negligible within these powers of the precision, without a
# gradient and with one. A Hessian from gradients has to stay valid over that step.
NEGLIGIBLE_STEP = 0.45, 0.6
# f is unbounded once it has fallen, or x has grown, so many times. Rounding can stop a
# run sooner, so the last figure suffices where the run ends anyway.
UNBOUNDED_FALL, UNBOUNDED_GROWTH, UNBOUNDED_AT_END = 1e100, 1e30, 1e10

# Extrapolation (workload)
# Convergence is linear if so many steps cut the gain by less than this factor.
WINDOW, LINEAR_DECAY = 4, 1e-5
VANISHING = 1e-6  # f may be on its way to 0 below this share of its fall
MIN_EXTRAPOLATION_GAIN = 0.1  # as a share of the latest step's

# BFGS, in a run without a Hessian (workload, CUTEst)
BFGS_STEPS, BFGS_STEPS_PER_VARIABLE = 30, 10  # after these, differences take over
RESERVED_STEPS = 100  # iterations of `maxiter` that it leaves, with half of the others
SOME_GAIN = 0.01  # a rejected step with this ratio still shows L-BFGS to go downhill
QUADRATIC_ERROR = 1e-4  # of the trapezoid rule along a step on which f is quadratic
# f is taken for a quadratic after so many such steps. Any f is one near its minimum,
# so later it takes more, and one for each variable.
QUADRATIC_STEPS, LATER_QUADRATIC_STEPS = 3, 11

# Dense Hessians (workload, CUTEst)
COSTLY_SOLVES = 0.7  # a tiny H is formed once its solves take this share of n products
ALWAYS_FORMED = 3  # as they do from the start up to this n
STEPS_PER_VARIABLE = 8  # and any small one after so many steps
# Curvature below this share of the diagonal cannot be told from rounding, nor can the
# slope along it. Without a floor there, steps would wander along flat directions.
MIN_CURVATURE = 500 * EPS
UPDATE_BUDGET = 0.25  # the share of a new Hessian's cost that an updated one may waste
SR1_COSINE = 1e-3  # the least for an SR1 update; NW, (6.26), suggest 1e-8

# The second-order correction, for a small problem in a curved valley (CUTEst)
STEPS_BEFORE_CORRECTION = 30
UNCORRECTED_RATIO = 0.9  # a step with this reduction ratio needs none
UNCORRECTED_GAIN = 100  # nor one that predicts under so many roundings of f
MAX_VALLEY_CURVATURE = 300.0  # where lengths are relative changes
# So many of each 30 steps are shortened where the slope is under this share of gtol.
SHORTENED_STEPS, FLAT_VALLEY = 8, 0.1

# Bounds (CUTEst)
SUFFICIENT_DECREASE = 0.01  # of a projected search: μ₀ in Lin and Moré (1999)
MAX_BACKTRACKS, MIN_CUT, MAX_CUT = 40, 0.1, 0.5  # the safeguards of NW, section 3.5
SNAP = 1e-12  # a step that falls this share short of a bound was meant to reach it
FULL_STEP = 0.9  # a step of this share of the radius goes on to no further face
# The most faces in one step, and the share of a face's decrease that ends the step if
# the bounds have left that much. Products with entries cost the user no calls.
FACES_BY_PRODUCTS, FACES_BY_ENTRIES = (4, 0.25), (10, 0.99)

# Inexact solves (asv)
GTOL_SHARE = 0.2  # no residual need be smaller than this share of gtol
FORCING_PER_EPS, MAX_FORCING_FLOOR = 100, 0.01  # nor than the precision of H allows
