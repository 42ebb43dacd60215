"""The state of a search: the positions in five small arrays of floats, which the steps read and write.

`order` holds what the ranks do next, `known` what is certain, `bracket` what is guessed, `totals` what a pass has
found, and `answer` the result. Rank 0 broadcasts them in this order, as one array. The counters at the end of `known`
only steer the guesses. Flags and counts are floats too. Each group of names below indexes one of the arrays, or a line
or pair within one; the last three groups are not positions but values.

An entry's *ratio* is ``d / w``. Its *kinks* are the values of t at which ``d - t * w`` meets one of its bounds; with
no bounds but 0, that is its ratio. Its *mass* is ``w * w``, or 1 without weights.
The *excess* at t is ``sum(w * clip(d - t * w, lower, upper)) - radius``. It falls as t rises, and is 0 at tau.
A *line* is what some entries add to the sum while none of them passes a kink: ``value + slope * (origin - t)``.

There are three lines. After a hit, and within the certain range::

    the whole sum = SETTLED + the entries that the next pass reads
                  = OUTSIDE + the candidates of the last hit

A pass sums those that it reads and that lie outside its bracket into the line of its `totals`. After a hit, OUTSIDE is
SETTLED plus that line. The next pass then reads only the candidates, so SETTLED becomes OUTSIDE. The two differ only if
some rank had no room for its candidates: the next pass then reads the same entries again, and SETTLED stays.
"""

REST = 1
"""A *pair* is a sum in two floats: the rounded sum at its position, and what that leaves out this far after it."""

EXCESS = 1
"""An *anchor* is a t at its position, or NaN while there is none, and the excess at that t this far after it."""

# A line, from its first position on.
ORIGIN = 0
VALUE = 1  # a pair
SLOPE = 3  # downward: the mass of the entries that are not at a bound
MOST_SIZE = 4  # with bounds, summands cancel: an upper limit on the sum of their magnitudes,
LEAST_SIZE = 5  # and a lower limit
LINE_LENGTH = 6

# `order`.
STEP = 0  # one of the steps below
OUTCOME = 1  # of the last round
SHARE = 2  # of a request: the runs that a rank sends for each entry that it has
RUN = 3  # the entries of a run,
SPAN = 4  # and the neighbours from which they are taken
ORDER_LENGTH = 5

# `known`. First the problem:
RADIUS = 0
MAGNITUDES = 1
AT_MOST = 2
EXACT = 3  # whether there are neither weights nor bounds, so that t is on the grid and sums are exact
BOUNDED = 4
MAGIC = 5  # defines the grid; see `exact`
# Then what the passes have shown:
LOW = 6  # tau lies in the *certain range* from LOW to HIGH
HIGH = 7
BELOW = 8  # an anchor: the nearest t under tau at which a pass took the excess
ABOVE = 10  # an anchor: the nearest such t from tau on
SETTLED = 12  # the line of the entries that no pass reads any more
OUTSIDE = SETTLED + LINE_LENGTH  # the line of all entries outside the last bracket that held tau
SAW_ZERO_WEIGHT = OUTSIDE + LINE_LENGTH
LARGEST_PARAMETER = SAW_ZERO_WEIGHT + 1  # the largest TOP of any pass
# Then how the search is getting on:
MISSES = LARGEST_PARAMETER + 1  # in a row
IN_DOUBT = MISSES + 1  # the number of candidates of the last hit
STALLED = IN_DOUBT + 1  # whether that hit left nearly as many as the one before it
# And what the first pass has counted, for a projector's next call:
FIRST_ENTRIES = STALLED + 1
FIRST_CANDIDATES = FIRST_ENTRIES + 1
FIRST_OVER = (
    FIRST_CANDIDATES + 1
)  # the entries over its bracket; with weights or bounds, infinite if there are any
KNOWN_LENGTH = FIRST_OVER + 1

# `bracket`.
START = 0
STOP = 1
TIE = 2  # a common ratio inside the bracket, whose entries are counted and not kept; or NaN
LINE_ORIGIN = 3  # where the pass takes its line's value; without bounds, the STOP if that is finite
BRACKET_LENGTH = 4

# `totals`, of one thread's entries, of a rank's, or of all. They are grouped by how two of them are merged.
# Pairs, which are added:
LINE_VALUE = 0  # of the line of the entries that this pass read and found outside the bracket
LINE_SLOPE = 2
SUM_AT_START = 4  # what the candidates add to the sum at the START
SUM_AT_TIE_OR_STOP = 6  # the same at the TIE, or with bounds at the STOP
END_OF_PAIRS = 8
# Single floats, which are added:
LINE_SIZE = 8  # with bounds: the sum of the magnitudes of the line's summands
TIE_MASS = 9
CANDIDATES = 10  # all that have been summed, stored or not
STORED = 11  # those in the buffers
SUMMED = 12  # so many at the front of the buffers are in the sums
ENTRIES = 13  # those in doubt, which the pass has read or skipped
END_OF_SUMS = 14
# Floats of which the larger counts:
THINNING = 14  # one in 2**THINNING of the candidates was stored
FLOOR = 15  # the START, or a higher value that is certainly under tau
TOP = 16  # the largest entry; with bounds or a metric, at least each w / metric and each magnitude that a bound forces
ZERO_WEIGHT = 17
END_OF_MAXIMA = 18
# And one that must be equal, as each rank makes its own bracket of a hint:
CHECKSUM = 18  # of the bracket
TOTALS_LENGTH = 19

# `answer`.
TERM_COUNT = 0  # the number of tau's terms, or one of the failures
RESIDUAL = 1  # with bounds, these four say how good the terms are; see `solve.problem.Check`
SIZE = 2
NOISE = 3
FINAL_SLOPE = 4
TERMS = 5  # the terms, from here on

# The failures.
OUT_OF_RANGE = 0  # floats cannot hold tau
NOT_CONVERGED = -1
NO_ENTRY = -2  # no entry can take a share of the radius

# The outcomes of a round.
MISS = 0  # tau is not certain to be in the bracket
HIT = 1  # it is
SOLVED = 2  # tau is LOW, which has met HIGH
ALL_ON_THE_LINE = 3  # a hit between neighbours on the grid, where the OUTSIDE line alone gives tau
TOO_FINE = 4  # a hit between neighbouring floats, with weights or bounds, that still has candidates
OVERFLOW = 5
OUT_OF_STEP = 6  # the ranks had different brackets

# The steps that rank 0 can order.
FILTER = 0  # the entries in doubt, against the bracket
SEND_SAMPLE = 1  # of the entries in doubt
SEND_CANDIDATES = 2  # all of them, or a sample
LOOK_BETWEEN_FLOATS = 3
STOP_SEARCHING = 4
GIVE_UP = 5  # the outcome or the answer says why
