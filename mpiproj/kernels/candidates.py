"""What becomes of the candidates in a pass's buffers: summing them, and dropping some when they are too many."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.answering import safe_low
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.indexing import slice_or_none
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.sample import next_random

_SPARE = 1e-6
"""The floor rises to the threshold of a radius that is larger by this share, which covers its own error."""


@inline
def _move(column: NDArray | None, source: int, target: int) -> None:
    if column is not None:
        column[target] = column[source]


@jit
def begin_pass(bracket: NDArray, totals: NDArray) -> None:
    """Write the totals of no entries, with the bracket's checksum."""
    for k in range(st.TOTALS_LENGTH):
        totals[k] = 0.0
    totals[st.FLOOR] = bracket[st.START]
    totals[st.TOP] = -np.inf

    checksum = 0
    for k in range(st.BRACKET_LENGTH):
        pattern = 1 if math.isnan(bracket[k]) else exact.float_rank(bracket[k])  # NaNs differ in their bits
        checksum = ln.wrapping(checksum, 31, pattern)
    totals[st.CHECKSUM] = (checksum ^ (checksum >> 32)) & (2**52 - 1)  # so that a float holds it exactly


@jit
def add_candidates(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    known: NDArray,
    bracket: NDArray,
    totals: NDArray,
) -> None:
    """Add the candidates that are new in the buffers to the sums at the bracket's points."""
    start: int = np.int64(totals[st.SUMMED])  # type: ignore[assignment]
    stop: int = np.int64(totals[st.STORED])  # type: ignore[assignment]
    values = x[start:stop]
    weights = slice_or_none(w, start, stop)

    # Without bounds the candidates add nothing at the stop, and with bounds there is no tie. So two sums do.
    second = bracket[st.TIE] if upper is None else bracket[st.STOP]
    for place, t in ((st.SUM_AT_START, bracket[st.START]), (st.SUM_AT_TIE_OR_STOP, second)):
        if not math.isfinite(t):
            continue
        total = (totals[place], totals[place + st.REST])
        if upper is not None:
            lowest = slice_or_none(lower, start, stop)
            highest = slice_or_none(upper, start, stop)
            added, _, _ = newton.evaluate(values, weights, lowest, highest, t)
            total = exact.plus(total, added)
        else:
            if w is None:
                t = exact.snap(t, known[st.MAGIC])  # a tie may be off the grid
            total = exact.sum_over(values, weights, known[st.MAGNITUDES] != 0, t, known[st.RADIUS], total)
        totals[place], totals[place + st.REST] = total
    totals[st.CANDIDATES] += stop - start
    totals[st.SUMMED] = stop


@jit
def raise_floor(
    places: NDArray, x: NDArray, w: NDArray | None, known: NDArray, totals: NDArray, work: NDArray
) -> None:
    """Drop the candidates that their own projection would make 0, as the whole one does too.

    The bracket must be open above, and none of them summed yet. `work` has a float for each.
    """
    size: int = np.int64(totals[st.STORED])  # type: ignore[assignment]
    magnitudes = known[st.MAGNITUDES] != 0
    radius = known[st.RADIUS]
    values = work[:size]
    weights = slice_or_none(w, 0, size)
    for at in range(0, size, WIDTH):
        ln.store(values, at, ln.magnitude(ln.load(x, at, 0.0), magnitudes))

    # Find their threshold roughly, and step down from it for what rounding to the grid may have added.
    floor = totals[st.FLOOR]
    start = floor
    if not floor > -np.inf:
        start = values[0] / (1.0 if w is None else w[0])
    larger = radius * (1 + _SPARE)
    terms = ln.small_floats()[:1]
    newton.solve(values, weights, None, None, larger, start, (floor, np.inf), (0.0, 0.0), _SPARE / 2, terms)
    t = terms[0]
    unit = 0.0
    if w is None:
        t = exact.snap(t, known[st.MAGIC])
        unit = exact.unit_of(known[st.MAGIC])
    t = exact.step_down(exact.step_down(t, unit), unit)
    t = safe_low(t, known[st.AT_MOST] != 0, radius)
    if not t > floor:
        return

    # A floor must be certain, so it counts only once the sum there is measured to be well over the radius.
    sum_at_t, _, _ = newton.evaluate(values, weights, None, None, t)
    if not sum_at_t > radius * (1 + _SPARE / 4):
        return

    newton.shift(values, weights, t)
    kept = 0
    for k in range(size):  # with no branch: an entry that is not kept is overwritten by the next
        places[kept] = places[k]
        x[kept] = x[k]
        _move(w, k, kept)
        kept += values[k] > 0
    totals[st.FLOOR] = t
    totals[st.STORED] = kept


@jit
def thin(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    start: int,
    halvings: int,
    totals: NDArray,
) -> None:
    """Of the summed candidates from `start` on, keep a random one in ``2**halvings``."""
    # The seed differs between the calls of a pass, and is the same whenever the pass is repeated.
    state: int = np.int64(totals[st.CANDIDATES]) + (np.int64(totals[st.THINNING]) << 48)  # type: ignore[assignment]
    kept = start
    for k in range(start, np.int64(totals[st.STORED])):
        state, draw = next_random(state, 1 << halvings)
        x[kept] = x[k]
        _move(w, k, kept)
        _move(lower, k, kept)
        _move(upper, k, kept)
        kept += draw == 0
    totals[st.STORED] = kept
    totals[st.SUMMED] = kept
