"""The threshold of a vector that is held whole: Newton's method, kept safe by a bracket.

It solves ``sum(w * clip(x - t * w, lower, upper)) == radius`` for t. Without bounds its steps are Michelot's
passes. Every term falls as t rises, so the amount by which the sum misses the radius *is* the weighted
distance to the exact projection; the search ends only when it has measured that amount as rounding noise.

One float may be too coarse for t, so t is a list of terms: when the bracket has closed to two neighbouring
floats, one of them is subtracted from x, which is exact where it matters, and the search goes on.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.limits import LARGEST, TINY

MOST_TERMS = 48
"""Each term settles 52 more bits, so this many span every float."""

ON_THE_SURFACE = 1 + 2.0**-49
"""A point whose norm is within this factor of the radius counts as inside the ball."""

_RUN = 128
"""Entries that are summed plainly before the sum is compensated: its error stays under 16 roundings."""

_PATIENCE = 40
"""After this many steps every other one halves the floats in the bracket, which ends within 64 more."""


@inline
def _evaluate(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, t: float
) -> tuple[float, float, float]:
    value = error = slope = size = ln.spread(0.0)
    for start in range(0, x.size, _RUN):
        part = ln.spread(0.0)
        for at in range(start, min(start + _RUN, x.size), WIDTH):
            weights, floor = ln.load(w, at, 1.0), ln.load(lower, at, 0.0)
            shifted = ln.fma(-t, weights, ln.load(x, at, -np.inf))
            v, free = ln.maximum(shifted, floor), shifted >= floor
            if upper is not None:
                ceiling = ln.load(upper, at, 0.0)
                v = ln.where(weights > 0.0, ln.minimum(v, ceiling), 0.0)
                free &= shifted <= ceiling
                size += ln.magnitude(weights * v, True)
            part += weights * v
            slope += ln.where(free, weights * weights, 0.0)
        value, error = ln.add_exactly(value, error, part)
    result = ln.settle(value, error)
    return result, ln.total(slope), result if upper is None else ln.total(size)


@jit
def evaluate(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, t: float
) -> tuple[float, float, float]:
    """The sum at t, its downward slope, and the sum of its terms' magnitudes."""
    return _evaluate(x, w, lower, upper, t)


@inline
def _kinks(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None
) -> tuple[float, float]:
    """Two values of t between which lies every point where an entry meets a bound."""
    first, last = np.inf, -np.inf
    for i in range(x.size):
        for bound in (0.0 if lower is None else lower[i], np.inf if upper is None else upper[i]):
            kink = (x[i] - bound) / (1.0 if w is None else w[i])
            if abs(kink) < np.inf:
                first, last = min(first, kink), max(last, kink)
    return first - abs(first) * 2.0**-50 - TINY, last + abs(last) * 2.0**-50 + TINY


@inline
def _rank(value: float) -> int:
    pattern = np.float64(value).view(np.int64)
    return pattern if pattern >= 0 else -(pattern & 0x7FFFFFFFFFFFFFFF)  # type: ignore[return-value]


@inline
def _unrank(rank: int) -> float:
    value = np.int64(abs(rank)).view(np.float64)
    return value if rank >= 0 else -value


@jit
def middle_float(low: float, high: float) -> float:
    """The float that halves the number of floats between two."""
    a, b = _rank(low), _rank(high)
    return _unrank((a >> 1) + (b >> 1) + (a & b & 1))


@jit
def shift(x: NDArray, w: NDArray | None, t: float) -> None:
    """Subtract ``t * w`` from x, rounding once."""
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.fma(-t, ln.load(w, at, 1.0), ln.load(x, at, 0.0)))


@jit
def solve(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    radius: float,
    t: float,
    at_most: bool,
    line_slope: float,
    origin: float,
    terms: NDArray,
) -> int:
    """Search from `t`, write the threshold to `terms` and return their number, or 0 if no float can hold it.

    x is overwritten. With `at_most` the threshold is not negative. Entries that are not in x may add the
    line ``line_slope * (origin - t)`` to the sum. If the sum never reaches the radius, the threshold is a point
    past the last kink.
    """
    low, high, low_excess, high_excess = -np.inf, np.inf, np.inf, -np.inf
    first = last = np.nan
    tolerance, count, steps = 2.0**-52, 0, 0
    # The sum is over the radius at `low` and under it at `high`; x has had `count` terms taken off.
    while count < MOST_TERMS:
        t = min(max(t, 0.0 if at_most else -LARGEST), LARGEST)
        terms[count] = t
        value, slope, size = _evaluate(x, w, lower, upper, t)
        if at_most and t == 0.0 and value <= radius * ON_THE_SURFACE:
            return 1
        excess = value - radius
        if line_slope:
            excess, slope = excess + line_slope * (origin - t), slope + line_slope
        size = min(max(size, abs(radius)), LARGEST)
        if abs(excess) <= tolerance * size:
            return count + 1
        if abs(excess) <= 2.0**-46 * size:
            tolerance *= 2  # the sum's own noise may be what is left
        if excess < 0:
            high, high_excess = t, excess
        else:
            low, low_excess = t, excess
        if _rank(high) - 1 <= _rank(low):
            t = low if low_excess < -high_excess else high
            terms[count] = t
            if t == 0:
                return count + 1 if min(low_excess, -high_excess) <= max(2.0**-46 * size, TINY) else 0
            shift(x, w, t)
            low, high, origin = low - t, high - t, origin - t
            t, first, at_most, count, steps = 0.0, np.nan, False, count + 1, 0
            continue
        steps += 1
        new = t + excess / slope
        if new == t:
            new = _unrank(_rank(t) + (1 if excess > 0 else -1))
        if steps > _PATIENCE and steps % 2:
            new = middle_float(low, high)
        elif not low < new < high:
            if first != first:
                first, last = _kinks(x, w, lower, upper)
            if slope == 0 and not (t < last if excess > 0 else t > first):
                return count + 1
            new = last if high > last else first if low < first else 0.5 * low + 0.5 * high
            if not low < new < high:
                new = middle_float(low, high)
        t = new
    return 0
