"""A rank's block of one long vector, and passes over it a chunk at a time."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import ceil_div
from mpiproj.arrays.columns import Column, InMemory
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads

T = TypeVar("T")
Items = TypeVar("Items", range, list)

BUFFERED_STEP = 1 << 17
"""The length of a chunk that has to be copied; it then stays in the cache while it is used."""

_CHUNKS_A_THREAD = 12
"""Few enough that Python's share of a pass is small, and enough for later passes to skip some."""

_LONGEST_STEP = 1 << 23
"""A kernel returns within about 10 ms, so that a signal is soon heard."""

_KERNEL_WIDTH = 64
"""The kernels take so many entries at a time, so a chunk of a multiple of it has no ragged end."""

LAP = 1 << 25
"""Ranks that read a file meet after this many entries each, so that all soon hear of a fault."""


class Chunk(NamedTuple):
    """Some entries of d, with their weights and bounds if there are any."""

    d: NDArray
    w: NDArray | None = None
    lower: NDArray | None = None
    upper: NDArray | None = None

    @property
    def arrays(self) -> list[NDArray]:
        return [array for array in self if array is not None]

    def like(self, arrays: Iterable[NDArray]) -> "Chunk":
        """A chunk with the same fields as this one, made of other arrays in the order of `arrays`."""
        source = iter(arrays)
        fields: list[Any] = [None if array is None else next(source) for array in self]
        return Chunk(*fields)

    def pick(self, which: Any) -> "Chunk":
        """The entries at some positions."""
        return self.like(array[which] for array in self.arrays)

    def frozen(self) -> "Chunk":
        """Read-only views. numba compiles anew for writable arrays, so the kernels are given only these."""
        return Chunk(*[_read_only(array) for array in self])


def _read_only(array: Any) -> Any:
    if array is None or not array.flags.writeable:
        return array
    view = array.view()
    view.setflags(write=False)
    return view


def join_chunks(chunks: list[Chunk]) -> Chunk:
    """One chunk from one or more."""
    if len(chunks) == 1:
        return chunks[0]
    by_field = zip(*(chunk.arrays for chunk in chunks), strict=True)
    return chunks[0].like(np.concatenate(arrays) for arrays in by_field)


Position = int | NDArray
"""Where a chunk starts in its block, or where each of some scattered entries is."""

Transform = Callable[[Chunk, Position], Chunk]


class BlockColumns(NamedTuple):
    """The column that each field of a `Chunk` is read from."""

    d: Column
    w: Column | None = None
    lower: Column | None = None
    upper: Column | None = None


