"""One pass over a chunk against a bracket: skip what lies under it, add up what lies over it, keep the rest.

Both kernels add to `totals`, and append the candidates to buffers. They stop early once over `limit` are stored,
which is then passed by at most `RUN`. They return the number of entries that are done, or -1 for a bad one, and a
value that no ratio among those is over.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import exact
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.exact import RUN
from mpiproj.kernels.indexing import part_of
from mpiproj.kernels.lanes import BLOCK, PART, WIDTH, Bits, Lanes
from mpiproj.kernels.limits import LARGEST, counted, valid

_ALL = np.uint64(2**64 - 1)
_PART = np.uint64(2**PART - 1)

_BUSY = 6
"""Blocks of a run with hits, after which testing for them costs more in wrong guesses than it saves."""


_AT_ONCE = 4
"""Positions that are queued with no test, as most blocks have no more candidates."""

_new_queue = ln.on_the_stack(RUN + _AT_ONCE, types.uint32)


class _Run(NamedTuple):
    """What a run of entries has given."""

    value: exact.Pair
    """The total so far of the line at the stop."""
    mass: float
    tie_mass: float
    top: float
    queued: int
    busy: int
    """Its blocks with an entry over the floor, or -1 if it could not be done."""


@inline
def _enqueue(queue: NDArray, length: int, at: int, bits: Bits) -> int:
    """Append the positions of a block's set lanes. What is written past the new length means nothing."""
    end, slot = length + ln.count_bits(bits), np.uint64(length)
    while True:
        for _ in range(_AT_ONCE):
            lane, bits = ln.pop_bit(bits)
            queue[slot], slot = at + lane, slot + np.uint64(1)
        if not bits:
            return end


@inline
def _copy(source: NDArray | None, at: int, target: NDArray | None, to: int) -> None:
    if source is not None and target is not None:
        target[to] = source[at]


@inline
def _mass(w: NDArray | None, weights: Lanes, bits: Bits, mass: tuple[float, float]) -> tuple[float, float]:
    if w is None:
        return mass[0] + ln.count_bits(bits), 0.0
    return ln.add_exactly(mass[0], mass[1], ln.total(ln.where(bits, weights * weights, 0.0)))


@inline
def _values(d: NDArray, at: int, magnitudes: bool) -> Lanes:
    return ln.magnitude(ln.load_native(d, at, 0.0 if magnitudes else -np.inf), magnitudes)


@inline
def _against(x: Lanes, w: NDArray | None, at: int, t: float) -> tuple[Bits, Bits, Bits]:
    """The lanes whose ratio is over t or NaN, those where it is at least t, and those where it is t."""
    if w is None:
        return (x <= t) ^ _PART, x >= t, x == t
    gap = ln.fma(-t, ln.load_native(w, at, 1.0), ln.widen(x))
    return (gap <= 0.0) ^ _PART, gap >= 0.0, gap == 0.0


@inline
def _float32_at_most(value: float) -> float:
    near = np.float32(value)
    pattern = near.view(np.int32)
    return np.float64(
        near if near <= value else np.int32(pattern + (-1 if pattern > 0 else 1)).view(np.float32)
    )


@inline
def _any_run(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    ends: tuple[float, float],
    grid: tuple[float, float, float],
    tie: float,
    eager: bool,
    value: exact.Pair,
    queue: NDArray,
    totals: NDArray,
) -> _Run:
    """Sift up to `RUN` entries. Unless `eager`, blocks with nothing over the floor are skipped."""
    (low, high), (stop, origin, magic) = ends, grid
    sums, peak = (ln.spread(0.0), ln.spread(0.0)), ln.load_native(d, d.size, -np.inf)
    mass = tie_mass = (0.0, 0.0)
    terms = queued = busy = 0
    for at in range(0, d.size, BLOCK):
        ln.prefetch_block(d, at)
        ln.prefetch_block(w, at)
        hits = over = ties = np.uint64(0)
        for k in range(0, BLOCK, PART):
            hits |= _against(_values(d, at + k, magnitudes), w, at + k, low)[0] << np.uint64(k)
        weights = ln.load_block(w, at, 1.0)
        live = counted(weights)
        if live != _ALL:
            if valid(ln.magnitude(ln.load_block(d, at, 0.0), magnitudes), weights) != _ALL:
                return _Run(value, 0.0, 0.0, 0.0, 0, -1)
            hits &= live
            totals[st.ZERO_WEIGHT] = 1.0
        if not hits | np.uint64(eager):
            continue
        hits &= ln.present(d, at)
        busy += hits != 0
        for k in range(0, BLOCK, PART):
            values = _values(d, at + k, magnitudes)
            peak = ln.max_into(peak, values)
            if stop < np.inf:
                over |= _against(values, w, at + k, high)[1] << np.uint64(k)
                if w is not None:
                    some = ln.load_native(w, at + k, 1.0)
                    parts = some * ln.maximum(ln.fma(-stop, some, ln.widen(values)), 0.0)
                else:
                    parts = ln.maximum(ln.widen(values), stop) - origin
                sums = exact.add_terms(sums, ln.minimum(parts, magic * exact.CUTOFF), magic)
        if stop < np.inf:
            mass = _mass(w, weights, hits & over, mass)
            hits, terms = hits & ~over, terms + BLOCK
        if tie == tie:
            for k in range(0, BLOCK, PART):
                ties |= _against(_values(d, at + k, magnitudes), w, at + k, tie)[2] << np.uint64(k)
            tie_mass = _mass(w, weights, hits & ties, tie_mass)
            hits &= ~ties
        queued = _enqueue(queue, queued, at, hits)
    if terms:
        value = exact.plus_patterns(value, sums, terms, stop - origin if w is None else 0.0, magic)
    return _Run(value, mass[0] + mass[1], tie_mass[0] + tie_mass[1], ln.largest(ln.widen(peak)), queued, busy)


