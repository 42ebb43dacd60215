"""Sums with no rounding, on a fixed grid of about ``2**-100`` of the radius.

The grid is given by ``magic = 1.5 * 2**e``. Adding that to a term leaves the term's multiple of ``2**(e - 52)``
in the low bits of the float, which add up as integers; its remainder is treated alike, down to the grid's unit
of ``2**(e - 104)``. Totals are held as pairs of floats, whose arithmetic is exact for multiples of the unit up
to ``2**e``, which is over 16 radii. A larger sum is still right to 100 bits, and only its sign decides anything.

So the sum of an unweighted problem depends on neither the order of its entries nor their split.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, part
from mpiproj.kernels.lanes import WIDTH, Lanes

Pair = tuple[float, float]
"""A sum in two floats: the rounded sum, and what that leaves out."""

SUM_RUN = 2048
"""So many terms of under ``2**52`` units fit an int64."""

CUTOFF = 0.3
"""Terms are cut off at this share of `magic`, which keeps the exponent of their sum with it. That is over 7 radii."""

LARGEST_RADIUS = 2.0**1000
"""Beyond this the grid would overflow."""

ON_THE_SURFACE = 2.0**-49
"""A sum that is at most this share over the radius counts as within it, so a projected point stays as it is."""

_EXPONENT_BITS = 0x7FF0000000000000
_MAGNITUDE_BITS = 0x7FFFFFFFFFFFFFFF
_FRACTION_BITS = 2**52 - 1


@inline
def power_of_two(value: float) -> float:
    """The largest one that is not over a positive number, or 0 for a subnormal one."""
    return np.int64(np.float64(value).view(np.int64) & _EXPONENT_BITS).view(np.float64)


@inline
def magic_for(radius: float) -> float:
    """The grid of a radius. Its unit is at least the smallest float."""
    return max(48.0 * power_of_two(radius), 1.5 * 2.0**-970)


@inline
def snap(t: float, magic: float) -> float:
    """The nearest point of the grid. From ``2**52`` units on, every float is one."""
    # Adding a large number and taking it off again rounds to that number's last place.
    fine = magic * 2.0**-52
    coarse = (t + magic) - magic
    rest = ((t - coarse) + fine) - fine
    return coarse + rest if abs(t) < fine else t


@inline
def float_rank(value: float) -> int:
    """The position of a float among all floats, with both zeros at 0."""
    pattern = np.float64(value).view(np.int64)
    return pattern if pattern >= 0 else -(pattern & _MAGNITUDE_BITS)  # type: ignore[return-value]


@inline
def float_at(rank: int) -> float:
    """The float that has this `float_rank`."""
    value = np.int64(abs(rank)).view(np.float64)
    return value if rank >= 0 else -value


@inline
def step_up(t: float, unit: float) -> float:
    """The next point of a grid with this unit; with unit 0, the next float."""
    return max(float_at(float_rank(t) + 1), t + unit) if t < np.inf else t


@inline
def step_down(t: float, unit: float) -> float:
    """As `step_up`, the other way."""
    return -step_up(-t, unit)


@inline
def unit_of(magic: float) -> float:
    """The spacing of the grid."""
    return power_of_two(magic) * 2.0**-52 * 2.0**-52


@inline
def plus(pair: Pair, term: float) -> Pair:
    """Add a float to a pair. The first float of the result is the sum, correctly rounded."""
    rough, error = ln.add_exactly(pair[0], pair[1], term)
    if abs(rough) < np.inf:
        return ln.add_exactly(rough, 0.0, error)
    return rough, 0.0  # the error of an infinite sum is NaN


@inline
def plus_pair(pair: Pair, other: Pair) -> Pair:
    """Add two pairs."""
    rounded, rest = other
    return plus(plus(pair, rest), rounded)


@part
def moved(value: Pair, slope: float, origin: float, t: float) -> Pair:
    """``value + slope * (origin - t)``: a line's value at t."""
    if slope == 0:
        return value
    gap, gap_error = ln.add_exactly(origin, 0.0, -t)
    product = slope * gap
    if not abs(product) < np.inf:
        return product, 0.0
    # A fused multiply-add gives the product's rounding error. Only lanes have one, so any lane is the answer.
    product_error = ln.largest(ln.fma(slope, ln.spread(gap), -product))
    value = plus(value, product)
    value = plus(value, product_error)
    return plus(value, slope * gap_error)


