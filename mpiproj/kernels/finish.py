"""The last step of a search: tau from the candidates and the line of all other entries."""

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


@inline
def safe_low(t: float, at_most: bool, radius: float) -> float:
    """A lower limit on tau that leaves it to the excess at 0 whether an `at_most` sum binds."""
    return 0.0 if at_most and t <= 2 * exact.ON_THE_SURFACE * radius else t


@inline
def keep_from(d: NDArray, magnitudes: bool, least: float, x: NDArray) -> int:
    """Copy the values from `least` on to x, which may be d, and return their number."""
    size = np.uint64(0)
    for at in range(0, d.size, BLOCK):
        values = ln.magnitude(ln.load_block(d, at, 0.0), magnitudes)
        bits = (values >= least) & ln.present(d, at)
        if bits == ln.present(d, at) and size == at:
            ln.store(x[: d.size], at, values)
            size, bits = np.uint64(min(at + BLOCK, d.size)), np.uint64(0)
        while bits:
            lane, bits = ln.pop_bit(bits)
            value = d[np.uint64(at + lane)]
            x[size], size = abs(value) if magnitudes else value, size + np.uint64(1)
    return np.int64(size)  # type: ignore[return-value]


@inline
def _sum_and_count(x: NDArray, t: float) -> tuple[float, int]:
    value, count = ln.load_group(None, 0, 0.0), 0
    for at in range(0, x.size, ln.GROUP):
        gaps = ln.load_group(x, at, -np.inf) - t
        value, count = value + ln.maximum(gaps, 0.0), count + ln.count_bits(gaps >= 0.0)
    return ln.total(value), count


@part
def _counts(x: NDArray, t: float) -> tuple[int, int]:
    """The entries over t, and those from t on."""
    over = reaching = 0
    for at in range(0, x.size, ln.PART):
        values = ln.load_native(x, at, -np.inf)
        over, reaching = over + ln.count_bits(values > t), reaching + ln.count_bits(values >= t)
    return over, reaching


@part
def solve_exactly(
    x: NDArray,
    radius: float,
    at_most: bool,
    start: float,
    line: tuple[float, float, float, float],
    terms: NDArray,
) -> int:
    """Write the two terms of an unweighted problem's tau, which is about `start` or more. x is overwritten.

    `line` is the origin, the pair of the value there, and the slope of the other entries. The first term is the
    point of the grid that is nearest to the exact tau of the entries on the grid, and the second is the rest,
    rounded. So they depend on nothing else: not on which entries are in x, nor on their order, nor on `start`.
    """
    origin, value, slope = line[0], (line[1], line[2]), line[3]
    magic, t, before = exact.magic_for(radius), max(start, -LARGEST), x.size + 1
    unit, least = exact.unit_of(magic), t

    # Michelot's passes in plain floats come within rounding of tau. Entries under `least` are certainly inactive.
    while True:
        total, count = _sum_and_count(x, t)
        if count >= before or count + slope == 0:
            break
        outside = value[0] + slope * (origin - t) if slope else 0.0
        t, before = max(t + (total + outside - radius) / (count + slope), least), count
        if BLOCK < x.size > 4 * count:
            least = max(least, safe_low(t - _DRIFT * (abs(t) + radius), at_most, radius))
            x = x[: keep_from(x, np.bool_(False), least - 2 * unit, x)]  # type: ignore[arg-type]

    fine = magic * 2.0**-52
    for at in range(0, x.size, WIDTH):
        values = ln.load(x, at, 1.0)
        small = (ln.magnitude(values, True) < fine) & ln.present(x, at)
        while small:
            lane, small = ln.pop_bit(small)
            x[at + lane] = exact.snap(x[at + lane], magic)

    # Newton's method on the grid, with exact sums. No entry lies between t and its neighbours, so once tau is
    # within half a step of t, the entries that are active on that side give the rest.
    t = exact.snap(t if t > 2 * _DRIFT * radius or not (at_most and start == 0) else 0.0, magic)
    over, reaching = _counts(x, t)
    excess, known = (0.0, 0.0), False
    for _ in range(_MOST_STEPS):
        if not known:
            excess = exact.sum_over(
                x, None, False, t, radius, exact.moved(exact.plus(value, -radius), slope, origin, t)
            )
        terms[0], terms[1] = t, 0.0
        if excess[0] == 0 or (at_most and t == 0 and excess[0] <= exact.ON_THE_SURFACE * radius):
            return 2
        side = 1.0 if excess[0] > 0 else -1.0
        active, neighbour = slope + (over if side > 0 else reaching), side * exact.step_up(side * t, unit)
        if not active:  # rounding has taken t past the largest entry
            new = neighbour
        else:
            terms[1] = excess[0] / active
            beyond_half = side * exact.plus((2 * excess[0], 2 * excess[1]), active * (t - neighbour))[0]
            if beyond_half < 0 or (beyond_half == 0 and side > 0):
                return 2
            new = side * max(side * exact.snap(t + terms[1], magic), side * neighbour)
        new = max(new, 0.0 if at_most else -LARGEST)
        counts = _counts(x, new)
        known = active == slope + (counts[1] if side > 0 else counts[0]) and abs(excess[0]) < radius
        excess, t, (over, reaching) = exact.moved(excess, active, t, new), new, counts
    return st.NOT_CONVERGED


