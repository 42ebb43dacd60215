"""One pass over a chunk against a bracket: skip what lies under it, add up what lies over it, keep the rest.

`sift` is for problems without bounds; `sift_parameters` has the others. It adds to `totals`, and appends the
candidates to buffers. It stops early once over `limit` are stored, which is then passed by at most `SUM_RUN`. It
returns the number of entries that are done, or `BAD_ENTRY`, and a value that no ratio among those is over.

`sift` takes a *run* of `SUM_RUN` entries at a time, and within it a *block* of 64, whose tests give one bit an entry.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import exact
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.exact import SUM_RUN
from mpiproj.kernels.indexing import slice_or_none
from mpiproj.kernels.lanes import BLOCK, NATIVE_WIDTH, WIDTH, Bits, Lanes
from mpiproj.kernels.limits import LARGEST, counted, valid

BAD_ENTRY = -1

# A bit for each of so many lanes.
_BLOCK_BITS = np.uint64(2**BLOCK - 1)
_PART_BITS = np.uint64(2**NATIVE_WIDTH - 1)

_BUSY = 6
"""With more blocks of a run than this over the floor, testing for them costs more in wrong guesses than it saves."""

_new_queue = ln.on_the_stack(SUM_RUN + ln.QUEUED_AT_ONCE, types.uint32)


class _Cuts(NamedTuple):
    """A bracket, in the form that the runs need."""

    low: float
    """Ratios up to this are skipped. It is the floor, in the type in which they are compared."""
    high: float
    """Ratios from this on join the line. It is the stop, in that type."""
    tie: float
    stop: float
    origin: float
    """What is taken off unweighted entries before they go on the grid."""
    magic: float


class _Run(NamedTuple):
    """What a run of entries has given."""

    value: exact.Pair
    """The line's value at the stop, with that of the earlier runs."""
    mass: float
    """Of the entries that joined the line."""
    tie_mass: float
    top: float
    """The largest value of the blocks that were not skipped."""
    queued: int
    """The number of candidates, whose positions are in the queue."""
    busy_blocks: int
    """Its blocks with an entry over the floor."""
    is_done: bool
    """If not, the other fields mean nothing."""


@jit
def sift(
    d: NDArray,
    w: NDArray | None,
    first: int,
    known: NDArray,
    bracket: NDArray,
    totals: NDArray,
    limit: int,
    places: NDArray,
    x: NDArray,
    x_w: NDArray | None,
) -> tuple[int, float]:
    """Sort the entries by their ratio ``d / w`` into those up to the floor, those from the stop on, and the rest.

    Those from the stop on give a line, whose value at the stop is summed on the grid. Ties are only counted. The
    rest are the candidates: `x` and `x_w` get their values and weights, and `places`, unless it is empty, their
    positions from `first`.
    """
    magnitudes = known[st.MAGNITUDES] != 0
    stop = bracket[st.STOP]
    low = totals[st.FLOOR]
    high = stop
    if w is not None:
        low = max(low, -LARGEST)  # it multiplies weights, and an infinite one would give NaN
    elif d.itemsize == 4:
        # Float32 is compared as it is, for speed. Rounding the ends outward keeps every entry on its side.
        low = _float32_at_most(low)
        high = -_float32_at_most(-stop)
    origin = exact.origin_for(stop, known[st.RADIUS])
    cuts = _Cuts(low, high, bracket[st.TIE], stop, origin, known[st.MAGIC])

    value = (totals[st.LINE_VALUE], totals[st.LINE_VALUE + st.REST])
    mass = (totals[st.LINE_SLOPE], totals[st.LINE_SLOPE + st.REST])
    tie_mass = (totals[st.TIE_MASS], 0.0)
    stored = np.uint64(totals[st.STORED])
    top = -np.inf
    queue = _new_queue()
    all_valid = True
    busy = stop < np.inf  # each run is expected to be like the one before, and the first like its bracket

    # The entries before `start` are in the sums or in the buffers.
    start = 0
    while start < d.size and stored <= limit and all_valid:
        entries = d[start : start + SUM_RUN]
        weights = slice_or_none(w, start, start + SUM_RUN)
        # The fast kernel is tried where it may apply, and the general one takes what that has not done. Each is
        # called in one place, as each call is a copy of its code.
        run = _not_done(value)
        if w is None and busy and stop < np.inf and entries.size == SUM_RUN:
            run = _sift_busy_run(entries, magnitudes, cuts, value, queue)
        if not run.is_done:
            run = _sift_any_run(entries, weights, magnitudes, cuts, busy, value, queue, totals)

        value = run.value
        top = max(top, run.top)
        busy = run.busy_blocks > _BUSY
        all_valid = run.is_done and run.top < np.inf  # the general kernel gives up only on a bad entry
        mass = ln.add_exactly(mass[0], mass[1], run.mass)
        tie_mass = ln.add_exactly(tie_mass[0], tie_mass[1], run.tie_mass)

        for k in range(np.uint64(run.queued)):
            at = queue[k]
            entry = entries[at]
            all_valid &= not math.isnan(entry)  # NaN is neither under nor over, so it turns up here
            x[stored] = entry
            _copy(weights, at, x_w, stored)  # type: ignore[arg-type]
            if places.size:
                places[stored] = first + start + at
            stored += np.uint64(1)
        start += entries.size

    totals[st.LINE_VALUE], totals[st.LINE_VALUE + st.REST] = value
    totals[st.LINE_SLOPE], totals[st.LINE_SLOPE + st.REST] = mass
    totals[st.TIE_MASS] = tie_mass[0] + tie_mass[1]
    totals[st.STORED] = stored
    totals[st.TOP] = max(totals[st.TOP], top)

    done = start if all_valid else BAD_ENTRY
    if w is None or top == -np.inf:
        return done, max(top, low)  # the skipped blocks have nothing over `low`
    return done, np.inf  # `top` is a value, which sets no limit on the ratios


