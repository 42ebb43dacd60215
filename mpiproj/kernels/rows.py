"""Whole projections of short vectors, one or many, with no return to Python.

Each kind of set has a function for one vector and a kernel for many: `shrink_rows` for simplices and balls,
`clip_rows` for sets with bounds, and `reflect_rows` for the parity polytope.

Many vectors come as segments. A kernel gives a tau of NaN to a vector that is empty, longer than `longest`, or that it
cannot project. It returns the number of the last two kinds, and the caller finds out why. `out` may be shorter than
d, as a parameter may, when only the thresholds are wanted.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import exact, newton, reflect
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.answering import keep_from, safe_low, solve_exactly
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.indexing import radius_of, row_of, span
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.limits import LARGEST, TINY, valid
from mpiproj.kernels.newton import MOST_TERMS, ROUNDING
from mpiproj.kernels.rebuild import rebuild_inline
from mpiproj.kernels.row_lanes import LARGEST_SAFE_RADIUS

_ALL_NATIVE_LANES = np.uint64(2**ln.NATIVE_WIDTH - 1)

# The solvers can be given the line of entries that they do not see. Here they see all that count.
_NO_LINE = (0.0, 0.0)
_NO_EXACT_LINE = (0.0, 0.0, 0.0, 0.0)

_MARGIN = 2.0**-40
"""A share of the radius by which a lower limit on tau is lowered, to allow for rounding."""

_SUM_NOISE = 2.0**-45
"""By how much rounding may leave a solved sum off the radius, as a share of its terms' magnitudes."""


@inline
def _tau_from(terms: NDArray, count: int) -> float:
    """The sum of the first `count` terms, or NaN if there are none or it overflows."""
    tau = 0.0
    for k in range(count - 1, -1, -1):  # the smallest first
        tau += terms[k]
    return tau if count > 0 and abs(tau) < np.inf else np.nan


@inline
def _all_finite(v: NDArray) -> bool:
    finite = ln.ALL_LANES
    for at in range(0, v.size, WIDTH):
        finite &= ln.absolute(ln.load(v, at, 0.0)) < np.inf
    return finite == ln.ALL_LANES


# Simplices and balls


@inline
def _copy_candidates(
    d: NDArray, magnitudes: bool, at_most: bool, radius: float, x: NDArray
) -> tuple[int, float]:
    """Copy to x what is within the radius of the largest value, as no entry can take more than that.

    Returns their number, or -1 for a bad entry, and that lower limit on tau.
    """
    good = _ALL_NATIVE_LANES
    top = ln.load_native(d, d.size, -np.inf)  # all padding: lanes of -inf in d's type
    for at in range(0, d.size, ln.NATIVE_WIDTH):
        values = ln.magnitude(ln.load_native(d, at, 0.0 if magnitudes else -np.inf), magnitudes)
        good &= values < np.inf
        top = ln.maximum(values, top)
    low = safe_low(ln.largest(ln.widen(top)) - radius * (1 + _MARGIN), at_most, radius)
    if good != _ALL_NATIVE_LANES:
        return -1, low
    return keep_from(d, magnitudes, max(low, -LARGEST), x), low  # never -inf, which is no candidate


@inline
def _find_weighted_terms(
    d: NDArray, w: NDArray | None, magnitudes: bool, at_most: bool, radius: float, x: NDArray, terms: NDArray
) -> int:
    """`_find_terms` with weights: check the entries while copying them to x, and run Newton's method on all."""
    has_zero_weight = False
    good = ln.ALL_LANES
    start = ln.spread(-np.inf)
    top = ln.spread(-np.inf)
    for at in range(0, d.size, WIDTH):
        values = ln.magnitude(ln.load(d, at, 0.0 if magnitudes else -np.inf), magnitudes)
        weights = ln.load(w, at, 1.0)
        good &= valid(values, weights)
        ln.store(x, at, values)
        has_zero_weight |= (weights == 0.0) != 0
        counted = weights > 0.0
        top = ln.maximum(ln.where(counted, values, -np.inf), top)
        # The threshold at which an entry alone takes the whole radius is a lower limit on tau.
        alone = (values - radius / weights) / weights
        start = ln.maximum(ln.where(counted, alone, -np.inf), start)
    if good != ln.ALL_LANES:
        return 0
    if ln.largest(top) == -np.inf:  # no entry can take a share, so tau is 0 if there is nothing to share
        terms[0] = 0.0
        return int(at_most or (radius == 0.0 and has_zero_weight))
    limits = (0.0 if at_most else -np.inf, np.inf)
    return newton.solve(x, w, None, None, radius, ln.largest(start), limits, _NO_LINE, ROUNDING, terms)


