"""A rank's block of the problem, and passes over it a chunk at a time."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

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
        """A chunk of other arrays, given in the order of `arrays`."""
        source = iter(arrays)
        parts: list[Any] = [None if array is None else next(source) for array in self]
        return Chunk(*parts)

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
    return chunks[0].like(map(np.concatenate, zip(*(chunk.arrays for chunk in chunks), strict=True)))


Position = int | NDArray
"""Where a chunk starts in its block, or where each of some scattered entries is."""

Transform = Callable[[Chunk, Position], Chunk]


class Block:
    """The entries from `offset` to ``offset + length`` of a vector of `size` entries.

    Its columns are those of a `Chunk`, and then perhaps a centre. `lengths` are those of all ranks' blocks. A
    block that is `whole_length` lies at its offset within its columns.
    """

    def __init__(
        self,
        columns: Sequence[Column | None],
        lengths: tuple[int, ...],
        rank: int = 0,
        whole_length: bool = False,
    ) -> None:
        self._sources: Any = columns[:4]
        self.columns: Any = self._sources
        """None for each part that the block's chunks lack."""
        self.center = columns[4] if len(columns) > 4 else None
        self.lengths = lengths
        self.length, self.offset, self.size = lengths[rank], sum(lengths[:rank]), sum(lengths)
        self.origin = self.offset if whole_length else 0
        self.laps = max(1, -(-self.size // (len(lengths) * LAP))) if whole_length else 1
        self.transforms: tuple[Transform, ...] = ()
        self.dtype: np.dtype = columns[0].dtype  # type: ignore[union-attr]
        self.in_place, self.on_disk, self.grain = True, False, 1
        for column in columns:
            if column is not None:
                self.in_place &= column.in_place
                self.on_disk |= column.on_disk
                self.grain = max(self.grain, column.grain)

    @classmethod
    def holding(cls, arrays: Sequence[Any], lengths: tuple[int, ...] | None = None, rank: int = 0) -> "Block":
        """The block of contiguous arrays in memory; by default they are the whole vector."""
        return cls(
            [None if array is None else InMemory(array) for array in arrays],
            lengths or (arrays[0].size,),
            rank,
        )

    def step(self, team: Team) -> int:
        """The length of a chunk. Where nothing is copied it is longer, and a multiple of the kernels' 64 lanes."""
        if not self.in_place:
            return BUFFERED_STEP
        return (
            min(max(self.length // (_CHUNKS_A_THREAD * team.threads) + 64, BUFFERED_STEP), _LONGEST_STEP)
            & -64
        )

    def through(self, transform: Transform) -> "Block":
        """The block with a change applied to all that is read from it."""
        block = copy.copy(self)
        block.transforms, block.in_place = (*self.transforms, transform), False
        block.dtype = (empty := block.read(0, 0)).d.dtype
        block.columns = [
            None if part is None else column for part, column in zip(empty, self.columns, strict=True)
        ]
        return block

    def buffered(self) -> "Block":
        """The block in short chunks, for work that makes copies."""
        block = copy.copy(self)
        block.in_place = False
        return block

    def _transformed(self, parts: Iterable[Any], at: Position) -> Chunk:
        chunk = Chunk(*parts).frozen()
        for transform in self.transforms:
            chunk = transform(chunk, at).frozen()
        return chunk

    def read(self, start: int, stop: int) -> Chunk:
        """A range of the block, valid until this thread reads again."""
        (d, w, lower, upper), first, last = self._sources, self.origin + start, self.origin + stop
        parts = (
            d.read(first, last),
            w and w.read(first, last),
            lower and lower.read(first, last),
            upper and upper.read(first, last),
        )
        return (
            Chunk._make(parts) if self.in_place else self._transformed(parts, start)
        )  # in place it is read-only

    def take(self, places: NDArray) -> Chunk:
        """The entries at ascending positions in the block."""
        return self._transformed(
            [column and column.take(self.origin + places) for column in self._sources], places
        )

    def center_at(self, at: Position, count: int) -> Any:
        """The centre of a chunk of so many entries, or None."""
        if self.center is None:
            return None
        first = self.origin + at
        return (
            self.center.take(first)
            if isinstance(first, np.ndarray)
            else self.center.read(first, first + count)
        )

    def threads(self, team: Team) -> int:
        """How many threads a pass uses. HDF5 inflates one chunk at a time, so threads would only repeat work."""
        return (
            1
            if self.grain > 1 or team.threads == 1
            else max(1, min(team.threads, -(-self.length // self.step(team))))
        )

    def sweep(self, team: Team, work: Callable[[int, int, int], T], label: str | None = None) -> list[T]:
        """Call ``work(start, stop, thread)`` for each chunk and list the results in order. Collective.

        A sweep with a label is a pass over d: it is counted, and its progress shown.
        """
        team.passes += label is not None
        if 0 < self.size <= BUFFERED_STEP and self.laps == 1:  # too short for threads or for progress
            return [work(0, self.length, 0)] if self.length else []
        step, results = self.step(team), list[T]()
        starts, threads = range(0, self.length, step), self.threads(team)

        def run(start: int, thread: int) -> T:
            team.watch.poll()
            return work(start, min(start + step, self.length), thread)

        for lap, part in enumerate(shares(starts, self.laps)):
            if lap:
                team.check()
            results += run_threads(run, shares(part, threads))
            if label:
                team.watch.advance(
                    f"pass {team.passes}, {label}", (lap + 1) * self.size // self.laps, self.size
                )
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


def split_among_ranks(columns: tuple[Column | None, ...], team: Team) -> Block:
    """This rank's share of whole-length columns, which this may already read. Collective."""
    d = columns[0]
    assert d is not None
    edges = [*map(d.boundary, share_edges(d.size, team.size)[:-1]), d.size]
    for column in columns:
        if column is not None:
            column.prepare(edges, team)
    return Block(columns, tuple(np.diff(edges).tolist()), team.rank, whole_length=True)
