"""Whole projections of short vectors, one or many, with no return to Python.

Many vectors come as segments. A kernel gives a tau of NaN to a vector that is empty, longer than `longest`, or that it
cannot project. It returns the number of the last two kinds, and the caller finds out why. `out` may be shorter than
d, as a parameter may, when only the thresholds are wanted.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton, reflect
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.finish import keep_from, safe_low, solve_exactly
from mpiproj.kernels.indexing import piece_of, radius_of, span
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.limits import LARGEST, TINY, valid
from mpiproj.kernels.newton import MOST_TERMS, ROUNDING
from mpiproj.kernels.rebuild import rebuild_inline
from mpiproj.kernels.row_lanes import SAFE_RADII
from mpiproj.kernels.search import search

_ALL = np.uint64(0xFF)
_NO_LINE = (0.0, 0.0)


@inline
def _tau(terms: NDArray, count: int) -> float:
    """The sum of the terms, or NaN if there are none or it overflows."""
    tau = 0.0
    for k in range(count - 1, -1, -1):
        tau += terms[k]
    return tau if count > 0 and abs(tau) < np.inf else np.nan


@inline
def _finite(v: NDArray) -> bool:
    good = _ALL
    for at in range(0, v.size, WIDTH):
        good &= ln.magnitude(ln.load(v, at, 0.0), True) < np.inf
    return good == _ALL


@inline
def _near_the_top(
    d: NDArray, magnitudes: bool, at_most: bool, radius: float, x: NDArray
) -> tuple[int, float]:
    """Copy to x what is within the radius of the largest value, as no entry can take more than that.

    Returns their number, or -1 for a bad entry, and that lower limit on tau.
    """
    good, top = np.uint64(2**ln.PART - 1), ln.load_native(d, d.size, -np.inf)
    for at in range(0, d.size, ln.PART):
        values = ln.magnitude(ln.load_native(d, at, 0.0 if magnitudes else -np.inf), magnitudes)
        good, top = good & (values < np.inf), ln.maximum(values, top)
    start = safe_low(ln.largest(ln.widen(top)) - radius * (1 + 2.0**-40), at_most, radius)
    return keep_from(d, magnitudes, max(start, -LARGEST), x) if good == 2**ln.PART - 1 else -1, start


@inline
def _weighted_terms(
    d: NDArray, w: NDArray | None, magnitudes: bool, at_most: bool, radius: float, x: NDArray, terms: NDArray
) -> int:
    has_zero_weight, good, limits, top = False, _ALL, ln.spread(-np.inf), ln.spread(-np.inf)
    for at in range(0, d.size, WIDTH):
        values = ln.magnitude(ln.load(d, at, 0.0 if magnitudes else -np.inf), magnitudes)
        weights = ln.load(w, at, 1.0)
        good &= valid(values, weights)
        ln.store(x, at, values)
        has_zero_weight |= (weights == 0.0) != 0
        top = ln.maximum(ln.where(weights > 0.0, values, -np.inf), top)
        limits = ln.maximum(ln.where(weights > 0.0, (values - radius / weights) / weights, -np.inf), limits)
    if good != _ALL:
        return 0
    if ln.largest(top) == -np.inf:
        terms[0] = 0.0
        return int(at_most or (radius == 0.0 and has_zero_weight))
    floor = 0.0 if at_most else -np.inf
    return newton.solve(
        x, w, None, None, radius, ln.largest(limits), (floor, np.inf), _NO_LINE, ROUNDING, terms
    )


@inline
def _find_terms(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    places: NDArray | None,
    scratch: NDArray,
    terms: NDArray,
) -> int:
    """Write the terms of the threshold and return their number, or at most 0 if that fails.

    Without weights, a sample is drawn if there are `places` for it. That changes no bit.
    """
    if w is not None:
        return _weighted_terms(d, w, magnitudes, at_most, radius, scratch[: d.size], terms)
    if radius > exact.LARGEST_RADIUS:
        return 0
    if places is not None:
        return search(d, magnitudes, at_most, radius, places, scratch, terms)
    size, start = _near_the_top(d, magnitudes, at_most, radius, scratch)
    if size <= 0:
        terms[0] = 0.0
        return int(at_most and size == 0)
    return solve_exactly(scratch[:size], radius, at_most, start, (0.0, 0.0, 0.0, 0.0), terms)


@jit
def project_vector(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    places: NDArray | None,
    scratch: NDArray,
    out: NDArray,
) -> float:
    """Make `out`, unless it is empty, ``max(d - tau * w, 0)``, or shrink the magnitudes so. Returns tau, or NaN."""
    terms = ln.small_floats()[:MOST_TERMS]
    count = _find_terms(d, w, magnitudes, at_most, radius, places, scratch, terms)
    if count > 0 and out.size:
        rebuild_inline(d, w, None, None, magnitudes, terms[:count], out)
        if (w is not None or radius > SAFE_RADII[1]) and not _finite(out):
            return np.nan
    return _tau(terms, count)


@jit
def shrink_rows(
    d: NDArray,
    w: NDArray | None,
    starts: NDArray,
    longest: int,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    places: NDArray | None,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """`project_vector` for each vector whose tau is still NaN."""
    undone = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        if taus[row] != taus[row] and 0 < stop - start <= longest:
            weights, v = piece_of(w, start, stop, d.size), piece_of(out, start, stop, d.size)
            radius = radius_of(radii, row)
            taus[row] = project_vector(
                d[start:stop], weights, magnitudes, at_most, radius, places, scratch, v
            )
        undone += taus[row] != taus[row] and start < stop
    return undone


@jit
def sum_range(w: NDArray | None, lower: NDArray, upper: NDArray) -> tuple[bool, float, float, float, float]:
    """Whether weights and bounds are valid; the least sum and its terms' size; the greatest and its terms'."""
    good = _ALL
    for at in range(0, lower.size, WIDTH):
        floor, ceiling = ln.load(lower, at, 0.0), ln.load(upper, at, 0.0)
        good &= valid(floor, ln.load(w, at, 1.0)) & (floor <= ceiling) & (ceiling > -np.inf)
    least, _, least_size = newton.evaluate(lower, w, lower, upper, 0.0)
    most, _, most_size = newton.evaluate(upper, w, lower, upper, 0.0)
    return good == _ALL, least, least_size, most, most_size


@jit
def within(
    radius: float, least: float, least_size: float, most: float, most_size: float, slack: float
) -> bool:
    """Whether a sum can reach the radius, given `sum_range` and a relative allowance for rounding."""
    return least - slack * least_size <= radius <= most + slack * most_size


@inline
def _clip(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray,
    upper: NDArray,
    at_most: bool,
    above_lower: bool,
    radius: float,
    slack: float,
    x: NDArray,
    out: NDArray,
) -> float:
    good, least, least_size, most, most_size = sum_range(w, lower, upper)
    radius, most = radius + least if above_lower else radius, np.inf if at_most else most
    if not (good and _finite(d) and abs(radius) < np.inf):
        return np.nan
    if not within(radius, least, least_size, most, most_size, slack):
        return np.nan
    moment = mass = ln.spread(0.0)
    for at in range(0, x.size, WIDTH):
        values = ln.load(d, at, 0.0)
        ln.store(x, at, values)
        if w is not None:
            lanes = ln.load(w, at, 0.0)
            values, mass = lanes * values, mass + lanes * lanes
        moment += values
    start = (ln.total(moment) - radius) / (x.size if w is None else ln.total(mass))
    start = start if abs(start) < np.inf and not at_most else 0.0  # at 0 the sum may not bind
    terms, limits = ln.small_floats()[:MOST_TERMS], (0.0 if at_most else -np.inf, np.inf)
    count = newton.solve(x, w, lower, upper, radius, start, limits, _NO_LINE, ROUNDING, terms)
    tau = _tau(terms, count)
    value, _, size = newton.evaluate(x, w, lower, upper, terms[max(count - 1, 0)])
    miss = value - radius if at_most and tau == 0 else abs(value - radius)
    if not miss <= (slack + 2.0**-45) * size + TINY:  # tau is past the largest float
        return np.nan
    rebuild_inline(d, w, lower, upper, False, terms[: max(count, 0)], out)
    return tau if _finite(out) else np.nan


@jit
def clip_rows(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray,
    upper: NDArray,
    starts: NDArray,
    longest: int,
    at_most: bool,
    above_lower: bool,
    radii: NDArray,
    slack: float,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """Make each vector ``clip(d - tau * w, lower, upper)``, with the weighted sum at its radius.

    With `above_lower`, the radius counts from the sum of the lower bounds.
    """
    undone = 0
    for row in range(taus.size):
        (start, stop), taus[row] = span(starts, row), np.nan
        if 0 < stop - start <= longest:
            taus[row] = _clip(
                d[start:stop],
                piece_of(w, start, stop, d.size),
                piece_of(lower, start, stop, d.size),
                piece_of(upper, start, stop, d.size),
                at_most,
                above_lower,
                radius_of(radii, row),
                slack,
                scratch[: stop - start],
                piece_of(out, start, stop, d.size),
            )
        undone += taus[row] != taus[row] and start < stop
    return undone


@inline
def _reflect(d: NDArray, base: float, scratch: NDArray, out: NDArray) -> float:
    good, ones, total, deepest, place = reflect.survey(d, base)
    if not good or place < 0:
        return np.nan
    flip, cut, offset = reflect.odd_vertex(ones, total, deepest)
    if not cut:
        reflect.clip(d, base, out)
        return 0.0
    depths, x, terms = scratch[: d.size], scratch[d.size : 2 * d.size], ln.small_floats()[:MOST_TERMS]
    place = place if flip else -1
    reflect.reflect(d, base, place, offset, depths)
    size, start = _near_the_top(depths, np.bool_(False), np.bool_(False), 1.0, x)  # type: ignore[arg-type]
    count = newton.solve(x[:size], None, None, None, 1.0, start, (-np.inf, np.inf), _NO_LINE, ROUNDING, terms)
    if count > 0:
        reflect.reflect_back(d, base, place, offset, terms[:count], out)
    return offset + _tau(terms, count)


@jit
def reflect_rows(
    d: NDArray, starts: NDArray, longest: int, base: float, scratch: NDArray, taus: NDArray, out: NDArray
) -> int:
    """Clip each vector to the cube, and push it out to a total depth of 1 from the nearest odd vertex."""
    undone = 0
    for row in range(taus.size):
        (start, stop), taus[row] = span(starts, row), np.nan
        if 0 < stop - start <= longest:
            taus[row] = _reflect(d[start:stop], base, scratch, piece_of(out, start, stop, d.size))
        undone += taus[row] != taus[row] and start < stop
    return undone
