"""The filters of entries that have to be made standard; see `entry_lanes`. They work and report as `sift.sift` does.

The candidates that they store are standard, so the rest of the search knows of no centre and no metric.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import entry_lanes as en
from mpiproj.kernels import exact, sift
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.entry_lanes import CENTER, METRIC, Parameters
from mpiproj.kernels.lanes import WIDE
from mpiproj.kernels.limits import LARGEST
from mpiproj.kernels.linking import linked, read_only
from mpiproj.kernels.sift import BAD_ENTRY

_STAGED_AT_ONCE = 512
"""So many entries and weights stay in the fastest cache, and the prefetches of the next ones arrive meanwhile."""

_new_run = ln.on_the_stack(_STAGED_AT_ONCE, types.float64)
_stage = linked(en.stage)
_sift = linked(sift.sift)


@jit
def sift_staged(
    d: NDArray,
    parameters: Parameters,
    first: int,
    known: NDArray,
    bracket: NDArray,
    totals: NDArray,
    limit: int,
    places: NDArray,
    x: NDArray,
    x_w: NDArray,
) -> tuple[int, float]:
    """`sift` for entries with a metric, or with one weight for all."""
    run_x = _new_run()
    run_w = _new_run()
    has_metric = parameters[METRIC].size > 0
    if not has_metric:
        for k in range(_STAGED_AT_ONCE):
            run_w[k] = parameters[en.WEIGHTS][0]

    highest = -np.inf
    start = 0
    while start < d.size and totals[st.STORED] <= limit:
        stop = min(start + _STAGED_AT_ONCE, d.size)
        values = d[start:stop]
        weights = run_w[: stop - start]
        state = (first + start, known, bracket, totals, limit, places, x, x_w)
        if has_metric:
            scaled = run_x[: stop - start]
            magnitudes = False  # `sift` takes them, and keeps the signs of its candidates
            no_bounds = run_x[:0]
            own = en.part_of(parameters, start, stop, d.size)
            staged = _stage(values, own, magnitudes, scaled, weights, no_bounds, no_bounds)
            totals[st.TOP] = max(totals[st.TOP], staged.fastest)
            done, top = _sift(read_only(scaled), read_only(weights), *state)
        else:
            done, top = _sift(values, read_only(weights), *state)
        if done == BAD_ENTRY:
            return BAD_ENTRY, np.inf
        highest = max(highest, top)
        start += done
    return start, highest


@jit
def sift_bounded(
    d: NDArray,
    parameters: Parameters,
    bracket: NDArray,
    totals: NDArray,
    limit: int,
    x: NDArray,
    x_w: NDArray,
    x_lower: NDArray,
    x_upper: NDArray,
) -> tuple[int, float]:
    """Keep the entries whose ``clip(d - t * w, lower, upper)`` has a kink inside the bracket; the rest give a line.

    The candidates go to the four buffers from `x` on. The line is summed at the bracket's origin. About a centre the
    sum is that of the heights over it, so the line also takes off the centre of every entry, candidate or not.
    """
    start = max(bracket[st.START], -LARGEST)
    stop = min(bracket[st.STOP], LARGEST)
    origin = bracket[st.LINE_ORIGIN]
    has_center = parameters[CENTER].size > 0
    stored = np.uint64(totals[st.STORED])
    in_lanes = ln.small_floats()
    bad = np.uint64(0)
    value = value_error = ln.spread_wide(0.0)
    slope = slope_error = ln.spread_wide(0.0)
    size = ln.spread_wide(0.0)
    largest = ln.spread_wide(0.0)

    at = 0
    while at < d.size and stored <= limit:
        ln.prefetch_wide(d, at)
        present = en.entries_in(d, at)
        entries = en.load(ln.load_wide(d, at, 0.0), parameters, at, has_center)
        # The bounds force at least this magnitude on an entry.
        forced = ln.maximum(entries.lower, 0.0 - entries.upper)
        rates = entries.w
        if parameters[METRIC].size:
            entries, inverse = en.scale(entries)
            rates = entries.w * inverse
        largest = ln.maximum(ln.maximum(forced, rates), largest)
        bad |= present & ~entries.valid
        weights = ln.where(present, entries.w, 0.0)
        lowest = entries.lower
        highest = entries.upper

        # Across the bracket, an entry falls from `most` to `least` before it is clipped. It has no kink there if
        # it is `fixed` at one value throughout, or `free` of both bounds throughout.
        most = ln.fma(-start, weights, entries.x)
        least = ln.fma(-stop, weights, entries.x)
        fixed = (most <= lowest) | (least >= highest) | (lowest == highest) | (weights == 0.0)
        free = (most <= highest) & (least >= lowest) & ~fixed
        on_the_line = fixed | free

        v = ln.minimum(ln.maximum(ln.fma(-origin, weights, entries.x), lowest), highest)
        v = ln.where(on_the_line, v, 0.0)
        size = ln.fma(weights, ln.absolute(v), size)
        if has_center:
            size = ln.fma(weights, ln.absolute(lowest), size)
            v -= lowest
        value, value_error = ln.add_exactly(value, value_error, weights * v)
        slope, slope_error = ln.add_exactly(slope, slope_error, ln.where(free, weights * weights, 0.0))

        inside = present & ~on_the_line
        if inside:
            ln.store(in_lanes, 0, entries.x)
            ln.store(in_lanes, WIDE, weights)
            ln.store(in_lanes, 2 * WIDE, lowest)
            ln.store(in_lanes, 3 * WIDE, highest)
        while inside:
            lane, inside = ln.pop_bit(inside)
            x[stored] = in_lanes[lane]
            x_w[stored] = in_lanes[WIDE + lane]
            x_lower[stored] = in_lanes[2 * WIDE + lane]
            x_upper[stored] = in_lanes[3 * WIDE + lane]
            stored += np.uint64(1)
        at += WIDE

    added_value = ln.settle(value, value_error)
    added_slope = ln.settle(slope, slope_error)
    for place, added in ((st.LINE_VALUE, added_value), (st.LINE_SLOPE, added_slope)):
        totals[place], totals[place + st.REST] = exact.plus((totals[place], totals[place + st.REST]), added)
    totals[st.LINE_SIZE] += ln.total(size)
    totals[st.STORED] = stored
    totals[st.TOP] = max(totals[st.TOP], ln.largest(largest))

    done = BAD_ENTRY if bad else min(at, d.size)
    return done, np.inf  # an entry at a bound still adds to the sum, so no chunk may be skipped