@inline
def _not_done(value: exact.Pair) -> _Run:
    return _Run(value, 0.0, 0.0, 0.0, 0, 0, is_done=False)


@inline
def _sift_any_run(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    cuts: _Cuts,
    busy: bool,
    value: exact.Pair,
    queue: NDArray,
    totals: NDArray,
) -> _Run:
    """Sift up to `SUM_RUN` entries. Unless `busy`, blocks with nothing over the floor are skipped.

    It gives up on a bad weight, or on a bad value in a block that has a zero weight.
    """
    low, high, tie, stop, origin, magic = cuts
    sums = (ln.spread(0.0), ln.spread(0.0))
    peak = ln.load_native(d, d.size, -np.inf)  # all padding, in d's type
    mass = (0.0, 0.0)
    tie_mass = (0.0, 0.0)
    term_count = 0
    queued = 0
    busy_blocks = 0
    for at in range(0, d.size, BLOCK):
        ln.prefetch_block(d, at)
        ln.prefetch_block(w, at)

        # `pending` starts as the entries over the floor. Those that join the line or the ties are taken out below.
        pending = np.uint64(0)
        for k in range(0, BLOCK, NATIVE_WIDTH):
            over_floor, _, _ = _compare_ratios(_load_values(d, at + k, magnitudes), w, at + k, low)
            pending |= over_floor << np.uint64(k)
        weights = ln.load_block(w, at, 1.0)
        live = counted(weights)
        if live != _BLOCK_BITS:
            if valid(ln.magnitude(ln.load_block(d, at, 0.0), magnitudes), weights) != _BLOCK_BITS:
                return _not_done(value)
            pending &= live
            totals[st.ZERO_WEIGHT] = 1.0
        if not (pending | np.uint64(busy)):  # one branch, which a busy run never takes
            continue
        pending &= ln.present(d, at)
        busy_blocks += pending != 0

        # To spare a mask, every lane adds to the line: one that is not over the stop adds `least_term`, which is
        # taken off again below for all lanes.
        over = np.uint64(0)
        for k in range(0, BLOCK, NATIVE_WIDTH):
            values = _load_values(d, at + k, magnitudes)
            peak = ln.max_into(peak, values)
            if stop < np.inf:
                _, from_stop, _ = _compare_ratios(values, w, at + k, high)
                over |= from_stop << np.uint64(k)
                if w is not None:
                    part_weights = ln.load_native(w, at + k, 1.0)
                    terms = part_weights * ln.maximum(ln.fma(-stop, part_weights, ln.widen(values)), 0.0)
                else:
                    terms = ln.maximum(ln.widen(values), stop) - origin
                sums = exact.add_terms(sums, ln.minimum(terms, magic * exact.CUTOFF), magic)
        if stop < np.inf:
            mass = _add_mass(w, weights, pending & over, mass)
            pending &= ~over
            term_count += BLOCK

        if not math.isnan(tie):
            ties = np.uint64(0)
            for k in range(0, BLOCK, NATIVE_WIDTH):
                _, _, at_tie = _compare_ratios(_load_values(d, at + k, magnitudes), w, at + k, tie)
                ties |= at_tie << np.uint64(k)
            tie_mass = _add_mass(w, weights, pending & ties, tie_mass)
            pending &= ~ties
        queued = ln.enqueue(queue, queued, at, pending)

    if term_count:
        least_term = stop - origin if w is None else 0.0
        value = exact.plus_patterns(value, sums, term_count, least_term, magic)
    top = ln.largest(ln.widen(peak))
    return _Run(value, mass[0] + mass[1], tie_mass[0] + tie_mass[1], top, queued, busy_blocks, is_done=True)


