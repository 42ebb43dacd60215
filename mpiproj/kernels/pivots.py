"""Pivot and partition, and Michelot's method. All reorder and overwrite `r` and `m`."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.classic import mass, move, swap
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.sample import next_random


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
