"""Drawing a sample: short runs of neighbours, one at a random place in each of many equal cells."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import wrapping
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST

RUN = 4
"""Neighbours in memory come in one cache line, so they cost no more than one entry."""

SMALLEST, LARGEST = 256, 1 << 16
"""Under this size a bracket holds most of d; over that, the sample leaves the cache."""


@inline
def next_random(state: int, size: int) -> tuple[int, int]:
    """The next state of a linear congruential generator, and a position under `size`."""
    state = wrapping(state, 6364136223846793005, 1442695040888963407)
    return state, np.int64(((state >> 11) & (2**52 - 1)) * 2.0**-52 * size)  # type: ignore[return-value]


def size_for(length: int) -> int:
    """About ``length**(2/3) / 2``, which balances the sample's cost against that of the candidates."""
    size = SMALLEST
    while 8 * size**3 < length**2:  # in whole numbers, so that all ranks agree
        size += size >> 2
    return size


@jit
def choose_places(length: int, runs: int, run: int, span: int, places: NDArray) -> None:
    """Write ascending positions. A run is spread evenly over one piece of `span` entries; `runs` pieces must fit."""
    cell, state = length // span / runs, length
    for number in range(runs):
        first = int(number * cell)
        state, offset = next_random(state, int(cell))
        first = min(first + offset, length // span - 1) * span
        for k in range(run):
            places[number * run + k] = first + (k if span == run else k * span // run)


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
    """Write the entries at some places, each with its weight and bounds after it.

    An entry that is bad, or cannot count, becomes one that adds nothing.
    """
    width = 1 + (w is not None) + 2 * (upper is not None)
    for k in range(places.size):
        at, to = np.uint64(places[k]), k * width
        value = abs(d[at]) if magnitudes else d[at]
        usable = abs(value) < np.inf
        if w is not None:
            usable &= LIGHTEST <= w[at] <= HEAVIEST
            out[to + 1] = w[at] if usable else 1.0
        if lower is not None and upper is not None:
            usable &= lower[at] <= upper[at] and lower[at] < np.inf and upper[at] > -np.inf
            out[to + width - 2], out[to + width - 1] = (lower[at], upper[at]) if usable else (0.0, 0.0)
        out[np.uint64(to)] = value if usable else -np.inf if upper is None else 0.0
