"""One pass over a chunk against a bracket: skip what lies under it, add up what lies over it, keep the rest."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import BLOCK, PART, WIDTH, Bits, Lanes
from mpiproj.kernels.limits import counted, valid

_ALL = np.uint64(2**64 - 1)
_PART = np.uint64(2**PART - 1)
_RUN = 2048  # so many terms of under 2**51 grid units fit an int64
_BUSY = 6  # blocks of a run with hits, after which testing for them costs more in wrong guesses than it saves

CUTOFF = 0.3
QUEUE = 2 * (_RUN // BLOCK + 1)


@inline
def _enqueue(queue: NDArray, length: int, at: int, bits: Bits) -> int:
    queue[2 * length], queue[2 * length + 1] = at, bits
    return length + (bits != 0)


@inline
def _keep(
    d: NDArray, queue: NDArray, length: int, places: NDArray, kept: NDArray, size: int
) -> tuple[int, bool]:
    """Copy out the queued entries, with no branch that depends on them, and tell if none was NaN."""
    k, good = 0, True
    while k < length:
        lane, rest = ln.pop_bit(queue[2 * k + 1])
        at = queue[2 * k] + np.uint64(lane)
        places[np.uint64(size)], kept[np.uint64(size)] = at, d[at]
        good &= d[at] == d[at]
        queue[2 * k + 1] = rest
        size, k = size + 1, k + (rest == 0)
    return size, good


@inline
def _mass(w: NDArray | None, weights: Lanes, bits: Bits, mass: tuple[float, float]) -> tuple[float, float]:
    if w is None:
        return mass[0] + ln.count_bits(bits), 0.0
    return ln.add_exactly(mass[0], mass[1], ln.total(ln.where(bits, weights * weights, 0.0)))


@inline
def _units(patterns: Lanes, magic: float, terms: int) -> int:
    """The sum, in units of the last place of `magic`, of `terms` numbers that each had `magic` added."""
    return ln.total_patterns(patterns) - terms // WIDTH * ln.total_patterns(ln.spread(magic))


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
def _add(
    x: Lanes, w: NDArray | None, at: int, grid: tuple[float, float, float, bool], sums: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    level, origin, magic, fine = grid
    if w is None:
        if not fine:
            return ln.add_patterns_into(sums[0], ln.widen(ln.maximum(x, level)) + magic), sums[1]
        term = ln.maximum(ln.widen(x), level) - origin
    else:
        weights = ln.load_native(w, at, 1.0)
        term = weights * ln.maximum(ln.fma(-level, weights, ln.widen(x)), 0.0)
    term = ln.minimum(term, magic * CUTOFF)
    rounded = term + magic
    rest = (term - (rounded - magic)) + magic * 2.0**-52
    return ln.add_patterns_into(sums[0], rounded), ln.add_patterns_into(sums[1], rest)


@jit
def sift(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    bracket: tuple[float, float, float],
    grid: tuple[float, float, float, bool],
    queue: NDArray,
    places: NDArray,
    kept: NDArray,
) -> tuple[int, bool, bool, float, float, float, int, tuple[int, int, int, int]]:
    """Sort the entries by their ratio ``d / w`` into those up to `low`, those from `high` on, and the rest.

    `bracket` is ``(low, high, tie)``; without weights these must be of d's type. The rest go to `kept` and
    their positions to `places`, unless their ratio is `tie`.

    `grid` is ``(level, origin, magic, fine)``. In the blocks that reach over `low`, the terms
    ``max(d, level) - origin``, or ``w * max(d - level * w, 0)``, are rounded to a fixed grid and summed
    exactly, so the sum depends on neither the order nor the split. Adding ``magic = 1.5 * 2**e`` leaves a
    term's multiple of ``2**(e - 52)`` in the low bits of the float; its remainder is treated alike, down to
    ``2**(e - 104)``. A term is cut off at `CUTOFF` times `magic`. Without `fine`, the caller vouches that
    `level` is positive, `origin` is 0 and terms have no remainder, and checks the largest value instead.

    Returns the number kept; whether all input was valid; whether a weight was zero; the largest value in
    those blocks; the mass (sum of ``w * w``) from `high` on; the mass of the ties; the number of terms; and
    their sum in four parts, worth ``2**84``, ``2**52``, ``2**32`` and 1 grid units each.
    """
    (low, high, tie), (level, _, magic, fine) = bracket, grid
    size, good, has_zero_weight, busy = 0, True, False, 0
    peak = ln.load_native(d, d.size, -np.inf)
    over_mass = tie_mass = (0.0, 0.0)
    all_terms = first = second = third = fourth = 0
    for start in range(0, d.size, _RUN):
        sums, eager = (ln.spread(0.0), ln.spread(0.0)), np.uint64(busy > _BUSY)
        terms = queued = busy = 0
        for at in range(start, min(start + _RUN, d.size), BLOCK):
            ln.prefetch_block(d, at)
            ln.prefetch_block(w, at)
            hits = over = ties = np.uint64(0)
            for k in range(0, BLOCK, PART):
                hits |= _against(_values(d, at + k, magnitudes), w, at + k, low)[0] << np.uint64(k)
            weights = ln.load_block(w, at, 1.0)
            live = counted(weights)
            if live != _ALL:
                good &= valid(ln.magnitude(ln.load_block(d, at, 0.0), magnitudes), weights) == _ALL
                hits &= live
                has_zero_weight = True
            if not hits | eager:
                continue
            hits &= ln.present(d, at)
            busy += hits != 0
            for k in range(0, BLOCK, PART):
                x = _values(d, at + k, magnitudes)
                peak = ln.max_into(peak, x)
                if level < np.inf:
                    over |= _against(x, w, at + k, high)[1] << np.uint64(k)
                    sums = _add(x, w, at + k, grid, sums)
            if level < np.inf:
                over_mass = _mass(w, weights, hits & over, over_mass)
                hits, terms = hits & ~over, terms + BLOCK
            if tie == tie:
                for k in range(0, BLOCK, PART):
                    ties |= _against(_values(d, at + k, magnitudes), w, at + k, tie)[2] << np.uint64(k)
                tie_mass = _mass(w, weights, hits & ties, tie_mass)
                hits &= ~ties
            queued = _enqueue(queue, queued, at, hits)
        size, numbers = _keep(d, queue, queued, places, kept, size)
        good &= numbers
        if terms:
            upper, lower = _units(sums[0], magic, terms), _units(sums[1], magic * 2.0**-52, terms * fine)
            first, second = first + (upper >> 32), second + (upper & 0xFFFFFFFF)
            third, fourth = third + (lower >> 32), fourth + (lower & 0xFFFFFFFF)
            all_terms += terms
    top = ln.largest(ln.widen(peak))
    masses = over_mass[0] + over_mass[1], tie_mass[0] + tie_mass[1]
    return (
        size,
        good and top < np.inf,
        has_zero_weight,
        top,
        masses[0],
        masses[1],
        all_terms,
        (first, second, third, fourth),
    )


@jit
def sift_bounded(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray,
    upper: NDArray,
    low: float,
    high: float,
    origin: float,
    queue: NDArray,
    places: NDArray,
    kept: NDArray,
) -> tuple[int, bool, float, float]:
    """Keep the entries whose ``clip(d - t * w, lower, upper)`` has a kink between `low` and `high`.

    The others make a line in t. Returns the number kept, whether all of d was finite, and the line's value
    at `origin` and its downward slope.
    """
    size, good = 0, np.uint64(0xFF)
    value = value_error = slope = slope_error = ln.spread(0.0)
    for at in range(0, d.size, WIDTH):
        x, weights = ln.load(d, at, 0.0), ln.load(w, at, 1.0)
        floor, ceiling = ln.load(lower, at, 0.0), ln.load(upper, at, 0.0)
        good &= ln.magnitude(x, True) < np.inf
        most, least = ln.fma(-low, weights, x), ln.fma(-high, weights, x)
        fixed = (most <= floor) | (least >= ceiling) | (floor == ceiling) | (weights == 0.0)
        free = (most <= ceiling) & (least >= floor) & ~fixed
        v = ln.minimum(ln.maximum(ln.fma(-origin, weights, x), floor), ceiling)
        value, value_error = ln.add_exactly(value, value_error, ln.where(fixed | free, weights * v, 0.0))
        slope, slope_error = ln.add_exactly(slope, slope_error, ln.where(free, weights * weights, 0.0))
        inside = ((fixed | free) ^ np.uint64(0xFF)) & ln.present(d, at)
        if inside:
            size = _keep(d, queue, _enqueue(queue, 0, at, inside), places, kept, size)[0]
    return size, good == 0xFF, ln.settle(value, value_error), ln.settle(slope, slope_error)
