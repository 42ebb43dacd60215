"""From a sample to a bracket that probably holds tau. Only the speed depends on this, never the result."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.finish import safe_low
from mpiproj.kernels.lanes import PART, WIDTH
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

WORK = 4
"""Floats of scratch for each entry of the sample."""


class _Estimate(NamedTuple):
    first: float
    guess: float
    last: float
    noisy: bool
    """Whether the standard error is a large part of the sum."""


@jit
def set_bracket(
    known: NDArray, start: float, stop: float, tie: float, centre: float, bracket: NDArray
) -> None:
    """Write a bracket, with its ends on the grid and within the certain range."""
    low, high, magic, snapped_tie = known[st.LOW], known[st.HIGH], known[st.MAGIC], tie
    if known[st.BELOW] != known[st.BELOW]:
        start = safe_low(start, known[st.AT_MOST] != 0, known[st.RADIUS])
    if known[st.EXACT]:
        start, stop, snapped_tie = exact.snap(start, magic), exact.snap(stop, magic), exact.snap(tie, magic)
    start = min(start, high) if start > low else low
    stop = max(stop, start) if stop < high else high
    centre = min(max(centre if abs(centre) < np.inf else 0.0, start), stop)
    if not known[st.BOUNDED] and stop < np.inf:
        centre = stop
    bracket[st.START], bracket[st.STOP], bracket[st.CENTRE] = (
        start,
        stop,
        centre if abs(centre) < np.inf else 0.0,
    )
    bracket[st.TIE] = tie if start < snapped_tie < stop else np.nan


@part
def _count(kinks: NDArray, start: float, stop: float) -> int:
    """The kinks strictly between two values."""
    count = 0
    for at in range(0, kinks.size, PART):
        values = ln.load_native(kinks, at, np.nan)
        count += ln.count_bits((values > start) & (values < stop))
    return count


@part
def _copies(kinks: NDArray, value: float) -> int:
    return _count(kinks, exact.step_down(value, 0.0), exact.step_up(value, 0.0))


@part
def _margin_from(kinks: NDArray, t: float, limit: float) -> float:
    """The `_MARGIN`-th kink on the way from t to `limit`, or `limit`. Being a kink, it leaves its ties outside."""
    side, nearest = 1.0 if limit > t else -1.0, ln.small_floats()
    for k in range(_MARGIN):
        nearest[k] = side * limit
    # `nearest` ascends, and holds the nearest kinks so far, mirrored if the way leads down.
    for at in range(0, kinks.size, PART):
        values = ln.load_native(kinks, at, np.nan) * side
        bits = (values > side * t) & (values < nearest[_MARGIN - 1]) & ln.present(kinks, at)
        while bits:
            lane, bits = ln.pop_bit(bits)
            value = side * kinks[at + lane]
            for k in range(_MARGIN):
                nearest[k], value = min(nearest[k], value), max(nearest[k], value)
    return side * nearest[_MARGIN - 1]


@inline
def _majority(kinks: NDArray, start: float, stop: float) -> float:
    """The value that most kinks between two values have, if there is one; else any (Boyer and Moore's vote)."""
    leader, lead = np.nan, 0
    for at in range(0, kinks.size, PART):
        values = ln.load_native(kinks, at, np.nan)
        bits = (values > start) & (values < stop) & ln.present(kinks, at)
        while bits:
            lane, bits = ln.pop_bit(bits)
            leader = leader if lead else kinks[at + lane]
            lead += 1 if kinks[at + lane] == leader else -1
    return leader


@inline
def _pivot(kinks: NDArray, known: NDArray, unit: float) -> float:
    """A point strictly inside the certain range: at a random kink, or else in the middle.

    Kinks are rounded, so one that lies just outside may be that of an entry inside.
    """
    low, high = exact.step_up(known[st.LOW], unit), exact.step_down(known[st.HIGH], unit)
    first, last = (
        known[st.LOW] - _KINK_ERROR * abs(low) - unit,
        known[st.HIGH] + _KINK_ERROR * abs(high) + unit,
    )
    first, last = (
        min(first, exact.step_down(known[st.LOW], 0.0)),
        max(last, exact.step_up(known[st.HIGH], 0.0)),
    )
    left = next_random(exact.float_rank(low) ^ (exact.float_rank(high) >> 1), _count(kinks, first, last))[1]
    for k in range(kinks.size):
        left -= first < kinks[k] < last
        if left < 0:
            return min(max(kinks[k], low), high)
    return min(max(newton.middle_float(low, high), low), high)


@inline
def _terms(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, at: int, t: float
) -> ln.Lanes:
    weights = ln.load(w, at, 1.0)
    v = ln.maximum(ln.fma(-t, weights, ln.load(x, at, -np.inf)), ln.load(lower, at, 0.0))
    return weights * (v if upper is None else ln.minimum(v, ln.load(upper, at, 0.0)))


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
    """Where the sample puts tau. Each of its entries stands for `scale`.

    `anchor` is a t and the excess there, or NaN. The sample then only has to tell how the sum changes from that
    point, and those terms are bounded, however heavy the tail.
    """
    line, terms, anchored = known[st.OUTSIDE :], ln.small_floats()[:1], anchor[0] == anchor[0]
    target, origin, slope = (
        (known[st.RADIUS] - line[st.VALUE]) / scale,
        line[st.ORIGIN],
        line[st.SLOPE] / scale,
    )
    if anchored:
        target, origin = newton.evaluate(x, w, lower, upper, anchor[0])[0] - anchor[1] / scale, anchor[0]
    limits, roots, noise = (known[st.LOW], known[st.HIGH]), ln.small_floats(), 0.0
    tolerance = newton.ROUNDING if anchored else _TOLERANCE  # the change may be a tiny part of the sum
    for k in range(3):
        wanted = target + (0.0, noise, -noise)[k]
        if not abs(wanted) < np.inf:
            roots[k] = limits[0] if k == 1 else limits[1]
        elif wanted <= 0 and not slope and upper is None:
            roots[k] = limits[1]
        else:
            newton.solve(x, w, lower, upper, wanted, start, limits, (slope, origin), tolerance, terms)
            roots[k] = terms[0]
        if k:
            continue
        start = roots[0] if abs(roots[0]) < np.inf else start
        for at in range(0, x.size, WIDTH):
            change = _terms(x, w, lower, upper, at, min(roots[0], 1e308))
            ln.store(
                work[: x.size], at, change - _terms(x, w, lower, upper, at, origin) if anchored else change
            )
        # Differences between neighbouring runs leave out a trend, which the even spacing follows exactly.
        squares, before, size = 0.0, 0.0, max(abs(target), abs(known[st.RADIUS]) / scale, 1e-300)
        for first in range(0, x.size - run + 1, run):
            total = 0.0
            for j in range(first, first + run):
                total += work[np.uint64(j)]
            squares, before = squares + (((total - before) * (1 / size)) ** 2 if first else 0.0), total
        noise = _SIGMAS * size * np.sqrt(squares / 2)
    return _Estimate(roots[1], roots[0], roots[2], not noise < target / 4)


@inline
def _write_kinks(
    x: NDArray, w: NDArray | None, lower: NDArray | None, upper: NDArray | None, kinks: NDArray
) -> None:
    for at in range(0, x.size, WIDTH):
        values, weights = ln.load(x, at, 0.0), ln.load(w, at, 1.0)
        ln.store(kinks[: x.size], at, (values - ln.load(lower, at, 0.0)) / weights)
        if upper is not None:
            ln.store(kinks[x.size :], at, (values - ln.load(upper, at, 0.0)) / weights)


@inline
def _likely(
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
    """The start, stop, tie and centre that the sample suggests."""
    low, high, radius = known[st.LOW], known[st.HIGH], known[st.RADIUS]
    few = max(x.size >> 8, 4 * _MARGIN)  # of the sample's kinks: so many are cheap to keep
    unanchored = known[st.BELOW] != known[st.BELOW] and known[st.ABOVE] != known[st.ABOVE]
    guess = x[x.size // 2] / (1.0 if w is None else w[x.size // 2])
    if w is None and upper is None:
        peak = ln.spread(-np.inf)
        for at in range(0, x.size, PART):
            peak = ln.max_into(peak, ln.load_native(x, at, -np.inf))
        guess = ln.largest(peak) - radius
        if unanchored and _count(x, guess, np.inf) + _copies(x, ln.largest(peak)) <= few and guess > -np.inf:
            # The paper's bound: the threshold of any part of d, at the full radius, is at most tau.
            terms = ln.small_floats()[:1]
            newton.solve(x, w, lower, upper, 1.01 * radius, guess, (low, high), (0.0, 0.0), _TOLERANCE, terms)
            return exact.step_down(terms[0], 0.0), high, np.nan, np.nan
        guess = ln.largest(peak) - radius / scale
    guess = guess if abs(guess) < np.inf else 0.0

    first, last, noisy = low, high, False
    for side in (st.BELOW, st.ABOVE):
        if known[side] == known[side] or (unanchored and side == st.BELOW):
            found = _estimate(
                x, w, lower, upper, run, scale, known, (known[side], known[side + 1]), guess, work
            )
            first, last, noisy = max(first, found.first), min(last, found.last), found.noisy
            guess = found.guess if abs(found.guess) < np.inf else guess
    first, last = min(first, last), max(first, last)
    if upper is not None:
        return _margin_from(kinks, first, low), _margin_from(kinks, last, high), np.nan, guess

    if (noisy or not unanchored) and _count(kinks, first, np.inf) > few:
        # Heavy tails. Cutting them off changes nothing under the cut, or only lowers tau, and ends their noise.
        below = known[st.BELOW], known[st.BELOW + 1]
        cut, tame = _margin_from(kinks, np.inf, -np.inf), work[x.size : 2 * x.size]
        for at in range(0, x.size, WIDTH):
            ln.store(tame, at, ln.minimum(ln.load(x, at, 0.0), cut * ln.load(w, at, 1.0)))
        first = max(first, _estimate(tame, w, lower, upper, run, scale, known, below, guess, work).first)
    start, tie, ties = _margin_from(kinks, first, low), np.nan, 0
    if _count(kinks, start, np.inf) <= few:
        return start, high, tie, guess
    stop = _margin_from(kinks, exact.step_down(max(first, last), 0.0), high)
    inside = _count(kinks, start, stop)
    if inside > few:
        tie = _majority(kinks, start, stop)
        ties = _copies(kinks, tie)
    if ties < few:
        tie, ties, copies = np.nan, 0, _copies(kinks, stop)
        if stop < high and copies >= 2 * few:
            # Counting a common value is cheaper than summing it, and unseen entries may push tau past it.
            tie, ties, inside, stop = stop, copies, inside + copies, _margin_from(kinks, stop, high)
    if _count(kinks, start, np.inf) - ties <= few:
        return start, high, tie, guess  # few enough are active to keep them all
    if unanchored and inside - ties > max(_WIDE * np.sqrt(x.size), _WORTH_A_PASS / scale):
        # Keep none, and only take the excess at a point under tau. From there the next bracket is tight.
        return first, first, np.nan, guess
    return start, stop, tie, guess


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
    """Write the next bracket. x is a sample, in runs, of which each entry stands for `scale`; it may be empty."""
    low, high, unit = known[st.LOW], known[st.HIGH], exact.unit_of(known[st.MAGIC]) * known[st.EXACT]
    start, stop, tie, centre = low, high, np.nan, np.nan
    kinks, rest = work[: x.size * (1 + (upper is not None))], work[2 * x.size :]
    _write_kinks(x, w, lower, upper, kinks)
    if known[st.MISSES] >= 2 or exact.step_up(low, unit) >= high:
        pass  # the whole range cannot miss
    elif known[st.STALLED]:  # brackets have stopped shrinking, and a pivot cannot fail to
        start = stop = centre = _pivot(kinks, known, unit)
        known[st.STALLED], known[st.MISSES] = 0, 1
    elif x.size:
        start, stop, tie, centre = _likely(x, w, lower, upper, run, scale, known, kinks, rest)
    set_bracket(known, start, stop, tie, centre, bracket)
