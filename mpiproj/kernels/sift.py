"""One pass over a chunk against a bracket: skip what lies under it, add up what lies over it, keep the rest."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import BLOCK, WIDTH, Bits, Lanes
from mpiproj.kernels.limits import counted, valid

_ALL = np.uint64(2**64 - 1)
_RUN = 2048  # so many terms of under 2**51 grid units fit an int64
_AHEAD = 1024


@inline
def _keep(d: NDArray, at: int, bits: Bits, places: NDArray, kept: NDArray, size: int) -> int:
    while bits:
        lane, bits = ln.pop_bit(bits)
        places[size] = at + lane
        kept[size] = d[at + lane]
        size += 1
    return size


@inline
def _mass(w: NDArray | None, weights: Lanes, bits: Bits, mass: tuple[float, float]) -> tuple[float, float]:
    if w is None:
        return mass[0] + ln.count_bits(bits), 0.0
    return ln.add_exactly(mass[0], mass[1], ln.total(ln.where(bits, weights * weights, 0.0)))


@inline
def _units(patterns: Lanes, magic: float, terms: int) -> int:
    """The sum, in units of the last place of `magic`, of `terms` numbers that each had `magic` added."""
    return ln.total_patterns(patterns) - terms // WIDTH * ln.total_patterns(ln.spread(magic))


@jit
def sift(
    d: NDArray,
    w: NDArray | None,
    absolute: bool,
    low: float,
    high: float,
    tie: float,
    origin: float,
    magic: float,
    places: NDArray,
    kept: NDArray,
) -> tuple[int, bool, bool, float, float, float, tuple[int, int, int, int]]:
    """Sort the entries by their ratio ``d / w`` into those up to `low`, those from `high` on, and the rest.

    The rest go to `kept` and their positions to `places`, unless their ratio is `tie`. For those from `high`
    on, ``w * (d - origin * w)`` is summed exactly after rounding to a fixed grid, so the sum does not depend
    on the order or the split. Adding ``magic = 1.5 * 2**e`` leaves a term's multiple of ``2**(e - 52)`` in
    the low bits of the float; its remainder is treated alike, down to ``2**(e - 104)``. A term is cut off
    near ``2**(e - 1)``.

    Returns the number kept; whether all input was valid; whether a weight was zero; the largest value in
    the blocks that reach over `low`; the mass (sum of ``w * w``) over the bracket; the mass of the ties; and
    the sum in four parts, worth ``2**84``, ``2**52``, ``2**32`` and 1 grid units each.
    """
    pad = 0.0 if absolute else -np.inf
    fine_magic, cutoff = magic * 2.0**-52, magic * 0.3
    size, good, idle = 0, _ALL, False
    peak = ln.spread(-np.inf)
    over_mass = tie_mass = (0.0, 0.0)
    first = second = third = fourth = 0
    for start in range(0, d.size, _RUN):
        coarse = fine = ln.spread(0.0)
        terms = 0
        for at in range(start, min(start + _RUN, d.size), BLOCK):
            ln.prefetch(d, at + _AHEAD)
            ln.prefetch(w, at + _AHEAD)
            x = ln.magnitude(ln.load_block(d, at, pad), absolute)
            weights = ln.load_block(w, at, 1.0)
            if w is None:
                hits = ~(x <= low)
            else:
                hits = ~(ln.fma(-low, weights, x) <= 0.0)
                live = counted(weights)
                if live != _ALL:
                    good &= valid(x, weights)
                    hits &= live
                    idle = True
            if not hits:
                continue
            peak = ln.max_into(peak, x)
            over = hits & (x >= high if w is None else ln.fma(-high, weights, x) >= 0.0)
            if over:
                term = ln.where(over, ln.minimum(weights * ln.fma(-origin, weights, x), cutoff), 0.0)
                rounded = term + magic
                coarse = ln.add_patterns_into(coarse, rounded)
                fine = ln.add_patterns_into(fine, (term - (rounded - magic)) + fine_magic)
                over_mass = _mass(w, weights, over, over_mass)
                terms += BLOCK
            inside = hits & ~over
            if inside:
                good &= x < np.inf
                if tie == tie:
                    ties = inside & (x == tie if w is None else ln.fma(-tie, weights, x) == 0.0)
                    tie_mass = _mass(w, weights, ties, tie_mass)
                    inside &= ~ties
                size = _keep(d, at, inside, places, kept, size)
        if terms:
            upper, lower = _units(coarse, magic, terms), _units(fine, fine_magic, terms)
            first, second = first + (upper >> 32), second + (upper & 0xFFFFFFFF)
            third, fourth = third + (lower >> 32), fourth + (lower & 0xFFFFFFFF)
    top = ln.largest(peak)
    masses = over_mass[0] + over_mass[1], tie_mass[0] + tie_mass[1]
    return (
        size,
        good == _ALL and top < np.inf,
        idle,
        top,
        masses[0],
        masses[1],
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
        size = _keep(d, at, (fixed | free) ^ np.uint64(0xFF), places, kept, size)
    return size, good == 0xFF, ln.settle(value, value_error), ln.settle(slope, slope_error)
