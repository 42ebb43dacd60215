"""The threshold of a vector that is held whole: Newton's method, kept safe by a bracket.

It solves ``sum(w * clip(x - t * w, lower, upper)) == radius`` for t. Without bounds its steps are Michelot's
passes. Every term falls as t rises, so the amount by which the sum misses the radius *is* the weighted
distance to the exact projection; the search ends when it has measured that amount as within the caller's tolerance,
which for a result is rounding noise. It also ends at a limit on t, or where the sum can come no closer.

One float may be too coarse for t, so t is a list of terms: when the bracket has closed to two neighbouring
floats, one of them is subtracted from x, which is exact where it matters, and the search goes on.
"""

import math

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
    """`evaluate`, for `solve` to have in line."""
    value = error = ln.spread(0.0)
    slope = ln.spread(0.0)
    size = ln.spread(0.0)
    for start in range(0, x.size, _RUN):
        run = ln.spread(0.0)
        for at in range(start, min(start + _RUN, x.size), WIDTH):
            weights = ln.load(w, at, 1.0)
            lowest = ln.load(lower, at, 0.0)
            shifted = ln.fma(-t, weights, ln.load(x, at, -np.inf))
            v = ln.maximum(shifted, lowest)
            free = shifted >= lowest
            if upper is not None:
                highest = ln.load(upper, at, 0.0)
                v = ln.where(weights > 0.0, ln.minimum(v, highest), 0.0)  # 0 * inf would be NaN
                free &= shifted <= highest
                size += ln.absolute(weights * v)
            run += weights * v
            slope += ln.where(free, weights * weights, 0.0)
        value, error = ln.add_exactly(value, error, run)
    total = ln.settle(value, error)
    total_size = total if upper is None else ln.total(size)  # without bounds no term is negative
    return total, ln.total(slope), total_size


@jit
def evaluate(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, t: float
) -> tuple[float, float, float]:
    """The sum at t, its downward slope, and the sum of its terms' magnitudes."""
    return _evaluate(x, w, lower, upper, t)


@part
def _span_of_kinks(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None
) -> tuple[float, float]:
    """Two values of t between which lies every point where an entry meets a bound."""
    first = np.inf
    last = -np.inf
    for i in range(x.size):
        lowest = 0.0 if lower is None else lower[i]
        highest = np.inf if upper is None else upper[i]
        for bound in (lowest, highest):
            kink = (x[i] - bound) / (1.0 if w is None else w[i])
            if abs(kink) < np.inf:
                first = min(first, kink)
                last = max(last, kink)
    # The kinks are rounded, so go a little further.
    return first - abs(first) * 2.0**-50 - TINY, last + abs(last) * 2.0**-50 + TINY


@inline
def middle_float(low: float, high: float) -> float:
    """The float that halves the number of floats between two."""
    a = float_rank(low)
    b = float_rank(high)
    return float_at((a >> 1) + (b >> 1) + (a & b & 1))  # their mean, where their sum could overflow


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
    t_min, t_max = limits
    line_slope, origin = line
    # The sum is over the radius at `low`, and under it at `high`.
    low = -np.inf
    high = np.inf
    low_excess = np.inf
    high_excess = -np.inf
    first_kink = last_kink = np.nan  # found when they are first needed, as that takes a pass
    count = 0  # the terms that have been taken off x
    steps = 0
    while True:
        # Measure the excess at t.
        t = min(max(t, t_min, -LARGEST), t_max, LARGEST)
        terms[count] = t
        value, slope, size = _evaluate(x, w, lower, upper, t)
        if line_slope:
            outside = line_slope * (origin - t)
            value += outside
            slope += line_slope
            size += abs(outside)
        excess = value - radius
        size = min(max(size, abs(radius)), LARGEST)

        # Stop if that is small enough, or if the root lies beyond a limit.
        if abs(excess) <= tolerance * size:
            return count + 1
        if (t == t_min and excess <= ON_THE_SURFACE * abs(radius)) or (t == t_max and excess >= 0):
            return count + 1
        if abs(excess) <= _NOISE * size:
            tolerance *= 2  # the sum's own noise may be what is left

        if excess < 0:
            high = t
            high_excess = excess
        else:
            low = t
            low_excess = excess

        # Once no float lies between the ends, the better one is a term, and the search goes on for the rest.
        if float_rank(high) - 1 <= float_rank(low):
            t = low if low_excess < -high_excess else high
            terms[count] = t
            if t == 0:  # there are no finer floats
                if min(low_excess, -high_excess) <= max(_NOISE * size, TINY):
                    return count + 1
                return OUT_OF_RANGE
            if count and abs(t) == LARGEST:
                return OUT_OF_RANGE
            if count + 1 == terms.size:
                return NOT_CONVERGED
            shift(x, w, t)
            low -= t
            high -= t
            t_min -= t
            t_max -= t
            origin -= t
            first_kink = np.nan
            count += 1
            steps = 0
            t = 0.0
            continue

        # Take Newton's step, of at least one float, unless it is slow to converge or leaves the bracket.
        steps += 1
        next_t = t + excess / slope
        if next_t == t:
            next_t = float_at(float_rank(t) + (1 if excess > 0 else -1))
        if steps > _PATIENCE and steps % 2:
            next_t = middle_float(low, high)
        elif not low < next_t < high:
            if math.isnan(first_kink):
                first_kink, last_kink = _span_of_kinks(x, w, lower, upper)
            kink_ahead = t < last_kink if excess > 0 else t > first_kink
            if slope == 0 and not kink_ahead:  # the sum is flat from here on, and never reaches the radius
                return count + 1
            # The ends may be far away or infinite, so bring them in to the kinks before halving.
            if high > last_kink:
                next_t = last_kink
            elif low < first_kink:
                next_t = first_kink
            else:
                next_t = 0.5 * low + 0.5 * high
            if not low < next_t < high:
                next_t = middle_float(low, high)
        t = next_t
