"""Reading in C order what is stored in another: in chunks, or transposed. Each stored byte is read once a pass.

A *slab* is the shortest range in C order that is made of whole chunks. Where one fits in memory it is read and
held. Where it does not, as when chunks are the columns of a tall matrix, the array is read once, tile by tile, and
each rank keeps its own range in a scratch file. Within a tile, the entries of any such range are neighbours.
"""

import contextlib
import math
import tempfile
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share_edges
from mpiproj.arrays.boxes import (
    Box,
    Grid,
    ceil_div,
    count_before,
    first_place,
    sides,
    slab_of,
    tile_shape,
    within,
)
from mpiproj.arrays.columns import (
    SHORTEST_RUN,
    Column,
    Converted,
    assemble_box,
    concatenate_masked,
    take_by_ranges,
)
from mpiproj.errors import WriteError, warn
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
    slab_size = math.prod(slab_of(column.chunks, column.shape))
    if slab_size <= math.prod(column.chunks):
        # Each chunk is a range already, and is worth holding only if it has to be inflated.
        return Slabs(column) if column.compressed else column
    if slab_size * column.dtype.itemsize <= LARGEST_SLAB:
        return Slabs(column)
    return Copied(column, name, stack)


class _Reordered(Column):
    """A column with the same entries as its source."""

    def __init__(self, source: Column) -> None:
        self.source = source
        self.shape = source.shape
        self.size = source.size
        self.dtype = source.dtype
        self.masks = source.masks
        self.on_disk = source.on_disk


class Slabs(_Reordered):
    """Reads whole slabs, and holds the last."""

    def __init__(self, source: Column) -> None:
        super().__init__(source)
        slab = slab_of(source.unit, self.shape)
        self.slab_size = math.prod(slab)
        cut_axis = next((axis for axis, side in enumerate(slab) if side > 1), len(slab) - 1)
        self.period = math.prod(self.shape[cut_axis:])
        """Slabs start afresh after so many entries, so the last of each period may be short."""
        self.grain = max(self.slab_size, 2)  # 1 would say that nothing is held
        self._held = np.empty(0, self.dtype)
        self._held_start = 0

    def boundary(self, place: int) -> int:
        return place - (place % self.period) % self.slab_size

    def _slab_end(self, place: int) -> int:
        """Where the slab ends that has this position."""
        period_end = place - place % self.period + self.period
        return min(self.boundary(place) + self.slab_size, period_end)

    def _from_held(self, start: int, stop: int) -> NDArray:
        return self._held[start - self._held_start : stop - self._held_start]

    def read(self, start: int, stop: int) -> NDArray:
        held_stop = self._held_start + self._held.size
        if start == stop or (self._held_start <= start and stop <= held_stop):
            return self._from_held(start, stop)

        # Keep the part of the range that is held already, so that its slab is not read again.
        head_start = start if self._held_start <= start < held_stop else held_stop
        head = self._from_held(head_start, held_stop).copy()
        tail_start = start + head.size
        self._held = np.empty(0, self.dtype)  # frees the old slabs before the new ones are read
        self._held_start = self.boundary(tail_start)
        self._held = self.source.read(self._held_start, self._slab_end(stop - 1))
        tail = self._from_held(tail_start, stop)
        if not head.size:
            return tail
        return concatenate_masked([head, tail]).astype(self.dtype, copy=False)