@inline
def _busy_run(
    d: NDArray,
    magnitudes: bool,
    ends: tuple[float, float],
    grid: tuple[float, float, float],
    tie: float,
    value: exact.Pair,
    queue: NDArray,
) -> _Run:
    """Sift exactly `RUN` unweighted entries against a closed bracket, in half the time of `_any_run`.

    Arithmetic, not memory, limits such a run, so nothing is tested or cut off; it fails if a term was too large.
    """
    (low, high), (stop, origin, magic) = ends, grid
    # Float32 from `high` on are multiples of its last place, so one coarse sum of them is exact.
    coarse = d.itemsize == 4 and max(exact.unit_of(magic) * 2.0**25, 1e-30) < high < 1e30
    if coarse:
        origin, magic = 0.0, exact.power_of_two(high) * 1.5 * 2.0**29
    sums, peak = (ln.spread(0.0), ln.spread(0.0)), ln.magnitude(ln.load_whole(d, 0), magnitudes)
    count = tied = queued = busy = 0
    for at in range(0, RUN, BLOCK):
        ln.prefetch_block(d, at)
        under = over = np.uint64(0)
        for k in range(0, BLOCK, WIDTH):
            values = ln.magnitude(ln.load_whole(d, at + k), magnitudes)
            under, over = under | (values <= low) << np.uint64(k), over | (values >= high) << np.uint64(k)
            peak = ln.maximum(values, peak)
            if coarse:
                sums = ln.add_patterns_into(sums[0], ln.widen(ln.maximum(values, high)) + magic), sums[1]
            else:
                sums = exact.add_terms(sums, ln.maximum(ln.widen(values), stop) - origin, magic)
        count, busy = count + ln.count_bits(over & ~under), busy + (under != _ALL)
        inside = ~(under | over)
        if tie == tie:
            ties = np.uint64(0)
            for k in range(0, BLOCK, WIDTH):
                ties |= (ln.magnitude(ln.load_whole(d, at + k), magnitudes) == tie) << np.uint64(k)
            tied, inside = tied + ln.count_bits(inside & ties), inside & ~ties
        queued = _enqueue(queue, queued, at, inside)
    top = ln.largest(ln.widen(peak))
    if coarse:
        value = exact.moved(
            exact.plus_coarse(value, sums[0], RUN, high, magic), np.float64(count), high, stop
        )
    else:
        value = exact.plus_patterns(value, sums, np.int64(RUN), stop - origin, magic)  # type: ignore[arg-type]
    return _Run(
        value,
        np.float64(count),
        np.float64(tied),
        top,
        queued,
        busy if top - origin < magic * exact.CUTOFF else -1,
    )


