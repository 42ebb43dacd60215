"""Reading in C order what is stored in another: in chunks, or transposed. Each stored byte is read once a pass.

A *slab* is the shortest range in C order that is made of whole chunks. Where one fits in memory it is read and
held. Where it does not, as when chunks are the columns of a tall matrix, the array is read once, tile by tile, and
each rank keeps its own range in a scratch file. Within a tile, the entries of any such range are neighbours.
"""

import contextlib
import math
import tempfile
import threading
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import shares
from mpiproj.arrays.boxes import Box, Grid, count_before, first_place, sides, slab_of, tile_shape, within
from mpiproj.arrays.columns import (
    SHORTEST_RUN,
    Column,
    Converted,
    assemble_box,
    concatenate_masked,
    take_by_ranges,
)
from mpiproj.errors import WriteError
from mpiproj.parallel.host import scratch_shortage
from mpiproj.parallel.team import Team
from mpiproj.storage.raw import Raw, bytes_of, write_all

LARGEST_SLAB = 1 << 25
"""In bytes. A tile has a quarter of it, as a few copies of one exist at a time."""


def in_c_order(column: Column, name: str, stack: contextlib.ExitStack) -> Column:
    """The column, made cheap to read by ranges, once it has been prepared."""
    if column.chunks is None or not column.size:
        return column
    if isinstance(column, Converted):  # packed entries take less room than their values
        return column.over(in_c_order(column.source, name, stack))
    slab = math.prod(slab_of(column.chunks, column.shape))
    if slab <= math.prod(column.chunks):
        return Slabs(column) if column.compressed else column
    return Slabs(column) if slab * column.dtype.itemsize <= LARGEST_SLAB else Copied(column, name, stack)


class _Reordered(Column):
    def __init__(self, source: Column) -> None:
        self.source, self.shape, self.size, self.dtype = source, source.shape, source.size, source.dtype
        self.masks, self.on_disk = source.masks, source.on_disk


class Slabs(_Reordered):
    """Reads whole slabs, and holds the last."""

    def __init__(self, source: Column) -> None:
        super().__init__(source)
        slab = slab_of(source.unit, self.shape)
        axis = next((k for k, side in enumerate(slab) if side > 1), len(slab) - 1)
        self.slab, self.period = math.prod(slab), math.prod(self.shape[axis:])
        self.grain = max(self.slab, 2)
        self._start, self._held = 0, np.empty(0, self.dtype)

    def boundary(self, place: int) -> int:
        return place - place % self.period % self.slab

    def read(self, start: int, stop: int) -> NDArray:
        end = self._start + self._held.size
        if start == stop or (self._start <= start and stop <= end):
            return self._held[start - self._start : stop - self._start]
        head = self._held[start - self._start if self._start <= start < end else self._held.size :].copy()
        last = self.boundary(stop - 1)
        self._start, self._held = self.boundary(start + head.size), head
        self._held = self.source.read(
            self._start, min(last + self.slab, last - last % self.period + self.period)
        )
        tail = self._held[start + head.size - self._start : stop - self._start]
        return concatenate_masked([head, tail]).astype(self.dtype, copy=False) if head.size else tail


class Copied(_Reordered):
    """Reads from this rank's scratch file, which `prepare` fills."""

    def __init__(self, source: Column, name: str, stack: contextlib.ExitStack) -> None:
        super().__init__(source)
        self.name, self.stack, self.on_disk = name, stack, True
        self.record = np.dtype([("value", self.dtype), ("masked", bool)]) if self.masks else self.dtype
        self.longest = LARGEST_SLAB // 4 // self.dtype.itemsize
        self.grid = Grid(self.shape, tile_shape(source.unit, self.shape, self.longest))
        self._scratch: Raw | None = None
        self._origins: dict[int, int] = {}
        """By tile: where its first entry is in the scratch file, or would be if it were this rank's."""
        self._stop, self._local = self.size, threading.local()

    def prepare(self, edges: Sequence[int], team: Team) -> None:
        start, self._stop = edges[team.rank : team.rank + 2]
        if shortage := scratch_shortage((self._stop - start) * self.record.itemsize, team):
            problem = f"{self.name} is not stored by rows, and {shortage}; set TMPDIR to a larger folder"
            if self.source.compressed:
                raise WriteError(f"{problem}, or store it with chunks of whole rows")
            warnings.warn(f"{problem}, or it is read many times over", stacklevel=2)
            return
        descriptor = self.stack.enter_context(tempfile.TemporaryFile(prefix="mpiproj-")).fileno()  # noqa: SIM115
        by_rank = shares(range(self.grid.size), team.size)
        rounds, written, gathered = max(map(len, by_rank)), 0, team.gathered
        # In each round every rank reads one tile, and hands each rank the part that lies in its range.
        for turn in range(rounds):
            arrived = self._exchange(by_rank[team.rank][turn : turn + 1], edges, team)
            try:
                write_all(descriptor, arrived, written * self.record.itemsize)
            except OSError as error:
                raise WriteError(f"cannot write to {tempfile.gettempdir()}: {error}; set TMPDIR") from error
            for number in (each[turn] for each in by_rank if turn < len(each)):
                first, last = (
                    count_before(self.grid.box(number), self.shape, at) for at in (start, self._stop)
                )
                if first < last:
                    self._origins[number], written = written - first, written + last - first
            team.watch.advance("reordering", turn + 1, rounds)
        self._scratch, team.gathered = (
            Raw(descriptor, 0, self.record, (written,), "the scratch file"),
            gathered,
        )

    def _exchange(self, numbers: range, edges: Sequence[int], team: Team) -> memoryview:
        """Send the parts of one tile or none, and return those that arrive, in rank order. Collective."""
        records, cuts = np.empty(0, self.record), [0] * len(edges)
        for box in map(self.grid.box, numbers):
            piece, cuts = self.source.box(box), [count_before(box, self.shape, edge) for edge in edges]
            if self.masks:
                records = np.empty(piece.shape, self.record)
                records["value"], records["masked"] = piece, np.ma.getmaskarray(piece)
            else:
                records = np.ascontiguousarray(piece, self.record)
        return team.exchange([np.asarray(bytes_of(records))], np.diff(cuts) * self.record.itemsize)[0].data

    def box(self, box: Box) -> NDArray:
        """Only for a box that is a range in C order."""
        if (scratch := self._scratch) is None:
            return self.source.box(box)

        def fetch(part: Box) -> NDArray:
            [number] = self.grid.touched_by(part)
            tile = self.grid.box(number)
            first = self._origins[number] + first_place(within(part, tile), sides(tile))
            return scratch.box((slice(first, first + math.prod(sides(part))),)).reshape(sides(part))

        records = assemble_box(box, self.grid.cut(box), fetch, self.record)
        return np.ma.MaskedArray(records["value"], records["masked"]) if self.masks else records

    def read(self, start: int, stop: int) -> NDArray:
        """Read ahead where a range crosses so many tiles that it has only a short run of each."""
        first, held = getattr(self._local, "held", (0, np.empty(0, self.dtype)))
        if start < stop and not first <= start <= stop <= first + held.size:
            ahead = SHORTEST_RUN * math.prod(self.grid.counts[1:]) if self._scratch else self.longest
            first, end = start, min(start + min(ahead, self.longest), self._stop)
            held = super().read(start, max(stop, end))
            self._local.held = first, held
        return held[start - first : stop - first]

    def take(self, places: NDArray) -> NDArray:
        return take_by_ranges(super().read, places, 1)