class Block:
    """The entries from `offset` to ``offset + length`` of a vector of `size` entries.

    `lengths` are those of all ranks' blocks, of which this is `rank`'s. Columns in memory hold just the block.
    Those of a file are `whole_length`: they hold the whole vector, and the block lies at its offset within them.
    """

    def __init__(
        self,
        columns: BlockColumns,
        lengths: tuple[int, ...],
        rank: int = 0,
        center: Column | None = None,
        whole_length: bool = False,
    ) -> None:
        self._sources = columns
        self.columns = columns
        """None for each field that the block's chunks lack, once they have gone through the transforms."""
        self.center = center
        self.transforms: tuple[Transform, ...] = ()
        self.dtype = columns.d.dtype

        self.lengths = lengths
        self.length = lengths[rank]
        self.offset = sum(lengths[:rank])
        self.size = sum(lengths)
        self._origin = self.offset if whole_length else 0
        self._laps = max(1, ceil_div(self.size, len(lengths) * LAP)) if whole_length else 1

        # The slowest column sets how the block is read.
        self.in_place = True
        self.on_disk = False
        self.grain = 1
        for column in (*columns, center):
            if column is not None:
                self.in_place &= column.in_place
                self.on_disk |= column.on_disk
                self.grain = max(self.grain, column.grain)

    @classmethod
    def holding(
        cls,
        entries: Chunk,
        lengths: tuple[int, ...] | None = None,
        rank: int = 0,
        center: NDArray | None = None,
    ) -> "Block":
        """The block of contiguous arrays in memory; by default they are the whole vector."""
        columns: list[Any] = [None if array is None else InMemory(array) for array in entries]
        center_column = None if center is None else InMemory(center)
        return cls(BlockColumns(*columns), lengths or (entries.d.size,), rank, center_column)

    def through(self, transform: Transform) -> "Block":
        """The block with a change applied to all that is read from it."""
        block = self.buffered()
        block.transforms = (*self.transforms, transform)
        # The change may give another type, or drop fields. An empty chunk shows which.
        empty = block.read(0, 0)
        block.dtype = empty.d.dtype
        block.columns = BlockColumns._make(
            None if array is None else column for array, column in zip(empty, self.columns, strict=True)
        )
        return block

    def buffered(self) -> "Block":
        """The block in short chunks, for work that makes copies."""
        block = copy.copy(self)
        block.in_place = False
        return block

    def _transformed(self, arrays: Iterable[Any], at: Position) -> Chunk:
        chunk = Chunk(*arrays).frozen()
        for transform in self.transforms:
            chunk = transform(chunk, at).frozen()
        return chunk

    def read(self, start: int, stop: int) -> Chunk:
        """A range of the block, read-only, and valid until this thread reads again."""
        first = self._origin + start
        last = self._origin + stop
        arrays = [None if column is None else column.read(first, last) for column in self._sources]
        if self.in_place:  # such columns are read-only already
            return Chunk._make(arrays)
        return self._transformed(arrays, start)

    def take(self, places: NDArray) -> Chunk:
        """The entries at ascending positions in the block."""
        in_columns = self._origin + places
        arrays = [None if column is None else column.take(in_columns) for column in self._sources]
        return self._transformed(arrays, places)

    def center_at(self, at: Position, count: int) -> Any:
        """The centre of a chunk of so many entries, or None."""
        if self.center is None:
            return None
        first = self._origin + at
        if isinstance(first, np.ndarray):
            return self.center.take(first)
        return self.center.read(first, first + count)

    def step(self, team: Team) -> int:
        """The length of a chunk. Where nothing is copied it is longer."""
        if not self.in_place:
            return BUFFERED_STEP
        step = self.length // (_CHUNKS_A_THREAD * team.threads) + _KERNEL_WIDTH
        step = min(max(step, BUFFERED_STEP), _LONGEST_STEP)
        return step - step % _KERNEL_WIDTH

    def threads(self, team: Team) -> int:
        """How many threads a pass uses."""
        # HDF5 inflates one stored chunk at a time, so on such a column threads would only repeat work.
        if self.grain > 1 or team.threads == 1:
            return 1
        chunks = ceil_div(self.length, self.step(team))
        return max(1, min(team.threads, chunks))

    def sweep(self, team: Team, work: Callable[[int, int, int], T], label: str | None = None) -> list[T]:
        """Call ``work(start, stop, thread)`` for each chunk and list the results in order. Collective.

        A sweep with a label is a pass over d: it is counted, and its progress shown.
        """
        if label is not None:
            team.passes += 1
        if 0 < self.size <= BUFFERED_STEP and self._laps == 1:  # too short for threads or for progress
            return [work(0, self.length, 0)] if self.length else []
        step = self.step(team)
        threads = self.threads(team)

        def run(start: int, thread: int) -> T:
            team.watch.poll()
            return work(start, min(start + step, self.length), thread)

        # All ranks make the same number of laps, however long their blocks are, since they meet between them.
        results: list[T] = []
        for lap, starts in enumerate(shares(range(0, self.length, step), self._laps)):
            if lap:
                team.check()
            results += run_threads(run, shares(starts, threads))
            if label:
                done = (lap + 1) * self.size // self._laps
                team.watch.advance(f"pass {team.passes}, {label}", done, self.size)
        return results


def share(size: int, number: int, parts: int) -> tuple[int, int]:
    """The start and stop of one of several nearly equal parts."""
    return size * number // parts, size * (number + 1) // parts


def shares(items: Items, parts: int) -> list[Items]:
    """Each `share` of some items."""
    return [items[slice(*share(len(items), number, parts))] for number in range(parts)]


def share_edges(size: int, parts: int) -> list[int]:
    """Where each `share` starts, and where the last one stops."""
    return [share(size, number, parts)[0] for number in range(parts + 1)]


def offset_and_total(length: int, team: Team) -> tuple[int, int]:
    """The sum of the lower ranks' lengths, and of all. Collective."""
    [lengths] = team.meet(length)
    return int(sum(lengths[: team.rank])), int(sum(lengths))


def split_among_ranks(d: Column, others: Sequence[Column], team: Team) -> tuple[int, ...]:
    """The length of each rank's block of whole-length columns, which are made ready for that. Collective.

    The cuts fall where d can be split for free. A column that has to be reordered is read here.
    """
    even_starts = share_edges(d.size, team.size)[:-1]
    edges = [*map(d.boundary, even_starts), d.size]
    for column in (d, *others):
        column.prepare(edges, team)
    return tuple(np.diff(edges).tolist())
