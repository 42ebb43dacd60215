"""The geometry of an array: its axes, boxes of it, and grids of boxes.

A *box* is a slice for each axis, with its start and stop given. A *place* is a position in C order.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def ceil_div(count: int, size: int) -> int:
    """How many parts of this size hold so many items."""
    return -(-count // size)


def whole_box(shape: Shape) -> Box:
    return tuple(slice(0, side) for side in shape)


def sides(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def within(box: Box, outer: Box) -> Box:
    """A box, counted from the corner of one that holds it."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def overlap(one: Box, other: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def first_place(box: Box, shape: Shape) -> int:
    """The place of a box's first entry."""
    place = 0
    for side, length in zip(box, shape, strict=True):
        place = place * length + side.start
    return place


def runs(box: Box, shape: Shape) -> tuple[NDArray, int]:
    """The place at which each run of neighbours in a box starts, and the length of the runs."""
    lengths = sides(box)
    # A run ends at the last axis that the box does not span. Each index on the axes before that starts another.
    last_cut = max((axis for axis, length in enumerate(lengths) if length < shape[axis]), default=0)
    starts = np.array(first_place(box, shape))
    for axis in range(last_cut):
        stride = math.prod(shape[axis + 1 :])
        starts = np.add.outer(starts, np.arange(lengths[axis]) * stride)
    return starts.ravel(), math.prod(lengths[last_cut:])


def places_in(box: Box, shape: Shape) -> Callable[[NDArray], NDArray]:
    """A function from places in a box to those in its array."""
    starts, length = runs(box, shape)

    def convert(places: NDArray) -> NDArray:
        if starts.size == 1:
            return starts[0] + places
        run, within_run = np.divmod(places, length)
        return starts[run] + within_run

    return convert


def count_before(box: Box, shape: Shape, places: Any) -> Any:
    """How many entries of a box come before a place of the array, or before each of an array of places."""
    count = 0
    is_cut = True  # whether a layer of the box is cut by the place, on all axes so far
    for axis, side in enumerate(box):
        index, places = divmod(places, math.prod(shape[axis + 1 :]))
        layers_before = np.clip(index, side.start, side.stop) - side.start
        count += is_cut * layers_before * math.prod(sides(box[axis + 1 :]))
        is_cut = is_cut & (side.start <= index) & (index < side.stop)
    return count


def boxes_of_range(shape: Shape, start: int, stop: int) -> Iterator[Box]:
    """The few boxes of an array that make up a range of places: part of a row, whole rows, and part of a row."""
    if not shape:
        if start < stop:
            yield ()
        return
    row_length = math.prod(shape[1:])
    while start < stop:
        row, start_in_row = divmod(start, row_length)
        whole_rows = 0 if start_in_row else (stop - start) // row_length
        if whole_rows:
            yield (slice(row, row + whole_rows), *whole_box(shape[1:]))
            start += whole_rows * row_length
        else:
            stop_in_row = min(stop - row * row_length, row_length)
            for box in boxes_of_range(shape[1:], start_in_row, stop_in_row):
                yield (slice(row, row + 1), *box)
            start = row * row_length + stop_in_row


def tile_shape(unit: Shape, shape: Shape, most: int) -> Shape:
    """The sides of a box of whole units with at most so many entries, or else of one unit. Last axes grow first."""
    tile = [max(min(side, length), 1) for side, length in zip(unit, shape, strict=True)]
    for axis in reversed(range(len(shape))):
        factor = max(most // math.prod(tile), 1)
        tile[axis] = max(min(tile[axis] * factor, shape[axis]), 1)
    return tuple(tile)


def leading_shape(shape: Shape, most: int) -> Shape:
    """The sides of the largest box, of at most so many entries, that an array in C order starts with."""
    return tile_shape((1,) * len(shape), shape, most)


def slab_of(chunks: Shape, shape: Shape) -> Shape:
    """The sides of the shortest range in C order that is made of whole chunks."""
    chunks = tuple(min(side, length) for side, length in zip(chunks, shape, strict=True))
    # From the first axis along which a chunk has several entries, the range must span all later axes.
    first_thick = next((axis for axis, side in enumerate(chunks) if side > 1), len(shape))
    return (*chunks[: first_thick + 1], *shape[first_thick + 1 :])


class Grid(NamedTuple):
    """An array cut into tiles, which are numbered in C order. The last along each axis may be short."""

    shape: Shape
    tile: Shape

    @property
    def counts(self) -> Shape:
        """The number of tiles along each axis."""
        return tuple(map(ceil_div, self.shape, self.tile))

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    @property
    def tiles_are_ranges(self) -> bool:
        """Whether the entries of each tile are neighbours in C order."""
        return slab_of(self.tile, self.shape) == self.tile

    def box(self, number: int) -> Box:
        """The tile of this number."""
        last_axis_first = []
        for length, side in zip(self.shape[::-1], self.tile[::-1], strict=True):
            number, index = divmod(number, ceil_div(length, side))
            last_axis_first.append(slice(index * side, min((index + 1) * side, length)))
        return tuple(reversed(last_axis_first))

    def first_place(self, number: int) -> int:
        """The place of a tile's first entry, or the array's size after the last tile."""
        if number < self.size:
            return first_place(self.box(number), self.shape)
        return math.prod(self.shape)

    def touched_by(self, box: Box) -> list[int]:
        """The numbers of the tiles that a box overlaps."""
        if not all(sides(box)):
            return []
        numbers = [0]
        for part, side, count in zip(box, self.tile, self.counts, strict=True):
            indices = range(part.start // side, ceil_div(part.stop, side))
            numbers = [number * count + index for number in numbers for index in indices]
        return numbers

    def cut(self, box: Box) -> list[Box]:
        """The parts of a box that lie in each tile."""
        return [overlap(box, self.box(number)) for number in self.touched_by(box)]


class Axes(NamedTuple):
    """The `inner` axes of an array make one vector, and the `outer` ones count the vectors. Both ascend."""

    inner: tuple[int, ...]
    outer: tuple[int, ...]

    @classmethod
    def of(cls, inner: tuple[int, ...], dimensions: int) -> "Axes":
        return cls(inner, tuple(axis for axis in range(dimensions) if axis not in inner))

    @property
    def order(self) -> tuple[int, ...]:
        """The transposition after which each vector's entries are neighbours."""
        return self.outer + self.inner

    def across(self, per_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """The part of a shape or box that counts the vectors."""
        return tuple(per_axis[axis] for axis in self.outer)

    def along(self, per_axis: tuple[Any, ...]) -> tuple[Any, ...]:
        """The part of a shape or box that makes one vector."""
        return tuple(per_axis[axis] for axis in self.inner)

    def with_along(self, per_axis: tuple[Any, ...], along: tuple[Any, ...]) -> tuple[Any, ...]:
        """A shape or box with another part `along` the vectors."""
        result = list(per_axis)
        for axis, side in zip(self.inner, along, strict=True):
            result[axis] = side
        return tuple(result)

    def restore(self, flat: NDArray, shape: Shape) -> NDArray:
        """A view of entries that lie vector by vector, in the shape that they came from."""
        transposed = flat.reshape(self.across(shape) + self.along(shape))
        inverse = sorted(range(len(shape)), key=self.order.__getitem__)
        return transposed.transpose(inverse)
