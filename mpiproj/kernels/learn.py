"""What is certain about tau, and how the totals of a pass add to it."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.candidates import begin_pass
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.finish import safe_low

_SHRINKING = 0.75
"""A bracket that leaves more than this share of the entries in doubt has stalled."""


@jit
def begin_search(
    radius: float, magnitudes: bool, at_most: bool, weighted: bool, bounded: bool, known: NDArray
) -> None:
    """Write what is known before the first pass."""
    for k in range(st.KNOWN_LENGTH):
        known[k] = 0.0
    known[st.RADIUS], known[st.MAGNITUDES], known[st.AT_MOST] = radius, magnitudes, at_most
    known[st.EXACT], known[st.BOUNDED], known[st.MAGIC] = (
        not (weighted or bounded),
        bounded,
        exact.magic_for(radius),
    )
    known[st.LOW], known[st.HIGH], known[st.IN_DOUBT] = 0.0 if at_most else -np.inf, np.inf, np.inf
    known[st.BELOW] = known[st.ABOVE] = np.nan


@jit
def merge(parts: NDArray, totals: NDArray) -> bool:
    """Add the rows of other totals, in order, to `totals`. Returns whether all are of the same bracket."""
    alike = True
    for row in range(parts.shape[0]):
        for k in range(st.OVER, st.OVER_SIZE, 2):
            totals[k], totals[k + 1] = exact.plus(
                exact.plus((totals[k], totals[k + 1]), parts[row, k + 1]), parts[row, k]
            )
        for k in range(st.OVER_SIZE, st.THINNING):
            totals[k] += parts[row, k]
        for k in range(st.THINNING, st.CHECKSUM):
            totals[k] = max(totals[k], parts[row, k])
        alike &= totals[st.CHECKSUM] == parts[row, st.CHECKSUM]
    return alike


@part
def _move_line(line: NDArray, t: float) -> None:
    """Give a line another origin."""
    slope, origin = line[st.SLOPE], line[st.ORIGIN]
    line[st.VALUE], line[st.VALUE + 1] = exact.moved((line[st.VALUE], line[st.VALUE + 1]), slope, origin, t)
    drift = abs(slope * (origin - t)) if slope else 0.0
    line[st.ORIGIN], line[st.MOST_SIZE], line[st.LEAST_SIZE] = (
        t,
        line[st.MOST_SIZE] + drift,
        line[st.LEAST_SIZE] - drift,
    )


@inline
def _copy_line(source: NDArray, target: NDArray) -> None:
    for k in range(st.LINE_LENGTH):
        target[k] = source[k]


@inline
def _between_neighbours(known: NDArray) -> int:
    """Settle an unweighted problem whose range is one unit of the grid.

    On the grid every candidate lies at one end, so the sum is a line in between, and none of them is needed.
    """
    line, over, under = known[st.OUTSIDE :], known[st.BELOW + 1], known[st.ABOVE + 1]
    line[st.ORIGIN], line[st.SLOPE] = known[st.HIGH], (over - under) / (known[st.HIGH] - known[st.LOW])
    line[st.VALUE], line[st.VALUE + 1] = exact.plus((known[st.RADIUS], 0.0), under)
    return st.ALL_ON_THE_LINE


@jit
def learn(known: NDArray, bracket: NDArray, parts: NDArray, totals: NDArray) -> int:
    """Narrow the certain range by a pass, and say what it has shown.

    `parts` has a row of totals from each rank, and `totals` gets their sum.
    After a hit the OUTSIDE line and the candidates make up the whole problem.
    """
    begin_pass(bracket, totals)
    if not merge(parts, totals):
        return st.OUT_OF_STEP
    line = ln.small_floats()
    radius, magic, at_most, bounded = (
        known[st.RADIUS],
        known[st.MAGIC],
        known[st.AT_MOST] != 0,
        known[st.BOUNDED] != 0,
    )
    start, stop, tie, unit = (
        bracket[st.START],
        bracket[st.STOP],
        bracket[st.TIE],
        exact.unit_of(magic) * known[st.EXACT],
    )
    tie = exact.snap(tie, magic) if known[st.EXACT] else tie
    known[st.SAW_ZERO_WEIGHT] = max(known[st.SAW_ZERO_WEIGHT], totals[st.ZERO_WEIGHT])
    known[st.LARGEST_PARAMETER] = max(known[st.LARGEST_PARAMETER], totals[st.TOP])
    if totals[st.FLOOR] > start:
        known[st.LOW] = max(known[st.LOW], totals[st.FLOOR])

    _copy_line(known[st.SETTLED :], line)
    _move_line(line, bracket[st.CENTRE])
    value = exact.plus(exact.plus((line[st.VALUE], line[st.VALUE + 1]), totals[st.OVER + 1]), totals[st.OVER])
    line[st.VALUE], line[st.VALUE + 1] = value
    line[st.SLOPE] += totals[st.OVER_SLOPE] + totals[st.OVER_SLOPE + 1]
    line[st.MOST_SIZE] += totals[st.OVER_SIZE]
    line[st.LEAST_SIZE] += totals[st.OVER_SIZE]
    if not line[st.SLOPE] + totals[st.TIE_MASS] < np.inf:
        return st.OVERFLOW

    for k, t in enumerate((start, tie, stop)):
        if not (known[st.LOW] <= t <= known[st.HIGH] and abs(t) < np.inf):
            continue
        total = exact.moved(exact.plus(value, -radius), line[st.SLOPE], line[st.ORIGIN], t)
        if k < 2 or bounded:
            place = st.AT_SECOND if k else st.AT_START
            total = exact.plus(exact.plus(total, totals[place + 1]), totals[place])
        excess = exact.moved(total, totals[st.TIE_MASS] if tie > t else 0.0, tie, t)[0]
        if excess != excess:
            return st.OVERFLOW
        over = excess > (exact.ON_THE_SURFACE * abs(radius) if at_most and t == 0 else 0.0)
        end, anchor = (st.LOW, st.BELOW) if over else (st.HIGH, st.ABOVE)
        known[end], known[anchor], known[anchor + 1] = t, t, excess
    if known[st.EXACT]:  # no entry can take more than the radius
        least = exact.step_down(exact.step_down(exact.snap(totals[st.TOP] - radius, magic), unit), unit)
        known[st.LOW] = max(known[st.LOW], safe_low(least, at_most, radius))

    low, high = known[st.LOW], known[st.HIGH]
    if low == high and not bounded:
        return st.SOLVED
    if start > low or stop < high:
        known[st.MISSES] += 1
        return st.MISS

    if tie >= high:  # the ties are active
        _move_line(line, high)
        value = exact.moved((line[st.VALUE], line[st.VALUE + 1]), totals[st.TIE_MASS], tie, high)
        line[st.VALUE], line[st.VALUE + 1], line[st.SLOPE] = (
            value[0],
            value[1],
            line[st.SLOPE] + totals[st.TIE_MASS],
        )
    _copy_line(line, known[st.OUTSIDE :])
    if not totals[st.THINNING]:
        _copy_line(line, known[st.SETTLED :])
    known[st.STALLED] = totals[st.INSIDE] > _SHRINKING * known[st.IN_DOUBT]
    known[st.MISSES], known[st.IN_DOUBT] = 0, totals[st.INSIDE]
    if not (totals[st.INSIDE] and (start, stop) == (low, high) and exact.step_up(low, unit) >= high):
        return st.HIT
    return _between_neighbours(known) if known[st.EXACT] else st.TOO_FINE


@jit
def shift_origin(known: NDArray, t: float) -> None:
    """Go on with entries from which ``t * w`` has been taken, and that are no longer magnitudes."""
    for k in (st.LOW, st.HIGH, st.BELOW, st.ABOVE, st.SETTLED + st.ORIGIN):
        known[k] -= t
    _copy_line(known[st.SETTLED :], known[st.OUTSIDE :])
    known[st.MAGNITUDES] = known[st.AT_MOST] = known[st.STALLED] = 0.0
    known[st.IN_DOUBT] = np.inf
