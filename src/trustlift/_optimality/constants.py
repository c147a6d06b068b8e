"""The tolerances of the optimality test.

None depends on a quantity that a solver has chosen. A *power* is one of the precision
of the user's functions, with its value in double precision beside it. The entries that
define success come first. The others are empirical, and were chosen on the workloads of
`benchmarks/verdicts.py` and `benchmarks/optimality.py`. A change of f counts once it is
`NOISE_MARGIN` times the noise, as everywhere else.
"""

# What success means
FEASIBLE = 0.85  # a power, 5e-14: a constraint's violation, as a share of its terms
F_DIGITS = 1e-11  # a decrease is negligible below this share of f
LEAST_F_DIGITS = 1e-9  # which is for each ten variables, and at most this in all
X_DIGITS = 0.75  # a power, 2e-12: or if f is about 0, below what these digits of x buy
SINGULAR_DIGITS = 0.4  # a power, 5e-7: the step must then keep so many digits of x
VANISHED_F = 50  # f is about 0 below so many times that worth
MINOR = 1e-8  # a decrease below this share of f passes if f is not found to be lower
INEXACT = 1e-4  # and one below this share, if f and its gradient disagree by as much
# Or so many times that, if f differs from call to call by this share of the decrease.
OVERESTIMATED, VARIABLE = 10, 1e-3
VISIBLE_TO_GRADIENT = 1e-4  # a share of f's terms that no constant in f excuses
CERTIFIED = 1e-5  # the curvature is certified down to −‖H‖ times this
SEARCHED_UP_TO = 100  # with `gtol`, it is searched down to −gtol up to this n
ROUNDINGS = 32  # the error of x that any solver leaves, in units of its last digit
SINGLE_ROUNDINGS = 400  # the same in single precision, where f is about 0
UNDERFLOW = 1e-300  # the least change of f that counts

# Noise above this share of f must also be found so far away, as a share of the reach,
# and there be at most so many times smaller.
LARGE_NOISE, ASIDE, LOCAL_NOISE = 1e-2, 1e-3, 1e3

# The active set
NEAR = 1e-6  # a limit this near, as a share of the terms, may be meant to be active
RESIDUE = 1e-9  # an entry below this share of the largest may be the error of a 0
ON_LIMIT = 2  # a constraint within so many roundings of its limit is exactly on it
CANCELLING = 100  # multipliers whose terms cancel so many times may be an artefact
LEAST_DOUBT = 1e-4  # the Jacobian is then tried with at least this relative error
COARSEST = 1e-5  # the share of f that they may make of the constraints' rounding
BESIDE = 0.7  # a power, 1e-11: a variable this near its bound has no room
WEAK = 1e-7  # a multiplier below this share of the gradient may be 0
JACOBIAN_ERROR = 0.5  # a power, 1e-8: that of a Jacobian by differences
MAX_JACOBIAN_ERROR = 1e-3
BALANCING_SWEEPS = 4
UNDONE = 0.1  # a step is blocked if the return leaves less than this share of it
SETTLED = 0.3  # a rise of f is real if a correction changes it by less than this share
MAX_CORRECTIONS, CONTRACTION = 20, 0.8  # of a return to the constraints