@jit
def sift(
    d: NDArray,
    w: NDArray | None,
    first: int,
    known: NDArray,
    bracket: NDArray,
    totals: NDArray,
    limit: int,
    places: NDArray | None,
    x: NDArray,
    x_w: NDArray | None,
) -> tuple[int, float]:
    """Sort the entries by their ratio ``d / w`` into those up to the floor, those from the stop on, and the rest.

    Those from the stop on give a line, whose value at the stop is summed on the grid. Ties are only counted.
    `places` gets the candidates' positions, counted from `first`.
    """
    magnitudes, low, stop, tie = (
        known[st.MAGNITUDES] != 0,
        totals[st.FLOOR],
        bracket[st.STOP],
        bracket[st.TIE],
    )
    ends, grid = (low, stop), (stop, exact.origin_for(stop, known[st.RADIUS]), known[st.MAGIC])
    if w is not None:
        ends = max(low, -LARGEST), stop
    elif d.itemsize == 4:
        ends = _float32_at_most(low), -_float32_at_most(-stop)
    queue, size, top, start = _new_queue(), np.uint64(totals[st.STORED]), -np.inf, 0
    value, mass = (totals[st.OVER], totals[st.OVER + 1]), (totals[st.OVER_SLOPE], totals[st.OVER_SLOPE + 1])
    tie_mass, good, busy = (totals[st.TIE_MASS], 0.0), True, stop < np.inf

    # The entries before `start` are in the sums or in the buffers.
    while start < d.size and size <= limit and good:
        entries, weights = d[start : start + RUN], part_of(w, start, start + RUN)
        run = _Run(value, 0.0, 0.0, 0.0, 0, -1)
        if w is None and busy and stop < np.inf and entries.size == RUN:
            run = _busy_run(entries, magnitudes, ends, grid, tie, value, queue)
        if run.busy < 0:
            run = _any_run(entries, weights, magnitudes, ends, grid, tie, busy, value, queue, totals)
        value, top, busy, good = (
            run.value,
            max(top, run.top),
            run.busy > _BUSY,
            run.busy >= 0 and run.top < np.inf,
        )
        mass, tie_mass = (
            ln.add_exactly(mass[0], mass[1], run.mass),
            ln.add_exactly(tie_mass[0], tie_mass[1], run.tie_mass),
        )
        for k in range(np.uint64(run.queued)):
            at = queue[k]
            x[size], good = entries[at], good & (entries[at] == entries[at])  # NaN is neither under nor over
            _copy(weights, at, x_w, size)  # type: ignore[arg-type]
            if places is not None:
                places[size] = first + start + at
            size += np.uint64(1)
        start += entries.size

    totals[st.OVER], totals[st.OVER + 1] = value
    totals[st.OVER_SLOPE], totals[st.OVER_SLOPE + 1] = mass
    totals[st.TIE_MASS], totals[st.STORED], totals[st.TOP] = (
        tie_mass[0] + tie_mass[1],
        size,
        max(totals[st.TOP], top),
    )
    return start if good else -1, max(top, ends[0]) if w is None or top == -np.inf else np.inf


@jit
def sift_bounded(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray,
    upper: NDArray,
    bracket: NDArray,
    totals: NDArray,
    limit: int,
    x: NDArray,
    x_w: NDArray | None,
    x_lower: NDArray,
    x_upper: NDArray,
) -> tuple[int, float]:
    """Keep the entries whose ``clip(d - t * w, lower, upper)`` has a kink inside the bracket; the rest give a line."""
    low, high, centre = max(bracket[st.START], -LARGEST), min(bracket[st.STOP], LARGEST), bracket[st.CENTRE]
    size, good, at = np.uint64(totals[st.STORED]), np.uint64(0xFF), 0
    value = value_error = slope = slope_error = magnitude = largest = ln.spread(0.0)
    while at < d.size and size <= limit:
        values, weights = ln.load(d, at, 0.0), ln.load(w, at, 1.0)
        floor, ceiling = ln.load(lower, at, 0.0), ln.load(upper, at, 0.0)
        good &= valid(ln.magnitude(values, True), weights) & (floor <= ceiling)
        good &= (floor < np.inf) & (ceiling > -np.inf)
        # The largest magnitude that a bound can force on an entry.
        largest = ln.maximum(ln.maximum(ln.maximum(floor, 0.0 - ceiling), weights), largest)
        most, least = ln.fma(-low, weights, values), ln.fma(-high, weights, values)
        fixed = (most <= floor) | (least >= ceiling) | (floor == ceiling) | (weights == 0.0)
        free = (most <= ceiling) & (least >= floor) & ~fixed
        v = ln.minimum(ln.maximum(ln.fma(-centre, weights, values), floor), ceiling)
        term = ln.where(fixed | free, weights * v, 0.0)
        value, value_error = ln.add_exactly(value, value_error, term)
        slope, slope_error = ln.add_exactly(slope, slope_error, ln.where(free, weights * weights, 0.0))
        magnitude += ln.magnitude(term, True)
        inside = ((fixed | free) ^ np.uint64(0xFF)) & ln.present(d, at)
        while inside:
            lane, inside = ln.pop_bit(inside)
            x[size], x_lower[size], x_upper[size] = d[at + lane], lower[at + lane], upper[at + lane]
            _copy(w, at + lane, x_w, size)  # type: ignore[arg-type]
            size += np.uint64(1)
        at += WIDTH
    for place, part in (
        (st.OVER, ln.settle(value, value_error)),
        (st.OVER_SLOPE, ln.settle(slope, slope_error)),
    ):
        totals[place], totals[place + 1] = exact.plus((totals[place], totals[place + 1]), part)
    totals[st.OVER_SIZE] += ln.total(magnitude)
    totals[st.STORED], totals[st.TOP] = size, max(totals[st.TOP], ln.largest(largest))
    return min(at, d.size) if good == 0xFF else -1, np.inf
