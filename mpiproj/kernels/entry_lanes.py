"""Entries with their weights, bounds, centre and metric, and the two changes of variables that are made on loading.

*Mirroring* turns a ball into a box cut by one sum. An entry of the result lies on the same side of the centre as d
does. Mirror those that lie under it, and the centre is a lower bound, the box gives an upper one, and the radius limits
the sum of the heights over the lower bounds. That rounds nothing, where ``d - center`` would lose the centre's digits
beside a large d.

*Scaling* takes a metric away. With d and the bounds multiplied by the metric's root, and the weight divided by it, the
distance is the Euclidean one, and the sum and tau stay the same. Entries are *standard* after both changes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.indexing import row_of
from mpiproj.kernels.lanes import WIDE, Bits, Lanes
from mpiproj.kernels.limits import TINY, counted, valid

Parameters = tuple[NDArray, NDArray, NDArray, NDArray, NDArray]
"""Five read-only arrays of float64. Each has a value for every entry, or one for all, or none if it is not given.

So they always have the same type, and a kernel is compiled once for all the sets that take them.
"""

WEIGHTS, LOWER, UPPER, CENTER, METRIC = range(5)

_ALL_WIDE_LANES = np.uint64(2**WIDE - 1)

_FLOAT32_STEP = 1.25 * 2.0**-24
"""A float32 that is moved by this share of itself rounds to its neighbour."""

_SMALLEST_FLOAT32 = 2.0**-149


class Entries(NamedTuple):
    """Lanes of entries, as `load` gives them."""

    x: Lanes
    w: Lanes
    lower: Lanes
    upper: Lanes
    signs: Lanes
    """-1 where an entry has been mirrored, and else 1."""
    metric: Lanes
    valid: Bits


@inline
def is_bounded(parameters: Parameters) -> bool:
    """Whether the set has bounds of its own, as every ball with a centre has."""
    return parameters[UPPER].size > 0


@inline
def part_of(parameters: Parameters, start: int, stop: int, size: int) -> Parameters:
    """The parameters of a range of d, which has this size. See `row_of`."""
    w, lower, upper, center, metric = parameters
    return (
        row_of(w, start, stop, size),
        row_of(lower, start, stop, size),
        row_of(upper, start, stop, size),
        row_of(center, start, stop, size),
        row_of(metric, start, stop, size),
    )


@inline
def entries_in(d: NDArray, at: int) -> Bits:
    """The lanes of a `load_wide` from `at` that are not padding."""
    return ln.present(d, at) & _ALL_WIDE_LANES


@inline
def load(x: Lanes, parameters: Parameters, at: int, magnitudes: bool) -> Entries:
    """Lanes of d from `at` on, with their parameters. With `magnitudes` they are mirrored. The caller masks padding."""
    w = ln.load_parameter(x, parameters[WEIGHTS], at, 1.0)
    lower = ln.load_parameter(x, parameters[LOWER], at, -np.inf if magnitudes else 0.0)
    upper = ln.load_parameter(x, parameters[UPPER], at, np.inf)
    metric = ln.load_parameter(x, parameters[METRIC], at, 1.0)
    ones = ln.load_parameter(x, parameters[CENTER][:0], at, 1.0)

    is_valid = valid(x, w)
    if parameters[METRIC].size:
        is_valid &= (metric >= TINY) & (metric < np.inf)
    if magnitudes:
        center = ln.load_parameter(x, parameters[CENTER], at, 0.0)
        is_valid &= (x > -np.inf) & (lower <= center) & (center <= upper) & (ln.absolute(center) < np.inf)
        signs = ln.copysign(ones, x - center)
        ceiling = ln.maximum(signs * lower, signs * upper)
        return Entries(signs * x, w, signs * center, ceiling, signs, metric, is_valid)
    if is_bounded(parameters):
        is_valid &= (x > -np.inf) & (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    return Entries(x, w, lower, upper, ones, metric, is_valid)


@inline
def scale(entries: Entries) -> tuple[Entries, Lanes]:
    """The scaled entries, and one over the root of their metric. An entry that leaves the floats is not valid."""
    inverse = ln.inverse_root(entries.metric)
    root = entries.metric * inverse
    x = entries.x * root
    w = entries.w * inverse
    lower = entries.lower * root
    upper = entries.upper * root
    is_valid = entries.valid & (counted(w) | (entries.w == 0.0)) & (lower < np.inf) & (upper > -np.inf)
    is_valid &= (ln.absolute(x) < np.inf) | (entries.x == -np.inf)
    return Entries(x, w, lower, upper, entries.signs, entries.metric, is_valid), inverse


@inline
def round_inward(v: Lanes, lower: Lanes, upper: Lanes, is_mirrored: bool) -> Lanes:
    """The nearest float32 within the bounds; or if they hold none, the nearest of all."""
    nearest = ln.round_to_float32(v)
    step = ln.maximum(ln.absolute(nearest) * _FLOAT32_STEP, _SMALLEST_FLOAT32)
    under = ln.round_to_float32(nearest - step)
    over = ln.round_to_float32(nearest + step)
    must_fall = nearest > upper
    if not is_mirrored:  # else the lower bound is only the centre, and the box goes on under it
        must_fall &= under >= lower
    return ln.where(must_fall, under, ln.where((nearest < lower) & (over <= upper), over, nearest))


class Staged(NamedTuple):
    """What `stage` has seen on its way."""

    all_valid: bool
    fastest: float
    """The largest ``w / metric``, at which an entry of the result moves with tau."""


@jit
def stage(
    d: NDArray,
    parameters: Parameters,
    magnitudes: bool,
    x: NDArray,
    w: NDArray,
    lower: NDArray,
    upper: NDArray,
) -> Staged:
    """Write the standard entries to four arrays of d's length; the last two only with bounds. A bad one gives NaN."""
    bad = np.uint64(0)
    fastest = ln.spread_wide(0.0)
    for at in range(0, d.size, WIDE):
        ln.prefetch_wide(d, at)
        entries = load(ln.load_wide(d, at, 0.0), parameters, at, magnitudes)
        rates = entries.w
        if parameters[METRIC].size:
            entries, inverse = scale(entries)
            rates = entries.w * inverse
        ln.store(x, at, ln.where(entries.valid, entries.x, np.nan))
        ln.store(w, at, entries.w)
        if is_bounded(parameters):
            ln.store(lower, at, entries.lower)
            ln.store(upper, at, entries.upper)

        bad |= entries_in(d, at) & ~entries.valid
        fastest = ln.maximum(rates, fastest)
    return Staged(not bad, ln.largest(fastest))


@jit
def weighted_sum(d: NDArray, w: NDArray) -> tuple[float, float]:
    """``sum(w * d)`` over the entries that are not -inf, and the sum of its terms' magnitudes. w is a parameter."""
    value = error = size = ln.spread_wide(0.0)
    for at in range(0, d.size, WIDE):
        ln.prefetch_wide(d, at)
        x = ln.load_wide(d, at, 0.0)
        term = ln.where(x == -np.inf, 0.0, ln.load_parameter(x, w, at, 1.0) * x)
        value, error = ln.add_exactly(value, error, term)
        size += ln.absolute(term)
    return ln.settle(value, error), ln.total(size)


@jit
def are_within_bounds(d: NDArray, parameters: Parameters) -> Any:
    """Whether all entries of a simplex or a capped one are valid, and are -inf or lie within their bounds."""
    for at in range(0, d.size, WIDE):
        ln.prefetch_wide(d, at)
        entries = load(ln.load_wide(d, at, 0.0), parameters, at, magnitudes=False)
        is_within = ((entries.x >= entries.lower) & (entries.x <= entries.upper)) | (entries.x == -np.inf)
        if entries_in(d, at) & ~(is_within & entries.valid):
            return False
    return True
