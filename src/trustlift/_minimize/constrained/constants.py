"""The constants of the constrained method.

WB is Wächter and Biegler (2006), and NW is Nocedal and Wright (2006). An entry without
a reference is empirical, and was chosen on `benchmarks/constrained.py` and
`constrained_models.py`. Lengths and values are in the units of `ModelUnits`.
"""

# Choosing between the active set and the barrier
SMALL_PROGRAM = 100  # below this n + m, a round of the active set costs nothing
SHORT_SQP_STEP = 1e-3  # a longer one that needs a cut is left to the barrier
# The active set is tried once μ has fallen to the first, or the second if each try
# takes products. If no try settles, x is projected on its limits from the third on.
CROSSOVER_MU, CROSSOVER_MU_BY_PRODUCTS, PROJECTION_MU = 1e-3, 1e-5, 1e-11
PATIENT_MU = 1e-6  # below this, a step gets more rounds
LATE_MU = 1e-9  # and below this it may be cut, or give way to a projection
NEXT_BARRIER = 0.2  # each barrier starts at this share of the last one's μ
RESTART_MU = 0.01  # but at no less than this, after a restart
MAX_FINAL_STEPS = 10  # that a barrier takes at its last μ

# When to run the optimality test. Steps are left once their length is these powers of
# the precision, without gradients and with them: a Newton step then gains the rest.
NEAR_END = 0.32, 0.38
LITTLE_GAIN = 0.68  # or once they gain this power of it, of the Lagrangian's terms,
MAX_TERMS = 1e3  # which count as at most so many times f
SPENT = 1e-20  # or once they gain this share of the decrease so far
QUICK_FALL = 0.01  # a test is not idle if it predicts this share of the last decrease
PRECISE_STEP = 1e-5  # the step after one this short may be the last
SLOW_STEP = 0.5  # a step of this share of the last one shows linear convergence
STIFF_MODEL = 1e3  # a move so many times the model's own step refutes that model
FUTILE_TESTS = 3  # so many that lead nowhere show that `gtol` cannot be met

# Multipliers
MAX_FIRST_MULTIPLIER = 1e3  # larger least-squares estimates are dropped: λ_max in WB
MAX_WARM_MULTIPLIER = 1e4  # larger ones do not start a barrier
MAX_SHIFTED_CHANGE = 10.0  # see `ActiveSetStep.first_order_multipliers`
RELIABLE_SHARE = 0.03  # a step that is cut to less does not give its own

# When steps make no progress
SHORT_SHARE, MAX_SHORT_STEPS = 0.01, 5  # so many in a row call for a remedy
TINY_SHARE, TINY_WEIGHT = 1e-6, 3  # such a step counts for so many
# A step that is cut below the first share raises the shift of W to the second share of
# what would have given that length. Any other lowers it by the third, down to the last.
DAMPED_SHARE, DAMPING_AIM, DAMPING_DECAY, MIN_DAMPING = 0.1, 0.3, 0.1, 1e-6
MAX_IDLE_CALLS = 600  # in a row that leave x where it is, before they are a cycle
ROUGHLY_FEASIBLE, FEASIBLE, RESTORED = 1e-6, 1e-8, 1e-10  # of a constraint's terms
LEAST_TERM = 0.01  # which are at least this share of its unit
# x has left for infinity once it has grown so many times; less suffices at a stall.
UNBOUNDED_GROWTH, UNBOUNDED_AT_END = 1e30, 1e10
UNBOUNDED_FALL = 10  # if f has fallen by fewer times its first size, that is a drift
DEGENERATE_RESTARTS, INFEASIBLE_RESTARTS = 2, 3  # from random points,
RESTART_DISTANCE = 0.1  # which are this share of the sizes away
RESTART_TRIALS, RESTART_CUT = 10, 0.3  # or nearer, until f and c are finite there
START_DEPTH = 0.01  # the same, for a start that is moved to where f is finite

# The line search
ARMIJO, NEARLY_FEASIBLE = 1e-4, 1e-4  # η_φ and θ_min in WB
MAX_STEP = 10.0  # in any variable
MAX_RISE = 100.0  # f may rise so many times more than the model expects
MAX_BACKTRACKS, MIN_SHARE = 30, 1e-9  # on a plateau each one only halves the step
MIN_CUT, MAX_CUT = 0.1, 0.5  # the safeguards of the interpolation: NW, section 3.5
ERROR_MARGIN = 10  # on the errors of f and c
CANCELLED = 1e-6  # a step that leaves this share of a variable may have meant 0
# A kink is sought over so many times the last trial step, if it was accepted or not.
ACCEPTED_SPAN, REJECTED_SPAN = 10, 1e3
# The funnel of Gould and Toint (2010): its first width for each constraint, the room
# that it leaves a new start, and our values for their κ_tx1 and κ_tx2.
FIRST_FUNNEL, FUNNEL_ROOM, FUNNEL_DECAY, FUNNEL_MARGIN = 0.3, 1.5, 0.7, 0.1
FUNNEL_FLOOR = 0.01  # a violation below this share of it does not narrow it

