"""The constants of the quadratic models under constraints.

WB is Wächter and Biegler (2006). An entry without a reference is empirical, and was
chosen on `benchmarks/constrained.py` and `constrained_models.py`. Lengths and values
are in the units of `ModelUnits`.
"""

# The KKT matrix. The factor is of K + diag(δ, −δ), which dependent constraints and zero
# pivots cannot make singular. Refinement then removes δ. At 1e-8 chains of differences
# converge slowly, and at 1e-13 a factor without pivoting has too few digits.
DELTA, DENSE_DELTA = 1e-11, 1e-14  # a dense factor pivots, and so needs less
FIRST_SHIFT, MIN_SHIFT, MAX_SHIFT = 1e-4, 1e-10, 1e40  # δ_w in WB, who go down to 1e-20
SHIFT_DECAY, SHIFT_GROWTH, FIRST_SHIFT_GROWTH = 3, 8, 100  # κ_w in WB
ROUGH_DELTA = 0.1  # δ with forward differences, as a share of their error
MAX_REFINEMENT_STEPS = 6
# A step of refinement is kept if it leaves less than the first share of the residual,
# and followed by another if it leaves less than the second.
REFINEMENT_GAIN, FAST_REFINEMENT = 0.9, 0.3
# A conflict that adds this share, and this much, to the multipliers is taken out of the
# right-hand side, up to so many times.
INFLATION, MAX_CONFLICTS = (0.1, 0.01), 3
QUICK_RESIDUAL, FULL_RESIDUAL = 1e-9, 1e-14  # at which refinement ends
INERTIA_STEPS, INERTIA_RISK = 30, 1e-7  # a wrong inertia passes with this chance
FEW_CONSTRAINTS = 20  # up to so many, a preconditioner uses the Schur complement
SOFT_CONSTRAINT = 1e-5  # one with a larger entry in D is folded into a dense G
SPARE_CONSTRAINTS = 50  # up to so many beyond 2n, a factor of K beats a QR of J

# The subproblem along the constraints
FIRST_SQUARED_RADIUS, SQUARED_RADIUS_GROWTH = 0.01, 6.0
MIN_CUT = 0.1  # the least factor on the radius after a step was cut
MIN_RADIUS = 0.1  # with products, as a share of the preconditioned Newton step
REPROJECTION = 1e-3  # a projection that leaves less of a vector is repeated
MAX_LIFTED_STEP = 2.0  # for a step that replaces a shifted one
MAX_REORTHOGONALISED = 2000  # beyond this n + m, one long solve is no reason for that
PRECISE_FORCING, MIN_RESIDUAL = 1e-2, 1e-13  # for a step that may be the last
DIAGONAL_PROBES, UNEVEN_DIAGONAL = 3, 30.0  # see `Preconditioner._diagonal`
ROW_QUANTILES = 0.03, 0.5, 0.97  # its low, typical and high rows
PRECONDITIONER_RANGE = 1e-4, 1e8  # of W² over an earlier model², if that is to serve
MIN_PRECONDITIONER = 1e-6

# Units
MIN_UNIT = 0.3  # a unit keeps this share of the first, so that its variable can cross 0
MAX_UNIT = 10.0  # as a multiple of the variable's size
VANISHED = 1e-4  # a variable below this share of its size is all but 0
SMALL_MOVE = 0.3  # unless the latest step changed it by less than this share
SIZE_DECAY, MIN_SHRINK = 0.5, 1e-3  # the factor on a size after a step; and the least
SIZE_LAG, FLOOR_LAG = 10, 100  # how far sizes, and the floor, stay behind a shrinking x
MAX_VIOLATION = 1e6  # in units of its constraint
STIFF_LENGTH = 10.0  # the most lengths of its own curvature that a unit may span
# f is measured over so many times the way from the start, or the Newton step ahead,
WAY_BEHIND, WAY_AHEAD = 100, 1e4
SOFT_TERM = 1e-6  # or else by this share of its stiffest term
MIN_STIFF_UNIT = 1e-10  # as a share of the variable
WRONG_UNIT, WRONG_F_UNIT = 10, 1e3  # the true Hessian corrects errors of these factors
MAX_RESCALINGS, RESCALING_DIGITS = 10, 2  # that change some unit by so many digits
