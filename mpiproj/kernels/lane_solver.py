"""The thresholds of a group of very short vectors at once: one a lane, so no lane waits for a sum across lanes.

A *group* is `WIDE` vectors, held transposed: all first entries, then all second ones, and so on. Those that are shorter
than the others are padded with -inf between bounds of 0, which changes no bit.

Each lane runs Newton's method in a bracket. Every term falls as t rises, so by how much the result's sum misses the
radius *is* its weighted distance to the exact projection. The last pass measures that, and a lane that is not
accurate gives NaN. So nothing before that pass has to be safe for every input; it only has to be quick on most.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline
from mpiproj.kernels.exact import ON_THE_SURFACE
from mpiproj.kernels.lanes import WIDE, Bits, Lanes

_MOST_PASSES = 40

# These are shares of the sum of the terms' magnitudes.
_CLOSE = 2.0**-46
"""An excess from which one more step is enough. It is over what rounding leaves in a plain sum of 128 terms."""
_ACCURATE = 2.0**-45
_REACHED = 2.0**-50
"""Where all entries are at their bounds, a larger miss may mean that the set is empty."""

_TINY_STEP = 2.0**-50
"""Of t's size. Adding such a step to t would round most of it away, so it is kept apart."""


class Box(NamedTuple):
    """A group's parameters, which are transposed as its entries are."""

    w: NDArray
    rates: NDArray
    """``w / metric``, at which the entries fall as t rises."""
    lower: NDArray
    upper: NDArray


@inline
def _load_box(box: Box | None, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """One entry's weight, rate and bounds in each lane. Without a box, these are the simplex's."""
    if box is None:
        return ln.spread_wide(1.0), ln.spread_wide(1.0), ln.spread_wide(0.0), ln.spread_wide(np.inf)
    w = ln.load_whole_wide(box.w, at)
    rates = ln.load_whole_wide(box.rates, at)
    return w, rates, ln.load_whole_wide(box.lower, at), ln.load_whole_wide(box.upper, at)


@inline
def _evaluate(x: NDArray, box: Box | None, t: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The sum at t, its downward slope, and the sum of its terms' magnitudes."""
    total = slope = size = ln.spread_wide(0.0)
    minus_t = 0.0 - t
    for at in range(0, x.size, WIDE):
        w, rates, lower, upper = _load_box(box, at)
        shifted = ln.fma(minus_t, rates, ln.load_whole_wide(x, at))
        v = ln.maximum(shifted, lower)
        if box is not None:
            v = ln.minimum(v, upper)
            size = ln.fma(w, ln.absolute(v), size)
        total = ln.fma(w, v, total)
        slope = ln.where(v == shifted, ln.fma(w, rates, slope), slope)
    return total, slope, total if box is None else size


@inline
def _past_next_kink(x: NDArray, box: Box | None, t: Lanes, excess: Lanes) -> Lanes:
    """Where the sum is flat: the nearest point at which one entry alone would take up the excess, or an infinity."""
    side = ln.copysign(ln.spread_wide(1.0), excess)
    nearest = ln.spread_wide(np.inf)
    for at in range(0, x.size, WIDE):
        w, rates, lower, upper = _load_box(box, at)
        values = ln.load_whole_wide(x, at)
        v = ln.minimum(ln.maximum(ln.fma(0.0 - t, rates, values), lower), upper)
        has_room = ((excess > 0.0) & (v > lower)) | ((excess < 0.0) & (v < upper))
        alone = ln.fma(w, values - v, excess) / (w * rates)
        nearest = ln.where(has_room, ln.minimum(side * alone, nearest), nearest)
    return side * nearest


class _Root(NamedTuple):
    """tau, as two terms to be subtracted in turn."""

    t: Lanes
    last_step: Lanes
    is_flat: Bits
    is_inside: Bits
    """Whether an `at_most` sum does not bind."""


@inline
def _find_root(x: NDArray, box: Box | None, radius: Lanes, at_most: bool, t: Lanes, running: Bits) -> _Root:
    """Search from t. A lane that has finished keeps its t, so it does not matter how long the others take."""
    # The sum is over the radius at `low`, and under it at `high`.
    low = ln.spread_wide(-np.inf)
    high = ln.spread_wide(np.inf)
    low_excess = high_excess = step = ln.spread_wide(0.0)
    is_flat = is_inside = np.uint64(0)
    for passes in range(1, _MOST_PASSES + 1):
        total, slope, size = _evaluate(x, box, t)
        excess = total - radius
        step = excess / slope
        is_flat = slope == 0.0
        if at_most:
            is_inside = (t == 0.0) & (excess <= ln.absolute(radius) * ON_THE_SURFACE)
        running &= ~is_inside & (ln.absolute(excess) > size * _CLOSE)
        running &= ln.absolute(step) > ln.absolute(t) * _TINY_STEP
        if not running or passes == _MOST_PASSES:
            break

        is_under_tau = excess > 0.0
        low = ln.where(is_under_tau, t, low)
        low_excess = ln.where(is_under_tau, excess, low_excess)
        high = ln.where(is_under_tau, high, t)
        high_excess = ln.where(is_under_tau, high_excess, excess)

        next_t = t + step
        if running & is_flat:
            next_t = ln.where(is_flat, _past_next_kink(x, box, t, excess), next_t)
            running &= ln.absolute(next_t) < np.inf  # else the sum is flat from here on
        strays = running & ~((low < next_t) & (next_t < high))
        if strays:  # then both ends are finite, and the chord between them takes over
            on_the_chord = low + (high - low) * (low_excess / (low_excess - high_excess))
            next_t = ln.where(strays, on_the_chord, next_t)
        t = ln.where(running, next_t, t)
    return _Root(t, ln.where(is_flat | is_inside, 0.0, step), is_flat, is_inside)


@inline
def solve(
    x: NDArray, box: Box | None, radius: Lanes, at_most: bool, start: Lanes, lanes: Bits, largest: float
) -> Any:
    """Overwrite x with ``clip(x - tau * rates, lower, upper)``, and return tau, searching from `start`.

    tau is NaN outside `lanes`, where the result is not accurate, and where it has an entry over `largest`.
    """
    root = _find_root(x, box, radius, at_most, start, lanes)
    minus_t = 0.0 - root.t
    minus_step = 0.0 - root.last_step
    total = size = peak = ln.spread_wide(0.0)
    for at in range(0, x.size, WIDE):
        w, rates, lower, upper = _load_box(box, at)
        shifted = ln.fma(minus_step, rates, ln.fma(minus_t, rates, ln.load_whole_wide(x, at)))
        v = ln.minimum(ln.maximum(shifted, lower), upper)
        ln.store(x, at, v)
        total = ln.fma(w, v, total)
        size = ln.fma(w, ln.absolute(v), size)
        peak = ln.maximum(ln.absolute(v), peak)

    tau = root.t + root.last_step + 0.0  # the last turns -0 into 0
    allowed = size * ln.where(root.is_flat, ln.spread_wide(_REACHED), _ACCURATE)
    is_solved = lanes & (root.is_inside | (ln.absolute(total - radius) <= allowed))
    is_solved &= (size < np.inf) & (peak <= largest) & (ln.absolute(tau) < np.inf)
    if at_most:
        is_solved &= tau >= 0.0
    return ln.where(is_solved, tau, np.nan)
