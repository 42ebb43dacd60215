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
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.exact import ON_THE_SURFACE, float_at, float_rank
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.limits import LARGEST, TINY
from mpiproj.kernels.state import NOT_CONVERGED, OUT_OF_RANGE

MOST_TERMS = 48
"""Each term settles 52 more bits, so this many span every float."""

ROUNDING = 2.0**-52
"""The tolerance at which `solve` goes on until the sum is right to rounding."""

_NOISE = 2.0**-46
"""The most that rounding can leave of the excess, as a share of the sum of its terms' magnitudes."""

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
        run = ln.spread(0.0)
        for at in range(start, min(start + _RUN, x.size), WIDTH):
            weights, floor = ln.load(w, at, 1.0), ln.load(lower, at, 0.0)
            shifted = ln.fma(-t, weights, ln.load(x, at, -np.inf))
            v, free = ln.maximum(shifted, floor), shifted >= floor
            if upper is not None:
                ceiling = ln.load(upper, at, 0.0)
                v = ln.where(weights > 0.0, ln.minimum(v, ceiling), 0.0)
                free &= shifted <= ceiling
                size += ln.magnitude(weights * v, True)
            run += weights * v
            slope += ln.where(free, weights * weights, 0.0)
        value, error = ln.add_exactly(value, error, run)
    result = ln.settle(value, error)
    return result, ln.total(slope), result if upper is None else ln.total(size)


@jit
def evaluate(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, t: float
) -> tuple[float, float, float]:
    """The sum at t, its downward slope, and the sum of its terms' magnitudes."""
    return _evaluate(x, w, lower, upper, t)


@part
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
def middle_float(low: float, high: float) -> float:
    """The float that halves the number of floats between two."""
    a, b = float_rank(low), float_rank(high)
    return float_at((a >> 1) + (b >> 1) + (a & b & 1))


@jit
def shift(x: NDArray, w: NDArray | None, t: float) -> None:
    """Subtract ``t * w`` from x, rounding once."""
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.fma(-t, ln.load(w, at, 1.0), ln.load(x, at, 0.0)))


@part
def solve(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    radius: float,
    t: float,
    limits: tuple[float, float],
    line: tuple[float, float],
    tolerance: float,
    terms: NDArray,
) -> int:
    """Search from `t`, write the threshold to `terms`, and return their number or one of `state`'s failures.

    The threshold stays within `limits`. Entries that are not in x add ``slope * (origin - t)`` to the sum, where
    `line` is that slope and origin. If the sum never reaches the radius, the threshold is a point past the last
    kink. x is overwritten, unless `terms` has room for only one.
    """
    (floor, ceiling), (line_slope, origin) = limits, line
    low, high, low_excess, high_excess = -np.inf, np.inf, np.inf, -np.inf
    first = last = np.nan
    count = steps = 0
    # The sum is over the radius at `low` and under it at `high`; x has had `count` terms taken off.
    while True:
        t = min(max(t, floor, -LARGEST), ceiling, LARGEST)
        terms[count] = t
        value, slope, size = _evaluate(x, w, lower, upper, t)
        if line_slope:
            outside = line_slope * (origin - t)
            value, slope, size = value + outside, slope + line_slope, size + abs(outside)
        excess, size = value - radius, min(max(size, abs(radius)), LARGEST)
        if abs(excess) <= tolerance * size:
            return count + 1
        if (t == floor and excess <= ON_THE_SURFACE * abs(radius)) or (t == ceiling and excess >= 0):
            return count + 1
        if abs(excess) <= _NOISE * size:
            tolerance *= 2  # the sum's own noise may be what is left
        if excess < 0:
            high, high_excess = t, excess
        else:
            low, low_excess = t, excess
        if float_rank(high) - 1 <= float_rank(low):
            t = low if low_excess < -high_excess else high
            terms[count] = t
            if t == 0:
                return (
                    count + 1 if min(low_excess, -high_excess) <= max(_NOISE * size, TINY) else OUT_OF_RANGE
                )
            if count and abs(t) == LARGEST:
                return OUT_OF_RANGE
            if count + 1 == terms.size:
                return NOT_CONVERGED
            shift(x, w, t)
            low, high, floor, ceiling, origin = low - t, high - t, floor - t, ceiling - t, origin - t
            t, first, count, steps = 0.0, np.nan, count + 1, 0
            continue
        steps += 1
        new = t + excess / slope
        if new == t:
            new = float_at(float_rank(t) + (1 if excess > 0 else -1))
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
