"""Whole projections of short vectors, and of the rows of a matrix, with no return to Python.

A kernel stops at the first row that it cannot project and returns that row's number, or -1 when all went
well; the caller finds out why. A matrix of weights or bounds may have a single row, which then serves every
row of d. So may `out`, when only the thresholds are wanted.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import newton, reflect
from mpiproj.kernels.compiler import inline, jit, jit_allocating
from mpiproj.kernels.lanes import BLOCK, WIDTH
from mpiproj.kernels.limits import LARGEST, TINY, valid
from mpiproj.kernels.newton import MOST_TERMS
from mpiproj.kernels.rebuild import rebuild_inline
from mpiproj.kernels.row_lanes import SAFE_RADII

_ALL = np.uint64(0xFF)


def _row(matrix: NDArray | None, row: int) -> Any:
    """A row of a matrix, or its only row, or None. An overload, as numba would make the result optional."""


@overload(_row, jit_options={"_nrt": True, "forceinline": True}, strict=False)
def _typed_row(matrix: Any, row: Any) -> Any:
    if isinstance(matrix, types.NoneType):
        return lambda matrix, row: None
    return lambda matrix, row: matrix[row if matrix.shape[0] > 1 else 0]


@inline
def _tau(terms: NDArray, count: int) -> float:
    """The sum of the terms, or NaN if there are none or it overflows."""
    tau = 0.0
    for k in range(count - 1, -1, -1):
        tau += terms[k]
    return tau if count and abs(tau) < np.inf else np.nan


@inline
def _finite(v: NDArray) -> bool:
    good = _ALL
    for at in range(0, v.size, WIDTH):
        good &= ln.magnitude(ln.load(v, at, 0.0), True) < np.inf
    return good == _ALL


@jit
def find_terms(
    d: NDArray, w: NDArray | None, magnitudes: bool, at_most: bool, radius: float, x: NDArray, terms: NDArray
) -> int:
    """Write the terms of the threshold and return their number, or 0 for bad input. x is scratch, as long as d.

    No entry can exceed the radius alone, which bounds the threshold from below. Without weights only the
    entries from that bound on are used, so leaving out others beforehand does not change a bit.
    """
    pad, has_zero_weight = 0.0 if magnitudes else -np.inf, False
    good, bounds, top = _ALL, ln.spread(-np.inf), ln.spread(-np.inf)
    for at in range(0, d.size, WIDTH):
        ln.prefetch(d, at)
        values, weights = ln.magnitude(ln.load(d, at, pad), magnitudes), ln.load(w, at, 1.0)
        good &= valid(values, weights)
        if w is None:
            top = ln.maximum(values, top)
        else:
            ln.store(x, at, values)
            has_zero_weight |= (weights == 0.0) != 0
            top = ln.maximum(ln.where(weights > 0.0, values, -np.inf), top)
            bounds = ln.maximum(
                ln.where(weights > 0.0, (values - radius / weights) / weights, -np.inf), bounds
            )
    peak = ln.largest(top)
    if good != _ALL or not 0.0 <= radius < np.inf:
        return 0
    if peak == -np.inf:
        terms[0] = 0.0
        return int(at_most or (radius == 0.0 and has_zero_weight))
    start, size = ln.largest(bounds), d.size
    if w is None:
        start, size = peak - radius, 0
        least = max(start, 5e-324 if at_most else -LARGEST)
        for at in range(0, d.size, BLOCK):
            bits = (ln.magnitude(ln.load_block(d, at, pad), magnitudes) >= least) & ln.present(d, at)
            while bits:
                lane, bits = ln.pop_bit(bits)
                x[size] = abs(d[at + lane]) if magnitudes else d[at + lane]
                size += 1
    return newton.solve(x[:size], w, None, None, radius, start, at_most, 0.0, 0.0, terms)


@jit_allocating
def project_vector(
    d: NDArray, w: NDArray | None, magnitudes: bool, at_most: bool, radius: float, out: NDArray
) -> float:
    """Project one vector into `out`, if that is not empty. Returns tau, or NaN for bad input."""
    if w is not None and w.size != d.size:
        return np.nan
    scratch = np.empty(d.size + MOST_TERMS)
    terms = scratch[d.size :]
    count = find_terms(d, w, magnitudes, at_most, radius, scratch[: d.size], terms)
    if out.size:
        rebuild_inline(d, w, None, None, magnitudes, terms[:count], out)
    return _tau(terms, count) if w is None or _finite(out) else np.nan


@jit
def shrink_rows(
    d: NDArray,
    w: NDArray | None,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """Make each row ``max(d - tau * w, 0)``, or shrink its magnitudes so, with the weighted sum at its radius."""
    x, terms = scratch[: d.shape[1]], scratch[d.shape[1] :]
    for row in range(d.shape[0]):
        weights = _row(w, row)
        count = find_terms(d[row], weights, magnitudes, at_most, radii[row], x, terms)
        taus[row] = _tau(terms, count)
        if taus[row] != taus[row]:
            return row
        v = out[row if out.shape[0] > 1 else 0]
        rebuild_inline(d[row], weights, None, None, magnitudes, terms[:count], v)
        if (w is not None or radii[row] > SAFE_RADII[1]) and not _finite(v):
            return row
    return -1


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


@jit
def clip_rows(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray,
    upper: NDArray,
    at_most: bool,
    radii: NDArray,
    slack: float,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """Make each row ``clip(d - tau * w, lower, upper)``, with the weighted sum at its radius."""
    x, terms = scratch[: d.shape[1]], scratch[d.shape[1] :]
    for row in range(d.shape[0]):
        weights, floor, ceiling = _row(w, row), _row(lower, row), _row(upper, row)
        good, least, least_size, most, most_size = sum_range(weights, floor, ceiling)
        most = np.inf if at_most else most
        if not (good and _finite(d[row]) and within(radii[row], least, least_size, most, most_size, slack)):
            return row
        moment = mass = ln.spread(0.0)
        for at in range(0, x.size, WIDTH):
            values = ln.load(d[row], at, 0.0)
            ln.store(x, at, values)
            if w is not None:
                lanes = ln.load(weights, at, 0.0)
                values, mass = lanes * values, mass + lanes * lanes
            moment += values
        start = (ln.total(moment) - radii[row]) / (x.size if w is None else ln.total(mass))
        start = start if abs(start) < np.inf and not at_most else 0.0  # at 0 the sum may not bind
        count = newton.solve(x, weights, floor, ceiling, radii[row], start, at_most, 0.0, 0.0, terms)
        taus[row] = _tau(terms, count)
        value, _, size = newton.evaluate(x, weights, floor, ceiling, terms[max(count - 1, 0)])
        miss = value - radii[row] if at_most and taus[row] == 0 else abs(value - radii[row])
        if not miss <= (slack + 2.0**-45) * size + TINY:  # tau is past the largest float
            return row
        v = out[row if out.shape[0] > 1 else 0]
        rebuild_inline(d[row], weights, floor, ceiling, False, terms[:count], v)
        if taus[row] != taus[row] or not _finite(v):
            return row
    return -1


@jit
def reflect_rows(d: NDArray, base: float, scratch: NDArray, taus: NDArray, out: NDArray) -> int:
    """Clip each row to the cube, and push it out to a total depth of 1 from the nearest odd vertex."""
    length = d.shape[1]
    depths, x, terms = scratch[:length], scratch[length : 2 * length], scratch[2 * length :]
    for row in range(d.shape[0]):
        good, ones, total, deepest, place = reflect.survey(d[row], base)
        if not good or place < 0:
            return row
        flip, cut, offset = reflect.odd_vertex(ones, total, deepest)
        v = out[row if out.shape[0] > 1 else 0]
        taus[row] = 0.0
        if cut:
            place = place if flip else -1
            reflect.reflect(d[row], base, place, offset, depths)
            count = find_terms(depths, None, np.bool_(False), np.bool_(False), 1.0, x, terms)  # type: ignore[arg-type]
            taus[row] = offset + _tau(terms, count)
            reflect.reflect_back(d[row], base, place, offset, terms[:count], v)
        else:
            reflect.clip(d[row], base, v)
    return -1


@jit
def largest_finite(values: NDArray) -> float:
    """The largest magnitude that is not infinite."""
    top = ln.spread(0.0)
    for at in range(0, values.size, BLOCK):
        sizes = ln.magnitude(ln.load_block(values, at, 0.0), True)
        top = ln.max_into(top, ln.where(sizes < np.inf, sizes, 0.0))
    return ln.largest(top)
