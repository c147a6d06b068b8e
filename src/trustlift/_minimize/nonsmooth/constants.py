"""The constants of the nonsmooth method.

An entry without a reference is empirical. It was chosen on fits in the 1-norm and the
maximum norm, lassos, cones and exact penalties, such as those in `test_kinks.py`.
"""

# When to look for a kink
SETBACKS = 32  # a kink is sought after so many cuts, and then after twice as many
DEEPEST_CUT = 1e-3  # a step that is cut to less counts for no more
SETBACK_WITHOUT_GRADIENTS = 4  # the weight of one, as a search costs little there

# A descent
PERTURBATION = 1e-4  # it starts so far off, at random, and so on no saddle's ridge
SUFFICIENT_DECREASE = 0.1  # η in Han (1977) and Powell (1978)
STRAIGHT = 0.9  # a decrease of this share of the predicted shows no curvature
BLOCKED_SHARE = 0.05  # a straight step that had to be cut to this has met a jump
MAX_BACKTRACKS, MIN_STEP = 12, 1e-13
MIN_CUT, MAX_CUT = 0.1, 0.5  # safeguards: Nocedal and Wright (2006), section 3.5
WEIGHT_ROOM = 3  # a penalty weight is at least half of so many times its multiplier
ERROR_MARGIN = 10  # on the errors of f and c
MIN_GAIN, MIN_GAIN_AMONG_JUMPS = 1e-10, 1e-3  # as shares of f; less is no progress
MAX_IDLE_STEPS = 10  # plus n
SHORT_STEP, SHORT_COST, HOP_COST = 1e-7, 3, 2  # these count for so many more
CLEAR_GAIN = 100  # a descent fails unless it gains so many times the least
MAX_FAILURES = 3
MAX_PROJECTIONS = 10  # steps that bring its end to the constraints
