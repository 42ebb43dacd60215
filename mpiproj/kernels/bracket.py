"""From a sample to a bracket that probably holds tau. Only the speed depends on this, never the result.

`choose_bracket` is the entry. The first of these cases that fits gives the bracket:

- After two misses in a row, it is the whole certain range, which cannot miss.
- If brackets have stopped shrinking, it is one random kink (`_pivot`).
- If few entries can be active, it starts at the sample's own threshold and is open above, as in the paper.
- As a rule the sample is solved at its share of the radius, give or take its noise (`_estimate`), and the ends of
  that interval move out past a few more of the sample's kinks (`_choose_ends`).
- If that would hold much of d, as heavy tails make it, the bracket is one point under tau. The pass keeps nothing,
  but the excess there is an *anchor*, from which the next estimate is far better.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.answering import safe_low
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.lanes import NATIVE_WIDTH, WIDTH
from mpiproj.kernels.sample import next_random

_SIGMAS = 3.5
"""The bracket spans this many standard errors on each side, so about one in 2,000 misses."""

_MARGIN = 12
"""It reaches this many of the sample's kinks further on each side, for what the standard error cannot see."""

_TOLERANCE = 2.0**-11
"""Of the sample's sum: far under its standard error."""

_WIDE = 12.0
"""With light tails a bracket holds at most about 9 times the root of the sample's size; more shows heavy ones."""

_WORTH_A_PASS = 1 << 15
"""Keeping fewer entries than this costs less than another round."""

_KINK_ERROR = 2.0**-50
"""A kink is a difference over a weight, so it is rounded twice."""

_MOST_MISSES = 2
"""After so many in a row, the bracket is the whole certain range."""

WORK = 4
"""Floats of scratch for each entry of the sample: two for its kinks, one for its summand, and one for a copy."""


@jit
def choose_bracket(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    run: int,
    scale: float,
    known: NDArray,
    work: NDArray,
    bracket: NDArray,
) -> None:
    """Write the next bracket. x is a sample, in runs, of which each entry stands for `scale`; it may be empty.

    Of `known` it changes only STALLED and MISSES, which steer the guesses and say nothing about tau.
    """
    low = known[st.LOW]
    high = known[st.HIGH]
    unit = (
        exact.unit_of(known[st.MAGIC]) * known[st.EXACT]
    )  # 0 with weights or bounds, where t may be any float
    kinks_an_entry = 1 if upper is None else 2
    kinks = work[: kinks_an_entry * x.size]
    _write_kinks(x, w, lower, upper, kinks)

    start = low
    stop = high
    tie = np.nan
    origin = np.nan
    if known[st.MISSES] >= _MOST_MISSES or exact.step_up(low, unit) >= high:
        pass  # the whole range cannot miss
    elif known[st.STALLED]:
        # Brackets have stopped shrinking, and a single point inside the range cannot fail to shrink it.
        # The point will count as the last miss, so that all that is left of the range comes next.
        start = stop = origin = _pivot(kinks, known, unit)
        known[st.STALLED] = 0
        known[st.MISSES] = _MOST_MISSES - 1
    elif x.size:
        spare = work[2 * x.size :]
        start, stop, tie, origin = _guess_bracket(x, w, lower, upper, run, scale, known, kinks, spare)
    set_bracket(known, start, stop, tie, origin, bracket)


@jit
def set_bracket(
    known: NDArray, start: float, stop: float, tie: float, origin: float, bracket: NDArray
) -> None:
    """Write a bracket, with its ends on the grid and within the certain range. Any of the four may be NaN."""
    if math.isnan(known[st.BELOW]):  # no pass has shown yet that an `at_most` sum binds
        start = safe_low(start, known[st.AT_MOST] != 0, known[st.RADIUS])
    snapped_tie = tie
    if known[st.EXACT]:
        magic = known[st.MAGIC]
        start = exact.snap(start, magic)
        stop = exact.snap(stop, magic)
        snapped_tie = exact.snap(tie, magic)

    # A NaN fails its test, and so becomes that end of the range.
    low = known[st.LOW]
    high = known[st.HIGH]
    start = min(start, high) if start > low else low
    stop = max(stop, start) if stop < high else high

    if not math.isfinite(origin):
        origin = 0.0
    origin = min(max(origin, start), stop)
    if not known[st.BOUNDED] and stop < np.inf:
        origin = stop  # `sift` sums its line there

    bracket[st.START] = start
    bracket[st.STOP] = stop
    bracket[st.LINE_ORIGIN] = origin if math.isfinite(origin) else 0.0
    # The tie itself stays off the grid, as entries have to equal it.
    bracket[st.TIE] = tie if start < snapped_tie < stop else np.nan


