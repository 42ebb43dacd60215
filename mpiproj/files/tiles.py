"""The vectors along some axes of a file, shared among the ranks in tiles of whole vectors.

A tile spans the vectors' axes, and is made of whole stored chunks along the others, so each chunk is read once. Of
inputs with different chunks the largest sides count, so a tile may cut the smaller chunks. Where a tile would be too
large to hold, the inputs are seen with the vectors' axes last, and `storage.reorder` serves them in that order.
A vector that is itself too long is a tile of its own, and is streamed. If such vectors are fewer than the ranks, a
group of ranks shares each, where the job allows it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Extent, share
from mpiproj.arrays.boxes import (
    Axes,
    Box,
    Grid,
    Shape,
    ceil_div,
    first_place,
    leading_shape,
    sides,
    tile_shape,
)
from mpiproj.arrays.columns import Aligned, Column, Window, as_column
from mpiproj.arrays.segments import Namer, row_namer
from mpiproj.files.inputs import Inputs
from mpiproj.files.missing import Counted, MissingCount
from mpiproj.parallel.team import Team
from mpiproj.storage.reorder import in_c_order

T = TypeVar("T")

TILE = 1 << 19
"""Entries. Python's share of the work on so many is small, and their few copies stay in the last cache."""

LARGEST_TILE = 1 << 21
"""With weights, bounds and the result, and each transposed, a tile of so many entries takes about 100 MB."""

_BETWEEN_MEETINGS = 16
"""Tiles after which the ranks hear of each other's faults."""


