"""Drawing a sample: short runs of neighbours, one at a random place in each of many equal cells."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import wrapping
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST

SAMPLE_RUN = 4
"""Neighbours in memory come in one cache line, so they cost no more than one entry."""

SMALLEST_SAMPLE = 256
"""With a smaller sample, a bracket holds most of d."""

LARGEST_SAMPLE = 1 << 16
"""A larger sample leaves the cache."""


@inline
def next_random(state: int, size: int) -> tuple[int, int]:
    """The next state of a linear congruential generator, and a position under `size`."""
    state = wrapping(state, 6364136223846793005, 1442695040888963407)
    fraction = ((state >> 11) & (2**52 - 1)) * 2.0**-52  # the low bits have short periods
    return state, np.int64(fraction * size)  # type: ignore[return-value]


def size_for(length: int) -> int:
    """About ``length**(2/3) / 2``, which balances the sample's cost against that of the candidates."""
    size = SMALLEST_SAMPLE
    while 8 * size**3 < length**2:  # in whole numbers, so that all ranks agree
        size += size // 4
    return size


@jit
def choose_places(length: int, runs: int, run: int, span: int, places: NDArray) -> None:
    """Write the ascending positions of `runs` runs of `run` entries each.

    The vector is cut into pieces of `span` entries, of which there must be `runs` or more, and those are dealt
    into `runs` equal cells. Each run is spread evenly over one random piece of its cell.
    """
    pieces_in_a_cell = length // span / runs
    state = length  # a fixed seed, so that a call can be repeated
    for cell in range(runs):
        first_piece = int(cell * pieces_in_a_cell)
        state, offset = next_random(state, int(pieces_in_a_cell))
        start = min(first_piece + offset, length // span - 1) * span
        for k in range(run):
            step = k if span == run else k * span // run  # the usual case needs no division
            places[cell * run + k] = start + step


@jit
def pack(
    d: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    magnitudes: bool,
    places: NDArray,
    out: NDArray,
) -> None:
    """Write the entries at some places to `out`, each with its weight and bounds after it.

    An entry that is bad, or cannot count, becomes one that adds nothing. Reporting it is left to the filter.
    """
    width = 1
    blank = -np.inf
    if w is not None:
        width += 1
    if upper is not None:
        width += 2
        blank = 0.0

    for k in range(places.size):
        at = np.uint64(places[k])  # an unsigned index spares numba's test for a negative one
        to = k * width
        value = abs(d[at]) if magnitudes else d[at]
        usable = abs(value) < np.inf
        if w is not None:
            usable &= LIGHTEST <= w[at] <= HEAVIEST
            out[to + 1] = w[at] if usable else 1.0
        if lower is not None and upper is not None:
            usable &= lower[at] <= upper[at] and lower[at] < np.inf and upper[at] > -np.inf
            out[to + width - 2] = lower[at] if usable else 0.0
            out[to + width - 1] = upper[at] if usable else 0.0
        out[np.uint64(to)] = value if usable else blank
