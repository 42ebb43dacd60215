"""What is certain about tau, and how the totals of a pass add to it."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.answering import safe_low
from mpiproj.kernels.candidates import begin_pass
from mpiproj.kernels.compiler import inline, jit, part

_SHRINKING = 0.75
"""A bracket that leaves more than this share of the entries in doubt has stalled."""

# The points of a bracket at which the excess is taken, in this order.
_AT_START, _AT_TIE, _AT_STOP = range(3)


@jit
def begin_search(
    radius: float, magnitudes: bool, at_most: bool, weighted: bool, bounded: bool, known: NDArray
) -> None:
    """Write what is known before the first pass."""
    for k in range(st.KNOWN_LENGTH):
        known[k] = 0.0
    known[st.RADIUS] = radius
    known[st.MAGNITUDES] = magnitudes
    known[st.AT_MOST] = at_most
    known[st.EXACT] = not (weighted or bounded)
    known[st.BOUNDED] = bounded
    known[st.MAGIC] = exact.magic_for(radius)
    known[st.LOW] = 0.0 if at_most else -np.inf
    known[st.HIGH] = np.inf
    known[st.BELOW] = np.nan
    known[st.ABOVE] = np.nan
    known[st.IN_DOUBT] = np.inf


@jit
def learn(known: NDArray, bracket: NDArray, parts: NDArray, totals: NDArray) -> int:
    """Narrow the certain range by a pass, and return one of `state`'s outcomes.

    `parts` has a row of totals from each rank, and `totals` gets their sum.
    After a hit the OUTSIDE line and the candidates make up the whole problem.
    """
    begin_pass(bracket, totals)
    if not merge(parts, totals):
        return st.OUT_OF_STEP
    if not known[st.FIRST_ENTRIES]:
        over = totals[st.LINE_SLOPE] + totals[st.TIE_MASS]  # a mass, which without weights is a count
        known[st.FIRST_ENTRIES] = totals[st.ENTRIES]
        known[st.FIRST_CANDIDATES] = totals[st.CANDIDATES]
        known[st.FIRST_OVER] = over if known[st.EXACT] or not over else np.inf
    known[st.SAW_ZERO_WEIGHT] = max(known[st.SAW_ZERO_WEIGHT], totals[st.ZERO_WEIGHT])
    known[st.LARGEST_PARAMETER] = max(known[st.LARGEST_PARAMETER], totals[st.TOP])

    start = bracket[st.START]
    stop = bracket[st.STOP]
    tie = bracket[st.TIE]
    magic = known[st.MAGIC]
    unit = exact.unit_of(magic) * known[st.EXACT]  # 0 with weights or bounds, where t may be any float
    if known[st.EXACT]:
        tie = exact.snap(tie, magic)

    # Within the bracket, the sum is this line, the ties and the candidates.
    line = ln.small_floats()
    _write_outside_line(known, bracket, totals, line)
    if not line[st.SLOPE] + totals[st.TIE_MASS] < np.inf:
        return st.OVERFLOW

    # Three things narrow the range: a raised floor, the excess at the bracket's points, and the largest entry.
    # A rank that raised its floor dropped the candidates under it, so its sum at the start is too small. Raising LOW
    # first leaves the start outside the range, and so that sum is never used.
    if totals[st.FLOOR] > start:
        known[st.LOW] = max(known[st.LOW], totals[st.FLOOR])
    if not _narrow_by_excess(known, (start, tie, stop), line, totals):
        return st.OVERFLOW
    if known[st.EXACT]:
        radius = known[st.RADIUS]
        least = exact.snap(totals[st.TOP] - radius, magic)  # no entry can take more than the radius
        least = exact.step_down(exact.step_down(least, unit), unit)
        known[st.LOW] = max(known[st.LOW], safe_low(least, known[st.AT_MOST] != 0, radius))

    low = known[st.LOW]
    high = known[st.HIGH]
    if low == high and not known[st.BOUNDED]:  # with bounds, the last step still has to measure the result
        return st.SOLVED
    if start > low or stop < high:
        known[st.MISSES] += 1
        return st.MISS

    _record_hit(known, tie, line, totals)
    cannot_shrink = start == low and stop == high and exact.step_up(low, unit) >= high
    if not (cannot_shrink and totals[st.CANDIDATES]):
        return st.HIT
    if not known[st.EXACT]:
        return st.TOO_FINE
    _join_the_anchors(known)
    return st.ALL_ON_THE_LINE


@jit
def merge(parts: NDArray, totals: NDArray) -> bool:
    """Add the rows of other totals, in order, to `totals`. Returns whether all are of the same bracket."""
    same_bracket = True
    for row in range(parts.shape[0]):
        for k in range(0, st.END_OF_PAIRS, 2):
            total = (totals[k], totals[k + st.REST])
            totals[k], totals[k + st.REST] = exact.plus_pair(total, (parts[row, k], parts[row, k + st.REST]))
        for k in range(st.END_OF_PAIRS, st.END_OF_SUMS):
            totals[k] += parts[row, k]
        for k in range(st.END_OF_SUMS, st.END_OF_MAXIMA):
            totals[k] = max(totals[k], parts[row, k])
        same_bracket &= totals[st.CHECKSUM] == parts[row, st.CHECKSUM]
    return same_bracket


@jit
def shift_origin(known: NDArray, t: float) -> None:
    """Go on with entries from which ``t * w`` has been taken, and that are no longer magnitudes."""
    for k in (st.LOW, st.HIGH, st.BELOW, st.ABOVE, st.SETTLED + st.ORIGIN):
        known[k] -= t
    # The next sample is of all entries that are still read, so only the settled ones lie outside it.
    _copy_line(known[st.SETTLED :], known[st.OUTSIDE :])
    known[st.MAGNITUDES] = 0.0
    known[st.AT_MOST] = 0.0
    known[st.STALLED] = 0.0
    known[st.IN_DOUBT] = np.inf


@inline
def _write_outside_line(known: NDArray, bracket: NDArray, totals: NDArray, line: NDArray) -> None:
    """Write the line of all entries outside the bracket: those settled earlier, and those that this pass summed."""
    _copy_line(known[st.SETTLED :], line)
    _move_line(line, bracket[st.LINE_ORIGIN])
    settled = (line[st.VALUE], line[st.VALUE + st.REST])
    summed = (totals[st.LINE_VALUE], totals[st.LINE_VALUE + st.REST])
    line[st.VALUE], line[st.VALUE + st.REST] = exact.plus_pair(settled, summed)
    line[st.SLOPE] += totals[st.LINE_SLOPE] + totals[st.LINE_SLOPE + st.REST]
    line[st.MOST_SIZE] += totals[st.LINE_SIZE]
    line[st.LEAST_SIZE] += totals[st.LINE_SIZE]


@inline
def _narrow_by_excess(
    known: NDArray, points: tuple[float, float, float], line: NDArray, totals: NDArray
) -> bool:
    """Take the excess at a bracket's start, tie and stop, and move an end of the certain range to each.

    Returns False if a sum has overflowed.
    """
    radius = known[st.RADIUS]
    tie = points[_AT_TIE]
    value = (line[st.VALUE], line[st.VALUE + st.REST])
    for point, t in enumerate(points):
        if not (known[st.LOW] <= t <= known[st.HIGH] and math.isfinite(t)):
            continue  # it could tell nothing new

        total = exact.moved(exact.plus(value, -radius), line[st.SLOPE], line[st.ORIGIN], t)
        if point != _AT_STOP or known[st.BOUNDED]:  # without bounds the candidates add nothing at the stop
            place = st.SUM_AT_START if point == _AT_START else st.SUM_AT_TIE_OR_STOP
            total = exact.plus_pair(total, (totals[place], totals[place + st.REST]))
        active_tie_mass = totals[st.TIE_MASS] if tie > t else 0.0
        excess, _ = exact.moved(total, active_tie_mass, tie, t)
        if math.isnan(excess):
            return False

        allowance = 0.0
        if known[st.AT_MOST] and t == 0:
            allowance = exact.ON_THE_SURFACE * abs(radius)
        if excess > allowance:
            known[st.LOW] = t
            known[st.BELOW] = t
            known[st.BELOW + st.EXCESS] = excess
        else:
            known[st.HIGH] = t
            known[st.ABOVE] = t
            known[st.ABOVE + st.EXCESS] = excess
    return True


@inline
def _record_hit(known: NDArray, tie: float, line: NDArray, totals: NDArray) -> None:
    """Keep the line of a bracket that holds tau, and note how far the search has come."""
    # The excess was taken at the tie too, so the ties lie on one side of the range. Over it, they join the line.
    high = known[st.HIGH]
    if tie >= high:
        _move_line(line, high)
        value = (line[st.VALUE], line[st.VALUE + st.REST])
        line[st.VALUE], line[st.VALUE + st.REST] = exact.moved(value, totals[st.TIE_MASS], tie, high)
        line[st.SLOPE] += totals[st.TIE_MASS]

    _copy_line(line, known[st.OUTSIDE :])
    if not totals[st.THINNING]:  # after thinning, the next pass reads and sums the same entries again
        _copy_line(line, known[st.SETTLED :])
    known[st.STALLED] = totals[st.CANDIDATES] > _SHRINKING * known[st.IN_DOUBT]
    known[st.MISSES] = 0
    known[st.IN_DOUBT] = totals[st.CANDIDATES]


@inline
def _join_the_anchors(known: NDArray) -> None:
    """Make the OUTSIDE line the whole sum, for an unweighted problem whose range is one unit of the grid.

    On the grid every candidate lies at one end, so the sum is a line in between, and none of them is needed.
    """
    excess_at_low = known[st.BELOW + st.EXCESS]
    excess_at_high = known[st.ABOVE + st.EXCESS]
    line = known[st.OUTSIDE :]
    line[st.ORIGIN] = known[st.HIGH]
    line[st.SLOPE] = (excess_at_low - excess_at_high) / (known[st.HIGH] - known[st.LOW])
    line[st.VALUE], line[st.VALUE + st.REST] = exact.plus((known[st.RADIUS], 0.0), excess_at_high)


@part
def _move_line(line: NDArray, t: float) -> None:
    """Give a line another origin."""
    slope = line[st.SLOPE]
    origin = line[st.ORIGIN]
    value = (line[st.VALUE], line[st.VALUE + st.REST])
    line[st.VALUE], line[st.VALUE + st.REST] = exact.moved(value, slope, origin, t)
    line[st.ORIGIN] = t
    # The summands change by this much in all, but it is not known whether towards 0 or away from it.
    drift = abs(slope * (origin - t)) if slope else 0.0
    line[st.MOST_SIZE] += drift
    line[st.LEAST_SIZE] -= drift


@inline
def _copy_line(source: NDArray, target: NDArray) -> None:
    for k in range(st.LINE_LENGTH):
        target[k] = source[k]
