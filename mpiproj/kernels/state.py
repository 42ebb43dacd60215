"""The state of a search: the positions in four small arrays of floats, which the steps read and write.

The *excess* at t is ``sum(w * clip(d - t * w, lower, upper)) - radius``. It falls as t rises, and is 0 at tau.
A *pair* is a sum in two floats, at its position and the next. A *line* is what some entries add to the sum
while none of them meets a bound.
"""

# A line, from its first position on: its value at the origin (a pair) and its downward slope. With bounds, terms
# cancel, so it also has an upper and a lower limit on the sum of their magnitudes.
ORIGIN, VALUE, SLOPE, MOST_SIZE, LEAST_SIZE, LINE_LENGTH = 0, 1, 3, 4, 5, 6

# `known`: what is certain. It is the same on all ranks.
RADIUS, MAGNITUDES, AT_MOST, EXACT, BOUNDED = range(5)  # the problem; EXACT means no weights and no bounds
MAGIC = 5  # defines the grid; see `exact`
LOW, HIGH = 6, 7  # tau lies between these
BELOW, ABOVE = 8, 10  # the nearest t on each side of tau at which a pass took the excess, and that excess
SETTLED = 12  # the line of the entries that no pass reads any more
OUTSIDE = SETTLED + LINE_LENGTH  # the line of all entries outside the last bracket that held tau
SAW_ZERO_WEIGHT, LARGEST_PARAMETER = OUTSIDE + LINE_LENGTH, OUTSIDE + LINE_LENGTH + 1
# How the search is getting on: misses in a row, the candidates of the last hit, and whether it left too many.
MISSES, IN_DOUBT, STALLED = range(LARGEST_PARAMETER + 1, LARGEST_PARAMETER + 4)
KNOWN_LENGTH = STALLED + 1

# `bracket`: what is guessed. Entries whose ratio is TIE are counted, not kept; sums are taken at CENTRE.
START, STOP, TIE, CENTRE, BRACKET_LENGTH = range(5)

# `totals`: what a pass has found in one thread's entries, or in those of a rank, or in all.
OVER, OVER_SLOPE = 0, 2  # pairs: the line of the entries outside the bracket
AT_START, AT_SECOND = 4, 6  # pairs: the candidates' sums at the START, and at the TIE or with bounds the STOP
OVER_SIZE, TIE_MASS = 8, 9
INSIDE, STORED, SUMMED = 10, 11, 12  # the candidates: all; those in the buffer; of these, those summed
THINNING = 13  # one in 2**THINNING of the candidates was stored
FLOOR = 14  # the START, or a higher value that is certainly under tau
TOP = 15  # the largest entry; with bounds, the largest weight, or magnitude that a bound forces on an entry
ZERO_WEIGHT = 16
CHECKSUM = 17  # of the bracket, which each rank works out for itself
TOTALS_LENGTH = 18

# `answer`: the number of tau's terms, or a failure; with bounds, how good they are; and the terms.
COUNT, RESIDUAL, SIZE, NOISE, FINAL_SLOPE, TERMS = range(6)
OUT_OF_RANGE, NOT_CONVERGED, NO_ENTRY = 0, -1, -2

# What a round has shown.
MISS, HIT, SOLVED = range(3)  # tau is outside the bracket; inside it; or is LOW, which has met HIGH
ALL_ON_THE_LINE, TOO_FINE = 3, 4  # a hit between neighbouring floats, without and with weights or bounds
OVERFLOW, OUT_OF_STEP = 5, 6
