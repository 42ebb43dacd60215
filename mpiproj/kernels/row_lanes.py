"""Very short unweighted vectors, solved side by side: one a lane, so no lane waits for a sum across lanes.

A *group* is up to `GROUP` vectors of about one length. It is held transposed: all first entries, then all second...
"""

import math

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

SMALLEST_SAFE_RADIUS = 1e-290
LARGEST_SAFE_RADIUS = 1e38
"""Between these radii nothing underflows, and nothing overflows even a float32."""

_PADDING = 4
"""Vectors whose lengths round up to the same multiple of this share a queue. Padding changes no bit."""

_QUEUES = LONGEST // _PADDING

_TERMS = 3
"""Each tau is the sum of an origin, a threshold from there, and a last step."""

_new_queues = ln.on_the_stack(_QUEUES * GROUP, types.int64)
_new_queue_sizes = ln.on_the_stack(_QUEUES, types.int64)


@inline
def _is_safe(radius: float) -> bool:
    return SMALLEST_SAFE_RADIUS <= radius <= LARGEST_SAFE_RADIUS


@inline
def _solve_group(x: NDArray, magnitudes: bool, at_most: bool, header: NDArray) -> None:
    """Find the thresholds of the transposed group x, which is overwritten.

    `header` has `_TERMS` rows of `GROUP` floats. The first brings the radii. Each row then gets one term of the taus,
    and the last is NaN for a vector that cannot be projected.
    """
    zero = ln.load_group(None, 0, 0.0)
    running = np.uint64(2**GROUP - 1)
    top = zero if at_most else zero - np.inf
    for at in range(0, x.size, GROUP):
        values = ln.magnitude(ln.load_group(x, at, 0.0), magnitudes)
        running &= values < np.inf
        top = ln.maximum(values, top)
    running &= top > -np.inf

    # Far from 0 the largest entry is taken off first, which is exact for all that can be active.
    radius = ln.load_group(header, 0, 1.0)
    origin = ln.where(ln.absolute(top) > 2.0 * radius, top, 0.0)
    for at in range(0, x.size, GROUP):
        ln.store(x, at, ln.magnitude(ln.load_group(x, at, 0.0), magnitudes) - origin)
    t = (top - origin) - radius  # a lower limit, as no entry can take more than the radius
    if at_most:
        t = ln.maximum(t, zero - origin)

    # Michelot's passes. A lane ends when its count of active entries stops falling. Its last step is kept apart,
    # since adding it to t would round it.
    last_count = zero + np.inf
    last_step = ln.where(running, zero, np.nan)
    while running:
        value = count = zero
        for at in range(0, x.size, GROUP):
            gap = ln.load_group(x, at, 0.0) - t
            value += ln.maximum(gap, 0.0)
            count = ln.where(gap > 0.0, count + 1.0, count)
        if at_most:
            inside = (t + origin == 0.0) & (value <= radius * (1 + ON_THE_SURFACE))
            running &= ~inside
        step = (value - radius) / count
        last_step = ln.where(running & (count >= last_count), step, last_step)
        running &= count < last_count
        t = ln.where(running, t + step, t)
        last_count = count

    ln.store(header, 0, origin)
    ln.store(header, GROUP, t)
    ln.store(header, 2 * GROUP, last_step)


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
    header = scratch[: _TERMS * GROUP]
    x = scratch[_TERMS * GROUP : (_TERMS + LONGEST) * GROUP]
    queues = _new_queues()
    queue_sizes = _new_queue_sizes()
    terms = ln.small_floats()[:_TERMS]
    for queue in range(_QUEUES):
        queue_sizes[queue] = 0

    unsolved = 0
    for turn in range(taus.size + _QUEUES):
        # Find a group. Each vector has a turn to join the queue for its length, which is emptied once it is full.
        # After the last vector, each queue has a turn to be emptied as it is.
        queue = turn - taus.size
        if queue < 0:
            row = turn
            start, stop = span(starts, row)
            if not (0 < stop - start <= LONGEST and _is_safe(radius_of(radii, row))):
                taus[row] = np.nan
                unsolved += start < stop  # an empty vector does not count
                continue
            queue = (stop - start - 1) // _PADDING
            queues[queue * GROUP + queue_sizes[queue]] = row
            queue_sizes[queue] += 1
            if queue_sizes[queue] < GROUP:
                continue
        rows = queues[queue * GROUP : queue * GROUP + queue_sizes[queue]]
        queue_sizes[queue] = 0
        if not rows.size:
            continue

        # Pad with entries that cannot be active. In a full group, all lanes have entries before the last `_PADDING`.
        length = starts[1] if starts.size == 2 else (queue + 1) * _PADDING
        padding_start = queue * _PADDING * GROUP if rows.size == GROUP else 0
        for at in range(padding_start, length * GROUP, GROUP):
            ln.store(x, at, ln.load_group(None, 0, 0.0 if magnitudes else -np.inf))
        ln.store(header, 0, ln.load_group(None, 0, 1.0))  # the radius of unused lanes

        # Transpose the vectors into their lanes.
        for lane in range(rows.size):
            start, stop = span(starts, rows[lane])
            header[lane] = radius_of(radii, rows[lane])
            for j in range(stop - start):  # unsigned indices spare numba's test for negative ones
                x[np.uint64(j * GROUP + lane)] = d[np.uint64(start + j)]

        _solve_group(x[: length * GROUP], magnitudes, at_most, header)

        # Write each vector's tau, and its result unless only the thresholds are wanted.
        for lane in range(rows.size):
            origin = header[lane]
            t = header[GROUP + lane]
            last_step = header[2 * GROUP + lane]
            terms[0] = origin
            terms[1] = t
            terms[2] = last_step
            tau = origin + (t + last_step)
            start, stop = span(starts, rows[lane])
            taus[rows[lane]] = tau
            unsolved += math.isnan(tau)
            if out.size == d.size:
                rebuild_inline(d[start:stop], None, None, None, magnitudes, terms, out[start:stop])
    return unsolved
