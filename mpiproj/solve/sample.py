"""A sample of a block, which every rank gets, so that each can choose the same bracket."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.kernels import sample as kernels
from mpiproj.parallel.team import HEADER, Delivery, Team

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

_NO_NUMBERS = np.zeros(HEADER)


class Sample(NamedTuple):
    """Entries in runs of neighbours, of which each stands for `scale` entries. Magnitudes have been taken."""

    entries: Chunk
    run: int
    scale: float


class SamplePlan(NamedTuple):
    """Where a sample is taken."""

    run: int
    """The length of a run."""
    counts: list[int]
    """The number of entries from each rank."""
    places: NDArray
    """The positions of this rank's entries in its block."""


def draw_sample(block: Block, magnitudes: bool, team: Team) -> Sample:
    """Give all ranks the same sample of their blocks, which is empty for a short vector. Collective."""
    width = width_of(block)
    run = kernels.SAMPLE_RUN
    total = 0
    if block.size > LONGEST_UNSAMPLED:
        run, counts, places = plan_sample(block.lengths, team.rank, block.on_disk, block.grain)
        total = sum(counts)

    inbox = np.empty(width * total)
    if total:
        if block.in_place:  # reading it all copies nothing, and the kernel picks the entries
            d, w, lower, upper = block.read(0, block.length)
        else:
            d, w, lower, upper = block.take(places)
            places = np.arange(places.size)
        packed = np.empty(width * places.size)
        kernels.pack(d, w, lower, upper, magnitudes, places, packed)

        # Every rank knows all the counts from the plan, so the meeting need carry no numbers.
        floats = counts if width == 1 else [width * count for count in counts]
        delivery = Delivery(floats, to_all=True)
        team.collect(_NO_NUMBERS, lambda field: delivery, lambda count: packed, inbox)
        team.gathered += total
    return Sample(unpack(inbox, block), run, block.size / max(total, 1))


@functools.lru_cache(16)
def plan_sample(lengths: tuple[int, ...], rank: int = 0, on_disk: bool = False, grain: int = 1) -> SamplePlan:
    """Where to sample blocks of these lengths. A `grain` over 1 is the length of a file's compressed pieces."""
    size = sum(lengths)
    wanted = kernels.size_for(max(lengths))  # the longest block's pass takes longest
    if on_disk:
        wanted = min(_TIMES_MORE_FROM_FILES * wanted, _MOST_FROM_FILES, size // 4)
    else:
        wanted = min(wanted, kernels.LARGEST_SAMPLE, size // 4)

    # A run is taken from `span` neighbours: all of them, or some from all over a compressed piece.
    if grain > 1:
        span = grain
        runs = min(size // grain // _ONE_PIECE_IN, _MOST_PIECES)
        run = max(min(wanted // max(runs, 1), grain), 1)
    else:
        run = max(wanted // _MOST_READS, _SHORTEST_READ) if on_disk else kernels.SAMPLE_RUN
        span = run
        runs = wanted // run
    if runs < _FEWEST_RUNS:
        runs = 0

    shares = apportion(runs, lengths)
    runs_by_rank = [min(share, length // span) for share, length in zip(shares, lengths, strict=True)]
    places = np.empty(runs_by_rank[rank] * run, np.int64)
    if places.size:
        kernels.choose_places(lengths[rank], runs_by_rank[rank], run, span, places)
    return SamplePlan(run, [count * run for count in runs_by_rank], places)


def apportion(total: int, lengths: Sequence[int]) -> list[int]:
    """Whole numbers in proportion to the lengths, which add up to the total."""
    whole = sum(lengths)
    edges = [total * edge // whole for edge in itertools.accumulate(lengths, initial=0)]
    return [stop - start for start, stop in itertools.pairwise(edges)]


def width_of(block: Block) -> int:
    """The floats of one packed entry: its value, and its weight and bounds if the block has any."""
    return len(block.columns) - block.columns.count(None)


def unpack(floats: NDArray, block: Block) -> Chunk:
    """Entries of a block that `kernels.pack` wrote, as contiguous columns."""
    _, w, lower, _ = block.columns
    if w is None and lower is None:
        return Chunk(floats)
    columns = floats.reshape(-1, width_of(block)).T.copy()
    if w is None:
        d, lower, upper = columns
        return Chunk(d, None, lower, upper)
    return Chunk(*columns)