@inline
def _find_terms(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    scratch: NDArray,
    terms: NDArray,
) -> int:
    """Write the terms of the threshold and return their number, or at most 0 if that fails."""
    if w is not None:
        return _find_weighted_terms(d, w, magnitudes, at_most, radius, scratch[: d.size], terms)
    if radius > exact.LARGEST_RADIUS:
        return 0
    size, low = _copy_candidates(d, magnitudes, at_most, radius, scratch)
    if size <= 0:  # a bad entry; or no candidate, and then tau is 0 if the sum need not reach the radius
        terms[0] = 0.0
        return int(at_most and size == 0)
    return solve_exactly(scratch[:size], radius, at_most, low, _NO_EXACT_LINE, terms)


@jit
def project_vector(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    scratch: NDArray,
    out: NDArray,
) -> float:
    """Make `out`, unless it is empty, ``max(d - tau * w, 0)``, or shrink the magnitudes so. Returns tau, or NaN."""
    terms = ln.small_floats()[:MOST_TERMS]
    count = _find_terms(d, w, magnitudes, at_most, radius, scratch, terms)
    if count > 0 and out.size:
        rebuild_inline(d, w, None, None, magnitudes, terms[:count], out)
        # Without weights no entry is over the radius.
        may_overflow = w is not None or radius > LARGEST_SAFE_RADIUS
        if may_overflow and not _all_finite(out):
            return np.nan
    return _tau_from(terms, count)


