"""The bucket method."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.classic import mass, move
from mpiproj.kernels.compiler import jit

BUCKETS = 256
"""Their table of 8 KB stays in the fastest cache."""


@jit
def bucket(r: NDArray, m: NDArray | None, radius: float, table: NDArray) -> float:
    """Spread the undecided entries over buckets of equal width, and go on in the one that holds tau.

    `table` is scratch, with four floats for each bucket.
    """
    size, moment, weight = r.size, 0.0, 0.0
    low = high = r[0]
    for i in range(size):
        low, high = min(low, r[i]), max(high, r[i])
    while True:
        width = high - low
        if not 0 < width < np.inf:  # all are equal, or their range overflows: a single bucket
            width = np.inf
        for k in range(BUCKETS):
            table[k, 0], table[k, 1], table[k, 2], table[k, 3] = 0.0, 0.0, np.inf, -np.inf
        for i in range(size):
            k = min(BUCKETS - 1, int(BUCKETS * ((high - r[i]) / width))) if width < np.inf else 0
            table[k, 0] += mass(m, i) * r[i]
            table[k, 1] += mass(m, i)
            table[k, 2], table[k, 3] = min(table[k, 2], r[i]), max(table[k, 3], r[i])
        for k in range(BUCKETS):
            own_moment, own_weight, low, high = table[k, 0], table[k, 1], table[k, 2], table[k, 3]
            if own_weight == 0:
                continue
            if weight and (moment - radius) / weight >= high:
                return (moment - radius) / weight
            if width < np.inf and not (moment + own_moment - radius) / (weight + own_weight) < low:
                break
            moment, weight = moment + own_moment, weight + own_weight
        else:
            return (moment - radius) / weight
        kept = 0
        for i in range(size):
            inside = (r[i] >= low) & (r[i] <= high)
            move(r, m, i, r, m, kept)
            kept += inside
        size = kept
