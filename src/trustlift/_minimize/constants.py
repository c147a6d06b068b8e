"""The constants that the smooth methods share, for the last steps of a run.

They decide how far a run refines its answer and when it asks for the optimality test,
and never what that finds. All are empirical, and were chosen on `verdicts.py`.
"""

UNSEEN = 1e-2  # a run goes on until the decrease is this share of the rounding of f
SEEN = 3  # a gain of so many roundings of f is worth a step
TINY = 1e-200  # f has all but underflowed
BALANCED = 0.45  # a power of the precision: see `is_balanced`
SLIGHTLY_FLATTER = 0.9  # until then, a step may leave this share of the gradient
ALL_BUT_ZERO = 1e-3  # a share of the reach of a variable
UNDERSHOT = 1.15  # a gain over its prediction, which is 2 on a straight line
FAR = 10.0  # x has come far once it is this many times the start
REDRAWS = 500  # the most roundings of a point that are tried, to meet `gtol`
SHORT_MOVE = 1e-3  # as a share of `Point.reach`
MAX_IDLE_TESTS = 5  # more, with no real gain between them, show that the run is slow
LATE_GAIN = 1e-6  # a run is late once its steps gain under this share of the total
