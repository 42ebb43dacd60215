"""The last step of a search, on rank 0: tau from the candidates and the line of all other entries.

`answer_exactly` is for the usual problem, without weights or bounds, and `answer_in_floats` for the others.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.lanes import BLOCK, WIDTH
from mpiproj.kernels.limits import LARGEST

_DRIFT = 2.0**-40
"""Far more than the relative error of a step of Newton's method in plain floats."""

_MOST_STEPS = 4096
"""Each step halves the number of active entries or the excess, and the grid has about 100 bits."""


@jit
def answer_exactly(x: NDArray, known: NDArray, answer: NDArray) -> None:
    """Write the answer to an unweighted problem. x holds the candidates, and is overwritten."""
    radius = known[st.RADIUS]
    at_most = known[st.AT_MOST] != 0
    line = known[st.OUTSIDE :]
    origin = line[st.ORIGIN]
    value = line[st.VALUE]
    slope = line[st.SLOPE]

    peak = ln.spread(-np.inf)
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.magnitude(ln.load(x, at, 0.0), known[st.MAGNITUDES] != 0))
        peak = ln.maximum(ln.load(x, at, -np.inf), peak)
    if not (x.size or slope):
        _answer_without_entries(known, answer)
        return

    # Neither the largest candidate nor the line can take more than the radius.
    root_of_line = origin + (value - radius) / slope if slope else -np.inf
    start = max(ln.largest(peak) - radius, root_of_line)
    start = max(known[st.LOW], safe_low(start - _DRIFT * radius, at_most, radius))
    outside = (origin, value, line[st.VALUE + st.REST], slope)
    answer[st.TERM_COUNT] = solve_exactly(x, radius, at_most, start, outside, answer[st.TERMS :])


@jit
def answer_in_floats(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    known: NDArray,
    answer: NDArray,
) -> None:
    """Write the answer to a problem with weights or bounds. x holds the candidates, and is overwritten."""
    line = known[st.OUTSIDE :]
    origin = line[st.ORIGIN]
    slope = line[st.SLOPE]
    if upper is None and not (x.size or slope):
        _answer_without_entries(known, answer)
        return
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.magnitude(ln.load(x, at, 0.0), known[st.MAGNITUDES] != 0))

    # Without bounds the sum is convex, and Newton's method does best from under tau.
    low = known[st.LOW]
    high = known[st.HIGH]
    start = origin
    if upper is None and x.size:
        start = low
        if not low > -np.inf:
            start = x[0] / (1.0 if w is None else w[0])
    target = (known[st.RADIUS] - line[st.VALUE]) - line[st.VALUE + st.REST]
    terms = answer[st.TERMS :]
    count = newton.solve(
        x, w, lower, upper, target, start, (low, high), (slope, origin), newton.ROUNDING, terms
    )
    answer[st.TERM_COUNT] = count

    if upper is not None and count > 0:
        # Summands may have cancelled, so measure the result. x has had all of tau's terms taken off but the last.
        value, own_slope, size = newton.evaluate(x, w, lower, upper, terms[count - 1])
        distance = origin
        for k in range(count):
            distance -= terms[k]
        drift = slope * distance if slope else 0.0  # the line's change from its origin to tau
        answer[st.RESIDUAL] = value + drift - target
        answer[st.SIZE] = size + max(line[st.LEAST_SIZE] - abs(drift), 0.0)
        answer[st.NOISE] = line[st.MOST_SIZE] + abs(drift)
        answer[st.FINAL_SLOPE] = slope + own_slope


@inline
def _answer_without_entries(known: NDArray, answer: NDArray) -> None:
    """No entry can take a share: tau is 0 if none has to, and otherwise there is no tau."""
    nothing_to_share = known[st.AT_MOST] or (known[st.RADIUS] == 0 and known[st.SAW_ZERO_WEIGHT])
    answer[st.TERM_COUNT] = 1 if nothing_to_share else st.NO_ENTRY
    answer[st.TERMS] = 0.0