@inline
def _guess_bracket(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    run: int,
    scale: float,
    known: NDArray,
    kinks: NDArray,
    work: NDArray,
) -> tuple[float, float, float, float]:
    """The start, stop, tie and origin that the sample suggests. `work` has two floats for each of its entries."""
    low = known[st.LOW]
    high = known[st.HIGH]
    radius = known[st.RADIUS]
    few = max(x.size >> 8, 4 * _MARGIN)  # of the sample's kinks: so many are cheap to keep
    unanchored = math.isnan(known[st.BELOW]) and math.isnan(known[st.ABOVE])

    # Newton's method needs a start. Any entry's ratio will do; without weights or bounds there is a better one.
    middle = x.size // 2
    guess = x[middle] / (1.0 if w is None else w[middle])
    if w is None and upper is None:
        peak = ln.spread(-np.inf)
        for at in range(0, x.size, NATIVE_WIDTH):
            peak = ln.max_into(peak, ln.load_native(x, at, -np.inf))
        top = ln.largest(peak)
        least = top - radius  # no entry can take more than the radius
        # Beside a huge top, `least` rounds to it, and only the second count sees the entries that equal it.
        if unanchored and _count_between(x, least, np.inf) + _count_equal(x, top) <= few and least > -np.inf:
            # Few can be active. The paper's bound: the threshold of any part of d, at the full radius, is at most
            # tau. A slightly larger radius covers the tolerance.
            terms = ln.small_floats()[:1]
            newton.solve(x, w, lower, upper, 1.01 * radius, least, (low, high), (0.0, 0.0), _TOLERANCE, terms)
            return exact.step_down(terms[0], 0.0), high, np.nan, np.nan
        guess = top - radius / scale
    if not math.isfinite(guess):
        guess = 0.0

    # Estimate from each anchor that there is, or once from none, and take what the intervals have in common.
    first = low
    last = high
    noisy = False
    for side in (st.BELOW, st.ABOVE):
        if not math.isnan(known[side]) or (unanchored and side == st.BELOW):
            anchor = (known[side], known[side + st.EXCESS])
            estimate = _estimate(x, w, lower, upper, run, scale, known, anchor, guess, work)
            first = max(first, estimate.first)
            last = min(last, estimate.last)
            noisy = estimate.noisy
            if math.isfinite(estimate.guess):
                guess = estimate.guess
    first, last = min(first, last), max(first, last)  # if they have nothing in common, take the gap
    if upper is not None:
        return _margin_from(kinks, first, low), _margin_from(kinks, last, high), np.nan, guess

    # A few huge entries may have made the noise, and so pushed `first` far down. A second estimate, with the largest
    # kinks cut down to the `_MARGIN`-th, has far less noise, and its `first` holds too:
    # - From an anchor under tau, only the change of the sum counts, and under the cut that is the same.
    # - Without one, the cut only lowers the sum, and so tau.
    # `noisy` shows whether this is worth trying only where there was a single estimate, from no anchor.
    is_worth_cutting = noisy or not unanchored
    if is_worth_cutting and _count_between(kinks, first, np.inf) > few:
        cut = _margin_from(kinks, np.inf, -np.inf)  # counted from the top
        clipped = work[x.size : 2 * x.size]
        for at in range(0, x.size, WIDTH):
            ln.store(clipped, at, ln.minimum(ln.load(x, at, 0.0), cut * ln.load(w, at, 1.0)))
        anchor = (known[st.BELOW], known[st.BELOW + st.EXCESS])
        estimate = _estimate(clipped, w, lower, upper, run, scale, known, anchor, guess, work)
        first = max(first, estimate.first)

    # Only while there is no anchor can a pass that keeps nothing make the next estimate much better.
    too_many = max(_WIDE * np.sqrt(x.size), _WORTH_A_PASS / scale) if unanchored else np.inf
    start, stop, tie = _choose_ends(kinks, first, last, known, few, too_many)
    return start, stop, tie, guess


