"""The constants of the test on a kink.

An entry without a reference is empirical. It was chosen on fits in the 1-norm and the
maximum norm, lassos, cones and exact penalties, such as those in `test_kinks.py`.
"""

MAX_ORDER = 300  # the largest n, since kinks take dense matrices

# Finding a kink. A fourth difference falls 16 times with each halving where its
# function is smooth, and not at all across a jump. On average it falls 2 times across a
# kink, and 4 times where only the curvature jumps.
SMOOTH_DECAY = 10.0  # a halving that gains this much shows a smooth function
KINK_DECAY = 4e-3  # five that leave this share show a kink,
JUMP_DECAY = 0.3  # or a jump
MIN_HALVINGS, MAX_HALVINGS = 5, 14
ROUGH, BARELY_ROUGH = 16, 1e3  # as multiples of the noise: the least, and the last
CONFINED = 1e-3  # beside a kink, the differences are at most this share of its own
BEHIND = 0.63  # the share of a step that is searched behind x; no node falls on x
MIN_MOVE = 1e-9  # a variable that the step moves by less is left as it is
NEAR_LIMIT = 10  # a constraint matters within so many steps of its limit
SAMPLING_RADIUS = 0.38  # a power of the precision: 1e-6 in double precision
AT_KINK, NEAR_KINK = 10, 1e3  # as multiples of that radius

# Stationarity, by gradient sampling
SAMPLES_PER_VARIABLE = 6  # Burke, Lewis and Overton (2005) take 2
CANCELLED = 0.25  # a power of the precision: gradients must cancel to 1e-4
SMALL_ENTRY = 0.1  # each entry counts as at least this share of the largest
SCATTER = 0.1  # of the samples, around the direction that is still missing
SAMPLED_SHARE = 0.1  # the share of the slope that passes, which their spread may cause
NEIGHBOURS = 3, 10, 30  # where differences are taken again, in forward steps from x
ONE_PIECE = 2e-3  # the relative error of differences that have crossed no kink
SHARP = 1e-2  # gradients surround 0 if they leave this share of their size around it
NEARER, CURVED_GROWTH = 0.01, 10  # f is curved if slopes that near are so much less
RIDGE_SLOPE = 1e-4  # the slope that passes otherwise, as a share of f over the sizes
VANISHED = 0.75  # f counts as 0 below this power of the precision, times its terms
FEASIBLE = 0.68  # a power of the precision: a violation, as a share of its terms