@inline
def _no_candidates(known: NDArray, answer: NDArray) -> None:
    """No entry can take a share."""
    nothing_to_share = known[st.AT_MOST] or (known[st.RADIUS] == 0 and known[st.SAW_ZERO_WEIGHT])
    answer[st.COUNT], answer[st.TERMS] = 1 if nothing_to_share else st.NO_ENTRY, 0.0


@jit
def finish_exactly(x: NDArray, known: NDArray, answer: NDArray) -> None:
    """Solve an unweighted problem. x holds the candidates, and is overwritten."""
    radius, at_most, line = known[st.RADIUS], known[st.AT_MOST] != 0, known[st.OUTSIDE :]
    origin, value, slope = line[st.ORIGIN], line[st.VALUE], line[st.SLOPE]
    peak = ln.spread(-np.inf)
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.magnitude(ln.load(x, at, 0.0), known[st.MAGNITUDES] != 0))
        peak = ln.maximum(ln.load(x, at, -np.inf), peak)
    if not (x.size or slope):
        _no_candidates(known, answer)
        return
    # Neither the largest candidate nor the line can take more than the radius.
    start = max(ln.largest(peak) - radius, origin + (value - radius) / slope if slope else -np.inf)
    start = max(known[st.LOW], safe_low(start - _DRIFT * radius, at_most, radius))
    outside = origin, value, line[st.VALUE + 1], slope
    answer[st.COUNT] = solve_exactly(x, radius, at_most, start, outside, answer[st.TERMS :])


@jit
def finish(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    known: NDArray,
    answer: NDArray,
) -> None:
    """Solve a problem with weights or bounds, and measure the result. x holds the candidates, and is overwritten."""
    line, terms, (low, high) = known[st.OUTSIDE :], answer[st.TERMS :], known[st.LOW : st.HIGH + 1]
    origin, slope = line[st.ORIGIN], line[st.SLOPE]
    if upper is None and not (x.size or slope):
        _no_candidates(known, answer)
        return
    for at in range(0, x.size, WIDTH):
        ln.store(x, at, ln.magnitude(ln.load(x, at, 0.0), known[st.MAGNITUDES] != 0))
    start = origin
    if upper is None and x.size:
        start = low if low > -np.inf else x[0] / (1.0 if w is None else w[0])
    rest = (known[st.RADIUS] - line[st.VALUE]) - line[st.VALUE + 1]
    count = newton.solve(
        x, w, lower, upper, rest, start, (low, high), (slope, origin), newton.ROUNDING, terms
    )
    answer[st.COUNT] = count
    if upper is not None and count > 0:
        for k in range(count):
            origin -= terms[k]
        value, own_slope, size = newton.evaluate(x, w, lower, upper, terms[count - 1])
        drift = slope * origin if slope else 0.0
        answer[st.RESIDUAL], answer[st.FINAL_SLOPE] = value + drift - rest, slope + own_slope
        answer[st.SIZE] = size + max(line[st.LEAST_SIZE] - abs(drift), 0.0)
        answer[st.NOISE] = line[st.MOST_SIZE] + abs(drift)