@dataclasses.dataclass(frozen=True)
class Tiles:
    """Some arrays of d's shape, cut into tiles. `open_tiles` makes them."""

    columns: dict[str, Column]
    """By name: "d", the parameters that are arrays, and any others."""
    axes: Axes
    grid: Grid
    is_reordered: bool
    """Whether the columns are read as ranges, with the vectors' axes last. They may have been stored so."""
    missing: MissingCount
    team: Team
    may_share: bool
    """Whether the job lets a long vector be split among ranks."""

    @property
    def is_shared(self) -> bool:
        """Whether each tile is a long vector that a group of ranks shares."""
        return self.may_share and self.is_long and self.grid.size < self.team.size

    def tiles_of(self, rank: int) -> range:
        """The numbers of the tiles that a rank works on."""
        first, stop = share(self.grid.size, rank, self.team.size)
        return range(first, first + 1 if self.is_shared else stop)

    @property
    def own(self) -> range:
        return self.tiles_of(self.team.rank)

    @property
    def led(self) -> range:
        """Those of its `own` tiles of which this rank has the first piece."""
        return self.own if 0 in self.pieces_of(self.team.rank) else self.own[:0]

    @property
    def length(self) -> int:
        """Of one vector."""
        return math.prod(self.axes.along(self.grid.shape))

    @property
    def is_long(self) -> bool:
        """Whether a tile is one vector that is too long to hold."""
        return self.length > LARGEST_TILE

    @property
    def piece(self) -> Shape:
        """The sides of what is held at once: a tile, or a range of a long vector."""
        if not self.is_long:
            return self.grid.tile
        return self.axes.with_along(self.grid.tile, leading_shape(self.axes.along(self.grid.shape), TILE))

    @property
    def pieces(self) -> Grid:
        """Those of one vector."""
        return Grid(self.axes.along(self.grid.shape), self.axes.along(self.piece))

    def pieces_of(self, rank: int) -> range:
        """The numbers of the pieces that a rank has of each of its vectors."""
        if not self.is_shared:
            return range(self.pieces.size)
        [vector] = self.tiles_of(rank)
        first_rank = ceil_div(vector * self.team.size, self.grid.size)
        next_first_rank = ceil_div((vector + 1) * self.team.size, self.grid.size)
        return range(*share(self.pieces.size, rank - first_rank, next_first_rank - first_rank))

    def extent_of(self, rank: int) -> Extent:
        """The range that those pieces make up."""
        numbers = self.pieces_of(rank)
        return Extent(
            self.pieces.first_place(numbers.start), self.pieces.first_place(numbers.stop), self.length
        )

    def team_of(self, number: int) -> contextlib.AbstractContextManager[Team]:
        """The ranks that work on one of this rank's long vectors, which show no progress. Collective if `is_shared`."""
        watch = self.team.watch.silent()
        if self.is_shared:
            return self.team.split(number, watch)
        return Team(self.team.threads, watch)

    def start_of(self, box: Box) -> int:
        """Where a tile starts when the vectors' axes are last."""
        first_vector = first_place(self.axes.across(box), self.axes.across(self.grid.shape))
        return first_vector * self.length

    def read(self, name: str, box: Box) -> NDArray:
        """A tile of an array, valid until the next is read."""
        if not self.is_reordered:
            return self.columns[name].box(box)
        start = self.start_of(box)
        flat = self.columns[name].read(start, start + math.prod(sides(box)))
        return self.axes.restore(flat, sides(box))

    def read_d(self, number: int) -> NDArray:
        """A tile of d, whose missing entries are counted."""
        d = self.read("d", self.grid.box(number))
        # A tile is no range of d, but the count only needs ranges that do not overlap.
        self.missing.note(number * math.prod(self.grid.tile), d)
        return d

    def window(self, name: str, box: Box) -> Column:
        """A tile that is one long vector of an array."""
        assert self.is_reordered, "a long vector is too large a unit to be read as a box"
        column = Counted(self.columns[name], self.missing) if name == "d" else self.columns[name]
        return Window(column, self.start_of(box), self.length)

    def namer(self, box: Box) -> Namer:
        """Names the vectors of a tile by their places in the whole array."""
        vectors = self.axes.across(box)
        return row_namer(sides(vectors), origin=tuple(side.start for side in vectors))

    def in_step(self, items: Iterable[T], label: str, items_a_tile: int = 1) -> Iterator[T | None]:
        """This rank's items, and then None for as long as other ranks have more. Collective.

        So all ranks take the same number of turns, and the work in each turn may hold collectives.
        """
        remaining = iter(items)
        turns = items_a_tile * ceil_div(self.grid.size, self.team.size)
        if self.is_shared:  # the smallest group has the most to do
            turns = ceil_div(items_a_tile, self.team.size // self.grid.size)
        for turn in range(1, turns + 1):
            self.team.watch.poll()
            yield next(remaining, None)
            if turn % _BETWEEN_MEETINGS == 0 or turn == turns:
                self.team.check()
                self.team.watch.advance(label, turn, turns)


def _stored_unit(columns: Collection[Column], axes: Axes, shape: Shape) -> Shape:
    """The sides of the smallest box of whole vectors that is as large as every column's unit."""
    unit = tuple(min(max(column.unit[axis] for column in columns), shape[axis]) for axis in range(len(shape)))
    return axes.with_along(unit, axes.along(shape))


def _even_grid(shape: Shape, unit: Shape, most: int) -> Grid:
    """Tiles of whole units, with at most so many entries unless one unit has more."""
    counts = Grid(shape, tile_shape(unit, shape, most)).counts
    # As many tiles, but of nearly equal size, since a result in chunks stores the last of each row at full size.
    tile = tuple(
        min(ceil_div(length, count * side) * side, length)
        for length, count, side in zip(shape, counts, unit, strict=True)
    )
    return Grid(shape, tile)


def _vectors_last(column: Column, axes: Axes) -> Column:
    order = axes.order
    if order == tuple(sorted(order)):
        return column
    return Aligned(column, np.argsort(order).tolist(), tuple(column.shape[axis] for axis in order))


def open_tiles(
    inputs: Inputs,
    team: Team,
    stack: contextlib.ExitStack,
    others: Mapping[str, Column] = {},
    growth: int = 1,
    may_share: bool = False,
) -> Tiles:
    """Cut the inputs into tiles, and read those that have to be reordered. Collective.

    `others` are further arrays of d's shape. `growth` is how many times larger than a tile its result is.
    """
    axes = inputs.axes
    assert axes is not None
    shape = inputs.d.shape
    columns = {"d": inputs.d.column, **others}
    columns |= {name: as_column(array) for name, array in inputs.parameters.arrays.items()}

    unit = _stored_unit(columns.values(), axes, shape)
    is_reordered = math.prod(unit) * growth > LARGEST_TILE
    if is_reordered:  # the unit is then one vector
        unit = axes.with_along((1,) * len(shape), axes.along(shape))
    grid = _even_grid(shape, unit, TILE // growth)
    tiles = Tiles(columns, axes, grid, is_reordered, inputs.missing, team, may_share)
    if not is_reordered:
        return tiles

    def start_of(rank: int) -> int:
        """With the vectors' axes last, each rank's tiles are one range of each column."""
        if rank == team.size:
            return math.prod(shape)
        first_tile = grid.box(tiles.tiles_of(rank).start)
        return tiles.start_of(first_tile) + tiles.extent_of(rank).start

    reordered = {}
    for name, column in columns.items():
        words = str(inputs.d.address) if name == "d" else name
        reordered[name] = in_c_order(_vectors_last(column, axes), words, stack)
        reordered[name].prepare(start_of, team)
    return dataclasses.replace(tiles, columns=reordered)
