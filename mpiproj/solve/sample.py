"""A sample of a block, which every rank gets, so that each can choose the same bracket."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.kernels import sample as kernels
from mpiproj.parallel.team import HEADER, Delivery, Team

NOT_WORTH_IT = 1024
"""A vector of up to this length is not sampled: the first bracket holds it all."""

_MORE_FROM_FILES, _MOST_FROM_FILES = 4, 1 << 20
"""From a file the cost is in the number of reads, not their length, and a second pass is dear."""

_MOST_READS, _SHORTEST_READ = 4096, 16
"""So many reads take a few milliseconds."""

_MOST_PIECES, _ONE_PIECE_IN = 256, 16
"""Compressed pieces are inflated whole, so the sample takes few, and adds at most this share to a pass."""

_FEWEST_RUNS = 8
"""Fewer tell nothing of the noise."""


_NO_NUMBERS = np.zeros(HEADER)


class Sample(NamedTuple):
    """Entries in runs of neighbours, of which each stands for `scale` entries. Magnitudes have been taken."""

    entries: Chunk
    run: int
    scale: float


class _Plan(NamedTuple):
    run: int
    counts: list[int]
    """The entries from each rank."""
    places: NDArray
    """This rank's."""


def apportion(total: int, lengths: list[int] | tuple[int, ...]) -> list[int]:
    """Whole numbers in proportion to the lengths, which add up to the total."""
    whole = sum(lengths)
    ends = [total * end // whole for end in itertools.accumulate(lengths)]
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


@functools.lru_cache(16)
def plan_for(lengths: tuple[int, ...], rank: int = 0, on_disk: bool = False, grain: int = 1) -> _Plan:
    """Where to sample blocks of these lengths. The longest block sets the size, as its pass takes longest."""
    size, wanted = sum(lengths), kernels.size_for(max(lengths))
    wanted = min(_MORE_FROM_FILES * wanted, _MOST_FROM_FILES) if on_disk else min(wanted, kernels.LARGEST)
    wanted = min(wanted, size // 4)
    if grain > 1:
        runs = min(size // grain // _ONE_PIECE_IN, _MOST_PIECES)
        run, span = max(min(wanted // max(runs, 1), grain), 1), grain
    else:
        run = span = max(wanted // _MOST_READS, _SHORTEST_READ) if on_disk else kernels.RUN
        runs = wanted // run
    shares = apportion(runs if runs >= _FEWEST_RUNS else 0, lengths)
    shares = [min(share, length // span) for share, length in zip(shares, lengths, strict=True)]
    places = np.empty(shares[rank] * run, np.int64)
    if places.size:
        kernels.choose_places(lengths[rank], shares[rank], run, span, places)
    return _Plan(run, [share * run for share in shares], places)


def unpacked(floats: NDArray, like: Block) -> Chunk:
    """Entries that `kernels.pack` wrote, as columns."""
    _, w, lower, _ = like.columns
    if w is None and lower is None:
        return Chunk(floats)
    columns = list(floats.reshape(-1, width_of(like)).T.copy())
    return Chunk(*columns) if w is not None else Chunk(columns[0], None, *columns[1:])


def width_of(block: Block) -> int:
    """The floats of one packed entry."""
    return 4 - block.columns.count(None)


def draw(block: Block, magnitudes: bool, team: Team) -> Sample:
    """Sample a block. Collective."""
    width, run, counts = width_of(block), kernels.RUN, [0]
    if block.size > NOT_WORTH_IT:
        run, counts, places = plan_for(block.lengths, team.rank, block.on_disk, block.grain)
    inbox = np.empty(width * (total := sum(counts)))
    if total:
        mine = np.empty(width * places.size)
        if block.in_place:
            kernels.pack(*block.read(0, block.length), magnitudes, places, mine)
        else:
            kernels.pack(*block.take(places), magnitudes, np.arange(places.size), mine)
        delivery = Delivery(counts if width == 1 else [width * count for count in counts], True)
        team.collect(_NO_NUMBERS, lambda column: delivery, lambda count: mine, inbox)
        team.gathered += total
    return Sample(unpacked(inbox, block), run, block.size / max(total, 1))