@jit
def shrink_rows(
    d: NDArray,
    w: NDArray | None,
    starts: NDArray,
    longest: int,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """`project_vector` for each vector whose tau is still NaN."""
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        if math.isnan(taus[row]) and 0 < stop - start <= longest:
            weights = row_of(w, start, stop, d.size)
            v = row_of(out, start, stop, d.size)
            radius = radius_of(radii, row)
            taus[row] = project_vector(d[start:stop], weights, magnitudes, at_most, radius, scratch, v)
        if math.isnan(taus[row]) and start < stop:
            unsolved += 1
    return unsolved


# Sets with bounds


@jit
def sum_range(w: NDArray | None, lower: NDArray, upper: NDArray) -> tuple[bool, float, float, float, float]:
    """The range of the weighted sum within the bounds.

    Returns whether the weights and bounds are valid, the least sum and its size, and the greatest sum and its size.
    A sum's size is the sum of its terms' magnitudes.
    """
    good = ln.ALL_LANES
    for at in range(0, lower.size, WIDTH):
        lowest = ln.load(lower, at, 0.0)
        highest = ln.load(upper, at, 0.0)
        good &= valid(lowest, ln.load(w, at, 1.0)) & (lowest <= highest) & (highest > -np.inf)
    least, _, least_size = newton.evaluate(lower, w, lower, upper, 0.0)
    most, _, most_size = newton.evaluate(upper, w, lower, upper, 0.0)
    return good == ln.ALL_LANES, least, least_size, most, most_size


@jit
def can_reach(
    radius: float, least: float, least_size: float, most: float, most_size: float, slack: float
) -> bool:
    """Whether a sum can reach the radius, given `sum_range` and a relative allowance for rounding."""
    return least - slack * least_size <= radius <= most + slack * most_size


@inline
def _copy_and_guess(d: NDArray, w: NDArray | None, radius: float, x: NDArray) -> float:
    """Copy d to x, and return what tau would be if no entry met a bound."""
    moment = mass = ln.spread(0.0)
    for at in range(0, x.size, WIDTH):
        values = ln.load(d, at, 0.0)
        ln.store(x, at, values)
        if w is not None:
            weights = ln.load(w, at, 0.0)
            values = weights * values
            mass += weights * weights
        moment += values
    total_mass = x.size if w is None else ln.total(mass)
    return (ln.total(moment) - radius) / total_mass


@inline
def _clip_vector(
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
    """Project one vector of `clip_rows`, and return tau or NaN. x is scratch of d's length."""
    good, least, least_size, most, most_size = sum_range(w, lower, upper)
    if above_lower:
        radius += least
    if at_most:  # the sum need not reach the radius
        most = np.inf
    if not (good and _all_finite(d) and abs(radius) < np.inf):
        return np.nan
    if not can_reach(radius, least, least_size, most, most_size, slack):
        return np.nan

    guess = _copy_and_guess(d, w, radius, x)
    start = guess if abs(guess) < np.inf and not at_most else 0.0  # at 0 the sum may not bind
    terms = ln.small_floats()[:MOST_TERMS]
    limits = (0.0 if at_most else -np.inf, np.inf)
    count = newton.solve(x, w, lower, upper, radius, start, limits, _NO_LINE, ROUNDING, terms)
    tau = _tau_from(terms, count)

    # The solver has taken all terms but the last off x, so this is the result's sum.
    value, _, size = newton.evaluate(x, w, lower, upper, terms[max(count - 1, 0)])
    may_fall_short = at_most and tau == 0
    miss = value - radius if may_fall_short else abs(value - radius)
    if not miss <= (slack + _SUM_NOISE) * size + TINY:  # tau is past the largest float
        return np.nan
    rebuild_inline(d, w, lower, upper, magnitudes=False, terms=terms[: max(count, 0)], out=out)
    return tau if _all_finite(out) else np.nan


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

    With `above_lower`, the radius counts from the sum of the lower bounds. `slack` is as for `can_reach`.
    """
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        taus[row] = np.nan
        if 0 < stop - start <= longest:
            taus[row] = _clip_vector(
                d[start:stop],
                row_of(w, start, stop, d.size),
                row_of(lower, start, stop, d.size),
                row_of(upper, start, stop, d.size),
                at_most,
                above_lower,
                radius_of(radii, row),
                slack,
                scratch[: stop - start],
                row_of(out, start, stop, d.size),
            )
        if math.isnan(taus[row]) and start < stop:
            unsolved += 1
    return unsolved


# The parity polytope


@inline
def _reflect_vector(d: NDArray, base: float, scratch: NDArray, out: NDArray) -> float:
    """Project one vector of `reflect_rows`, and return tau or NaN. `scratch` has twice d's length or more."""
    survey = reflect.survey(d, base)
    if not survey.valid or survey.place < 0:  # a bad entry, or nothing but padding
        return np.nan
    must_flip, too_near, offset = reflect.odd_vertex(survey.ones, survey.depths, survey.deepest)
    if not too_near:
        reflect.clip(d, base, out)
        return 0.0

    # Project the depths from the odd vertex onto the unit simplex.
    depths = scratch[: d.size]
    x = scratch[d.size : 2 * d.size]
    terms = ln.small_floats()[:MOST_TERMS]
    flip = survey.place if must_flip else -1
    reflect.reflect(d, base, flip, offset, depths)
    magnitudes = at_most = np.bool_(False)  # numba would compile anew for a literal
    size, low = _copy_candidates(depths, magnitudes, at_most, 1.0, x)  # type: ignore[arg-type]
    count = newton.solve(x[:size], None, None, None, 1.0, low, (-np.inf, np.inf), _NO_LINE, ROUNDING, terms)
    if count > 0:
        reflect.reflect_back(d, base, flip, offset, terms[:count], out)
    return offset + _tau_from(terms, count)


@jit
def reflect_rows(
    d: NDArray, starts: NDArray, longest: int, base: float, scratch: NDArray, taus: NDArray, out: NDArray
) -> int:
    """Clip each vector to the cube, and push it out to a total depth of 1 from the nearest odd vertex."""
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        taus[row] = np.nan
        if 0 < stop - start <= longest:
            taus[row] = _reflect_vector(d[start:stop], base, scratch, row_of(out, start, stop, d.size))
        if math.isnan(taus[row]) and start < stop:
            unsolved += 1
    return unsolved
