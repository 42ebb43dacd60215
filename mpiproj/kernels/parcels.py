"""What travels to rank 0 in a search, and rank 0's loops over the ranks.

A *packet* has a rank's totals, and after them its candidates if they fit; or before a pass, in the same place, a
sample if that fits. A *parcel* has the entries that rank 0 has requested, and then one more float, its *seal*: 0, or
NaN from a rank that has failed. In both, each entry has its weight and bounds after it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import inline, jit

BROKEN = -1

_GOLDEN = (math.sqrt(5) - 1) / 2


def runs_owed(state: Any, packet: Any, rank: int) -> int:
    """The runs of entries that a rank owes after a request. Each rank works this out as rank 0 does, in Python."""
    offered = held = packet[st.ENTRIES]
    if state[st.STEP] == st.SEND_CANDIDATES:
        offered = packet[
            st.CANDIDATES
        ]  # a rank that has thinned them still gets the share of all that it found
        held = packet[st.STORED]
    # With very many ranks, a share is under one run. Steps of the golden ratio then spread those that round up evenly.
    phase = 0.5 + rank * _GOLDEN
    phase -= math.floor(phase)
    return min(math.floor(offered * state[st.SHARE] + phase), math.floor(held / state[st.SPAN]))


_compiled_runs_owed = inline(runs_owed)


@jit
def write_lengths(state: NDArray, packets: NDArray, floats_a_run: int, lengths: NDArray) -> int:
    """Write the floats in each rank's parcel, and return their sum."""
    total = 0
    for rank in range(lengths.size):
        lengths[rank] = _compiled_runs_owed(state, packets[rank], rank) * floats_a_run + 1
        total += lengths[rank]
    return total


@jit
def count_entries(packets: NDArray) -> tuple[float, float]:
    """The entries of all ranks' blocks, and of the longest."""
    total = 0.0
    longest = 0.0
    for rank in range(packets.shape[0]):
        total += packets[rank, st.ENTRIES]
        longest = max(longest, packets[rank, st.ENTRIES])
    return total, longest


@jit
def interleave(
    x: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    count: int,
    out: NDArray,
    start: int,
) -> int:
    """Write the first `count` candidates as they travel, from `start` on. Returns where they end."""
    to = np.uint64(start)  # an unsigned index spares numba's test for a negative one
    for k in range(np.uint64(count)):
        to = _append(x, k, out, to)
        to = _append(w, k, out, to)
        to = _append(lower, k, out, to)
        to = _append(upper, k, out, to)
    return np.int64(to)  # type: ignore[return-value]


@inline
def _append(column: NDArray | None, at: Any, out: NDArray, to: Any) -> Any:
    if column is None:
        return to
    out[to] = column[at]
    return to + np.uint64(1)


@jit
def join_packets(packets: NDArray, packet_length: int, width: int, out: NDArray) -> int:
    """Write the candidates in all packets to `out` and return their floats; or -1 if they do not all fit."""
    room = packet_length - st.TOTALS_LENGTH
    floats = 0
    for rank in range(packets.shape[0]):
        length: int = np.int64(packets[rank, st.CANDIDATES]) * width  # type: ignore[assignment]
        if length > room or floats + length > out.size or packets[rank, st.THINNING]:
            return -1
        for k in range(length):
            out[floats + k] = packets[rank, st.TOTALS_LENGTH + k]
        floats += length
    return floats


@jit
def join_samples(state: NDArray, packets: NDArray, floats_a_run: int, out: NDArray) -> int:
    """Write the runs that each rank would owe to `out`, from those in its packet. Returns as `join_packets` does."""
    floats = 0
    for rank in range(packets.shape[0]):
        owed = _compiled_runs_owed(state, packets[rank], rank)
        offered: int = np.int64(packets[rank, st.STORED])  # type: ignore[assignment]
        if owed > offered or floats + owed * floats_a_run > out.size:
            return -1
        for run in range(owed):
            first = st.TOTALS_LENGTH + run * offered // owed * floats_a_run
            for k in range(floats_a_run):
                out[floats + k] = packets[rank, first + k]
            floats += floats_a_run
    return floats


@jit
def join_parcels(inbox: NDArray, lengths: NDArray) -> int:
    """Take out the seals, and return the floats that are left; or `BROKEN`."""
    source = np.uint64(0)
    target = np.uint64(0)
    for length in lengths:
        floats = np.uint64(length - 1)
        if inbox[source + floats] != 0:
            return BROKEN
        if source != target:
            for k in range(floats):
                inbox[target + k] = inbox[source + k]
        source += np.uint64(length)
        target += floats
    return np.int64(target)  # type: ignore[return-value]
