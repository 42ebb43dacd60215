"""Whole projections of short vectors, one or many, with no return to Python.

There is a function for one vector and a kernel for many: `shrink_rows` for plain simplices and balls, `clip_rows` for
every set with parameters, and `reflect_rows` for the parity polytope. They take a vector at a time, and only those
whose tau is still NaN, as `row_lanes` may have been there before.

Many vectors come as segments. A kernel gives a tau of NaN to a vector that is empty, longer than `longest`, or that it
cannot project. It returns the number of the last two kinds, and the caller finds out why. `out` may be shorter than
d, as a parameter may, when only the thresholds are wanted.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import entry_lanes as en
from mpiproj.kernels import exact, newton, rebuild, reflect
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.answering import keep_from, safe_low, solve_exactly
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.entry_lanes import Parameters
from mpiproj.kernels.indexing import radius_of, row_of, span
from mpiproj.kernels.lanes import WIDE, WIDTH
from mpiproj.kernels.limits import LARGEST, LARGEST_SAFE_RADIUS, TINY, compiled_bounds_slack
from mpiproj.kernels.linking import linked, read_only
from mpiproj.kernels.newton import MOST_TERMS, ROUNDING

_stage = linked(en.stage)
_weighted_sum = linked(en.weighted_sum)
_are_within_bounds = linked(en.are_within_bounds)
_rebuild_clipped = linked(rebuild.rebuild_clipped)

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


# Plain simplices and balls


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
def _find_terms(
    d: NDArray, magnitudes: bool, at_most: bool, radius: float, scratch: NDArray, terms: NDArray
) -> int:
    """Write the terms of the threshold and return their number, or at most 0 if that fails."""
    if radius > exact.LARGEST_RADIUS:
        return 0
    size, low = _copy_candidates(d, magnitudes, at_most, radius, scratch)
    if size <= 0:  # a bad entry; or no candidate, and then tau is 0 if the sum need not reach the radius
        terms[0] = 0.0
        return int(at_most and size == 0)
    return solve_exactly(scratch[:size], radius, at_most, low, _NO_EXACT_LINE, terms)


@jit
def project_vector(
    d: NDArray, magnitudes: bool, at_most: bool, radius: float, scratch: NDArray, out: NDArray
) -> float:
    """Make `out`, unless it is empty, ``max(d - tau, 0)``, or shrink the magnitudes so. Returns tau, or NaN."""
    terms = ln.small_floats()[:MOST_TERMS]
    count = _find_terms(d, magnitudes, at_most, radius, scratch, terms)
    if count > 0 and out.size:
        rebuild.rebuild_inline(d, magnitudes, terms[:count], out)
        if radius > LARGEST_SAFE_RADIUS and not _all_finite(out):
            return np.nan
    return _tau_from(terms, count)


@jit
def shrink_rows(
    d: NDArray,
    starts: NDArray,
    longest: int,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """`project_vector` for each vector."""
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        if math.isnan(taus[row]) and 0 < stop - start <= longest:
            v = row_of(out, start, stop, d.size)
            taus[row] = project_vector(d[start:stop], magnitudes, at_most, radius_of(radii, row), scratch, v)
        if math.isnan(taus[row]) and start < stop:
            unsolved += 1
    return unsolved


# Sets with weights, bounds, a centre or a metric, and a vector's own sum


class _Survey(NamedTuple):
    """Of the entries that can take a share. The sums are rough."""

    moment: float
    """``sum(w * x)``."""
    mass: float
    """``sum(w * w)``."""
    leader_alone: float
    """The threshold at which an entry with one of the largest ratios would take the whole radius."""


@inline
def _survey(x: NDArray, w: NDArray, radius: float) -> _Survey:
    moment = mass = ln.spread_wide(0.0)
    leader = ln.spread_wide(-np.inf)
    leader_weight = ln.spread_wide(1.0)
    for at in range(0, x.size, WIDE):
        values = ln.load_wide(x, at, -np.inf)
        weights = ln.load_wide(w, at, 1.0)
        takes_a_share = (values > -np.inf) & (weights > 0.0)
        moment = ln.where(takes_a_share, ln.fma(weights, values, moment), moment)
        mass = ln.where(takes_a_share, ln.fma(weights, weights, mass), mass)
        leads = takes_a_share & (values * leader_weight > leader * weights)  # the ratios, with no division
        leader = ln.where(leads, values, leader)
        leader_weight = ln.where(leads, weights, leader_weight)
    alone = (leader - radius / leader_weight) / leader_weight
    return _Survey(ln.total(moment), ln.total(mass), ln.largest(alone))


@inline
def _terms_without_bounds(
    x: NDArray, w: NDArray, survey: _Survey, at_most: bool, radius: float, terms: NDArray
) -> int:
    """As `_find_terms`, for standard entries."""
    if not survey.mass:  # no entry can take a share, so tau is 0 if there is nothing to share
        has_zero_weight = False
        for k in range(w.size):
            has_zero_weight |= w[k] == 0
        terms[0] = 0.0
        return int(at_most or (radius == 0 and has_zero_weight))
    # tau is at least what it would be if all entries were active, or only one. Newton's method does best from below.
    start = max((survey.moment - radius) / survey.mass, survey.leader_alone)
    if not abs(start) < np.inf or (at_most and survey.moment <= radius * (1 + _MARGIN)):
        start = 0.0
    limits = (0.0 if at_most else -np.inf, np.inf)
    return newton.solve(x, w, None, None, radius, start, limits, _NO_LINE, ROUNDING, terms)


@inline
def _terms_with_bounds(
    x: NDArray,
    w: NDArray,
    lower: NDArray,
    upper: NDArray,
    survey: _Survey,
    at_most: bool,
    radius: float,
    slack: float,
    terms: NDArray,
) -> int:
    """Likewise. The bounds may fall short of the radius by the share `slack` of their size."""
    start = (survey.moment - radius) / survey.mass  # as if no entry met a bound
    if not abs(start) < np.inf or at_most:  # at 0 the sum may not bind
        start = 0.0
    limits = (0.0 if at_most else -np.inf, np.inf)
    count = newton.solve(x, w, lower, upper, radius, start, limits, _NO_LINE, ROUNDING, terms)

    # The solver has taken all terms but the last off x, so this is the result's sum. It misses the radius if the set
    # is empty, or if tau is past the largest float.
    value, slope, size = newton.evaluate(x, w, lower, upper, terms[max(count - 1, 0)])
    may_fall_short = at_most and _tau_from(terms, count) == 0
    miss = value - radius if may_fall_short else abs(value - radius)
    allowed = slack + _SUM_NOISE if slope else slack
    return count if miss <= allowed * size + TINY else 0


@inline
def _find_clipped_terms(
    d: NDArray,
    parameters: Parameters,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    scratch: NDArray,
    terms: NDArray,
) -> int:
    """As `_find_terms`. `scratch` has room for four copies of d, and a little more."""
    stride = (d.size & -WIDE) + 2 * WIDE  # keeps the copies aligned, and spreads them over the cache's sets
    x = ln.window(scratch, 0, d.size)
    w = ln.window(scratch, stride, d.size)
    lower = ln.window(scratch, 2 * stride, d.size)
    upper = ln.window(scratch, 3 * stride, d.size)
    staged = _stage(d, parameters, magnitudes, x, w, lower, upper)
    if parameters[en.CENTER].size:  # the radius counts from the mirrored centre
        radius += _weighted_sum(read_only(lower), read_only(w))[0]
    if not (staged.all_valid and abs(radius) < np.inf):
        return 0
    survey = _survey(x, w, radius)
    if en.is_bounded(parameters):
        slack = compiled_bounds_slack(d.itemsize)
        return _terms_with_bounds(x, w, lower, upper, survey, at_most, radius, slack, terms)
    return _terms_without_bounds(x, w, survey, at_most, radius, terms) if radius >= 0 else 0


@jit
def clip_frozen_vector(
    d: NDArray,
    parameters: Parameters,
    magnitudes: bool,
    at_most: bool,
    own_radius: bool,
    radius: float,
    scratch: NDArray,
    out: NDArray,
) -> float:
    """`clip_vector` for a d that is read-only."""
    terms = ln.small_floats()[:MOST_TERMS]
    if own_radius and _are_within_bounds(d, parameters):
        terms[0] = 0.0
        count = 1
    else:
        if own_radius:
            radius, _ = _weighted_sum(d, parameters[en.WEIGHTS])
        count = _find_clipped_terms(d, parameters, magnitudes, at_most, radius, scratch, terms)
    inward = own_radius or parameters[en.METRIC].size > 0
    if count > 0 and _rebuild_clipped(d, parameters, magnitudes, inward, terms[:count], out):
        return _tau_from(terms, count)
    return np.nan


_clip_frozen_vector = linked(clip_frozen_vector)


@jit
def clip_vector(
    d: NDArray,
    parameters: Parameters,
    magnitudes: bool,
    at_most: bool,
    own_radius: bool,
    radius: float,
    scratch: NDArray,
    out: NDArray,
) -> float:
    """Make `out` ``clip(d - tau * w / metric, lower, upper)``, or move d so towards a centre. Returns tau, or NaN."""
    return _clip_frozen_vector(
        read_only(d), parameters, magnitudes, at_most, own_radius, radius, scratch, out
    )


@jit
def clip_rows(
    d: NDArray,
    parameters: Parameters,
    starts: NDArray,
    longest: int,
    magnitudes: bool,
    at_most: bool,
    own_radius: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """`clip_vector` for each vector."""
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        if math.isnan(taus[row]) and 0 < stop - start <= longest:
            vector = read_only(d[start:stop])
            own = en.part_of(parameters, start, stop, d.size)
            radius = radius_of(radii, row)
            v = row_of(out, start, stop, d.size)
            taus[row] = _clip_frozen_vector(vector, own, magnitudes, at_most, own_radius, radius, scratch, v)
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
        if math.isnan(taus[row]) and 0 < stop - start <= longest:
            taus[row] = _reflect_vector(d[start:stop], base, scratch, row_of(out, start, stop, d.size))
        if math.isnan(taus[row]) and start < stop:
            unsolved += 1
    return unsolved
