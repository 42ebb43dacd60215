"""A rank's block of one long vector, and passes over it a chunk at a time."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import ceil_div
from mpiproj.arrays.columns import Column, Constant, InMemory
from mpiproj.errors import empty_input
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
    """Some entries of d, with those of their parameters that there are."""

    d: NDArray
    w: NDArray | None = None
    lower: NDArray | None = None
    upper: NDArray | None = None
    center: NDArray | None = None
    metric: NDArray | None = None

    @property
    def has_parameters(self) -> bool:
        return not (self.w is None and self.upper is None and self.metric is None)

    @property
    def parameters(self) -> Any:
        """As `kernels.entry_lanes` takes them, from a frozen chunk."""
        return tuple([_as_parameter(array) for array in self[1:]])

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
        return Chunk(*[read_only(array) for array in self])


def _as_parameter(array: NDArray | None) -> NDArray:
    if array is None:
        return _NOT_GIVEN
    return array if array.strides[0] else array[:1]  # a `Constant` repeats its one number


def read_only(array: Any) -> Any:
    """A view that cannot be written to, or None for None."""
    if array is None or not array.flags.writeable:
        return array
    view = array.view()
    view.setflags(write=False)
    return view


_NOT_GIVEN = read_only(np.empty(0))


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
    center: Column | None = None
    metric: Column | None = None


class Extent(NamedTuple):
    """Where a block lies: from `start` to `stop` of a vector of `size` entries."""

    start: int
    stop: int
    size: int


class Block:
    """A rank's `length` entries of one vector.

    Columns in memory hold just the block. Those of a file hold the whole vector, and come with the block's `extent`.
    """

    extent: Extent | None = None
    """Of a block in memory it is unknown until `locate`, as the search needs it only to name a bad entry."""
    transforms: tuple[Transform, ...] = ()
    in_place = True
    on_disk = False
    grain = 1
    _origin = 0
    """Where the block starts in its columns."""
    _is_in_file = False

    def __init__(self, columns: BlockColumns, extent: Extent | None = None) -> None:
        self._sources = columns
        self.columns = columns
        """None for each field that the block's chunks lack, once they have gone through the transforms."""
        self.dtype = columns.d.dtype
        self.length = columns.d.size
        if extent is not None:
            self.extent = extent
            self.length = extent.stop - extent.start
            self._origin = extent.start
            self._is_in_file = True

        # The slowest column sets how the block is read.
        for column in columns:
            if column is not None and not column.in_place:
                self.in_place = False
                self.on_disk |= column.on_disk
                self.grain = max(self.grain, column.grain)

    @classmethod
    def holding(cls, entries: Chunk) -> "Block":
        """The block of contiguous arrays in memory. A parameter may have one value for all entries."""
        size = entries.d.size

        def column_of(array: NDArray | None) -> Any:
            if array is None:
                return None
            return InMemory(array) if array.size == size else Constant(array.item(), size)

        return cls(BlockColumns._make(map(column_of, entries)))

    @property
    def weighted(self) -> bool:
        """Whether its entries have weights once they are standard; see `kernels.entry_lanes`."""
        return self.columns.w is not None or self.columns.metric is not None

    @property
    def bounded(self) -> bool:
        return self.columns.upper is not None

    def locate(self, team: Team) -> Extent:
        """Where the block lies in the whole vector, which must have entries. Collective."""
        if self.extent is None:
            start, size = team.locate(self.length)
            if not size:
                raise empty_input()
            self.extent = Extent(start, start + self.length, size)
        return self.extent

    def through(self, transform: Transform) -> "Block":
        """The block with a change applied to all that is read from it."""
        block = self.buffered()
        block.transforms = (*self.transforms, transform)
        # The change may give another type, and add or drop fields. An empty chunk shows which.
        empty = block.read(0, 0)
        block.dtype = empty.d.dtype
        block.columns = BlockColumns._make(
            None if array is None else column or self.columns.d
            for array, column in zip(empty, self.columns, strict=True)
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
        size = self.length if self.extent is None else self.extent.size
        laps = ceil_div(size, team.size * LAP) if self._is_in_file else 1
        if size <= BUFFERED_STEP and laps <= 1:  # too short for threads or for progress
            return [work(0, self.length, 0)] if self.length else []
        step = self.step(team)
        threads = self.threads(team)

        def run(start: int, thread: int) -> T:
            team.watch.poll()
            return work(start, min(start + step, self.length), thread)

        # All ranks make the same number of laps, however long their blocks are, since they meet between them.
        results: list[T] = []
        for lap, starts in enumerate(shares(range(0, self.length, step), laps)):
            if lap:
                team.check()
            results += run_threads(run, shares(starts, threads))
            if label:
                team.watch.advance(f"pass {team.passes}, {label}", (lap + 1) * size // laps, size)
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


def split_among_ranks(d: Column, others: Sequence[Column], team: Team) -> Extent:
    """This rank's block of whole-length columns, which are made ready for that. Collective.

    The cuts fall where d can be split for free. A column that has to be reordered is read here.
    """

    def start_of(rank: int) -> int:
        return d.size if rank == team.size else d.boundary(d.size * rank // team.size)

    for column in (d, *others):
        column.prepare(start_of, team)
    return Extent(start_of(team.rank), start_of(team.rank + 1), d.size)