@inline
def add_terms(sums: tuple[Lanes, Lanes], terms: Lanes, magic: float) -> tuple[Lanes, Lanes]:
    """Round terms to the grid, and add them to two sums of bit patterns. None may be over the cutoff.

    The first sum counts coarse units, of ``2**52`` units each, and the second counts the units that are left.
    """
    coarse_sum, fine_sum = sums
    coarse = terms + magic
    fine = (terms - (coarse - magic)) + magic * 2.0**-52
    return ln.add_patterns_into(coarse_sum, coarse), ln.add_patterns_into(fine_sum, fine)


@inline
def _plus_coarse_units(total: Pair, units: int, magic: float) -> Pair:
    """Add so many coarse units to a total, in two parts, as a float cannot hold every int64."""
    power = power_of_two(magic)
    total = plus(total, (units & _FRACTION_BITS) * (power * 2.0**-52))
    return plus(total, (units >> 52) * power)


@part
def plus_patterns(total: Pair, sums: tuple[Lanes, Lanes], count: int, least: float, magic: float) -> Pair:
    """Add to a total by how much the `count` terms in `sums` exceed `least`. `count` is at most `SUM_RUN`."""
    # Taking off the patterns of as many copies of `least` takes off the bits of `magic` too, and leaves plain
    # numbers of units. The sums may have wrapped around, but these differences fit.
    coarse_sum, fine_sum = sums
    coarse_least, fine_least = add_terms((ln.spread(0.0), ln.spread(0.0)), ln.spread(least), magic)
    times = -count // WIDTH  # those hold `WIDTH` copies
    coarse_units = ln.wrapping(times, ln.total_patterns(coarse_least), ln.total_patterns(coarse_sum))
    fine_units = ln.wrapping(times, ln.total_patterns(fine_least), ln.total_patterns(fine_sum))

    carry = fine_units >> 52
    total = plus(total, (fine_units & _FRACTION_BITS) * unit_of(magic))
    return _plus_coarse_units(total, coarse_units + carry, magic)


@inline
def plus_coarse(total: Pair, patterns: Lanes, count: int, least: float, magic: float) -> Pair:
    """As `plus_patterns`, for terms that only had `magic` added, as they leave no remainder."""
    units = ln.wrapping(-count, float_rank(least + magic), ln.total_patterns(patterns))
    return _plus_coarse_units(total, units, magic)


@inline
def origin_for(level: float, radius: float) -> float:
    """What to take off unweighted entries from `level` on, so that the grid holds them and nothing is rounded."""
    return level if abs(level) > 2 * radius else 0.0


@part
def sum_over(x: NDArray, w: NDArray | None, magnitudes: bool, t: float, radius: float, total: Pair) -> Pair:
    """Add ``sum(w * max(x - t * w, 0))`` to a total, for a t within the certain range, and on the grid.

    A term over the cutoff counts as that much, which still puts the sum over the radius.
    """
    magic = magic_for(radius)
    origin = origin_for(t, radius)
    least_term = t - origin if w is None else 0.0
    for start in range(0, x.size, SUM_RUN):
        sums = (ln.spread(0.0), ln.spread(0.0))
        count = 0
        for at in range(start, min(start + SUM_RUN, x.size), WIDTH):
            values = ln.magnitude(ln.load(x, at, 0.0 if magnitudes else -np.inf), magnitudes)
            if w is None:
                terms = ln.maximum(values, t) - origin  # taking off t itself could round
            else:
                weights = ln.load(w, at, 1.0)
                terms = weights * ln.maximum(ln.fma(-t, weights, values), 0.0)
            sums = add_terms(sums, ln.minimum(terms, magic * CUTOFF), magic)
            count += WIDTH
        total = plus_patterns(total, sums, count, least_term, magic)
    return total
