"""Where a block is sampled, and the form in which entries reach rank 0."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block
from mpiproj.arrays.boxes import ceil_div
from mpiproj.kernels import sample as kernels
from mpiproj.solve.variables import standard

LONGEST_UNSAMPLED = 1024
"""A vector of up to this length is not sampled: the first bracket holds it all."""

# From a file the cost is in the number of reads, not their length, and a second pass is dear.
_TIMES_MORE_FROM_FILES = 4
_MOST_FROM_FILES = 1 << 20

# So many reads take a few milliseconds.
_MOST_READS = 4096
_SHORTEST_READ = 16

# Compressed pieces are inflated whole, so the sample takes few, and adds at most this share to a pass.
_MOST_PIECES = 256
_ONE_PIECE_IN = 16

_FEWEST_RUNS = 8
"""Fewer tell nothing of the noise."""

WIDEST_ENTRY = 4
"""The floats of a value, a weight and two bounds."""


class EntryForm:
    """What rank 0 has to know of how the entries in doubt are stored. It takes its own for all ranks'."""

    def __init__(self, weighted: bool, bounded: bool, on_disk: bool = False, grain: int = 1) -> None:
        self.weighted = weighted
        self.bounded = bounded
        self.on_disk = on_disk
        self.grain = grain
        self.is_in_memory = not on_disk and grain == 1
        self.width = 1 + weighted + 2 * bounded
        """The floats of one entry as it travels: its value, and its weight and bounds if there are any."""

    @classmethod
    def of(cls, block: Block) -> "EntryForm":
        return cls(block.weighted, block.bounded, block.on_disk, block.grain)

    def unpack(self, floats: NDArray) -> tuple[Any, ...]:
        """The values, weights and bounds of entries that have arrived, each contiguous or None."""
        if self.width == 1:
            return floats, None, None, None
        columns = floats.reshape(-1, self.width).T.copy()
        if self.weighted:
            return tuple(columns) if self.bounded else (*columns, None, None)
        d, lower, upper = columns
        return d, None, lower, upper


class SamplePlan(NamedTuple):
    """A sample of so many `runs` of `run` entries. Each is from `span` neighbours: all, or some from all over them."""

    runs: int
    run: int
    span: int


@functools.lru_cache(16)
def plan_sample(size: float, longest: float, on_disk: bool = False, grain: int = 1) -> SamplePlan:
    """The sample of a vector, given its longest block. A `grain` over 1 is the length of a file's compressed pieces."""
    size = int(size)
    wanted = kernels.size_for(int(longest))  # the longest block's pass takes longest
    if on_disk:
        wanted = min(_TIMES_MORE_FROM_FILES * wanted, _MOST_FROM_FILES, size // 4)
    else:
        wanted = min(wanted, kernels.LARGEST_SAMPLE, size // 4)

    if grain > 1:
        span = grain
        runs = min(size // grain // _ONE_PIECE_IN, _MOST_PIECES)
        run = max(min(wanted // max(runs, 1), grain), 1)
    else:
        run = max(wanted // _MOST_READS, _SHORTEST_READ) if on_disk else kernels.SAMPLE_RUN
        span = run
        runs = wanted // run
    return SamplePlan(runs if runs >= _FEWEST_RUNS else 0, run, span)


def choose_places(length: int, runs: int, run: int, span: int) -> NDArray:
    """The positions of a sample in a block of this length."""
    places = np.empty(runs * run, np.int64)
    if runs:
        kernels.choose_places(length, runs, run, span, places)
    return places


@functools.lru_cache(16)
def places_in_block(length: int, runs: int, run: float, span: float) -> NDArray:
    """`choose_places`, for the lengths that come again and again, and with numbers as the state holds them."""
    return choose_places(length, runs, int(run), int(span))


@functools.lru_cache(16)
def places_in_packet(length: int, ranks: int, room: int) -> NDArray:
    """A block's part of a sample in memory, if all blocks are as long; or none if it has over `room` entries."""
    runs, run, span = plan_sample(length * ranks, length)
    own_runs = min(ceil_div(runs, ranks), length // span)
    if own_runs * run > room or length * ranks <= LONGEST_UNSAMPLED:
        own_runs = 0
    return choose_places(length, own_runs, run, span)


def places_in_vector(length: int) -> NDArray:
    """The positions of the sample of a whole vector in memory."""
    return places_in_block(length, *plan_sample(length, length))


def pack_sample(block: Block, magnitudes: bool, places: NDArray, parcel: NDArray) -> None:
    """Write a block's entries at some places as they travel."""
    if block.in_place and not (block.weighted or block.bounded):
        chunk = block.read(0, block.length)  # that copies nothing, and the kernel picks the entries
    else:
        chunk = block.take(places)
        places = np.arange(places.size)
    if chunk.center is not None or chunk.metric is not None:
        chunk = standard(chunk).frozen()
    kernels.pack(chunk.d, chunk.w, chunk.lower, chunk.upper, magnitudes, places, parcel)
