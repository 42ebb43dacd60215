"""The non-zeros of a result, and their indices."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.lanes import BLOCK
from mpiproj.kernels.rebuild import rebuild_inline, shrink

NO_ROOM = -1

_RUN = 2048
"""Entries whose non-zeros are first all found and then all copied, while they are in the fastest cache."""

_new_queue = ln.on_the_stack(_RUN + ln.QUEUED_AT_ONCE, types.uint32)

_NO_TERMS = np.empty(0)


@jit
def count_nonzeros(v: NDArray) -> int:
    """The number of entries that are neither 0 nor NaN."""
    count = 0
    for at in range(0, v.size, BLOCK):
        count += ln.count_bits((ln.absolute(ln.load_block(v, at, 0.0)) > 0.0) & ln.present(v, at))
    return count


@jit
def rebuild_sparse(
    d: NDArray, magnitudes: bool, terms: NDArray, first: int, indices: NDArray, values: NDArray
) -> int:
    """Write the non-zeros that `rebuild` would give, and their indices from `first`. Returns how many, or `NO_ROOM`."""
    queue = _new_queue()
    count = 0
    for start in range(0, d.size, _RUN):
        run = ln.window(d, start, min(_RUN, d.size - start))
        queued = 0
        for at in range(0, run.size, BLOCK):
            ln.prefetch_block(run, at)
            v = ln.absolute(shrink(ln.load_block(run, at, 0.0), magnitudes, terms))
            if d.itemsize == 4:
                v = ln.round_to_float32(v)
            queued = ln.enqueue(queue, queued, at, (v > 0.0) & ln.present(run, at))
        if count + queued > indices.size:
            return NO_ROOM

        run_indices = ln.window(indices, count, queued)
        run_values = ln.window(values, count, queued)
        for k in range(queued):
            run_indices[k] = first + start + queue[k]
            run_values[k] = run[queue[k]]
        rebuild_inline(run_values, magnitudes, terms, run_values)
        count += queued
    return count


def nonzeros(v: NDArray, first: int) -> tuple[NDArray, NDArray]:
    """The indices, counted from `first`, and the values of the entries that are neither 0 nor NaN."""
    if v.dtype.kind == "c":  # lanes hold only real numbers
        places = np.flatnonzero((v != 0) & ~np.isnan(v))
        return places + first, v[places]
    count = count_nonzeros(v)
    indices = np.empty(count, np.int64)
    values = np.empty(count, v.dtype)
    magnitudes = True  # shrinking them by nothing leaves v as it is
    rebuild_sparse(v, magnitudes, _NO_TERMS, first, indices, values)
    return indices, values
