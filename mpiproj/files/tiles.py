"""The vectors along some axes of a file, shared among the ranks in tiles of whole vectors.

A tile spans the vectors' axes, and is made of whole stored chunks along the others, so each chunk is read once. Where
that would be too large to hold, the inputs are seen with the vectors' axes last, and `storage.reorder` serves them in
that order. A vector that is itself too long is a tile of its own, and is streamed.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.axes import batch_along
from mpiproj.arrays.blocks import Block, share, share_edges
from mpiproj.arrays.boxes import Box, Grid, Shape, first_place, leading_shape, sides, tile_shape
from mpiproj.arrays.columns import Aligned, Column, InMemory, Window, working_column
from mpiproj.arrays.segments import Batch, Namer, row_namer
from mpiproj.files.inputs import Counted, Inputs
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import PER_ENTRY, Parameters
from mpiproj.storage.reorder import in_c_order
from mpiproj.storage.stored import Stored

T = TypeVar("T")

TILE = 1 << 19
"""Entries. Python's share of the work on so many is small, and their few copies stay in the last cache."""

LARGEST_TILE = 1 << 21
"""With weights, bounds and the result, and each transposed, a tile of so many entries takes about 100 MB."""

_BETWEEN_MEETINGS = 16
"""Tiles after which the ranks hear of each other's faults."""


def _evened(tile: Shape, unit: Shape, shape: Shape) -> Shape:
    """As many tiles, of nearly equal size. A result in chunks stores the last of each row at full size."""
    counts = Grid(shape, tile).counts
    return tuple(
        min(-(-length // (count * step)) * step, length)
        for length, count, step in zip(shape, counts, unit, strict=True)
    )


class Tiles:
    """Making them reads the inputs that have to be reordered. Collective.

    `others` are further arrays of d's shape. `growth` is how many times larger than a tile its result is.
    """

    def __init__(
        self,
        inputs: Inputs,
        team: Team,
        stack: contextlib.ExitStack,
        others: Mapping[str, Column] = {},
        growth: int = 1,
    ) -> None:
        assert inputs.axes is not None
        self.inputs, self.team, self.axes, self.shape = inputs, team, inputs.axes, inputs.d.shape
        axes, shape = self.axes, self.shape
        self.columns = {"d": inputs.d.column, **others}
        for name, value in zip(PER_ENTRY, inputs.parameters[1:], strict=True):
            if isinstance(value, Stored | np.ndarray):
                self.columns[name] = value.column if isinstance(value, Stored) else InMemory(value)
        self.length = math.prod(axes.along(shape))
        self.is_long = self.length > LARGEST_TILE
        unit = tuple(
            length
            if axis in axes.inner
            else min(max(each.unit[axis] for each in self.columns.values()), length)
            for axis, length in enumerate(shape)
        )
        self._reordered = math.prod(unit) * growth > LARGEST_TILE
        if self._reordered:
            unit = tuple(length if axis in axes.inner else 1 for axis, length in enumerate(shape))
        self.grid = Grid(shape, _evened(tile_shape(unit, shape, TILE // growth), unit, shape))
        self.mine = range(*share(self.grid.size, team.rank, team.size))
        if self._reordered:
            self._reorder(stack)

    def _reorder(self, stack: contextlib.ExitStack) -> None:
        team, order, size = self.team, self.axes.order, math.prod(self.shape)
        firsts = share_edges(self.grid.size, team.size)[:-1]
        edges = [*(self._start(self.grid.box(number)) for number in firsts), size]
        for name, column in self.columns.items():
            if order != tuple(sorted(order)):
                column = Aligned(
                    column, np.argsort(order).tolist(), tuple(self.shape[axis] for axis in order)
                )
            self.columns[name] = in_c_order(
                column, str(self.inputs.d.address) if name == "d" else name, stack
            )
            self.columns[name].prepare(edges, team)

    def _start(self, box: Box) -> int:
        """Where a tile starts when the vectors' axes are last."""
        return first_place(self.axes.across(box), self.axes.across(self.shape)) * self.length

    @property
    def piece(self) -> Shape:
        """The sides of what is held at once: a tile, or a range of a long vector."""
        inner = dict(zip(self.axes.inner, leading_shape(self.axes.along(self.shape), TILE), strict=True))
        return (
            tuple(inner.get(k, side) for k, side in enumerate(self.grid.tile))
            if self.is_long
            else self.grid.tile
        )

    def in_step(self, items: Iterator[T], per_tile: int, label: str) -> Iterator[T | None]:
        """This rank's items, and then None for as long as other ranks have more. Collective."""
        turns = per_tile * -(-self.grid.size // self.team.size)
        for turn in range(1, turns + 1):
            self.team.watch.poll()
            yield next(items, None)
            if turn % _BETWEEN_MEETINGS == 0 or turn == turns:
                self.team.check()
                self.team.watch.advance(label, turn, turns)

    def read(self, name: str, box: Box) -> NDArray:
        """A tile of an array, valid until the next is read."""
        if not self._reordered:
            return self.columns[name].box(box)
        start = self._start(box)
        return self.axes.restore(self.columns[name].read(start, start + math.prod(sides(box))), sides(box))

    def window(self, name: str, box: Box) -> Column:
        """A long vector of an array."""
        column = Counted(self.columns[name], self.inputs.missing) if name == "d" else self.columns[name]
        return Window(column, self._start(box), self.length)

    def name(self, box: Box) -> Namer:
        across = self.axes.across(box)
        return row_namer(sides(across), tuple(side.start for side in across))

    def _parameters(self, box: Box) -> Parameters:
        radius = (parameters := self.inputs.parameters).radius
        return parameters._replace(radius=radius if np.isscalar(radius) else radius[self.axes.across(box)])

    def entries(self, number: int) -> NDArray:
        """A tile of d, whose missing entries are counted."""
        self.inputs.missing.note(
            number * math.prod(self.grid.tile), d := self.read("d", self.grid.box(number))
        )
        return d

    def batch(self, number: int) -> Batch:
        box, inputs = self.grid.box(number), self.inputs
        arrays = {name: self.read(name, box) for name in PER_ENTRY if name in self.columns}
        d = self.entries(number)
        return batch_along(
            d, inputs.dtype, inputs.onto, self._parameters(box)._replace(**arrays), self.axes, self.name(box)
        )

    def block(self, number: int) -> tuple[Block, float]:
        """A long vector, whole on this rank, and its radius."""
        box, inputs = self.grid.box(number), self.inputs
        windows = {
            name: Stored(self.window(name, box), None, ()) for name in PER_ENTRY if name in self.columns
        }
        parameters = self._parameters(box)._replace(**windows)
        columns = parameters.columns(self.length)
        d = working_column(self.window("d", box), inputs.dtype, inputs.onto.fill(columns[3]))
        return Block((d, *columns), (self.length,)), float(np.ravel(parameters.radius)[0])