@inline
def _sift_busy_run(d: NDArray, magnitudes: bool, cuts: _Cuts, value: exact.Pair, queue: NDArray) -> _Run:
    """Sift exactly `SUM_RUN` unweighted entries against a closed bracket, in half the time of `_sift_any_run`.

    Arithmetic, not memory, limits such a run, so nothing is tested or cut off. It gives up if an entry is huge.
    """
    low, high, tie, stop, _, _ = cuts
    # If `high` is 2**k or more, every float32 from there on is a multiple of 2**(k - 23). Adding 1.5 * 2**(k + 29)
    # leaves that multiple in the low bits of a float64, whose last place is then 2**(k + 29 - 52). So one sum does,
    # where the grid needs two. The result is the same if 2**(k - 23) is a multiple of the grid's unit, which a `high`
    # of over 2**25 units ensures. 1e-30 and 1e30 keep `high` well within the range of normal float32.
    coarse = d.itemsize == 4 and max(exact.unit_of(cuts.magic) * 2.0**25, 1e-30) < high < 1e30
    origin = 0.0 if coarse else cuts.origin
    magic = exact.power_of_two(high) * 1.5 * 2.0**29 if coarse else cuts.magic

    sums = (ln.spread(0.0), ln.spread(0.0))
    peak = ln.magnitude(ln.load_whole(d, 0), magnitudes)
    over_count = 0
    tie_count = 0
    queued = 0
    busy_blocks = 0
    for at in range(0, SUM_RUN, BLOCK):
        ln.prefetch_block(d, at)
        under = np.uint64(0)
        over = np.uint64(0)
        for k in range(0, BLOCK, WIDTH):
            values = ln.magnitude(ln.load_whole(d, at + k), magnitudes)
            under |= (values <= low) << np.uint64(k)
            over |= (values >= high) << np.uint64(k)
            peak = ln.maximum(values, peak)
            if coarse:
                rounded = ln.widen(ln.maximum(values, high)) + magic
                sums = (ln.add_patterns_into(sums[0], rounded), sums[1])
            else:
                sums = exact.add_terms(sums, ln.maximum(ln.widen(values), stop) - origin, magic)
        over_count += ln.count_bits(over & ~under)  # an entry can be both if the bracket is a point
        busy_blocks += under != _BLOCK_BITS

        inside = ~(under | over)
        if not math.isnan(tie):
            ties = np.uint64(0)
            for k in range(0, BLOCK, WIDTH):
                ties |= (ln.magnitude(ln.load_whole(d, at + k), magnitudes) == tie) << np.uint64(k)
            tie_count += ln.count_bits(inside & ties)
            inside &= ~ties
        queued = ln.enqueue(queue, queued, at, inside)

    top = ln.largest(ln.widen(peak))
    if coarse:
        value_at_high = exact.plus_coarse(value, sums[0], SUM_RUN, high, magic)
        value = exact.moved(value_at_high, np.float64(over_count), high, stop)
    else:
        value = exact.plus_patterns(value, sums, np.int64(SUM_RUN), stop - origin, magic)  # type: ignore[arg-type]
    is_done = top - origin < magic * exact.CUTOFF
    return _Run(value, np.float64(over_count), np.float64(tie_count), top, queued, busy_blocks, is_done)


@inline
def _load_values(d: NDArray, at: int, magnitudes: bool) -> Lanes:
    """`NATIVE_WIDTH` values in d's type, padded with the least that a value can be."""
    return ln.magnitude(ln.load_native(d, at, 0.0 if magnitudes else -np.inf), magnitudes)


@inline
def _compare_ratios(x: Lanes, w: NDArray | None, at: int, t: float) -> tuple[Bits, Bits, Bits]:
    """The lanes whose ratio is over t or NaN, those where it is at least t, and those where it is t."""
    if w is None:
        return (x <= t) ^ _PART_BITS, x >= t, x == t
    gap = ln.fma(-t, ln.load_native(w, at, 1.0), ln.widen(x))  # it has the sign of the ratio less t
    return (gap <= 0.0) ^ _PART_BITS, gap >= 0.0, gap == 0.0


@inline
def _add_mass(w: NDArray | None, weights: Lanes, bits: Bits, mass: exact.Pair) -> exact.Pair:
    """Add the mass of a block's set lanes to a sum and its error."""
    if w is None:
        return mass[0] + ln.count_bits(bits), 0.0
    return ln.add_exactly(mass[0], mass[1], ln.total(ln.where(bits, weights * weights, 0.0)))


@inline
def _copy(source: NDArray | None, at: int, target: NDArray | None, to: int) -> None:
    if source is not None and target is not None:
        target[to] = source[at]


@inline
def _float32_at_most(value: float) -> float:
    """The largest float32 that is not over a value."""
    nearest = np.float32(value)
    if nearest <= value:
        return np.float64(nearest)
    pattern = nearest.view(np.int32)
    step_down = -1 if pattern > 0 else 1  # the bits count up with the magnitude
    return np.float64(np.int32(pattern + step_down).view(np.float32))