@part
def solve_exactly(
    x: NDArray,
    radius: float,
    at_most: bool,
    start: float,
    line: tuple[float, float, float, float],
    terms: NDArray,
) -> int:
    """Write the two terms of an unweighted problem's tau, and return 2, or else `NOT_CONVERGED`.

    tau is about `start` or more, and x is overwritten. `line` is the origin, the pair of the value there, and the
    slope of the other entries. The first term is the point of the grid that is nearest to the exact tau of the
    entries on the grid, and the second is the rest, rounded. So they depend on nothing else: not on which entries
    are in x, nor on their order, nor on `start`.
    """
    origin, value, value_rest, slope = line
    magic = exact.magic_for(radius)
    unit = exact.unit_of(magic)

    t, size = _approach_tau(x, radius, at_most, start, line, unit)
    x = x[:size]
    _snap_entries(x, magic)
    if at_most and start == 0 and not t > 2 * _DRIFT * radius:
        t = 0.0  # only the exact excess at 0 can tell whether the sum binds
    t = exact.snap(t, magic)

    # Newton's method on the grid, with exact sums. No entry lies between t and its neighbours, so once tau is
    # within half a step of t, the entries that are active on that side give the rest.
    over, reaching = _count_over(x, t)
    excess = (0.0, 0.0)
    needs_sum = True
    for _ in range(_MOST_STEPS):
        if needs_sum:
            excess = exact.moved(exact.plus((value, value_rest), -radius), slope, origin, t)
            excess = exact.sum_over(x, w=None, magnitudes=False, t=t, radius=radius, total=excess)
        rounded_excess, excess_rest = excess
        terms[0] = t
        terms[1] = 0.0
        if rounded_excess == 0 or (at_most and t == 0 and rounded_excess <= exact.ON_THE_SURFACE * radius):
            return 2

        # `side` points to tau. Entries that equal t are active only on the way down.
        side = 1.0 if rounded_excess > 0 else -1.0
        active = slope + (over if side > 0 else reaching)
        neighbour = side * exact.step_up(side * t, unit)
        if not active:  # rounding has taken t past the largest entry
            next_t = neighbour
        else:
            terms[1] = rounded_excess / active
            # Up to the neighbour the excess is a line of slope `active`. Halfway it is `excess + active * (t -
            # neighbour) / 2`, which is doubled here so that nothing rounds. If it has changed its sign by then, t is
            # the point nearest to tau. If it is 0, both are as near, and the lower one counts, from whichever side.
            halfway, _ = exact.plus((2 * rounded_excess, 2 * excess_rest), active * (t - neighbour))
            beyond_half = side * halfway
            if beyond_half < 0 or (beyond_half == 0 and side > 0):
                return 2
            next_t = side * max(side * exact.snap(t + terms[1], magic), side * neighbour)  # at least one step
        next_t = max(next_t, 0.0 if at_most else -LARGEST)

        # If the step passes no entry, the excess follows a line and needs no new sum. That takes a true excess to
        # start from: `sum_over` cuts off summands of over 7 radii, and a sum of under 2 radii can have had none.
        over, reaching = _count_over(x, next_t)
        active_on_arrival = slope + (reaching if side > 0 else over)
        needs_sum = not (active == active_on_arrival and abs(rounded_excess) < radius)
        excess = exact.moved(excess, active, t, next_t)
        t = next_t
    return st.NOT_CONVERGED


@inline
def _approach_tau(
    x: NDArray,
    radius: float,
    at_most: bool,
    start: float,
    line: tuple[float, float, float, float],
    unit: float,
) -> tuple[float, int]:
    """Come within rounding of tau by Michelot's passes in plain floats.

    Returns that t, and how many entries at the front of x are left. Those that were dropped are certainly inactive.
    """
    origin, value, _, slope = line
    t = max(start, -LARGEST)
    least = t  # entries under this are certainly inactive
    previous_count = x.size + 1
    while True:
        total, count = _sum_and_count(x, t)
        if count >= previous_count or count + slope == 0:
            return t, x.size
        previous_count = count
        outside = value + slope * (origin - t) if slope else 0.0
        t = max(t + (total + outside - radius) / (count + slope), least)
        if x.size > BLOCK and x.size > 4 * count:  # so few are active that it pays to drop the others
            least = max(least, safe_low(t - _DRIFT * (abs(t) + radius), at_most, radius))
            magnitudes = np.bool_(False)  # numba would compile anew for a literal
            x = x[: keep_from(x, magnitudes, least - 2 * unit, x)]  # type: ignore[arg-type]


@inline
def _snap_entries(x: NDArray, magic: float) -> None:
    """Round the entries to the grid, on which all but the tiny ones already are."""
    fine = magic * 2.0**-52
    for at in range(0, x.size, WIDTH):
        tiny = (ln.absolute(ln.load(x, at, 1.0)) < fine) & ln.present(x, at)
        while tiny:
            lane, tiny = ln.pop_bit(tiny)
            x[at + lane] = exact.snap(x[at + lane], magic)


@inline
def _sum_and_count(x: NDArray, t: float) -> tuple[float, int]:
    """``sum(max(x - t, 0))`` in plain floats, and the number of entries from t on."""
    total = ln.load_group(None, 0, 0.0)
    count = 0
    for at in range(0, x.size, ln.GROUP):
        gaps = ln.load_group(x, at, -np.inf) - t
        total += ln.maximum(gaps, 0.0)
        count += ln.count_bits(gaps >= 0.0)
    return ln.total(total), count


@part
def _count_over(x: NDArray, t: float) -> tuple[int, int]:
    """The number of entries over t, and of those from t on."""
    over = 0
    reaching = 0
    for at in range(0, x.size, ln.NATIVE_WIDTH):
        values = ln.load_native(x, at, -np.inf)
        over += ln.count_bits(values > t)
        reaching += ln.count_bits(values >= t)
    return over, reaching


@inline
def safe_low(t: float, at_most: bool, radius: float) -> float:
    """A lower limit on tau that leaves it to the excess at 0 whether an `at_most` sum binds.

    A sum that is barely over the radius counts as within it, and then tau is 0 even if t is a little more.
    """
    return 0.0 if at_most and t <= 2 * exact.ON_THE_SURFACE * radius else t


@inline
def keep_from(d: NDArray, magnitudes: bool, least: float, x: NDArray) -> int:
    """Copy the values from `least` on to x, which may be d, and return their number."""
    size = np.uint64(0)
    for at in range(0, d.size, BLOCK):
        values = ln.magnitude(ln.load_block(d, at, 0.0), magnitudes)
        to_keep = (values >= least) & ln.present(d, at)
        if to_keep == ln.present(d, at) and size == at:  # none has been dropped so far: copy the block whole
            ln.store(x[: d.size], at, values)
            size = np.uint64(min(at + BLOCK, d.size))
            to_keep = np.uint64(0)
        while to_keep:
            lane, to_keep = ln.pop_bit(to_keep)
            value = d[np.uint64(at + lane)]
            x[size] = abs(value) if magnitudes else value
            size += np.uint64(1)
    return np.int64(size)  # type: ignore[return-value]