# The barrier
FIRST_MU, LAST_MU = 0.1, 1e-15  # the first is μ₀ in WB
BOUND_PUSH, BARRIER_TOLERANCE, BARRIER_DAMPING = 1e-2, 10.0, 1e-5  # κ₁, κ_ε, κ_d in WB
PINNED = 0.4  # a power of the precision: the relative error of a step to an equality
MAX_DUAL_RATIO, LARGE_MULTIPLIER = 1e10, 100.0  # κ_Σ and s_max in WB
MU_DECAY, MU_POWER = 0.2, 1.5  # κ_μ and θ_μ in WB
MIN_FRACTION, MAX_FRACTION = 0.99, 0.9999  # to the boundary; the first is τ_min in WB
CALM_CHANGE = 0.9  # the most relative change of z in a step near the central path
MIN_CENTRING = 1e-3  # the least σ in Mehrotra (1992)
MAX_PARABOLA_FALL = 10.0  # a term of f counts for at most so many times g²/curvature
MIN_SLOPE = 1e-3  # the least gradient by which μ is measured
CLEAR_TREND, CLEAR_RATIO = 0.5, 1e3  # of z over its gap: see `Barrier.active_set`

# Quadratic programs
PATIENT_ROUNDS, CONVEX_ROUNDS, PROJECTION_ROUNDS = 8, 12, 6  # of the active set method
MAX_ROUND_STEP = 1e4  # a round with a longer step has a poor guess
MAX_PROJECTION = 1e-3  # its length, and the share of that by which it may miss
SLIGHT_CONFLICT = 1e-4  # among linearised constraints, as a share of the step
ROUNDINGS = 1e3  # so many may keep a value from its limit
LEVEL = 0.35  # a power of the precision: see `_is_level`
MIN_RATE = 1e-6  # the share of a conflict that has to reach a multiplier to release it
MULTIPLIER_ERROR = 0.7  # a power of the precision
CLEAR_SIGN = 1e-3  # a bound's multiplier has one at this share of its own gradient
MAX_QP_STEPS, MAX_SHORT_QP_STEPS = 40, 4  # of a barrier; more show a conflict
# The dual method needs positive curvature. A negative eigenvalue of W is replaced by
# this share of its magnitude, and none is below the second share of the largest.
REFLECTED_CURVATURE, MIN_CURVATURE = 0.1, 1e-10

# Hessians
BFGS_ENTRIES, MIN_PAIRS, MAX_PAIRS = 20_000, 10, 50  # of the steps that are kept
BFGS_STEPS, BFGS_STEPS_PER_PAIR = 60, 6  # after these, the true W takes over
MIN_COSINE = 0.01  # of a step and its change of gradient, in the first matrix's norm
PAIR_DECAY = 0.8  # each pair weighs this share of the next in the first matrix,
PRIOR_WEIGHT = 0.1  # and the mean of all the variables has this weight
UNMEASURED_CURVATURE = 1e-3  # the share of it that is left where differences saw none
FIRST_REFRESH, REFRESH_GROWTH = 3, 4  # the updates after which they look again

# Restoration
RESTORATION_GOAL = 0.1  # it ends at this share of the least violation before it
RESTORATION_WINDOW, RESTORATION_GAIN = 10, 2e-3  # steps that gain less are stationary
FIRST_LM_DAMPING, MIN_LM_DAMPING, MAX_LM_DAMPING = 0.01, 1e-14, 1e12
POOR_RATIO, GOOD_RATIO = 0.25, 0.75  # NW, algorithm 4.1
LM_FACTORS = 8.0, 2.0, 0.5, 0.1  # after a rejected, a poor, a fair and a good step
NO_GAIN = 1e-12  # a step that predicts this share of the violation shows it stationary
# The barrier for one step ends on a nearly whole step, with a duality gap of this share
# of the gain.
MAX_LM_BARRIER_STEPS, NEARLY_WHOLE, LM_GAP = 30, 0.9, 0.01
