"""A rank's block of the problem, and passes over it a chunk at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.vectors.columns import Column, InMemory

T = TypeVar("T")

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
        views = [array.view() for array in self.arrays]
        for view in views:
            view.flags.writeable = False
        return self.like(views)

    def gather(self, team: Team) -> "Chunk":
        """All ranks' chunks, joined on rank 0."""
        return self.like(team.gather(self.arrays))


def join(chunks: list[Chunk]) -> Chunk:
    """One chunk from one or more."""
    if len(chunks) == 1:
        return chunks[0]
    return chunks[0].like(map(np.concatenate, zip(*(chunk.arrays for chunk in chunks), strict=True)))


Transform = Callable[[Chunk, int | None], Chunk]
"""A change to a chunk, given its position in the block; that is None for scattered entries."""


@dataclasses.dataclass(frozen=True)
class Block:
    """The entries from `offset` to ``offset + length`` of a vector of `size` entries."""

    columns: tuple[Column | None, ...]
    length: int
    offset: int
    size: int
    origin: int = 0
    """Where the block starts within its columns."""
    laps: int = 1
    transforms: tuple[Transform, ...] = ()

    @classmethod
    def holding(cls, chunk: Chunk, team: Team | None = None) -> "Block":
        """The block of arrays in memory; with a team, they follow the lower ranks' arrays."""
        length = chunk.d.size
        offset, size = place(length, team) if team else (0, length)
        return cls(tuple(None if array is None else InMemory(array) for array in chunk), length, offset, size)

    @functools.cached_property
    def _present(self) -> list[Column]:
        return [column for column in self.columns if column is not None]

    @property
    def dtype(self) -> np.dtype:
        """The type of d as it is read."""
        return self.read(0, 0).d.dtype

    @property
    def on_disk(self) -> bool:
        return any(column.on_disk for column in self._present)

    @property
    def grain(self) -> int:
        return max(column.grain for column in self._present)

    def step(self, team: Team) -> int:
        """The length of a chunk. Where nothing is copied it is longer, and a multiple of the kernels' 64 lanes."""
        if self.transforms or not all(column.in_place for column in self._present):
            return BUFFERED_STEP
        return (
            min(max(self.length // (_CHUNKS_A_THREAD * team.threads) + 64, BUFFERED_STEP), _LONGEST_STEP)
            & -64
        )

    def through(self, transform: Transform) -> "Block":
        """The block with a change applied to all that is read from it."""
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def buffered(self) -> "Block":
        """The block in short chunks, for work that makes copies."""
        return self.through(lambda chunk, start: chunk)

    def _chunk(self, fetch: Callable[[Column], NDArray], start: int | None) -> Chunk:
        parts: list[Any] = [None if column is None else fetch(column) for column in self.columns]
        chunk = Chunk(*parts).frozen()
        for transform in self.transforms:
            chunk = transform(chunk, start).frozen()
        return chunk

    def read(self, start: int, stop: int) -> Chunk:
        """A range of the block, valid until this thread reads again."""
        return self._chunk(lambda column: column.read(self.origin + start, self.origin + stop), start)

    def take(self, places: NDArray) -> Chunk:
        """The entries at ascending positions in the block."""
        return self._chunk(lambda column: column.take(self.origin + places), None)

    def threads(self, team: Team) -> int:
        """How many threads a pass uses. HDF5 inflates one chunk at a time, so threads would only repeat work."""
        return 1 if self.grain > 1 else max(1, min(team.threads, -(-self.length // self.step(team))))

    def sweep(self, team: Team, work: Callable[[int, int, int], T], label: str | None = None) -> list[T]:
        """Call ``work(start, stop, thread)`` for each chunk and list the results in order. Collective.

        A sweep with a label is a pass over d: it is counted, and its progress shown.
        """
        step, threads = self.step(team), self.threads(team)
        starts = range(0, self.length, step)

        def run(part: range, thread: int) -> list[T]:
            results = []
            for start in part:
                team.watch.poll()
                results.append(work(start, min(start + step, self.length), thread))
            return results

        team.passes += label is not None
        results: list[T] = []
        for lap in range(self.laps):
            if lap:
                team.check()
            part = starts[slice(*share(len(starts), lap, self.laps))]
            jobs = [
                functools.partial(run, part[slice(*share(len(part), k, threads))], k) for k in range(threads)
            ]
            for done in run_threads(jobs):
                results += done
            if label:
                team.watch.advance(
                    f"pass {team.passes}, {label}", (lap + 1) * self.size // self.laps, self.size
                )
        return results


def share(size: int, number: int, parts: int) -> tuple[int, int]:
    """The start and stop of one of several nearly equal parts."""
    return size * number // parts, size * (number + 1) // parts


def place(length: int, team: Team) -> tuple[int, int]:
    """The sum of the lower ranks' lengths, and of all."""
    return int(team.sum_before(np.array([length], np.int64))[0]), team.combine(length)


def split(columns: tuple[Column | None, ...], team: Team) -> Block:
    """This rank's share of whole-length columns."""
    d = columns[0]
    assert d is not None
    start, stop = (
        d.boundary(edge) if edge < d.size else edge for edge in share(d.size, team.rank, team.size)
    )
    for column in columns:
        if column is not None:
            column.restrict(start, stop)
    return Block(columns, stop - start, start, d.size, start, laps=max(1, -(-d.size // (team.size * LAP))))
