"""What becomes of the candidates in a pass's buffers: summing them, and dropping some when they are too many."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.finish import safe_low
from mpiproj.kernels.indexing import part_of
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
    """Reset the totals."""
    for k in range(st.TOTALS_LENGTH):
        totals[k] = 0.0
    totals[st.FLOOR], totals[st.TOP] = bracket[st.START], -np.inf
    patterns = 0
    for k in range(st.BRACKET_LENGTH):
        patterns = ln.wrapping(patterns, 31, exact.float_rank(bracket[k]) if bracket[k] == bracket[k] else 1)
    totals[st.CHECKSUM] = (patterns ^ (patterns >> 32)) & (2**52 - 1)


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
    start, stop = np.int64(totals[st.SUMMED]), np.int64(totals[st.STORED])
    new, weights = x[start:stop], part_of(w, start, stop)  # type: ignore[arg-type]
    second = bracket[st.TIE] if upper is None else bracket[st.STOP]
    for place, t in ((st.AT_START, bracket[st.START]), (st.AT_SECOND, second)):
        if not abs(t) < np.inf:
            continue
        total = totals[place], totals[place + 1]
        if upper is not None:
            floor, ceiling = part_of(lower, start, stop), part_of(upper, start, stop)  # type: ignore[arg-type]
            total = exact.plus(total, newton.evaluate(new, weights, floor, ceiling, t)[0])
        else:
            t = exact.snap(t, known[st.MAGIC]) if w is None else t
            total = exact.sum_over(new, weights, known[st.MAGNITUDES] != 0, t, known[st.RADIUS], total)
        totals[place], totals[place + 1] = total
    totals[st.INSIDE] += stop - start
    totals[st.SUMMED] = stop


@jit
def raise_floor(
    places: NDArray, x: NDArray, w: NDArray | None, known: NDArray, totals: NDArray, work: NDArray
) -> None:
    """Drop the candidates that their own projection would make 0, as the whole one does too.

    The bracket must be open above, and none of them summed yet.
    """
    size, magnitudes, radius = np.int64(totals[st.STORED]), known[st.MAGNITUDES] != 0, known[st.RADIUS]
    values, weights, terms = work[:size], part_of(w, 0, size), ln.small_floats()[:1]  # type: ignore[arg-type]
    for at in range(0, size, WIDTH):
        ln.store(values, at, ln.magnitude(ln.load(x, at, 0.0), magnitudes))
    floor, larger = totals[st.FLOOR], radius * (1 + _SPARE)
    start = floor if floor > -np.inf else values[0] / (1.0 if w is None else w[0])
    newton.solve(values, weights, None, None, larger, start, (floor, np.inf), (0.0, 0.0), _SPARE / 2, terms)
    unit = exact.unit_of(known[st.MAGIC]) if w is None else 0.0
    t = exact.snap(terms[0], known[st.MAGIC]) if w is None else terms[0]
    t = safe_low(exact.step_down(exact.step_down(t, unit), unit), known[st.AT_MOST] != 0, radius)
    if not (t > floor and newton.evaluate(values, weights, None, None, t)[0] > radius * (1 + _SPARE / 4)):
        return
    newton.shift(values, weights, t)
    kept = 0
    for k in range(size):
        places[kept], x[kept] = places[k], x[k]
        _move(w, k, kept)
        kept += values[k] > 0
    totals[st.FLOOR], totals[st.STORED] = t, kept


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
    kept, random = start, np.int64(totals[st.INSIDE]) + (np.int64(totals[st.THINNING]) << 48)
    for k in range(start, np.int64(totals[st.STORED])):
        random, draw = next_random(random, 1 << halvings)  # type: ignore[arg-type, assignment]
        x[kept] = x[k]
        _move(w, k, kept)
        _move(lower, k, kept)
        _move(upper, k, kept)
        kept += draw == 0
    totals[st.STORED] = totals[st.SUMMED] = kept
