"""Very short unweighted rows, solved side by side: one row a lane, so no lane waits for a sum across lanes."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.exact import ON_THE_SURFACE
from mpiproj.kernels.lanes import GROUP
from mpiproj.kernels.rebuild import rebuild_inline

LONGEST = 128
"""Up to this length a plain sum is accurate enough, and a group of rows stays in the fastest cache."""

SAFE_RADII = (1e-290, 1e38)
"""Between these radii nothing underflows, and nothing overflows even a float32."""

_ALL = np.uint64(2**GROUP - 1)


@jit
def shrink_rows(
    d: NDArray, magnitudes: bool, at_most: bool, radii: NDArray, scratch: NDArray, taus: NDArray, out: NDArray
) -> int:
    """As `rows.shrink_rows`. `scratch` holds ``GROUP * (length + 3)`` floats."""
    rows, length = d.shape
    x, found, terms = scratch[: GROUP * length], scratch[GROUP * length :], ln.small_floats()[:3]
    zero = ln.load_group(None, 0, 0.0)
    for first in range(0, rows, GROUP):
        for lane in range(GROUP):
            source = d[min(first + lane, rows - 1)]
            for j in range(length):
                x[np.uint64(j * GROUP + lane)] = source[j]
        good, top = _ALL, zero if at_most else zero - np.inf
        for at in range(0, x.size, GROUP):
            values = ln.magnitude(ln.load_group(x, at, 0.0), magnitudes)
            good &= values < np.inf
            top = ln.maximum(values, top)
        good &= top > -np.inf
        if good != _ALL:
            return first + ln.pop_bit(~good)[0]

        # Far from 0 the largest entry is taken off first, which is exact for all that can be active.
        radius = ln.load_group(radii, first, 1.0) if radii.size > 1 else zero + radii[0]
        origin = ln.where(ln.magnitude(top, True) > 2.0 * radius, top, 0.0)
        for at in range(0, x.size, GROUP):
            ln.store(x, at, ln.magnitude(ln.load_group(x, at, 0.0), magnitudes) - origin)
        t = (top - origin) - radius
        if at_most:
            t = ln.maximum(t, zero - origin)

        # Michelot's passes. A lane ends when its count stops falling, and keeps its last step apart.
        going, before, rest = _ALL, zero + np.inf, zero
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
        ln.store(taus, first, origin + (t + rest))
        if out.shape[0] == rows:
            for lane in range(min(GROUP, rows - first)):
                terms[0], terms[1], terms[2] = found[lane], found[GROUP + lane], found[2 * GROUP + lane]
                rebuild_inline(d[first + lane], None, None, None, magnitudes, terms, out[first + lane])
    return -1