class Copied(_Reordered):
    """Reads from this rank's scratch file, which `prepare` fills. Without one, it reads from the source."""

    def __init__(self, source: Column, name: str, stack: contextlib.ExitStack) -> None:
        super().__init__(source)
        self.name = name
        self.stack = stack
        self.on_disk = True
        self.record = np.dtype([("value", self.dtype), ("masked", bool)]) if self.masks else self.dtype
        """The type of an entry in the scratch file."""
        self.largest_tile = LARGEST_SLAB // 4 // self.dtype.itemsize
        self.grid = Grid(self.shape, tile_shape(source.unit, self.shape, self.largest_tile))
        self._scratch: Raw | None = None
        self._origins: dict[int, int] = {}
        """By tile: where its first entry is in the scratch file, or would be if it were this rank's."""
        self._stop = self.size
        """The end of this rank's range."""
        self._local = threading.local()
        """Has `held`: the start and the entries of the range that a thread has read ahead."""

    def prepare(self, start_of: Callable[[int], int], team: Team) -> None:
        """Collective."""
        start = start_of(team.rank)
        self._stop = start_of(team.rank + 1)
        shortage = scratch_shortage((self._stop - start) * self.record.itemsize, team)
        if shortage:
            problem = f"{self.name} is not stored by rows, and {shortage}; set TMPDIR to a larger folder"
            if self.source.compressed:
                raise WriteError(f"{problem}, or store it with chunks of whole rows")
            warn(f"{problem}, or it is read many times over")
            return
        file = self.stack.enter_context(tempfile.TemporaryFile(prefix="mpiproj-"))  # noqa: SIM115
        edges = np.array([start_of(rank) for rank in range(team.size + 1)])
        count = self._fill_scratch(file.fileno(), edges, team)
        self._scratch = Raw(file.fileno(), 0, self.record, (count,), "the scratch file")

    def _fill_scratch(self, descriptor: int, edges: NDArray, team: Team) -> int:
        """Write this rank's range to a file, tile by tile, and return the number of its entries. Collective."""
        first_tiles = share_edges(self.grid.size, team.size)
        own_tiles = range(first_tiles[team.rank], first_tiles[team.rank + 1])
        rounds = ceil_div(self.grid.size, team.size)
        entry_bytes = self.record.itemsize
        written = 0
        # In each round every rank reads one tile, and hands each rank the part that lies in its range. All those
        # parts may be for a few ranks, which then take them in turns.
        for done in range(rounds):
            outbox, byte_counts = self._parts_of(own_tiles[done] if done < len(own_tiles) else None, edges)
            for counts, [inbox] in team.exchange_in_turns([outbox], byte_counts, most=LARGEST_SLAB // 4):
                try:
                    write_all(descriptor, inbox.data, written * entry_bytes)
                except OSError as error:
                    raise WriteError(
                        f"cannot write to {tempfile.gettempdir()}: {error}; set TMPDIR"
                    ) from error
                for sender in np.flatnonzero(counts).tolist():
                    number = first_tiles[sender] + done
                    before = count_before(self.grid.box(number), self.shape, edges[team.rank])
                    self._origins[number] = written - int(before)
                    written += int(counts[sender]) // entry_bytes
            team.watch.advance("reordering", done + 1, rounds)
        return written

    def _records(self, tile: Box) -> NDArray:
        piece = self.source.box(tile)
        if not self.masks:
            return np.ascontiguousarray(piece, self.record)
        records = np.empty(piece.shape, self.record)
        records["value"] = piece
        records["masked"] = np.ma.getmaskarray(piece)
        return records

    def _parts_of(self, number: int | None, edges: NDArray) -> tuple[NDArray, NDArray]:
        """The bytes of one tile or of none, and how many of them lie in each rank's range."""
        if number is None:
            return np.empty(0, np.uint8), np.zeros(edges.size - 1, np.int64)
        tile = self.grid.box(number)
        cuts = count_before(tile, self.shape, edges)
        return np.asarray(bytes_of(self._records(tile))), np.diff(cuts) * self.record.itemsize

    def box(self, box: Box) -> NDArray:
        """Only for a box that is a range in C order."""
        scratch = self._scratch
        if scratch is None:
            return self.source.box(box)

        def fetch(part: Box) -> NDArray:
            [number] = self.grid.touched_by(part)
            tile = self.grid.box(number)
            start = self._origins[number] + first_place(within(part, tile), sides(tile))
            stop = start + math.prod(sides(part))
            return scratch.box((slice(start, stop),)).reshape(sides(part))

        records = assemble_box(box, self.grid.cut(box), fetch, self.record)
        return np.ma.MaskedArray(records["value"], records["masked"]) if self.masks else records

    def _read_ahead(self) -> int:
        """How many entries to read at least: a short range crosses many tiles, and has only a short run of each."""
        if self._scratch is None:
            return self.largest_tile
        tiles_across = math.prod(self.grid.counts[1:])
        return min(SHORTEST_RUN * tiles_across, self.largest_tile)

    def read(self, start: int, stop: int) -> NDArray:
        held_start, held = getattr(self._local, "held", (0, np.empty(0, self.dtype)))
        is_held = held_start <= start and stop <= held_start + held.size
        if start < stop and not is_held:
            ahead_stop = min(start + self._read_ahead(), self._stop)
            held_start = start
            held = super().read(start, max(stop, ahead_stop))
            self._local.held = held_start, held
        return held[start - held_start : stop - held_start]

    def take(self, places: NDArray) -> NDArray:
        return take_by_ranges(super().read, places, 1)  # scattered places gain nothing by reading ahead