@inline
def _choose_ends(
    kinks: NDArray, first: float, last: float, known: NDArray, few: int, too_many: float
) -> tuple[float, float, float]:
    """The start, stop and tie of a bracket around the interval from `first` to `last`, for a problem without bounds.

    If `few` of the sample's kinks are over its start, it is open above. If it would hold `too_many`, it is a point.
    """
    high = known[st.HIGH]
    start = _margin_from(kinks, first, known[st.LOW])
    if _count_between(kinks, start, np.inf) <= few:
        return start, high, np.nan  # few enough are active to keep them all

    stop = _margin_from(kinks, exact.step_down(max(first, last), 0.0), high)
    inside = _count_between(kinks, start, stop)

    # A crowded bracket may be full of one value, whose copies need only be counted.
    tie = np.nan
    ties = 0
    if inside > few:
        tie = _majority(kinks, start, stop)
        ties = _count_equal(kinks, tie)
    if ties < few:
        tie = np.nan
        ties = 0
        at_stop = _count_equal(kinks, stop)
        if stop < high and at_stop >= 2 * few:
            # Counting a common value is cheaper than summing it, and unseen entries may push tau past it.
            tie = stop
            ties = at_stop
            inside += at_stop
            stop = _margin_from(kinks, stop, high)

    if _count_between(kinks, start, np.inf) - ties <= few:
        return start, high, tie  # but for the ties, few enough are active to keep them all
    if inside - ties > too_many:
        # Keep none, and only take the excess at a point under tau. From that anchor the next bracket is tight.
        return first, first, np.nan
    return start, stop, tie


class _Estimate(NamedTuple):
    """Where a sample puts tau: at `guess`, and very likely between `first` and `last`."""

    first: float
    guess: float
    last: float
    noisy: bool
    """Whether the standard error is a large part of the sum."""


# The three roots that `_estimate` finds, in this order.
_GUESS, _FIRST, _LAST = range(3)


@part
def _estimate(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    run: int,
    scale: float,
    known: NDArray,
    anchor: tuple[float, float],
    start: float,
    work: NDArray,
) -> _Estimate:
    """Where the sample puts tau, searching from `start`. Each of its entries stands for `scale`.

    `anchor` is a t and the excess there, or NaN. The sample then only has to tell how the sum changes from that
    point, and those changes are bounded, however heavy the tail.
    """
    # In the sample's scale, its sum and ``slope * (origin - t)`` add up to `target` at tau.
    line = known[st.OUTSIDE :]
    slope = line[st.SLOPE] / scale
    anchor_t, anchor_excess = anchor
    anchored = not math.isnan(anchor_t)
    if anchored:
        sum_at_anchor, _, _ = newton.evaluate(x, w, lower, upper, anchor_t)
        target = sum_at_anchor - anchor_excess / scale
        origin = anchor_t
        tolerance = newton.ROUNDING  # the change may be a tiny part of the sum
    else:
        target = (known[st.RADIUS] - line[st.VALUE]) / scale
        origin = line[st.ORIGIN]
        tolerance = _TOLERANCE

    low = known[st.LOW]
    high = known[st.HIGH]
    terms = ln.small_floats()[:1]
    roots = ln.small_floats()
    noise = 0.0
    for root in range(3):
        # The noise is measured at the guess. The sum falls as t rises, so the larger target gives the first end.
        wanted = target + (0.0, noise, -noise)[root]
        if not math.isfinite(wanted):
            roots[root] = low if root == _FIRST else high
        elif wanted <= 0 and not slope and upper is None:  # the sum never falls under 0
            roots[root] = high
        else:
            newton.solve(x, w, lower, upper, wanted, start, (low, high), (slope, origin), tolerance, terms)
            roots[root] = terms[0]

        if root == _GUESS:
            guess = roots[_GUESS]
            if math.isfinite(guess):
                start = guess
            shares = work[: x.size]  # what each entry adds to the sum, or to its change from the anchor
            for at in range(0, x.size, WIDTH):
                share = _summands(x, w, lower, upper, at, min(guess, 1e308))
                if anchored:
                    share = share - _summands(x, w, lower, upper, at, origin)
                ln.store(shares, at, share)
            size = max(abs(target), abs(known[st.RADIUS]) / scale, 1e-300)
            noise = _noise_of_sum(shares, run, size)

    noisy = not noise < target / 4  # also if either is NaN
    return _Estimate(roots[_FIRST], roots[_GUESS], roots[_LAST], noisy)


@inline
def _summands(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, at: int, t: float
) -> ln.Lanes:
    """``w * clip(x - t * w, lower, upper)`` for the entries from `at` on."""
    weights = ln.load(w, at, 1.0)
    v = ln.maximum(ln.fma(-t, weights, ln.load(x, at, -np.inf)), ln.load(lower, at, 0.0))
    if upper is not None:
        v = ln.minimum(v, ln.load(upper, at, 0.0))
    return weights * v


