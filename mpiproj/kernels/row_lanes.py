"""Very short unweighted vectors, solved side by side: one a lane, so no lane waits for a sum across lanes."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.exact import ON_THE_SURFACE
from mpiproj.kernels.indexing import radius_of, span
from mpiproj.kernels.lanes import GROUP
from mpiproj.kernels.rebuild import rebuild_inline

LONGEST = 128
"""Up to this length a plain sum is accurate enough, and a group of rows stays in the fastest cache."""

SAFE_RADII = (1e-290, 1e38)
"""Between these radii nothing underflows, and nothing overflows even a float32."""

_PADDING = 4
"""Vectors whose lengths round up to the same multiple of this share a group. Padding changes no bit."""

_KINDS = LONGEST // _PADDING

_counters, _queues = (ln.on_the_stack(size, types.int64) for size in (_KINDS, _KINDS * GROUP))


@inline
def _solve_lanes(x: NDArray, magnitudes: bool, at_most: bool, found: NDArray) -> None:
    """x holds a group's first entries, then their second... `found` has the radii, and gets three terms of each tau."""
    zero = ln.load_group(None, 0, 0.0)
    going, top = np.uint64(2**GROUP - 1), zero if at_most else zero - np.inf
    for at in range(0, x.size, GROUP):
        values = ln.magnitude(ln.load_group(x, at, 0.0), magnitudes)
        going &= values < np.inf
        top = ln.maximum(values, top)
    going &= top > -np.inf

    # Far from 0 the largest entry is taken off first, which is exact for all that can be active.
    radius = ln.load_group(found, 0, 1.0)
    origin = ln.where(ln.magnitude(top, True) > 2.0 * radius, top, 0.0)
    for at in range(0, x.size, GROUP):
        ln.store(x, at, ln.magnitude(ln.load_group(x, at, 0.0), magnitudes) - origin)
    t = (top - origin) - radius
    if at_most:
        t = ln.maximum(t, zero - origin)

    # Michelot's passes. A lane ends when its count stops falling, and keeps its last step apart.
    before, rest = zero + np.inf, ln.where(going, zero, np.nan)
    while going:
        value = count = zero
        for at in range(0, x.size, GROUP):
            gap = ln.load_group(x, at, 0.0) - t
            value += ln.maximum(gap, 0.0)
            count = ln.where(gap > 0.0, count + 1.0, count)
        if at_most:
            going &= ~((t + origin == 0.0) & (value <= radius * (1 + ON_THE_SURFACE)))
        step = (value - radius) / count
        rest = ln.where(going & (count >= before), step, rest)
        going &= count < before
        t, before = ln.where(going, t + step, t), count

    ln.store(found, 0, origin)
    ln.store(found, GROUP, t)
    ln.store(found, 2 * GROUP, rest)


@jit
def shrink_rows(
    d: NDArray,
    starts: NDArray,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """As `rows.shrink_rows`, for all vectors of up to `LONGEST` entries whose radius is safe."""
    found, lanes = scratch[: 3 * GROUP], scratch[3 * GROUP : (3 + LONGEST) * GROUP]
    waiting = _queues()
    counts, terms = _counters(), ln.small_floats()[:3]
    for kind in range(_KINDS):
        counts[kind] = 0
    undone = 0
    # A vector waits with others of its kind of length until they fill a group. The last turns empty every kind.
    for turn in range(taus.size + _KINDS):
        kind = turn - taus.size
        if kind < 0:
            start, stop = span(starts, turn)
            if not (0 < stop - start <= LONGEST and SAFE_RADII[0] <= radius_of(radii, turn) <= SAFE_RADII[1]):
                taus[turn], undone = np.nan, undone + (start < stop)
                continue
            kind = (stop - start - 1) // _PADDING
            waiting[kind * GROUP + counts[kind]] = turn
            counts[kind] += 1
            if counts[kind] < GROUP:
                continue
        rows, counts[kind] = waiting[kind * GROUP : kind * GROUP + counts[kind]], 0
        if not rows.size:
            continue

        length = starts[1] if starts.size == 2 else (kind + 1) * _PADDING
        for at in range(kind * _PADDING * GROUP if rows.size == GROUP else 0, length * GROUP, GROUP):
            ln.store(lanes, at, ln.load_group(None, 0, 0.0 if magnitudes else -np.inf))
        ln.store(found, 0, ln.load_group(None, 0, 1.0))
        for lane in range(rows.size):
            (start, stop), found[lane] = span(starts, rows[lane]), radius_of(radii, rows[lane])
            for j in range(stop - start):
                lanes[np.uint64(j * GROUP + lane)] = d[np.uint64(start + j)]
        _solve_lanes(lanes[: length * GROUP], magnitudes, at_most, found)
        for lane in range(rows.size):
            terms[0], terms[1], terms[2] = found[lane], found[GROUP + lane], found[2 * GROUP + lane]
            tau, (start, stop) = terms[0] + (terms[1] + terms[2]), span(starts, rows[lane])
            taus[rows[lane]], undone = tau, undone + (tau != tau)
            if out.size == d.size:
                rebuild_inline(d[start:stop], None, None, None, magnitudes, terms, out[start:stop])
    return undone
