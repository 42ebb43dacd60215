"""What the classic methods share. They take values `r` and masses `m`, which is None when all are 1.

Each looks for the tau with ``sum(m * max(r - tau, 0)) == radius``, in plain floating point. Their loops end
whatever rounding does; an estimate that it has spoiled is put right by the finish.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import BLOCK
from mpiproj.kernels.sample import next_random


@inline
def mass(m: NDArray | None, i: int) -> float:
    """The mass of an entry."""
    return 1.0 if m is None else m[i]


@inline
def move(r: NDArray, m: NDArray | None, i: int, to_r: NDArray, to_m: NDArray | None, j: int) -> None:
    """Copy an entry."""
    to_r[j] = r[i]
    if to_m is not None:
        to_m[j] = mass(m, i)


@inline
def swap(r: NDArray, m: NDArray | None, i: int, j: int) -> None:
    """Exchange two entries."""
    r[i], r[j] = r[j], r[i]
    if m is not None:
        m[i], m[j] = m[j], m[i]


@inline
def _partition(r: NDArray, m: NDArray | None, start: int, stop: int, pivot: float) -> tuple[int, int]:
    """Order a range as less, equal, greater, and return where the equal entries start and stop."""
    less = start
    for i in range(start, stop):
        smaller = r[i] < pivot
        swap(r, m, i, less)
        less += smaller
    equal = less
    for i in range(less, stop):
        if not r[i] > pivot:
            swap(r, m, i, equal)
            equal += 1
    return less, equal


@jit
def select(r: NDArray, m: NDArray | None, start: int, stop: int, k: int, patience: int) -> float:
    """The value that sorting the range would put at position k, in linear time even in the worst case.

    Pivots are medians of three random entries until `patience` of them have left over three quarters of the
    range; from then on each is the median of the medians of five.
    """
    state = 1
    while True:
        size = stop - start
        if patience > 0 or size < 10:
            state, a = next_random(state, size)
            state, b = next_random(state, size)
            state, c = next_random(state, size)
            pivot = max(min(r[start + a], r[start + b]), min(max(r[start + a], r[start + b]), r[start + c]))
        else:
            groups = size // 5
            for group in range(groups):
                first = start + 5 * group
                for i in range(first + 1, first + 5):
                    for j in range(i, first, -1):
                        if r[j] < r[j - 1]:
                            swap(r, m, j, j - 1)
                swap(r, m, start + group, first + 2)
            pivot = select(r, m, start, start + groups, start + groups // 2, patience)
        less, equal = _partition(r, m, start, stop, pivot)
        if less <= k < equal:
            return pivot
        start, stop = (start, less) if k < less else (equal, stop)
        patience -= 4 * (stop - start) > 3 * size


@jit
def pivot_and_partition(r: NDArray, m: NDArray | None, radius: float, median: bool) -> float:
    """Split the undecided entries at a random one, or at their median, and settle one side."""
    start, stop, state = np.int64(0), r.size, 1
    moment = weight = 0.0
    pivot = np.nan
    while start < stop:
        if median:
            pivot = select(r, m, start, stop, (start + stop) // 2, np.int64(4))  # type: ignore[arg-type]
        else:
            state, place = next_random(state, stop - start)  # type: ignore[arg-type]
            pivot = r[start + place]
        less, equal = _partition(r, m, start, stop, pivot)  # type: ignore[arg-type]
        new_moment, new_weight = moment, weight
        for i in range(less, stop):
            new_moment += mass(m, i) * r[i]
            new_weight += mass(m, i)
        if (new_moment - radius) / new_weight < pivot:
            moment, weight, stop = new_moment, new_weight, less
        else:
            start = equal  # type: ignore[assignment]
    return (moment - radius) / weight if weight else pivot


@jit
def michelot_pass(r: NDArray, m: NDArray | None, size: int, radius: float) -> tuple[float, int]:
    """The pivot of the first `size` entries, and the number over it, which are moved to the front."""
    moment = weight = 0.0
    for i in range(size):
        moment += mass(m, i) * r[i]
        weight += mass(m, i)
    pivot, kept = (moment - radius) / weight, 0
    for i in range(size):
        over = r[i] > pivot
        move(r, m, i, r, m, kept)
        kept += over
    return pivot, kept


@jit
def michelot(r: NDArray, m: NDArray | None, radius: float) -> float:
    """Drop what is not over the pivot of all that remains, until nothing drops."""
    size = r.size
    while True:
        pivot, kept = michelot_pass(r, m, size, radius)
        if kept in (0, size):
            return pivot
        size = kept


@jit
def condat_filter(r: NDArray, m: NDArray | None, radius: float, to_r: NDArray, to_m: NDArray | None) -> int:
    """Read r once, write a superset of the active entries to `to_r` and `to_m`, and return its size.

    The waiting list lies before the current set in the same arrays, so setting the set aside costs nothing.
    """
    move(r, m, 0, to_r, to_m, 0)
    waiting, size = 0, 1
    moment, weight = mass(m, 0) * r[0] - radius, mass(m, 0)
    pivot = moment / weight
    for start in range(0, r.size, BLOCK):
        ln.prefetch_block(r, start)
        if not ln.load_block(r, start, pivot) > pivot:
            continue
        for i in range(max(start, 1), min(start + BLOCK, r.size)):
            if r[i] > pivot:
                own = mass(m, i)
                moment, weight = moment + own * r[i], weight + own
                if not moment / weight > r[i] - radius / own:
                    waiting, moment, weight = size, own * r[i] - radius, own
                pivot = moment / weight
                move(r, m, i, to_r, to_m, size)
                size += 1
    kept = 0
    for i in range(size):
        if i >= waiting or to_r[i] > pivot:
            if i < waiting:
                moment, weight = moment + mass(to_m, i) * to_r[i], weight + mass(to_m, i)
                pivot = moment / weight
            move(to_r, to_m, i, to_r, to_m, kept)
            kept += 1
    return kept


@jit
def sweeps(r: NDArray, m: NDArray | None, radius: float, most: int) -> tuple[float, int]:
    """Sweep at most `most` times, raising the pivot at each removal. Returns it and the number left in front."""
    size, pivot = r.size, -np.inf
    for _ in range(most):
        moment, weight, kept = -radius, 0.0, 0
        for i in range(size):  # summed afresh, so that one sweep's drift does not pass to the next
            moment, weight = moment + mass(m, i) * r[i], weight + mass(m, i)
        pivot = moment / weight
        for i in range(size):
            if r[i] <= pivot and (kept or i + 1 < size) and weight > mass(m, i):
                moment, weight = moment - mass(m, i) * r[i], weight - mass(m, i)
                pivot = moment / weight
            else:
                move(r, m, i, r, m, kept)
                kept += 1
        if kept == size:
            break
        size = kept
    return pivot, size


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