# Curvature
UNSURE = 4  # an eigenvalue within so many times its estimated error may be 0
FLAT = 1e-8  # and so may one below this share of the largest, as x is not exact
STRONG_CURVATURE = 1e-3  # no `ftol` or `xtol` excuses this share of −‖H‖
MOST_NOISE = 0.03  # no noise in its products excuses curvature below this share of −‖H‖
DIRECTIONS = 6  # the most directions of one kind that are probed
# A Newton step is tried on so many faces, while a limit blocks it within this share.
NEWTON_FACES, BLOCKED = 6, 1e-2
NEWTON_RESIDUAL, SINGLE_RESIDUAL = 1e-4, 1e-2  # of a solve by products, and in float32
# That of a solve which has only to bound the decrease is at most the first figure. If
# its step is needed after all, it is the second times what should just suffice.
LOOSEST_RESIDUAL, OVERSOLVED = 0.7, 0.03
UNSOLVED = 0.3  # a true residual which shows that a preconditioner has misled the solve
# A Hessian serves nearby if its relative change is below the first, or leaves it
# definite by the second times its error.
UNMOVED, CLEARLY_DEFINITE = 1e-11, 100.0
# Under constraints it serves after a step below the first share of the lengths, if that
# leaves the second share of the decrease, or predicts so few roundings of f.
SHORT_STEP, CONFIRMED, UNSEEN_STEP = 1e-4, 1e-3, 1e3
OF_ROOM = 0.1  # the step must also be below this share of the distance to each bound
# W is formed up to the n at which `hess_inv` needs it anyway, and else along a few
# directions; beyond that, Krylov spaces take fewer calls. It is formed along more from
# values and for plain PG2, and up to the last n from its entries.
DENSE_ORDER, DENSE_DIRECTIONS, MAX_DENSE_ORDER, DECOMPOSED_ORDER = 50, 20, 120, 200
SHIFTS = 0.0, *(100.0**k for k in range(-5, 21))  # of W, in the order of their trials
LEAST_NORM = 1e-4  # of W, beside the largest term of the Lagrangian
# The faces of the critical cone that are tested, if the Hessian is formed and if not.
MAX_DENSE_FACES, MAX_FACES_BY_PRODUCTS = 1024, 8
PROBED_FACE = 64  # one that needs values of f counts for so many
CONE_STARTS, CONE_STEPS = 8, 60  # of the power method, projected on the cone
STIFF = 10  # for which no curvature counts as over so many times the lowest
MAX_COUPLED = 1000  # the most weakly active bounds whose couplings take a product each
FLOOR_STEPS = 5  # the most Newton steps back to the floor of a valley

# Probes of f
STRIDE, MAX_PROBES = 8.0, 16  # each covers at least one in so many of the digits left
PREDICTED_GAIN = 4  # a gain counts from so many times the noise, if it was predicted
FORESEEN = 0.1  # a gain that matches its prediction to this share is not noise
CLEAR_GAIN = 64  # a gain must be this many times the noise where it was found
SHORT_OF_ZERO = 0.9  # the share of the way to 0, where many a function has a pole
MAX_OUTWARDS = 3.0  # a ray may go so many times a variable's reach away from 0
VANISHING = 1e-2  # a variable below this share of its reach may be on its way to 0
VANISHING_STEP = 1e-4  # the factor by which such a variable is then shrunk
LEVEL = 1e-2  # f is level if it does not rise within this share of the reach
HIDDEN_TRIALS = 26  # each a quarter as long as the last, down to the rounding of x
DENIED = 0.1  # f denies a decrease if it shows less than this share of it
CONFIRMING_RATIO = 0.25  # the share of a decrease that gradients have to bear out
STEEP_SLOPE = 0.1  # one that would gain this share of f is tried, whatever the Hessian
LIKE_ONE = 0.1  # a size above this is as good as 1
VISIBLE = 0.03  # over this share of its reach, some variable has to change f
INSIDE_STENCIL = 1e-3  # a share of a difference interval
# So many directions of a coarse f are profiled, at these shares of the reach. A gain
# counts from so many times the noise, and a curvature from this share of its error.
PROFILES, PROFILE_STEPS = 3, (5e-4, 2e-3, 8e-3, 0.03, 0.12, 0.4)
PROFILE_GAIN, TRUSTED_ERROR = 8, 0.1

# Drift
MOVING = 1e-3  # a variable takes part in a direction from this share of the largest
BISECTIONS, GENTLE, CLEAR_RISE = 14, 16, 1e3  # the last two are multiples of the noise
VALLEY_STRIDES, VALLEY_STRIDE = 3, 0.02  # so many, each this share of x
STEEP_VALLEY = 0.5  # a share of f that the strides along a drift do not gain