@inline
def _noise_of_sum(shares: NDArray, run: int, size: float) -> float:
    """`_SIGMAS` standard errors of a sum of runs. They are taken in units of `size`, so that squares stay in range."""
    # Differences between neighbouring runs leave out a trend, which the even spacing follows exactly.
    # Each has twice the variance of a run.
    squares = 0.0
    previous = 0.0
    for first in range(0, shares.size - run + 1, run):
        total = 0.0
        for k in range(first, first + run):
            total += shares[np.uint64(k)]
        if first:
            squares += ((total - previous) * (1 / size)) ** 2
        previous = total
    return _SIGMAS * size * np.sqrt(squares / 2)


@inline
def _pivot(kinks: NDArray, known: NDArray, unit: float) -> float:
    """A point strictly inside the certain range: at a random kink, or else in the middle."""
    low = known[st.LOW]
    high = known[st.HIGH]
    least = exact.step_up(low, unit)
    most = exact.step_down(high, unit)

    # Kinks are rounded, so one that lies just outside may be that of an entry inside.
    first = min(low - _KINK_ERROR * abs(least) - unit, exact.step_down(low, 0.0))
    last = max(high + _KINK_ERROR * abs(most) + unit, exact.step_up(high, 0.0))

    seed = exact.float_rank(least) ^ (exact.float_rank(most) >> 1)  # the same on all ranks
    _, to_skip = next_random(seed, _count_between(kinks, first, last))
    for k in range(kinks.size):
        if first < kinks[k] < last:
            if to_skip == 0:
                return min(max(kinks[k], least), most)
            to_skip -= 1
    return min(max(newton.middle_float(least, most), least), most)


@inline
def _write_kinks(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, kinks: NDArray
) -> None:
    """Write where each entry meets its lower bound, and after those, where each meets its upper bound."""
    for at in range(0, x.size, WIDTH):
        values = ln.load(x, at, 0.0)
        weights = ln.load(w, at, 1.0)
        ln.store(kinks[: x.size], at, (values - ln.load(lower, at, 0.0)) / weights)
        if upper is not None:
            ln.store(kinks[x.size :], at, (values - ln.load(upper, at, 0.0)) / weights)


@part
def _count_between(kinks: NDArray, start: float, stop: float) -> int:
    """The number of kinks strictly between two values."""
    count = 0
    for at in range(0, kinks.size, NATIVE_WIDTH):
        values = ln.load_native(kinks, at, np.nan)
        count += ln.count_bits((values > start) & (values < stop))
    return count


@part
def _count_equal(kinks: NDArray, value: float) -> int:
    return _count_between(kinks, exact.step_down(value, 0.0), exact.step_up(value, 0.0))


@part
def _margin_from(kinks: NDArray, t: float, limit: float) -> float:
    """The `_MARGIN`-th kink on the way from t to `limit`, or `limit`. Being a kink, it leaves its ties outside."""
    # `nearest` ascends, and holds the nearest kinks so far, mirrored if the way leads down.
    side = 1.0 if limit > t else -1.0
    nearest = ln.small_floats()
    for k in range(_MARGIN):
        nearest[k] = side * limit
    for at in range(0, kinks.size, NATIVE_WIDTH):
        values = ln.load_native(kinks, at, np.nan) * side
        nearer = (values > side * t) & (values < nearest[_MARGIN - 1]) & ln.present(kinks, at)
        while nearer:
            lane, nearer = ln.pop_bit(nearer)
            value = side * kinks[at + lane]
            for k in range(_MARGIN):  # an insertion with no branch; the farthest drops out
                held = nearest[k]
                nearest[k] = min(held, value)
                value = max(held, value)
    return side * nearest[_MARGIN - 1]


@inline
def _majority(kinks: NDArray, start: float, stop: float) -> float:
    """The value that most kinks between two values have, if there is one; else any (Boyer and Moore's vote)."""
    leader = np.nan
    lead = 0
    for at in range(0, kinks.size, NATIVE_WIDTH):
        values = ln.load_native(kinks, at, np.nan)
        inside = (values > start) & (values < stop) & ln.present(kinks, at)
        while inside:
            lane, inside = ln.pop_bit(inside)
            if lead == 0:
                leader = kinks[at + lane]
            lead += 1 if kinks[at + lane] == leader else -1
    return leader
